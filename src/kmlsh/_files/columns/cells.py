"""Turns Arrow columns of numbers, lists or text into a matrix, or names the cell at fault."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from kmlsh._base.limits import EXACT_INTEGERS
from kmlsh._files.columns.spelling import GROUP_SPACES, HASH, MISSING, Cell, Kind, cell_type
from kmlsh._files.errors import FOR_HASHES, SKIP_ADVICE, BadCell, counted, option, quote
from kmlsh._files.source import MAPPED_FROM_BYTES

_BLOCK_VALUES = 1 << 17


@dataclass(frozen=True, eq=False)
class Column:
    position: int
    label: str | None  # None without a header
    kind: Kind
    values: Any  # a pyarrow.ChunkedArray
    is_index: bool = False
    is_inner: bool = False  # a field of another column
    is_beside: bool = False  # from outside the table, so no coordinate unless it is asked for
    spelling: str = ""  # of packed bits; see hashes.py

    def only(self, rows: NDArray[np.bool_]) -> "Column":
        return self if rows.all() else replace(self, values=self.values.filter(pa.array(rows)))

    @property
    def name(self) -> str:
        """How options and results refer to the column."""
        return str(self.position + 1) if self.label is None else self.label

    @property
    def title(self) -> str:
        """How messages refer to the column."""
        return f"{self.position + 1}" + (f" ({quote(self.label)})" if self.label else "")


@dataclass(frozen=True)
class Notation:
    """How numbers are written. Only a decimal mark that the user gave makes "1,234" mean 1234."""

    decimal: str = "."
    is_given: bool = False


def is_text(values: Any) -> bool:
    return bool(pa.types.is_string(values.type) or pa.types.is_large_string(values.type))


def is_list(data_type: Any) -> bool:
    layouts = "list large_list fixed_size_list list_view large_list_view"
    return any(getattr(pa.types, f"is_{layout}")(data_type) for layout in layouts.split())


def is_numeric(data_type: Any) -> bool:
    types = pa.types
    checks = (types.is_integer, types.is_floating, types.is_boolean, types.is_decimal)
    return any(check(data_type) for check in checks)


def matrix(columns: list[Column], notation: Notation) -> NDArray[Any]:
    """The (n, d) array of finite values that the columns make, side by side."""
    if any(_holds_vectors(column) for column in columns):
        blocks = [
            _vectors(column) if _holds_vectors(column) else matrix([column], notation)
            for column in columns
        ]
        if len(blocks) == 1:
            return blocks[0]
        return np.hstack(blocks, dtype=_common_type(columns, blocks))
    numbers, faults = [], []
    for column in columns:
        try:
            numbers.append(_numbers(column.values, column, notation))
        except BadCell as fault:
            faults.append(fault)
    if faults:
        raise min(faults, key=lambda fault: fault.row)
    result = _side_by_side(columns, numbers)
    if (at := _first_non_finite(result)) is not None:
        column = columns[at[1]]
        raise BadCell(at[0], column.title, _gap(column, f"{result[at]} is not a finite number"))
    return result


def incomplete_rows(columns: list[Column]) -> NDArray[np.bool_]:
    """Those in which a value is missing, or is not finite."""
    gaps = np.zeros(len(columns[0].values), bool)
    for column in columns:
        values = column.values
        gaps |= _gaps(values)
        if is_list(values.type):
            lengths = pc.list_value_length(values).fill_null(0).to_numpy()
            gaps |= lengths == 0
            inside = np.flatnonzero(_gaps(pc.list_flatten(values)))
            gaps[np.searchsorted(np.cumsum(lengths), inside, "right")] = True
        elif _holds_vectors(column) and is_text(values):
            gaps |= _matches(values, r"^\s*\[\s*\]\s*$|\b(nan|null|none|inf|infinity)\b")
    return gaps


def as_read(column: Column, notation: Notation) -> Any:
    """A coordinate's text as the numbers or lists that `matrix` makes of it, with its gaps."""
    cells = pc.utf8_trim_whitespace(column.values)
    present = ~_matches(cells, rf"^(?:{MISSING})?$") | _matches(cells, "inf|nan$")
    if not present.any():
        return pa.nulls(len(cells))
    column = replace(column, values=cells).only(present)
    cells = column.values
    try:
        if _holds_vectors(column):
            lists = _split_vectors(column).combine_chunks()
            numbers = _parse(pa.chunked_array([lists.values]), column, Notation())
            values = type(lists).from_arrays(lists.offsets, numbers.combine_chunks())
        elif _all_match(cells[:100], r"^-?\d+$") and _all_match(cells, r"^-?\d{1,18}$"):
            values = cells.cast(pa.int64())
        elif cell_type(cells[0].as_py()) is Cell.FLAG:
            values = _parse(cells, column, notation).cast(pa.bool_())
        else:
            values = _parse(cells, column, notation)
    except BadCell:  # in a row that was left out
        return None
    return values if present.all() else values.take(pa.array(present.cumsum() - 1, mask=~present))


