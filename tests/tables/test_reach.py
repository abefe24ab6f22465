"""The cells that a query probes, against the rules written out in float64."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from scipy.stats import rankdata

import kmlsh
from kmlsh._recall.pilot import Pilot
from kmlsh._tables.searcher import Probing, Queries
from support import brute, entries, plans
from support.data import blobs

MARKS = 1.05  # gaps are tried at marks about 1% apart, which can shift a rank too


@pytest.mark.parametrize("dim", [4, 20], ids=["floats", "bytes"])
@pytest.mark.parametrize(("by_density", "reach"), [(False, 0.8), (True, 2.0)])
def test_probes_follow_their_rule(kernel, dim, by_density, reach):
    X, Q = blobs(3_000, dim), blobs(70, dim, seed=1)
    probing = Probing(reach=reach, by_density=by_density)
    searcher = replace(entries.build("pruned", X)._snapshot.searcher, probing=probing)
    batch, encoded = (
        searcher.batch(Queries(Q), np.zeros(1, np.uint8)),
        searcher.store.codec.encode(Q),
    )
    distances = cdist(encoded.codes.values, searcher.tables[0].tree.leaves.values)
    home = distances.min(axis=1, keepdims=True)
    ball, ranks = home[:, 0] * np.linspace(0.1, 1.5, len(Q)), rankdata(distances, "max", axis=1)
    scores = (distances - home) / ball[:, None]
    scores *= (
        ((distances + home) / 2 / ball[:, None]) ** 2 * ranks**0.5 if by_density else ranks**0.25
    )

    steps = ball - encoded.errors - searcher.store.rounding
    probed = distances == home
    probed[batch.reach_visits(steps)] = True
    assert 2 * len(Q) < probed.sum() < probed.size / 2
    assert probed[scores < reach / MARKS**2].all()
    assert not probed[scores > reach * MARKS].any()
    every_cell = np.indices(distances.shape, np.uint32)[1]
    assert np.array_equal(batch.reach_needed(every_cell, steps) <= reach, probed)


def test_a_join_whose_pairs_crowd_together_reaches_by_density_and_meets_its_target(monkeypatch):
    rng = np.random.default_rng(0)
    spreads = np.repeat([0.25, 1], [1_000, 3_000])[:, None]
    X = rng.normal(size=(4_000, 10)) * spreads
    shapes, best_shape = [], Pilot.best_shape
    monkeypatch.setattr(Pilot, "best_shape", lambda *a: shapes.append(best_shape(*a)) or shapes[-1])
    with plans.approximate(pilot_tables=True, way="probed"):
        pairs = kmlsh.radius_join(X, 0.65, recall=0.9)
        kmlsh.radius_join(X, 0.65, X, recall=0.9)
    assert [shape.by_density for shape in shapes] == [True, False]
    truth = brute.without_self(brute.true_distances(X, X))
    found = brute.as_matrix(pairs.left, pairs.right, pairs.distances, truth.shape)
    assert 0.9 <= brute.range_recall(np.fmin(found, found.T), truth, 0.65) < 1


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
@pytest.mark.parametrize("scale", [1, 0.37], ids=["exact bytes", "rounded bytes"])
def test_exact_search_passes_over_cells_beyond_the_border(kernel, metric, scale):
    rng = np.random.default_rng(0)
    X = np.rint(rng.normal(size=(1_500, 5)) @ rng.normal(size=(5, 24)) * 6) * scale
    truth = brute.true_distances(X, X, metric)
    radius = brute.radius_for(truth, 12)
    index = entries.build("pruned", X, metric)
    found = brute.hits_matrix(index.range_search(X, radius), len(X))
    brute.assert_within(found, truth, radius, metric)
    brute.assert_nearest(*index.knn_search(X, 5), truth, metric)

    searcher = index._snapshot.searcher
    store, encoded = searcher.store, searcher.store.codec.encode(X)
    assert store.codec.as_bytes
    batch, steps = (
        searcher.batch(Queries(X), np.zeros(1, np.uint8)),
        np.full(len(X), store.codec.steps(radius)),
    )
    ball = steps + encoded.errors + store.rounding
    to_centroids = cdist(encoded.codes.values, searcher.tables[0].tree.leaves.values)
    gaps = to_centroids - to_centroids.min(axis=1, keepdims=True)
    by_triangles = np.count_nonzero(gaps <= 2 * ball[:, None]) - len(X)
    assert len(batch.reach_visits(steps)[0]) < 0.9 * by_triangles
