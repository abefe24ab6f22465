"""The inner loops. Arrays are C-contiguous; every call that loops releases the GIL."""

import enum
from typing import Any

import numpy as np
from numpy.typing import NDArray

_Numbers = NDArray[np.uint32]
_Longs = NDArray[np.int64]
_Doubles = NDArray[np.float64]
_Flags = NDArray[np.uint8]
_Lists = tuple[_Doubles, _Longs]  # distances and ids
_Visits = tuple[_Numbers, _Numbers]  # queries and cells

class Cancelled(Exception): ...
class TooManyHits(Exception): ...

class ReachRule(enum.Enum):
    exact = 0
    damped = 1
    by_density = 2

def available_kernels() -> list[str]: ...
def use_kernel(name: str, /) -> None: ...
def kernel() -> str: ...

class Codes:
    def __init__(
        self, codes: NDArray[Any], bias: NDArray[np.int32] | None, narrow: bool = False
    ) -> None: ...

class CodedRows:
    def __init__(
        self,
        codes: Codes,
        clipped: _Flags | None,
        given: NDArray[Any],
        added: NDArray[Any] | None = None,
        places: _Numbers | None = None,
    ) -> None: ...

class Table:
    def __init__(
        self,
        levels: list[tuple[Codes, _Longs]],
        offsets: _Longs,
        members: _Numbers | None = None,
        codes: Codes | None = None,
        recent_offsets: _Longs | None = None,
        recent_members: _Numbers | None = None,
    ) -> None: ...

class Probing:
    def __init__(
        self,
        n_probes: int = 1,
        reach: float = 0.0,
        rule: ReachRule = ...,
        lossy: bool = False,
    ) -> None: ...

class Searcher:
    def __init__(
        self,
        rows: CodedRows,
        metric: str,
        centre: _Doubles,
        step: float,
        lattice: bool,
        rotated: bool,
        rounding: float,
        tables: list[Table],
        probing: Probing,
        allowed: _Flags | None,
        ids: _Longs | None,
    ) -> None: ...
    @property
    def rows(self) -> StoredRows: ...
    def nearest(self, queries: NDArray[Any], k: int, /) -> _Lists: ...
    def within(self, query: NDArray[Any], radius: float, min_votes: int, /) -> _Lists: ...

class Batch:
    """Lists of k end in infinite distances if there are fewer rows. Reach is in the first table."""

    def __init__(
        self,
        searcher: Searcher,
        queries: CodedRows,
        errors: _Doubles,
        own_rows: _Numbers | None,
        hidden: _Doubles | None,
        homes: _Numbers | None,
        cancelled: _Flags,
    ) -> None: ...
    def homes(self, table: int, /) -> _Numbers: ...
    def nearest(self, k: int, /) -> _Lists: ...
    def within(
        self, radius: float, min_votes: int, max_hits: int, /
    ) -> tuple[_Numbers, _Numbers, _Doubles]: ...
    def count(self, radius: float, enough: float, /) -> _Doubles: ...
    def visits(self, k: int, radius: float, /) -> _Visits:
        """Those of a search for k rows, or for the radius if k is 0."""
    def reach_visits(self, steps: _Doubles, /) -> _Visits: ...
    def reach_needed(self, cells: _Numbers, steps: _Doubles, /) -> _Doubles: ...

class StoredRows: ...

class NearestLists:
    def __init__(self, words: NDArray[Any], k: int, trusted: int, enough_votes: int) -> None: ...

class Share:
    """The rows at some places among a table's members. By role: 0 is out, 1 is met, 2 asks."""

    def __init__(
        self,
        rows: StoredRows,
        offsets: _Longs,
        members: _Numbers,
        host_offsets: _Longs | None,
        host_members: _Numbers | None,
        start: int,
        stop: int,
        roles: _Flags | None,
        cancelled: _Flags,
    ) -> None: ...
    def nearest(self, lists: NearestLists, depth: int, locking: bool, /) -> None: ...
    def within(
        self, radius: float, labels: _Numbers, table: int, across: bool, max_hits: int, /
    ) -> tuple[_Longs, _Longs, _Doubles]: ...
    def count(
        self,
        radius: float,
        labels: _Numbers,
        table: int,
        weights: _Doubles,
        enough: float,
        totals: _Doubles,
    ) -> None: ...
    def merge(self, radius: float, parents: _Numbers) -> None: ...

def split_rows(
    rows: StoredRows, cell_rows: int, radius: float, seed: int, cancelled: _Flags, /
) -> tuple[_Longs, _Numbers]:
    """A table's offsets and members. The radius is negative for kNN."""

def find_listers(
    stored: StoredRows,
    lists: NearestLists,
    wave: int,
    shift: int,
    start: int,
    stop: int,
    counts: _Longs,
    listers: _Numbers | None,
) -> None:
    """Counts up; or files the listers, and counts down."""

