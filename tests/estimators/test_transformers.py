import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import neighbors
from sklearn.cluster import DBSCAN
from sklearn.manifold import TSNE, Isomap
from sklearn.pipeline import make_pipeline

import kmlsh
from kmlsh.estimators import KNeighborsTransformer, RadiusNeighborsTransformer

# scikit-learn warns of a graph whose rows it has to sort.
pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.EfficiencyWarning")


def rows_of(graph):
    return np.repeat(np.arange(graph.shape[0]), np.diff(graph.indptr))


def assert_training_graph(graph):
    rows = rows_of(graph)
    assert graph.format == "csr"
    assert (np.diff(graph.data)[np.diff(rows) == 0] >= 0).all()
    own = graph.indices == rows
    assert_array_equal(rows[own], np.arange(graph.shape[0]))
    assert not graph.data[own].any()


@pytest.mark.parametrize("mode", ["distance", "connectivity"])
@pytest.mark.parametrize(
    ("ours", "options"),
    [
        (KNeighborsTransformer, {"n_neighbors": 4}),
        (KNeighborsTransformer, {"metric": "cosine"}),
        (KNeighborsTransformer, {"p": np.inf}),
        (RadiusNeighborsTransformer, {"radius": 25}),
        (RadiusNeighborsTransformer, {"radius": 0.1, "metric": "cosine"}),
        (RadiusNeighborsTransformer, {"radius": 9, "metric": "chebyshev"}),
    ],
)
def test_graphs_are_scikit_learns(digits, ours, options, mode):
    X, theirs = digits[0], getattr(neighbors, ours.__name__)
    found, true = (kind(mode=mode, **options).fit(X[:400]).transform(X) for kind in (ours, theirs))
    assert_array_equal(found.indptr, true.indptr)
    assert_allclose(found.toarray(), true.toarray(), atol=1e-5)


def test_approximate_graphs_keep_the_contract(clouds):
    nearest = KNeighborsTransformer(n_neighbors=9)
    within = RadiusNeighborsTransformer(radius=3.6)
    exact = neighbors.NearestNeighbors(n_neighbors=10, radius=3.6).fit(clouds)
    sample = clouds[:1_500]
    truths = exact.kneighbors_graph(sample), exact.radius_neighbors_graph(sample)
    for model, true in zip((nearest, within), truths, strict=True):
        graph = model.fit_transform(clouds)
        assert not model.recall_.exact
        assert_training_graph(graph)
        part = model.transform(sample)
        assert_array_equal(part.indices, graph.indices[: part.nnz])
        assert true[rows_of(part), part.indices].sum() / true.nnz >= 0.94


def test_copies_never_crowd_a_row_out(digits):
    X = np.vstack([np.repeat(digits[0][:2, :8], 50_000, axis=0), digits[0][:, :8]])
    model = KNeighborsTransformer(n_neighbors=3)
    graph = model.fit_transform(X)
    assert_training_graph(graph)
    assert (np.diff(graph.indptr) == 4).all()
    assert_allclose(graph.data, np.linalg.norm(X[rows_of(graph)] - X[graph.indices], axis=1))
    assert_array_equal(model.transform(X).data, graph.data)


def test_into_dbscan(digits):
    X = digits[0]
    steps = make_pipeline(RadiusNeighborsTransformer(radius=22), DBSCAN(22, metric="precomputed"))
    labels = steps.fit_predict(X)
    assert labels.max() > 5
    assert_array_equal(labels, DBSCAN(22).fit_predict(X))


def test_into_tsne(digits):
    options = {"perplexity": 5, "max_iter": 250, "init": "random", "random_state": 0}
    found, true = (
        make_pipeline(kind(n_neighbors=16), TSNE(metric="precomputed", **options)).fit_transform(
            digits[0][:60]
        )
        for kind in (KNeighborsTransformer, neighbors.KNeighborsTransformer)
    )
    assert_allclose(found, true, atol=1e-3)


def test_into_isomap(digits):
    X, new = digits[0][:150], digits[0][150:170]
    isomap = Isomap(n_neighbors=20, metric="precomputed")
    steps = make_pipeline(KNeighborsTransformer(n_neighbors=20), isomap).fit(X)
    assert_allclose(steps.transform(new), Isomap(n_neighbors=20).fit(X).transform(new), atol=1e-4)


def test_into_a_classifier(digits):
    X, y = digits
    last = neighbors.KNeighborsClassifier(weights="distance", metric="precomputed")
    steps = make_pipeline(KNeighborsTransformer(), last).fit(X[:400], y[:400])
    direct = neighbors.KNeighborsClassifier(weights="distance").fit(X[:400], y[:400])
    assert_allclose(steps.predict_proba(X[400:]), direct.predict_proba(X[400:]))


def test_radius_zero_and_no_hits():
    model = RadiusNeighborsTransformer(radius=0).fit([[1], [2], [1]])
    graph = model.transform([[1], [5]])
    assert (graph.indptr.tolist(), graph.indices.tolist()) == ([0, 2, 2], [0, 2])


def test_more_neighbours_than_rows():
    with pytest.raises(ValueError, match=r"n_neighbors is 5.*needs 6.*only 4"):
        KNeighborsTransformer().fit_transform(np.eye(4))


@pytest.mark.parametrize(
    "model", [KNeighborsTransformer(n_neighbors=400), RadiusNeighborsTransformer(radius=1e3)]
)
def test_a_graph_too_large_for_memory_is_refused(digits, model, monkeypatch):
    monkeypatch.setenv("KMLSH_MAX_RESULT_BYTES", "1e6")
    with pytest.raises(kmlsh.ResultTooLargeError, match="MB"):
        model.fit_transform(digits[0])
