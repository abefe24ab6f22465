"""Joins and the index against other libraries, and on data full of copies."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.cluster import DBSCAN
from sklearn.neighbors import NearestNeighbors

import kmlsh
from support import brute, entries, plans
from support.data import blobs, patches

X, Y = blobs(400, dtype=np.float64), blobs(300, seed=1, dtype=np.float64)


def radius_of(metric):
    return brute.radius_for(brute.true_distances(X, Y, metric), 3) * (1 + 1e-7)


def assert_same_graph(ours, theirs):
    assert ours.shape == theirs.shape
    assert np.array_equal(ours.indptr, theirs.indptr)
    assert np.array_equal(ours.indices, theirs.indices)
    assert ours.data == pytest.approx(theirs.data, abs=1e-6)


def test_graphs_equal_scikit_learns(metric):
    radius, options = radius_of(metric), {"recall": 1.0, "metric": metric}
    fitted = NearestNeighbors(n_neighbors=5, radius=radius, metric=metric).fit(Y)
    with plans.pruned():
        index = kmlsh.Index.build(Y, **options)
        for graph, queries in (
            (kmlsh.knn_join(X, 5, Y, **options), X),
            (kmlsh.knn_join(Y, 5, **options), None),
        ):
            assert_same_graph(graph.to_csr(), fitted.kneighbors_graph(queries, mode="distance"))
        for ours, queries in (
            (index.range_search(X, radius).to_csr(), X),
            (kmlsh.radius_join(X, radius, Y, **options).to_csr(), X),
            (kmlsh.radius_join(Y, radius, **options).to_csr(symmetric=True), Y),
        ):
            theirs = fitted.radius_neighbors_graph(queries, mode="distance", sort_results=True)
            assert_same_graph(ours, theirs)


def test_groups_equal_single_linkage_by_dbscan(metric):
    radius = radius_of(metric) * 0.9
    with plans.pruned():
        groups = kmlsh.radius_groups(X, radius, recall=1.0, metric=metric)
    assert 10 < len(groups.sizes) < 390
    assert np.array_equal(
        groups.labels, DBSCAN(radius, min_samples=1, metric=metric).fit_predict(X)
    )


def test_exact_search_equals_faiss_on_real_vectors():
    import faiss

    rows, queries = patches()[0], patches()[1][:100]
    flat = faiss.IndexFlatL2(rows.shape[1])  # these whole sums of squares are exact in float32
    flat.add(rows.astype(np.float32))
    index = kmlsh.Index.build(rows, recall=1.0)
    squares = flat.search(queries.astype(np.float32), 10)[0]
    assert np.array_equal(np.rint(index.knn_search(queries, 10).distances ** 2), squares)
    offsets, _, ids = flat.range_search(queries.astype(np.float32), 50**2 + 0.5)
    hits = index.range_search(queries, 50)
    assert len(ids) > 100
    assert np.array_equal(hits.offsets, offsets)
    assert all(set(hits[i][1]) == set(ids[offsets[i] : offsets[i + 1]]) for i in range(100))


@pytest.mark.parametrize("other", [None, Y])
def test_the_stream_has_the_pairs_and_recall_of_the_whole_join(metric, other):
    with plans.approximate(3):
        whole = kmlsh.radius_join(X, radius_of(metric), other, metric=metric, threads=1)
        stream = kmlsh.iter_radius_join(X, radius_of(metric), other, metric=metric, threads=4)
    assert stream.recall == whole.recall
    streamed = [t for p in stream for t in zip(p.left, p.distances, p.right, strict=True)]
    assert sorted(streamed) == list(zip(whole.left, whole.distances, whole.right, strict=True))


def test_matrices_keep_the_zeros_of_duplicates():
    rows = np.array([[0.0], [0], [1], [9]])
    pairs = kmlsh.radius_join(rows, 1)
    assert pairs.to_csr().data.tolist() == [0, 1, 1]
    assert pairs.to_csr(symmetric=True).indices.tolist() == [0, 1, 2, 0, 1, 2, 2, 0, 1, 3]
    assert kmlsh.knn_join(rows, 1).to_csr().data.tolist() == [0, 0, 1, 8]
    with pytest.raises(ValueError, match="self-join"):
        kmlsh.radius_join(rows, 1, rows).to_csr(symmetric=True)


@given(st.integers(0, 99), st.integers(1, 4), st.integers(1, 149), st.booleans())
def test_copies_and_ties_are_ordered_by_row(seed, values, k, with_y):
    rng = np.random.default_rng(seed)
    rows, queries = rng.integers(values, size=(150, 2)), rng.integers(5, size=(30, 2))
    if with_y:
        graph, truth = kmlsh.knn_join(queries, k, rows), brute.true_distances(queries, rows)
    else:
        graph, truth = kmlsh.knn_join(rows, k), brute.without_self(brute.true_distances(rows, rows))
    assert np.array_equal(graph.ids, np.argsort(truth, axis=1, kind="stable")[:, :k])
    assert np.array_equal(graph.distances, np.sort(truth, axis=1)[:, :k])


@given(
    st.integers(2, 200),
    st.integers(1, 30),
    st.floats(0.01, 1),
    st.sampled_from(["euclidean", "cosine", "chebyshev"]),
    st.sampled_from([e for e in entries.RANGE_ENTRIES if "planned" not in e]),
)
def test_any_size_and_radius(rows, dim, share, metric, entry):
    data = blobs(rows, dim)
    radius = brute.radius_for(brute.true_distances(data, data, metric), share * rows)
    entries.check_within(entry, data, radius, metric)


def test_half_a_million_copies_are_not_compared_pair_by_pair():
    picks = np.random.default_rng(0).integers(3, size=500_000)
    rows = X[picks, :3].astype(np.float32)
    graph = kmlsh.knn_join(rows, 2)
    assert not graph.distances.any()
    assert np.all(picks[graph.ids] == picks[:, None])
    assert np.all(graph.ids != np.arange(len(rows))[:, None])
    assert sorted(kmlsh.radius_groups(rows, 0).sizes) == sorted(np.bincount(picks))


def test_the_recall_of_a_graph_counts_every_copy_of_a_row():
    rng = np.random.default_rng(0)
    distinct = rng.normal(size=(800, 24))
    rows = np.vstack([distinct, np.repeat(distinct[:20], 40, axis=0)])
    with plans.approximate():
        graph = kmlsh.knn_join(rows, 5, recall=0.9)
    truth = brute.without_self(brute.true_distances(rows, rows))
    brute.assert_nearest(graph.distances, graph.ids, truth, owed=False)
    assert brute.knn_recall(graph.distances, truth) >= 0.88
