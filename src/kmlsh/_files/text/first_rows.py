"""The first rows of a text table: which are titles, which is the header, what columns hold."""

import base64
import itertools
import re
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from kmlsh._base.labels import is_class_label, is_index_label, is_key_label, is_name_label
from kmlsh._files.binary.layouts import seem_floats
from kmlsh._files.columns import spelling
from kmlsh._files.columns.spelling import PLAIN_NUMBER, VALUES, Cell, Kind, cell_type
from kmlsh._files.errors import ReadError, counted, option, quote
from kmlsh._files.result import HASH_TYPES, Options
from kmlsh._files.source import Bytes
from kmlsh._files.text.decoding import Record, lines
from kmlsh._files.text.quoting import Dialect, records

_SAMPLE_ROWS = 100
_SAMPLE_BYTES = 32_000
_FEWEST_SAMPLE_ROWS = 12
_MOST_LINES_ABOVE_DATA = 5000
_BASE64 = re.compile(r"(?![A-Za-z][a-z]*\Z)[A-Za-z0-9+/]+={0,2}")  # and no plain word
_SHORTEST_BASE64 = 8
_HOLDS_VALUES = (Kind.NUMBER, Kind.VECTOR, Kind.RUN)
_LONGEST_CHANCE_COUNT = 4  # a row of data may well be 0,1,2,3, but hardly counts any further


def unnamed_index_columns(labels: list[str] | None) -> int:
    """pandas leaves a blank label at the start of the header for each level of its index."""
    return next((position for position, label in enumerate(labels or ()) if label), 0)


def is_comment(cells: Sequence[str], value_columns: Sequence[int]) -> bool:
    """Whether a row starts with a comment sign and is not data like "#tag,1,2" or "#N/A,1"."""
    first = cells[0].lstrip()
    if not first.startswith(("#", "%", "//")) or cell_type(first) is Cell.MISSING:
        return False
    if 0 in value_columns or len(cells) == 1:
        return True
    if _is_packed(max(cells[1:], key=len).strip(), surely=False):
        return False
    held = [cell_type(cells[column]) for column in value_columns if column < len(cells)]
    return (not held and bool(value_columns)) or (
        any(cell is Cell.TEXT for cell in held[:1])
        and not (2 * sum(cell in VALUES for cell in held) >= len(held) == len(value_columns))
    )


def column_kinds(body: list[Record], labels: list[str] | None, width: int) -> list[Kind]:
    columns = [[row.cells[i] for row in body if i < len(row.cells)] for i in range(width)]
    first = next((i for i, cells in enumerate(columns) if "".join(cells).strip()), 0)
    kinds = [spelling.kind_of(cells, is_first=i == first) for i, cells in enumerate(columns)]
    padded = [i for i, cells in enumerate(columns) if spelling.is_zero_padded(cells)]
    if padded == [first] and width > 1 and not any("." in cell for cell in columns[first]):
        kinds[first] = Kind.TEXT
    unnamed = unnamed_index_columns(labels)
    for i, label in enumerate(labels or ()):
        is_name = is_name_label(label) or is_index_label(label)
        is_mixed = is_class_label(label) or is_key_label(label)
        if kinds[i] in (Kind.NUMBER, Kind.RUN) and (
            is_name
            or i < unnamed
            or (is_mixed and any(cell_type(cell) is Cell.TEXT for cell in columns[i]))
        ):
            kinds[i] = Kind.TEXT
    return kinds


