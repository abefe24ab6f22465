"""Inner product, against float64 products and exact rationals."""

import pickle
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import kmlsh
from kmlsh import Index
from kmlsh._index import joining
from support import brute

METRIC = {"metric": "inner_product"}
ROWS, DIM = 20_000, 32


def factors(n_rows, seed=0, spread=0.3):
    """Topics with a common mean, and lengths that vary by `spread`."""
    rng, topics = np.random.default_rng(seed), np.random.default_rng(99).standard_normal((60, DIM))
    rows = topics[rng.integers(60, size=n_rows)] + 0.8 * rng.standard_normal((n_rows, DIM))
    return (rows * rng.lognormal(0, spread, (n_rows, 1)) + 0.5).astype(np.float32)


def recall_of(found, Q, X, allowed=None):
    """It also checks that the distances are true, and in order."""
    distances, ids = found
    truth = -(np.asarray(Q, "f8") @ np.asarray(X, "f8").T)
    doubt = 1e-13 * (np.abs(Q).astype("f8") @ np.abs(X).max(axis=0))[:, None]
    if allowed is not None:
        truth[:, ~allowed] = np.inf
    assert (np.abs(np.take_along_axis(truth, ids, 1) - distances) <= doubt).all()
    brute.assert_sorted(
        np.repeat(np.arange(len(ids)), ids.shape[1]), ids.ravel(), distances.ravel()
    )
    assert (np.diff(np.sort(ids), axis=1) > 0).all()
    k = ids.shape[1]
    return np.mean(distances <= np.partition(truth, k - 1)[:, k - 1 : k] + doubt)


@pytest.fixture(scope="module")
def built():
    X = factors(ROWS)
    index = Index.build(X, **METRIC)
    assert index._snapshot.links is not None
    return X, index


@pytest.fixture
def own(built):
    return built[0], pickle.loads(pickle.dumps(built[1]))


@given(
    dim=st.sampled_from([1, 3, 33]),
    scales=st.tuples(*[st.sampled_from([1e-30, 1.0, 1e25])] * 3),
    shift=st.sampled_from([0, -1e6]),
    seed=st.integers(0, 5),
)
def test_exact_search_at_any_scale(kernel, dim, scales, shift, seed):
    rng = np.random.default_rng(seed)
    X, Q = (rng.standard_normal((300, dim)) + shift) * scales[0], rng.standard_normal((40, dim))
    X[7], X[8], Q[3] = X[7] * scales[1], 0, 0
    Q *= scales[2]
    index = Index.build(X[10:], ids=range(10, 300), **METRIC)
    index.add(X[:10], ids=range(10))
    assert recall_of(index.knn_search(Q, 5), Q, X) == 1
    assert recall_of(index.knn_search(Q[0], 5), Q[:1], X) == 1
    assert recall_of(kmlsh.knn_join(Q, 5, X, **METRIC), Q, X) == 1


def test_a_distance_is_minus_the_product():
    X, query = np.array([[3, 0], [0, 0], [-2, 5], [1, 1], [3, 0], [0, 1]]), [0.5, -0.25]
    distances, ids = Index.build(X, **METRIC).knn_search(query, 6)
    exact = [-sum(Fraction(q) * x for q, x in zip(query, row, strict=True)) for row in X.tolist()]
    assert list(zip(distances[0], ids[0], strict=True)) == sorted(
        (d, i) for i, d in enumerate(exact)
    )


def test_a_row_at_a_product_of_0_does_not_end_a_search():
    X = np.vstack([np.zeros((500, 2)), [[1, 0]]])
    assert Index.build(X, **METRIC).knn_search([[1, 0]] * 40, 1).ids.ravel().tolist() == [500] * 40


QUERIES = {
    "like the rows": lambda rng: factors(400, 1),
    "means of rows": lambda rng: sum(factors(400, seed) for seed in range(1, 5)),
    "any direction": lambda rng: rng.standard_normal((400, DIM)),
    "negated and tiny": lambda rng: -1e-20 * factors(400, 1),
    "one column": lambda rng: np.vstack([np.eye(DIM), -np.eye(DIM)]),
}


@pytest.mark.parametrize("kind", QUERIES)
@pytest.mark.parametrize("k", [1, 10, 100])
def test_every_call_gets_the_recall(built, kind, k):
    (X, index), Q = built, QUERIES[kind](np.random.default_rng(0))
    assert recall_of(index.knn_search(Q, k), Q, X) >= 0.94


def test_the_reported_recall_is_that_of_new_rows(built):
    (X, index), Q = built, factors(1_500, 2)
    assert index.recall.low - 0.005 <= recall_of(index.knn_search(Q, 10), Q, X)
    assert index.recall.value >= 0.95
    assert index.measure_recall(Q).value == pytest.approx(index.recall.value, abs=0.015)


