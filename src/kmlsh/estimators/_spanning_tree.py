"""HDBSCAN's spanning tree: the kNN graph's, with components joined by their nearest rows."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_matrix, csr_matrix
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree

from kmlsh._base.arrays import Doubles, Longs, Matrix
from kmlsh._base.limits import check_result_size
from kmlsh._base.workers import Workers
from kmlsh._joins.knn import nearest_graph
from kmlsh._joins.planned import Goal
from kmlsh._recall.estimate import Recall
from kmlsh._store.store import Store
from kmlsh._tables.search import nearest
from kmlsh._tables.searcher import Queries, Searcher

_EXTRA_NEIGHBOURS = 15  # beyond the core's, for the edges between dense places
_EXACT_PAIRS = 2e10  # that one round of joining may compare
_WALKS = 4  # from side to side, where not every row can ask
_SMALLEST = 5e-324  # SciPy takes a length of 0 for no edge


class Edges(NamedTuple):
    left: Longs
    right: Longs
    lengths: Doubles


def spanning_tree(
    vectors: Matrix, min_samples: int, alpha: float, goal: Goal, workers: Workers
) -> tuple[Edges, Recall]:
    """By ascending mutual reachability: the distance over `alpha`, or either core distance."""
    count = len(vectors)
    k = min(min_samples - 1 + _EXTRA_NEIGHBOURS, count - 1)
    while True:
        graph = nearest_graph(vectors, None, k, goal, workers)
        cores = graph.distances[:, min_samples - 2].copy() if min_samples > 1 else np.zeros(count)
        # All rows within alpha times the core distance are equally near, so the graph needs them.
        if k == count - 1 or np.mean(graph.distances[:, -1] >= alpha * cores) >= goal.recall:
            break
        k = min(4 * k, count - 1)
        check_result_size(count * k, 40, "lower alpha")
    workers.stage = "Linking rows"
    lengths, measured = graph.distances, graph.recall
    lengths /= alpha
    for floor in cores[:, None], cores[graph.ids], _SMALLEST:
        np.maximum(lengths, floor, out=lengths)
    links = csr_matrix(
        (lengths.ravel(), graph.ids.ravel(), np.arange(count + 1) * k), (count, count)
    )
    del graph, lengths
    tree, store = minimum_spanning_tree(links, overwrite=True), None
    while (components := connected_components(tree, directed=False))[0] > 1:
        store = store or Store.of(vectors, goal.metric, workers)
        workers.stage = f"Joining {components[0]:,} components"
        left, right, distances = _bridges(store, components[1], workers)
        reach = np.maximum.reduce([distances / alpha, cores[left], cores[right]])
        tree = minimum_spanning_tree(
            tree + coo_matrix((reach + _SMALLEST, (left, right)), tree.shape)
        )
    edges = tree.tocoo()
    order = np.argsort(edges.data, kind="stable")
    left, right = (side[order].astype(np.int64) for side in (edges.row, edges.col))
    return Edges(left, right, np.where(edges.data > _SMALLEST, edges.data, 0)[order]), measured


def _bridges(store: Store, labels: Matrix, workers: Workers) -> Edges:
    """For each component but the largest, its nearest pair with another.

    Every row asks if that is affordable. Otherwise some do, and each pair walks from side to side.
    """
    sizes = np.bincount(labels)
    order = np.argsort(labels, kind="stable")
    asking = np.flatnonzero(labels != sizes.argmax())
    share = _EXACT_PAIRS / float(((len(labels) - sizes[labels[asking]]) * 1.0).sum())
    if share < 1:
        some = np.random.default_rng(0).random(len(labels)) < share / _WALKS
        some[order[np.cumsum(sizes) - 1]] = True
        asking = asking[some[asking]]
    found = []
    for _ in range(1 if share >= 1 else _WALKS):
        distances, others = np.full(len(labels), np.inf), np.zeros(len(labels), np.int64)
        _nearest_outside(
            store,
            order,
            labels,
            np.isin(np.arange(len(labels)), asking),
            distances,
            others,
            workers,
        )
        found.append(Edges(asking, others[asking], distances[asking]))
        asking = np.unique(others[asking])
    left, right, lengths = map(np.concatenate, zip(*found, strict=True))
    by_length = np.argsort(lengths, kind="stable")
    ends = np.stack([labels[left], labels[right]], axis=1)[by_length]
    components, firsts = np.unique(ends, return_index=True)
    kept = np.unique(by_length[firsts[components != sizes.argmax()] // 2])
    return Edges(left[kept], right[kept], lengths[kept])


def _nearest_outside(
    store: Store,
    rows: Longs,
    labels: Matrix,
    asks: Matrix,
    distances: Doubles,
    others: Longs,
    workers: Workers,
) -> None:
    """`rows` are in the order of their labels. Each half of them asks the other, and so on down."""
    borders = np.flatnonzero(np.diff(labels[rows])) + 1
    if not len(borders):
        return
    halves = np.split(rows, [borders[np.abs(borders - len(rows) / 2).argmin()]])
    for ours, theirs in halves, halves[::-1]:
        if len(asking := ours[asks[ours]]):
            brute = Searcher.brute_force(store.take(theirs, workers))
            found, places = nearest(
                brute, Queries(store.vectors.given, asking.astype(np.uint32)), 1, workers
            )
            better = found[:, 0] < distances[asking]
            distances[asking[better]], others[asking[better]] = (
                found[better, 0],
                theirs[places[better, 0]],
            )
            _nearest_outside(store, ours, labels, asks, distances, others, workers)