def ranks_of(values: Any) -> NDArray[np.int64] | None:
    """From 1 up by size, and 0 where a value is missing; None unless they are numbers or dates."""
    if (found := sizes_in(values)) is None:
        return None
    ranks, (gaps, present) = np.zeros(len(values), np.int64), found
    ranks[~gaps] = np.unique(present.to_numpy(), return_inverse=True)[1] + 1
    return ranks


def sizes_in(values: Any) -> tuple[NDArray[np.bool_], Any] | None:
    """Where values are missing, and the others; None unless those are numbers or dates."""
    gaps = _gaps(values)
    present = values.filter(pa.array(~gaps))
    if is_text(values) and not _all_match(present, r"^\d{4}-\d\d-\d\d"):
        commas = pc.any(pc.match_substring_regex(present, r",\d{1,2}$|,\d{4}")).as_py()
        try:
            column, notation = (
                Column(0, None, Kind.NUMBER, present),
                Notation("," if commas else "."),
            )
            present = _parse(present, column, notation) if len(present) else present
        except BadCell:
            return None
    elif not (is_text(values) or is_numeric(values.type) or pa.types.is_temporal(values.type)):
        return None
    return gaps, present


def _gaps(values: Any) -> NDArray[np.bool_]:
    if is_text(values):
        return _matches(values, rf"^\s*(?:{MISSING})?\s*$")
    if pa.types.is_floating(values.type):
        return np.asarray(~np.isfinite(values.to_numpy()))
    return np.asarray(values.is_null().to_numpy())


def _matches(cells: Any, pattern: str) -> NDArray[np.bool_]:
    return np.asarray(
        pc.match_substring_regex(cells, pattern, ignore_case=True).fill_null(True).to_numpy()
    )


def _holds_vectors(column: Column) -> bool:
    return column.kind in (Kind.VECTOR, Kind.RUN)


def _first_non_finite(values: NDArray[Any]) -> tuple[int, int] | None:
    if values.dtype.kind != "f" or (np.isfinite(values.min()) and np.isfinite(values.max())):
        return None
    return divmod(int(np.isfinite(values).argmin()), int(values.shape[1]))


