"""Finds the rows that lie near a row of another table, and one match for each.

Listing every pair would be quadratic where both tables are dense. But a row with many neighbours
has one in a small sample of the other table, and then need not meet the rest.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from kmlsh._base.arrays import Longs, Matrix
from kmlsh._base.workers import Workers
from kmlsh._joins.cells import CellPairs
from kmlsh._joins.planned import Goal
from kmlsh._joins.pruning import NONE, Matches, label_parts
from kmlsh._joins.radius import plan_radius
from kmlsh._recall.estimate import EXACT, Recall, pooled
from kmlsh._rows.groups import Distinct
from kmlsh._rows.store import Store
from kmlsh._tables.search import Triples
from kmlsh._tables.table import CellLists

_FEW_PAIRS = 1 << 21  # so many may all be listed
_THINNING = 16  # each sample is so many times smaller than the next
_TRIED = 1_024  # rows that show whether a sample is worth joining
_CROWDED = 2  # hits a row; the next sample's pairs would then cost more than this one's join

# The pairs of some rows of ours with some of theirs, by their places in those lists.
Join = Callable[[Longs, Longs], tuple[Iterable[Triples], Recall]]


class Matched(NamedTuple):
    matches: Matches
    recall: Recall
    are_nearest: bool  # so that they serve a smaller radius too


def for_every_radius(match: Callable[[float], Matched], radii: Sequence[float]) -> Matched:
    """Each row's match lies within the least of the radii at which it has any."""
    widest, *smaller = sorted(set(radii), reverse=True)
    whole = last = match(widest)
    for radius in smaller:
        if last.are_nearest:
            break
        last = match(radius)
        nearer = last.matches.distances < whole.matches.distances
        whole.matches.rows[nearer] = last.matches.rows[nearer]
        whole.matches.distances[nearer] = last.matches.distances[nearer]
    return whole


def against_table(
    asking: Matrix,
    stored: Matrix,
    labels: Longs | None,
    radius: float,
    goal: Goal,
    workers: Workers,
) -> Matched:
    """`labels` are those of the asking rows, and then of the stored ones."""
    everyone, count, recalls = np.arange(len(asking) + len(stored)), len(asking), []
    result, are_nearest, rng = Matches.none(count), True, np.random.default_rng(goal.seed)
    for part, cells in label_parts(labels):
        rows = everyone[part]
        ours, theirs = rows[rows < count], rows[rows >= count] - count
        if not len(ours) or not len(theirs):
            continue
        X, Y = (asking, stored) if labels is None else (asking[ours], stored[theirs])
        if cells is None:
            left, right = Distinct.of(X), Distinct.of(Y)
            X, Y, groups = left.vectors, right.vectors, left.groups
            theirs = theirs[np.unique(right.groups, return_index=True)[1]]
            join: Join = partial(_planned, X, Y, radius, goal, workers)
        else:
            groups = np.arange(len(X), dtype=np.uint32)
            join = _in_cells(X, Y, cells, radius, goal, workers)
        found = _by_samples(join, len(X), len(Y), len(Y) // _THINNING, rng)
        are_nearest &= bool((found.rows == NONE).all())
        measured = _meet(join, found, np.arange(len(Y)))
        matched = found.rows[groups] != NONE
        result.rows[ours[matched]] = theirs[found.rows[groups][matched]]
        result.distances[ours] = found.distances[groups]
        recalls.append((measured, int(matched.sum())))
    return Matched(result, pooled(recalls), are_nearest)


def _planned(
    X: Matrix, Y: Matrix, radius: float, goal: Goal, workers: Workers, ours: Longs, theirs: Longs
) -> tuple[Iterator[Triples], Recall]:
    X, Y = (
        side if len(rows) == len(side) else side[rows] for side, rows in [(X, ours), (Y, theirs)]
    )
    join = plan_radius(Y, X, radius, goal, workers)
    return join.pairs(workers), join.recall


def _in_cells(
    X: Matrix, Y: Matrix, cells: CellLists, radius: float, goal: Goal, workers: Workers
) -> Join:
    both = CellPairs.of(Store.of(np.vstack([X, Y]), goal.metric, workers), radius, [cells])

    def join(ours: Longs, theirs: Longs) -> tuple[Iterator[Triples], Recall]:
        theirs, places = theirs + len(X), np.full(len(X) + len(Y), NONE)
        places[ours], places[theirs] = np.arange(len(ours)), np.arange(len(theirs))
        is_ours = np.arange(len(places)) < len(X)
        pairs = both.pairs(workers, is_ours & (places != NONE), ~is_ours & (places != NONE))
        return (Triples(places[a], places[b], distances) for a, b, distances in pairs), EXACT

    return join


def crowded_matches(
    asking: Matrix, sample: Matrix, radius: float, goal: Goal, workers: Workers
) -> Matches:
    """In a sample of the stored rows, if that shows the pairs to be many. Otherwise none."""
    join = partial(_planned, asking, sample, radius, goal, workers)
    return _by_samples(
        join, len(asking), len(sample), len(sample), np.random.default_rng(goal.seed)
    )


def _by_samples(
    join: Join, n_ours: int, n_theirs: int, largest: int, rng: np.random.Generator
) -> Matches:
    """The smallest sample comes first, so that no row has many pairs in the next."""
    found, sizes = Matches.none(n_ours), []
    while largest >= _THINNING and n_ours * largest * _THINNING > _FEW_PAIRS:
        sizes.append(largest)
        largest //= _THINNING
    for size in reversed(sizes):
        ours = np.flatnonzero(found.rows == NONE)
        tried = np.sort(rng.choice(ours, min(len(ours), _TRIED), replace=False))
        sample = np.sort(rng.choice(n_theirs, size, replace=False))
        hits = sum(len(pairs.left) for pairs in join(tried, sample)[0]) if len(tried) else 0
        if hits > _CROWDED * len(tried):
            _meet(join, found, sample)
    return found


def _meet(join: Join, found: Matches, theirs: Longs) -> Recall:
    """Only the rows without a match ask. The others lack nothing, so the recall is a floor."""
    if not len(ours := np.flatnonzero(found.rows == NONE)):
        return EXACT
    pairs, measured = join(ours, theirs)
    found.offer(Triples(ours[a], theirs[b], distances) for a, b, distances in pairs)
    return measured
