"""Parcels of numbered rows, which Dask's shuffle takes to bins.

A parcel is a frame with one line for each bin, so that the shuffle never handles single rows.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from dask import delayed

from kmlsh._base.arrays import Longs, offsets_from, slices
from kmlsh.distributed._blocks import NumberedRows
from kmlsh.distributed._running import Task, as_frame, as_tasks, shuffle_method

PARCEL_BYTES = 1 << 25


def record_of(rows: NumberedRows) -> np.dtype[Any]:
    """A row, as it travels."""
    fields = [(name, column.dtype, column.shape[1:]) for name, column in rows.columns().items()]
    return np.dtype([("numbers", np.uint32), *fields[1:]])


def parcel(bins: Longs, rows: NumberedRows, senders: Longs | None = None) -> Any:
    """A frame that addresses rows[i], or rows[senders[i]], to bins[i]."""
    records = np.empty(len(rows), record_of(rows))
    for name, column in rows.columns().items():
        records[name] = column
    order = np.argsort(bins, kind="stable")
    data = records.view(np.uint8).reshape(len(rows), records.itemsize)
    data = data.take(order if senders is None else senders[order], axis=0)
    used, counts = np.unique(bins, return_counts=True)
    buffers = [None, pa.py_buffer(offsets_from(counts) * records.itemsize), pa.py_buffer(data)]
    lines = pa.Array.from_buffers(pa.large_binary(), len(used), buffers)
    columns = {"bin": used.astype(np.int32), "records": pd.arrays.ArrowExtensionArray(lines)}
    return pd.DataFrame(columns, copy=False)


def shuffle(parcels: Sequence[Task], n_bins: int, bytes_each: float = PARCEL_BYTES) -> list[Task]:
    """A task for each bin, whose result `unpack` reads.

    Dask writes a piece for each parcel and bin, so parcels of few bytes go together.
    """
    nothing = np.empty(0, np.int64)
    meta = parcel(nothing, NumberedRows(nothing, np.empty((0, 1))))
    if not parcels:
        return [delayed(meta)] * n_bins
    if n_bins == 1:
        return [delayed(pd.concat)(list(parcels))]
    if (together := int(PARCEL_BYTES // max(bytes_each, 1))) > 1:
        parcels = [delayed(pd.concat)(parcels[some]) for some in slices(len(parcels), together)]
    frame, bounds = as_frame(parcels, meta), list(range(n_bins + 1))
    return as_tasks(frame.set_index("bin", divisions=bounds, shuffle_method=shuffle_method()))


def unpack(frame: Any, like: NumberedRows) -> NumberedRows:
    """A bin's rows by number, so that the order in which they arrived has no effect."""
    if not len(frame):
        return like
    lines = pa.chunked_array(pa.array(frame["records"].array)).cast(pa.large_binary())
    record = record_of(like)
    records = np.frombuffer(b"".join(line.as_buffer() for line in lines), record)
    order = np.argsort(records["numbers"], kind="stable")
    columns = {name: records[name][order] for name in like.columns()}
    return NumberedRows(**columns | {"numbers": columns["numbers"].astype(np.int64)})
