"""Every tile and row loop against float64 brute force, through exact search."""

import numpy as np
import pytest

import kmlsh
from kmlsh import _native
from support import brute, entries
from support.processes import run_python

DTYPES = ["u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "f2", "f4", "f8"]


def rows_for(codes, count, dim, seed):
    """Values that are stored as exact bytes, as rounded bytes (past 8 columns), or as floats."""
    rng = np.random.default_rng([seed, dim])
    if codes == "exact bytes":
        return rng.integers(0, 256, (count, dim)).astype(np.uint8)
    values = rng.uniform(-1, 1, (count, dim))
    return values if codes == "rounded bytes" else values + 1e4 * rng.integers(2, size=(count, 1))


def assert_exact(index, Q, truth, k=3):
    brute.assert_nearest(*index.knn_search(Q, k), truth, index.metric)
    radius = brute.radius_for(truth, 6)
    found = brute.hits_matrix(index.range_search(Q, radius), truth.shape[1])
    brute.assert_within(found, truth, radius, index.metric)


@pytest.fixture(params=["exact bytes", "rounded bytes", "floats"])
def codes(request):
    return request.param


def test_every_batch_size(kernel, metric, codes):
    X, Q = rows_for(codes, 45, 67, 0), rows_for(codes, 70, 67, 1)
    index = kmlsh.Index.build(X, recall=1.0, metric=metric, threads=1)
    truth = brute.true_distances(Q, X, metric)
    for count in range(1, 71):
        assert_exact(index, Q[-count:], truth[-count:])


def test_odd_dimensions_and_row_counts(kernel, metric, codes):
    for dim in (1, 2, 3, 4, 5, 7, 9, 15, 16, 17, 31, 33, 63, 64, 65, 127, 129, 257, 1001):
        X, Q = rows_for(codes, 9 + dim % 23, dim, 0), rows_for(codes, 21, dim, 1)
        index = kmlsh.Index.build(X, recall=1.0, metric=metric, threads=1)
        truth = brute.true_distances(Q, X, metric)
        for count in (2, 7, 21):
            assert_exact(index, Q[:count], truth[:count])


@pytest.mark.parametrize("dtype", DTYPES)
def test_every_type_over_its_whole_range(kernel, metric, dtype):
    rng = np.random.default_rng(0)
    if dtype[0] == "f":
        X = (rng.normal(size=(40, 19)) * 10.0 ** rng.integers(-7, 4, (40, 1))).astype(dtype)
    else:
        X = rng.integers(np.iinfo(dtype).min, np.iinfo(dtype).max, (40, 19), dtype, endpoint=True)
    index = kmlsh.Index.build(X, recall=1.0, metric=metric)
    for Q in (X, X[:9].astype(np.float64) * 0.7):
        assert_exact(index, Q, brute.true_distances(Q, X, metric))


@pytest.mark.parametrize("dim", [64, 16_384, 16_385, 65_536])
def test_extreme_bytes_neither_saturate_nor_overflow(kernel, dim):
    X = np.zeros((7, dim), np.uint8)
    X[1], X[2, ::2], X[3, 1::2], X[4, 1:], X[5, :-1], X[6] = 255, 255, 255, 255, 255, 128
    index = kmlsh.Index.build(X, recall=1.0)
    for Q in (X[:2], X):
        assert_exact(index, Q, brute.true_distances(Q, X), k=7)


@pytest.mark.parametrize("kind", ["brute", "pruned"])
def test_rows_and_queries_outside_the_codes_range(kernel, metric, codes, kind):
    X = rows_for(codes, 90, 20, 0).astype(np.float64)
    scales = np.repeat([1.02, 1.5, -3, 1e3, 1e25], 8)[:, None]
    far = rows_for(codes, 40, 20, 1) * scales
    far[::4, 1:] = 0  # outside the range after scaling to unit length too
    index = entries.build(kind, X, metric)
    index.add(far)
    Q = np.vstack([X[:9], far, far * 1.001 + 0.25])
    truth = brute.true_distances(Q, np.vstack([X, far]), metric)
    for part in (slice(None), slice(20, 23), slice(50, 60)):
        assert_exact(index, Q[part], truth[part])


def test_ties_go_to_the_lower_id(kernel):
    X = np.random.default_rng(0).integers(0, 2, (300, 10))
    ids = np.random.default_rng(1).permutation(300)
    for scale in (1, 0.5):
        truth = brute.true_distances(X[:40], X[np.argsort(ids)]) * scale
        index = entries.build("pruned", X * scale, ids=ids)
        for k in (1, 7, 120):
            expected = np.argsort(truth, axis=1, kind="stable")[:, :k]
            assert np.array_equal(index.knn_search(X[:40] * scale, k).ids, expected)


@pytest.mark.parametrize("kind", ["tree", "planned"])
def test_all_kernels_build_and_answer_alike(kernel, metric, codes, kind):
    if kernel == "portable":
        pytest.skip("the others are held against this one")
    X = rows_for(codes, 200, 21, 0)
    answer, index = entries.raw_nearest(kind, X, 5, metric)
    _native.use_kernel("portable")
    expected, portable = entries.raw_nearest(kind, X, 5, metric)
    brute.assert_same(answer, expected)
    assert index.recall == portable.recall


SHOW_KERNEL = "import kmlsh; print(kmlsh._native.kernel())"


def test_the_environment_forces_a_kernel():
    assert run_python(SHOW_KERNEL, KMLSH_KERNEL="portable").stdout.strip() == "portable"
    assert run_python(SHOW_KERNEL, KMLSH_KERNEL="").stdout.strip() == _native.available_kernels()[0]


def test_an_unknown_kernel_is_refused_with_the_choices():
    error = run_python(SHOW_KERNEL, KMLSH_KERNEL="sse9").stderr.splitlines()[-1]
    assert "KMLSH_KERNEL is 'sse9'" in error
    assert "portable" in error
