"""The recall holds on calls unlike the plan's, and not by scanning everything."""

import copy
from functools import cache

import numpy as np
import pytest
from sklearn.metrics import pairwise_distances

import kmlsh
from kmlsh._base.workers import Workers
from kmlsh._tables.search import rows_scored
from kmlsh._tables.searcher import Queries, Question
from kmlsh.estimators import KNeighborsTransformer, LocalOutlierFactor, RadiusNeighborsTransformer
from support import plans
from support.data import topics

(X, TOPIC), (ALL_QUERIES, ASKED) = topics(20_000), topics(6_000, seed=1)
Q, HOMELESS, GONE = ALL_QUERIES[:1_000], ALL_QUERIES[ASKED < 5], TOPIC < 5
FLOOR = 0.93  # 1.25 times the misses of 0.95, less the noise of 1,000 queries
NOISE = np.random.default_rng(5).normal(size=X.shape).astype(np.float32)
pytestmark = pytest.mark.filterwarnings("error::kmlsh.RecallWarning")


def distances(queries, rows, metric="euclidean"):
    return pairwise_distances(queries.astype(np.float64), rows.astype(np.float64), metric=metric)


def knn_recall(found, queries, rows, metric="euclidean"):
    k = found.shape[1]
    kth = np.partition(distances(queries, rows, metric), k - 1)[:, k - 1 : k]
    return np.mean(found <= kth * (1 + 1e-6))


def range_recall(found_counts, counts):
    return min(
        found_counts.sum() / counts.sum(), np.mean(found_counts[counts > 0] / counts[counts > 0])
    )


def share_scored(index, queries, k=10):
    scored = rows_scored(index._snapshot.searcher, Queries(queries), Question(k=k), Workers(1))
    return scored.mean() / len(index)


