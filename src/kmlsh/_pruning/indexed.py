"""Finds a batch's matches in an index, at a cost that grows only slowly with the index.

A row asks only for its nearest. Exact search would read every stored row, so the search is steered
and audited on planted queries, whose match is known.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from kmlsh._base.arrays import Doubles, Longs, Matrix
from kmlsh._base.workers import Workers
from kmlsh._index.snapshot import Snapshot
from kmlsh._joins.matching import Matched, crowded_matches
from kmlsh._joins.planned import Goal
from kmlsh._joins.pruning import NONE
from kmlsh._recall import planner
from kmlsh._recall.estimate import EXACT
from kmlsh._recall.sample import Sample, audit, planted, queries_to_see_misses
from kmlsh._rows.store import Store
from kmlsh._tables.search import AnySearcher, nearest, rows_scored
from kmlsh._tables.searcher import Probing, Queries, Question, Searcher
from kmlsh._tables.walker import Walker

_NEAREST = Question(k=1)
_LEAST_PLANTED, _DISTANCES = 1_000, 8  # queries, and how many distances they are planted at
_JOINING, _PLANNING = 200, 2e7  # what a join costs, for a stored row and once, in rows scored
_TRIED_EVERY = 32  # of the planted queries, one shows what a longer walk would cost
_STRIDE, _TRIES = 0.03, 6  # each try leaves about half of the misses


def against_index(
    asking: Matrix, snapshot: Snapshot, radius: float, goal: Goal, workers: Workers
) -> Matched | None:
    """Matches by id. None where a join with the index's rows costs no more, or alone will do."""
    if len(snapshot) <= max(len(asking), planner.SMALL_ROWS):
        return None
    if goal.recall > planner.HIGHEST_RECALL and not snapshot.probing.exact:
        return None
    own, rng = snapshot.searcher, np.random.default_rng(goal.seed)
    some = _some_rows(snapshot, planner.SMALL_ROWS, rng)
    found = crowded_matches(asking, snapshot.vectors[some], radius, goal, workers)
    crowded = found.rows != NONE  # a walk would go through much of their crowd
    found.rows[crowded] = snapshot.ids[some[found.rows[crowded]]]

    def search_for_unmatched(searcher: AnySearcher) -> None:
        rows, workers.stage = np.flatnonzero(np.isinf(found.distances)), "Searching"
        distances, ids = nearest(searcher, Queries(asking)[rows], 1, workers)
        near = distances[:, 0] <= radius
        found.rows[rows[near]], found.distances[rows[near]] = ids[near, 0], distances[near, 0]

    search_for_unmatched(own)
    if snapshot.probing.exact:
        return Matched(found, EXACT, not crowded.any())
    # Where matches were missed, they lie as far off as those that were found, or farther.
    seen = np.append(found.distances[np.isfinite(found.distances) & ~crowded], radius)
    distances = np.quantile(seen, np.linspace(1 / _DISTANCES, 1, _DISTANCES), method="higher")
    size = max(queries_to_see_misses(goal.recall), _LEAST_PLANTED)
    steering, checking = (_planted(snapshot, distances, size, rng, workers) for _ in range(2))
    for searcher in _ever_wider(own):
        if searcher is not own and isinstance(searcher, Walker):
            scored = rows_scored(searcher, steering.queries[::_TRIED_EVERY], _NEAREST, workers)
            if scored.mean() * (len(asking) + 2 * size) > _JOINING * len(snapshot) + _PLANNING:
                break
        if audit(searcher, steering, _NEAREST, workers).low >= goal.recall:
            if searcher is not own:
                search_for_unmatched(searcher)
            return Matched(found, audit(searcher, checking, _NEAREST, workers), not crowded.any())
    return None


def _some_rows(snapshot: Snapshot, count: int, rng: np.random.Generator) -> Longs:
    rows = np.sort(rng.choice(len(snapshot), min(count, len(snapshot)), replace=False))
    return rows if snapshot.alive is None else snapshot.live_rows()[rows]


def _planted(
    snapshot: Snapshot, distances: Doubles, size: int, rng: np.random.Generator, workers: Workers
) -> Sample:
    """Each query must find a row as near as the one that it was planted by."""
    some = Store.of(
        snapshot.vectors[_some_rows(snapshot, size, rng)], snapshot.codec.metric, workers
    )
    parts = (planted(some, distance, size // len(distances), rng) for distance in distances)
    queries = Queries(np.concatenate([part.queries.vectors() for part in parts]))
    return Sample.of_nearest(
        queries, *nearest(Searcher.brute_force(some), queries, 1, workers), rng
    )


def _ever_wider(own: AnySearcher) -> Iterator[AnySearcher]:
    yield own
    for more in range(1, _TRIES + 1):
        if isinstance(own, Walker):
            stretch = own.links.stretch + _STRIDE * more
            target = 1 - (1 - own.links.target) * math.pow(0.5, more)
            yield replace(own, links=replace(own.links, stretch=stretch, target=target))
        else:
            yield replace(own, probing=Probing(own.probing.n_probes << more))
