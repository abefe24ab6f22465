"""`prune`: its arguments, and the order in which other rows and X's own have their say."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from kmlsh._base import cautions
from kmlsh._base.arrays import Doubles, Longs, Matrix
from kmlsh._base.checks import check_radius
from kmlsh._base.workers import Workers
from kmlsh._index.index import Index
from kmlsh._joins.knn import nearest_graph
from kmlsh._joins.matching import Matched, for_every_radius
from kmlsh._joins.planned import Goal
from kmlsh._joins.pruning import (
    NONE,
    Matches,
    among_themselves,
    label_numbers,
    one_a_row,
    turns_of,
)
from kmlsh._joins.results import Pruned
from kmlsh._pruning.sources import Source, checked_sources
from kmlsh._recall.estimate import pooled, warn_if_short
from kmlsh._rows.metric import check_metric


def prune(
    X: ArrayLike,
    radius: float,
    *,
    against: ArrayLike | Index | Sequence[ArrayLike | Index] | None = None,
    within: bool = False,
    priority: ArrayLike | None = None,
    by: Any = None,
    recall: float = 0.99,
    metric: str = "euclidean",
    seed: int = 0,
    threads: int | None = None,
    progress: bool | None = None,
) -> Pruned:
    """Choose the rows of X to keep, so that none lies within `radius` of another.

    Rows are taken by falling `priority`, and then in order. One is dropped if a row that was kept
    lies within the radius. So every dropped row has a kept match of at least its priority, always.
    Only a missed duplicate is approximate, and `recall` bounds those.

    Parameters
    ----------
    against : rows Y, an `Index` of the same `metric`, or a list of those. Then the rows of X near
        one of theirs are dropped, and no others. An index costs time by the rows of X, not its own.
    within : with `against`, also prune the rows that are left among themselves.
    priority : a number or date for each row; the highest is kept first.
    by : a label for each row. Only rows with the same label are compared. With `against`, a tuple:
        the labels of X, and those of each Y. An index has no labels.
    """
    radius, goal = check_radius(radius), Goal.checked(recall, metric, seed)
    with Workers(threads, progress) as workers:
        job = Pruning.checked(X, goal, against=against, within=within, priority=priority, by=by)
        (result,) = job.at([radius], workers)
    cautions.of_pruning(job.rows, result.keep)
    return result


@dataclass(frozen=True)
class Pruning:
    """All that `prune` is told but the radius."""

    rows: Matrix
    sources: list[Source]
    within: bool
    turns: Longs
    labels: Longs | None
    goal: Goal
    is_against: bool

    @classmethod
    def checked(
        cls,
        X: Any,
        goal: Goal,
        *,
        against: Any = None,
        within: bool = False,
        priority: ArrayLike | None = None,
        by: Any = None,
    ) -> Self:
        if not isinstance(within, bool | np.bool_):
            raise TypeError(f"within must be True or False; got {within!r}")
        check_metric(goal.metric)
        is_against = against is not None
        if is_against and priority is not None and not within:
            raise ValueError(
                "priority chooses among the rows of X, which against compares only with within=True"
            )
        rows, sources = checked_sources(X, against, by, goal.metric)
        if by is not None:
            by = label_numbers(one_a_row("by", by[0] if is_against else by, len(rows)))
        turns = turns_of(priority, len(rows))
        return cls(rows, sources, bool(within) or not is_against, turns, by, goal, is_against)

    def at(self, radii: Sequence[float], workers: Workers) -> list[Pruned]:
        """The result for each radius. Sources are searched once, unless they are crowded."""
        if not self.is_against:
            return self._among(slice(None), radii, workers)
        found = [
            for_every_radius(partial(one.matched, goal=self.goal, workers=workers), radii)
            for one in self.sources
        ]
        for one in found:
            warn_if_short(one.recall, self.goal.recall, stacklevel=3)
        return [self._after(found, radius, workers) for radius in radii]

    def nearest(self, count: int, workers: Workers) -> Doubles:
        """How far some of the rows are from the nearest that they are compared with."""
        rng, size = np.random.default_rng(self.goal.seed), len(self.rows)
        rows = np.sort(rng.choice(size, min(size, count), replace=False))
        found = [source.nearest(rows, self.goal, workers) for source in self.sources]
        if self.within and size > 1:
            exact = self.goal._replace(recall=1.0)
            found += [nearest_graph(self.rows, self.rows[rows], 2, exact, workers).distances[:, 1]]
        nearest = np.min([np.full(len(rows), np.inf), *found], axis=0)
        return nearest if np.isfinite(nearest).all() else np.zeros(1)

    def _after(self, found: list[Matched], radius: float, workers: Workers) -> Pruned:
        """A row that a source has dropped has no say, or a match might not be kept."""
        (match, distances), source = Matches.none(len(self.rows)), np.full(len(self.rows), NONE)
        recalls = []
        for place, (matches, measured, _) in enumerate(found):
            nearer = (matches.distances < distances) & (matches.distances <= radius)
            match[nearer], source[nearer] = matches.rows[nearer], place
            distances[nearer] = matches.distances[nearer]
            recalls.append((measured, int(np.isfinite(matches.distances).sum())))
        keep = source == NONE
        if self.within and len(left := np.flatnonzero(keep)):
            (own,) = self._among(left, [radius], workers)
            rows = left[lost := ~own.keep]
            keep[rows], match[rows] = False, left[own.match[lost]]
            distances[rows] = own.distances[lost]
            recalls.append((own.recall, len(rows)))
        several = self.within or len(self.sources) > 1
        return Pruned(keep, match, distances, pooled(recalls), source if several else None)

    def _among(self, rows: Longs | slice, radii: Sequence[float], workers: Workers) -> list[Pruned]:
        labels = None if self.labels is None else self.labels[rows]
        return among_themselves(
            self.rows[rows], self.turns[rows], labels, radii, self.goal, workers
        )
