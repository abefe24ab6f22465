"""CSV and other delimited text.

It is read in blocks of lines. A clean one goes through PyArrow's reader. Whatever that rejects is
read again row by row, which knows line numbers and copes with comments, empty rows and uneven
spacing.
"""

import dataclasses
import re
from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from kmlsh._base.labels import (
    ends_like_vectors,
    is_axis_label,
    is_index_label,
    is_key_label,
    is_name_label,
)
from kmlsh._base.limits import EXACT_INTEGERS
from kmlsh._base.workers import usable_cores
from kmlsh._files.columns import spelling
from kmlsh._files.columns.assembling import Assembler, Block
from kmlsh._files.columns.cells import Column, Notation, as_read, is_text
from kmlsh._files.columns.choosing import position_of
from kmlsh._files.columns.spelling import Cell, Kind, cell_type
from kmlsh._files.columns.wrappings import kind_of_text
from kmlsh._files.errors import BadCell, NoRows, ReadError, counted, option
from kmlsh._files.result import Options, VectorFile
from kmlsh._files.source import Bytes, arrow_buffer, block_end, release
from kmlsh._files.text.decoding import Record, count_lines, lines
from kmlsh._files.text.first_rows import is_comment, unnamed_index_columns
from kmlsh._files.text.layout import Layout, find_layout, skipped_note
from kmlsh._files.text.quoting import are_proper, records
from kmlsh._files.writing.column_types import NAMES, TEXT, with_role
from kmlsh._files.writing.copying import Copy

_THREAD_BYTES = 1 << 20
_MOST_FIELDS_FOR_PYARROW = 10_000  # it stalls on rows of hundreds of thousands
_BATCH_CELLS = 1 << 18
_VERSION = re.compile(r"version|release|section|chapter", re.IGNORECASE)  # 1.20 is not 1.2
_TOTAL = re.compile(r"((grand )?totals?|sum|summe|gesamt):?", re.IGNORECASE)


def read_table(data: Bytes, options: Options) -> VectorFile:
    try:
        layout = find_layout(data, options)
    except NoRows as empty:
        if (copy := options.copy) and not copy.take_lines("csv") and not copy.schemas:
            copy.has_header |= bool(empty.labels)
            copy.add(pa.schema([(label, TEXT) for label in empty.labels]).empty_table())
        raise
    notation, skipped = Notation(layout.decimal, options.decimal is not None), list[int]()
    syntax = Syntax(
        len(layout.kinds),
        lambda text: _read_clean_table(text, layout, options),
        lambda offset, line: records(data, layout.dialect, offset, line),
        lambda rows: _data_rows(rows, layout, skipped),
        lambda values: _columns(layout, values),
    )
    copier = _Copier(options.copy, layout, notation) if options.copy else None
    result = read_blocks(data, layout.sample[0], syntax, Assembler(options, notation), copier)
    notes = (*layout.notes, *skipped_note(skipped, "with no data"), *result.notes)
    return _without_total(dataclasses.replace(result, notes=notes), options)


def _without_total(result: VectorFile, options: Options) -> VectorFile:
    """Leave out a spreadsheet's last row if it is called a total and is the sum of the rest."""
    names, vectors = result.names, result.vectors
    if not names or len(names) < 3 or not _TOTAL.fullmatch(names[-1]) or not result._complete()[-1]:
        return result
    # The total also counts what an incomplete row has.
    if result.rows is None and not np.allclose(vectors[:-1].sum(axis=0), vectors[-1], rtol=1e-3):
        return result
    if options.copy is not None:
        options.copy.forget_last_row()
    return dataclasses.replace(
        result,
        vectors=vectors[:-1],
        names=names[:-1],
        rows=None if result.rows is None else result.rows[:-1],
        notes=(*result.notes, "skipped the last row, a total"),
        _n_rows=result._n_rows - 1,
        _others=tuple(column[:-1] for column in result._others),
    )


