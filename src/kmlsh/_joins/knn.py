"""The k nearest neighbours of every row."""

import numpy as np
from numpy.typing import ArrayLike

from kmlsh._base.arrays import Matrix
from kmlsh._base.checks import check_k
from kmlsh._base.limits import check_result_size
from kmlsh._base.workers import Workers
from kmlsh._joins.planned import Goal, checked_sides, nearest_rows
from kmlsh._joins.results import Graph
from kmlsh._recall.estimate import EXACT
from kmlsh._rows.groups import Distinct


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
    goal = Goal.checked(recall, metric, seed)
    with Workers(threads, progress) as workers:
        vectors, queries = checked_sides(X, Y, goal.metric)
        if queries is None:
            k = check_k(k, len(vectors) - 1, f"other rows for each of the {len(vectors)} in X")
        else:
            k = check_k(k, len(vectors), "rows in Y")
        n_queries = len(vectors if queries is None else queries)
        check_result_size(n_queries * k, 16, "build an Index and call knn_search on parts of X")
        return nearest_graph(vectors, queries, k, goal, workers)


def nearest_graph(
    vectors: Matrix, queries: Matrix | None, k: int, goal: Goal, workers: Workers
) -> Graph:
    distinct = Distinct.of(vectors)
    count = min(k, len(distinct.vectors) - (queries is None))
    if count:
        distances, ids, measured = nearest_rows(distinct.vectors, queries, count, goal, workers)
    else:
        distances, ids, measured = np.empty((1, 0)), np.empty((1, 0), np.int64), EXACT
    if distinct.has_copies and queries is None:
        distances, ids = distinct.expand_own(distances, ids, k + 1)
        distances, ids = distances[distinct.groups], ids[distinct.groups]
        others = ids != np.arange(len(ids))[:, None]
        others[others.all(axis=1), -1] = False
        distances, ids = distances[others].reshape(-1, k), ids[others].reshape(-1, k)
    elif distinct.has_copies:
        distances, ids = distinct.expand(distances, ids, k)
    return Graph(distances, ids, measured, len(vectors))
