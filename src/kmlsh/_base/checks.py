"""Checks of callers' arguments. Each error names the argument and the offending value."""

import math
import numbers
import os
import sys
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from kmlsh import _native
from kmlsh._base import frames
from kmlsh._base.arrays import Longs, Matrix, slices
from kmlsh._base.cautions import caution
from kmlsh._base.limits import EXACT_INTEGERS, MAX_DIM, MAX_MAGNITUDE, MAX_ROWS, MAX_THREADS

_INTEGERS, _REALS = (int, numbers.Integral), (float, numbers.Real)  # the quicker test first
SPARSE = (
    "is a sparse matrix, and kmlsh needs dense rows: take .toarray() if it is narrow, or else, as "
    "for TF-IDF, a random projection to 256 columns (scikit-learn's GaussianRandomProjection), "
    "which keeps neighbours where an SVD does not"
)
_FOR_A_MASK = "a mask becomes ids by index.ids[mask == 1], and a filter by index.filter(mask=mask)"


def check_integer(name: str, value: object, low: int, high: int | None = None) -> int:
    if isinstance(value, bool) or not isinstance(value, _INTEGERS):
        raise TypeError(f"{name} must be an integer; got {value!r}")
    number = int(value)
    if number < low:
        raise ValueError(f"{name} must be at least {low}; got {number}")
    if high is not None and number > high:
        raise ValueError(f"{name} must be at most {high}; got {number}")
    return number


def _as_float(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, _REALS):
        raise TypeError(f"{name} must be a number; got {value!r}")
    return float(value)


def check_radius(radius: object, name: str = "radius") -> float:
    value = _as_float(name, radius)
    if math.isnan(value) or value < 0:
        raise ValueError(f"{name} must be zero or more; got {value}")
    return value


def check_recall(recall: object) -> float:
    value = _as_float("recall", recall)
    if not 0 < value <= 1:
        raise ValueError(f"recall must be above 0 and at most 1; got {recall}")
    return value


def check_k(k: object, available: int, what: str = "rows") -> int:
    count = check_integer("k", k, 1)
    if count > available:
        raise ValueError(f"k is {count}, but there are only {available} {what}")
    return count


def check_threads(threads: object) -> int | None:
    return None if threads is None else check_integer("threads", threads, 1, MAX_THREADS)


def check_seed(seed: object) -> int:
    return check_integer("seed", seed, 0)


def check_ids(name: str, ids: Any) -> Longs:
    """A new int64 array from any collection of integers."""
    if isinstance(ids, Iterable) and not isinstance(ids, str) and not hasattr(ids, "__array__"):
        ids = list(ids)
    array = np.atleast_1d(np.asarray(ids))
    if array.ndim != 1:
        raise ValueError(f"{name} must be one-dimensional; got shape {array.shape}")
    if array.size and array.dtype.kind not in "iu":
        given = ids if isinstance(ids, list) else array.tolist()
        others = [i for i in given if type(i) is bool or not isinstance(i, _INTEGERS)]
        odd = others[0] if others else max(given, key=abs)
        hint = "; ids_of turns names into ids" if isinstance(odd, str) else ""
        hint = f"; {_FOR_A_MASK}" if isinstance(odd, bool | np.bool_) else hint
        raise TypeError(f"{name} must be 64-bit integers; got {odd!r}{hint}")
    if array.size and array.max() > np.iinfo(np.int64).max:
        raise ValueError(f"{name} must fit int64; got {array.max()}")
    return array.astype(np.int64)


def check_id_set(name: str, ids: Any) -> Longs:
    """As `check_ids`, where a repeat means nothing. Repeated zeros and ones are probably a mask."""
    array = check_ids(name, ids)
    if (
        len(array)
        and not array[0] >> 1
        and not (array >> 1).any()
        and len(array) > len({*array[:3]})
    ):
        caution(f"{name} holds only 0 and 1, which are taken as ids; {_FOR_A_MASK}")
    return array


def check_vectors(name: str, data: Any, *, first_row: int = 0) -> Matrix:
    """A non-empty, finite, C-contiguous (rows, dim) array in the data's own type.

    It may share memory with `data`. `first_row` is where `data` starts in a larger whole.
    """
    array = _numeric_array(name, frames.unwrapped(name, data))
    if array.ndim != 2:
        hint = "; for one column use reshape(-1, 1)" if array.ndim == 1 else ""
        hint += ", or for hashes the metric hamming" * (
            array.ndim == 1 and array.dtype == np.uint64
        )
        raise ValueError(f"{name} must have the shape (rows, dim); got {array.shape}{hint}")
    if not array.size:
        raise ValueError(f"{name} is empty: its shape is {array.shape}")
    return _clean(name, array, first_row)


def check_queries(name: str, data: Any, dim: int, labels: Sequence[str] = ()) -> Matrix:
    """As check_vectors, but it may be empty or one bare vector, and must have `dim` columns.

    A frame's columns are put in the order of `labels`.
    """
    if type(data) is np.ndarray and _native.is_clean(data, dim):
        return data if data.ndim == 2 else data[None]
    array = _numeric_array(name, frames.unwrapped(name, data, labels, dim))
    if array.ndim == 1 and len(array) in (0, dim):
        array = array.reshape(-1, dim)
    if array.ndim != 2 or array.shape[1] != dim:
        raise ValueError(
            f"{name} has the shape {array.shape}, but the data's dimension is {dim}: "
            f"it must be (rows, {dim})"
        )
    if labels:
        array = frames.in_order(name, array, frames.coordinate_labels(data, labels, dim), labels)
    return _clean(name, array, 0)


