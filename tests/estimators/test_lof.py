import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import neighbors
from sklearn.metrics import roc_auc_score

from kmlsh._recall.estimate import estimate
from kmlsh.estimators import LocalOutlierFactor, _outlier_scores


def true_k_distances(X, k, queries=None):
    return neighbors.NearestNeighbors(n_neighbors=k).fit(X).kneighbors(queries)[0][:, -1]


@pytest.mark.parametrize("metric", ["euclidean", "cosine", "chebyshev"])
@pytest.mark.parametrize("contamination", ["auto", 0.1])
def test_exact_scores_are_scikit_learns(digits, metric, contamination):
    X, new = digits[0][:400], digits[0][400:]
    options = {"n_neighbors": 7, "metric": metric, "contamination": contamination}
    ours, theirs = LocalOutlierFactor(**options), neighbors.LocalOutlierFactor(**options)
    assert_array_equal(ours.fit_predict(X), theirs.fit_predict(X))
    assert_allclose(ours.negative_outlier_factor_, theirs.negative_outlier_factor_)
    ours, theirs = (model.set_params(novelty=True).fit(X) for model in (ours, theirs))
    assert_allclose(ours.score_samples(new), theirs.score_samples(new))
    assert_allclose(ours.decision_function(new), theirs.decision_function(new), atol=1e-9)
    assert_array_equal(ours.predict(new), theirs.predict(new))
    assert_allclose(ours.k_distance_, theirs.kneighbors()[0][:, -1])
    assert_allclose(ours.k_distance(new), theirs.kneighbors(new)[0][:, -1])


def test_default_recall_stays_close_to_exact(clouds):
    ours, theirs = LocalOutlierFactor().fit(clouds), neighbors.LocalOutlierFactor().fit(clouds)
    assert not ours.recall_.exact
    assert np.corrcoef(ours.negative_outlier_factor_, theirs.negative_outlier_factor_)[0, 1] > 0.99


def test_highest_scored_rows_are_exact_at_any_recall(clouds):
    model = LocalOutlierFactor(recall=0.5).fit(clouds)
    right = np.isclose(model.k_distance_, true_k_distances(clouds, 20))
    assert not right.all()
    assert model.outlier_recall_.value < 0.95
    assert right[np.argsort(model.negative_outlier_factor_)[:500]].all()
    assert right[np.argsort(-model.k_distance_)[:500]].all()
    again = LocalOutlierFactor(recall=0.5, n_jobs=1).fit(clouds)
    assert_array_equal(again.negative_outlier_factor_, model.negative_outlier_factor_)


@pytest.mark.parametrize(("error", "widens"), [(1e-6, False), (0.1, True)])
def test_the_search_widens_only_for_misses_that_change_the_ranking(error, widens, monkeypatch):
    """Every list has lost its last row to one that is a little farther, or much."""
    rng = np.random.default_rng(0)
    X, searched, repair = rng.normal(size=(2_000, 8)), [], _outlier_scores._repair
    distances, rows = neighbors.NearestNeighbors(n_neighbors=5).fit(X).kneighbors()
    distances[:, -1] *= 1 + error * rng.uniform(0.1, 1, len(X))
    graph = distances, rows, estimate(np.full(9, 0.8), np.full(9, 5.0), np.ones(9))
    monkeypatch.setattr(_outlier_scores, "nearest_rows", lambda *_: graph)
    monkeypatch.setattr(_outlier_scores, "_TOP_ROWS", 30)
    monkeypatch.setattr(_outlier_scores, "_repair", lambda *a: searched.extend(a[2]) or repair(*a))
    model = LocalOutlierFactor(n_neighbors=5).fit(X)
    assert model.outlier_recall_.value == pytest.approx(0.8)
    assert (len(searched) > 3 * 30) == widens
    assert_array_equal(
        np.argsort(-model.k_distance_)[:30], np.argsort(-true_k_distances(X, 5))[:30]
    )


def test_new_outliers_are_exact_whatever_their_batch(clouds):
    model = LocalOutlierFactor(novelty=True, recall=0.5).fit(clouds)
    strangers = 1.5 * np.random.default_rng(0).normal(size=(100, 32))
    assert not model._lookup.index.recall.exact
    assert_allclose(model.k_distance(strangers), true_k_distances(clouds, 20, strangers))
    batch = np.vstack([strangers[:3], clouds[:300] + 0.1])
    scores = pickle.loads(pickle.dumps(model)).score_samples(batch)
    assert_array_equal([model.score_samples(row[None])[0] for row in batch[:10]], scores[:10])


def test_copies_score_as_in_scikit_learn(digits):
    rng = np.random.default_rng(0)
    X = rng.permutation(np.repeat(digits[0][:100], rng.choice([1, 3, 60], 100), axis=0))
    with pytest.warns(UserWarning, match="more than n_neighbors=20 duplicates"):
        LocalOutlierFactor().fit(X)
    ours = LocalOutlierFactor(novelty=True).fit(X)
    theirs = neighbors.LocalOutlierFactor(novelty=True, algorithm="kd_tree").fit(X)
    assert_allclose(ours.negative_outlier_factor_, theirs.negative_outlier_factor_)
    assert_allclose(ours.score_samples(digits[0]), theirs.score_samples(digits[0]))


def test_identical_rows_are_all_inliers():
    X = np.ones((200_000, 2))
    model = LocalOutlierFactor(3, novelty=True).fit(X)
    assert_allclose(model.negative_outlier_factor_, -1)
    assert_allclose(model.score_samples(X), -1)
    assert not model.k_distance_.any()


def test_too_few_rows():
    with pytest.warns(UserWarning, match="n_neighbors is 20, but X has only 4 rows"):
        assert LocalOutlierFactor().fit(np.eye(4)).n_neighbors_ == 3
    with pytest.raises(ValueError, match="1 sample"):
        LocalOutlierFactor().fit([[1.0]])


def test_methods_follow_novelty(digits):
    assert not hasattr(LocalOutlierFactor(novelty=True), "fit_predict")
    for name in ("predict", "score_samples", "decision_function", "k_distance"):
        assert not hasattr(LocalOutlierFactor(), name)
    model = LocalOutlierFactor().fit(digits[0]).set_params(novelty=True)
    with pytest.raises(ValueError, match="fitted with novelty=False"):
        model.predict(digits[0])


@pytest.mark.filterwarnings("ignore:.*uplicate")
@pytest.mark.parametrize("name", ["mammography", "pendigits", "satellite"])
def test_labelled_outliers_rank_as_in_scikit_learn(shared_data, name):
    with np.load(shared_data / "outliers" / f"{name}.npz") as data:
        X, y = data["X"].astype(np.float64), data["y"]
    ours, theirs = (
        roc_auc_score(y, -model.fit(X).negative_outlier_factor_)
        for model in (LocalOutlierFactor(), neighbors.LocalOutlierFactor())
    )
    assert ours == pytest.approx(theirs, abs=0.005)
