"""Chooses how a join is done: cell by cell, or by a search for every row."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from kmlsh._base.arrays import Doubles, Longs, Matrix
from kmlsh._base.checks import check_queries, check_recall, check_seed
from kmlsh._base.frames import coordinate_labels
from kmlsh._base.workers import Workers
from kmlsh._joins.clumps import nearest_by_clumps
from kmlsh._joins.self_graph import self_graph
from kmlsh._joins.self_pairs import PlannedPairs, self_pairs
from kmlsh._recall import planner
from kmlsh._recall.estimate import Recall, pooled, warn_if_short
from kmlsh._recall.pilot import Workload
from kmlsh._rows.groups import find_clumps
from kmlsh._rows.metric import Metric, check_metric
from kmlsh._rows.store import Store
from kmlsh._tables import search
from kmlsh._tables.searcher import Queries, Question, Searcher

_LONGEST_LIST = 200  # each hit moves a whole list, so longer ones go to the searcher


class Goal(NamedTuple):
    """What every join is told."""

    recall: float
    metric: str
    seed: int

    @classmethod
    def checked(
        cls, recall: object, metric: object, seed: object, *, only_ranks: bool = False
    ) -> "Goal":
        return cls(
            check_recall(recall), check_metric(metric, only_ranks=only_ranks), check_seed(seed)
        )


@dataclass(frozen=True)
class TableJoin:
    """The store is in cell order: stored row r is the caller's row `rows[r]`.

    In a self-join the queries are the stored rows in that order, and each leaves itself out.
    """

    searcher: Searcher
    queries: Queries
    rows: Longs
    recall: Recall

    def stored_rows(self) -> Longs:
        """The inverse of `rows`."""
        stored = np.empty_like(self.rows)
        stored[self.rows] = np.arange(len(stored))
        return stored


def checked_sides(
    X: object, Y: object, metric: str, name: str = "Y"
) -> tuple[Matrix, Matrix | None]:
    """The rows to store, and those that query them; None for a self-join."""
    if Y is None:
        return Metric.named(metric).checked_rows("X", X)[0], None
    stored, packing = Metric.named(metric).checked_rows(name, Y)
    if packing is not None:
        return stored, packing.words("X", X, coordinate_labels(Y))
    return stored, check_queries("X", X, stored.shape[1], coordinate_labels(Y))


def plan_table(
    store: Store, queries: Matrix | None, question: Question, goal: Goal, workers: Workers
) -> TableJoin:
    """Plan the join of `queries` with the stored rows, or of those with themselves."""
    n_queries = len(store if queries is None else queries)
    workload = Workload(n_queries, is_join=True)
    planned = planner.plan(store, question, goal.recall, workload, queries, goal.seed, workers)
    rows = planned.order.astype(np.int64)
    searcher = replace(planned.searcher, ids=rows)
    workers.stage = "Joining"
    if queries is not None:
        return TableJoin(searcher, Queries(queries), rows, planned.recall)
    asking = Queries.stored(searcher.store, homes=searcher.tables[0].listed.labels)
    return TableJoin(searcher, asking, rows, planned.recall)


def nearest_rows(
    vectors: Matrix, queries: Matrix | None, k: int, goal: Goal, workers: Workers
) -> tuple[Doubles, Longs, Recall]:
    """(queries, k) distances and rows, and their measured recall."""
    found = _nearest_rows(vectors, queries, k, goal, workers)
    warn_if_short(found[2], goal.recall, stacklevel=4)
    return found


def _nearest_rows(
    vectors: Matrix, queries: Matrix | None, k: int, goal: Goal, workers: Workers
) -> tuple[Doubles, Longs, Recall]:
    worth_planning = len(vectors) > planner.SMALL_ROWS and goal.recall <= planner.HIGHEST_RECALL
    if queries is None and worth_planning and k <= _LONGEST_LIST:
        if 8 * k <= len(vectors) and (graph := self_graph(vectors, k, *goal, workers)):
            return graph
        goal = goal._replace(recall=1.0)
    store, recalls = Store.of(vectors, goal.metric, workers), []
    if queries is None:
        join = plan_table(store, None, Question(k=k), goal, workers)
        asking = join.queries[join.stored_rows()]
        return *search.nearest(join.searcher, asking, k, workers), join.recall

    def planned(among: Store, asking: Queries) -> tuple[Doubles, Longs]:
        join = plan_table(among, asking.vectors(), Question(k=k), goal, workers)
        recalls.append((join.recall, len(asking)))
        return search.nearest(join.searcher, join.queries, k, workers)

    clumps = find_clumps(store, workers)
    return *nearest_by_clumps(store, clumps, Queries(queries), k, planned, workers), pooled(recalls)


def plan_pairs(vectors: Matrix, radius: float, goal: Goal, workers: Workers) -> PlannedPairs:
    """The join of the rows with themselves, ready to be listed, counted or merged."""
    planned = self_pairs(vectors, radius, *goal, workers)
    warn_if_short(planned.expected, goal.recall, stacklevel=4)
    workers.stage = "Joining"
    return planned