def _side_by_side(columns: list[Column], numbers: list[Any]) -> NDArray[Any]:
    rows = len(numbers[0])
    if len({values.type for values in numbers}) > 1 or pa.types.is_float16(numbers[0].type):
        blocks = [values.to_numpy()[:, None] for values in numbers]
        return np.hstack(blocks, dtype=_common_type(columns, blocks), casting="unsafe")
    result = np.empty((rows, len(numbers)), numbers[0].slice(0, 1).to_numpy().dtype)
    table = pa.Table.from_arrays(numbers, names=[""] * len(numbers))
    start = 0
    # Blocks that fit the cache transpose several times faster than whole columns.
    for batch in table.to_batches(max(_BLOCK_VALUES // len(numbers), 1024)):
        if len(batch):
            result[start : start + len(batch)] = batch.to_tensor(row_major=False).to_numpy()
            start += len(batch)
    return result


def _common_type(columns: list[Column], blocks: list[NDArray[Any]]) -> np.dtype[Any]:
    """A type that holds every value of every block exactly."""
    common = np.result_type(*{block.dtype for block in blocks})
    for column, block in zip(columns, blocks, strict=True):
        if common.kind == "f" and block.dtype.kind in "iu":
            large = ((block > EXACT_INTEGERS) | (block < -EXACT_INTEGERS)).any(axis=1)
            if not large.any():
                continue
            if all(((other % 1 == 0) & (abs(other) < 2**63)).all() for other in blocks):
                return np.dtype(np.int64)
            raise _too_long(int(large.argmax()), column, str(block[large.argmax(), 0]))
    return common


def _too_long(row: int, column: Column, digits: str) -> BadCell:
    cause = f"{quote(digits)} has too many digits to keep exactly{_advice(column)}; {FOR_HASHES}"
    return BadCell(row, column.title, cause)


def _advice(column: Column) -> str:
    return (
        f"; if the column is no coordinate, pass {option('name_column', column.name)} or choose "
        f"others with {option('columns')}"
    )


def _gap(column: Column, cause: str = "a value is missing") -> str:
    if _holds_vectors(column):
        return f"{cause}; {SKIP_ADVICE}"
    return f"{cause}; {SKIP_ADVICE}, and {option('columns')} can leave the column out"


def _numbers(values: Any, column: Column, notation: Notation) -> Any:
    """The values as an Arrow array of integers or floats, with no nulls."""
    if values.null_count:
        raise BadCell(pc.index(values.is_null(), True).as_py(), column.title, _gap(column))
    if is_text(values):
        return _parse(values, column, notation)
    if pa.types.is_boolean(values.type):
        return values.cast(pa.uint8())
    if pa.types.is_decimal(values.type):
        return _parse(values.cast(pa.string()), column, Notation())
    if not is_numeric(values.type):
        raise BadCell(0, column.title, f"it holds {quote(str(values.type))} values, not numbers")
    return values


def _parse(cells: Any, column: Column, notation: Notation) -> Any:
    """Numbers from text: float64, or int64 where that alone is exact."""
    plain = cells if notation.decimal == "." else None
    numbers = None if plain is None else _floats(plain)
    if numbers is None:
        plain = respelt(cells, notation, flags=True)
        numbers = _floats(plain)
    if numbers is None:
        row = _first_unparsed(plain)
        raise BadCell(row, column.title, _fault(cells[row].as_py(), column, notation))
    large = pc.greater_equal(pc.abs(numbers), float(EXACT_INTEGERS))
    if not pc.any(large).as_py() or not _all_match(plain, r"^[-+]?\d+$"):
        return numbers
    try:
        return pc.utf8_ltrim(plain, "+").cast(pa.int64())
    except pa.ArrowInvalid:
        row = pc.index(large, True).as_py()
        raise _too_long(row, column, cells[row].as_py()) from None


def _floats(cells: Any) -> Any:
    try:
        return cells.cast(pa.float64())
    except pa.ArrowInvalid:
        return None


def _all_match(cells: Any, pattern: str) -> bool:
    return bool(pc.all(pc.match_substring_regex(cells, pattern)).as_py())


def respelt(cells: Any, notation: Notation, *, flags: bool = False) -> Any:
    """The cells as Arrow spells numbers, as far as that can be done without a guess."""
    cells = pc.replace_substring(pc.utf8_trim_whitespace(cells), "\u2212", "-")
    if flags and cell_type(cells[0].as_py()) is Cell.FLAG:
        cells = pc.replace_substring_regex(cells, "(?i)^true$", "1")
        return pc.replace_substring_regex(cells, "(?i)^false$", "0")
    decimal, other = notation.decimal, "," if notation.decimal == "." else "."
    marks, fraction = f"[{other}{GROUP_SPACES}]", rf"[{decimal}]\d+"
    if pc.any(pc.match_substring_regex(cells, marks)).as_py():
        group = rf"(?:{marks}\d{{3}})"
        lone = group if notation.is_given else rf"[{GROUP_SPACES}]\d{{3}}"
        pattern = rf"^[-+]?[1-9]\d{{0,2}}(?:{group}+{fraction}|{group}{{2,}}|{lone})$"
        grouped = pc.match_substring_regex(cells, pattern)
        cells = pc.if_else(grouped, pc.replace_substring_regex(cells, marks, ""), cells)
    if decimal == ",":
        # A point that is left is no decimal mark, and must not pass for one.
        cells = pc.replace_substring(pc.replace_substring(cells, ".", "?"), ",", ".")
    return cells


def _first_unparsed(cells: Any) -> int:
    low, high = 0, len(cells)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if _floats(cells[low:middle]) is None else (middle, high)
    return low


def _fault(text: str, column: Column, notation: Notation) -> str:
    spelt = cell_type(text)
    if spelt is Cell.BLANK:
        return _gap(column)
    if spelt is Cell.MISSING:
        return _gap(column, f"{quote(text)} is not a number")
    if text == "...":
        return "the vector was saved with '...' in place of most of its numbers; save .tolist()"
    if spelt is Cell.REAL and text.isascii() and not _holds_vectors(column):
        return (
            f"{quote(text)} is not a number with {notation.decimal!r} as the decimal mark; mend "
            f"it, or set the mark with {option('decimal')}"
        )
    if HASH.fullmatch(text.strip()):
        return f"{quote(text)} is not a number{_advice(column)}; {FOR_HASHES}"
    return f"{quote(text)} is not a number{'' if _holds_vectors(column) else _advice(column)}"


def _vectors(column: Column) -> NDArray[Any]:
    """The (n, d) array in a column that has a whole vector in each cell."""
    lists = column.values
    if lists.null_count:
        row = pc.index(lists.is_null(), True).as_py()
        raise BadCell(row, column.title, _gap(column, "the vector is missing"))
    if is_text(lists):
        lists = _split_vectors(column)
    elif not is_list(lists.type):
        raise BadCell(0, column.title, f"it holds {quote(str(lists.type))} values, not lists")
    lengths = pc.list_value_length(lists).to_numpy()
    dimension = int(np.sort(lengths)[len(lengths) // 2]) if len(lengths) > 2 else int(lengths[0])
    if (odd := np.flatnonzero((lengths != dimension) | (lengths == 0))).size:
        row = int(odd[0])
        if not lengths[row]:
            raise BadCell(row, column.title, _gap(column, "the vector is empty"))
        raise BadCell(
            row,
            column.title,
            f"the lists are ragged: this one has {counted(int(lengths[row]), 'value')} where "
            f"others have {dimension:,}",
        )
    try:
        numbers = _numbers(pc.list_flatten(lists), column, Notation())
    except BadCell as fault:
        row, place = divmod(fault.row, dimension)
        raise BadCell(row, f"{column.title}, value {place + 1}", fault.cause) from None
    chunks = [chunk.to_numpy() for chunk in numbers.chunks]
    # One large chunk is kept as it is, read-only, since a copy would double the memory.
    flat = (
        chunks[0]
        if len(chunks) == 1 and chunks[0].nbytes >= MAPPED_FROM_BYTES
        else np.concatenate(chunks)
    )
    result: NDArray[Any] = flat.reshape(len(lengths), dimension)
    if (at := _first_non_finite(result)) is not None:
        where = f"{column.title}, value {at[1] + 1}"
        raise BadCell(at[0], where, _gap(column, f"{result[at]} is not a finite number"))
    return result


def _split_vectors(column: Column) -> Any:
    """Lists of number strings from "[0.1, 0.2]", NumPy's "[0.1 0.2]" and their kin."""
    cells = pc.utf8_trim_whitespace(column.values)
    if (row := pc.index(cells, "").as_py()) >= 0:
        raise BadCell(row, column.title, _gap(column, "the vector is missing"))
    if column.kind is Kind.VECTOR:
        closed = pc.is_in(pc.utf8_slice_codeunits(cells, -1), pa.array(list("])}")))
        if (row := pc.index(closed, False).as_py()) >= 0:
            raise BadCell(row, column.title, f"{quote(cells[row].as_py())} is not a whole vector")
    if pc.any(pc.match_substring(cells, "(")).as_py():
        cells = pc.replace_substring_regex(cells, r"np\.\w+\(([^()]*)\)", r"\1")
        cells = pc.replace_substring_regex(cells, r"(?s)^(?:array|tensor)\((.*\]).*", r"\1")
        cells = pc.replace_substring_regex(cells, r"^c\(", "")
    cells = pc.utf8_trim(cells, "[](){} \t\r\n")
    if cells[0].as_py().startswith(("'", '"')):
        cells = pc.replace_substring_regex(cells, "[\"']", "")
    separator = next((mark for mark in ";," if mark in cells[0].as_py()), None)
    if separator is None:
        return pc.ascii_split_whitespace(cells)
    if separator == ";":
        cells = pc.replace_substring(cells, ",", ".")
    return pc.split_pattern(cells, separator)
