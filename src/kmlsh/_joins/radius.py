"""All pairs within a radius: whole, as a stream, or merged into groups."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from kmlsh._base.arrays import Longs, Matrix, owners
from kmlsh._base.checks import check_metric, check_radius, check_recall, check_seed, check_vectors
from kmlsh._base.workers import Workers
from kmlsh._joins.distinct import Distinct
from kmlsh._joins.planned import PlannedJoin, checked_sides, plan_join
from kmlsh._joins.results import Groups, Pairs, PairStream
from kmlsh._tables import search
from kmlsh._tables.search import Triples, collect_within
from kmlsh._tables.searcher import Question


def radius_join(
    X: ArrayLike,
    radius: float,
    Y: ArrayLike | None = None,
    *,
    recall: float = 0.95,
    metric: str = "euclidean",
    seed: int = 0,
    threads: int | None = None,
    progress: bool | None = None,
) -> Pairs:
    """The pairs of a row of X and a row of Y within `radius`, inclusive.

    Without Y, each pair of rows of X comes once, with left < right. Pairs are sorted by left, then
    distance, then right. Both the share of all pairs and the mean share a row reach `recall`.
    """
    radius = check_radius(radius)
    with Workers(threads, progress) as workers:
        join = _plan(*checked_sides(X, Y), radius, recall, metric, seed, workers)
        offsets, right, distances = collect_within(
            join.searcher,
            join.queries,
            radius,
            workers,
            name=partial(_callers_pairs, join),
            bytes_each=24,
            instead="take it in batches from kmlsh.iter_radius_join, or use kmlsh.radius_groups",
        )
    return _result(join, Triples(owners(offsets), right, distances))


def iter_radius_join(
    X: ArrayLike,
    radius: float,
    Y: ArrayLike | None = None,
    *,
    recall: float = 0.95,
    metric: str = "euclidean",
    seed: int = 0,
    threads: int | None = None,
    progress: bool | None = None,
) -> PairStream:
    """The pairs of `radius_join` as unsorted batches, in bounded memory.

    The tables are built by this call, and the stream's `recall` is known at once.
    """
    radius = check_radius(radius)
    with Workers(threads, progress) as workers:
        join = _plan(*checked_sides(X, Y), radius, recall, metric, seed, workers)

    def batches() -> Iterator[Pairs]:
        with Workers(threads, progress) as workers:
            workers.stage = "Joining"
            name = partial(_callers_pairs, join)
            for part in search.pairs_within(
                join.searcher, join.queries, radius, workers, then=name
            ):
                if len(part.left):
                    yield _result(join, part)

    return PairStream(batches(), join.recall)


def radius_groups(
    X: ArrayLike,
    radius: float,
    *,
    recall: float = 0.95,
    metric: str = "euclidean",
    seed: int = 0,
    threads: int | None = None,
    progress: bool | None = None,
) -> Groups:
    """Near-duplicate groups: rows that chains of pairs within `radius` link. No pair is held.

    `recall` is that of the pairs. A missed pair splits a group only if no other chain links it.
    """
    radius = check_radius(radius)
    with Workers(threads, progress) as workers:
        distinct = Distinct.of(check_vectors("X", X))
        join = _plan(distinct.vectors, None, radius, recall, metric, seed, workers)
        roots = search.merge_within(join.searcher, join.queries, radius, workers)
    labels = numbered_by_first_row(roots[join.stored_rows()][distinct.groups])
    return Groups(labels, np.bincount(labels), join.recall)


def numbered_by_first_row(groups: Matrix) -> Longs:
    """Relabel groups 0, 1, ... in the order in which they first appear."""
    _, first, labels = np.unique(groups, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[labels]


def _plan(
    vectors: Matrix,
    queries: Matrix | None,
    radius: float,
    recall: object,
    metric: object,
    seed: object,
    workers: Workers,
) -> PlannedJoin:
    options = check_recall(recall), check_metric(metric), check_seed(seed)
    return plan_join(vectors, queries, Question(radius), *options, workers, each_pair_once=True)


def _callers_pairs(join: PlannedJoin, pairs: search.BatchHits) -> Triples:
    right = join.rows.take(pairs.rows)
    if not join.self_join:
        return Triples(pairs.asked.take(pairs.queries), right, pairs.distances)
    left = join.rows[pairs.asked].take(pairs.queries)
    return Triples(np.minimum(left, right), np.maximum(left, right), pairs.distances)


def _result(join: PlannedJoin, triples: Triples) -> Pairs:
    return Pairs(*triples, join.recall, (len(join.queries), len(join.rows)), join.self_join)
