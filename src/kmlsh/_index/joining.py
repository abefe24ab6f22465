"""`knn_join`, which stands with the index since a large join by inner product walks one's links."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from kmlsh._base.arrays import Matrix
from kmlsh._base.checks import check_k
from kmlsh._base.limits import check_result_size
from kmlsh._base.workers import Workers
from kmlsh._index import building
from kmlsh._joins.knn import nearest_graph
from kmlsh._joins.planned import Goal, checked_sides
from kmlsh._joins.results import Graph
from kmlsh._recall.estimate import EXACT
from kmlsh._rows.metric import Metric
from kmlsh._rows.store import Store
from kmlsh._rows.vectors import Vectors
from kmlsh._tables.search import AnySearcher, nearest
from kmlsh._tables.searcher import Queries, Question, Searcher
from kmlsh._tables.walker import Walker

_LINKING_COST = 20_000  # queries by brute force; and a walk costs what as many rows do there


def knn_join(
    X: ArrayLike,
    k: int,
    Y: ArrayLike | None = None,
    *,
    recall: float = 0.95,
    metric: str = "euclidean",
    seed: int = 0,
    threads: int | None = None,
    progress: bool | None = None,
) -> Graph:
    """For each row of X, its k nearest rows of Y; without Y, its k nearest other rows of X.

    The result has (len(X), k) `distances` and `ids`, and the measured `recall`.
    """
    goal = Goal.checked(recall, metric, seed, only_ranks=True)
    with Workers(threads, progress) as workers:
        vectors, queries = checked_sides(X, Y, goal.metric)
        if queries is None:
            k = check_k(k, len(vectors) - 1, f"other rows for each of the {len(vectors)} in X")
        else:
            k = check_k(k, len(vectors), "rows in Y")
        n_queries = len(vectors if queries is None else queries)
        check_result_size(n_queries * k, 16, "build an Index and call knn_search on parts of X")
        graph = _product_graph if Metric.named(goal.metric).is_product else nearest_graph
        return graph(vectors, queries, k, goal, workers)


def _product_graph(
    vectors: Matrix, queries: Matrix | None, k: int, goal: Goal, workers: Workers
) -> Graph:
    """Rows that share a cell are near each other, and that says little of their products."""
    store = Store.of(Vectors(vectors, borrowed=True), goal.metric, workers)
    asking = Queries.stored(store) if queries is None else Queries(queries)
    searcher: AnySearcher = Searcher.brute_force(store)
    measured = EXACT
    if _LINKING_COST * (len(store) + len(asking)) < len(store) * len(asking):
        question = Question(k=k)
        built = building.build_planned(store, question, goal.recall, queries, goal.seed, workers)
        assert built.promise is not None
        store, ids, measured = (
            built.searcher.store,
            built.order.astype(np.int64),
            built.promise.recall,
        )
        searcher = replace(built.searcher, ids=ids)
        if built.links is not None:
            guide = store.codec, built.searcher.tables[0].tree
            searcher = Walker(built.links, store.vectors, len(store), ids=ids, guide=guide)
        if queries is None:
            asking = Queries.stored(store)[np.argsort(ids)]
    workers.stage = "Joining"
    return Graph(*nearest(searcher, asking, k, workers), measured, len(vectors))
