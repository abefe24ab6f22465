"""Names for the kinds of array that pass between layers, and helpers for ragged rows."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Matrix: TypeAlias = NDArray[Any]
Numbers: TypeAlias = NDArray[np.uint32]  # row, query and cell numbers
Longs: TypeAlias = NDArray[np.int64]
Doubles: TypeAlias = NDArray[np.float64]
Flags: TypeAlias = NDArray[np.uint8]


def slices(count: int, size: int) -> list[slice]:
    """Cut range(count) into the fewest near-equal slices of at most `size`."""
    parts = -(-count // size)
    return [slice(count * i // parts, count * (i + 1) // parts) for i in range(parts)]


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
