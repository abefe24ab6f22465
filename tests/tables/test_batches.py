"""Answers do not depend on threads or batches, and large ones are streamed or refused."""

import numpy as np
import pytest

import kmlsh
from support import brute, entries
from support.data import blobs

X, Q = blobs(500, 24), blobs(1000, 24, seed=1)


def radius_of(metric):
    return brute.radius_for(brute.true_distances(Q[:50], X, metric), 10)


@pytest.mark.parametrize("kind", entries.INDEXES)
def test_a_query_alone_and_among_1000(kind, metric):
    index, radius = entries.build(kind, X, metric), radius_of(metric)
    nearest, hits = index.knn_search(Q, 10, threads=3), index.range_search(Q, radius, threads=3)
    for part in (*(slice(i, i + 1) for i in range(0, 1000, 50)), slice(3, 14), slice(500, 800)):
        distances, ids = index.knn_search(Q[part], 10, threads=1)
        assert np.array_equal(distances, nearest.distances[part])
        assert np.array_equal(ids, nearest.ids[part])
        few = index.range_search(Q[part], radius, threads=1)
        span = slice(hits.offsets[part.start], hits.offsets[part.stop])
        assert np.array_equal(few.ids, hits.ids[span])
        assert np.array_equal(few.distances, hits.distances[span])


@pytest.mark.parametrize("entry", [e for e in entries.RANGE_ENTRIES if "stream" not in e])
def test_threads_do_not_change_a_range_answer(entry, metric):
    one, five = (entries.raw_within(entry, X, radius_of(metric), metric, threads=n) for n in (1, 5))
    brute.assert_same(one[0], five[0])
    assert repr(one[1]) == repr(five[1])


@pytest.mark.parametrize("entry", entries.KNN_ENTRIES)
def test_threads_do_not_change_a_knn_answer(entry, metric):
    one, five = (entries.raw_nearest(entry, X, 6, metric, threads=n) for n in (1, 5))
    brute.assert_same(one[0], five[0])
    assert repr(one[1]) == repr(five[1])


def test_streamed_hits_are_those_of_range_search_in_order():
    index = entries.build("flat", X)
    batches = list(index.iter_range_search(Q, 6, min_votes=2, threads=4))
    assert len(batches) > 1
    streamed = np.vstack([brute.hits_matrix(batch, len(X)) for batch in batches])
    whole = brute.hits_matrix(index.range_search(Q, 6, min_votes=2), len(X))
    assert np.array_equal(streamed, whole, equal_nan=True)


def test_millions_of_hits_come_in_bounded_batches():
    index = kmlsh.Index.build(np.zeros((2200, 1)), recall=1.0)
    batches = index.iter_range_search(np.zeros((2200, 1)), 0, threads=1)
    sizes = [len(batch.ids) for batch in batches]
    assert sum(sizes) == 2200**2
    assert max(sizes) < 2200**2 / 2


@pytest.mark.parametrize(
    ("call", "advice"),
    [
        (
            lambda index: index.range_search(Q, 100),
            r"500,000 entries \(8.0 MB\).*iter_range_search",
        ),
        (lambda index: index.knn_search(Q, 100), r"100,000 entries \(1.6 MB\).*fewer queries"),
        (lambda index: index.candidates(Q), "500,000 entries.*fewer queries"),
        (lambda _: kmlsh.radius_join(X, 100), r"1[123]\d,\d+ entries.*iter_radius_join"),
        (lambda _: kmlsh.radius_join(Q, 100, X), "500,000 entries.*iter_radius_join"),
        (lambda _: kmlsh.knn_join(X, 400), "200,000 entries.*knn_search"),
    ],
)
def test_a_result_too_large_is_refused_with_its_size_and_a_way_out(call, advice, monkeypatch):
    index = kmlsh.Index.build(X, recall=1.0)
    monkeypatch.setenv("KMLSH_MAX_RESULT_BYTES", "1e6")
    with pytest.raises(kmlsh.ResultTooLargeError, match=advice):
        call(index)


def test_the_limit_spares_streams_groups_and_results_that_just_fit(monkeypatch):
    index = kmlsh.Index.build(X, recall=1.0)
    monkeypatch.setenv("KMLSH_MAX_RESULT_BYTES", str(16 * 10 * 500))
    assert len(index.range_search(Q[:10], 100).ids) == 10 * 500
    assert sum(len(hits.ids) for hits in index.iter_range_search(Q[:99], 100)) == 99 * 500
    assert sum(map(len, kmlsh.iter_radius_join(X, 100))) == 500 * 499 // 2
    assert kmlsh.radius_groups(X, 100).sizes.tolist() == [500]


def test_a_join_of_terabytes_is_refused_by_default():
    with pytest.raises(MemoryError, match=r"TB.*iter_radius_join"):
        kmlsh.radius_join(np.zeros((1_000_000, 1), np.uint8), 1, np.zeros((100_000, 1), np.uint8))
