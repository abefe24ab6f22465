"""HDBSCAN's spanning tree: the kNN graph's, with the edges added that no row's list has.

Those lie between groups of over k rows, which the graph leaves apart or joins by a detour.
"""

from itertools import count
from typing import Any

import numpy as np
from scipy.sparse import coo_matrix, csr_matrix
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree

from kmlsh._base.arrays import Doubles, Longs, Matrix
from kmlsh._base.limits import check_result_size
from kmlsh._base.workers import Workers
from kmlsh._joins.knn import nearest_graph
from kmlsh._joins.planned import Goal
from kmlsh._joins.results import Graph
from kmlsh._recall.estimate import EXACT, Recall
from kmlsh._rows.groups import Distinct
from kmlsh._rows.store import Store
from kmlsh.estimators._bridges import Islands
from kmlsh.estimators._hierarchy import NOISE, Edges, Hierarchy

_EXTRA_NEIGHBOURS = 15  # beyond the core's, for the edges between dense places
_NEAR_ISLANDS, _FEW_PAIRS = 10, 1 << 12  # that each is compared with; more, up to so many in all
_SMALLEST = 5e-324  # SciPy takes a length of 0 for no edge


def spanning_tree(
    vectors: Matrix, min_samples: int, alpha: float, goal: Goal, workers: Workers
) -> tuple[Edges, Recall]:
    """By ascending mutual reachability: the distance over `alpha`, or either core distance.

    Copies hang from the first of them, by its core distance, which no edge of theirs is under.
    """
    distinct = Distinct.of(vectors)
    if len(distinct.vectors) == 1:
        copies = np.arange(1, len(vectors))
        return Edges(np.zeros_like(copies), copies, np.zeros(len(copies))), EXACT
    tree, cores, listed_up_to, k, measured = _forest(distinct, min_samples, alpha, goal, workers)
    edges = _bridged(tree, distinct.vectors, cores, listed_up_to, k, alpha, goal, workers)
    if distinct.has_copies:
        groups, firsts = distinct.groups, np.unique(distinct.groups, return_index=True)[1]
        copies = np.flatnonzero(firsts[groups] != np.arange(len(groups)))
        hung = Edges(firsts[groups[copies]], copies, cores[groups[copies]])
        spanning = Edges(firsts[edges.left], firsts[edges.right], edges.lengths)
        edges = Edges.joined([hung, spanning]).ascending()
    return edges, measured


def _forest(
    distinct: Distinct, min_samples: int, alpha: float, goal: Goal, workers: Workers
) -> tuple[Any, Doubles, Doubles, int, Recall]:
    """The graph's, with each row's core distance and the length at which its list of k ends."""
    size = len(distinct.vectors)
    k = min(min_samples - 1 + _EXTRA_NEIGHBOURS, size - 1)
    while True:
        graph = nearest_graph(distinct.vectors, None, k, goal, workers)
        cores = _cores(graph, distinct, min_samples)
        # All rows within alpha times the core distance are equally near, so the graph needs them.
        if k == size - 1 or np.mean(graph.distances[:, -1] >= alpha * cores) >= goal.recall:
            break
        k = min(4 * k, size - 1)
        check_result_size(size * k, 40, "lower alpha")
    workers.stage = "Spanning the rows"
    lengths, measured = graph.distances, graph.recall
    lengths /= alpha
    listed_up_to = lengths[:, -1].copy()
    for least in cores[:, None], cores[graph.ids], _SMALLEST:
        np.maximum(lengths, least, out=lengths)
    adjacency = csr_matrix(
        (lengths.ravel(), graph.ids.ravel(), np.arange(size + 1) * k), (size, size)
    )
    del graph, lengths
    return minimum_spanning_tree(adjacency, overwrite=True), cores, listed_up_to, k, measured


def _cores(graph: Graph, distinct: Distinct, min_samples: int) -> Doubles:
    if distinct.has_copies:
        return distinct.expand_own(graph.distances, graph.ids, min_samples)[0][:, -1].copy()
    return graph.distances[:, min_samples - 2].copy() if min_samples > 1 else np.zeros(len(graph))


def _bridged(
    tree: Any,
    vectors: Matrix,
    cores: Doubles,
    known_up_to: Doubles,
    k: int,
    alpha: float,
    goal: Goal,
    workers: Workers,
) -> Edges:
    """Each round bridges the islands to their neighbours, which leaves fewer and larger ones."""
    rng, store, hints = np.random.default_rng(goal.seed), None, None
    for turn in count():
        labels = Hierarchy.condensed(_whole(tree), k + 1).islands(known_up_to)
        if labels.max() < 1:
            break
        store = store or Store.of(vectors, goal.metric, workers)
        islands = Islands.of(store, labels, goal, rng)
        near = max(_NEAR_ISLANDS << turn, _FEW_PAIRS // len(islands))
        edges, reached = islands.graph(islands.envoys, near, workers)
        is_last = near >= len(islands) - 1
        if hints is None:
            hints = [] if is_last else list(islands.shores(rng, workers))
        workers.stage = f"Joining {len(islands):,} groups"
        found = islands.bridges(islands.pairs_of(Edges.joined([edges, *hints])), workers)
        reach = np.maximum.reduce([found.lengths / alpha, cores[found.left], cores[found.right]])
        tree = _with_edges(tree, found._replace(lengths=reach))
        if is_last:
            break
        known_up_to = np.maximum(known_up_to, np.where(labels == NOISE, 0, reached[labels] / alpha))
    return _whole(tree)


def _with_edges(tree: Any, new: Edges) -> Any:
    size, old = tree.shape[0], _edges(tree)
    left, right, lengths = Edges.joined([old, new])
    # SciPy would add up the lengths of an edge that is given twice.
    once = np.unique(left * size + right, return_index=True)[1]
    places = left[once], right[once]
    return minimum_spanning_tree(coo_matrix((lengths[once] + _SMALLEST, places), tree.shape))


def _edges(tree: Any) -> Edges:
    edges = tree.tocoo()
    lengths = np.where(edges.data > _SMALLEST, edges.data, 0)
    return Edges(edges.row.astype(np.int64), edges.col.astype(np.int64), lengths)


def _whole(tree: Any) -> Edges:
    """Ascending, with edges of infinite length between the parts of a forest."""
    edges = _edges(tree).ascending()
    if len(edges.lengths) == tree.shape[0] - 1:
        return edges
    firsts: Longs = np.unique(connected_components(tree, directed=False)[1], return_index=True)[1]
    return Edges.joined([edges, Edges(firsts[:-1], firsts[1:], np.full(len(firsts) - 1, np.inf))])
