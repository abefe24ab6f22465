"""Tables planned for one join, and the rows that will query them."""

from dataclasses import dataclass, replace

import numpy as np

from kmlsh._base.arrays import Doubles, Longs, Matrix
from kmlsh._base.checks import check_queries, check_vectors
from kmlsh._base.workers import Workers
from kmlsh._joins.mutual import mutual_graph
from kmlsh._recall.estimate import Recall, warn_if_short
from kmlsh._recall.pilot import Workload
from kmlsh._recall.planner import Samples, plan
from kmlsh._store.store import Store
from kmlsh._tables.search import nearest
from kmlsh._tables.searcher import Queries, Question, Searcher


@dataclass(frozen=True)
class PlannedJoin:
    """The store is in cell order: stored row r is the caller's row `rows[r]`.

    In a self-join the queries are the stored rows in that order, and each leaves itself out.
    """

    searcher: Searcher
    queries: Queries
    rows: Longs
    recall: Recall
    samples: Samples | None

    @property
    def self_join(self) -> bool:
        return self.queries.own_rows is not None

    def nearest(self, k: int, recall: float, workers: Workers) -> tuple[Doubles, Longs, Recall]:
        """(queries, k) distances and rows in the caller's numbering, and their measured recall."""
        if not self.self_join:
            return *nearest(self.searcher, self.queries, k, workers), self.recall
        if self.samples is not None and (
            graph := mutual_graph(self.searcher, self.queries, self.samples, k, recall, workers)
        ):
            return graph
        return *nearest(self.searcher, self.queries[self.stored_rows()], k, workers), self.recall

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
) -> PlannedJoin:
    """Plan the join of `queries` with `vectors`, or of `vectors` with themselves.

    `each_pair_once` halves a radius self-join.
    """
    workload = Workload(
        len(vectors if queries is None else queries),
        is_join=True,
        self_join=queries is None,
        later_only=each_pair_once and queries is None,
        mutual=question.k is not None and queries is None,
    )
    store = Store.of(vectors, metric, workers, question.radius)
    planned = plan(store, question, recall, workload, queries, seed, workers)
    warn_if_short(planned.recall, recall, stacklevel=4)
    rows = planned.order.astype(np.int64)
    searcher = replace(planned.searcher, ids=rows)
    workers.stage = "Joining"
    if queries is not None:
        return PlannedJoin(searcher, Queries(queries), rows, planned.recall, planned.samples)
    homes = searcher.tables[0].listed.labels
    asking = Queries.stored(searcher.store, later_only=workload.later_only, homes=homes)
    return PlannedJoin(searcher, asking, rows, planned.recall, planned.samples)
