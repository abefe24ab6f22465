"""Pruning against a plain greedy pass over SciPy's distances, on Dask's in-process scheduler."""

import gc
import pickle

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

import kmlsh
from kmlsh import distributed
from kmlsh._base.workers import Workers
from kmlsh._rows.store import Store
from kmlsh._tables.searcher import Question
from kmlsh.distributed import _blocks, _choosing, _job, _meetings, _planning, _regions, _running


@pytest.fixture(autouse=True)
def _in_process(monkeypatch):
    monkeypatch.setattr(_blocks, "_BLOCK_ROWS", 1_000)
    with dask.config.set({"scheduler": "sync", "dataframe.shuffle.method": "tasks"}):
        yield


@pytest.fixture
def sent(monkeypatch):
    """The shapes and types of all that travels to the parts."""
    log, parcel = [], _regions.parcel

    def watched(bins, rows, *senders):
        log.append((len(bins), rows.values.dtype))
        return parcel(bins, rows, *senders)

    monkeypatch.setattr(_regions, "parcel", watched)
    return log


@pytest.fixture
def rounds(monkeypatch):
    """The rows that each round starts with."""
    log, start = [], _choosing._Round.of

    def watched(job, rows, *more):
        log.append(len(rows))
        return start(job, rows, *more)

    monkeypatch.setattr(_choosing._Round, "of", watched)
    return log


def greedy(X, radius, priority=None, by=None, live=None, metric="euclidean"):
    near = cdist(X.astype(float), X.astype(float), metric) <= radius
    near &= True if by is None else by[:, None] == by
    keep = np.zeros(len(X), bool)
    for row in range(len(X)) if priority is None else np.argsort(-priority, kind="stable"):
        keep[row] = (live is None or live[row]) and not (near[row] & keep).any()
    return keep


def pruned(X, radius, **options):
    def lazy(given):
        if isinstance(given, tuple | list):
            return type(given)(map(lazy, given))
        return da.from_array(given, 777) if isinstance(given, np.ndarray) else given

    result = distributed.prune(lazy(X), radius, **{k: lazy(v) for k, v in options.items()})
    keep, match, distances, source = dask.compute(
        result.keep, result.match, result.distances, result.source
    )
    return kmlsh.Pruned(keep, match, distances, result.recall, source)


def assert_sound(X, radius, result, priority=None, by=None, metric="euclidean"):
    """Every dropped row has a kept match that came before it."""
    rows, matches = np.flatnonzero(~result.keep), result.match[~result.keep]
    apart = cdist(X[rows].astype(float), X[matches].astype(float), metric).diagonal()
    assert result.keep[matches].all()
    assert (apart <= radius).all()
    np.testing.assert_allclose(result.distances[rows], apart, atol=1e-9)
    assert (matches < rows if priority is None else priority[matches] >= priority[rows]).all()
    assert by is None or (by[rows] == by[matches]).all()


