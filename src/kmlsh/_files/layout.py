"""Works out a text table's delimiter, titles, header and column kinds from its first rows."""

import itertools
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from kmlsh._files import spelling
from kmlsh._files.errors import ReadError, counted, option, quote
from kmlsh._files.result import Options
from kmlsh._files.source import Bytes
from kmlsh._files.spelling import NUMBERS, VALUES, Cell, Kind, cell_type
from kmlsh._files.text import Record, lines, records

_SAMPLE_ROWS = 100
_SAMPLE_BYTES = 32_000
_FEWEST_SAMPLE_ROWS = 12
_MOST_LINES_ABOVE_DATA = 5000
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_HOLDS_VALUES = (Kind.NUMBER, Kind.VECTOR, Kind.RUN)
_GAPS = (Cell.BLANK, Cell.MISSING)


@dataclass(frozen=True)
class Layout:
    delimiter: str
    decimal: str
    labels: list[str] | None  # None without a header
    kinds: list[Kind]
    sample: list[Record]  # the first rows of data
    notes: list[str]


def find_layout(data: Bytes, options: Options) -> Layout:
    _check(options)
    line, offset, declared = _start(data, options.skip_lines or 0)
    delimiter = options.delimiter or declared or _find_delimiter(data, offset, line)
    delimiter = _DELIMITER_NAMES.get(delimiter, delimiter)
    sample = _Sample(data, delimiter, offset, line)
    if not sample.rows:
        raise ReadError("the file holds no rows")
    if not sample.value_columns:
        raise ReadError(
            f"no column holds numbers: line {sample.rows[-1].line} is "
            f"{quote(delimiter.join(sample.rows[-1].cells))}; if the fields are split wrongly, "
            f"pass {option('delimiter')}"
        )
    header, first = sample.find_header(options.header)
    above, body = sample.rows[:first], sample.rows[first:]
    if not body:
        raise ReadError("the file holds a header but no rows")
    labels = None if header is None else sample.labels(header, body)
    body = [body[0], *(row for row in body[1:] if not sample.is_comment(row))]
    width = max(sample.filled_width, len(labels or ()))
    if labels is not None:
        labels += [""] * (width - len(labels))
    kinds = _kinds(body, labels, width)
    numbers = [
        (row.line, cell)
        for row in body
        for cell, kind in zip(row.cells, kinds, strict=False)
        if kind is Kind.NUMBER and cell_type(cell) in NUMBERS
    ]
    decimal = options.decimal or spelling.decimal_mark(numbers, delimiter)
    notes = skipped_note([row.line for row in above if row is not header], "above the data")
    if header and any(cell_type(cell) in NUMBERS for cell in header.cells):
        notes.append(f"line {header.line} taken as the header")
    if decimal == "," and any("," in cell for _, cell in numbers):
        notes.append("decimal commas")
    return Layout(delimiter, decimal, labels, kinds, body, notes)


def skipped_note(skipped: Sequence[int], why: str) -> list[str]:
    if len(skipped) > 1:
        return [f"skipped {len(skipped):,} lines {why}, from line {skipped[0]}"]
    return [f"skipped line {line} {why}" for line in skipped]


def is_comment(cells: Sequence[str], value_columns: Sequence[int]) -> bool:
    """Whether a row starts with "#" and is not data, as "#tag,1,2" and "#N/A,1,2" are."""
    first = cells[0].lstrip()
    if not first.startswith("#") or cell_type(first) is Cell.MISSING:
        return False
    if 0 in value_columns or len(cells) == 1:
        return True
    held = [cell_type(cells[column]) for column in value_columns if column < len(cells)]
    return not held or (
        any(cell is Cell.TEXT for cell in held[:1])
        and not (2 * sum(cell in VALUES for cell in held) >= len(held) == len(value_columns))
    )


