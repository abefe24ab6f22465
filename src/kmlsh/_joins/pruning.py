"""Drops the rows that lie near a better one, which is kept."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kmlsh import _native
from kmlsh._base.arrays import Doubles, Longs, Mask, Matrix
from kmlsh._base.workers import Workers
from kmlsh._joins.cells import CellPairs
from kmlsh._joins.planned import Goal, plan_pairs
from kmlsh._joins.results import Pruned
from kmlsh._recall import planner
from kmlsh._recall.estimate import EXACT, Recall, pooled
from kmlsh._rows.groups import Distinct, dense_rows
from kmlsh._rows.store import Store
from kmlsh._tables.search import Triples, sorted_rows
from kmlsh._tables.table import CellLists

_PAIRS_HELD, _PAIRS_A_ROW = 1 << 21, 16  # with more, rows are decided part by part
_THINNING = 64  # one row in so many shows whether there would be more
NONE = -1
_DENSE, _MOST_SCANS = 2_000, 1_000  # rows within the radius of one; passes that may thin those


def one_a_row(name: str, values: Any, count: int) -> Matrix:
    array = np.asarray(
        values, object if isinstance(values, list | tuple) and name != "priority" else None
    )
    if array.shape != (count,):
        raise ValueError(f"{name} has the shape {array.shape}, but there are {count} rows")
    return array


def label_numbers(labels: Matrix) -> Longs:
    """Missing labels count as one label."""
    if labels.dtype != object:
        return np.unique(labels, return_inverse=True)[1]
    numbers: dict[object, int] = {}
    known = (None if _is_missing(label) else label for label in labels.tolist())
    return np.fromiter((numbers.setdefault(label, len(numbers)) for label in known), np.int64)


def _is_missing(value: Any) -> bool:
    return value is None or str(value != value) != "False"  # pandas' NA is neither true nor false


def turns_of(priority: ArrayLike | None, count: int) -> Longs:
    """Each row's turn, from 0."""
    if priority is None:
        return np.arange(count)
    values = one_a_row("priority", priority, count)
    missing = list(map(_is_missing, values)) if values.dtype == object else values != values
    if np.any(missing):
        raise ValueError(f"priority is missing at row {np.argmax(missing)}")
    levels = np.unique(values, return_inverse=True)[1]
    return np.argsort(np.argsort(-levels, kind="stable"))


class Matches(NamedTuple):
    rows: Longs
    distances: Doubles

    @classmethod
    def none(cls, count: int) -> "Matches":
        return cls(np.full(count, NONE), np.full(count, np.inf))

    def offer(self, parts: Iterable[Triples]) -> None:
        """Each left row keeps its nearest right one; of equals, the lowest."""
        for left, right, distances in parts:
            before = self.distances[left]
            np.minimum.at(self.distances, left, distances)
            best = distances == self.distances[left]
            self.rows[left[best & (distances < before)]] = np.iinfo(np.int64).max
            np.minimum.at(self.rows, left[best], right[best])


def label_parts(labels: Longs | None) -> Iterator[tuple[Any, CellLists | None]]:
    """The rows of each large label; then those of all small ones, with a cell for each label."""
    if labels is None:
        yield slice(None), None
        return
    sizes = np.bincount(labels)
    offsets, members = _native.group_rows(labels.astype(np.uint32), len(sizes))
    for label in np.flatnonzero(sizes > planner.SMALL_ROWS):
        yield members[offsets[label] : offsets[label + 1]].astype(np.int64), None
    if len(rows := np.flatnonzero(sizes[labels] <= planner.SMALL_ROWS)):
        yield rows, CellLists(*_native.group_rows(labels[rows].astype(np.uint32), len(sizes)))


def among_themselves(
    vectors: Matrix,
    ranks: Longs,
    labels: Longs | None,
    radii: Sequence[float],
    goal: Goal,
    workers: Workers,
) -> list[Pruned]:
    everyone, recalls = np.arange(len(vectors)), []
    results = [Matches(everyone.copy(), np.zeros(len(vectors))) for _ in radii]
    for part, cells in label_parts(labels) if len(vectors) else ():
        rows = everyone[part]
        distinct = Distinct.of(vectors[part]) if cells is None else None
        groups = np.arange(len(rows), dtype=np.uint32) if distinct is None else distinct.groups
        order = np.argsort(ranks[part])
        # The first in turn of each group of copies stands for it.
        best = rows[order[np.unique(groups[order], return_index=True)[1]]]
        if distinct is not None:
            matches, measured = _choose(distinct.vectors, ranks[best], radii, goal, workers)
        elif cells is not None:
            join = CellPairs.of(Store.of(vectors[part], goal.metric, workers), max(radii), [cells])
            matches, measured = list(_matches_by_radius(join, ranks[best], radii, workers)), EXACT
        for result, found in zip(results, matches, strict=True):
            result.rows[rows], result.distances[rows] = (
                best[found.rows][groups],
                found.distances[groups],
            )
        recalls.append((measured, int((results[-1].rows[rows] != rows).sum())))
    return [Pruned(r.rows == everyone, r.rows, r.distances, pooled(recalls)) for r in results]


