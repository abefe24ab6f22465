"""The k nearest neighbours of every row."""

import numpy as np

from kmlsh._base.arrays import Matrix
from kmlsh._base.workers import Workers
from kmlsh._joins.planned import Goal, nearest_rows
from kmlsh._joins.results import Graph
from kmlsh._recall.estimate import EXACT
from kmlsh._rows.groups import Distinct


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
