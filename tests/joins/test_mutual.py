"""Graphs whose rows serve each other keep every promise of the others."""

import numpy as np
import pytest
from sklearn.neighbors import NearestNeighbors

import kmlsh
from kmlsh._joins import mutual, planned
from support import plans


@pytest.fixture
def finished(monkeypatch):
    """For each graph that was planned as approximate, whether the shared lists gave it."""
    outcomes = []

    def watched(*arguments):
        graph = mutual.mutual_graph(*arguments)
        outcomes.append(graph is not None)
        return graph

    monkeypatch.setattr(planned, "mutual_graph", watched)
    return outcomes


def rows(kind, count=3_000):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(count, 10)) @ rng.normal(size=(10, 40))
    return np.rint(X / 2) if kind == "whole" else X  # whole numbers make many distances tie


def true_recall(graph, X):
    k = graph.ids.shape[1]
    kth = NearestNeighbors(n_neighbors=k, algorithm="kd_tree").fit(X).kneighbors()[0][:, -1:]
    return np.mean(graph.distances <= kth * (1 + 1e-9))


@pytest.mark.parametrize(("kind", "k"), [("whole", 10), ("real", 1), ("real", 10), ("real", 90)])
def test_the_target_holds_and_rows_are_true_and_sorted(kernel, finished, kind, k):
    X = rows(kind)
    with plans.approximate():
        graph = kmlsh.knn_join(X, k, recall=0.9)
    assert finished == [True]
    recall = true_recall(graph, X)
    assert 0.9 <= recall < 1
    assert graph.recall.value == pytest.approx(recall, abs=0.04)
    ids, distances = graph.ids[::8], graph.distances[::8]
    assert distances == pytest.approx(np.linalg.norm(X[ids] - X[::8, None], axis=2), rel=1e-12)
    assert (graph.ids != np.arange(len(X))[:, None]).all()
    farther, later = np.diff(graph.distances), np.diff(graph.ids)
    assert ((farther > 0) | ((farther == 0) & (later > 0))).all()


@pytest.mark.parametrize("kind", ["whole", "real"])
def test_threads_change_nothing(finished, kind):
    with plans.approximate():
        graphs = [kmlsh.knn_join(rows(kind), 10, recall=0.9, threads=n) for n in (1, 3, 16)]
    assert all(finished)
    for graph in graphs[1:]:
        assert np.array_equal(graph.ids, graphs[0].ids)
        assert graph.recall == graphs[0].recall


def test_rows_outside_the_codes_range_are_ranked_by_true_distance(finished, monkeypatch):
    X = rows("whole")
    X[::30, 0] += np.linspace(500, 5_000, 100)  # their codes would put them all in one place
    codec = kmlsh._store.store.byte_codec("euclidean", rows("whole"))
    monkeypatch.setattr(kmlsh._store.store, "_choose_codec", lambda *_: codec)
    with plans.approximate():
        graph = kmlsh.knn_join(X, 5, recall=0.95)
    assert finished == [True]
    kth = NearestNeighbors(n_neighbors=5, algorithm="kd_tree").fit(X).kneighbors()[0][:, -1:]
    assert np.mean((graph.distances <= kth * (1 + 1e-9))[::30]) > 0.8


def test_codes_that_cannot_tell_neighbours_apart_are_not_trusted(finished):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(3_000, 4)) * 1e-9 + np.repeat(rng.normal(size=(30, 4)), 100, axis=0)
    with plans.approximate():
        graph = kmlsh.knn_join(X, 10, recall=0.9)
    assert finished == [False]
    assert true_recall(graph, X) >= 0.9
