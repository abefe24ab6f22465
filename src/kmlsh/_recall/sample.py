"""Sampled queries with their true neighbours, from exact search, and audits against them."""

from dataclasses import dataclass, replace

import numpy as np

from kmlsh import _native
from kmlsh._base.arrays import Doubles, Longs, Matrix, Numbers, lazy, offsets_from
from kmlsh._base.workers import Workers
from kmlsh._recall.estimate import Recall, count_found, count_nearest_found, estimate
from kmlsh._rows.store import Store, count_copies
from kmlsh._tables.search import AnySearcher, BatchHits, count_within, nearest, pairs_within
from kmlsh._tables.searcher import Queries, Question, Searcher

_KEPT = 16  # neighbours kept for each query; they stand for the rest
_POOL_FACTOR = 16  # rows looked at cheaply for each one that is sampled
_POOL_SHARE = 1 / 128  # of the stored rows, against which the pool counts its neighbours
_MOST_COUNTED = 64  # of those
_CROWD_SHARE = 1 / 64  # of the stored rows, among which a crowded query has enough
_MOST_COPIES = 100  # near-copies of a row that are told apart from its neighbours


@dataclass(frozen=True)
class Sample:
    """Only queries with a neighbour are held. Query i keeps neighbours[i, kept[i]]."""

    queries: Queries
    weights: Doubles  # the inverse of each query's chance of being drawn
    counts: Doubles  # its number of true neighbours
    radii: Doubles  # the radius, or the distance to its k-th neighbour
    neighbours: Numbers

    @classmethod
    def of_within(
        cls, queries: Queries, weights: Doubles, counts: Matrix, radius: float, neighbours: Numbers
    ) -> "Sample":
        """From the answers of `sample_within`."""
        whole = cls(queries, weights, counts * 1.0, np.full(len(queries), radius), neighbours)
        return whole[np.flatnonzero(counts)]

    @classmethod
    def of_nearest(
        cls, queries: Queries, distances: Doubles, rows: Longs, rng: np.random.Generator
    ) -> "Sample":
        """From the (queries, k) answers of an exact search."""
        counts = np.full(len(queries), rows.shape[1])
        columns = spread(counts, rng.random(len(counts)))[:, : rows.shape[1]]
        neighbours = np.take_along_axis(rows, columns, axis=1).astype(np.uint32)
        return cls(queries, np.ones(len(counts)), counts * 1.0, distances[:, -1], neighbours)

    def __len__(self) -> int:
        return len(self.weights)

    def __getitem__(self, part: slice | Matrix) -> "Sample":
        fields: list[Matrix] = [self.weights, self.counts, self.radii, self.neighbours]
        return Sample(self.queries[part], *(field[part] for field in fields))

    @lazy
    def kept(self) -> Matrix:
        """A mask over `neighbours`."""
        return np.arange(self.neighbours.shape[1]) < self.counts[:, None]

    @property
    def own_rows(self) -> Numbers:
        """Where the queries are stored, for a sample of stored rows."""
        assert self.queries.own_rows is not None
        return self.queries.own_rows

    def measured(self, found: Longs) -> Recall:
        """From `count_found` of a search's answers."""
        return estimate(found / self.counts, self.counts, self.weights)

    def expected(self, met: Matrix, z: float = 1.96) -> Recall:
        """From a mask of the kept neighbours that a search would meet."""
        return estimate(self.shares_of(met), self.counts, self.weights, z)

    def shares_of(self, met: Matrix) -> Doubles:
        return np.asarray((met & self.kept).sum(axis=1) / self.kept.sum(axis=1))

    def renumbered(self, order: Numbers) -> "Sample":
        """After the store was reordered, so that row order[r] became r."""
        new_rows, own_rows = np.empty_like(order), self.queries.own_rows
        new_rows[order] = np.arange(len(order), dtype=np.uint32)
        queries = replace(self.queries, own_rows=None if own_rows is None else new_rows[own_rows])
        return replace(self, queries=queries, neighbours=new_rows[self.neighbours])


def pool_size(size: int, question: Question) -> int:
    """How many queries `draw_sample` would like to choose from."""
    return size if question.radius is None else size * _POOL_FACTOR


