"""Answers against SciPy, on Dask's in-process scheduler, where many small cases are quick."""

import subprocess
import sys

import dask
import dask.array as da
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

import kmlsh
from kmlsh import distributed
from kmlsh.distributed import _blocks, _joining, _meetings, _parcels
from support import brute
from support.awkward import AWKWARD


@pytest.fixture(autouse=True, scope="module")
def _in_process():
    with dask.config.set({"scheduler": "sync", "dataframe.shuffle.method": "tasks"}):
        yield


def blobs(n_rows, dim, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(12, dim))[rng.integers(12, size=n_rows)] + rng.normal(
        size=(n_rows, dim)
    )


def all_distances(X, Y=None, metric="euclidean"):
    """Without Y, a row is infinitely far from itself."""
    table = cdist(X.astype(float), (X if Y is None else Y).astype(float), metric)
    if Y is None:
        np.fill_diagonal(table, np.inf)
    return table


def pairs_of(result):
    frame = result.pairs.compute()
    assert frame.dtypes.to_dict() == {"left": np.int64, "right": np.int64, "distance": np.float64}
    assert not frame.duplicated(["left", "right"]).any()
    return frame.left.to_numpy(), frame.right.to_numpy(), frame.distance.to_numpy()


def assert_exact_radius(result, table, radius, self_join=True):
    left, right, distances = pairs_of(result)
    expected = np.argwhere(np.triu(table <= radius, 1) if self_join else table <= radius)
    order = np.lexsort((right, left))
    np.testing.assert_array_equal(np.column_stack([left, right])[order], expected)
    np.testing.assert_allclose(distances, table[left, right], atol=1e-9)


def assert_exact_knn(result, table, k):
    left, right, distances = pairs_of(result)
    np.testing.assert_array_equal(left, np.repeat(np.arange(len(table)), k))
    np.testing.assert_array_equal(right, np.argsort(table, axis=1, kind="stable")[:, :k].ravel())
    np.testing.assert_allclose(distances, table[left, right], atol=1e-9)


@pytest.fixture
def task_sizes(monkeypatch):
    """The rows in each bin that a task takes from a shuffle of vectors."""
    sizes, unpack = [], _meetings.unpack

    def watched(frame, like):
        sizes.append(len(rows := unpack(frame, like)))
        return rows

    monkeypatch.setattr(_meetings, "unpack", watched)
    return sizes


@pytest.mark.parametrize(
    ("metric", "dim"), [("euclidean", 3), ("euclidean", 24), ("cosine", 24), ("chebyshev", 3)]
)
def test_full_recall_is_exact(metric, dim):
    X = blobs(1_500, dim)
    table = all_distances(X, metric=metric)
    radius = np.quantile(table, 0.004) * (1 + 1e-9)
    options = {"recall": 1.0, "metric": metric, "part_rows": 400}
    result = distributed.radius_join(da.from_array(X, 500), radius, **options)
    assert result.recall.exact
    assert_exact_radius(result, table, radius)
    assert_exact_knn(distributed.knn_join(da.from_array(X, 500), 4, **options), table, 4)


