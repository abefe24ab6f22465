"""Codes only filter: whatever the values, exact search agrees with float64."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import kmlsh
from kmlsh._base.workers import Workers
from kmlsh._rows.store import Store
from support import brute, entries
from support.data import blobs

METRICS = st.sampled_from(["euclidean", "cosine", "chebyshev"])


@st.composite
def scaled_rows(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**16)))
    shape = draw(st.integers(3, 90)), draw(st.integers(1, 40))
    spread = draw(st.sampled_from([rng.standard_normal, rng.standard_cauchy, rng.random]))
    values = spread(shape) * 10.0 ** rng.integers(0, draw(st.integers(1, 7)), shape[1])
    if draw(st.booleans()):
        values = np.rint(values)
    values += draw(st.sampled_from([0, 0.5, 1e3, -1e8, 1e14]))
    return values * draw(st.sampled_from([1, 1, 2.0**-30, 1e-120, 1e100]))


@settings(max_examples=150)
@given(scaled_rows(), METRICS, st.sampled_from(["brute", "pruned"]), st.floats(0.1, 1))
def test_any_offset_and_scale(values, metric, kind, built_share):
    X, Q = values[:-1], values[::-3]
    built = max(1, int(built_share * len(X)))
    index = entries.build(kind, X[:built], metric)
    index.add(X[built:])
    truth = brute.true_distances(Q, X, metric)
    distances, ids = index.knn_search(Q, min(4, len(X)))
    brute.assert_nearest(distances, ids, truth, metric)
    hits = index.range_search(Q, distances[0, -1])
    brute.assert_within(brute.hits_matrix(hits, len(X)), truth, distances[0, -1], metric)
    assert np.array_equal(hits[0][1][: ids.shape[1]], ids[0])


@settings(max_examples=100)
@given(
    arrays(
        np.float32,
        st.tuples(st.integers(2, 12), st.integers(1, 11)),
        elements=st.floats(width=32, allow_nan=False, allow_infinity=False),
    ),
    METRICS,
    st.sampled_from(["flat", "tree", "brute", "join brute"]),
)
def test_any_finite_float32(X, metric, entry):
    entries.check_nearest(entry, X, len(X) - 1, metric)


@pytest.mark.parametrize("scale", [5e-324, 1e-310, 1e-300, 1e-160, 1e147])
def test_the_ends_of_float64(scale, metric):
    X = np.random.default_rng(0).integers(-40, 40, (60, 10)) * scale
    for entry in ("flat", "pruned"):
        result, _ = entries.raw_nearest(entry, X, 1, metric)
        assert result.ids.ravel().tolist() == list(range(60))
    if scale >= 1e-300 or metric == "cosine":  # below, distances themselves are rounded coarsely
        entries.check_nearest("pruned", X, 5, metric)


@pytest.mark.parametrize("offset", [0, 0.3])
def test_rare_rows_that_the_codecs_sample_missed(offset):
    X = np.random.default_rng(0).integers(0, 100, (70_000, 9)) + offset
    X[:12] = X[0] + np.arange(12)[:, None] * 0.37
    X[12:16] += 500
    truth = brute.true_distances(X[:20], X)
    brute.assert_nearest(*kmlsh.Index.build(X, recall=1.0).knn_search(X[:20], 5), truth)


@pytest.mark.parametrize(
    ("X", "as_bytes"),
    [
        (blobs(500, 32), True),
        (np.rint(blobs(500, 2) * 10) + 1e6, True),
        (blobs(500, 2), False),
        (blobs(500, 32) * [1e6, *[1] * 31], False),
        (np.vstack([blobs(500, 32), blobs(1, 32) * 1e4]), True),
        (np.vstack([blobs(500, 32), blobs(50, 32) * 1e4]), False),
    ],
)
def test_floats_are_chosen_where_bytes_are_too_coarse(X, as_bytes):
    assert Store.of(X, "euclidean", Workers(1)).codec.as_bytes == as_bytes


@pytest.mark.parametrize("whole", [False, True])
@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_a_few_wild_values_leave_the_grid_fine_and_the_answers_true(whole, metric):
    X = np.rint(blobs(3_000, 128) * 10) if whole else blobs(3_000, 128)
    clean = Store.of(X, metric, Workers(1)).codec
    X[np.arange(10), np.arange(10)] = 1e9 * (-1) ** np.arange(10)
    codec = Store.of(X, metric, Workers(1)).codec
    assert (codec.as_bytes, codec.lattice) == (True, clean.lattice)
    assert codec.step <= 2 * clean.step
    truth = brute.true_distances(X[:30], X, metric)
    index = kmlsh.Index.build(X, recall=1.0, metric=metric)
    brute.assert_nearest(*index.knn_search(X[:30], 12), truth, metric)
