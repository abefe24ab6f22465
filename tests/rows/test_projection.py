"""Short codes must lose nothing: they only bound distances from below."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import kmlsh
from kmlsh._base.workers import Workers
from kmlsh._rows.projection import share_of_codes_within
from kmlsh._rows.store import Store

RADII = {"euclidean": 1.5, "cosine": 0.002}


@pytest.fixture(scope="module")
def vectors():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(12_500, 160)) / np.arange(1, 161) ** 0.5 * 8
    X[:400] = X[400:800] + rng.normal(size=(400, 160)) * rng.uniform(0, 0.25, (400, 1))
    X[[5, 6]] = 0
    X[[7, 8]] = X[7] * 30  # far outside the grid
    return X.astype(np.float32)


@pytest.mark.parametrize("metric", RADII)
def test_code_distances_are_lower_bounds(vectors, metric, kernel):
    clean = vectors[9:]
    with Workers(1) as workers:
        store = Store.of(clean, metric, workers, RADII[metric])
    assert store.codec.width <= vectors.shape[1] // 2
    queries = store.codec.encode(vectors[:800])
    between_codes = cdist(queries.codes.values, store.codes.values[:2_000])
    true = store.codec.steps(np.maximum(cdist(vectors[:800], clean[:2_000], metric), 0))
    assert not (between_codes > true + queries.errors[:, None] + store.rounding).any()
    assert np.nanmedian(between_codes / np.maximum(true, 1)) > 0.5


@pytest.mark.parametrize("metric", RADII)
def test_an_exact_join_on_short_codes_finds_every_pair(vectors, metric):
    clean = vectors[9:]
    pairs = kmlsh.radius_join(clean, RADII[metric], metric=metric, recall=1.0)
    true = np.triu(cdist(clean[:400], clean, metric) <= RADII[metric], 1)
    early = pairs.left < 400
    found = set(zip(pairs.left[early].tolist(), pairs.right[early].tolist(), strict=True))
    assert len(found) > 100
    assert found == {tuple(pair) for pair in np.argwhere(true).tolist()}


def test_a_wide_radius_keeps_the_full_codes(vectors):
    with Workers(1) as workers:
        assert Store.of(vectors[9:], "euclidean", workers, 30.0).codec.width == vectors.shape[1]


@pytest.mark.parametrize("narrow", [False, True])
def test_the_share_of_near_codes_is_counted_exactly(narrow, kernel):
    X = np.random.default_rng(0).normal(size=(300, 150))
    with Workers(1) as workers:
        codes = Store.of(X, "euclidean", workers, narrow=narrow).codes
    lengths = cdist(codes.values[::2], codes.values[1::2])
    steps = np.median(lengths) + 1e-6
    assert share_of_codes_within(codes, steps) == np.mean(lengths <= steps)
