"""Numbered rows: the input in blocks, and parcels of them that Dask's shuffle takes to bins.

The blocks' bounds depend on the input's shape alone, never on its chunks.
"""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import pyarrow as pa
from dask import delayed

from kmlsh._base.arrays import Longs, Matrix, offsets_from, slices
from kmlsh._base.checks import check_vectors
from kmlsh._base.limits import MAX_ROWS
from kmlsh.distributed._running import Runner, Task, as_frame, as_tasks, shuffle_method

_BLOCK_BYTES = 1 << 24
_BLOCK_ROWS = 1 << 17


@dataclass(frozen=True)
class NumberedRows:
    """Some rows of the whole: their numbers in it, and a vector or other record for each."""

    numbers: Longs
    values: Matrix

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, part: slice | Matrix) -> "NumberedRows":
        return NumberedRows(self.numbers[part], self.values[part])

    def __sizeof__(self) -> int:
        """Dask spills by this."""
        return self.numbers.nbytes + self.values.nbytes

    def in_order(self) -> "NumberedRows":
        return self[np.argsort(self.numbers, kind="stable")]


@dataclass(frozen=True)
class Blocks:
    """Task i gives the checked `NumberedRows` from offsets[i] up to offsets[i + 1]."""

    tasks: list[Task]
    offsets: Longs
    dim: int
    dtype: np.dtype[Any]

    @classmethod
    def of(cls, name: str, array: object, runner: Runner, *, dim: int | None = None) -> "Blocks":
        """With `dim`, the array holds queries: it must have that many columns, and may be empty."""
        if not isinstance(array, da.Array):
            raise TypeError(
                f"{name} must be a Dask array; got {type(array).__name__}: use "
                "dask.array.from_array, or a Dask DataFrame's to_dask_array()"
            )
        if array.ndim != 2:
            raise ValueError(f"{name} must have the shape (rows, dim); got {array.shape}")
        sized = array.copy().compute_chunk_sizes() if np.isnan(array.shape).any() else array
        n_rows, n_columns = map(int, sized.shape)
        if dim is not None and n_columns != dim:
            raise ValueError(f"{name} has the shape {sized.shape}, but Y's dimension is {dim}")
        if dim is None and not sized.size:
            raise ValueError(f"{name} is empty: its shape is {sized.shape}")
        if n_rows > MAX_ROWS:
            raise ValueError(f"{name} has {n_rows:,} rows; the limit is {MAX_ROWS:,}")
        dtype = check_vectors(name, np.zeros((1, n_columns), sized.dtype)).dtype
        size = min(max(_BLOCK_BYTES // (n_columns * dtype.itemsize), 1), _BLOCK_ROWS)
        counts = tuple(part.stop - part.start for part in slices(n_rows, size))
        offsets = offsets_from(np.array(counts, np.int64))
        chunks = sized.rechunk((counts, -1), method="tasks").to_delayed()[:, 0] if counts else []
        tasks = [
            delayed(_checked)(name, chunk, int(first), dtype)
            for chunk, first in zip(chunks, offsets, strict=False)
        ]
        sums = runner.compute("Checking", list(map(delayed(_checksum), tasks)))
        tasks = [delayed(_unchanged)(name, *both) for both in zip(tasks, sums, strict=True)]
        return cls(tasks, offsets, n_columns, dtype)

    def __len__(self) -> int:
        return int(self.offsets[-1])

    @property
    def row_bytes(self) -> int:
        return self.dim * self.dtype.itemsize

    def fetch(self, numbers: Longs, runner: Runner, stage: str) -> NumberedRows:
        """Bring these rows to this process. They may repeat, and keep their order."""
        wanted, places = np.unique(numbers, return_inverse=True)
        shares = np.split(wanted, np.searchsorted(wanted, self.offsets[1:-1]))
        picks = [
            delayed(_pick)(task, share)
            for task, share in zip(self.tasks, shares, strict=True)
            if len(share)
        ]
        found = [np.empty((0, self.dim), self.dtype), *runner.compute(stage, picks)]
        return NumberedRows(numbers, np.concatenate(found)[places])


def _checked(name: str, chunk: Any, first: int, dtype: np.dtype[Any]) -> NumberedRows:
    vectors = check_vectors(name, chunk, first_row=first).astype(dtype, copy=False)
    return NumberedRows(np.arange(first, first + len(vectors)), vectors)


def _checksum(block: NumberedRows) -> int:
    return zlib.crc32(block.values.data)


def _unchanged(name: str, block: NumberedRows, checksum: int) -> NumberedRows:
    """A join reads the array several times, and knows a row only by its number."""
    if _checksum(block) != checksum:
        raise ValueError(
            f"{name} gives other rows each time it is computed, as after a data frame's merge or "
            f"shuffle; fix them first with {name} = {name}.persist(), or save and reload them"
        )
    return block


def _pick(block: NumberedRows, numbers: Longs) -> Matrix:
    return block[numbers - block.numbers[0]].values


def parcel(bins: Longs, rows: NumberedRows) -> Any:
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
    meta = parcel(nothing, NumberedRows(nothing, np.empty((0, 1))))
    if n_bins == 1:
        return [delayed(pd.concat)(list(parcels))]
    frame, bounds = as_frame(parcels, meta), list(range(n_bins + 1))
    return as_tasks(frame.set_index("bin", divisions=bounds, shuffle_method=shuffle_method()))


def unpack(frame: Any, dtype: np.dtype[Any], width: int) -> NumberedRows:
    """A bin's rows by number, so that the order in which they arrived has no effect."""
    numbers = frame["row"].to_numpy().astype(np.int64)
    if not len(numbers):
        return NumberedRows(numbers, np.empty((0, width), dtype))
    order = np.argsort(numbers, kind="stable")
    records = pa.array(frame["record"]).cast(pa.large_binary()).take(order)
    if isinstance(records, pa.ChunkedArray):
        records = records.chunk(0) if records.num_chunks == 1 else records.combine_chunks()
    values = np.frombuffer(records.buffers()[2], dtype, len(numbers) * width)
    return NumberedRows(numbers[order], values.reshape(-1, width))
