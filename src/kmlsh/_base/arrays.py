"""Names for the kinds of array that pass between layers, and helpers for ragged rows."""

import math
from collections.abc import Callable
from typing import Any, Generic, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

Matrix: TypeAlias = NDArray[Any]
Numbers: TypeAlias = NDArray[np.uint32]  # row, query and cell numbers
Longs: TypeAlias = NDArray[np.int64]
Doubles: TypeAlias = NDArray[np.float64]
Flags: TypeAlias = NDArray[np.uint8]
Mask: TypeAlias = NDArray[np.bool_]
Value = TypeVar("Value")


def slices(count: int, size: int) -> list[slice]:
    """Cut range(count) into the fewest near-equal slices of at most `size`."""
    parts = -(-count // size)
    return [slice(count * i // parts, count * (i + 1) // parts) for i in range(parts)]


def aligned_empty(shape: tuple[int, ...], dtype: Any) -> Matrix:
    """It starts on a cache line, so that its rows span as few of those as they can."""
    room = np.empty(math.prod(shape) * np.dtype(dtype).itemsize + 64, np.uint8)
    return np.ndarray(shape, dtype, room, -room.ctypes.data % 64)


def aligned(array: Matrix) -> Matrix:
    """The array, or a copy of it if it does not start on a cache line."""
    if array.ctypes.data % 64 == 0:
        return array
    copy = aligned_empty(array.shape, array.dtype)
    copy[...] = array
    return copy


def offsets_from(counts: NDArray[Any]) -> Longs:
    offsets = np.zeros(len(counts) + 1, np.int64)
    np.cumsum(counts, out=offsets[1:])
    return offsets


def owners(offsets: Longs) -> Longs:
    """For each entry of ragged rows, the number of its row."""
    return np.repeat(np.arange(len(offsets) - 1, dtype=np.int64), np.diff(offsets))


def runs(starts: NDArray[Any], counts: NDArray[Any]) -> Longs:
    """range(start, start + count) for each start and count, joined."""
    offsets = offsets_from(counts)
    positions: Longs = np.repeat(starts - offsets[:-1], counts) + np.arange(offsets[-1])
    return positions


def csr_from_rows(offsets: Longs, columns: Longs, distances: Doubles, n_columns: int) -> Any:
    """Keeps each row's order and its zeros, as scikit-learn's precomputed graphs require."""
    from scipy.sparse import csr_matrix

    # A copy, because SciPy sorts a matrix's arrays in place whenever it needs to.
    return csr_matrix((distances, columns, offsets), (len(offsets) - 1, n_columns), copy=True)


class lazy(Generic[Value]):
    """As `cached_property`, without the lock of Python 3.11, which a forked child could inherit."""

    def __init__(self, make: Callable[[Any], Value]) -> None:
        self._make = make

    def __get__(self, instance: object, owner: object) -> Value:
        value: Value = vars(instance).setdefault(self._make.__name__, self._make(instance))
        return value


def roots_of(parents: Numbers) -> Numbers:
    while not np.array_equal(above := parents[parents], parents):
        parents = above
    return parents
