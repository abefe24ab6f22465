"""Brute force in float64, and comparers that allow any choice among rows tied to rounding."""

import numpy as np
from scipy.spatial.distance import cdist


def true_distances(Q, X, metric="euclidean"):
    """(queries, rows) distances, from coordinate differences."""
    Q, X = np.asarray(Q, np.float64), np.asarray(X, np.float64)
    if metric == "cosine":
        distances = cdist(_unit(Q), _unit(X), "sqeuclidean") / 2
        distances[Q.any(axis=1)[:, None] != X.any(axis=1)] = 1
        return distances
    # Scaling by a power of two loses nothing, and keeps tiny squares from underflowing.
    largest = max(np.abs(Q).max(initial=0), np.abs(X).max(initial=0))
    exponent = min(np.frexp(largest)[1], 0)
    return np.ldexp(cdist(np.ldexp(Q, -exponent), np.ldexp(X, -exponent), metric), exponent)


def _unit(X):
    X = np.ldexp(X, -np.frexp(np.abs(X).max(axis=1, keepdims=True))[1])
    lengths = np.linalg.norm(X, axis=1, keepdims=True)
    return X / np.where(lengths > 0, lengths, 1)


def doubt(distances, metric):
    """How far two float64 computations of these distances may differ."""
    if metric == "cosine":
        return 1e-11 * distances + 1e-14 * np.sqrt(distances) + 1e-30
    return 1e-13 * distances


def radius_for(truth, neighbours):
    """A radius that gives a query about this many neighbours."""
    return float(np.quantile(truth, min(neighbours / truth.shape[1], 1)))


def as_matrix(left, right, distances, shape):
    """Pairs as a matrix that is NaN elsewhere. No pair may come twice."""
    found = np.full(shape, np.nan)
    found[left, right] = distances
    assert np.count_nonzero(~np.isnan(found)) == len(left)
    return found


def assert_sorted(left, right, distances):
    assert np.array_equal(np.lexsort((right, distances, left)), np.arange(len(left)))


def hits_matrix(hits, n_rows):
    left = np.repeat(np.arange(len(hits)), np.diff(hits.offsets))
    assert_sorted(left, hits.ids, hits.distances)
    return as_matrix(left, hits.ids, hits.distances, (len(hits), n_rows))


def assert_within(found, truth, radius, metric="euclidean", *, owed=True, permitted=True):
    """`found` has true distances, all `owed` pairs within the radius, and only `permitted` ones."""
    present = ~np.isnan(found)
    assert np.all(np.abs(found[present] - truth[present]) <= doubt(truth[present], metric))
    assert np.all(found[present] <= radius)
    assert not np.any(present & np.logical_not(permitted))
    surely_in = (truth + doubt(truth, metric) <= radius) | ((truth == 0) & (metric != "cosine"))
    assert np.argwhere(owed & surely_in & ~present).tolist() == []


def assert_nearest(distances, ids, truth, metric="euclidean", *, owed=True):
    """Distinct rows in order, at true distances, and no `owed` row is nearer than the last."""
    queries = np.repeat(np.arange(len(ids)), ids.shape[1])
    assert len(ids) == len(truth)
    assert np.all(ids >= 0)
    assert_sorted(queries, ids.ravel(), distances.ravel())
    found = as_matrix(queries, ids.ravel(), distances.ravel(), truth.shape)
    assert np.isfinite(truth[~np.isnan(found)]).all()
    assert_within(found, truth, np.inf, metric, owed=False)
    nearer = truth + doubt(truth, metric) < distances[:, -1:]
    assert np.argwhere(owed & nearer & np.isnan(found)).tolist() == []


def knn_recall(distances, truth, metric="euclidean"):
    k = distances.shape[1]
    last = np.partition(truth, k - 1, axis=1)[:, k - 1 : k]
    return float(np.mean(distances <= last + doubt(last, metric)))


def range_recall(found, truth, radius):
    """The lower of the share of all pairs and the mean share a query; 1 if there is no pair."""
    wanted = truth <= radius
    counts, got = wanted.sum(axis=1), (wanted & ~np.isnan(found)).sum(axis=1)
    if not counts.any():
        return 1.0
    return min(got.sum() / counts.sum(), np.mean(got[counts > 0] / counts[counts > 0]))


def without_self(truth):
    truth = truth.copy()
    np.fill_diagonal(truth, np.inf)
    return truth


def shared_cells(index, Q, X):
    """(queries, rows): in how many tables the two have the same home cell."""
    return (index.cells(Q)[:, None, :] == index.cells(X)[None, :, :]).sum(axis=2)


def assert_same(first, second):
    """Two results of any search or join are equal to the bit."""
    names = [
        n for n in ("offsets", "left", "right", "ids", "distances", "labels") if n in dir(first)
    ]
    assert names
    for name in names:
        assert np.array_equal(getattr(first, name), getattr(second, name)), name
    assert getattr(first, "recall", None) == getattr(second, "recall", None)
