"""Tables planned for one join, and the rows that will query them."""

from dataclasses import dataclass, replace

import numpy as np

from kmlsh._base.arrays import Doubles, Longs, Matrix
from kmlsh._base.checks import check_queries, check_vectors
from kmlsh._base.workers import Workers
from kmlsh._joins.mutual import mutual_graph
from kmlsh._recall.costs import Workload
from kmlsh._recall.estimate import Recall
from kmlsh._recall.planner import Evidence, plan
from kmlsh._store.store import Store
from kmlsh._tables.batch import Target
from kmlsh._tables.queries import Queries, Question
from kmlsh._tables.search import nearest


@dataclass(frozen=True)
class PlannedJoin:
    """The store is in cell order: stored row r is the caller's row `rows[r]`.

    In a self-join the queries are the stored rows in that order, and each leaves itself out.
    """

    target: Target
    queries: Queries
    rows: Longs
    recall: Recall
    evidence: Evidence | None

    @property
    def self_join(self) -> bool:
        return self.queries.own_rows is not None

    def nearest(self, k: int, recall: float, workers: Workers) -> tuple[Doubles, Longs, Recall]:
        """(queries, k) distances and rows in the caller's numbering, and their measured recall."""
        if not self.self_join:
            return *nearest(self.target, self.queries, k, workers), self.recall
        if self.evidence is not None and (
            graph := mutual_graph(self.target, self.queries, self.evidence, k, recall, workers)
        ):
            return graph
        return *nearest(self.target, self.queries[self.stored_rows()], k, workers), self.recall

    def stored_rows(self) -> Longs:
        """The inverse of `rows`."""
        stored = np.empty_like(self.rows)
        stored[self.rows] = np.arange(len(stored))
        return stored


def checked_sides(X: object, Y: object) -> tuple[Matrix, Matrix | None]:
    """The rows to store, and those that query them; None for a self-join."""
    if Y is None:
        return check_vectors("X", X), None
    stored = check_vectors("Y", Y)
    return stored, check_queries("X", X, stored.shape[1])


def plan_join(
    vectors: Matrix,
    queries: Matrix | None,
    question: Question,
    recall: float,
    metric: str,
    seed: int,
    workers: Workers,
    *,
    each_pair_once: bool = False,
    one_table: bool = False,
) -> PlannedJoin:
    """Plan the join of `queries` with `vectors`, or of `vectors` with themselves.

    `each_pair_once` halves a radius self-join; `one_table` is for reducers that count.
    """
    workload = Workload(
        len(vectors if queries is None else queries),
        is_join=True,
        self_join=queries is None,
        later_only=each_pair_once and queries is None,
        mutual=question.k is not None and queries is None,
        max_tables=1 if one_table else Workload.max_tables,
    )
    store = Store.of(vectors, metric, workers, question.radius)
    planned = plan(store, question, recall, workload, queries, seed, workers)
    rows = planned.order.astype(np.int64)
    target = replace(planned.target, ids=rows)
    workers.stage = "Joining"
    if queries is not None:
        return PlannedJoin(target, Queries(queries), rows, planned.recall, planned.evidence)
    homes = np.stack([table.labels() for table in target.tables])
    asking = Queries.stored(target.store, later_only=workload.later_only, homes=homes)
    return PlannedJoin(target, asking, rows, planned.recall, planned.evidence)
