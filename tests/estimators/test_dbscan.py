import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_array_equal
from sklearn import cluster
from sklearn.metrics import adjusted_rand_score

from kmlsh.estimators import DBSCAN
from support import plans


def assert_as_scikit_learn(X, weights=None, **options):
    ours = DBSCAN(recall=1.0, **options).fit(X, sample_weight=weights)
    theirs = cluster.DBSCAN(**options).fit(X, sample_weight=weights)
    assert_array_equal(ours.core_sample_indices_, theirs.core_sample_indices_)
    assert_array_equal(ours.labels_, theirs.labels_)
    assert_array_equal(ours.components_, theirs.components_)
    assert ours.recall_.exact
    return ours


@pytest.mark.parametrize(
    ("data", "metric", "eps"),
    [("patches", "euclidean", 12), ("patches", "chebyshev", 4), ("clouds", "cosine", 0.2)],
)
def test_exact_labels_are_scikit_learns(request, data, metric, eps):
    X = request.getfixturevalue(data)[:5_000]
    labels = assert_as_scikit_learn(X, eps=eps, metric=metric).labels_
    assert labels.max() >= 3
    assert labels.min() == -1


@pytest.mark.parametrize("lightest", [-2, 0, 1])
def test_weights_with_many_copies(patches, lightest):
    rng = np.random.default_rng(0)
    X = rng.permutation(np.vstack([patches[:5_000], np.repeat(patches[:3], 300, axis=0)]))
    weights = rng.integers(lightest, 5, len(X)) / 2
    assert assert_as_scikit_learn(X, weights, eps=12, min_samples=6).labels_.max() >= 3


@given(
    arrays(np.int64, st.tuples(st.integers(1, 60), st.just(3)), elements=st.integers(-1, 6)),
    st.sampled_from([1, 1.5, 2]),
    st.integers(1, 8),
)
def test_grids_with_pairs_on_the_boundary(table, eps, min_samples):
    weights = table[:, 2].copy()
    weights[0] = 1
    assert_as_scikit_learn(table[:, :2], weights, eps=eps, min_samples=min_samples)


def test_default_recall_stays_close_to_exact(clouds):
    with plans.approximate():
        ours, alone = DBSCAN(3.6).fit(clouds), DBSCAN(3.6, n_jobs=1).fit_predict(clouds)
    theirs = cluster.DBSCAN(3.6).fit(clouds)
    assert not ours.recall_.exact
    assert ours.recall_.high >= 0.99
    assert theirs.labels_.max() > 100
    assert adjusted_rand_score(ours.labels_, theirs.labels_) >= 0.98
    assert np.isin(ours.core_sample_indices_, theirs.core_sample_indices_).all()
    assert_array_equal(alone, ours.labels_)


def test_eps_zero_groups_exact_copies():
    X = [[1.0], [2.0], [1.0], [1.0 + 1e-12], [2.0]]
    assert DBSCAN(0, min_samples=2).fit_predict(X).tolist() == [0, 1, 0, -1, 1]


def test_values_that_float32_confuses_stay_apart():
    X = np.array([[0], [1], [3], [4]]) + 2**40
    assert DBSCAN(1, min_samples=2).fit_predict(X).tolist() == [0, 0, 1, 1]


def test_zero_vectors_are_one_cluster_under_cosine():
    X = [[0, 0], [1, 0], [0, 0], [2, 0]]
    assert DBSCAN(0.1, min_samples=2, metric="cosine").fit_predict(X).tolist() == [0, 1, 0, 1]


def test_a_crowd_of_copies_counts_as_one_heavy_row():
    X = np.zeros((400_000, 2))  # 8e10 pairs
    X[-1] = 9
    labels = DBSCAN(min_samples=399_999).fit_predict(X)
    assert not labels[:-1].any()
    assert labels[-1] == -1


def test_dense_blobs_hold_no_pairs():
    blobs = np.arange(12_000) % 3
    X = np.random.default_rng(0).random((len(blobs), 2)) + 10 * blobs[:, None]
    tracemalloc.start()
    try:
        labels = DBSCAN(2).fit_predict(X)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert_array_equal(labels, blobs)
    assert peak < 24e6  # there are 24 million pairs


@pytest.mark.parametrize(
    ("weights", "message"),
    [([1, 1], r"shape \(2,\), but X has 3 rows"), ([1, 1, np.nan], "NaN at row 2"), (0, "zero")],
)
def test_bad_weights(weights, message):
    with pytest.raises(ValueError, match=f"sample_weight.*{message}"):
        DBSCAN().fit(np.eye(3), sample_weight=weights)
