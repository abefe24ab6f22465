"""How a text table quotes its cells, and how a row that holds quotes is split."""

import itertools
import re
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from kmlsh._files.columns.spelling import VALUES, cell_type
from kmlsh._files.errors import ReadError, option, quote
from kmlsh._files.source import Bytes, block_end, release
from kmlsh._files.text.decoding import Record, lines, split_blanks

QUOTINGS = ("double", "backslash", "none")

_VECTOR_START = re.compile(r"\s*[\[({]+\s*([-+]?\.?\d[\d.eE+-]*)?\s*")
_REST_OF_LINE = re.compile(rb"[^\r\n]*")
_BASE64 = re.compile(r"[A-Za-z0-9+/]{16,}={0,2}")
_ESCAPE, _LONE_QUOTE = re.compile(rb'\\["\t;|,]'), re.compile(rb'[^"\t]"[^"\t]')
_WITNESSES = 200  # rows that are asked how the file quotes


class Dialect(NamedTuple):
    delimiter: str  # " " is any run of blanks
    quoting: str = "double"


def records(data: Bytes, dialect: Dialect, offset: int = 0, line: int = 1) -> Iterator[Record]:
    """The rows that are not blank lines."""
    fields, resume = Fields(dialect), offset
    for number, start, content in lines(data, offset, line):
        if start < resume or not content.strip():
            continue
        if any(mark in content for mark in fields.marks):
            cells, resume = fields.split(data, start, start + len(content))
        else:
            cells = _split_plain(content.decode(), dialect.delimiter)
        yield Record(number, start, cells)


def _split_plain(text: str, delimiter: str) -> list[str]:
    cells = split_blanks(text) if delimiter == " " else text.split(delimiter)
    if not any(bracket in text for bracket in "[({"):
        return cells
    # A vector in brackets is one cell even where it was written without quotes.
    joined: list[str] = []
    opened = None
    for cell in cells:
        start = _VECTOR_START.fullmatch(cell)
        # NumPy pads with blanks, so there the bracket may stand alone.
        if start and (start[1] or delimiter == " "):
            opened = len(joined)
        joined.append(cell)
        if opened is not None and cell.rstrip().endswith(("]", ")", "}")):
            joined[opened:] = [delimiter.join(joined[opened:])]
            opened = None
    return joined


class Fields:
    """Splits the rows that hold a quote or an escape, which may run over several lines.

    The csv module will not do: it limits a field's size for the whole process, and it lets one
    stray quote swallow the rows that follow. Here a quote that opens no proper field is text.
    """

    def __init__(self, dialect: Dialect) -> None:
        self.delimiter, self._escapes = dialect.delimiter, dialect.quoting == "backslash"
        self.marks = {"double": b'"', "backslash": b'"\\', "none": b""}[dialect.quoting]
        blanks = self.delimiter == " "
        stop = rb" \t" if blanks else re.escape(self.delimiter.encode())
        after = rb"(?:[ \t]+|(?=[\r\n]|\Z))" if blanks else rb" *(?:(?=[\r\n]|\Z)|%b)" % stop
        inside, outside = rb'[^"]++|""', rb"[^%b\r\n]++" % stop
        if self._escapes:
            inside, outside = rb'[^"\\]++|\\.', rb"[^%b\r\n\\]++|\\(?:\r\n|.)?" % stop
        self._quoted = re.compile(rb' *"((?:%b)*+)"%b' % (inside, after), re.DOTALL)
        self._plain = re.compile(rb" *((?:%b)*+)%b" % (outside, after), re.DOTALL)
        self._escaped = re.compile(rb'\\(["\\\r\n%b])' % stop)

    def split(self, data: Bytes, start: int, end: int) -> tuple[list[str], int]:
        """The cells of the row whose first line is `data[start:end]`, and where the row ends."""
        position, cells, ended = start, list[str](), False
        while any(data.find(bytes([mark]), position, end) >= 0 for mark in self.marks):
            quoted = self._quoted.match(data, position)
            if quoted and quoted.end() > end and self._spans_rows(data, start, quoted.end()):
                quoted = None
            field = quoted or self._plain.match(data, position)
            assert field is not None
            text, position = field[1], field.end()
            if self._escapes:
                text = self._escaped.sub(rb"\1", text)
            elif quoted:
                text = text.replace(b'""', b'"')
            cells.append(text.decode())
            end = _line_end(data, position) if position > end else end
            ended = position > field.end(1) + bool(quoted)  # with a delimiter, or blanks
        if position < end or (ended and data[end - 1 : end] == self.delimiter.encode()):
            cells += _split_plain(data[position:end].decode(), self.delimiter)
        return cells, end

    def _spans_rows(self, data: Bytes, start: int, close: int) -> bool:
        """Whether the lines of two stray quotes are whole rows, with numbers in the same places."""
        found = data[start : _line_end(data, close)].splitlines()
        first, last = (self.split(line, 0, len(line))[0] for line in (found[0], found[-1]))
        if len(first) != len(last) or len(first) < 2:
            return False
        ours, theirs = (
            {place for place, cell in enumerate(row) if _is_value(cell)} for row in (first, last)
        )
        return 2 * len(ours & theirs) >= len(ours | theirs) > 0

    def row_at(self, data: Bytes, start: int) -> tuple[int | None, int]:
        """How many cells the row has, if a writer with these rules could have made it; its end."""
        cells, end = self.split(data, start, _line_end(data, start))
        position = start
        while position < end:
            if not ((field := self._quoted.match(data, position)) and field.end() <= end):
                field = self._plain.match(data, position)
                assert field is not None
                if b'"' in (self._escaped.sub(b"", field[1]) if self._escapes else field[1]):
                    return None, end
            position = field.end()
        return len(cells), end


