"""The inner loops. Arrays are C-contiguous; every call that loops releases the GIL."""

import enum
from typing import Any

import numpy as np
from numpy.typing import NDArray

_Numbers = NDArray[np.uint32]
_Longs = NDArray[np.int64]
_Doubles = NDArray[np.float64]
_Flags = NDArray[np.uint8]

class Cancelled(Exception): ...
class TooManyHits(Exception): ...

class Metric(enum.Enum):
    euclidean = 0
    cosine = 1
    chebyshev = 2

class ReachRule(enum.Enum):
    exact = 0
    damped = 1
    by_density = 2

def available_kernels() -> list[str]: ...
def use_kernel(name: str, /) -> None: ...
def kernel() -> str: ...

class Codes:
    def __init__(self, codes: NDArray[Any], bias: NDArray[np.int32] | None) -> None: ...

class Rows:
    def __init__(self, codes: Codes, vectors: NDArray[Any], clipped: _Flags | None) -> None: ...

class Batch:
    def __init__(
        self,
        queries: Rows,
        stored: Rows,
        metric: Metric,
        step: float,
        slack: _Doubles,
        allowed: _Flags | None,
        own_rows: _Numbers | None,
        later_only: bool,
        cancelled: _Flags | None,
    ) -> None: ...

class _Reducer:
    def scan(
        self, queries: _Numbers, cells: _Numbers, offsets: _Longs, members: _Numbers | None
    ) -> None:
        """Offer the rows of `cells[i]` to `queries[i]`."""

class TopK(_Reducer):
    def __init__(self, batch: Batch, k: int, ids: _Longs | None, lossy: bool = False) -> None: ...
    def bounds(self) -> _Doubles: ...
    def finish(self) -> tuple[_Doubles, _Longs]: ...

class SharedNearest(_Reducer):
    """Lists for all stored rows, shared by threads; see shared_nearest.hpp."""

    def __init__(
        self,
        batch: Batch,
        k: int,
        length: int,
        words: NDArray[np.uint64],
        limits: NDArray[np.int32],
        both_ways: bool,
    ) -> None: ...
    def bounds(self) -> _Doubles: ...
    def hand_to(self, top: TopK, /) -> None: ...

class ListWithin(_Reducer):
    def __init__(self, batch: Batch, radius: float, max_hits: int, /) -> None: ...
    def finish(self, repeats: bool, min_votes: int, /) -> tuple[_Numbers, _Numbers, _Doubles]: ...

class CountWithin(_Reducer):
    def __init__(
        self, batch: Batch, radius: float, weights: _Doubles | None, enough: float
    ) -> None: ...
    def totals(self) -> _Doubles: ...

class MergeWithin(_Reducer):
    def __init__(self, batch: Batch, radius: float, parents: _Numbers) -> None: ...

def nearest_cells(
    queries: Codes,
    centroids: Codes,
    count: int,
    nodes: _Numbers,
    children: _Longs,
    cancelled: _Flags,
    /,
) -> _Numbers:
    """The `count` nearest children of each query's node."""

def cells_in_reach(
    queries: Codes,
    centroids: Codes,
    homes: _Numbers,
    reach: _Doubles,
    rule: ReachRule,
    cancelled: _Flags,
    /,
) -> tuple[_Numbers, _Numbers]:
    """(query, cell) for each cell but its home that a query reaches; see reach.hpp."""

def reach_needed(
    queries: Codes, centroids: Codes, homes: _Numbers, wanted: _Numbers, rule: ReachRule, /
) -> _Doubles:
    """The least reach with which query i probes each of the cells `wanted[i]`."""

def encode_bytes(
    vectors: NDArray[Any],
    centre: _Doubles,
    step: float,
    unit_length: bool,
    lattice: bool,
    codes: NDArray[Any],
    errors: _Doubles,
    clipped: _Flags,
    /,
) -> None: ...

encode_floats = encode_bytes

def code_bias(codes: NDArray[np.int8], /) -> NDArray[np.int32]: ...
def project(rows: Codes, basis: Codes, /) -> NDArray[np.int32]:
    """2 * rows @ basis[1:].T, less a constant for each column; basis[0] must be zero."""

def cell_sums(codes: Codes, labels: _Numbers, n_cells: int, /) -> _Doubles: ...
def group_rows(labels: _Numbers, n_cells: int, /) -> tuple[_Longs, _Numbers]:
    """A stable counting sort: offsets, and the rows of each cell."""

def first_copies(vectors: NDArray[Any], /) -> _Numbers:
    """For each row, the first row with the same bytes."""

def scatter_pairs(
    left: _Longs,
    right: _Longs,
    distances: _Doubles,
    next: _Longs,
    out_ids: _Longs,
    out_distances: _Doubles,
    /,
) -> None: ...
def sort_rows(offsets: _Longs, ids: _Longs, distances: _Doubles, /) -> None: ...
