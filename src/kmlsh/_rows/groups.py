"""Groups: rows that no code tells apart, so that work on them would grow with their square.

Exact copies are set aside, and one stands for them all. A tight clump gets codes of its own.
Both are looked for in a sample first, so data without them pays next to nothing.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from kmlsh import _native
from kmlsh._base.arrays import Doubles, Longs, Matrix, Numbers, lazy, runs, slices
from kmlsh._base.workers import Workers
from kmlsh._rows.codec import Codec, narrow_codec
from kmlsh._rows.projection import share_of_codes_within
from kmlsh._rows.store import Store, encode_store
from kmlsh._rows.vectors import Vectors

_TOLERATED_COPIES = 16  # of a row, on average; so few cost less to join than to set aside
_FEWEST_IN_A_CLUMP = 500  # fewer fit into a cell, which zooms in for itself
_CORE, _RIM = 2, 6  # of a clump, from its centre: times as far as rounding moves a row
_MOST_SAMPLED, _USUAL_COMPANY, _LEAST_COMPANY = 1_024, 16, 4
_TRIAL_ROWS = 1_024
_MOST_TRIED = 32  # centres; each costs a pass over the codes


@dataclass(frozen=True)
class Distinct:
    """Row r of the data equals vectors[groups[r]]. Groups are in the order of their first rows."""

    vectors: Matrix
    groups: Numbers
    sizes: Longs

    @classmethod
    def of(cls, vectors: Matrix) -> "Distinct":
        """Where copies are few, every row stays a group of its own."""
        rows = np.arange(len(vectors), dtype=np.uint32)
        apart = cls(vectors, rows, np.broadcast_to(np.int64(1), len(rows)))
        if not _may_have_many_copies(vectors):
            return apart
        first = _native.first_copies(vectors)
        counts = np.bincount(first, minlength=len(rows))
        if counts @ counts <= _TOLERATED_COPIES * len(rows):
            return apart
        kept = np.flatnonzero(counts)
        numbers = np.cumsum(counts > 0) - 1
        return cls(vectors.take(kept, axis=0), numbers[first].astype(np.uint32), counts[kept])

    @property
    def has_copies(self) -> bool:
        return len(self.vectors) < len(self.groups)

    def expand_own(self, distances: Doubles, others: Longs, k: int) -> tuple[Doubles, Longs]:
        """`expand` for lists of each group's nearest other groups; its own rows come first."""
        own = np.arange(len(others))[:, None]
        return self.expand(np.hstack([0.0 * own, distances]), np.hstack([own, others]), k)

    def expand(self, distances: Doubles, groups: Longs, k: int) -> tuple[Doubles, Longs]:
        """The k nearest rows, from lists of nearest groups that hold at least k rows each."""
        offsets, members = _native.group_rows(self.groups, len(self.vectors))
        nearest, rows = np.empty((len(groups), k)), np.empty((len(groups), k), np.int64)
        for part in slices(len(groups), max(1, (1 << 18) // k)):
            sizes = np.minimum(self.sizes[groups[part]], k)
            last = (np.cumsum(sizes, axis=1) >= k).argmax(axis=1)[:, None]
            sizes[distances[part] > np.take_along_axis(distances[part], last, axis=1)] = 0
            ids = members[runs(offsets[groups[part]].ravel(), sizes.ravel())].astype(np.int64)
            values = np.repeat(distances[part].ravel(), sizes.ravel())
            starts = np.concatenate([[0], np.cumsum(sizes.sum(axis=1))])
            _native.sort_rows(starts, ids, values)
            places = starts[:-1, None] + np.arange(k)
            nearest[part], rows[part] = values[places], ids[places]
        return nearest, rows


def _may_have_many_copies(vectors: Matrix) -> bool:
    """In a random 1/16 of the rows, each has 1/16 of its copies; that spares most data a pass."""
    if len(vectors) < 1 << 14:
        return True
    sample = vectors.compress(np.random.default_rng(0).random(len(vectors)) < 1 / 16, axis=0)
    counts = np.bincount(_native.first_copies(sample))
    return bool(counts @ counts > 1.25 * len(sample))


@dataclass(frozen=True, eq=False)
class Clump:
    """All the rows up to the length `rim` from the row `centre`."""

    centre: int
    rim: float
    rows: Numbers  # ascending
    room: Doubles  # for each, the length up to which all of its neighbours are among them
    whole: Store

    @lazy
    def zoomed(self) -> Store:
        """Its rows, with codes that tell them apart. They are made only if a query lies inside."""
        workers = Workers(1, False)
        vectors = replace(self.whole.vectors, borrowed=True).take(self.rows, workers)
        return Store.of(vectors, self.whole.codec.metric, workers)

    @property
    def core(self) -> Numbers:
        return self.rows[self.room >= self.rim * (1 - _CORE / _RIM)]


def find_clumps(store: Store, workers: Workers) -> list[Clump]:
    """The places where hundreds of rows are about as near each other as rounding moves one."""
    if not store.rounding:
        return []
    codec, metric, stage = store.codec.unshortened, store.codec.metric, workers.stage
    core, rim = (times * store.rounding * store.codec.step for times in (_CORE, _RIM))

    def encode(rows: Longs) -> Store:
        return encode_store(Vectors(store.vectors[rows]), codec, workers)

    waiting = dense_rows(len(store), encode, metric.distance_at(core), _FEWEST_IN_A_CLUMP)
    if not len(waiting):
        return []
    whole = store if codec is store.codec else encode_store(store.vectors, codec, workers)
    searcher, clumps = whole.exact_searcher(), []
    for _ in range(_MOST_TRIED):
        if not len(waiting):
            break
        centre = int(waiting[0])
        distances, rows = searcher.within(store.vectors[waiting[:1]], metric.distance_at(rim), 1)
        waiting = waiting[1:][~np.isin(waiting[1:], rows)]
        if len(rows) >= _FEWEST_IN_A_CLUMP:
            order = np.argsort(rows)
            inside, room = rows[order].astype(np.uint32), rim - metric.length_at(distances[order])
            clumps.append(Clump(centre, rim, inside, room, store))
    workers.stage = stage
    return clumps


def dense_rows(n_rows: int, encode: Callable[[Longs], Store], radius: float, least: int) -> Longs:
    """Sampled rows that seem to have at least so many others within the radius."""
    if n_rows <= least:
        return np.empty(0, np.int64)
    size = min(n_rows, _MOST_SAMPLED, _USUAL_COMPANY * n_rows // least)
    rows = np.random.default_rng(0).choice(n_rows, size, replace=False)
    sample, company = encode(rows), max(least * size // n_rows * 3 // 4, _LEAST_COMPANY)
    return rows[sample.exact_searcher().nearest(sample.vectors[:], company)[0][:, -1] <= radius]


def centred_on_a_clump(store: Store, radius: float, workers: Workers) -> Store:
    """For a radius too small for narrow codes: on the grid of a large clump that they confuse.

    All other rows are clipped, which keeps the lower bounds that rule their pairs out. But rows
    that lie to one side of the clump are clipped alike, and then the old grid may be the better.
    """
    codec = store.codec.unshortened
    if not codec.narrow or codec.steps(radius) > np.sqrt(codec.dim) + 4:
        return store
    core = max((clump.core for clump in find_clumps(store, workers)), key=len, default=None)
    if core is None or 32 * len(core) < len(store):
        return store
    finer = narrow_codec(codec.metric, store.vectors[core[:: len(core) // 256 + 1]])
    step = max(finer.step, codec.metric.length_at(radius) / 60)
    if step >= codec.step / 4:
        return store
    centred = replace(finer, step=step)
    sample = store.vectors[np.random.default_rng(0).integers(len(store), size=_TRIAL_ROWS)]

    def share_passing(grid: Codec) -> float:
        coded = encode_store(Vectors(sample), grid, workers)
        return share_of_codes_within(coded.codes, float(grid.steps(radius)) + 2 * coded.rounding)

    if share_passing(centred) > share_passing(codec):
        return store
    return encode_store(store.vectors, centred, workers)
