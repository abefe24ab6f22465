"""All pairs within a radius: whole, as a stream, or merged into groups."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kmlsh._base.arrays import Longs, Matrix, Numbers, owners
from kmlsh._base.checks import check_radius, detached
from kmlsh._base.workers import Workers
from kmlsh._joins.clumps import rooms_in
from kmlsh._joins.planned import Goal, TableJoin, checked_sides, plan_pairs, plan_table
from kmlsh._joins.results import Groups, Pairs, PairStream
from kmlsh._joins.self_pairs import PlannedPairs
from kmlsh._recall.estimate import Recall, pooled, warn_if_short
from kmlsh._rows.groups import Distinct, find_clumps
from kmlsh._rows.store import Store
from kmlsh._tables import search
from kmlsh._tables.search import Triples
from kmlsh._tables.searcher import Queries, Question, Searcher

_INSTEAD = "take it in batches from kmlsh.iter_radius_join, or use kmlsh.radius_groups"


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
    radius, goal = check_radius(radius), Goal.checked(recall, metric, seed)
    with Workers(threads, progress) as workers:
        join = plan_radius(*checked_sides(X, Y, goal.metric), radius, goal, workers)

        def sampled_counts(picks: Longs) -> Matrix:
            brute = Searcher.brute_force(join.store)
            return search.count_within(brute, join.queries[picks], radius, workers) / (
                1 + (Y is None)
            )

        n_rows = len(join.queries)
        parts = search.within_limit(join.pairs(workers), n_rows, sampled_counts, 24, _INSTEAD)
        offsets, right, distances = search.sorted_rows(parts, n_rows, workers)

    def listed(lower: Numbers, higher: Numbers) -> list[bool]:
        ends = zip(lower.tolist(), higher.tolist(), strict=True)
        return [b in right[offsets[a] : offsets[a + 1]] for a, b in ends]

    if join.own is not None:
        join = join._replace(recall=join.own.counted(listed))
    return join.result(Triples(owners(offsets), right, distances))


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
    radius, goal = check_radius(radius), Goal.checked(recall, metric, seed)
    with Workers(threads, progress) as workers:
        vectors, queries = checked_sides(X, Y, goal.metric)
        vectors = detached(vectors, X if Y is None else Y)
        queries = None if queries is None else detached(queries, X)
        join = plan_radius(vectors, queries, radius, goal, workers)

    def batches() -> Iterator[Pairs]:
        with Workers(threads, progress) as workers:
            workers.stage = "Joining"
            yield from (join.result(part) for part in join.pairs(workers) if len(part.left))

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
    """Near-duplicate groups: rows that chains of pairs within `radius` connect. No pair is held.

    `recall` is that of the pairs. A missed pair splits a group only if no other chain connects it.
    """
    radius, goal = check_radius(radius), Goal.checked(recall, metric, seed)
    with Workers(threads, progress) as workers:
        distinct = Distinct.of(checked_sides(X, None, goal.metric)[0])
        planned = plan_pairs(distinct.vectors, radius, goal, workers)
        roots = planned.join.merge(workers)
    labels = numbered_by_first_row(roots[distinct.groups])
    return Groups(labels, np.bincount(labels), planned.counted(lambda a, b: roots[a] == roots[b]))


def numbered_by_first_row(groups: Matrix) -> Longs:
    """Relabel groups 0, 1, ... in the order in which they first appear."""
    _, first, labels = np.unique(groups, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[labels]


class RadiusJoin(NamedTuple):
    pairs: Callable[[Workers], Iterator[Triples]]
    recall: Recall
    store: Store
    queries: Queries
    own: PlannedPairs | None = None  # for a self-join

    def result(self, triples: Triples) -> Pairs:
        shape = len(self.queries), len(self.store)
        return Pairs(*triples, self.recall, shape, self.own is not None)


def plan_radius(
    vectors: Matrix, queries: Matrix | None, radius: float, goal: Goal, workers: Workers
) -> RadiusJoin:
    if queries is None:
        own = plan_pairs(vectors, radius, goal, workers)
        store = own.join.store
        return RadiusJoin(own.join.pairs, own.expected, store, Queries.stored(store), own)
    store = Store.of(vectors, goal.metric, workers, radius, zooms=True)
    waiting = np.ones(len(queries), bool)
    parts: list[tuple[TableJoin, Matrix, Longs]] = []  # each with the rows of X and Y that it has
    for clump, room in rooms_in(find_clumps(store, workers), store, Queries(queries), workers):
        if (inside := waiting & (room > store.codec.metric.length_at(radius))).any():
            join = plan_table(clump.zoomed, queries[inside], Question(radius), goal, workers)
            parts.append((join, np.flatnonzero(inside), clump.rows[join.rows].astype(np.int64)))
            waiting &= ~inside
    if waiting.any() or not parts:
        rest = queries[waiting] if parts else queries
        join = plan_table(store, rest, Question(radius), goal, workers)
        parts.append((join, np.flatnonzero(waiting), join.rows))

    def named(left: Matrix, right: Longs, hits: search.BatchHits) -> Triples:
        return Triples(left[hits.asked].take(hits.queries), right.take(hits.rows), hits.distances)

    def pairs(workers: Workers) -> Iterator[Triples]:
        for join, left, right in parts:
            name = partial(named, left, right)
            yield from search.pairs_within(join.searcher, join.queries, radius, workers, then=name)

    measured = pooled([(join.recall, len(left)) for join, left, _ in parts])
    warn_if_short(measured, goal.recall, stacklevel=3)
    whole = join.searcher.store if waiting.any() else store  # so that only one is kept
    return RadiusJoin(pairs, measured, whole, Queries(queries))
