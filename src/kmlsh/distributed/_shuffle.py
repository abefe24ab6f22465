"""Sends rows to numbered bins through Dask's shuffle, each row's record as one binary value."""

from collections.abc import Sequence
from typing import Any

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
from dask import delayed

from kmlsh._base.arrays import Longs
from kmlsh.distributed._blocks import Rows
from kmlsh.distributed._running import Task


def parcel(bins: Longs, rows: Rows) -> Any:
    """A frame that addresses rows[i] to bins[i]."""
    values = np.ascontiguousarray(rows.values)
    offsets = np.arange(len(rows) + 1, dtype=np.int64) * (values.shape[1] * values.itemsize)
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(values.reshape(-1).view(np.uint8))]
    records = pa.Array.from_buffers(pa.large_binary(), len(rows), buffers)
    columns = {
        "bin": bins.astype(np.int32),
        "row": rows.numbers.astype(np.uint32),
        "record": pd.arrays.ArrowExtensionArray(records),
    }
    return pd.DataFrame(columns, copy=False)


def shuffle(parcels: Sequence[Task], n_bins: int) -> list[Task]:
    """A task for each bin, whose result `unpack` reads."""
    nothing = np.empty(0, np.int64)
    meta = parcel(nothing, Rows(nothing, np.empty((0, 1))))
    frame = dd.from_delayed(list(parcels), meta=meta, verify_meta=False)
    if n_bins == 1:
        return [delayed(pd.concat)(list(parcels))]
    bins: list[Task] = frame.set_index("bin", divisions=list(range(n_bins + 1))).to_delayed()
    return bins


def unpack(frame: Any, dtype: np.dtype[Any], width: int) -> Rows:
    """A bin's rows by number, so that the order in which they arrived has no effect."""
    numbers = frame["row"].to_numpy().astype(np.int64)
    if not len(numbers):
        return Rows(numbers, np.empty((0, width), dtype))
    order = np.argsort(numbers, kind="stable")
    records = pa.array(frame["record"]).cast(pa.large_binary()).take(order)
    if isinstance(records, pa.ChunkedArray):
        records = records.chunk(0) if records.num_chunks == 1 else records.combine_chunks()
    values = np.frombuffer(records.buffers()[2], dtype, len(numbers) * width)
    return Rows(numbers[order], values.reshape(-1, width))
