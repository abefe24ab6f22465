"""Parquet and Arrow files."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from kmlsh._base.labels import is_index_label
from kmlsh._base.workers import usable_cores
from kmlsh._files import source
from kmlsh._files.columns.assembling import Assembler
from kmlsh._files.columns.cells import Column, Notation
from kmlsh._files.columns.spelling import Kind
from kmlsh._files.columns.wrappings import typed_column, typed_columns
from kmlsh._files.errors import BadCell, library_faults
from kmlsh._files.result import Options, VectorFile
from kmlsh._files.source import Source
from kmlsh._files.writing.column_types import RANGE, UNNAMED_INDEX, with_role


class ColumnarFile:
    """A file's schema, and its rows as tables of a bounded size."""

    def __init__(self, content: Source, format: str) -> None:
        stream, self._parquet, self._whole = content.arrow_stream(), None, None
        self.n_rows: int | None = None  # if that is known beforehand
        self.groups = range(0)  # Parquet's row groups that are read
        if format == "parquet":
            from pyarrow import parquet

            self._parquet = parquet.ParquetFile(
                stream, page_checksum_verification=True, buffer_size=1 << 20, pre_buffer=False
            )
            self.schema, self.n_rows = self._parquet.schema_arrow, self._parquet.metadata.num_rows
            self.groups = range(self._parquet.metadata.num_row_groups)
        elif content.data[:4] == b"FEA1":
            from pyarrow import feather

            self._whole = feather.read_table(stream)
            self.schema = self._whole.schema
        else:
            is_file = content.data[:6] == b"ARROW1"
            self._ipc = (pa.ipc.open_file if is_file else pa.ipc.open_stream)(stream)
            self.schema = self._ipc.schema

    @property
    def leaves_columns_unread(self) -> bool:
        return self._parquet is not None

    @property
    def compression(self) -> str:
        if self._parquet is None or not self._parquet.metadata.num_row_groups:
            return "snappy"
        name = self._parquet.metadata.row_group(0).column(0).compression
        return "none" if name == "UNCOMPRESSED" else str(name)

    def group_size(self, number: int) -> tuple[int, int]:
        """Its rows, and about its bytes. Dictionaries make the stored size say little."""
        assert self._parquet is not None
        group = self._parquet.metadata.row_group(number)
        values = sum(group.column(i).num_values for i in range(group.num_columns))
        return group.num_rows, max(group.total_byte_size, 8 * values, 1)

    def tables(self, columns: list[str] | None = None) -> Iterator[Any]:
        """Only Parquet can leave columns unread, or be read twice."""
        held: list[Any] = []
        size = 0
        for batch in self._batches(columns):
            held.append(batch)
            if (size := size + batch.get_total_buffer_size()) >= source.BLOCK_BYTES:
                yield pa.Table.from_batches(held)
                held, size = [], 0
        if any(map(len, held)):
            yield pa.Table.from_batches(held)

    def _batches(self, columns: list[str] | None) -> Iterator[Any]:
        if self._parquet is not None:
            for number in self.groups:
                n_rows, size = self.group_size(number)
                rows = max(1, min(n_rows * source.BLOCK_BYTES // size, 1 << 20))
                yield from self._parquet.iter_batches(rows, [number], columns, usable_cores() > 1)
        elif self._whole is not None:
            yield from self._whole.to_batches()
        elif isinstance(self._ipc, pa.ipc.RecordBatchFileReader):
            yield from map(self._ipc.get_batch, range(self._ipc.num_record_batches))
        else:
            yield from self._ipc

    def index_range(self) -> tuple[str, range] | None:
        """pandas stores an evenly spaced index in the metadata, with no column."""
        for index in (self.schema.pandas_metadata or {}).get("index_columns", []):
            if isinstance(index, dict) and index.get("kind") == "range":
                span = range(index["start"], index["stop"], index["step"])
                return str(index["name"] or ""), span
        return None


def read_columnar(content: Source, format: str, options: Options) -> VectorFile:
    with library_faults(format.capitalize()):
        file = ColumnarFile(content, format)
        index, copy = file.index_range(), options.copy
        only_counts = index is not None and counts_rows(index)
        if only_counts and not (copy and options.is_part):
            index = None
        if index is not None and file.n_rows is None:
            file.n_rows = sum(map(len, ColumnarFile(content, format).tables()))
        if index is not None and len(index[1]) != file.n_rows:  # it is of another table than this
            index = None
        assembler, first = Assembler(options, Notation()), 0
        for table in file.tables() if copy else _needed_tables(file, assembler):
            columns = columns_of(table, file.schema, options)
            table = table.replace_schema_metadata(file.schema.metadata)
            if index is not None:
                table = with_range(table, index, first)
                if not only_counts:
                    columns.append(typed_column(len(columns), index[0], table[-1], is_index=True))
            try:
                assembler.keep(assembler.block(columns), table)
            except BadCell as fault:
                raise fault.at(f"row {first + fault.row + 1}") from None
            first += len(table)
        if copy is not None:
            copy.has_header, copy.compression = True, file.compression
            if not first and not copy.schemas:
                copy.add(file.schema.empty_table())
        return assembler.result()


def counts_rows(index: tuple[str, range]) -> bool:
    return (index[0], index[1].start, index[1].step) == ("", 0, 1)


def with_range(table: Any, index: tuple[str, range], first: int) -> Any:
    """The rows from `first` on, with their share of the index as a last column."""
    span = index[1][first : first + len(table)]
    values = pa.chunked_array([np.arange(span.start, span.stop, span.step)])
    label = index[0] if index[0] not in ("", *table.column_names) else UNNAMED_INDEX
    return table.append_column(with_role(label, values.type, RANGE), values)


def _needed_tables(file: ColumnarFile, assembler: Assembler) -> Iterator[Any]:
    """Once the first has shown which columns are used, Parquet's others are left unread."""
    tables, names = file.tables(), file.schema.names
    if (first := next(tables, None)) is None:
        return
    yield first
    done = len(first)
    del first
    assert assembler.choice is not None
    used = [column.name for column in assembler.choice.used()]
    needed = [name for name in names if any(u == name or u.startswith(f"{name}.") for u in used)]
    plain = len(set(names)) == len(names) and not any("." in name for name in needed)
    if file.n_rows is None or file.n_rows <= done or not plain or not file.leaves_columns_unread:
        yield from tables
        return
    for table in file.tables(needed):
        if done < len(table):
            yield table[done:]
        done = max(done - len(table), 0)


def columns_of(table: Any, schema: Any, options: Options) -> list[Column]:
    indexes = (schema.pandas_metadata or {}).get("index_columns", [])
    columns: list[Column] = []
    for field, values in zip(table.schema, table.columns, strict=True):
        label = field.name
        # Arrow trusts a file's offsets and lengths until it is asked to check them.
        values.validate(full=True)
        outer, *inner = typed_columns(label, values, options.labels_asked())
        if not columns:
            outer = typed_column(0, label, outer.values)
        if _is_period(field):
            outer = dataclasses.replace(outer, kind=Kind.OTHER)
        columns += [
            dataclasses.replace(outer, is_index=label in indexes or is_index_label(label)),
            *inner,
        ]
    columns.sort(key=lambda column: column.is_inner)
    return [dataclasses.replace(column, position=place) for place, column in enumerate(columns)]


def _is_period(field: Any) -> bool:
    """It is stored as an integer. Until pandas has registered the type, only the metadata tells."""
    unregistered = (field.metadata or {}).get(b"ARROW:extension:name", b"").decode(errors="replace")
    return str(getattr(field.type, "extension_name", unregistered)) == "pandas.period"