def _choose(
    vectors: Matrix, ranks: Longs, radii: Sequence[float], goal: Goal, workers: Workers
) -> tuple[list[Matches], Recall]:
    """The matches for each radius, and the widest one's recall. Dense rows need a join each."""

    def encode(rows: Longs | slice) -> Store:
        return Store.of(vectors[rows], goal.metric, workers)

    def by_join(rows: Longs | slice) -> tuple[list[Matches], Recall]:
        planned = plan_pairs(vectors[rows], max(radii), goal, workers)
        matches = list(_matches_by_radius(planned.join, ranks[rows], radii, workers))
        match = matches[int(np.argmax(radii))].rows
        return matches, planned.counted(lambda a, b: (match[a] != a) | (match[b] != b))

    if not len(dense := dense_rows(len(vectors), encode, max(radii), _DENSE)):
        return by_join(slice(None))
    if len(radii) > 1:
        each = [_choose(vectors, ranks, [radius], goal, workers) for radius in radii]
        return [found for (found,), _ in each], each[int(np.argmax(radii))][1]
    found = Matches.none(len(vectors))
    found.offer(_surely_dropped(encode(slice(None)), dense, ranks, radii[0]))
    rest = np.flatnonzero(found.rows == NONE)
    (matches,), measured = by_join(rest)
    found.rows[rest], found.distances[rest] = rest[matches.rows], matches.distances
    return [found], measured


def _surely_dropped(store: Store, dense: Longs, ranks: Longs, radius: float) -> Iterator[Triples]:
    """Rows around the `dense` ones, each with a kept row near it, without listing their pairs.

    A row with no earlier row within the radius is surely kept, so all within its radius are
    dropped. A dropped row has no say about any other, so the join can do without them.
    """
    left, asking = np.ones(len(store), np.uint8), dense.tolist()
    for _ in range(_MOST_SCANS):
        if not (asking := [row for row in asking if left[row]]):
            return
        row = asking[-1]
        distances, near = store.exact_searcher(left).within(store.vectors[row : row + 1], radius, 1)
        if len(earlier := near[ranks[near] < ranks[row]]):
            asking.append(earlier[ranks[earlier].argmin()])
        else:
            left[near], left[row], others = 0, 0, near != row
            yield Triples(near[others], np.full(others.sum(), row), distances[others])


def _matches_by_radius(
    join: CellPairs, ranks: Longs, radii: Sequence[float], workers: Workers
) -> Iterator[Matches]:
    """For each radius, each of the join's rows with its match, which is itself if it is kept."""
    order, workers.stage = np.argsort(ranks), "Choosing rows"
    turns, count = np.argsort(order), len(order)

    def listed(join: CellPairs, rows: Longs) -> Triples | None:
        """The earlier rows near each of these, nearest first, by turns; None if too many."""
        parts, room = [], _PAIRS_HELD + _PAIRS_A_ROW * len(rows)
        few = mask(np.random.default_rng(0).choice(rows, len(rows) // _THINNING))
        if sum(len(part.left) for part in join.pairs(workers, few)) * _THINNING**2 > room:
            return None
        for left, right, distances in join.pairs(
            workers, None if len(rows) == count else mask(rows)
        ):
            if (room := room - len(left)) < 0:
                return None
            first, second = turns[left], turns[right]
            parts.append(Triples(np.maximum(first, second), np.minimum(first, second), distances))
        return sorted_rows(parts, count, workers)

    def mask(rows: Longs) -> Mask:
        return np.bincount(rows, minlength=count) > 0

    def decide(join: CellPairs, rows: Longs, found: Matches, pairs: Triples | None) -> None:
        """No kept row before these lies near any of them."""
        if pairs is not None:
            places = _native.first_kept(*pairs, join.radius)[turns[rows]]
            dropped, places = rows[places >= 0], places[places >= 0]
            found.rows[dropped], found.distances[dropped] = (
                order[pairs.right[places]],
                pairs.distances[places],
            )
            return
        # Kept rows lie apart, so few of them are near any later row.
        first, later = np.split(rows, [len(rows) // 8 + 1])
        decide(join, first, found, listed(join, first))
        found.offer(join.pairs(workers, mask(later), mask(first[found.rows[first] == NONE])))
        later = later[found.rows[later] == NONE]
        decide(join, later, found, listed(join, later))

    every_pair = listed(join, order)
    for radius in radii:
        found, narrowed = Matches.none(count), replace(join, radius=radius)
        fewer = every_pair is None and radius < join.radius
        decide(narrowed, order, found, listed(narrowed, order) if fewer else every_pair)
        kept = found.rows == NONE
        found.rows[kept], found.distances[kept] = np.flatnonzero(kept), 0
        yield found