def with_near_copies(n_rows, dim, share, seed=0):
    """Near-copies at any distance up to about 1, among rows that lie several times as far apart."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n_rows, dim))
    rows, others = rng.integers(n_rows, size=(2, int(share * n_rows)))
    X[rows] = X[others] + rng.normal(size=(len(rows), dim)) * rng.random((len(rows), 1)) / dim**0.5
    return X.astype(np.float32)


@pytest.mark.parametrize(
    ("metric", "radius"), [("euclidean", 0.5), ("cosine", 0.01), ("chebyshev", 0.4)]
)
def test_full_recall_gives_the_local_result(metric, radius):
    rng = np.random.default_rng(0)
    X, priority = rng.normal(size=(2_400, 4)), rng.integers(50, size=2_400) - 25.0
    X[rng.integers(2_400, size=300)] = X[rng.integers(20, size=300)]
    options = {"priority": priority, "recall": 1.0, "metric": metric}
    result, local = pruned(X, radius, part_rows=600, **options), kmlsh.prune(X, radius, **options)
    np.testing.assert_array_equal(result.keep, greedy(X, radius, priority, metric=metric))
    np.testing.assert_array_equal(result.keep, local.keep)
    assert_sound(X, radius, result, priority, metric=metric)
    assert (result.match[result.keep] == np.flatnonzero(result.keep)).all()
    assert result.recall.exact


@settings(max_examples=8)
@given(st.integers(1, 1_300), st.integers(1, 3), st.sampled_from([0, 1, 2]), st.booleans())
@pytest.mark.filterwarnings("ignore:nearly all|zero vectors")
def test_grids_with_ties_copies_and_labels(n_rows, dim, radius, labelled):
    rng = np.random.default_rng(n_rows)
    X, priority = rng.integers(12, size=(n_rows, dim)), rng.integers(3, size=n_rows)
    by = rng.choice(["de", "en", "fr"], n_rows) if labelled else None
    result = pruned(X, radius, priority=priority, by=by, recall=1.0, part_rows=n_rows // 4 + 20)
    np.testing.assert_array_equal(result.keep, greedy(X, radius, priority, by))
    assert_sound(X, radius, result, priority, by)


@pytest.mark.filterwarnings("ignore:nearly all")
def test_meetings_with_too_many_pairs_take_further_rounds(monkeypatch, rounds):
    monkeypatch.setattr(_job.Job, "most_pairs", 2_000)
    X = np.random.default_rng(0).random((2_000, 2))
    result = pruned(X, 0.08, recall=1.0, part_rows=500)
    np.testing.assert_array_equal(result.keep, greedy(X, 0.08))
    assert_sound(X, 0.08, result)
    assert len(rounds) > 1
    assert rounds[1] < len(X) / 2


@pytest.mark.parametrize("noise", [0, 1e-3])
def test_a_heap_does_not_travel(noise, sent):
    rng = np.random.default_rng(0)
    X, priority = rng.normal(size=(3_000, 6)), rng.random(3_000)
    heap = rng.random(3_000) < 0.7
    X[heap] = 0.3 + noise * rng.normal(size=(heap.sum(), 6))
    result = pruned(X, 0.1, priority=priority, recall=1.0, part_rows=500)
    np.testing.assert_array_equal(result.keep, greedy(X, 0.1, priority))
    assert_sound(X, 0.1, result, priority)
    assert sum(count for count, _ in sent) < 2 * (~heap).sum()


@pytest.mark.filterwarnings("ignore:nearly all")
def test_a_heap_whose_first_row_is_dropped():
    """The row before the heap reaches its first row, and only some of the others."""
    X = np.r_[1.0, 0.01, np.random.default_rng(0).normal(size=1_500) / 100][:, None]
    for radius in 0.995, 0.5:
        result = pruned(X, radius, recall=1.0, part_rows=400)
        np.testing.assert_array_equal(result.keep, greedy(X, radius))
        assert_sound(X, radius, result)


@pytest.mark.parametrize("within", [False, True])
def test_against_several_tables_by_labels(within):
    rng = np.random.default_rng(0)
    X, *others = (rng.integers(25, size=(n, 3)) for n in (1_500, 1_200, 0, 300))
    by = tuple(rng.integers(2, size=len(rows)) for rows in (X, *others))
    by = (by[0].astype(float), *by[1:])
    options = {"against": others, "within": within, "by": by, "recall": 1.0}
    result, local = pruned(X, 1.5, part_rows=400, **options), kmlsh.prune(X, 1.5, **options)
    near = (cdist(X, np.vstack(others)) <= 1.5) & (by[0][:, None] == np.concatenate(by[1:]))
    live = ~near.any(axis=1)
    np.testing.assert_array_equal(
        result.keep, greedy(X, 1.5, None, by[0], live) if within else live
    )
    for field in "match", "distances", "source":
        np.testing.assert_array_equal(getattr(result, field), getattr(local, field))


def test_rows_travel_as_codes_and_the_recall_holds(monkeypatch, sent):
    monkeypatch.setattr(_blocks, "_BLOCK_ROWS", 4_000)
    X = with_near_copies(12_000, 16, 0.06)
    result = pruned(X, 1.0, recall=0.9, part_rows=1_500)
    assert_sound(X, 1.0, result)
    pairs = KDTree(X).query_pairs(1.0, output_type="ndarray")
    found = 1 - result.keep[pairs].all(axis=1).mean()
    assert 0.9 <= found < 1
    assert result.recall.low <= found <= result.recall.high + 0.01
    as_codes, whole = (sum(n for n, t in sent if t == kind) for kind in (np.int8, np.float32))
    assert whole < as_codes / 4


@pytest.mark.parametrize("seed", range(3))
def test_a_hundred_true_pairs_do_not_steer_a_high_recall_alone(monkeypatch, seed):
    """The routing is held against new pairs, of the kind that the rows have."""
    monkeypatch.setattr(_blocks, "_BLOCK_ROWS", 10_000)
    monkeypatch.setattr(_planning, "_SAMPLE_BYTES", 1)  # so that few rows train the cells
    monkeypatch.setattr(_planning, "_FEWEST_CELLS", 16)
    X, runner = with_near_copies(10_000, 16, 0.016), _running.Runner(False)
    rows = _blocks.Blocks.of("X", da.from_array(X), runner)
    job = _job.Job(Question(1.0), True, 0.99, "euclidean", seed, threads=1, part_rows=2_500)
    regions = _planning.Survey.of(job, rows, rows, runner).plan(runner).partition.regions
    rng = np.random.default_rng(1)
    left, moves = rng.normal(size=(2, 20_000, 16))
    moves *= rng.random((20_000, 1)) / 4
    left, right = (ends[np.linalg.norm(moves, axis=1) <= 1] for ends in (left, left + moves))
    with Workers() as workers:
        homes, goals = regions.homes(left, workers), regions.homes(right, workers)
        goes = _regions.travels(homes, goals)
        asking, goals = np.where(goes[:, None], left, right), np.where(goes, goals, homes)
        needs = regions.reach_needed(asking, goals, workers)
    assert 0.996 <= np.mean(needs <= regions.probing.reach) < 1


def test_further_rows_bring_this_process_less_than_a_few_bytes_each(monkeypatch):
    def watched(self, tasks):
        results = gather(self, tasks)
        sizes[-1] += len(pickle.dumps(results))
        return results

    gather, sizes = _running.Runner.gather, []
    monkeypatch.setattr(_running.Runner, "gather", watched)
    monkeypatch.setattr(_blocks, "_BLOCK_ROWS", 10_000)
    monkeypatch.setattr(_planning, "_SAMPLE_BYTES", 1)
    monkeypatch.setattr(_planning, "_FEWEST_CELLS", 16)
    for n_rows in 10_000, 30_000:
        sizes.append(0)
        X = da.from_array(with_near_copies(n_rows, 16, 0.03))
        assert distributed.prune(X, 1.0, recall=0.9).recall.value > 0.8
    assert sizes[0] > 0
    assert sizes[1] - sizes[0] < 3 * 20_000


def test_tasks_free_their_rows_without_a_garbage_collection():
    """A small worker has no room for those of earlier tasks."""

    def stores():
        return sum(type(thing) is Store for thing in gc.get_objects())

    gc.collect()
    gc.disable()
    try:
        before = stores()
        pruned(with_near_copies(2_000, 16, 0.05), 1.0, part_rows=1_000)
        assert stores() == before
    finally:
        gc.enable()


def test_codes_of_other_rows_with_a_finer_grid(sent):
    rng = np.random.default_rng(0)
    Y = rng.integers(200, size=(2_000, 16)).astype(np.float32)
    X = rng.integers(200, size=(1_500, 16)).astype(np.float32)
    X[:150] = Y[:150] + 0.55  # which rounding moves to nearly twice the distance
    result = pruned(X, 2.3, against=Y, part_rows=700)
    assert result.match[:150].tolist() == list(range(150))
    assert result.keep[150:].all()
    assert result.recall.value == 1
    assert any(kind == np.int8 for _, kind in sent)


@pytest.mark.parametrize("against", [False, True])
def test_the_audit_sees_what_the_result_lacks(monkeypatch, against):
    def half(self, pairs):
        return type(pairs)(*(column[::2] for column in pairs))

    monkeypatch.setattr(_meetings.Meeting, "own", half)
    X = np.random.default_rng(0).normal(size=(3_000, 16)).astype(np.float32)
    X[2_300:] = X[:700] + 0.01
    X, options = (X[700:], {"against": X[:700]}) if against else (X, {})
    with pytest.warns(kmlsh.RecallWarning, match="recall=0.99 was asked for"):
        result = pruned(X, 0.1, **options)
    assert result.recall.value == pytest.approx((~result.keep).sum() / 700, abs=0.08)
    assert result.recall.value < 0.6


def test_the_audit_counts_only_rows_of_one_label():
    X, by = np.random.default_rng(0).normal(size=(1_000, 8)), np.arange(2_000) // 1_000
    result = pruned(np.vstack([X, X]), 0.01, by=by)
    assert result.keep.all()
    assert result.recall.value is None


def test_columns_of_a_frame():
    frame = pd.DataFrame(
        {
            "x": [0.6, 0.1, 0.2, 0.3, 0.4, 0.5],
            "lang": ["en", "en", None, None, "de", "en"],
            "day": pd.to_datetime([f"2020-01-0{d}" for d in (1, 3, 2, 4, 1, 2)], utc=True),
        }
    )
    lazy = dd.from_pandas(frame, npartitions=2)
    result = distributed.prune(lazy[["x"]].to_dask_array(), 1, priority=lazy.day, by=lazy.lang)
    assert result.match.compute().tolist() == [1, 1, 3, 3, 4, 1]
    assert da.from_array(frame.x.to_numpy())[result.keep].compute().tolist() == [0.1, 0.3, 0.4]


def test_doubtful_results_are_pointed_out():
    with pytest.warns(UserWarning, match="nearly all|zero vectors") as caught:
        pruned(np.zeros((1_200, 3)), 0.1)
    assert ["1,199" in str(warning.message) for warning in caught] == [True, True]


def test_a_column_that_changes_between_reads_is_refused():
    rng = np.random.default_rng(0)
    fickle = da.arange(50).map_blocks(lambda values: rng.permutation(values))
    with pytest.raises(ValueError, match="X, priority or by gives other rows each time"):
        distributed.prune(da.ones((50, 2)), 1, priority=fickle)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"priority": np.ones(8)}, r"priority has the shape \(8,\), but there are 9 rows"),
        ({"priority": np.r_[np.ones(8), np.nan]}, "priority is missing at row 8"),
        ({"priority": np.array(list("abcdefghi"))}, "numbers or dates; it holds str"),
        ({"against": np.ones((2, 3))}, r"against has the shape \(2, 3\), but the dimension is 2"),
        ({"against": np.ones((2, 2)), "priority": np.ones(9)}, "only with within=True"),
        ({"against": np.ones((2, 2)), "by": np.ones(9)}, "labels of X, labels of against"),
        ({"against": kmlsh.Index.build(np.ones((2, 2)))}, "against must be a Dask array"),
        ({"metric": "hamming"}, "hamming works only in memory"),
        ({"within": "yes"}, "within must be True or False"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        pruned(np.ones((9, 2)), 1, **options)
