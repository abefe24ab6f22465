"""Writes a file's own table again, less some rows, block by block.

In its own format, text is copied byte for byte and typed columns keep their types. Rows are
numbered as `read_vectors` numbers them.
"""

import base64
import codecs
import contextlib
import csv
import gzip
import io
import itertools
import json
import os
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kmlsh._base.arrays import Mask, Matrix, slices
from kmlsh._files.binary.columnar import ColumnarFile
from kmlsh._files.errors import ReadError, library_faults
from kmlsh._files.parts import list_parts
from kmlsh._files.reading import about_file, open_as
from kmlsh._files.result import Options, VectorFile
from kmlsh._files.source import BLOCK_BYTES, Bytes, Source, blocks
from kmlsh._files.text import decoding, delimited, json_rows
from kmlsh._files.text.layout import find_layout

FORMATS = {
    "parquet": "parquet",
    "pq": "parquet",
    "arrow": "arrow",
    "feather": "arrow",
    "npy": "npy",
}
FORMATS |= {"csv": "csv", "tsv": "csv", "txt": "csv", "jsonl": "jsonl", "ndjson": "jsonl"}
_TEXT_ROWS = 4_096


class Original:
    """The file or parts that gave `found`. They are opened again."""

    def __init__(self, path: str, found: VectorFile, options: Options) -> None:
        self._paths, self._found, self._options = list_parts(path), found, options

    def write(
        self, file: BinaryIO, name: str, format: str, keep: Mask, advance: Callable[[int], None]
    ) -> None:
        """`keep` is by row of the file. `advance` hears how many rows are done."""
        found, lowered = self._found, name.lower()
        with contextlib.ExitStack() as stack:
            if lowered.endswith(".gz"):
                file = stack.enter_context(gzip.GzipFile("", "wb", 6, file, mtime=0))  # type: ignore[assignment]
            suffix = Path(lowered.removesuffix(".gz")).suffix
            if format == "npy":
                vectors = found.vectors
                _write_npy(file, vectors, keep[found._numbers(np.arange(len(vectors)))])
            elif not self._copy_lines(file, format, suffix, keep):
                tables = _kept(self._tables(), keep, advance)
                if format in ("parquet", "arrow"):
                    _write_columnar(file, format, tables, self._compression())
                else:
                    _write_text(file, format, "\t" if suffix == ".tsv" else ",", tables)

    def _sources(self) -> Iterator[Source]:
        for path in self._paths:
            with about_file(path):
                if os.path.getsize(path):
                    yield open_as(path, self._found.format)[1]

    def _compression(self) -> str:
        if self._found.format != "parquet":
            return "snappy"
        return ColumnarFile(next(self._sources()), "parquet").compression

    def _copy_lines(self, file: BinaryIO, format: str, suffix: str, keep: Mask) -> bool:
        """Returns False, having written nothing, unless the output is the same kind of text."""
        if len(self._paths) > 1 or format != self._found.format or format not in ("csv", "jsonl"):
            return False
        raw, options = next(self._sources()).data, self._options
        data = decoding.as_utf8(raw, options.encoding)[0]
        if format == "jsonl":
            if not json_rows.is_by_line(data):
                return False
            spans = ((start, bool(line.strip())) for _, start, line in decoding.lines(data))
        else:
            layout, own = (
                find_layout(data, options),
                Path(self._paths[0].name.lower().removesuffix(".gz")),
            )
            if suffix != own.suffix and layout.delimiter != {".csv": ",", ".tsv": "\t"}.get(
                suffix, layout.delimiter
            ):
                return False
            first = layout.sample[0]
            rows = decoding.records(data, layout.delimiter, first.offset, first.line)
            spans = ((row.offset, any(delimited.data_rows([row], layout, []))) for row in rows)
        pieces = _without_spans(data, spans, keep)
        encoding, mark = decoding.encoding_with_mark(raw, options.encoding)
        file.write(mark)
        if encoding != "utf-8":
            pieces = codecs.iterencode(codecs.iterdecode(pieces, "utf-8"), encoding)
        file.writelines(pieces)
        return True

    def _tables(self) -> Iterator[Any]:
        format = self._found.format
        if format in ("parquet", "arrow"):
            return self._typed_tables()
        if format not in ("csv", "jsonl"):
            return self._vector_tables()
        # Text has no types, so a first pass finds those that hold every value.
        read = _csv_tables if format == "csv" else _json_tables

        def tables() -> Iterator[Any]:
            for source in self._sources():
                yield from read(
                    decoding.as_utf8(source.data, self._options.encoding)[0], self._options
                )

        schema = _common_schema(map(_narrowed, tables()) if format == "csv" else tables())
        return (_as_schema(table, schema) for table in tables())

    def _typed_tables(self) -> Iterator[Any]:
        files = [ColumnarFile(source, self._found.format).schema for source in self._sources()]
        same = all(schema.equals(files[0]) for schema in files)
        schema = files[0] if same else _common_schema(schema.empty_table() for schema in files)
        for source in self._sources():
            with library_faults(self._found.format.capitalize()):
                file, first = ColumnarFile(source, self._found.format), 0
                index = file.index_range() if len(files) == 1 else None
                for table in file.tables():
                    table = (
                        table.replace_schema_metadata(schema.metadata)
                        if same
                        else _as_schema(table, schema)
                    )
                    yield (
                        _with_index(table, index, first)
                        if index and self._found.name_column == index[0]
                        else table
                    )
                    first += len(table)

    def _vector_tables(self) -> Iterator[Any]:
        found = self._found
        if found.rows is not None:
            raise ReadError("incomplete rows of an array cannot be copied into a table; write npy")
        vectors = found.vectors
        for part in slices(len(vectors), max(1, BLOCK_BYTES // vectors[:1].nbytes)):
            values = np.ascontiguousarray(vectors[part], vectors.dtype.newbyteorder("="))
            columns = {"name": pa.array(found.names[part])} if found.names else {}
            yield pa.table(
                columns
                | {"vector": pa.FixedSizeListArray.from_arrays(values.ravel(), values.shape[1])}
            )


def _write_npy(file: BinaryIO, vectors: Matrix, keep: Mask) -> None:
    header = np.lib.format.header_data_from_array_1_0(np.ascontiguousarray(vectors[:1]))
    np.lib.format.write_array_header_1_0(
        file, header | {"shape": (int(keep.sum()), vectors.shape[1])}
    )
    for part in slices(len(vectors), max(1, BLOCK_BYTES // vectors[:1].nbytes)):
        file.write(vectors[part][keep[part]].tobytes())


def _without_spans(data: Bytes, spans: Iterable[tuple[int, bool]], keep: Mask) -> Iterator[bytes]:
    """`spans` are where each record starts, and whether it is a row. Rows past `keep` stay."""
    start, wanted = 0, itertools.chain(keep.tolist(), itertools.repeat(True))
    dropping = False
    for offset, is_row in spans:
        start = offset if dropping else start
        if dropping := is_row and not next(wanted):
            yield from blocks(data, start, offset)
    if not dropping:
        yield from blocks(data, start)


def _kept(tables: Iterable[Any], keep: Mask, advance: Callable[[int], None]) -> Iterator[Any]:
    first = 0
    for table in tables:
        wanted = np.ones(len(table), bool)
        wanted[: max(len(keep) - first, 0)] = keep[first : first + len(table)]
        try:
            yield table.filter(pa.array(wanted))
        except pa.ArrowNotImplementedError:  # as for views
            runs = np.flatnonzero(np.diff(wanted, prepend=False, append=False)).reshape(-1, 2)
            yield pa.concat_tables(
                [table[:0], *(table[a:b] for a, b in runs.tolist())]
            ).combine_chunks()
        advance(first := first + len(table))
    if first < len(keep):
        raise ReadError("the file has changed since it was read")


def _with_index(table: Any, index: tuple[str, range], first: int) -> Any:
    """With gaps, pandas' evenly spaced index needs a column."""
    span, name = index[1][first : first + len(table)], index[0] or "__index_level_0__"
    about = table.schema.pandas_metadata | {"index_columns": [name]}
    kinds = {"pandas_type": "int64", "numpy_type": "int64", "metadata": None}
    about["columns"].append({"name": index[0] or None, "field_name": name, **kinds})
    table = table.append_column(name, pa.array(np.arange(span.start, span.stop, span.step)))
    return table.replace_schema_metadata(table.schema.metadata | {b"pandas": json.dumps(about)})


def _csv_tables(data: Bytes, options: Options) -> Iterator[Any]:
    layout = find_layout(data, options)
    first, width = layout.sample[0], len(layout.kinds)
    rows = delimited.data_rows(
        decoding.records(data, layout.delimiter, first.offset, first.line), layout, []
    )
    labels = layout.labels or [str(place + 1) for place in range(width)]
    while some := list(itertools.islice(rows, _TEXT_ROWS)):
        columns = delimited.text_columns(some, width)[0]
        if layout.decimal == ",":
            columns = [
                pc.replace_substring_regex(c, r"^(\s*[-+]?\d*),(\d+([eE][-+]?\d+)?\s*)$", r"\1.\2")
                for c in columns
            ]
        yield pa.table(columns, names=labels)


def _narrowed(table: Any) -> Any:
    """An empty table whose columns are numbers where that loses nothing, as it would of 007."""

    def kind(cells: Any) -> Any:
        cells = _filled(cells).drop_null()
        if not len(cells):
            return pa.null()
        whole = r"-?(0|[1-9]\d{0,17})"
        real = r"[-+]?((0|[1-9]\d{0,14})|(0|[1-9]\d*)?\.\d+|(0|[1-9]\d*)\.|\d\.?\d*[eE][-+]?\d+)"
        for pattern, candidate in (whole, pa.int64()), (real, pa.float64()):
            if pc.all(pc.match_substring_regex(cells, f"^{pattern}$")).as_py():
                return candidate
        return pa.large_string()

    return pa.schema(zip(table.column_names, map(kind, table.columns), strict=True)).empty_table()


def _filled(cells: Any) -> Any:
    cells = pc.utf8_trim_whitespace(cells)
    return pc.if_else(pc.equal(cells, ""), pa.scalar(None, cells.type), cells)


def _json_tables(data: Bytes, options: Options) -> Iterator[Any]:
    records = (record for _, record in json_rows.find_rows(data, options.key).records)
    while some := list(itertools.islice(records, _TEXT_ROWS)):
        labels = dict.fromkeys(label for record in some for label in record)
        yield pa.table(
            {label: _json_column([record.get(label) for record in some]) for label in labels}
        )


def _json_column(values: list[Any]) -> Any:
    try:
        return pa.array(values)
    except (pa.ArrowException, OverflowError, UnicodeError):  # of mixed types, for one
        return pa.array(map(_as_cell, values), pa.large_string())


def _as_cell(value: Any) -> str | None:
    if value is None or isinstance(value, str):
        return value and value.encode(errors="backslashreplace").decode()
    return (
        json.dumps(value, default=_plain)
        if isinstance(value, list | dict | bool)
        else _plain(value)
    )


def _plain(value: Any) -> str:
    return base64.b64encode(value).decode() if isinstance(value, bytes) else str(value)


def _common_schema(tables: Iterable[Any]) -> Any:
    """A column whose types have no common one becomes text."""
    types: dict[tuple[str, int], Any] = {}
    for table in tables:
        for key, kind in zip(_keys(table.column_names), table.schema.types, strict=True):
            try:
                both = [pa.schema([("", known)]) for known in (types.get(key, kind), kind)]
                types[key] = pa.unify_schemas(both, promote_options="permissive").types[0]
            except pa.ArrowException:
                types[key] = pa.large_string()
    return pa.schema([(label, kind) for (label, _), kind in types.items()])


def _keys(labels: list[str]) -> list[tuple[str, int]]:
    """Labels may repeat."""
    repeats = len(set(labels)) < len(labels)
    return [
        (label, labels[:place].count(label) if repeats else 0) for place, label in enumerate(labels)
    ]


def _as_schema(table: Any, schema: Any) -> Any:
    given, columns = dict(zip(_keys(table.column_names), table.columns, strict=True)), []
    for key, kind in zip(_keys(schema.names), schema.types, strict=True):
        values = given.get(key)
        if values is None or pa.types.is_null(kind):
            values = pa.nulls(len(table), kind)
        elif kind == pa.large_string() != values.type:
            values = pa.array(map(_as_cell, values.to_pylist()), kind)
        elif values.type == pa.large_string() != kind:
            values = _filled(values)
        columns.append(values.cast(kind))
    return pa.table(columns, schema=schema)


def _write_columnar(file: BinaryIO, format: str, tables: Iterator[Any], compression: str) -> None:
    from pyarrow import parquet

    first = next(tables)
    if format == "parquet":
        # A dictionary of coordinates costs much time, and saves no room.
        texts = [
            f.name
            for f in first.schema
            if not pa.types.is_nested(f.type) and not pa.types.is_floating(f.type)
        ]
        writer = parquet.ParquetWriter(
            file, first.schema, compression=compression, use_dictionary=texts
        )
    else:
        writer = pa.ipc.new_file(
            file, first.schema, options=pa.ipc.IpcWriteOptions(unify_dictionaries=True)
        )
        if any(
            pa.types.is_dictionary(field.type) for field in first.schema
        ):  # a file has one of each
            first, tables = pa.concat_tables([first, *tables]), iter(())
    with writer:
        for table in itertools.chain([first], tables):
            writer.write_table(table)


def _write_text(file: BinaryIO, format: str, delimiter: str, tables: Iterable[Any]) -> None:
    for number, table in enumerate(tables):
        lines = io.StringIO()
        rows = zip(*(column.to_pylist() for column in table.columns), strict=True)
        if format == "jsonl":
            records = (dict(zip(table.column_names, row, strict=True)) for row in rows)
            lines.writelines(
                json.dumps(r, default=_plain, ensure_ascii=False) + "\n" for r in records
            )
        else:
            writer = csv.writer(lines, delimiter=delimiter)
            writer.writerows([table.column_names] * (number == 0))
            writer.writerows(map(_as_cell, row) for row in rows)
        file.write(lines.getvalue().encode())
