"""Finds a batch's matches in an index, at a cost that does not grow with the index.

A row needs only its nearest, however many copies of that there are. Exact search would read every
stored row, so the search is steered and audited on planted queries, whose match is known.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from kmlsh._base.arrays import Doubles, Matrix
from kmlsh._base.workers import Workers
from kmlsh._index.snapshot import Snapshot
from kmlsh._joins.planned import Goal
from kmlsh._joins.pruning import Matches
from kmlsh._recall import planner
from kmlsh._recall.estimate import EXACT, Recall
from kmlsh._recall.sample import Sample, audit, planted, queries_to_see_misses
from kmlsh._rows.store import Store
from kmlsh._tables.search import AnySearcher, nearest
from kmlsh._tables.searcher import Probing, Queries, Question, Searcher
from kmlsh._tables.walker import Walker

_NEAREST = Question(k=1)
_LEAST_PLANTED, _DISTANCES = 1_000, 8  # queries, and how many distances they are planted at
_STRIDE, _TRIES = 0.03, 6  # a stride of the stretch leaves about half of the misses


def against_index(
    asking: Matrix, snapshot: Snapshot, radius: float, goal: Goal, workers: Workers
) -> tuple[Matches, Recall] | None:
    """Matches by id. None where a join with the index's rows costs no more, or alone will do."""
    if len(snapshot) <= max(len(asking), planner.SMALL_ROWS):
        return None
    if goal.recall > planner.HIGHEST_RECALL and not snapshot.probing.exact:
        return None
    own, found = snapshot.searcher, Matches.none(len(asking))

    def search_for_unmatched(searcher: AnySearcher) -> None:
        rows, workers.stage = np.flatnonzero(np.isinf(found.distances)), "Searching"
        distances, ids = nearest(searcher, Queries(asking)[rows], 1, workers)
        near = distances[:, 0] <= radius
        found.rows[rows[near]], found.distances[rows[near]] = ids[near, 0], distances[near, 0]

    search_for_unmatched(own)
    if snapshot.probing.exact:
        return found, EXACT
    # Where matches were missed, they lie as far off as those that were found, or farther.
    seen = np.append(found.distances[np.isfinite(found.distances)], radius)
    distances = np.quantile(seen, np.linspace(1 / _DISTANCES, 1, _DISTANCES), method="higher")
    size, rng = queries_to_see_misses(goal.recall), np.random.default_rng(goal.seed)
    steering, checking = (
        _planted(snapshot, distances, max(size, _LEAST_PLANTED), rng, workers) for _ in range(2)
    )
    for searcher in _ever_wider(own):
        if audit(searcher, steering, _NEAREST, workers).low >= goal.recall:
            if searcher is not own:
                search_for_unmatched(searcher)
            return found, audit(searcher, checking, _NEAREST, workers)
    return None


def _planted(
    snapshot: Snapshot, distances: Doubles, size: int, rng: np.random.Generator, workers: Workers
) -> Sample:
    """Each query must find a row as near as the one that it was planted by."""
    rows = rng.integers(len(snapshot), size=size)
    if snapshot.alive is not None:
        rows = snapshot.live_rows()[rows]
    some = Store.of(snapshot.vectors[rows], snapshot.codec.metric, workers)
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
