"""CSV and other delimited text.

A clean table goes through PyArrow's reader once. Whatever that rejects is read again row by row,
which knows line numbers and copes with comments, empty rows and uneven spacing.
"""

import dataclasses
import re
from array import array
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from kmlsh._files import spelling
from kmlsh._files.cells import EXACT_INTEGERS, Column, Notation, is_text
from kmlsh._files.columns import assemble, position_of
from kmlsh._files.errors import BadCell, ReadError, counted, option
from kmlsh._files.first_rows import is_comment, unnamed_index_columns
from kmlsh._files.layout import Layout, find_layout, skipped_note
from kmlsh._files.result import Options, VectorFile
from kmlsh._files.source import Bytes, arrow_buffer
from kmlsh._files.spelling import Cell, Kind, cell_type
from kmlsh._files.text import Record, lines, records

_BLOCK_BYTES = 4 << 20
_MOST_FIELDS_FOR_PYARROW = 10_000  # it stalls on rows of hundreds of thousands
_BATCH_CELLS = 1 << 18
_TOTAL = re.compile(r"((grand )?totals?|sum|summe|gesamt):?", re.IGNORECASE)


def read_table(data: Bytes, options: Options) -> VectorFile:
    return _without_totals(_read_rows(data, options))


def _without_totals(result: VectorFile) -> VectorFile:
    """Leave out a spreadsheet's last row if it is called a total and is the sum of the rest."""
    names, vectors = result.names, result.vectors
    if not names or len(names) < 3 or not _TOTAL.fullmatch(names[-1]):
        return result
    if not np.allclose(vectors[:-1].sum(axis=0), vectors[-1], rtol=1e-3):
        return result
    notes = (*result.notes, "skipped the last row, a total")
    return dataclasses.replace(result, vectors=vectors[:-1], names=names[:-1], notes=notes)


def _read_rows(data: Bytes, options: Options) -> VectorFile:
    layout = find_layout(data, options)
    notation = Notation(layout.decimal, options.decimal is not None)
    first = layout.sample[0]
    if (values := _read_clean_table(data, layout, options)) is not None:
        try:
            result = assemble(_columns(layout, values), options, notation)
            if not may_be_rounded(result):
                return dataclasses.replace(result, notes=tuple(layout.notes))
        except BadCell:
            pass
        del values
    skipped: list[int] = []
    rows = _data_rows(records(data, layout.delimiter, first.offset, first.line), layout, skipped)
    values, line_of = text_columns(rows, len(layout.kinds))
    try:
        result = assemble(_columns(layout, values), options, notation)
    except BadCell as fault:
        raise fault.at(f"line {line_of[fault.row]}") from None
    notes = (*layout.notes, *skipped_note(skipped, "with no data"))
    return dataclasses.replace(result, notes=notes)


def may_be_rounded(result: VectorFile) -> bool:
    """Whether any value is so large that it may be an integer that float64 has rounded."""
    vectors = result.vectors
    return vectors.dtype.kind == "f" and max(vectors.max(), -vectors.min()) >= EXACT_INTEGERS


def read_clean(
    data: Bytes,
    offset: int,
    is_number: Sequence[bool],
    delimiter: str,
    *,
    decimal: str = ".",
    has_quotes: bool = False,
) -> list[Any] | None:
    """The float64 and string columns from `offset` on, or None if PyArrow finds any flaw."""
    _, _, first = next(lines(data, offset))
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
            pa.BufferReader(arrow_buffer(data).slice(offset)),
            read_options=csv.ReadOptions(
                column_names=list(types), block_size=max(_BLOCK_BYTES, 8 * len(first))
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


def text_columns(rows: Iterable[Record], width: int) -> tuple[list[Any], Sequence[int]]:
    """Columns of strings from rows of `width` cells, and the line that each row starts on."""
    chunks: list[list[Any]] = [[] for _ in range(width)]
    line_of = array("q")
    pending: list[str] = []

    def flush() -> None:
        flat, count = pa.array(pending, pa.large_string()), len(pending) // width
        by_column = flat.take(np.arange(len(pending)).reshape(count, width).T.ravel())
        for position, column in enumerate(chunks):
            column.append(by_column.slice(position * count, count))
        pending.clear()

    for row in rows:
        line_of.append(row.line)
        pending += row.cells
        if len(pending) >= max(_BATCH_CELLS, 64 * width):
            flush()
    flush()
    return [pa.chunked_array(column) for column in chunks], line_of


def _has(column: Any, pattern: str) -> bool:
    return bool(pc.any(pc.match_substring_regex(column, pattern)).as_py())


def _read_clean_table(data: Bytes, layout: Layout, options: Options) -> list[Any] | None:
    offset, delimiter = layout.sample[0].offset, layout.delimiter
    has_quotes = data.find(b'"', offset) >= 0
    # Tab and space formats often leave quotes unescaped, and PyArrow would drop them.
    if has_quotes and (delimiter in "\t " or re.search(rb' "', data[offset : offset + 65536])):
        return None
    is_number = [_is_plain_number(layout, position) for position in range(len(layout.kinds))]
    if options.name_column is not None and options.name_column is not False:
        is_number[position_of(_labels(layout), options.name_column, "name_column")] = False
    return read_clean(
        data, offset, is_number, delimiter, decimal=layout.decimal, has_quotes=has_quotes
    )


def _is_plain_number(layout: Layout, position: int) -> bool:
    """Whether a column can be parsed as floats at once. One that may be ids must stay text."""
    cells = layout.sample[0].cells
    spelt = cell_type(cells[position]) if position < len(cells) else Cell.BLANK
    if layout.kinds[position] is not Kind.NUMBER or spelt is Cell.FLAG:
        return False
    label = layout.labels[position] if layout.labels else ""
    may_be_ids = position == 0 or spelling.is_key_label(label)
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
        is_index = position < unnamed or spelling.is_index_label(label or "")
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
            raise ReadError(
                f"line {row.line} has {counted(len(cells), 'field')} where the table has "
                f"{counted(width, 'column')}{hint}"
            )