class _Copier:
    """Hands a `Copy` the rows' places, or else their cells, with coordinates as numbers."""

    def __init__(self, copy: Copy, layout: Layout, notation: Notation) -> None:
        self._layout, self._notation = layout, notation
        self.lines = copy.take_lines("csv", layout.dialect.delimiter)
        # With decimal points, text can stay text as it is.
        self._types_cells = copy.format != "csv" or notation.decimal == ","
        copy.has_header |= layout.labels is not None

    def clean_table(self, text: bytes, start: int, block: Block) -> Any:
        if self.lines is not None:
            return self.lines.add_each_line(start, start + len(text))
        cells = _read_clean_table(text, self._layout, None)
        assert cells is not None
        return self._table(cells, block)

    def table(self, cells: list[Any], starts: list[int], bounds: list[int], block: Block) -> Any:
        """`bounds` are where every record starts, be it a row or not, and where the last ends."""
        if self.lines is not None:
            return self.lines.add(starts, (bounds[bisect_right(bounds, at)] for at in starts))
        return self._table(cells, block)

    def _table(self, cells: list[Any], block: Block) -> Any:
        choice = block.choice
        is_one_cell = [c.kind for c in choice.coordinates] in ([Kind.VECTOR], [Kind.RUN])
        coordinates = {c.position: c for c in choice.coordinates if c.kind is not Kind.PACKED}
        hashes = {column.position for column in choice.coordinates if column.spelling}
        fields, columns = [], []
        for place, (label, values) in enumerate(zip(_labels(self._layout), cells, strict=True)):
            column, numbers = coordinates.get(place), None
            if column is not None and is_one_cell and block.complete.all():
                flat, dim = block.vectors.ravel(), block.vectors.shape[1]
                numbers = pa.ListArray.from_arrays(np.arange(0, len(flat) + 1, dim), flat)
            elif column is not None:
                numbers = as_read(dataclasses.replace(column, values=values), self._notation)
            role: bytes | Notation | None = None
            if numbers is None and self._types_cells:
                is_name = choice.names is not None and choice.names.position == place
                is_name |= place in hashes
                is_name |= any(
                    test(label or "") for test in (is_name_label, is_key_label, _VERSION.search)
                )
                role = NAMES if is_name else self._notation
            columns.append(values.cast(TEXT) if numbers is None else numbers)
            name = str(place + 1) if label is None else label
            fields.append(with_role(name, columns[-1].type, role))
        return pa.table(columns, schema=pa.schema(fields))


class Syntax(NamedTuple):
    """How one kind of text becomes columns."""

    width: int
    clean: Callable[[bytes], list[Any] | None]
    records: Callable[[int, int], Iterator[Record]]  # from an offset and its line
    fitted: Callable[[Iterable[Record]], Iterable[Record]]
    columns: Callable[[list[Any]], list[Column]]


def read_blocks(
    data: Bytes, first: Record, syntax: Syntax, assembler: Assembler, copier: _Copier | None = None
) -> VectorFile:
    offset, line = first.offset, first.line

    def rows_before(end: int, bounds: list[int]) -> Iterator[Record]:
        """The last may run on past the end, inside quotes. Moves on to the next."""
        nonlocal offset, line
        rows, offset = syntax.records(offset, line), len(data)
        for row in rows:
            if row.offset >= end:
                offset, line = row.offset, row.line
                break
            bounds.append(row.offset)
            yield row
        bounds.append(offset)

    while offset < len(data):
        end = block_end(data, offset)
        text, bounds = data[offset:end], list[int]()
        if block := _clean_block(text, syntax, assembler):
            assembler.keep(block, copier and copier.clean_table(text, offset, block))
            offset, line = end, line + count_lines(text)
        else:
            rows = syntax.fitted(rows_before(end, bounds))
            values, line_of, starts = _text_columns(rows, syntax.width)
            if line_of:
                try:
                    block = assembler.block(syntax.columns(values))
                except BadCell as fault:
                    raise fault.at(f"line {line_of[fault.row]}") from None
                assembler.keep(block, copier and copier.table(values, starts, bounds, block))
        release(data, end)
    return assembler.result()


def _clean_block(text: bytes, syntax: Syntax, assembler: Assembler) -> Block | None:
    if (values := syntax.clean(text)) is None or not len(values[0]):
        return None
    try:
        block = assembler.block(syntax.columns(values))
    except BadCell:
        return None
    vectors = block.vectors
    # So large a value may be an integer that float64 has rounded.
    large = (
        vectors.dtype.kind == "f"
        and max(vectors.max(initial=0), -vectors.min(initial=0)) >= EXACT_INTEGERS
    )
    # An incomplete row may be an empty one or a comment, which are not counted as rows.
    return None if large or not block.complete.all() else block


def read_clean(
    text: bytes,
    is_number: Sequence[bool],
    delimiter: str,
    *,
    decimal: str = ".",
    has_quotes: bool = False,
) -> list[Any] | None:
    """The float64 and string columns of some lines, or None if PyArrow finds any flaw."""
    _, _, first = next(lines(text))
    width = len(is_number)
    # Delimiters that end the first row must end them all.
    spare = 0
    if first.endswith(delimiter.encode()):
        spare = 1 if has_quotes else max(first.count(delimiter.encode()) + 1 - width, 0)
    if width + spare > _MOST_FIELDS_FOR_PYARROW:
        return None
    types = {
        str(i): pa.float64() if number else pa.string()
        for i, number in enumerate([*is_number, *[False] * spare])
    }
    try:
        table = csv.read_csv(
            pa.BufferReader(arrow_buffer(text)),
            read_options=csv.ReadOptions(
                column_names=list(types),
                block_size=min(max(_THREAD_BYTES, 128 * len(first)), 1 << 30),
                use_threads=usable_cores() > 1,
            ),
            parse_options=csv.ParseOptions(
                delimiter=delimiter,
                quote_char='"' if has_quotes else False,
                newlines_in_values=has_quotes,
            ),
            convert_options=csv.ConvertOptions(
                column_types=types, null_values=[], decimal_point=decimal
            ),
        )
    except pa.ArrowInvalid:
        return None
    columns: list[Any] = table.columns
    if any(_has(column, r"\S") for column in columns[width:]):
        return None
    # A line end inside a value may be a stray quote that has swallowed rows.
    if has_quotes and any(is_text(column) and _has(column, r"[\r\n]") for column in columns):
        return None
    return columns[:width]