def _is_packed(cell: str, *, surely: bool) -> bool:
    """Whether it is base64; unless `surely`, of what seem to be floats."""
    if len(cell) % 4 or not _BASE64.fullmatch(cell) or cell_type(cell) is not Cell.TEXT:
        return False
    content = base64.b64decode(cell)
    floats = np.frombuffer(content, "<f4", len(content) // 4)
    return surely or (len(content) % 4 == 0 and len(floats) > 3 and seem_floats(floats))


def _first_rows(data: Bytes, dialect: Dialect, offset: int, line: int) -> Iterator[Record]:
    promising = 0
    for row in itertools.islice(records(data, dialect, offset, line), _MOST_LINES_ABOVE_DATA):
        text = "".join(row.cells).strip()
        if text:
            yield row
        promising += (
            not text.startswith("#") and re.search(r"\d|^true|^false", text, re.I) is not None
        )
        enough = _FEWEST_SAMPLE_ROWS if row.offset - offset > _SAMPLE_BYTES else _SAMPLE_ROWS
        if promising >= enough:
            return


def _filled(cells: Sequence[str]) -> int:
    """How many cells there are, without the blank ones at the end."""
    return next((i for i in range(len(cells), 0, -1) if cells[i - 1].strip()), 0)


class FirstRows:
    """The first rows under one delimiter, and the shape that most of those with numbers share."""

    def __init__(
        self, data: Bytes, dialect: Dialect, offset: int, line: int, options: Options
    ) -> None:
        self.data, self.delimiter = data, dialect.delimiter
        self.rows = list(_first_rows(data, dialect, offset, line))
        self.packed: set[int] = set()  # columns of base64 or hashes, as good as vectors here
        has_base64 = options.dtype not in (None, *HASH_TYPES)
        for row in self.rows:
            for place, cell in enumerate(row.cells):
                if len(cell) >= _SHORTEST_BASE64 and (
                    (options.wants_bits and spelling.HASH.fullmatch(cell.strip()))
                    or _is_packed(cell.strip(), surely=has_base64)
                ):
                    row.cells[place] = "[0, 0]"
                    self.packed.add(place)
        self.types = {row.line: [cell_type(cell) for cell in row.cells] for row in self.rows}
        plain = [row for row in self.rows if not row.cells[0].lstrip().startswith("#")]
        numeric = self._with_values(plain) or self._with_values(self.rows)
        widths = Counter(len(row.cells) for row in numeric)
        headed = {len(row.cells) for row in plain[:1]}
        self.width = max(widths, key=lambda w: (widths[w], w in headed, w), default=0)
        self.typical = [row for row in numeric if len(row.cells) == self.width]
        self.filled_width = max((_filled(row.cells) for row in self.typical), default=0)
        below = [row for row in plain if numeric and row.line >= numeric[0].line]
        self.regularity = len(self.typical) / max(len(below), 1)
        # The first of these rows may be a header of numbers.
        body = self.typical[1:] or self.typical
        self.kinds = column_kinds(body, None, self.filled_width)
        self.value_columns = [i for i, kind in enumerate(self.kinds) if kind in _HOLDS_VALUES]
        if not self.value_columns:
            self.kinds = column_kinds(self.typical, None, self.filled_width)
            self.value_columns = [i for i, kind in enumerate(self.kinds) if kind in _HOLDS_VALUES]

    def _with_values(self, rows: list[Record]) -> list[Record]:
        return [
            row
            for row in rows
            if any(cell in VALUES or cell is Cell.QUANTITY for cell in self.types[row.line])
        ]

    def digits_in_a_row(self) -> float:
        """How many characters of a typical row are in its numbers."""
        sizes = [len(row.cells[i].strip()) for row in self.typical for i in self.value_columns]
        return sum(sizes) / len(self.typical)

    def _over_values(self, row: Record) -> list[Cell]:
        types = self.types[row.line]
        return [types[i] for i in self.value_columns if i < len(types)]

    def is_comment(self, row: Record) -> bool:
        return is_comment(row.cells, self.value_columns)

    def find_header(self, has_header: bool | None) -> tuple[Record | None, int]:
        """The header, if any, and the position in `rows` of the first row of data."""
        solid = next((i for i, row in enumerate(self.rows) if self._is_solid(row)), len(self.rows))
        header = self._header_of_words(self.rows[:solid]) if has_header is not False else None
        if header is not None:
            first = self.rows.index(header) + 1
            while first < solid and (
                self.is_comment(self.rows[first]) or self._is_units(self.rows[first])
            ):
                first += 1
            if not self.is_comment(header) or first == solid:
                return header, first
        first = next(
            (i for i in range(solid) if self._may_be_data(self.rows[i], has_header)), solid
        )
        if first < len(self.rows) and (
            has_header or (has_header is None and self._is_numeric_header(self.rows[first]))
        ):
            return self.rows[first], first + 1
        return None, first

    def _is_solid(self, row: Record) -> bool:
        """Whether a row is mostly numbers, so that it cannot be a title."""
        if self.is_comment(row) or row.cells[0].startswith("# "):
            return False
        types = self.types[row.line]
        if all(cell in VALUES for cell in types) or sum(cell in VALUES for cell in types[1:]) > max(
            1, len(types) // 2
        ):
            return True
        held = sum(cell in VALUES for cell in self._over_values(row))
        return len(types) >= self.filled_width and 2 * held > len(self.value_columns)

    def _may_be_data(self, row: Record, has_header: bool | None) -> bool:
        if self.is_comment(row):
            return False
        types = self.types[row.line]
        numbers = sum(cell in VALUES for cell in types)
        if numbers and (self.delimiter != " " or numbers >= types.count(Cell.TEXT)):
            return True
        if Cell.MISSING in self._over_values(row) or Cell.QUANTITY in self._over_values(row):
            return Cell.TEXT not in self._over_values(row) or len(types) == self.width
        # "apple,," is a row with gaps unless a blank line or a header shows it to be a title.
        has_name = self.kinds[0] is Kind.TEXT and " " not in row.cells[0].strip()
        is_whole = len(types) == self.width > 1 and (has_name or _filled(row.cells) == self.width)
        return is_whole and (self.delimiter != " " or has_header is False)

    def _is_units(self, row: Record) -> bool:
        cells = [cell.strip() for cell in row.cells if cell.strip()]
        return all(re.fullmatch(r"[(\[]\D.*[)\]]", cell) for cell in cells)

    def _header_of_words(self, above: list[Record]) -> Record | None:
        """The row of labels among the rows above the first that is surely data."""
        header = None
        for row in above:
            if self.is_comment(row) or not self._has_labels(row, row is above[-1]):
                continue
            # Two such rows in a run are a header and a bad row, unless the first reads as a title.
            if (
                header is None
                or self._gap_after(header)
                or _filled(header.cells) < _filled(row.cells)
                or (len(header.cells) <= 2 and " " in header.cells[0].strip())
            ):
                header = row
        if header is None and above and self.is_comment(above[-1]):
            # np.savetxt writes its header as a comment.
            return above[-1] if _filled(self._uncommented(above[-1])) == self.filled_width else None
        return header

    def _gap_after(self, row: Record) -> bool:
        return self.rows[self.rows.index(row) + 1].line > row.line + 1

    def _uncommented(self, row: Record) -> list[str]:
        first = row.cells[0].strip()
        if not first.startswith("#") or (first == "#" and _filled(row.cells) == self.filled_width):
            return row.cells
        first = first.lstrip("# ")
        return [first, *row.cells[1:]] if first else row.cells[1:]

    def _has_labels(self, row: Record, is_last: bool) -> bool:
        types, filled = self.types[row.line], _filled(row.cells)
        if len(types) < self.filled_width or (self.delimiter == " " and filled != self.width):
            if any(cell in VALUES for cell in types) or Cell.TEXT not in types or not is_last:
                return False
            if self._lacks_first_label(row):
                return True
            # A header of the wrong length must be reported, not passed over as a title.
            # One label over "1,5" may be that of a single column with decimal commas.
            is_pair = (
                self.delimiter == "," and self.types[self.typical[-1].line] == [Cell.INTEGER] * 2
            )
            return (
                (filled > 1 or is_pair) and self.delimiter != " " and " " not in "".join(row.cells)
            )
        over = self._over_values(row)
        worded = over.count(Cell.TEXT) + over.count(Cell.QUANTITY) * (Cell.TEXT in over)
        if any(cell in VALUES for cell in over) or not worded:
            return False
        return filled > 1 or self.filled_width == 1

    def _lacks_first_label(self, row: Record) -> bool:
        """R's write.table leaves out the label of the column of row names."""
        if _filled(row.cells) != self.filled_width - 1 or len(row.cells) >= self.filled_width:
            return False
        firsts = [other.cells[0].strip() for other in self.typical if other is not row]
        if self.data[row.offset : row.offset + 1] == b'"' and len(row.cells) > 1:
            return all(cell_type(cell) is not Cell.REAL for cell in firsts)
        if len(row.cells) == 1:
            return " " not in row.cells[0] and self.kinds[0] is Kind.TEXT
        are_ids = len(set(firsts)) == len(firsts) > 2 and all(map(str.isdigit, firsts))
        # Between blanks, any title of the right length would pass for such a header.
        stands_out = Cell.REAL in self.types[self.typical[-1].line] or firsts[:2] == ["1", "2"]
        return self.kinds[0] is Kind.TEXT or (are_ids and (stands_out or self.delimiter != " "))

    def labels(self, header: Record, body: list[Record]) -> list[str]:
        cells = header.cells if not self.is_comment(header) else self._uncommented(header)
        labels = [cell.strip() for cell in cells[: _filled(cells)]]
        if self._lacks_first_label(header):
            return ["", *labels]
        if len(cells) < self.filled_width:
            raise ReadError(
                f"line {header.line} has {counted(len(cells), 'label')} but line "
                f"{self.typical[-1].line} has {self.filled_width} fields; if it is a title, pass "
                f"{option('skip_lines', header.line)}, or if the fields are split wrongly, "
                f"{option('delimiter')}"
            )
        return labels

    def _is_numeric_header(self, row: Record) -> bool:
        below = [other for other in self.typical if other.line > row.line]
        if not below or _filled(row.cells) > self.width:
            return False
        if len(row.cells) < self.filled_width:
            counts = row.cells == [str(position) for position in range(len(row.cells))]
            return counts and self._lacks_first_label(row)
        # Writers that quote text and not numbers quote a label such as "1" too.
        is_quoted = self.types[row.line][-1] is Cell.INTEGER and self._quotes_last_cell(row)
        if is_quoted and not any(map(self._quotes_last_cell, below)):
            return True
        return is_numeric_header(row, below, self.kinds)

    def _quotes_last_cell(self, row: Record) -> bool:
        return next(lines(self.data, row.offset))[2].endswith(b'"')


def is_numeric_header(row: Record, below: list[Record], kinds: list[Kind]) -> bool:
    """Whether `row` labels the rows below it. Raises `ReadError` if it could be either."""
    cells = [cell.strip() for cell in row.cells]
    types = [cell_type(cell) for cell in cells]
    numbers = _numbers(cells)
    words = [
        i
        for i, kind in enumerate(kinds[: len(types)])
        if (kind, types[i]) == (Kind.NUMBER, Cell.TEXT)
    ]
    has_corner = types[0] is Cell.BLANK and kinds[0] is not Kind.EMPTY
    is_labelled = has_corner or any(map(_is_usual_label, cells))
    rises = bool(numbers) and all(a < b for a, b in itertools.pairwise(numbers))
    if Cell.REAL in types or not rises:
        # Wavelengths and the like may label columns.
        is_doubtful = (has_corner and kinds[0] is Kind.TEXT) or (
            is_labelled and rises and len(numbers) > _LONGEST_CHANCE_COUNT
        )
    else:
        integers = [i for i, spelt in enumerate(types) if spelt is Cell.INTEGER]
        under = {cell_type(other.cells[i]) for other in below for i in integers}
        stands_out = under == {Cell.REAL}
        counts = numbers[-1] - numbers[0] == len(numbers) - 1
        is_long = len(numbers) > _LONGEST_CHANCE_COUNT
        if is_labelled and (len(numbers) > 1 or numbers == [0] or stands_out):
            return True
        if counts and _numbers(below[0].cells) == [number + len(numbers) for number in numbers]:
            is_doubtful = False  # the count runs on into the next row
        elif counts and numbers[0] == 0:
            if stands_out or is_long or (words and len(numbers) > 1):
                return True
            is_doubtful = len(numbers) > 1 or Cell.REAL in under
        else:
            is_unusual = len(numbers) > 3 or (len(numbers) > 1 and numbers[0] > 99)
            are_years = len(numbers) > 2 and 1800 < numbers[0] < 2100
            is_doubtful = (stands_out and is_unusual) or (counts and (is_long or are_years))
    if is_doubtful or words:
        odd = f" (column {words[0] + 1} has {quote(cells[words[0]])})" if words else ""
        raise ReadError(
            f"line {row.line}, {quote(', '.join(cells))}, may be a header or a row of data{odd}; "
            f"pass {option('header', True)} or {option('header', False)}"
        )
    return False


def _numbers(cells: list[str]) -> list[float]:
    plain = (cell.strip().replace(",", ".").replace("\u2212", "-") for cell in cells)
    return [float(cell) for cell in plain if PLAIN_NUMBER.fullmatch(cell)]


def _is_usual_label(cell: str) -> bool:
    """A word that heads columns. One with digits, such as "id_7", is more likely a name."""
    checks = (is_name_label, is_class_label, is_key_label)
    is_word = cell != "#" and not any(map(str.isdigit, cell))
    return is_index_label(cell) or (is_word and any(check(cell) for check in checks))
