"""What `against` may name: tables and indexes, each with X as it compares with their rows."""

from typing import Any, NamedTuple

import numpy as np

from kmlsh._base import frames
from kmlsh._base.arrays import Doubles, Longs, Matrix
from kmlsh._base.workers import Workers
from kmlsh._index.index import Index
from kmlsh._index.snapshot import Snapshot
from kmlsh._joins.knn import nearest_graph
from kmlsh._joins.matching import Matched, against_table
from kmlsh._joins.planned import Goal, checked_sides
from kmlsh._joins.pruning import NONE, Matches, label_numbers, one_a_row
from kmlsh._pruning.indexed import against_index
from kmlsh._recall.estimate import EXACT
from kmlsh._tables.search import nearest
from kmlsh._tables.searcher import Queries


class TableSource(NamedTuple):
    asking: Matrix
    stored: Matrix
    labels: Longs | None = None  # of the asking rows, and then of the stored ones

    def matched(self, radius: float, goal: Goal, workers: Workers) -> Matched:
        if not len(self.stored):
            return Matched(Matches.none(len(self.asking)), EXACT, True)
        return against_table(self.asking, self.stored, self.labels, radius, goal, workers)

    def nearest(self, rows: Longs, goal: Goal, workers: Workers) -> Doubles:
        """How far a few of the asking rows are from the stored ones, whatever their labels."""
        if not len(self.stored):
            return np.full(len(rows), np.inf)
        exact = goal._replace(recall=1.0)
        return nearest_graph(self.stored, self.asking[rows], 1, exact, workers).distances[:, 0]


class IndexSource(NamedTuple):
    asking: Matrix
    snapshot: Snapshot

    def matched(self, radius: float, goal: Goal, workers: Workers) -> Matched:
        """By id."""
        snapshot = self.snapshot
        if found := against_index(self.asking, snapshot, radius, goal, workers):
            return found
        rows = snapshot.live_rows()
        found = TableSource(self.asking, snapshot.vectors[rows]).matched(radius, goal, workers)
        places = found.matches.rows
        places[places != NONE] = snapshot.ids[rows[places[places != NONE]]]
        return found

    def nearest(self, rows: Longs, goal: Goal, workers: Workers) -> Doubles:
        if not len(self.snapshot):
            return np.full(len(rows), np.inf)
        return nearest(self.snapshot.searcher, Queries(self.asking[rows]), 1, workers)[0][:, 0]


Source = TableSource | IndexSource


def checked_sources(X: Any, against: Any, by: Any, metric: str) -> tuple[Matrix, list[Source]]:
    """The rows of X, and the sources. An index that scales its rows sets the scale of all."""
    named = _named(against)
    if against is not None and by is not None:
        _check_labels(by, named)
    indexes = {name: given for name, given in named.items() if isinstance(given, Index)}
    scaler = _scaling_index(indexes, metric)
    if _is_empty(X):
        return np.empty((0, 1)), []
    sources: list[Source] = []
    for place, (name, given) in enumerate(named.items(), 1):
        if isinstance(given, Index):
            sources.append(IndexSource(given._queries(X, "X"), given._snapshot))
            continue
        if _is_empty(given):
            asking = (
                checked_sides(X, None, metric)[0] if scaler is None else scaler._queries(X, "X")
            )
            stored = asking[:0]
        elif scaler is None:
            stored, matched = checked_sides(X, given, metric, name)
            assert matched is not None
            asking = matched
        else:
            asking, stored = scaler._queries(X, "X"), scaler._queries(given, name)
        labels = None
        if by is not None:
            ours = one_a_row("by[0]", by[0], len(asking))
            theirs = one_a_row(f"by[{place}]", by[place], len(stored))
            labels = label_numbers(np.concatenate([ours.astype(object), theirs.astype(object)]))
        sources.append(TableSource(asking, stored, labels))
    return sources[0].asking if sources else checked_sides(X, None, metric)[0], sources


def _named(against: Any) -> dict[str, Any]:
    """A list is one table if it holds rows, and otherwise a list of sources."""
    if against is None:
        return {}
    if isinstance(against, list | tuple) and (not against or _is_source(against[0])):
        return {f"against[{place}]": given for place, given in enumerate(against)}
    return {"against": against}


def _is_source(given: Any) -> bool:
    if isinstance(given, list | tuple):
        return not given or not np.isscalar(given[0])
    return isinstance(given, Index | frames.ReadRows) or len(getattr(given, "shape", ())) > 1


def _is_empty(given: Any) -> bool:
    rows = given.vectors if isinstance(given, frames.ReadRows) else given
    return not rows if isinstance(rows, list | tuple) else getattr(rows, "shape", ())[:1] == (0,)


def _check_labels(by: Any, named: dict[str, Any]) -> None:
    for name, given in named.items():
        if isinstance(given, Index):
            raise ValueError(f"by needs a label for every row, but {name} is an index, with none")
    if not isinstance(by, tuple) or len(by) != 1 + len(named):
        shape = "a pair" if len(named) == 1 else "a tuple"
        listed = "".join(f", labels of {name}" for name in named)
        raise ValueError(f"with against, by must be {shape}: (labels of X{listed})")


def _scaling_index(indexes: dict[str, Index], metric: str) -> Index | None:
    """One radius must mean the same in all of them."""
    for name, index in indexes.items():
        if index.metric != metric:
            raise ValueError(
                f"{name} is an index for metric={index.metric!r}, but the metric here is {metric!r}"
            )
    snapshots = [index._snapshot for index in indexes.values()]
    if all(snapshot.scaling is None for snapshot in snapshots):
        return None
    first, *others = (np.array(snapshot.scaling or ()) for snapshot in snapshots)
    if not all(np.array_equal(first, other) for other in others):
        raise ValueError(
            "the indexes were not standardized alike, so one radius would not mean the same in "
            "each; prune against one at a time"
        )
    return next(iter(indexes.values()))