def copies(count, spread):
    return (
        np.repeat(X[: len(X) // count], count, axis=0) + spread * NOISE[: len(X) // count * count]
    )


@cache
def built(metric="euclidean"):
    return kmlsh.Index.build(X, metric=metric)


@pytest.fixture(params=["euclidean", "cosine"])
def index(request):
    return copy.copy(built(request.param))


def test_plain_queries_get_the_target_and_little_more(index):
    recall = knn_recall(
        index.knn_search(ALL_QUERIES[:2_000], 10).distances, ALL_QUERIES[:2_000], X, index.metric
    )
    assert 0.945 < recall < 0.975
    assert index.recall.value == pytest.approx(recall, abs=0.015)
    assert share_scored(index, Q) < 0.1


@pytest.mark.parametrize("k", [1, 3, 100, 2_000])
def test_any_k(index, k):
    queries = Q[: 100 if k > 100 else None]
    assert knn_recall(index.knn_search(queries, k).distances, queries, X, index.metric) > FLOOR


@pytest.mark.parametrize("neighbours", [0.7, 30, 1_000, 15_000])
def test_any_radius(index, neighbours):
    queries = Q[: 150 if neighbours > 100 else None]
    truth = distances(queries, X, index.metric)
    radius = float(np.quantile(truth, neighbours / len(X)))
    found = np.diff(index.range_search(queries, radius).offsets)
    assert range_recall(found, (truth <= radius).sum(axis=1)) > FLOOR


def test_a_filter_that_allows_all_changes_nothing(index):
    radius = float(np.median(index.knn_search(Q, 30).distances[:, -1]))
    everything = index.range_search(Q, radius, allowed=np.arange(len(X)))
    assert np.array_equal(everything.ids, index.range_search(Q, radius).ids)


UNLIKE = {
    "means of two": (Q + np.roll(Q, 1, axis=0)) / 2,
    "means of stored rows": X[:4_000].reshape(4, -1, 64).mean(axis=0),
    "shifted": Q + (X[0] - X[1]) / 2,
    "noisy": Q + 3 * NOISE[:1_000],
    "another source": np.ascontiguousarray(Q[:, ::-1]),
}


@pytest.mark.parametrize("kind", UNLIKE)
def test_unlike_queries(index, kind):
    queries = UNLIKE[kind]
    assert knn_recall(index.knn_search(queries, 10).distances, queries, X, index.metric) > FLOOR


def test_words_asked_of_sentences_miss_less_than_twice_the_target():
    """A rare word is in a few rows that share nothing else, so few links lead between them."""
    rng = np.random.default_rng(0)
    words, use = rng.normal(size=(3_000, 64)).astype(np.float32), 1 / np.arange(10, 3_010)
    rows = words[rng.choice(3_000, size=(4, 20_000), p=use / use.sum())].mean(axis=0)
    index, asked = kmlsh.Index.build(rows, metric="cosine"), words[::3]
    assert 0.9 < knn_recall(index.knn_search(asked, 10).distances, asked, rows, "cosine") < 1


@pytest.mark.parametrize("n_topics", [8, 20])
def test_a_filter_that_leaves_out_the_queries_topics(index, n_topics):
    allowed = np.flatnonzero(30 - n_topics <= TOPIC)
    found = index.knn_search(HOMELESS, 10, allowed=allowed)
    recall = knn_recall(found.distances, HOMELESS, X[allowed], index.metric)
    assert np.isin(found.ids, allowed).all()
    assert FLOOR < recall < 1
    assert index.measure_recall(HOMELESS, allowed=allowed).value == pytest.approx(recall, abs=0.005)
    truth = distances(HOMELESS, X[allowed], index.metric)
    radius = float(np.quantile(truth, 0.003))
    hits = index.range_search(HOMELESS, radius, allowed=allowed)
    assert range_recall(np.diff(hits.offsets), (truth <= radius).sum(axis=1)) > FLOOR


def test_a_narrow_filter_is_scanned_exactly():
    index, allowed = kmlsh.Index.build(X), np.flatnonzero(TOPIC < 4)
    assert not index.recall.exact
    assert knn_recall(index.knn_search(Q, 10, allowed=allowed).distances, Q, X[allowed]) == 1
    assert index.measure_recall(allowed=allowed).value == pytest.approx(1)
    with pytest.raises(ValueError, match="allowed names 0 rows"):
        index.measure_recall(Q, allowed=[-1])


@pytest.mark.parametrize("n_topics", [5, 10])  # the second is linked anew
def test_topics_removed(index, n_topics):
    index.remove(np.flatnonzero(n_topics > TOPIC))
    found = index.knn_search(HOMELESS, 10).distances
    assert knn_recall(found, HOMELESS, X[n_topics <= TOPIC], index.metric) > FLOOR


@cache
def without_topics():
    return kmlsh.Index.build(X[~GONE])


@pytest.mark.parametrize("count", [450, 1_500, 7_000])
def test_topics_added(count):
    more, topic = topics(45_000, seed=2)
    index, added = copy.copy(without_topics()), more[topic < 5][:count]
    for part in np.array_split(added, 3):
        index.add(part)
    rows = np.vstack([X[~GONE], added])
    assert knn_recall(index.knn_search(HOMELESS, 10).distances, HOMELESS, rows) > FLOOR
    truth = distances(HOMELESS, rows)
    radius = float(np.quantile(truth, 0.0005))
    found = np.diff(index.range_search(HOMELESS, radius).offsets)
    assert range_recall(found, (truth <= radius).sum(axis=1)) > FLOOR
    assert not index.knn_search(rows[::7], 1).distances.any()


def test_an_index_grown_tenfold_searches_as_a_fresh_one_does():
    index, fresh = kmlsh.Index.build(X[:2_000], names=map(str, range(2_000))), built()
    assert index.recall.exact
    for part in np.split(X[2_000:], 18):
        index.add(part)
    assert index.knn_search(X[::50], 1).ids.ravel().tolist() == [*range(0, len(X), 50)]
    assert index.names([7, 2_000]) == ["7", ""]
    assert knn_recall(index.knn_search(Q, 10).distances, Q, X) > FLOOR
    assert share_scored(index, Q) < 1.5 * share_scored(fresh, Q)


@pytest.mark.parametrize(
    ("count", "spread", "k"),
    [(2, 1, 1), (12, 1, 10), (60, 1, 10), (12, 0.01, 10), (12, 0, 10), (250, 0, 10)],
)
def test_rows_with_copies(count, spread, k):
    rows = copies(count, spread)
    with plans.approximate(pilot_tables=True):
        index = kmlsh.Index.build(rows, k=k)
    recall = knn_recall(index.knn_search(Q, k).distances, Q, rows)
    assert recall > FLOOR
    assert index.recall.low - 0.02 < recall
    assert index._snapshot.store.codec.as_bytes
    assert share_scored(index, Q, k) < 0.4


def test_measured_recall_is_not_that_of_rows_finding_their_copies():
    rows = copies(12, 1)
    index = kmlsh.Index.build(rows, n_tables=1, n_cells=300)
    recall = knn_recall(index.knn_search(Q, 10).distances, Q, rows)
    assert recall < 0.7
    assert index.measure_recall().value < recall + 0.1


def test_exact_copies_do_not_hide_missed_near_duplicates():
    queries = X[:1_000] + 2.2 * NOISE[:1_000]
    radius = float(np.linalg.norm(queries - X[:1_000], axis=1).max()) + 0.01
    with plans.approximate(pilot_tables=True):
        index = kmlsh.Index.build(np.vstack([X, np.repeat(X[-2_000:], 5, axis=0)]), radius=radius)
    hits = index.range_search(queries, radius)
    assert np.mean([row in hits[row][1] for row in range(1_000)]) > FLOOR


def test_estimators_and_joins_on_near_copies_and_unlike_queries():
    rows, queries = copies(12, 1), UNLIKE["means of two"]
    truth = distances(queries, rows)
    radius = float(np.quantile(truth, 0.002))
    counts = (truth <= radius).sum(axis=1)
    with plans.approximate(pilot_tables=True):
        graph = KNeighborsTransformer(n_neighbors=9).fit(rows).transform(queries)
        balls = RadiusNeighborsTransformer(radius=radius).fit(rows).transform(queries)
        lof = LocalOutlierFactor(10, novelty=True, recall=0.95).fit(rows)
        joined, pairs = kmlsh.knn_join(queries, 10, rows), kmlsh.radius_join(queries, radius, rows)
    assert knn_recall(graph.data.reshape(-1, 10), queries, rows) > FLOOR
    assert range_recall(np.diff(balls.indptr), counts) > FLOOR
    assert knn_recall(lof._lookup.nearest(queries, 10, 1, False)[0], queries, rows) > FLOOR
    assert FLOOR < knn_recall(joined.distances, queries, rows) < 1
    assert FLOOR < range_recall(np.bincount(pairs.left, minlength=len(queries)), counts) < 1
