"""CSV and other delimited text.

It is read in blocks of lines. A clean one goes through PyArrow's reader. Whatever that rejects is
read again row by row, which knows line numbers and copes with comments, empty rows and uneven
spacing.
"""

import dataclasses
import re
from array import array
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from kmlsh._base.labels import ends_like_vectors, is_axis_label, is_index_label
from kmlsh._base.limits import EXACT_INTEGERS
from kmlsh._base.workers import usable_cores
from kmlsh._files.columns import spelling
from kmlsh._files.columns.assembling import Assembler, Block
from kmlsh._files.columns.cells import Column, Notation, is_text
from kmlsh._files.columns.choosing import position_of
from kmlsh._files.columns.spelling import Cell, Kind, cell_type
from kmlsh._files.columns.wrappings import kind_of_text
from kmlsh._files.errors import BadCell, ReadError, counted, option
from kmlsh._files.result import Options, VectorFile
from kmlsh._files.source import Bytes, arrow_buffer, block_end, release
from kmlsh._files.text.decoding import Record, count_lines, lines, records
from kmlsh._files.text.first_rows import is_comment, unnamed_index_columns
from kmlsh._files.text.layout import Layout, find_layout, skipped_note

_THREAD_BYTES = 1 << 20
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
    rows, others = (
        None if result.rows is None else result.rows[:-1],
        [o[:-1] for o in result._others],
    )
    cut: dict[str, Any] = {"vectors": vectors[:-1], "names": names[:-1], "rows": rows}
    return dataclasses.replace(result, **cut, notes=notes, _others=tuple(others))


def _read_rows(data: Bytes, options: Options) -> VectorFile:
    layout = find_layout(data, options)
    assembler = Assembler(options, Notation(layout.decimal, options.decimal is not None))
    skipped: list[int] = []
    syntax = Syntax(
        len(layout.kinds),
        lambda text: _read_clean_table(text, layout, options),
        lambda offset, line: records(data, layout.delimiter, offset, line),
        lambda rows: data_rows(rows, layout, skipped),
        lambda values: _columns(layout, values),
    )
    result = read_blocks(data, layout.sample[0], syntax, assembler)
    notes = (*layout.notes, *skipped_note(skipped, "with no data"), *result.notes)
    return dataclasses.replace(result, notes=notes)


class Syntax(NamedTuple):
    """How one kind of text becomes columns."""

    width: int
    clean: Callable[[bytes], list[Any] | None]
    records: Callable[[int, int], Iterator[Record]]  # from an offset and its line
    fitted: Callable[[Iterable[Record]], Iterable[Record]]
    columns: Callable[[list[Any]], list[Column]]


def read_blocks(data: Bytes, first: Record, syntax: Syntax, assembler: Assembler) -> VectorFile:
    offset, line = first.offset, first.line

    def rows_before(end: int) -> Iterator[Record]:
        """The last may run on past the end, inside quotes. Moves on to the next."""
        nonlocal offset, line
        rows, offset = syntax.records(offset, line), len(data)
        for row in rows:
            if row.offset >= end:
                offset, line = row.offset, row.line
                return
            yield row

    while offset < len(data):
        end = block_end(data, offset)
        text = data[offset:end]
        if block := _clean_block(text, syntax, assembler):
            assembler.keep(block)
            offset, line = end, line + count_lines(text)
        else:
            values, line_of = text_columns(syntax.fitted(rows_before(end)), syntax.width)
            try:
                if line_of:
                    assembler.keep(assembler.block(syntax.columns(values)))
            except BadCell as fault:
                raise fault.at(f"line {line_of[fault.row]}") from None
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


def _read_clean_table(text: bytes, layout: Layout, options: Options) -> list[Any] | None:
    delimiter, has_quotes = layout.delimiter, b'"' in text
    # Tab and space formats often leave quotes unescaped, and PyArrow would drop them.
    if has_quotes and (delimiter in "\t " or b' "' in text[:65536]):
        return None
    is_number = [_is_plain_number(layout, position) for position in range(len(layout.kinds))]
    for flag, label in ("name_column", options.name_column), *options.also:
        if label is not None and label is not False:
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


def data_rows(rows: Iterable[Record], layout: Layout, skipped: list[int]) -> Iterator[Record]:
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
