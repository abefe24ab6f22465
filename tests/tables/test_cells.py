"""A fixed index returns exactly the rows that share enough cells and lie within the radius."""

import numpy as np
import pytest

import kmlsh
from support import brute
from support.data import blobs

X, Q = blobs(600, 20), blobs(70, 20, seed=1)


@pytest.mark.parametrize("depth", [1, 2, 3])
@pytest.mark.parametrize("whole_numbers", [False, True])
def test_hits_are_the_rows_with_enough_votes_in_the_radius(kernel, metric, depth, whole_numbers):
    rows, queries = (np.rint(10 * a) if whole_numbers else a for a in (X, Q))
    index = kmlsh.Index.build(rows, n_tables=4, n_cells=20, depth=depth, metric=metric)
    votes = (index.cells(queries)[:, None, :] == index.cells(rows)[None, :, :]).sum(axis=2)
    truth = brute.true_distances(queries, rows, metric)
    radius = brute.radius_for(truth, 40) * (1 + 1e-7)
    assert set(votes[truth <= radius]) == {0, 1, 2, 3, 4}
    for min_votes in (1, 2, 3, 4):
        found = brute.hits_matrix(index.range_search(queries, radius, min_votes=min_votes), 600)
        assert np.array_equal(~np.isnan(found), (votes >= min_votes) & (truth <= radius))
        brute.assert_within(found, truth, radius, metric, owed=False)
        candidates = index.candidates(queries, min_votes=min_votes)
        assert np.array_equal(candidates.ids, np.nonzero(votes >= min_votes)[1])
        assert np.array_equal(np.diff(candidates.offsets), (votes >= min_votes).sum(axis=1))
    assert (votes > 0).sum(axis=1).min() >= 3
    distances, ids = index.knn_search(queries, 3)
    brute.assert_nearest(distances, ids, np.where(votes > 0, truth, np.inf), metric)


@pytest.mark.parametrize("depth", [1, 2])
def test_more_probes_search_more_cells_until_the_search_is_exact(metric, depth):
    index = kmlsh.Index.build(X, n_tables=2, n_cells=20, depth=depth, metric=metric)
    truth = brute.true_distances(Q, X, metric)
    radius, before = brute.radius_for(truth, 40), brute.shared_cells(index, Q, X) > 0
    for n_probes in (2, 5, 19, 20, 1000):
        candidates = index.candidates(Q, n_probes=n_probes)
        seen = np.zeros(truth.shape, bool)
        seen[np.repeat(np.arange(len(Q)), np.diff(candidates.offsets)), candidates.ids] = True
        assert seen[before].all()
        assert seen.all() if n_probes >= 20 else seen.sum() > before.sum()
        found = brute.hits_matrix(index.range_search(Q, radius, n_probes=n_probes), len(X))
        brute.assert_within(found, truth, radius, metric, owed=seen, permitted=seen)
        before = seen


def test_probes_given_to_build_are_the_default():
    one, three = (kmlsh.Index.build(X, n_cells=20, n_probes=n) for n in (None, 3))
    assert (one.n_probes, three.n_probes, one.recall) == (1, 3, None)
    brute.assert_same(three.range_search(Q, 6), one.range_search(Q, 6, n_probes=3))


@pytest.mark.parametrize("depth", [1, 2])
def test_tables_differ_and_more_tables_extend_fewer(depth):
    few, many, other = (
        kmlsh.Index.build(X, n_tables=n, n_cells=20, depth=depth, seed=seed).cells(X)
        for n, seed in ((2, 0), (4, 0), (2, 1))
    )
    assert np.array_equal(few, many[:, :2])
    assert len({tuple(column) for column in np.hstack([many, other]).T}) == 6


def test_flat_cells_are_about_as_tight_as_scikit_learns():
    from sklearn.cluster import KMeans

    labels = kmlsh.Index.build(X, n_tables=1, n_cells=20).cells(X)[:, 0]
    inertia = sum(X[labels == c].var(axis=0).sum() * np.sum(labels == c) for c in set(labels))
    assert inertia < 1.15 * KMeans(20, random_state=0).fit(X).inertia_


@pytest.mark.parametrize("depth", [1, 2, 8])
@pytest.mark.parametrize("n_cells", [1, 2, 39, 40, 500])
def test_any_number_of_cells_up_to_the_rows(n_cells, depth):
    index = kmlsh.Index.build(X[:40], n_tables=2, n_cells=n_cells, depth=depth)
    assert index.n_cells == min(n_cells, 40)
    assert index.knn_search(X[:40], 1).ids.ravel().tolist() == list(range(40))
    brute.assert_nearest(*index.knn_search(Q, 40), brute.true_distances(Q, X[:40]))