def join_neighbourhoods(
    stored: StoredRows,
    lists: NearestLists,
    wave: int,
    shift: int,
    rows: _Numbers,
    offsets: _Longs,
    listers: _Numbers,
    cancelled: _Flags,
    /,
) -> _Numbers:
    """The offers from those of these rows that are in the wave."""

def take_offers(stored: StoredRows, lists: NearestLists, offers: _Numbers, /) -> None: ...
def pick_finalists(
    filling: StoredRows,
    lists: NearestLists,
    rows: _Numbers,
    full: StoredRows | None,
    full_trusted: int,
) -> _Numbers: ...
def measure_finalists(
    stored: StoredRows, rows: _Numbers, finalists: _Numbers, k: int, /
) -> tuple[_Doubles, _Numbers]: ...
def narrow_steps(differences: _Doubles, /) -> _Doubles: ...
def route(
    queries: Codes, centroids: Codes, nodes: _Numbers, children: _Longs, cancelled: _Flags, /
) -> _Numbers:
    """The nearest child of each query's node."""

def is_clean(array: NDArray[Any], dim: int, /) -> bool: ...
def encode_bytes(
    vectors: NDArray[Any],
    centre: _Doubles,
    step: float,
    unit_length: bool,
    lattice: bool,
    narrow: bool,
    rotated: bool,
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
def move_centroids(codes: Codes, labels: _Numbers, centroids: _Flags) -> None:
    """In place, to the means of their rows. They are codes of the same kind, viewed as bytes."""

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
def linkage(left: _Longs, right: _Longs, /) -> _Longs: ...
def first_kept(
    offsets: _Longs, earlier: _Longs, distances: _Doubles, radius: float, /
) -> _Longs: ...
def settle_rows(later: _Numbers, earlier: _Numbers, fates: _Flags) -> None:
    """In place: 0 is dropped, 1 kept and 2 open."""

_Fingerprints = NDArray[np.uint64]

def encode_centroids(points: NDArray[np.float32], /) -> _Flags: ...

class SmallCodec:
    def __init__(
        self,
        metric: str,
        centre: _Doubles,
        step: float,
        centroids: _Flags,
        spreads: _Doubles | None,
    ) -> None: ...
    def encode(
        self, vectors: NDArray[Any], cells: _Numbers, codes: _Flags, fingerprints: _Fingerprints
    ) -> None:
        """A cell that is out of range is set to the nearest."""

class LinkLists:
    def __init__(
        self,
        n_rows: int,
        first: _Numbers,
        later: _Numbers | None,
        newest: _Numbers | None,
        older: _Numbers | None,
    ) -> None: ...
    def of(self, rows: _Numbers, /) -> _Numbers: ...
    def next_alive(self, rows: _Numbers, alive: _Flags, /) -> _Numbers:
        """The next of each row's copies that is alive, or else the row."""

def publish_lists(rows: _Numbers, first: int, newest: _Numbers, older: _Numbers) -> None: ...
def enter_fingerprints(entries: _Fingerprints, table: _Fingerprints) -> None: ...
def thin_links(
    stored: StoredRows,
    rows: _Numbers,
    near: _Numbers,
    offsets: _Longs | None,
    more: _Numbers | None,
    alive: _Flags | None,
    most: int,
    widest: float,
    span_step: float,
    cancelled: _Flags,
) -> _Numbers: ...
def reverse_links(links: _Numbers, /) -> tuple[_Longs, _Numbers]:
    """Offsets, and for each row those that link to it."""

class Walker:
    def __init__(
        self,
        codec: SmallCodec,
        lists: LinkLists,
        given: NDArray[Any],
        added: NDArray[Any] | None,
        places: _Numbers | None,
        codes: _Flags,
        entries: _Numbers,
        fingerprints: _Fingerprints,
        alive: _Flags | None,
        allowed: _Flags | None,
        ids: _Longs | None,
        stretch: float,
        hardest: float,
        usual_spans: float,
        misses: float,
        deviations: float,
        most_scored: int,
        long_rows: _Numbers,
    ) -> None: ...
    def nearest(self, queries: NDArray[Any], k: int, /) -> _Lists: ...
    def within(self, query: NDArray[Any], radius: float, min_votes: int, /) -> _Lists: ...

class Walks:
    """As a `Batch`. Votes mean nothing here."""

    def __init__(
        self,
        walker: Walker,
        queries: NDArray[Any],
        own_rows: _Numbers | None,
        hidden: _Doubles | None,
        cancelled: _Flags,
    ) -> None: ...
    def nearest(self, k: int, /) -> _Lists: ...
    def within(
        self, radius: float, min_votes: int, max_hits: int, /
    ) -> tuple[_Numbers, _Numbers, _Doubles]: ...
    def surroundings(self, count: int, /) -> tuple[_Numbers, _Numbers, _Numbers]: ...
    def work(self) -> _Numbers:
        """(queries, 2): the hops and the scored rows of the last search."""
