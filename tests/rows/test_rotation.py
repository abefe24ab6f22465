"""A few wide columns get rotated byte codes, whose bounds hold as any others' do."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import kmlsh
from kmlsh._base.workers import Workers
from kmlsh._rows.codec import Codec
from kmlsh._rows.metric import Metric
from kmlsh._rows.store import Store
from support import brute, plans


def dominated(metric="euclidean", count=2_000):
    X = np.random.default_rng(0).normal(size=(count, 257))
    X[:, [0, -1]] *= 70 if metric == "cosine" else 25
    return X


@pytest.mark.parametrize("dim", [1, 2, 3, 9, 64, 65, 100, 383])
def test_the_rotation_keeps_lengths_and_spreads_every_column(kernel, dim):
    codec = Codec(Metric.euclidean, np.zeros(dim), 1.0, as_bytes=False, rotated=True)
    axes = codec.encode(np.eye(dim)).codes.values
    assert np.allclose(axes @ axes.T, np.eye(dim), atol=1e-6)
    assert np.abs(axes).max() <= 5 / np.sqrt(dim)


@pytest.mark.parametrize("narrow", [False, True])
@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_keys_bound_the_true_distances(kernel, metric, narrow):
    X = dominated(metric)
    X[5], X[6, 7], X[7, 7] = 40 * X[5], 1e30, 1e30
    with Workers(1) as workers:
        store = Store.of(X, metric, workers, narrow=narrow)
    assert store.codec.rotated
    assert store.codec.narrow == narrow
    between_codes = cdist(store.codes.values[:200], store.codes.values)
    true = store.codec.steps(brute.true_distances(X[:200], X, metric))
    assert (between_codes <= true + 2 * store.rounding).all()
    held = store.codec.encode(X).clipped == 0
    assert held.mean() > 0.98
    assert (between_codes >= true - 2 * store.rounding)[held[:200]][:, held].all()


def test_an_index_keeps_its_rotation_through_a_file_and_an_add(tmp_path):
    X = dominated()
    kmlsh.Index.build(X[:1_500], recall=1.0).save(tmp_path / "index")
    index = kmlsh.Index.load(tmp_path / "index")
    index.add(X[1_500:1_950])
    assert index._snapshot.store.codec.rotated
    distances = brute.true_distances(X[1_950:], X[:1_950])
    found = index.knn_search(X[1_950:], 5)
    brute.assert_nearest(found.distances, found.ids, distances, "euclidean")
    assert np.array_equal(index.knn_search(X[-1], 5).ids.ravel(), found.ids[-1])


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_a_recall_target_holds(metric):
    X = dominated(metric, 2_400)
    with plans.approximate():
        index = kmlsh.Index.build(X[:2_000], recall=0.9, metric=metric)
    assert index._snapshot.store.codec.rotated
    kth = np.sort(brute.true_distances(X[2_000:], X[:2_000], metric))[:, 9:10]
    assert 0.9 <= np.mean(index.knn_search(X[2_000:], 10).distances <= kth * (1 + 1e-9)) < 1
