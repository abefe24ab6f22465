"""Sampled queries with their true neighbours, from exact search."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kmlsh._base.arrays import Doubles, Longs, Matrix, Numbers, offsets_from
from kmlsh._base.workers import Workers
from kmlsh._recall.estimate import Recall, estimate
from kmlsh._tables.batch import Target
from kmlsh._tables.queries import Queries, Question
from kmlsh._tables.search import BatchHits, count_within, nearest, pairs_within

_KEPT = 16  # neighbours kept for each query; they stand for the rest
_POOL_FACTOR = 16  # rows looked at cheaply for each one that is sampled
_POOL_SHARE = 1 / 128  # of the stored rows, against which the pool counts its neighbours


@dataclass(frozen=True)
class Sample:
    """Only queries with a neighbour are held. Query i keeps neighbours[i, :kept[i]]."""

    queries: Queries
    weights: Doubles  # the inverse of each query's chance of being drawn
    counts: Doubles  # its number of true neighbours
    radii: Doubles  # the radius, or the distance to its k-th neighbour
    neighbours: Numbers

    def __len__(self) -> int:
        return len(self.weights)

    def __getitem__(self, part: slice) -> "Sample":
        return Sample(
            self.queries[part],
            self.weights[part],
            self.counts[part],
            self.radii[part],
            self.neighbours[part],
        )

    @cached_property
    def kept(self) -> Matrix:
        """A mask over `neighbours`."""
        return np.arange(self.neighbours.shape[1]) < self.counts[:, None]

    @property
    def own_rows(self) -> Numbers:
        """Where the queries are stored, for a sample of stored rows."""
        assert self.queries.own_rows is not None
        return self.queries.own_rows

    def recall(self, found: Matrix, z: float = 1.96) -> Recall:
        """From a mask of the kept neighbours that a search finds."""
        return estimate(self.shares_of(found), self.counts, self.weights, z)

    def recall_value(self, found: Matrix) -> float:
        """The `value` of `recall`, without the cost of its interval. The sample cannot be empty."""
        shares = self.shares_of(found)
        weightings = self.weights, self.weights * self.counts
        return min(1.0, *(float(shares @ weights / weights.sum()) for weights in weightings))

    def shares_of(self, found: Matrix) -> Doubles:
        kept = self.kept
        return np.asarray((found & kept).sum(axis=1) / kept.sum(axis=1))

    def shares_found(self, distances: Doubles) -> Doubles:
        """For kNN, from each query's k reported distances. Tied rows count alike."""
        return np.asarray((distances <= self.radii[:, None]).mean(axis=1))

    def renumbered(self, new_rows: Numbers) -> "Sample":
        """After the store was reordered, so that row r became new_rows[r]."""
        own_rows = None if self.queries.own_rows is None else new_rows[self.queries.own_rows]
        queries = replace(self.queries, own_rows=own_rows)
        return replace(self, queries=queries, neighbours=new_rows[self.neighbours])


def pool_size(size: int, question: Question) -> int:
    """How many queries `draw_sample` would like to choose from."""
    return size if question.radius is None else size * _POOL_FACTOR


def queries_to_see_misses(recall: float, useful: float = 1.0) -> int:
    """How many queries it takes to show this recall, if only a share of them say anything."""
    return int(min(8 / max(1 - recall, 1e-9) / useful, 8_000))


def draw_sample(
    exact: Target,
    pool: Queries,
    question: Question,
    size: int,
    rng: np.random.Generator,
    workers: Workers,
) -> Sample:
    """Sample from a pool in random order. `exact` is a target that misses nothing, without ids."""
    if question.k is not None:
        queries = _detached(pool[:size])
        distances, rows = nearest(exact, queries, question.k, workers)
        counts = np.full(len(queries), question.k)
        columns = spread(counts, rng.random(len(counts)))[:, : question.k]
        neighbours = np.take_along_axis(rows, columns, axis=1).astype(np.uint32)
        return Sample(queries, np.ones(len(queries)), counts * 1.0, distances[:, -1], neighbours)
    assert question.radius is not None
    chances = _chances(exact, pool, question.radius, size, rng, workers)
    drawn = np.flatnonzero(rng.random(len(pool)) < chances)
    counts, neighbours = sample_within(exact, pool[drawn], question.radius, rng, workers)
    some = counts > 0
    return Sample(
        _detached(pool[drawn[some]]),
        1 / chances[drawn[some]],
        counts[some].astype(np.float64),
        np.full(some.sum(), question.radius),
        neighbours[some],
    )


def _detached(queries: Queries) -> Queries:
    return Queries(queries.vectors(), own_rows=queries.own_rows)


def _chances(
    exact: Target,
    pool: Queries,
    radius: float,
    size: int,
    rng: np.random.Generator,
    workers: Workers,
) -> Doubles:
    """A few crowded rows can hold most of the pairs, so they are drawn more often."""
    if len(pool) <= size:
        return np.ones(len(pool))
    n_rows = len(exact.store)
    some_rows = np.zeros(n_rows, np.uint8)
    some_rows[rng.integers(n_rows, size=int(n_rows * _POOL_SHARE) + 1)] = 1
    if exact.allowed is not None:
        some_rows &= exact.allowed
    crowding = count_within(replace(exact, allowed=some_rows), pool, radius, workers)
    return chances_by_crowding(crowding, size)


def chances_by_crowding(crowding: Doubles, size: int) -> Doubles:
    """Each row's chance of being one of `size` drawn, from a rough count of its neighbours."""
    biased = np.minimum(0.35 * size * crowding / max(crowding.sum(), 1), 1)
    return np.asarray(np.minimum(biased + (size - biased.sum()) / len(crowding), 1))


def spread(counts: Longs, phases: Doubles) -> Longs:
    """For each count, _KEPT evenly spaced positions below it; all of them if there are fewer."""
    stride = np.maximum(counts / _KEPT, 1)[:, None]
    positions = (np.arange(_KEPT) + phases[:, None]) * stride
    return np.minimum(positions.astype(np.int64), np.maximum(counts - 1, 0)[:, None])


def sample_within(
    exact: Target, queries: Queries, radius: float, rng: np.random.Generator, workers: Workers
) -> tuple[Longs, Numbers]:
    counts = np.zeros(len(queries), np.int64)
    neighbours = np.zeros((len(queries), _KEPT), np.uint32)
    phases = rng.random(len(queries))  # drawn beforehand, so that batching cannot change them

    def keep(pairs: BatchHits) -> None:
        found = np.bincount(pairs.queries, minlength=len(pairs.asked))
        counts[pairs.asked] = found
        if len(pairs.rows):
            positions = offsets_from(found)[:-1, None] + spread(found, phases[pairs.asked])
            neighbours[pairs.asked] = pairs.rows.take(positions, mode="clip")

    for _ in pairs_within(exact, queries, radius, workers, then=keep):
        pass
    return counts, neighbours
