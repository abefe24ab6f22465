"""Every way to search, behind two calls that also hold the answer against brute force."""

import warnings
from contextlib import contextmanager, nullcontext

import numpy as np
from scipy.sparse.csgraph import connected_components

import kmlsh
from support import brute, plans

RECALL = 0.9
_FLOOR = 0.8  # a few hundred rows certify a recall only loosely
_SHAPES = {"flat": {"n_tables": 3, "n_cells": 9}, "tree": {"n_tables": 2, "n_cells": 9, "depth": 2}}
_PLANS = ("planned", "pruned", "brute")
INDEXES = [*_SHAPES, *_PLANS]
RANGE_ENTRIES = INDEXES + [
    f"{call} {plan}" for call in ("join", "join-Y", "stream", "groups") for plan in _PLANS[:2]
]
KNN_ENTRIES = INDEXES + [f"{call} {plan}" for call in ("join", "join-Y") for plan in _PLANS]


@contextmanager
def planning(plan):
    """Yields the recall to ask for."""
    steered = {"planned": plans.approximate(2), "pruned": plans.pruned(), "brute": nullcontext()}
    with steered[plan], warnings.catch_warnings():
        warnings.simplefilter("ignore", kmlsh.RecallWarning)
        yield RECALL if plan == "planned" else 1.0


def build(kind, X, metric="euclidean", *, radius=None, k=None, **options):
    if kind in _SHAPES:
        return kmlsh.Index.build(X, metric=metric, **_SHAPES[kind], **options)
    with planning(kind) as recall:
        return kmlsh.Index.build(X, metric=metric, recall=recall, radius=radius, k=k, **options)


def raw_within(entry, X, radius, metric="euclidean", **options):
    """The entry point's own result for X against itself, and the index if there is one."""
    call, _, plan = entry.rpartition(" ")
    if not call:
        index = build(plan, X, metric, radius=radius, **options)
        return index.range_search(X, radius), index
    with planning(plan) as recall:
        options |= {"recall": recall, "metric": metric}
        if call == "groups":
            return kmlsh.radius_groups(X, radius, **options), None
        if call == "stream":
            return kmlsh.iter_radius_join(X, radius, **options), None
        return kmlsh.radius_join(X, radius, X if call == "join-Y" else None, **options), None


def raw_nearest(entry, X, k, metric="euclidean", **options):
    call, _, plan = entry.rpartition(" ")
    if not call:
        index = build(plan, X, metric, k=k, **options)
        return index.knn_search(X, k), index
    with planning(plan) as recall:
        Y = X if call == "join-Y" else None
        return kmlsh.knn_join(X, k, Y, recall=recall, metric=metric, **options), None


def check_within(entry, X, radius, metric="euclidean"):
    """Checks all that the entry point promises. Returns which pairs it found or grouped."""
    result, index = raw_within(entry, X, radius, metric)
    X = np.asarray(X)
    truth = brute.true_distances(X, X, metric)
    copies = (X[:, None] == X[None]).all(axis=2)
    exact = not entry.endswith("planned")
    if entry.startswith("groups"):
        return _check_groups(result, truth, radius, metric, copies, exact)
    found = _matrix(entry, result, len(X))
    owed, permitted = exact, True
    if entry in _SHAPES:
        owed = permitted = brute.shared_cells(index, X, X) > 0
    brute.assert_within(found, truth, radius, metric, owed=owed, permitted=permitted)
    assert np.all(found[copies] == 0)
    if not exact:
        # An index and a join with Y are asked by the stored rows here, which find themselves.
        counted = truth if index or "join-Y" in entry else brute.without_self(truth)
        assert brute.range_recall(found, counted, radius) >= _FLOOR
    return ~np.isnan(found)


def _matrix(entry, result, n_rows):
    if isinstance(result, kmlsh.Hits):
        return brute.hits_matrix(result, n_rows)
    if isinstance(result, kmlsh.Pairs):
        brute.assert_sorted(result.left, result.right, result.distances)
        result = [result]
    none = np.empty(0, np.int64)
    parts = [(none, none, none), *((p.left, p.right, p.distances) for p in result)]
    left, right, distances = map(np.concatenate, zip(*parts, strict=True))
    found = brute.as_matrix(left, right, distances, (n_rows, n_rows))
    if "join-Y" not in entry:
        assert np.all(left < right)
        found = np.fmin(found, found.T)
        np.fill_diagonal(found, 0)
    return found


def _check_groups(groups, truth, radius, metric, copies, exact):
    def linked(pairs):
        labels = connected_components(pairs, directed=False)[1]
        return labels[:, None] == labels

    together = groups.labels[:, None] == groups.labels
    doubt = brute.doubt(truth, metric)
    assert not np.any(together & ~linked(truth - doubt <= radius))
    assert together[copies].all()
    surely_in = (truth + doubt <= radius) | copies
    assert together[surely_in].mean() >= (1 if exact else _FLOOR)
    assert np.array_equal(groups.sizes, np.bincount(groups.labels))
    assert np.all(np.diff(np.unique(groups.labels, return_index=True)[1]) > 0)
    return together


def check_nearest(entry, X, k, metric="euclidean"):
    """As check_within. Returns the result."""
    result, index = raw_nearest(entry, X, k, metric)
    truth = brute.true_distances(X, X, metric)
    if entry.startswith("join "):
        truth = brute.without_self(truth)
    else:
        assert np.all(result.distances[:, 0] == 0)
    owed = not entry.endswith("planned")
    if entry in _SHAPES:
        owed = brute.shared_cells(index, X, X) > 0
    assert result.ids.shape == (len(truth), k)
    brute.assert_nearest(result.distances, result.ids, truth, metric, owed=owed)
    if entry.endswith("planned"):
        assert brute.knn_recall(result.distances, truth, metric) >= _FLOOR
    return result
