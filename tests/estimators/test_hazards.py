"""Awkward values, through every estimator and metric, against float64 brute force."""

import numpy as np
import pytest
from sklearn import cluster

from kmlsh import estimators
from support import brute, entries
from support.awkward import AWKWARD

pytestmark = [
    pytest.mark.parametrize("name", AWKWARD),
    pytest.mark.parametrize("plan", ["pruned", "planned"]),
    pytest.mark.filterwarnings("ignore:X has more than n_neighbors"),
]


def test_clusters(name, plan, metric):
    X = AWKWARD[name]
    truth = brute.true_distances(X, X, metric)
    radius = brute.radius_for(truth, 4)
    with entries.planning(plan) as recall:
        ours = estimators.DBSCAN(radius, min_samples=4, recall=recall, metric=metric).fit(X)
    doubt = brute.doubt(truth, metric)
    fewest, most = (
        cluster.DBSCAN(min_samples=4, metric="precomputed").fit(1.0 * (distances > radius))
        for distances in (truth + doubt * (truth > 0), truth - doubt)
    )
    assert set(ours.core_sample_indices_) <= set(most.core_sample_indices_)
    if plan == "pruned":
        assert set(fewest.core_sample_indices_) <= set(ours.core_sample_indices_)
    for label in range(ours.labels_.max() + 1):
        cores = np.intersect1d(np.flatnonzero(ours.labels_ == label), ours.core_sample_indices_)
        assert len(set(most.labels_[cores])) == 1


def test_outlier_scores(name, plan, metric):
    X = AWKWARD[name]
    with entries.planning(plan) as recall:
        ours = estimators.LocalOutlierFactor(4, recall=recall, metric=metric).fit(X)
    kth = np.sort(brute.true_distances(X, X, metric), axis=1)[:, 4]
    assert np.all(abs(ours.k_distance_ - kth) <= brute.doubt(kth, metric))  # all are in the top
    assert np.isfinite(ours.negative_outlier_factor_).all()


@pytest.mark.metrics_take_turns
def test_graphs(name, plan, metric):
    X = AWKWARD[name]
    truth = brute.true_distances(X, X, metric)
    radius, exact = brute.radius_for(truth, 8), plan == "pruned"
    with entries.planning(plan) as recall:
        options = {"recall": recall, "metric": metric}
        nearest = estimators.KNeighborsTransformer(n_neighbors=3, **options).fit(X).transform(X)
        within = estimators.RadiusNeighborsTransformer(radius=radius, **options).fit_transform(X)
    distances, ids = nearest.data.reshape(-1, 4), nearest.indices.reshape(-1, 4).astype(np.int64)
    brute.assert_nearest(distances, ids, truth, metric, owed=exact)
    rows = np.repeat(np.arange(len(X)), np.diff(within.indptr))
    found = brute.as_matrix(rows, within.indices, within.data, truth.shape)
    brute.assert_within(found, truth, radius, metric, owed=exact)
