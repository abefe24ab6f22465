"""Parquet and Arrow files."""

import contextlib
from typing import Any

import numpy as np
import pyarrow as pa

from kmlsh._files.cells import Column, Notation
from kmlsh._files.columns import assemble, typed_column
from kmlsh._files.errors import BadCell, library_faults
from kmlsh._files.result import Options, VectorFile
from kmlsh._files.source import Bytes, arrow_buffer
from kmlsh._files.spelling import is_index_label


def read_columnar(data: Bytes, format: str, options: Options) -> VectorFile:
    with library_faults(format.capitalize()):
        table = _load(pa.BufferReader(arrow_buffer(data)), format, data[:6] == b"ARROW1")
        # Arrow trusts a file's offsets and lengths until it is asked to check them.
        table.validate(full=True)
        columns = _columns(table)
        try:
            return assemble(columns, options, Notation())
        except BadCell as fault:
            raise fault.at(f"row {fault.row + 1}") from None


def _load(stream: Any, format: str, is_arrow_file: bool) -> Any:
    if format == "parquet":
        from pyarrow import parquet

        return parquet.ParquetFile(stream, page_checksum_verification=True).read()
    return (pa.ipc.open_file if is_arrow_file else pa.ipc.open_stream)(stream).read_all()


def _columns(table: Any) -> list[Column]:
    indexes = (table.schema.pandas_metadata or {}).get("index_columns", [])
    columns = [
        typed_column(
            position, label, _plain(values), is_index=label in indexes or is_index_label(label)
        )
        for position, (label, values) in enumerate(
            zip(table.column_names, table.columns, strict=True)
        )
    ]
    # pandas stores an evenly spaced index as a range in the metadata, with no column.
    for index in indexes:
        if isinstance(index, dict) and index.get("kind") == "range":
            span = range(index["start"], index["stop"], index["step"])
            if len(span) == len(table) and (index["name"] or span != range(len(table))):
                values = pa.chunked_array([np.arange(span.start, span.stop, span.step)])
                label = str(index["name"] or "")
                columns.append(typed_column(len(columns), label, values, is_index=True))
    return columns


def _plain(values: Any) -> Any:
    """The values without a wrapping: a tensor type, a dictionary, a view or bytes for text."""
    if isinstance(values.type, pa.BaseExtensionType):
        if values.type.extension_name == "arrow.uuid":
            ids = [None if value is None else str(value) for value in values.to_pylist()]
            return pa.chunked_array([ids], pa.string())
        chunks = [chunk.storage for chunk in values.chunks]
        values = pa.chunked_array(chunks, values.type.storage_type)
    if pa.types.is_dictionary(values.type):
        values = values.cast(values.type.value_type)
    if values.type in (pa.string_view(), pa.binary(), pa.large_binary(), pa.binary_view()):
        with contextlib.suppress(pa.ArrowException):
            return values.cast(pa.large_string())
    return values
