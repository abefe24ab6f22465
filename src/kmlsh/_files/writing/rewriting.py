"""Writes a copied table, less some rows, block by block."""

import contextlib
import csv
import gzip
import io
import itertools
import json
from collections.abc import Callable, Iterable, Iterator
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa

from kmlsh._base.arrays import Mask, Matrix, slices
from kmlsh._files.result import VectorFile
from kmlsh._files.source import BLOCK_BYTES
from kmlsh._files.writing import column_types
from kmlsh._files.writing.column_types import JSON, RANGE, UNNAMED_INDEX, as_cell, as_json, role_of
from kmlsh._files.writing.copying import Copy


def write(
    file: BinaryIO, copy: Copy, found: VectorFile, keep: Mask, advance: Callable[[int], None]
) -> None:
    """`keep` is by row of the file that gave `found`. `advance` hears how many rows are done."""
    with contextlib.ExitStack() as stack:
        if copy.target.lower().endswith(".gz"):
            file = stack.enter_context(gzip.GzipFile("", "wb", 6, file, mtime=0))  # type: ignore[assignment]
        if copy.format == "npy":
            _write_npy(file, found.vectors, keep[found._numbers(np.arange(len(found.vectors)))])
        elif copy.lines is not None:
            file.writelines(copy.lines.kept(keep))
        else:
            tables = column_types.settled(copy.tables, copy.schemas, copy.format)
            tables = _kept(_with_names(tables, copy, found), keep, advance)
            if copy.format == "jsonl":
                file.writelines(_json_lines(table, copy).encode() for table in tables)
            elif copy.format == "csv":
                _write_csv(file, tables, copy)
            else:
                _write_columnar(file, tables, copy)


def _write_npy(file: BinaryIO, vectors: Matrix, keep: Mask) -> None:
    header = np.lib.format.header_data_from_array_1_0(np.ascontiguousarray(vectors[:1]))
    np.lib.format.write_array_header_1_0(
        file, header | {"shape": (int(keep.sum()), vectors.shape[1])}
    )
    for part in slices(len(vectors), max(1, BLOCK_BYTES // max(vectors[:1].nbytes, 1))):
        file.write(vectors[part][keep[part]].tobytes())


def _with_names(tables: Iterable[Any], copy: Copy, found: VectorFile) -> Iterator[Any]:
    """Names that no column held get one: those of files, and pandas' evenly spaced index."""
    fields = [field for schema in copy.schemas for field in schema]
    ranges = {field.name for field in fields if role_of(field) == RANGE}
    is_needed = any(f.name in ranges and role_of(f) != RANGE for f in fields)
    is_needed |= found.names is not None and found.name_column in (None, "", UNNAMED_INDEX)
    first = 0
    for table in tables:
        for label in ranges:
            if label == UNNAMED_INDEX and not is_needed:
                table = table.drop_columns(label)
            elif about := table.schema.pandas_metadata:
                table = _with_index(table, label, about)
        if copy.file_names:
            names = pa.array(copy.file_names[first : first + len(table)], pa.string())
            table = table.add_column(0, "name", names)
        first += len(table)
        yield table


def _with_index(table: Any, label: str, about: dict[str, Any]) -> Any:
    kinds = {"pandas_type": "int64", "numpy_type": "int64", "metadata": None}
    column = {"name": None if label == UNNAMED_INDEX else label, "field_name": label, **kinds}
    others = [known for known in about["columns"] if known["field_name"] != label]
    about |= {"index_columns": [label], "columns": [*others, column]}
    return table.replace_schema_metadata(table.schema.metadata | {b"pandas": json.dumps(about)})


def _kept(tables: Iterable[Any], keep: Mask, advance: Callable[[int], None]) -> Iterator[Any]:
    first = 0
    for table in tables:
        wanted = keep[first : first + len(table)]
        try:
            yield table.filter(pa.array(wanted))
        except pa.ArrowNotImplementedError:  # as for views
            runs = np.flatnonzero(np.diff(wanted, prepend=False, append=False)).reshape(-1, 2)
            yield pa.concat_tables(
                [table[:0], *(table[a:b] for a, b in runs.tolist())]
            ).combine_chunks()
        advance(first := first + len(table))
    assert first == len(keep), "the copy has the rows that were read"


def _distinct(labels: list[str]) -> list[str]:
    """JSON and Parquet know a column by its label alone, so a second x becomes x_1."""
    taken: dict[str, None] = {}
    for label in labels:
        spares = (f"{label}_{number}" for number in itertools.count(1))
        free = (spare for spare in spares if spare not in taken and spare not in labels)
        taken[next(free) if label in taken else label] = None
    return list(taken)


def _write_columnar(file: BinaryIO, tables: Iterator[Any], copy: Copy) -> None:
    from pyarrow import parquet

    first = next(tables, pa.table({}))
    schema = first.schema
    if copy.format == "parquet":
        labels = _distinct(schema.names)
        schema = pa.schema(map(pa.Field.with_name, schema, labels), schema.metadata)
        # A dictionary of coordinates costs much time, and saves no room.
        texts = [
            f.name
            for f in schema
            if not pa.types.is_nested(f.type) and not pa.types.is_floating(f.type)
        ]
        writer = parquet.ParquetWriter(
            file, schema, compression=copy.compression, use_dictionary=texts
        )
    else:
        options = pa.ipc.IpcWriteOptions(unify_dictionaries=True)
        writer = pa.ipc.new_file(file, schema, options=options)
        if "dictionary<" in str(schema.types):  # a file has one of each
            first, tables = pa.concat_tables([first, *tables]), iter(())
    with writer:
        held, size = [], 0
        for table in itertools.chain([first], tables, [None]):
            if table is not None:
                held.append(pa.table(table.columns, schema=schema))
                size += table.get_total_buffer_size()
            if held and (table is None or size > BLOCK_BYTES // 2):  # parts may be tiny
                writer.write_table(pa.concat_tables(held))
                held, size = [], 0


def _write_csv(file: BinaryIO, tables: Iterable[Any], copy: Copy) -> None:
    for number, table in enumerate(tables):
        lines = io.StringIO()
        writer = csv.writer(lines, delimiter=copy.delimiter)
        if number == 0 and copy.has_header:
            writer.writerow(table.column_names)
        columns = (map(as_cell, column.to_pylist()) for column in table.columns)
        writer.writerows(zip(*columns, strict=True))
        file.write(lines.getvalue().encode())


def _json_lines(table: Any, copy: Copy) -> str:
    columns = []
    for label, field, values in zip(
        _distinct(table.column_names), table.schema, table.columns, strict=True
    ):
        texts = values.to_pylist()
        if role_of(field) != JSON:
            texts = [copy.spelt(value) for value in texts]
        key = as_json(label)[0]
        columns.append([text and f"{key}: {text}" for text in texts])
    return "".join(f"{{{', '.join(filter(None, row))}}}\n" for row in zip(*columns, strict=True))