def check_bits(name: str, data: Any, labels: Sequence[str] = (), dim: int | None = None) -> Matrix:
    """An array of any shape that keeps every bit, as one of float64 would not."""
    table = frames.unwrapped(name, data, labels, dim)
    array = _numeric_array(name, table)
    if array.dtype == np.float64 and not isinstance(table, np.ndarray):
        # NumPy makes floats of Python's integers if some need the sign bit and others do not.
        cells = np.asarray(table, object)
        if all(type(cell) is int and 0 <= cell < 2**64 for cell in cells.flat):
            array = cells.astype(np.uint64)
    if array.ndim and len(array) > MAX_ROWS:
        raise ValueError(f"{name} has {len(array):,} rows; the limit is {MAX_ROWS:,}")
    return array.astype(array.dtype.newbyteorder("="), copy=False)


def refuse_sparse(name: str, data: Any) -> None:
    sparse = sys.modules.get("scipy.sparse")
    if sparse is not None and sparse.issparse(data):
        raise TypeError(f"{name} {SPARSE}")


def _numeric_array(name: str, data: Any) -> Matrix:
    refuse_sparse(name, data)
    if isinstance(data, np.ma.MaskedArray) and np.ma.is_masked(data):
        place = tuple(np.argwhere(np.ma.getmaskarray(data))[0].tolist())
        raise ValueError(f"{name} has a masked value at {place}")
    try:
        array = np.asarray(data)
    except ValueError as error:
        raise ValueError(f"{name} must have rows of equal length: {error}") from None
    if array.dtype == object:
        return _from_objects(name, array)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers; got the type {array.dtype}")
    return array


def _from_objects(name: str, array: Matrix) -> Matrix:
    """Mixed or nullable DataFrame columns, and a Series of rows, arrive as objects."""
    if array.ndim == 1 and array.size and isinstance(array[0], list | tuple | np.ndarray):
        return _numeric_array(name, list(array))
    for place, value in np.ndenumerate(array):
        real = isinstance(value, numbers.Number | np.bool_) and not isinstance(value, complex)
        if real and not (isinstance(value, int) and abs(value) > MAX_MAGNITUDE):
            continue
        where = f" at row {place[0]}, column {place[1]}" if array.ndim == 2 else ""
        if real:
            raise ValueError(f"{name} has an integer over {MAX_MAGNITUDE:g} in size{where}")
        raise TypeError(f"{name} must hold real numbers; got {value!r:.60}{where}")
    return array.astype(np.float64)


def _clean(name: str, array: Matrix, first_row: int) -> Matrix:
    rows, dim = array.shape
    if dim > MAX_DIM:
        raise ValueError(f"{name} has {dim:,} columns; the limit is {MAX_DIM:,}")
    if rows > MAX_ROWS:
        raise ValueError(f"{name} has {rows:,} rows; the limit is {MAX_ROWS:,}")
    dtype = array.dtype.newbyteorder("=")
    if dtype.kind == "b":
        dtype = np.dtype(np.uint8)
    elif dtype.itemsize > 8:
        dtype = np.dtype(np.float64)
    array = np.ascontiguousarray(array, dtype)
    if not array.flags.aligned:
        array = array.copy()
    if dtype.kind == "f":
        for part in slices(rows, max(1, (1 << 17) // dim)):
            _check_finite(name, array[part], first_row + part.start)
    elif dtype.itemsize == 8 and rows and max(int(array.max()), -int(array.min())) > EXACT_INTEGERS:
        _check_kept_apart(name, array)
    return array


def _check_kept_apart(name: str, integers: Matrix) -> None:
    rounded = integers.astype(np.float64)
    advice = (
        "if they are hashes, the metric to use is hamming; if they are times, subtract the first"
    )
    if len(np.unique(rounded, axis=0)) < len(np.unique(integers, axis=0)):
        raise ValueError(f"{name} has integers so large that float64 makes rows equal; {advice}")
    with np.errstate(invalid="ignore"):
        if (rounded.astype(integers.dtype) != integers).any():
            caution(f"{name} has integers above 2^53, which distances round; {advice}")


def in_stored_type(rows: Matrix, given: Any, stored: np.dtype[Any]) -> Matrix:
    """Rows to add, in the stored rows' type if that holds them, since a wider one widens them all.

    Python's floats have no type of their own, and take float32 as they do in NumPy.
    """
    if np.result_type(rows, stored) == stored:
        return rows
    with np.errstate(all="ignore"):
        narrow = rows.astype(stored)
    rounds = stored == np.float32 and rows.dtype.kind == "f" and isinstance(given, list | tuple)
    if (narrow == rows).all() or (rounds and np.allclose(narrow, rows, rtol=1e-7, atol=0)):
        return narrow
    return rows


def _check_finite(name: str, block: Matrix, first_row: int) -> None:
    good = np.abs(block) <= MAX_MAGNITUDE if block.itemsize == 8 else np.isfinite(block)
    if good.all():
        return
    row, column = np.argwhere(~good)[0]
    value = block[row, column]
    shown = "NaN" if np.isnan(value) else str(value).replace("inf", "infinity")
    rule = f"at most {MAX_MAGNITUDE:g} in size" if np.isfinite(value) else "finite"
    raise ValueError(
        f"{name} has {shown} at row {first_row + row}, column {column}; values must be {rule}"
    )


def apply_kernel_setting() -> None:
    """Lets the environment force an instruction set."""
    name = os.environ.get("KMLSH_KERNEL")
    if not name:
        return
    available = _native.available_kernels()
    if name not in available:
        raise ValueError(f"KMLSH_KERNEL is {name!r}, but this machine runs: {', '.join(available)}")
    _native.use_kernel(name)


def detached(rows: Matrix, given: Any) -> Matrix:
    """Checked rows that outlast a change to what the caller gave. A read-only map is trusted."""
    return rows if isinstance(given, np.memmap) and not given.flags.writeable else rows.copy()
