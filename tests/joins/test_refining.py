"""Graphs that are finished by sharing neighbours keep every promise of the others."""

import numpy as np
import pytest
from sklearn.neighbors import NearestNeighbors

import kmlsh
from kmlsh._joins import planned, refining

K = 10


@pytest.fixture(autouse=True)
def always_share(monkeypatch):
    calls = []

    def counted(*arguments):
        calls.append(1)
        return refining.refined_graph(*arguments)

    monkeypatch.setattr(planned, "is_worthwhile", lambda *_: True)
    monkeypatch.setattr(planned, "refined_graph", counted)
    yield
    assert calls, "the join was planned as exact, so it shared nothing"


@pytest.fixture(scope="module")
def vectors():
    """Whole numbers, so that many distances tie."""
    rng = np.random.default_rng(0)
    return np.rint(rng.normal(size=(16_000, 14)) @ rng.normal(size=(14, 96)) / 2)


@pytest.fixture(scope="module")
def kth_distances(vectors):
    return NearestNeighbors(n_neighbors=K).fit(vectors).kneighbors()[0][:, -1:]


@pytest.mark.parametrize("first_misses", [2.6, 9], ids=["sharing suffices", "rows search again"])
def test_the_target_holds_and_rows_are_true_and_sorted(
    vectors, kth_distances, first_misses, monkeypatch
):
    monkeypatch.setattr(refining, "_FIRST_MISSES", first_misses)
    graph = kmlsh.knn_join(vectors, K, recall=0.9)
    recall = np.mean(graph.distances <= kth_distances + 1e-6)
    assert 0.9 <= recall < 1
    assert graph.recall.value == pytest.approx(recall, abs=0.02)
    ids, distances = graph.ids[::8], graph.distances[::8]
    assert np.array_equal(distances, np.linalg.norm(vectors[ids] - vectors[::8, None], axis=2))
    assert (graph.ids != np.arange(len(vectors))[:, None]).all()
    farther, later = np.diff(graph.distances), np.diff(graph.ids)
    assert (farther == 0).any()
    assert ((farther > 0) | ((farther == 0) & (later > 0))).all()


def test_threads_change_nothing(vectors):
    one, three = (kmlsh.knn_join(vectors, K, recall=0.9, threads=threads) for threads in (1, 3))
    assert np.array_equal(one.ids, three.ids)
    assert one.recall == three.recall