def test_kernels_batches_and_files_change_nothing(built, kernel, tmp_path):
    (_, index), Q = built, factors(300, 3)
    found = index.knn_search(Q, 10, threads=2)
    kmlsh._native.use_kernel("portable")
    index.save(tmp_path / "i.kmlsh")
    brute.assert_same(found, Index.load(tmp_path / "i.kmlsh", mmap=True).knn_search(Q, 10))
    assert np.array_equal(index.knn_search(Q[7], 10).ids, found.ids[7:8])


@pytest.mark.parametrize("hidden", ["the longest", "the query's side"])
def test_a_filter_that_hides_the_best_rows(built, hidden):
    (X, index), Q = built, factors(300, 4) + 2 * np.eye(DIM)[0]
    values = np.linalg.norm(X, axis=1) if hidden == "the longest" else X[:, 0]
    allowed = values < np.median(values)
    found = index.knn_search(Q, 10, allowed=index.filter(mask=allowed))
    assert recall_of(found, Q, X, allowed) >= 0.94


@pytest.mark.parametrize(
    ("count", "times"), [(8, 1e9), (100, 3), (600, 2), (3_000, 1), (500, 1e-3)]
)
def test_rows_of_any_length_may_be_added(own, count, times):
    (X, index), more, Q = own, factors(count, 5) * times, factors(300, 6)
    for part in np.array_split(more, 8):
        index.add(part)
    X = np.vstack([X, more])
    for each in index, pickle.loads(pickle.dumps(index)):
        assert recall_of(each.knn_search(Q, 10), Q, X) >= 0.945
    assert len(index._snapshot.links.long_rows) <= 0.01 * len(index)


def test_the_longest_rows_may_be_removed_and_copied(own):
    (X, index), Q = own, factors(300, 7)
    longest = np.argsort(-np.linalg.norm(X, axis=1))
    copies = np.repeat(X[longest[:3]], 4, axis=0)
    index.add(copies)
    index.remove(longest[:2_000])
    allowed = np.isin(np.arange(ROWS + len(copies)), index.ids)
    assert recall_of(index.knn_search(Q, 10), Q, np.vstack([X, copies]), allowed) >= 0.945


def test_queries_that_are_large_where_rows_hardly_differ():
    X, Q = factors(12_000), factors(300, 1)
    X[:, 0], Q[:, 0] = 5 + X[:, 0] / 500, -400 + 50 * Q[:, 0]
    X[:5] *= 1e4
    assert recall_of(Index.build(X, **METRIC).knn_search(Q, 10), Q, X) >= 0.95


@pytest.mark.parametrize("has_y", [False, True])
@pytest.mark.parametrize("is_large", [False, True])
def test_joins(monkeypatch, has_y, is_large):
    monkeypatch.setattr(joining, "_LINKING_COST", 2_000)
    X = factors(12_000 if is_large else 500)
    X[1:4] = X[0]
    Q = -factors(len(X) // 2, 1) if has_y else X
    graph = kmlsh.knn_join(Q, 5, X if has_y else None, recall=0.9, **METRIC)
    truth = -(Q[:500].astype("f8") @ X.T)
    truth = truth if has_y else brute.without_self(truth)
    assert graph.distances[:500] == pytest.approx(np.take_along_axis(truth, graph.ids[:500], 1))
    recall = np.mean(graph.distances[:500] <= np.sort(truth)[:, 4:5] + 1e-9)
    assert graph.recall.exact != is_large
    assert recall >= (0.9 if is_large else 1)
    assert recall == pytest.approx(graph.recall.value, abs=0.025)


@pytest.mark.parametrize(
    "call",
    [
        lambda X: Index.build(X, radius=1, **METRIC),
        lambda X: Index.build(X, **METRIC).range_search(X, 1),
        lambda X: Index.build(X, **METRIC).iter_range_search(X, -1),
        lambda X: Index.build(X, **METRIC).measure_recall(radius=1),
        lambda X: kmlsh.radius_join(X, 1, **METRIC),
        lambda X: kmlsh.radius_groups(X, 1, **METRIC),
        lambda X: kmlsh.prune(X, 1, **METRIC),
    ],
)
def test_a_radius_is_refused(call):
    with pytest.raises(ValueError, match="inner_product has no radius"):
        call(factors(50))


def test_a_fixed_shape_is_refused():
    with pytest.raises(ValueError, match="ask for a recall"):
        Index.build(factors(50), n_tables=2, **METRIC)
