"""Sketches lose no more neighbours than their margin allows, and never a query's own copies."""

import pickle
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy.stats import norm

import kmlsh
from kmlsh import _native
from support import brute, plans
from support.data import blobs


@cache
def built(dim, n_tables=1):
    with plans.approximate(n_tables):
        index = kmlsh.Index.build(blobs(1_500, dim))
    assert index._snapshot.probing.margin > 2
    return pickle.dumps(index)


def probing_everything(index, margin):
    probing = index._snapshot.probing
    wide = {
        name: replace(getattr(probing, name), sizes=(1.0,), stretches=(1e18,))
        for name in ("for_nearest", "for_within")
    }
    index._snapshot = replace(index._snapshot, probing=replace(probing, margin=margin, **wide))
    return index


@pytest.mark.parametrize("dim", [160, 256, 331])
@pytest.mark.parametrize("sparse", [False, True])
def test_rows_on_the_rim_are_lost_as_often_as_a_normal_passes_the_margin(dim, sparse):
    """Whole numbers have exact codes, so no slack for rounding hides a loss."""
    rng = np.random.default_rng(0)
    X = np.rint(rng.normal(0, 8, (3_000, dim))).astype(np.int8)
    X[0] = -128  # so that the codes span every byte
    moves = rng.choice([-8, 8], X.shape) * (np.arange(dim) < 144)
    if sparse:  # only the rotation spreads this over the signs
        moves = 48 * rng.permuted(np.tile(np.arange(dim) < 4, (len(X), 1)), axis=1)
    with plans.approximate():
        index = kmlsh.Index.build(X)
    Q = (X + moves)[(index.cells(X + moves) != index.cells(X))[:, 0]]  # a home has a wider margin
    assert len(Q) > 900
    for margin in (0.01, 1, 2):
        lost = 1 - len(probing_everything(index, margin).range_search(Q, 96.0).ids) / len(Q)
        assert norm.sf(margin + 0.4) < lost < 1.1 * norm.sf(margin) + 0.01


@pytest.mark.parametrize("n_tables", [1, 2])
def test_with_a_wide_margin_nothing_is_lost(kernel, n_tables):
    index = probing_everything(pickle.loads(built(200, n_tables)), 50)
    X, Q = np.vstack([blobs(1_500, 200), blobs(37, 200, seed=2)]), blobs(40, 200, seed=1)
    index.add(X[1_500:])
    assert index._snapshot.tables[0].records is not None
    truth, allowed = brute.true_distances(Q, X), np.arange(0, len(X), 2)
    for k in (1, 10, 300):
        assert np.array_equal(index.knn_search(Q, k).ids, np.argsort(truth, axis=1)[:, :k])
    found = index.knn_search(Q, 5, allowed=allowed).ids
    assert np.array_equal(found, allowed[np.argsort(truth[:, allowed], axis=1)[:, :5]])
    radius = brute.radius_for(truth, 20)
    assert np.array_equal(np.diff(index.range_search(Q, radius).offsets), (truth <= radius).sum(1))


def test_a_stored_row_finds_itself_however_small_the_margin(kernel):
    """Tight groups far from the origin make the lookups coarse beside the residuals."""
    rng = np.random.default_rng(0)
    X = (rng.integers(10, 240, (6, 192))[:, None] + rng.integers(2, size=(6, 200, 192))).astype(
        "u1"
    )
    X = rng.permutation(X.reshape(-1, 192))
    with plans.approximate():
        index = kmlsh.Index.build(X[:1_170])
    index.add(X[1_170:])
    snapshot = index._snapshot
    assert snapshot.probing.margin
    index._snapshot = replace(snapshot, probing=replace(snapshot.probing, margin=1e-6))
    assert index.range_search(X, 0).ids.tolist() == [*range(len(X))]
    assert index.knn_search(X, 1).ids.ravel().tolist() == [*range(len(X))]


@pytest.mark.parametrize("dim", [160, 331])
def test_every_kernel_makes_the_same_sketches_and_answers(kernel, dim):
    def made():
        index = pickle.loads(built(dim))
        index.add(blobs(300, dim, seed=2))
        return index._snapshot.tables[0].listed.sketches, index.knn_search(
            blobs(50, dim, seed=1), 9
        )

    sketches, found = made()
    _native.use_kernel("portable")
    expected = made()
    assert np.array_equal(sketches, expected[0])
    brute.assert_same(found, expected[1])