def _text_columns(rows: Iterable[Record], width: int) -> tuple[list[Any], list[int], list[int]]:
    """Columns of strings from rows of `width` cells, and each row's first line and offset."""
    chunks: list[list[Any]] = [[] for _ in range(width)]
    line_of, starts = list[int](), list[int]()
    pending: list[str] = []

    def flush() -> None:
        flat, count = pa.array(pending, pa.large_string()), len(pending) // width
        by_column = flat.take(np.arange(len(pending)).reshape(count, width).T.ravel())
        for position, column in enumerate(chunks):
            column.append(by_column.slice(position * count, count))
        pending.clear()

    for row in rows:
        line_of.append(row.line)
        starts.append(row.offset)
        pending += row.cells
        if len(pending) >= max(_BATCH_CELLS, 64 * width):
            flush()
    flush()
    return [pa.chunked_array(column) for column in chunks], line_of, starts


def _has(column: Any, pattern: str) -> bool:
    return bool(pc.any(pc.match_substring_regex(column, pattern)).as_py())


def _read_clean_table(text: bytes, layout: Layout, options: Options | None) -> list[Any] | None:
    """Without `options`, every column stays text."""
    delimiter, quoting = layout.dialect
    has_quotes = quoting != "none" and b'"' in text
    if (has_quotes and not are_proper(text, delimiter)) or (
        quoting == "backslash" and b"\\" in text
    ):
        return None
    is_number = [False] * len(layout.kinds)
    if options is not None:
        is_number = [_is_plain_number(layout, position) for position in range(len(layout.kinds))]
        for flag, label in ("name_column", options.name_column), *options.also:
            if label is not None and label is not False and label not in options.constants:
                is_number[position_of(_labels(layout), label, flag)] = False
    return read_clean(text, is_number, delimiter, decimal=layout.decimal, has_quotes=has_quotes)


def _is_plain_number(layout: Layout, position: int) -> bool:
    """Whether a column can be parsed as floats at once. One that may be ids must stay text."""
    cells = layout.sample[0].cells
    spelt = cell_type(cells[position]) if position < len(cells) else Cell.BLANK
    if layout.kinds[position] is not Kind.NUMBER or spelt is Cell.FLAG:
        return False
    label = layout.labels[position] if layout.labels else ""
    may_be_ids = position == 0 or (bool(label) and not is_axis_label(label))
    return spelt is Cell.REAL or not may_be_ids


def _labels(layout: Layout) -> Sequence[str | None]:
    return layout.labels or [None] * len(layout.kinds)


def _columns(layout: Layout, values: list[Any]) -> list[Column]:
    columns, unnamed = [], unnamed_index_columns(layout.labels)
    for position, label in enumerate(_labels(layout)):
        kind, cells = layout.kinds[position], values[position]
        if kind in (Kind.TEXT, Kind.EMPTY):
            cells = pc.utf8_trim(cells, " \t")
        if kind is Kind.EMPTY:
            filled = cells.filter(pc.not_equal(cells, ""))[:100].to_pylist()
            kind = spelling.kind_of(filled, is_first=position == 0)
        if kind is Kind.TEXT:
            kind = kind_of_text(cells[:100].to_pylist(), label)
        elif kind is Kind.EMPTY and ends_like_vectors(label or ""):
            kind = Kind.VECTOR
        is_index = position < unnamed or is_index_label(label or "")
        columns.append(Column(position, label, kind, cells, is_index))
    return columns


def _data_rows(rows: Iterable[Record], layout: Layout, skipped: list[int]) -> Iterator[Record]:
    """The rows that hold data, each cut to the table's width. The rest go into `skipped`."""
    width = len(layout.kinds)
    value_columns = [
        i for i, kind in enumerate(layout.kinds) if kind not in (Kind.TEXT, Kind.EMPTY)
    ]
    for row in rows:
        cells = row.cells
        if not any(map(str.strip, cells)) or is_comment(cells, value_columns):
            skipped.append(row.line)
        elif len(cells) == width:
            yield row
        elif len(cells) > width and not "".join(cells[width:]).strip():
            yield row._replace(cells=cells[:width])
        else:
            hint = ""
            if row.line == layout.sample[0].line and layout.labels is None:
                hint = f"; if it is a title, pass {option('skip_lines', row.line)}"
            elif any('"' in cell or "\\" in cell or "\n" in cell for cell in cells):
                hint = f"; if its quotes or backslashes are misread, pass {option('quoting')}"
            raise ReadError(
                f"line {row.line} has {counted(len(cells), 'field')} where the table has "
                f"{counted(width, 'column')}{hint}"
            )
