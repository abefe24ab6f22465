"""Turns columns of results into CSV, JSON Lines or Arrow, a whole batch at a time."""

import json
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kmlsh._base.arrays import Matrix

# Spreadsheets skip leading blanks, and some take the full-width signs too. -1.5 is only a number.
_FORMULA = re.compile(r"[\t\r]|\s*[=+\-@\uff1d\uff0b\uff0d\uff20]")
_NEGATIVE_NUMBER = re.compile(r"-[0-9]+(\.[0-9]+)?")
# A semicolon is the delimiter of many locales, where it would start a cell of its own.
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]')
_DELIMITERS = {"csv": ",", "tsv": "\t"}
_TEXT = pa.large_string()


def _as_cell(name: str) -> str:
    if _FORMULA.match(name) and not _NEGATIVE_NUMBER.fullmatch(name):
        name = "'" + name
    return '"' + name.replace('"', '""') + '"' if _NEEDS_QUOTES.search(name) else name


def spelt(names: Iterable[str], format: str) -> Any:
    """An Arrow array of the names as `format` writes them."""
    if format != "parquet":
        names = map(json.encoder.encode_basestring if format == "jsonl" else _as_cell, names)
    # A lone surrogate has no UTF-8, so it is written as its escape.
    return _texts([name.encode(errors="backslashreplace") for name in names])


def _texts(items: list[bytes]) -> Any:
    offsets = np.cumsum([0, *map(len, items)], dtype=np.int64)
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(b"".join(items))]
    return pa.Array.from_buffers(_TEXT, len(items), buffers)


def as_arrow(values: Matrix) -> Any:
    """Made from buffers, because `pa.array` would first import pandas, which takes long."""
    if values.dtype == bool:
        kind, data = pa.bool_(), np.packbits(values, bitorder="little")
    else:
        data = np.ascontiguousarray(values, np.float64 if values.dtype.kind == "f" else np.int64)
        kind = pa.from_numpy_dtype(data.dtype)
    return pa.Array.from_buffers(kind, len(values), [None, pa.py_buffer(data)])


def header(labels: Iterable[str], format: str) -> bytes:
    return b"" if format == "jsonl" else f"{_DELIMITERS[format].join(labels)}\n".encode()


def lines(columns: Mapping[str, Any], format: str) -> memoryview:
    """Arrow writes a float in the fewest digits that read back as the same float."""
    if format == "jsonl":
        before = [f'{"," if at else "{"}"{label}":' for at, label in enumerate(columns)]
    else:
        before = ["", *[_DELIMITERS[format]] * (len(columns) - 1)]
    *marks, end, nothing = _texts(
        [text.encode() for text in [*before, "}\n" if format == "jsonl" else "\n", ""]]
    )
    pieces = []
    for mark, column in zip(marks, columns.values(), strict=True):
        pieces += [mark, column.cast(_TEXT)]
    joined = pc.binary_join_element_wise(*pieces, end, nothing)
    _, offsets, text = joined.buffers()
    return memoryview(text)[: np.frombuffer(offsets, np.int64)[len(joined)]]
