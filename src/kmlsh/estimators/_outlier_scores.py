"""Local outlier factors from a neighbour graph whose highest-scored rows are made exact.

Copies of a row have the same score, so everything here is by distinct row.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kmlsh._base.arrays import Doubles, Longs, slices
from kmlsh._base.workers import Workers
from kmlsh._joins.clumps import true_nearest
from kmlsh._joins.planned import nearest_rows
from kmlsh._recall.estimate import EXACT, Recall, count_nearest_found, estimate
from kmlsh._rows.groups import Clump, Distinct, find_clumps
from kmlsh._rows.store import Store
from kmlsh.estimators._conventions import Settings

_LEAST_REACH = 1e-10  # scikit-learn's guard against more than k copies of a row
_TOP_ROWS = 500  # of each ranking; they are always searched exactly
_LARGEST_TOP = 1 / 16  # of the rows; the top doubles up to here while misses change who is in it


@dataclass(frozen=True)
class Densities:
    """What a row's score needs to know of its neighbours."""

    k_distances: Doubles
    densities: Doubles

    @classmethod
    def of(cls, distances: Doubles, neighbours: Longs) -> "Densities":
        k_distances = distances[:, -1].copy()
        return cls(k_distances, _densities(k_distances, distances, neighbours))

    def factors(self, distances: Doubles, neighbours: Longs) -> Doubles:
        """The local outlier factor of each row of these (rows, k) lists."""
        own = _densities(self.k_distances, distances, neighbours)
        factors: Doubles = self.densities[neighbours].mean(axis=1) / own
        return factors


def _densities(k_distances: Doubles, distances: Doubles, neighbours: Longs) -> Doubles:
    reach = np.empty(len(distances))
    for part in slices(len(distances), max(1, (1 << 17) // distances.shape[1])):
        reach[part] = np.maximum(distances[part], k_distances[neighbours[part]]).mean(axis=1)
    return 1 / (reach + _LEAST_REACH)


class Top(NamedTuple):
    """A row that passes either score is among the highest."""

    factor: float
    k_distance: float

    @classmethod
    def of(cls, factors: Doubles, k_distances: Doubles, size: int) -> "Top":
        if len(factors) <= size:
            return cls(-np.inf, -np.inf)
        place = len(factors) - size - 1
        return cls(*(float(np.partition(s, place)[place]) for s in (factors, k_distances)))

    def holds(self, factors: Doubles, k_distances: Doubles) -> NDArray[np.bool_]:
        return (factors > self.factor) | (k_distances > self.k_distance)


class Scores(NamedTuple):
    factors: Doubles
    model: Densities
    top: Top
    recall: Recall
    top_recall: Recall  # of the highest-scored rows, before their repair

    @property
    def highest(self) -> NDArray[np.bool_]:
        return self.top.holds(self.factors, self.model.k_distances)


def score_rows(distinct: Distinct, k: int, settings: Settings) -> Scores:
    recall, metric, _, threads, progress = settings
    count = min(k, len(distinct.vectors) - 1)
    if not count:
        return _scores(distinct, np.empty((1, 0)), np.empty((1, 0), np.int64), k, _TOP_ROWS)
    with Workers(threads, progress) as workers:
        distances, groups, audited = nearest_rows(
            distinct.vectors, None, count, settings.goal, workers
        )
        if audited.exact:
            return _scores(distinct, distances, groups, k, _TOP_ROWS)
        store = Store.of(distinct.vectors, metric, workers, narrow=True)
        clumps = find_clumps(store, workers)
        workers.stage = "Checking the highest scores"
        size, measured = _TOP_ROWS, []
        scores = _scores(distinct, distances, groups, k, size)
        repaired = np.zeros(len(distances), bool)
        # A repair moves other rows' scores, which can bring new rows to the top.
        while (due := scores.highest & ~repaired).any():
            measured.append(_repair(store, clumps, np.flatnonzero(due), distances, groups, workers))
            repaired |= due
            scores = _scores(distinct, distances, groups, k, size)
            # Misses among near-copies are many, but move no score enough to hide an outlier.
            stayed = 1 - np.sum(scores.highest & ~repaired) / size
            is_short = max(measured[-1].high, stayed) < recall
            if is_short and 2 * size <= _LARGEST_TOP * len(distances):
                size *= 2
                scores = _scores(distinct, distances, groups, k, size)
    return scores._replace(recall=audited, top_recall=measured[0] if measured else audited)


def _scores(distinct: Distinct, distances: Doubles, groups: Longs, k: int, top: int) -> Scores:
    """From each distinct row's nearest other distinct rows."""
    if distinct.has_copies:
        distances, rows = distinct.expand_own(distances, groups, k + 1)
        distances, groups = distances[:, 1:], distinct.groups[rows[:, 1:]].astype(np.int64)
    model = Densities.of(distances, groups)
    factors = model.densities[groups].mean(axis=1) / model.densities
    return Scores(factors, model, Top.of(factors, model.k_distances, top), EXACT, EXACT)


def _repair(
    store: Store,
    clumps: list[Clump],
    rows: Longs,
    distances: Doubles,
    groups: Longs,
    workers: Workers,
) -> Recall:
    """Put these rows' true neighbours in the lists, and return the recall that they had."""
    k = distances.shape[1]
    true_distances, groups[rows] = true_nearest(store, clumps, rows.astype(np.uint32), k, workers)
    shares = count_nearest_found(true_distances[:, -1], distances[rows]) / k
    distances[rows] = true_distances
    return estimate(shares, np.full(len(rows), float(k)), np.ones(len(rows)))
