"""HDBSCAN's spanning tree: the kNN graph's, with the edges added that no row's list has.

Those lie between groups of over k rows, which the graph leaves apart or joins by a detour.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.sparse import coo_matrix, csr_matrix
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree

from kmlsh._base.arrays import Doubles, Longs, Matrix
from kmlsh._base.limits import check_result_size
from kmlsh._base.workers import Workers
from kmlsh._joins.knn import nearest_graph
from kmlsh._joins.planned import Goal
from kmlsh._recall.estimate import Recall
from kmlsh._rows.store import Store
from kmlsh._tables.search import nearest
from kmlsh._tables.searcher import Queries, Searcher
from kmlsh.estimators._hierarchy import Edges, Hierarchy

_EXTRA_NEIGHBOURS = 15  # beyond the core's, for the edges between dense places
_EXACT_PAIRS = 2e10  # that one round of joining may compare
_GATHERING = 64  # comparisons, which take as long as it does to fetch a row for them
_HOPS = 4  # from side to side, where not every row can ask
_SMALLEST = 5e-324  # SciPy takes a length of 0 for no edge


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
    workers.stage = "Spanning the rows"
    lengths, measured = graph.distances, graph.recall
    lengths /= alpha
    listed_up_to = lengths[:, -1].copy()
    for least in cores[:, None], cores[graph.ids], _SMALLEST:
        np.maximum(lengths, least, out=lengths)
    adjacency = csr_matrix(
        (lengths.ravel(), graph.ids.ravel(), np.arange(count + 1) * k), (count, count)
    )
    del graph, lengths
    tree, store = (
        minimum_spanning_tree(adjacency, overwrite=True),
        Store.of(vectors, goal.metric, workers),
    )

    def with_edges(tree: Any, left: Longs, right: Longs, distances: Doubles) -> Any:
        reach = np.maximum.reduce([distances / alpha, cores[left], cores[right]]) + _SMALLEST
        new = np.unique(left * count + right, return_index=True)[1]
        old = tree.tocoo()  # SciPy would add up the lengths of an edge that is given twice
        new = new[
            ~np.isin(left[new] * count + right[new], old.row.astype(np.int64) * count + old.col)
        ]
        return minimum_spanning_tree(
            tree + coo_matrix((reach[new], (left[new], right[new])), tree.shape)
        )

    while (components := connected_components(tree, directed=False))[0] > 1:
        workers.stage = f"Joining {components[0]:,} components"
        tree = with_edges(tree, *_bridges(store, components[1], workers))
    workers.stage = "Checking splits"
    hierarchy = Hierarchy.condensed(_ascending(tree), k + 1)
    if shortcuts := list(_shortcuts(store, hierarchy, listed_up_to, alpha, workers)):
        tree = with_edges(tree, *map(np.concatenate, zip(*shortcuts, strict=True)))
    return _ascending(tree), measured


def _ascending(tree: Any) -> Edges:
    edges = tree.tocoo()
    order = np.argsort(edges.data, kind="stable")
    left, right = (side[order].astype(np.int64) for side in (edges.row, edges.col))
    return Edges(left, right, np.where(edges.data > _SMALLEST, edges.data, 0)[order])


def _nearest_among(store: Store, asking: Longs, others: Longs, workers: Workers) -> Edges:
    brute = Searcher.brute_force(store.take(others, workers))
    found, places = nearest(
        brute, Queries(store.vectors.given, asking.astype(np.uint32)), 1, workers
    )
    return Edges(asking, others[places[:, 0]], found[:, 0])


def _shortcuts(
    store: Store, hierarchy: Hierarchy, listed_up_to: Doubles, alpha: float, workers: Workers
) -> Iterator[Edges]:
    """Pairs across a split that are nearer than it. Both ends have lists that stop short of it."""
    budget, rng = _EXACT_PAIRS, np.random.default_rng(0)
    for first, second, density in hierarchy.splits():
        sides = [side[listed_up_to[side] * density < 1] for side in (first, second)]
        asking, others = sorted(sides, key=len)
        if not len(asking):
            continue
        most = int(budget / 4 / len(others)) - _GATHERING
        if most < _HOPS:
            return
        turns = [others] if len(asking) <= most else [others, asking] * (_HOPS // 2)
        if len(turns) > 1:
            asking = rng.choice(asking, most // _HOPS, replace=False)
        for others in turns:
            budget -= (len(asking) + _GATHERING) * len(others)
            found = _nearest_among(store, asking, others, workers)
            if (nearer := found.lengths * density < alpha).any():
                yield Edges(found.left[nearer], found.right[nearer], found.lengths[nearer])
            asking = np.unique(found.right)


def _bridges(store: Store, labels: Matrix, workers: Workers) -> Edges:
    """For each component but the largest, its nearest pair with another.

    Every row asks if that is affordable. Otherwise some do, and each pair hops from side to side.
    """
    sizes = np.bincount(labels)
    order = np.argsort(labels, kind="stable")
    asking = np.flatnonzero(labels != sizes.argmax())
    share = _EXACT_PAIRS / float(((len(labels) - sizes[labels[asking]]) * 1.0).sum())
    if share < 1:
        some = np.random.default_rng(0).random(len(labels)) < share / _HOPS
        some[order[np.cumsum(sizes) - 1]] = True
        asking = asking[some[asking]]
    found = []
    for _ in range(1 if share >= 1 else _HOPS):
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
            _, nearby, lengths = _nearest_among(store, asking, theirs, workers)
            better = lengths < distances[asking]
            distances[asking[better]], others[asking[better]] = lengths[better], nearby[better]
            _nearest_outside(store, ours, labels, asks, distances, others, workers)