def queries_to_see_misses(recall: float, useful: float = 1.0) -> int:
    """How many queries it takes to show this recall, if only a share of them say anything."""
    return int(min(8 / max(1 - recall, 1e-9) / useful, 8_000))


def draw_sample(
    exact: Searcher,
    pool: Queries,
    question: Question,
    size: int,
    rng: np.random.Generator,
    workers: Workers,
) -> Sample:
    """Sample from a pool in random order. `exact` misses nothing, and has no ids."""
    drawn = _draw(exact, pool, question, size, rng, workers)
    return _with_truth(exact, *drawn, question, rng, workers)


def draw_among_crowds(
    exact: Searcher,
    pool: Queries,
    radius: float,
    size: int,
    rng: np.random.Generator,
    workers: Workers,
) -> Sample:
    """As `draw_sample`, but a crowded query's count and neighbours come from a few of the rows.

    That serves `Sample.expected`. It cannot serve `Sample.measured`, which needs true counts.
    """
    queries, weights = _draw(exact, pool, Question(radius), size, rng, workers)
    few = np.flatnonzero(rng.random(len(exact.store), np.float32) < _CROWD_SHARE)
    seen, neighbours = sample_within(exact.among(few), queries, radius, rng, workers)
    counts, rest = seen / _CROWD_SHARE, np.flatnonzero(seen < 2 * _KEPT)
    counts[rest], neighbours[rest] = sample_within(exact, queries[rest], radius, rng, workers)
    return Sample.of_within(queries, weights, counts, radius, neighbours)


def draw_fresh(
    exact: Searcher,
    pool: Queries,
    question: Question,
    size: int,
    rng: np.random.Generator,
    workers: Workers,
) -> Sample:
    """As `draw_sample`, but stored rows stand in for new queries, and do not see their copies."""
    queries, weights = _draw(exact, pool, question, size, rng, workers)
    if queries.own_rows is None or exact.store.codec.metric.is_product:
        return _with_truth(exact, queries, weights, question, rng, workers)
    distinct = np.unique(_native.first_copies(queries.vectors()))  # a heap needs to ask only once
    queries, weights, k = queries[distinct], weights[distinct], max(question.k or 1, 10)
    count = min(k + _MOST_COPIES, len(exact.store))
    distances, rows = nearest(exact, queries, count, workers)
    if len(heaps := np.flatnonzero(distances[:, min(_MOST_COPIES, count - 1)] == 0)):
        beside = replace(queries[heaps], hidden=np.zeros(len(heaps)))
        distances[heaps], rows[heaps] = nearest(exact, beside, count, workers)
    hidden = _copies_end(distances[:, : max(count - k, 1)], question, exact.store)
    fresh = replace(queries, hidden=hidden)
    if question.k is None:
        return _with_truth(exact, fresh, weights, question, rng, workers)
    places = (distances <= hidden[:, None]).sum(axis=1, keepdims=True) + np.arange(question.k)
    last = np.minimum(places, count - 1)
    distances, rows = np.take_along_axis(distances, last, 1), np.take_along_axis(rows, last, 1)
    if not len(enough := np.flatnonzero((places[:, -1] < count) & np.isfinite(distances[:, -1]))):
        return _with_truth(exact, queries, weights, question, rng, workers)  # all are copies
    return Sample.of_nearest(fresh, distances, rows, rng)[enough]


def _copies_end(distances: Doubles, question: Question, store: Store) -> Doubles:
    """The distance up to which the rows around each stored row are its copies, exact or near."""
    counts, each = count_copies(store.codec.steps(distances)), np.arange(len(distances))
    # A radius that reaches little else is meant for finding near-copies.
    beyond = np.quantile(distances[each, counts], 0.1, method="lower")
    if question.radius is not None and question.radius < beyond:
        return np.zeros(len(distances))
    return np.where(counts > 0, distances[each, counts - 1], 0)


def planted(store: Store, radius: float, count: int, rng: np.random.Generator) -> Sample:
    """Queries that have a neighbour, where few do.

    Each is a stored row, moved by the radius towards another, which is worse than noise.
    """
    rows, others = rng.integers(len(store), size=(2, count), dtype=np.uint32)
    moved = store.codec.metric.moved(store.vectors[rows], store.vectors[others], radius, rng)
    ones = np.ones(count)
    return Sample(Queries(moved), ones, ones, ones * radius, rows[:, None])


