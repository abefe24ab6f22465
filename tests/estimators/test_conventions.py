import pickle

import numpy as np
import pandas as pd
import pytest
from joblib import parallel_config
from numpy.testing import assert_array_equal
from scipy import sparse
from sklearn.base import clone
from sklearn.utils.estimator_checks import parametrize_with_checks

from kmlsh._base.workers import Workers
from kmlsh.estimators import (
    DBSCAN,
    HDBSCAN,
    KNeighborsTransformer,
    LocalOutlierFactor,
    RadiusNeighborsTransformer,
)


@pytest.mark.filterwarnings("ignore::UserWarning")
@parametrize_with_checks(
    [
        DBSCAN(),
        HDBSCAN(),
        LocalOutlierFactor(),
        LocalOutlierFactor(novelty=True),
        KNeighborsTransformer(),
        RadiusNeighborsTransformer(),
    ]
)
def test_scikit_learn_checks(estimator, check):
    check(estimator)


ROWS = np.random.default_rng(0).integers(0, 2, (60, 7))


@pytest.fixture(
    params=[
        DBSCAN(1, min_samples=4),
        LocalOutlierFactor(5, novelty=True),
        KNeighborsTransformer(),
        RadiusNeighborsTransformer(),
    ],
    ids=lambda model: type(model).__name__,
)
def model(request):
    return clone(request.param)


def answer(model, X=ROWS):
    if isinstance(model, DBSCAN):
        return model.labels_
    if isinstance(model, LocalOutlierFactor):
        return model.score_samples(X)
    return model.transform(X).toarray()


def read_only(rows):
    rows.flags.writeable = False
    return rows


@pytest.mark.parametrize(
    "X",
    [
        np.asfortranarray(ROWS),
        np.repeat(ROWS, 2, axis=1)[:, ::2],
        read_only(ROWS.astype(np.float32)),
        ROWS.astype(">f8"),
        ROWS.astype(np.float16),
        ROWS.astype(bool),
        ROWS + 1e6,
        ROWS.tolist(),
        pd.DataFrame(ROWS, columns=list("abcdefg")).astype({"a": "Int64", "b": bool}),
    ],
    ids=[
        "fortran",
        "strided",
        "read-only",
        "big-endian",
        "float16",
        "bool",
        "shifted",
        "list",
        "frame",
    ],
)
def test_every_layout_gives_the_same_answer(model, X):
    assert_array_equal(answer(clone(model).fit(X), X), answer(model.fit(ROWS)))


def test_a_fitted_model_owns_its_data_and_pickles(model):
    X = ROWS.astype(np.float64)
    before = answer(model.fit(X))
    X[:] = 7
    assert_array_equal(answer(model), before)
    assert_array_equal(answer(pickle.loads(pickle.dumps(model))), before)


@pytest.mark.parametrize(
    ("X", "error", "message"),
    [
        ([[0, 0], [1, 1], [2, np.nan]], ValueError, "NaN at row 2, column 1"),
        ([[0, 0], [1, 1], [np.inf, 2]], ValueError, "infinity at row 2, column 0"),
        (np.ma.masked_equal(np.eye(3), 1), ValueError, "masked"),
        (sparse.eye(3).tocsr(), TypeError, "sparse.*random projection"),
        (np.arange(5), ValueError, "1D"),
        (np.empty((0, 3)), ValueError, "0 sample"),
    ],
)
def test_a_refused_fit_changes_nothing(model, X, error, message):
    before = answer(model.fit(ROWS))
    with pytest.raises(error, match=message):
        model.fit(X)
    assert model.n_features_in_ == 7
    assert_array_equal(answer(model), before)


@pytest.mark.parametrize(
    "model",
    [LocalOutlierFactor(novelty=True), KNeighborsTransformer(), RadiusNeighborsTransformer()],
)
def test_queries_may_be_empty_but_not_of_another_width(model):
    assert len(answer(model.fit(ROWS), ROWS[:0])) == 0
    with pytest.raises(ValueError, match=r"3 features.*expecting 7"):
        answer(model, ROWS[:, :3])


@pytest.mark.parametrize(
    ("options", "metric"),
    [
        ({"metric": "l2", "algorithm": "ball_tree", "leaf_size": 5}, "euclidean"),
        ({"metric": "minkowski", "p": 2, "n_jobs": None, "random_state": None}, "euclidean"),
        ({"metric": "minkowski", "p": np.inf, "n_jobs": -2}, "chebyshev"),
        ({"metric": "cosine", "random_state": np.random.RandomState(0)}, "cosine"),
    ],
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_scikit_learns_spellings(model, options, metric):
    assert model.set_params(**options).fit(ROWS).effective_metric_ == metric


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (DBSCAN(metric="manhattan"), "metric must be.*'manhattan'"),
        (DBSCAN(metric="precomputed"), "metric must be.*'precomputed'"),
        (DBSCAN(metric=max), "metric must be.*max"),
        (DBSCAN(-1), "eps.*-1"),
        (DBSCAN(min_samples=0), "min_samples.*0"),
        (DBSCAN(recall=95), "recall.*95"),
        (DBSCAN(algorithm="tree"), "algorithm.*'tree'"),
        (DBSCAN(n_jobs=0), "n_jobs.*0"),
        (DBSCAN(random_state="a"), "random_state.*'a'"),
        (LocalOutlierFactor(p=1), "p must be.*1"),
        (LocalOutlierFactor(2.5), "n_neighbors.*2.5"),
        (LocalOutlierFactor(contamination=0.7), "contamination.*0.7"),
        (LocalOutlierFactor(novelty="no"), "novelty.*'no'"),
        (KNeighborsTransformer(metric_params={"w": 1}), "metric_params.*'w'"),
        (KNeighborsTransformer(mode="distances"), "mode.*'distances'"),
        (RadiusNeighborsTransformer(mode="distances"), "mode.*'distances'"),
        (RadiusNeighborsTransformer(radius=np.nan), "radius.*nan"),
    ],
)
def test_bad_parameters_are_named(model, message):
    with pytest.raises((TypeError, ValueError), match=message):
        model.fit(ROWS)


def test_unset_n_jobs_follows_joblib():
    assert DBSCAN(n_jobs=None)._threads() == 1
    with parallel_config(backend="threading", n_jobs=3):
        assert DBSCAN(n_jobs=None)._threads() == 3


def test_an_interrupted_fit_changes_nothing(model, monkeypatch):
    before = answer(model.fit(ROWS))

    def interrupt(*_, **__):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Workers, "stream", interrupt)
        with pytest.raises(KeyboardInterrupt):
            model.fit(ROWS[:, :3])
    assert model.n_features_in_ == 7
    assert_array_equal(answer(model), before)