def _is_value(cell: str) -> bool:
    return cell_type(cell) in VALUES or _BASE64.fullmatch(cell) is not None


def _line_end(data: Bytes, position: int) -> int:
    rest = _REST_OF_LINE.match(data, position)
    assert rest is not None
    return rest.end()


class Evidence:
    """The places that can tell how a file quotes, wherever in it they are."""

    def __init__(self, data: Bytes, offset: int) -> None:
        self._data, self._offset = data, offset
        self._escapes = list(itertools.islice(self._rows_with_escapes(), _WITNESSES))
        self.doubts: dict[str, ReadError] = {}  # by delimiter

    def dialect(self, delimiter: str) -> Dialect:
        if self._escapes and self._has_escapes(delimiter):
            return Dialect(delimiter, "backslash")
        return Dialect(delimiter, "none" if delimiter == "\t" and self._is_bare() else "double")

    def _blocks_with(self, byte: bytes) -> Iterator[tuple[int, bytes]]:
        start = self._offset
        while start < len(self._data):
            end = block_end(self._data, start)
            if self._data.find(byte, start, end) >= 0:
                yield start, self._data[start:end]
            release(self._data, start := end)

    def _rows_with_escapes(self) -> Iterator[int]:
        """Where each starts, if quotes are doubled: at a line with an even number before it."""
        if not any(_ESCAPE.search(block) for _, block in self._blocks_with(b"\\")):
            return
        row, is_inside = self._offset, False
        for start, block in self._blocks_with(b""):
            for line in block.splitlines(keepends=True):
                row = row if is_inside else start
                if b"\\" in line and _ESCAPE.search(line):
                    yield row
                is_inside ^= line.count(b'"') % 2 == 1
                start += len(line)

    def _has_escapes(self, delimiter: str) -> bool:
        """The first row that only one reading fits decides, as both agree on all before it."""
        data, start, widths = self._data, self._offset, Counter[int | None]()
        double, backslash = (Fields(Dialect(delimiter, quoting)) for quoting in QUOTINGS[:2])
        while start < self._escapes[0] and widths.total() < _WITNESSES:
            count, end = double.row_at(data, start)
            widths[count if end > start else None] += 1
            start = end + 1
        usual = max(filter(None, widths), key=lambda width: (widths[width], width), default=0)

        def fit(fields: Fields, row: int) -> int:
            count, _ = fields.row_at(data, row)
            return (count is not None) + (count == usual)

        plain = None
        for row in dict.fromkeys(self._escapes):
            ours, theirs = fit(backslash, row), fit(double, row)
            if ours < theirs and plain is None:
                plain = row
            elif ours > theirs:
                if plain is not None:
                    shown = [quote(data[at : _line_end(data, at)].decode()) for at in (row, plain)]
                    self.doubts[delimiter] = ReadError(
                        f"a backslash seems to escape in {shown[0]} but not in {shown[1]}; pass "
                        f"{option('quoting', 'backslash')} or {option('quoting', 'double')}"
                    )
                return plain is None
        return False

    def _is_bare(self) -> bool:
        """Tabs often go without any quoting. No other writer leaves a lone quote inside."""
        every = (line for _, block in self._blocks_with(b'"') for line in block.splitlines())
        found = list(itertools.islice((line for line in every if b'"' in line), _WITNESSES))
        return 2 * sum(_LONE_QUOTE.search(line.strip()) is not None for line in found) > len(found)


def are_proper(text: bytes, delimiter: str) -> bool:
    """Whether all quotes enclose whole fields. PyArrow would drop any others."""
    content = np.frombuffer(b"\n" + text + b"\n", np.uint8)
    quotes = np.flatnonzero(content == ord('"'))
    borders = np.frombuffer(f'"\r\n{delimiter}'.encode(), np.uint8)
    outside = np.r_[content[quotes[::2] - 1], content[quotes[1::2] + 1]]
    return len(quotes) % 2 == 0 and bool(np.isin(outside, borders).all())