@settings(max_examples=8)
@given(st.integers(2, 200), st.integers(1, 3), st.sampled_from([0, 1, 2]), st.data())
def test_small_grids_with_ties_and_copies(n_rows, dim, radius, data):
    X = np.random.default_rng(n_rows).integers(5, size=(n_rows, dim)).astype(np.int16)
    k = data.draw(st.integers(1, n_rows - 1))
    array, table = da.from_array(X, 37), all_distances(X)
    options = {"recall": 1.0, "part_rows": max(1, n_rows // 3)}
    assert_exact_radius(distributed.radius_join(array, radius, **options), table, radius)
    assert_exact_knn(distributed.knn_join(array, k, **options), table, k)


@pytest.mark.parametrize("name", AWKWARD)
@pytest.mark.metrics_take_turns
def test_awkward_values(name, metric):
    X = AWKWARD[name]
    truth = brute.true_distances(X, X, metric)
    radius = brute.radius_for(truth, 8)
    options = {"metric": metric, "recall": 1, "part_rows": 70}
    array = da.from_array(X, 100)
    found = brute.as_matrix(
        *pairs_of(distributed.radius_join(array, radius, **options)), truth.shape
    )
    found = np.fmin(found, found.T)
    np.fill_diagonal(found, 0)
    brute.assert_within(found, truth, radius, metric)
    _, ids, distances = (
        a.reshape(-1, 4) for a in pairs_of(distributed.knn_join(array, 4, **options))
    )
    brute.assert_nearest(distances, ids, brute.without_self(truth), metric)


def test_two_arrays_of_different_types():
    X, Y = blobs(700, 6).astype(np.float32) * 9, np.rint(blobs(1_200, 6) * 9).astype(np.int16)
    left, right, table = da.from_array(X, 300), da.from_array(Y, 500), all_distances(X, Y)
    exact = {"recall": 1.0, "part_rows": 300}
    assert_exact_radius(distributed.radius_join(left, 12, right, **exact), table, 12, False)
    assert_exact_knn(distributed.knn_join(left, 3, right, **exact), table, 3)
    result = distributed.radius_join(left, 12, right, recall=0.8, part_rows=300)
    found = len(result.pairs) / (table <= 12).sum()
    assert 0.8 <= found < 1
    assert result.recall.low <= found <= result.recall.high + 0.02
    assert len(distributed.knn_join(left[:0], 3, right).pairs) == 0


def test_the_audit_sees_what_is_missing_from_the_output(monkeypatch):
    whole = _joining._pairs_within
    monkeypatch.setattr(_joining, "_pairs_within", lambda *task: whole(*task).iloc[::2])
    with pytest.warns(kmlsh.RecallWarning, match="recall=0.95 was asked for"):
        result = distributed.radius_join(da.from_array(blobs(3_000, 4)), 1.0, part_rows=1_000)
    assert result.recall.pairs == pytest.approx(0.5, abs=0.04)


def test_the_audit_is_fair_across_blocks_with_many_neighbours(monkeypatch):
    monkeypatch.setattr(_blocks, "_BLOCK_ROWS", 250)
    X = np.concatenate([blobs(250, 2) / 9, blobs(1_750, 2)])  # the first block holds most pairs
    whole = _joining._pairs_within
    monkeypatch.setattr(_joining, "_pairs_within", lambda *task: whole(*task).query("left >= 250"))
    with pytest.warns(kmlsh.RecallWarning):
        result = distributed.radius_join(da.from_array(X), 1.0)
    share = len(result.pairs) / np.triu(all_distances(X) <= 1).sum()
    assert result.recall.pairs == pytest.approx(share, abs=0.04)


def test_chunks_and_threads_change_nothing(monkeypatch):
    monkeypatch.setattr(_blocks, "_BLOCK_ROWS", 700)
    monkeypatch.setattr(_meetings, "PARCEL_BYTES", 60_000)
    X = blobs(3_000, 16).astype(np.float32)
    uneven = da.from_array(np.asfortranarray(X), ((0, 1, 1_700, 0, 1_299, 0), (5, 11)))
    unknown = da.from_array(X, 999)[da.ones(len(X), dtype=bool, chunks=999)]
    first, *others = (
        distributed.knn_join(array, 5, recall=0.8, part_rows=800, threads=threads)
        for array, threads in [(da.from_array(X), 1), (uneven, 2), (unknown, 1)]
    )
    for other in others:
        np.testing.assert_array_equal(pairs_of(other), pairs_of(first))
        assert other.recall == first.recall
    assert len(first.pairs) == 5 * len(X)
    assert np.isnan(unknown.shape[0])


@pytest.mark.parametrize("share", [0.5, 1.0])
def test_heaps_of_duplicates_are_split(share, task_sizes):
    X = blobs(2_400, 5)
    X[np.random.default_rng(1).random(len(X)) < share] = 0.5
    result = distributed.knn_join(da.from_array(X, 700), 3, recall=1.0, part_rows=400)
    assert_exact_knn(result, all_distances(X), 3)
    assert max(task_sizes) <= 600
    if share == 1:  # a copy visits the first of the five parts only, and the empty cells
        assert sum(task_sizes) <= 3 * len(X)


def test_no_task_lists_all_the_pairs():
    result = distributed.radius_join(da.ones((1_200, 3)), 0, part_rows=4_096)
    sizes = result.pairs.map_partitions(len).compute()
    assert len(pairs_of(result)[0]) == 1_200 * 1_199 // 2
    assert sizes.max() <= 2 * 65_536


def test_lists_are_full_even_at_a_low_recall():
    result = distributed.knn_join(da.from_array(blobs(600, 4)), 250, recall=0.2, part_rows=150)
    left, right, distances = pairs_of(result)
    assert (np.bincount(left) == 250).all()
    assert np.isfinite(distances).all()
    assert (left != right).all()


@pytest.mark.parametrize("n_rows", [1, 900])
def test_no_pairs(n_rows):
    result = distributed.radius_join(da.from_array(blobs(n_rows, 4)), 0, part_rows=300)
    assert len(pairs_of(result)[0]) == 0
    assert result.recall.value is None


def test_a_bad_row_is_named_by_its_place_in_the_whole(monkeypatch):
    monkeypatch.setattr(_blocks, "_BLOCK_ROWS", 128)
    X = blobs(1_000, 4)
    X[987, 2] = np.nan
    with pytest.raises(ValueError, match="X has NaN at row 987, column 2"):
        distributed.knn_join(da.from_array(X, 300), 3)


@pytest.mark.parametrize(
    ("X", "k", "options", "message"),
    [
        (np.ones((9, 2)), 1, {}, "X must be a Dask array; got ndarray"),
        (da.ones(9), 1, {}, r"shape \(rows, dim\)"),
        (da.ones((0, 2)), 1, {}, "X is empty"),
        (da.ones((9, 2), dtype=complex), 1, {}, "real numbers"),
        (da.ones((9, 2)), 9, {}, "k is 9, but there are only 8"),
        (da.ones((9, 2)), None, {}, "k must be an integer"),
        (da.ones((9, 2)), 1, {"Y": da.ones((9, 3))}, "dimension is 3"),
        (da.ones((9, 2)), 1, {"recall": 2}, "recall must be"),
        (da.ones((9, 2)), 1, {"metric": "l1"}, "metric must be"),
        (da.ones((9, 2), dtype="u1"), 1, {"metric": "jaccard"}, "jaccard works only in memory"),
        (da.ones((9, 2)), 1, {"metric": "inner_product"}, "a join on one machine"),
        (da.ones((9, 2)), 1, {"part_rows": 0}, "part_rows must be at least 1"),
    ],
)
def test_bad_arguments(X, k, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        distributed.knn_join(X, k, **options)


def test_a_missing_extra_names_its_install_command():
    code = "import sys; sys.modules['dask'] = None; from kmlsh import distributed"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert run.stderr.strip().endswith("pip install 'kmlsh[dask]'")


def test_tasks_after_a_shuffle_share_its_graph_and_do_not_each_copy_it():
    def entries(count):
        blocks = [dask.delayed(abs)(number) for number in range(count)]
        again = [dask.delayed(len)(part) for part in _parcels.shuffle(blocks, count)]
        tasks = [dask.delayed(len)(part) for part in _parcels.shuffle(again, count)]
        merged = dask.highlevelgraph.HighLevelGraph.merge(*(task.dask for task in tasks))
        return sum(map(len, merged.layers.values())) + sum(len(task.dask.layers) for task in tasks)

    with dask.config.set({"dataframe.shuffle.method": "p2p"}):
        assert entries(80) < 4.1 * entries(20)


def test_rows_that_change_between_reads_are_refused():
    rng = np.random.default_rng(0)
    fickle = da.from_array(blobs(200, 3)).map_blocks(lambda rows: rng.permutation(rows))
    with pytest.raises(ValueError, match=r"other rows each time.*persist"):
        distributed.knn_join(fickle, 3)
    assert len(distributed.knn_join(fickle.persist(), 3).pairs) == 600
