from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import kmlsh
from kmlsh._base.workers import Workers
from kmlsh._joins import matching
from kmlsh._joins.planned import Goal
from kmlsh._joins.pruning import Matches
from kmlsh._pruning.api import Pruning
from support.bits import BIT_METRICS, bit_distances, bit_rows
from support.brute import true_distances
from support.plans import approximate


def popular(rows, rng, power=1.3):
    """Half are near-copies of a few, by Zipf's law."""
    X = rng.normal(size=(rows, 12))
    source = np.where(rng.random(rows) < 0.5, rng.zipf(power, rows) % rows, np.arange(rows))
    return X[source] + rng.normal(0, 1e-3, X.shape)


@settings(max_examples=12)
@given(seed=st.integers(0, 999), kind=st.sampled_from(["table", "labels", "index"]))
def test_rows_that_a_sample_matches_are_right_at_every_radius(metric, seed, kind):
    rng = np.random.default_rng(seed)
    X, Y = np.split(popular(900, rng), [300])
    by = tuple(rng.integers(2, size=len(side)) for side in (X, Y)) if kind == "labels" else None
    truth = true_distances(X, Y, metric)
    truth[by[0][:, None] != by[1] if by else False] = np.inf
    radii = np.quantile(truth.min(axis=1), [0.1, 0.4, 0.9]) * (1 + 1e-4)
    against = kmlsh.Index.build(Y, recall=1, metric=metric) if kind == "index" else Y
    job = Pruning.checked(X, Goal(1.0, metric, seed), against=against, by=by)
    small = patch.object(matching, "_FEW_PAIRS", 0), patch("kmlsh._recall.planner.SMALL_ROWS", 500)
    with small[0], small[1], Workers() as workers:
        results = job.at(list(radii), workers)
    for radius, result in zip(radii, results, strict=True):
        assert_array_equal(result.keep, truth.min(axis=1) > radius)
        true = truth[~result.keep, result.match[~result.keep]]
        assert (true <= radius).all()
        assert result.distances[~result.keep] == pytest.approx(true, abs=1e-12)


@pytest.mark.parametrize("n_labels", [None, 8])
def test_near_copies_on_both_sides_never_become_pairs(n_labels, monkeypatch):
    listed, offer = [], Matches.offer

    def counting(self, parts):
        parts = list(parts)
        listed.extend(len(part.left) for part in parts)
        offer(self, parts)

    monkeypatch.setattr(Matches, "offer", counting)
    rng = np.random.default_rng(0)
    X, Y = np.split(popular(30_000, rng, power=2), 2)
    by = n_labels and tuple(rng.integers(n_labels, size=(2, len(X))))
    result = kmlsh.prune(X, 0.05, against=Y, by=by)
    assert 0.35 < (~result.keep).mean() < 0.55
    assert sum(listed) < 20 * len(X)  # all the pairs are 1,500 a row, or 190 within labels


def test_the_recall_holds_for_the_rows_that_no_sample_matches():
    rng = np.random.default_rng(0)
    X, Y = np.split(popular(9_000, rng), 2)
    near = kmlsh.knn_join(X, 1, Y, recall=1).distances[:, 0] <= 2
    with approximate():
        result = kmlsh.prune(X, 2, against=Y, recall=0.9)
    assert not (~result.keep & ~near).any()
    assert (~result.keep)[near].mean() >= max(0.9, result.recall.low)


@pytest.mark.parametrize("metric", BIT_METRICS)
def test_crowds_of_bits(metric, monkeypatch):
    monkeypatch.setattr(matching, "_FEW_PAIRS", 0)
    rng = np.random.default_rng(0)
    rows = bit_rows(1_500, 128)[np.minimum(rng.zipf(1.2, 1_500), 1_500) - 1]
    X, Y = np.split(rows ^ (rng.random(rows.shape) < 0.02), [500])
    truth, radius = bit_distances(X, Y, metric), {"hamming": 5, "jaccard": 0.0777}[metric]
    result = kmlsh.prune(X, radius, against=Y, metric=metric, recall=1)
    assert_array_equal(result.keep, truth.min(axis=1) > radius)
    assert (truth[~result.keep, result.match[~result.keep]] <= radius).all()
    assert (result.distances > truth.min(axis=1))[~result.keep].any()  # so a sample had its say