def _check(options: Options) -> None:
    delimiter, skip = options.delimiter, options.skip_lines
    if delimiter not in (None, *_DELIMITER_NAMES) and not re.fullmatch(
        r'(?!["0-9])[\x01-\t -~]', str(delimiter)
    ):
        raise ReadError(
            f"{option('delimiter')} must be one ASCII character such as ';', not {delimiter!r}"
        )
    if options.decimal not in (None, ".", ","):
        raise ReadError(f"{option('decimal')} must be '.' or ',', not {options.decimal!r}")
    # pandas gives header=0 the opposite meaning to False, so numbers are refused.
    if not isinstance(options.header, bool | None):
        raise ReadError(f"{option('header')} must be True or False, not {options.header!r}")
    if skip is not None and (not isinstance(skip, int) or skip < 0):
        raise ReadError(f"{option('skip_lines')} must be a count of lines, not {skip!r}")


def _start(data: Bytes, skip_lines: int) -> tuple[int, int, str | None]:
    """The line and offset to start at, and the delimiter that Excel's "sep=;" line declares."""
    declared = None
    for line, offset, content in itertools.islice(lines(data), min(skip_lines, len(data)), None):
        if declared or not (match := re.fullmatch(rb'"?sep=([\t -/:-@|])"?[\s,;]*', content)):
            return line, offset, declared
        declared = match[1].decode()
    raise ReadError("the file holds no rows")


def _find_delimiter(data: Bytes, offset: int, line: int) -> str:
    """The first delimiter that splits most rows alike and leaves numbers; blanks come last."""
    splits = {}
    for delimiter in "\t;|, ":
        if data.find(delimiter.encode(), offset, offset + (1 << 20)) >= 0:
            sample = _Sample(data, delimiter, offset, line)
            if sample.width > 1 and sample.value_columns:
                splits[delimiter] = sample
                if delimiter not in ", " and sample.regularity > 0.5:
                    return delimiter
    if " " in splits and "," in splits:
        # "1,5 2,5" splits at commas too, but only into pieces of numbers.
        cells = [cell for cell in splits[" "].typical[-1].cells if "," in cell]
        if len(cells) > 1 and all(cell_type(cell) is Cell.REAL for cell in cells):
            return " "
    if "," in splits and splits[","].regularity > 0.5:
        return ","
    return max(splits, key=lambda delimiter: splits[delimiter].regularity, default=",")


def _kinds(body: list[Record], labels: list[str] | None, width: int) -> list[Kind]:
    columns = [[row.cells[i] for row in body if i < len(row.cells)] for i in range(width)]
    first = next((i for i, cells in enumerate(columns) if "".join(cells).strip()), 0)
    kinds = [spelling.kind_of(cells, is_first=i == first) for i, cells in enumerate(columns)]
    padded = [i for i, cells in enumerate(columns) if spelling.is_zero_padded(cells)]
    if padded == [first] and width > 1 and not any("." in cell for cell in columns[first]):
        kinds[first] = Kind.TEXT
    for i, label in enumerate(labels or ()):
        is_name = spelling.is_name_label(label) or spelling.is_index_label(label)
        is_mixed = spelling.is_class_label(label) or spelling.is_key_label(label)
        if kinds[i] in (Kind.NUMBER, Kind.RUN) and (
            is_name
            or (i == 0 and not label)
            or (is_mixed and any(cell_type(cell) is Cell.TEXT for cell in columns[i]))
        ):
            kinds[i] = Kind.TEXT
    return kinds


def _first_rows(data: Bytes, delimiter: str, offset: int, line: int) -> Iterator[Record]:
    promising = 0
    for row in itertools.islice(records(data, delimiter, offset, line), _MOST_LINES_ABOVE_DATA):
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


