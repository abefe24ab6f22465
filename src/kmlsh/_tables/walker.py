"""The links of an index, and searches that walk them. The work is native: see search/walk.hpp."""

import math
from dataclasses import dataclass, field
from statistics import NormalDist

import numpy as np

from kmlsh import _native
from kmlsh._base.arrays import Flags, Longs, Matrix, Numbers, aligned_empty, lazy, slices
from kmlsh._rows.codec import Codec
from kmlsh._rows.small_codes import Fingerprints, SmallCodec
from kmlsh._rows.vectors import Vectors
from kmlsh._tables.searcher import Queries
from kmlsh._tables.table import Tree

MOST_LINKS, NEXT_COPY, SPAN, LIST_WORDS = 30, 30, 31, 32  # places in a list; see search/links.hpp
COPY_SPAN = np.float32(-1).view(np.uint32)
VACANT = np.iinfo(np.uint64).max
_ROW_BITS = np.uint64(2**32 - 1)
_CODES_SHARE = 0.4  # of the misses allowed, that the codes would cause if all neighbours tied
# The factor that the hardest queries need for a recall of 0.95, and what e times fewer misses add.
_HARDEST, _HARDEST_SLOPE = 1.08, 0.038
_SCANNED_SHARE, _LEAST_SCORED = 1 / 4, 4_000  # of the allowed rows, after which a scan is cheaper


def are_vertices(lists: Numbers) -> Matrix:
    return np.asarray(lists[:, SPAN].view(np.float32) >= 0)


def fingerprint_entries(fingerprints: Fingerprints, rows: Matrix) -> Fingerprints:
    return np.asarray(fingerprints & ~_ROW_BITS | rows.astype(np.uint64))


def fingerprint_table(entries: Fingerprints, spare: int = 0) -> Fingerprints:
    table = np.full((len(entries) + spare) * 3 // 2 + 1, VACANT, np.uint64)
    _native.enter_fingerprints(entries, table)
    return table


@dataclass
class Room:
    """What updates write into. Snapshots share it, and each knows only so many of its lists."""

    lists: Numbers
    older: Numbers
    newest: Numbers
    used: int = 0


@dataclass(frozen=True)
class LinkLists:
    n_rows: int
    first: Numbers
    room: Room | None = field(default=None, repr=False)
    n_later: int = 0

    @lazy
    def native(self) -> _native.LinkLists:
        room = self.room
        if room is None or not self.n_later:
            return _native.LinkLists(self.n_rows, self.first, None, None, None)
        later = room.lists[: self.n_later]
        return _native.LinkLists(self.n_rows, self.first, later, room.newest, room.older)

    def of(self, rows: Matrix, spare: int = 0) -> Numbers:
        """A copy of these rows' lists, and then `spare` unset ones."""
        lists = aligned_empty((len(rows) + spare, LIST_WORDS), np.uint32)
        for part in slices(len(rows), 1 << 14):
            lists[part] = self.native.of(rows[part].astype(np.uint32, copy=False))
        return lists


@dataclass(frozen=True)
class Links:
    codec: SmallCodec
    codes: Flags
    lists: LinkLists
    entries: Numbers  # (cells, a few): the vertices at which walks begin
    fingerprints: Fingerprints  # a table of the vertices, by which a stored row finds itself
    target: float
    stretch: float = 1.0  # the one fitted number by which walks stop
    usual_spans: float = 1.1  # the distance to a plain query's tenth hit, in the hits' spans
    long_rows: Numbers = field(default_factory=lambda: np.empty(0, np.uint32))  # product_walk.hpp


@dataclass(frozen=True)
class Walker:
    """As a `Searcher`. Walks pass through rows that are `alive`, and find the `n_allowed` ones."""

    links: Links
    vectors: Vectors
    n_allowed: int
    alive: Flags | None = None
    allowed: Flags | None = None
    ids: Longs | None = None
    guide: tuple[Codec, Tree] | None = None  # by whose cells a batch is ordered

    def __len__(self) -> int:
        return len(self.vectors)

    @lazy
    def native(self) -> _native.Walker:
        links, vectors, misses = self.links, self.vectors, 1 - self.links.target
        return _native.Walker(
            links.codec.native,
            links.lists.native,
            vectors.given,
            vectors.added,
            vectors.places,
            links.codes,
            links.entries,
            links.fingerprints,
            self.alive,
            self.allowed,
            self.ids,
            links.stretch,
            _HARDEST + _HARDEST_SLOPE * math.log(0.05 / misses),
            links.usual_spans,
            misses,
            -NormalDist().inv_cdf(_CODES_SHARE * misses),
            max(int(_SCANNED_SHARE * self.n_allowed), _LEAST_SCORED),
            links.long_rows,
        )

    def batch(self, queries: Queries, cancelled: Flags) -> _native.Walks:
        hiding = queries.own_rows, queries.hidden
        return _native.Walks(self.native, queries.vectors(), *hiding, cancelled)
