"""Priorities and labels as int64, so that any worker gives a value the same number."""

import datetime
import hashlib
from typing import Any

import dask.dataframe as dd
import numpy as np
import pandas as pd

from kmlsh._base.arrays import Longs, Matrix
from kmlsh.distributed._blocks import with_sizes

_SIGN = np.uint64(1 << 63)
_LONGS = range(-(1 << 63), 1 << 63)


def rising(values: Matrix) -> Longs:
    """Numbers or dates of one type, as integers in the same order."""
    if values.dtype.kind == "f":
        bits = (values.astype(np.float64) + 0.0).view(np.int64)  # -0.0 equals 0.0
        return np.where(bits < 0, bits ^ np.iinfo(np.int64).max, bits)
    if values.dtype.kind == "u":
        return (values.astype(np.uint64) ^ _SIGN).view(np.int64)
    return values.astype(np.int64)


def as_dates(values: Any) -> Matrix:
    """Dates and times, or their ISO text, in one unit and zone."""
    dates = pd.to_datetime(values, utc=True, format="ISO8601")
    return np.asarray(dates.tz_localize(None).as_unit("us"))


def ranks_for(priority: Any, n_rows: int) -> Any:
    """A Dask array of ranks, of which the lowest is that of the highest priority."""
    values = _one_a_row("priority", priority, n_rows)
    return values.map_blocks(_ranks, values.dtype, dtype=np.int64, meta=np.empty(0, np.int64))


def labels_for(name: str, by: Any, n_rows: int) -> Any:
    values = _one_a_row(name, by, n_rows)
    return values.map_blocks(label_numbers, dtype=np.int64, meta=np.empty(0, np.int64))


def _one_a_row(name: str, given: Any, count: int) -> Any:
    array = with_sizes(
        name, given.map_partitions(np.asarray) if isinstance(given, dd.Series) else given
    )
    if array.shape != (count,):
        raise ValueError(f"{name} has the shape {array.shape}, but there are {count} rows")
    return array


def _ranks(chunk: Any, kind: np.dtype[Any], block_info: Any = None) -> Longs:
    values = np.asarray(chunk)
    if (missing := pd.isna(values)).any():
        row = block_info[0]["array-location"][0][0] + missing.argmax()
        raise ValueError(f"priority is missing at row {row}")
    if kind.kind in "biufmM":  # a chunk need not have the type that its array declares
        values = values.astype(kind, casting="same_kind")
    else:
        held = set(map(type, values.tolist()))
        if not all(issubclass(one, datetime.date) for one in held):
            listed = ", ".join(sorted(one.__name__ for one in held))
            raise TypeError(f"priority must be an array of numbers or dates; it holds {listed}")
        values = as_dates(values)
    return ~rising(values)


def label_numbers(labels: Any) -> Longs:
    """A whole number stays itself, and any other label is hashed. Missing ones count as one."""
    places, distinct = pd.factorize(np.asarray(labels))
    if distinct.dtype.kind == "i":
        return np.asarray(distinct[places], np.int64)
    known = np.array([*map(_number_of, pd.Index(distinct)), _number_of(None)], np.int64)
    return np.asarray(known[places])


def _number_of(label: Any) -> int:
    label = label.item() if isinstance(label, np.generic) else label
    if isinstance(label, int | float) and label % 1 == 0 and (label := int(label)) in _LONGS:
        return int(label)
    digest = hashlib.blake2b(repr(label).encode(errors="backslashreplace"), digest_size=8).digest()
    return int.from_bytes(digest, "little", signed=True)