class _Sample:
    """The first rows under one delimiter, and the shape that most of those with numbers share."""

    def __init__(self, data: Bytes, delimiter: str, offset: int, line: int) -> None:
        self.data, self.delimiter = data, delimiter
        self.rows = list(_first_rows(data, delimiter, offset, line))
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
        self.kinds = _kinds(body, None, self.filled_width)
        self.value_columns = [i for i, kind in enumerate(self.kinds) if kind in _HOLDS_VALUES]
        if not self.value_columns:
            self.kinds = _kinds(self.typical, None, self.filled_width)
            self.value_columns = [i for i, kind in enumerate(self.kinds) if kind in _HOLDS_VALUES]

    def _with_values(self, rows: list[Record]) -> list[Record]:
        return [
            row
            for row in rows
            if any(cell in VALUES or cell is Cell.QUANTITY for cell in self.types[row.line])
        ]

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
            has_header or (has_header is None and self._is_numeric_header(first))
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
            return filled > 1 and self.delimiter != " " and " " not in "".join(row.cells)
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
        is_counter = firsts == [str(i + 1) for i in range(len(firsts))]
        return (len(row.cells) > 1 or " " not in row.cells[0]) and (
            self.kinds[0] is Kind.TEXT or (is_counter and len(firsts) > 2)
        )

    def labels(self, header: Record, body: list[Record]) -> list[str]:
        cells = header.cells if not self.is_comment(header) else self._uncommented(header)
        labels = [cell.strip() for cell in cells[: _filled(cells)]]
        if self._lacks_first_label(header):
            return ["", *labels]
        if len(cells) < self.filled_width:
            raise ReadError(
                f"line {header.line} has {counted(len(cells), 'label')} but line "
                f"{self.typical[-1].line} has {self.filled_width} fields; if it is a title, pass "
                f"{option('skip_lines', header.line)}"
            )
        return labels

    def _is_numeric_header(self, position: int) -> bool:
        """Whether a first row with numbers in it, such as pandas' 0,1,2, is a header."""
        row, types = self.rows[position], self.types[self.rows[position].line]
        below = [other for other in self.typical if other.line > row.line]
        if not below or (len(types) < self.filled_width and not self._lacks_first_label(row)):
            return False
        integers = [i for i, cell in enumerate(types) if cell is Cell.INTEGER]
        values = [int(row.cells[i].replace("\u2212", "-")[:30]) for i in integers]
        under = {self.types[other.line][i] for other in below for i in integers}
        words = [i for i in self.value_columns if i < len(types) and types[i] is Cell.TEXT]
        corner = types[0] is Cell.BLANK and self.kinds[0] is not Kind.EMPTY
        is_labelled = corner or any(
            spelling.is_name_label(cell.strip()) or spelling.is_class_label(cell.strip())
            for cell in row.cells
        )
        only_integers = bool(values) and Cell.REAL not in types
        rising = only_integers and all(a < b for a, b in itertools.pairwise(values))
        counting = rising and values[-1] - values[0] == len(values) - 1
        if rising and is_labelled and (len(values) > 1 or values == [0] or under == {Cell.REAL}):
            return True
        if counting and values[0] == 0:
            following = [cell.strip() for cell in below[0].cells if cell_type(cell) in NUMBERS]
            if following == [str(value + len(values)) for value in values]:
                return False
            if under == {Cell.REAL} or len(values) > 4 or (words and len(values) > 1):
                return True
            is_doubtful = len(values) > 1 or Cell.REAL in under
        else:
            stands_out = under == {Cell.REAL} and (len(values) > 3 or min(values, default=0) > 99)
            years = counting and len(values) > 2 and 1800 < values[0] < 2100
            is_doubtful = rising and len(values) > 1 and (stands_out or years)
        if is_doubtful or words or (corner and Cell.REAL in types and self.kinds[0] is Kind.TEXT):
            odd = f" (column {words[0] + 1} has {quote(row.cells[words[0]])})" if words else ""
            raise ReadError(
                f"line {row.line}, {quote(self.delimiter.join(row.cells))}, may be a header or a "
                f"row of data{odd}; pass {option('header', True)} or {option('header', False)}"
            )
        return False
