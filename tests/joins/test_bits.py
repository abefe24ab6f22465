import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.csgraph import connected_components

import kmlsh
from kmlsh._joins import self_pairs
from support import brute
from support.bits import BIT_METRICS, bit_distances, bit_rows, scipy_distances, with_near_copies

pytestmark = pytest.mark.parametrize("metric", BIT_METRICS)


def found_by(pairs, shape):
    return brute.as_matrix(pairs.left, pairs.right, pairs.distances, shape)


@given(
    n_bits=st.sampled_from([1, 7, 32, 64, 65, 128, 166, 520, 2_048]),
    n_queries=st.sampled_from([1, 2, 5, 12, 40]),
    density=st.sampled_from([0.02, 0.5]),
)
def test_exact_joins_agree_with_scipy(kernel, metric, n_bits, n_queries, density):
    X, Q = bit_rows(150, n_bits, density=density), bit_rows(n_queries, n_bits, 1, density=density)
    X[3] = Q[0] = False
    X[4] = True
    truth = scipy_distances(Q, X, metric)
    distances, ids = kmlsh.knn_join(Q, 7, X, metric=metric)
    brute.assert_nearest(distances, ids, truth)
    radius = distances[-1, -1]
    pairs = kmlsh.radius_join(Q, radius, np.packbits(X, axis=1), metric=metric)
    assert np.array_equal(
        ~np.isnan(found_by(pairs, truth.shape)), bit_distances(Q, X, metric) <= radius
    )
    brute.assert_nearest(
        *kmlsh.knn_join(X, 3, metric=metric), brute.without_self(scipy_distances(X, X, metric))
    )


def test_exact_search_by_cells_misses_nothing(kernel, metric):
    X = bit_rows(5_000, 96, latent=3)
    truth, radius = bit_distances(X[:500], X, metric), 2 if metric == "hamming" else 0.05
    pairs = kmlsh.radius_join(X, radius, recall=1, metric=metric)
    found = pairs.left < 500
    assert np.array_equal(
        np.argwhere(np.triu(truth <= radius, 1)),
        np.unique(np.c_[pairs.left, pairs.right][found], axis=0),
    )
    graph = kmlsh.knn_join(X, 5, recall=1, metric=metric)
    assert np.array_equal(graph.distances[:500], np.sort(truth)[:, 1:6])


@pytest.mark.parametrize("has_y", [False, True])
def test_a_graph_has_its_recall_among_ties(metric, has_y):
    X = bit_rows(40_000, 128, density=0.5 if metric == "hamming" else 0.15, latent=16)
    Q = X[:5_000] if has_y else X
    graph = kmlsh.knn_join(Q, 10, X[5_000:] if has_y else None, recall=0.9, metric=metric)
    truth = bit_distances(Q[:400], X[5_000:] if has_y else X, metric)
    truth = truth if has_y else brute.without_self(truth)
    brute.assert_nearest(graph.distances[:400], graph.ids[:400], truth, owed=False)
    recall = brute.knn_recall(graph.distances[:400], truth)
    assert not graph.recall.exact
    assert recall >= 0.9
    assert abs(recall - graph.recall.value) < 0.03


@pytest.mark.parametrize("share", [0.002, 0.2])
def test_trees_find_near_copies_however_few(metric, share, monkeypatch):
    monkeypatch.setattr(self_pairs, "_USUAL_COST", 0)
    X = with_near_copies(np.random.default_rng(0).random((60_000, 64)) < 0.5, share, flips=6)
    radius, hashes = 6 if metric == "hamming" else 0.2, np.packbits(X, axis=1).view("u8").ravel()
    pairs = kmlsh.radius_join(hashes, radius, recall=0.95, metric=metric)
    exact = kmlsh.radius_join(hashes, radius, recall=1, metric=metric)
    assert not pairs.recall.exact
    assert len(exact) >= 0.9 * share * len(X)
    assert 0.95 * len(exact) <= len(pairs) <= len(exact)
    some = slice(0, 100)
    truth = np.diag(scipy_distances(X[pairs.left[some]], X[pairs.right[some]], metric))
    assert pairs.distances[some] == pytest.approx(truth, abs=1e-15)


def test_every_kernel_gives_the_same_graph(kernel, metric):
    X = bit_rows(9_000, 200, latent=6)
    graph = kmlsh.knn_join(X, 5, metric=metric, threads=2)
    kmlsh._native.use_kernel("portable")
    brute.assert_same(graph, kmlsh.knn_join(X, 5, metric=metric, threads=1))


def test_groups_and_pruning(metric):
    X = with_near_copies(bit_rows(400, 64, latent=40), 0.3, flips=3)
    truth, radius = scipy_distances(X, X, metric), 3 if metric == "hamming" else 0.11
    groups = kmlsh.radius_groups(X, radius, metric=metric)
    assert np.array_equal(groups.labels, connected_components(truth <= radius)[1])
    kept = []
    for row in range(len(X)):
        kept += [row] * (not (truth[row, kept] <= radius).any())
    assert np.flatnonzero(kmlsh.prune(X, radius, metric=metric).keep).tolist() == kept
    against = kmlsh.prune(X[:200], radius, against=np.packbits(X[200:], axis=1), metric=metric)
    assert np.array_equal(against.keep, truth[:200, 200:].min(axis=1) > radius)


def test_the_estimators_leave_these_names_to_scikit_learn(metric):
    from kmlsh.estimators import DBSCAN

    with pytest.raises(ValueError, match="scikit-learn's own"):
        DBSCAN(metric=metric).fit(bit_rows(20, 64))