def _draw(
    exact: Searcher,
    pool: Queries,
    question: Question,
    size: int,
    rng: np.random.Generator,
    workers: Workers,
) -> tuple[Queries, Doubles]:
    """Queries and weights. Crowded rows can hold most of the pairs, so they are drawn often."""
    if question.radius is None or len(pool) <= size:
        return pool[:size].detached(), np.ones(min(size, len(pool)))
    n_rows = len(exact.store)
    among = exact.among(np.unique(rng.integers(n_rows, size=int(n_rows * _POOL_SHARE) + 1)))
    crowding = count_within(among, pool, question.radius, workers, _MOST_COUNTED)
    crowding = np.minimum(crowding, _MOST_COUNTED)
    drawn, weights = draw_by_crowding(crowding, size, rng)
    return pool[drawn].detached(), weights


def draw_by_crowding(
    crowding: Doubles, size: int, rng: np.random.Generator
) -> tuple[Longs, Doubles]:
    """About `size` positions and their weights, from a rough count of each row's neighbours."""
    biased = np.minimum(0.35 * size * crowding / max(crowding.sum(), 1), 1)
    chances = np.minimum(biased + (size - biased.sum()) / len(crowding), 1)
    drawn = np.flatnonzero(rng.random(len(crowding)) < chances)
    return drawn, 1 / chances[drawn]


def _with_truth(
    exact: Searcher,
    queries: Queries,
    weights: Doubles,
    question: Question,
    rng: np.random.Generator,
    workers: Workers,
) -> Sample:
    if question.k is not None:
        return Sample.of_nearest(queries, *nearest(exact, queries, question.k, workers), rng)
    assert question.radius is not None
    counts, neighbours = sample_within(exact, queries, question.radius, rng, workers)
    return Sample.of_within(queries, weights, counts, question.radius, neighbours)


def spread(counts: Longs, phases: Doubles) -> Longs:
    """For each count, _KEPT evenly spaced positions below it; all of them if there are fewer."""
    stride = np.maximum(counts / _KEPT, 1)[:, None]
    positions = (np.arange(_KEPT) + phases[:, None]) * stride
    return np.minimum(positions.astype(np.int64), np.maximum(counts - 1, 0)[:, None])


def sample_within(
    exact: Searcher,
    queries: Queries,
    radius: float,
    rng: np.random.Generator,
    workers: Workers,
    labels: tuple[Longs, Longs] | None = None,
) -> tuple[Longs, Numbers]:
    """With the `labels` of the queries and of the stored rows, only equals are neighbours."""
    counts = np.zeros(len(queries), np.int64)
    neighbours = np.zeros((len(queries), _KEPT), np.uint32)
    phases = rng.random(len(queries))  # drawn beforehand, so that batching cannot change them

    def keep(pairs: BatchHits) -> None:
        if labels is not None:
            alike = labels[0][pairs.asked[pairs.queries]] == labels[1][pairs.rows]
            pairs = BatchHits(pairs.asked, *(column[alike] for column in pairs[1:]))
        found = np.bincount(pairs.queries, minlength=len(pairs.asked))
        counts[pairs.asked] = found
        if len(pairs.rows):
            positions = offsets_from(found)[:-1, None] + spread(found, phases[pairs.asked])
            neighbours[pairs.asked] = pairs.rows.take(positions, mode="clip")

    for _ in pairs_within(exact, queries, radius, workers, then=keep):
        pass
    return counts, neighbours


def audit(searcher: AnySearcher, sample: Sample, question: Question, workers: Workers) -> Recall:
    """Measure what the real search returns."""
    workers.stage = "Measuring recall"
    return sample.measured(found_by(searcher, sample, question, workers))


def found_by(searcher: AnySearcher, sample: Sample, question: Question, workers: Workers) -> Longs:
    """How many of each query's true neighbours the real search returns."""
    if question.k is not None:
        distances, _ = nearest(searcher, sample.queries, question.k, workers)
        return count_nearest_found(sample.radii, distances)
    assert question.radius is not None

    def count(pairs: BatchHits) -> Longs:
        return count_found(sample.radii, pairs.asked[pairs.queries], pairs.distances)

    parts = pairs_within(searcher, sample.queries, question.radius, workers, then=count)
    return sum(parts, np.zeros(len(sample), np.int64))
