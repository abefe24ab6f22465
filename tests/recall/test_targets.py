"""A requested recall holds against brute force, on real vectors and held-out queries."""

import copy
from contextlib import nullcontext
from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import kmlsh
from kmlsh._base.workers import Workers
from kmlsh._joins.planned import Goal, plan_table
from kmlsh._recall.sample import Sample
from kmlsh._rows.store import Store
from kmlsh._tables.searcher import Question
from support import brute, plans
from support.data import blobs, patches

NOISE = 0.02  # of a recall measured on a few hundred queries


@cache
def held_out(metric):
    X, Q = patches()
    return brute.true_distances(Q, X, metric)


@cache
def planned():
    with plans.approximate():
        return kmlsh.Index.build(patches()[0], recall=0.9, k=10)


def assert_honest(reported, actual, target):
    assert not reported.exact
    assert actual >= target - NOISE
    assert reported.low - NOISE <= actual <= reported.high + NOISE
    assert reported.low <= reported.value <= reported.high < reported.low + 0.15


@pytest.mark.parametrize("recall", [0.8, 0.9, 0.99])
def test_knn_targets_with_the_planners_own_choices(recall):
    X, Q = patches(24_000)  # among fewer, exact search is about as cheap
    index, truth = kmlsh.Index.build(X, recall=recall, k=10), brute.true_distances(Q, X)
    distances, ids = index.knn_search(Q, 10)
    actual = brute.knn_recall(distances, truth)
    assert_honest(index.recall, actual, recall)
    brute.assert_nearest(distances, ids, truth, owed=False)
    assert index.measure_recall(Q).value == pytest.approx(actual)


@pytest.mark.parametrize("recall", [0.8, 0.9, 0.99])
def test_a_target_is_not_overshot_where_the_shortest_walk_falls_short(recall):
    rows = np.random.default_rng(0).uniform(size=(12_600, 24))
    with plans.approximate():
        index = kmlsh.Index.build(rows[600:], recall=recall)
    assert recall - NOISE < index.measure_recall(rows[:600]).value < (1 + recall) / 2 + 0.005


@pytest.mark.parametrize("asks", ["k", "radius"])
@pytest.mark.metrics_take_turns
def test_index_targets(metric, asks):
    (X, Q), truth = patches(), held_out(metric)
    radius = float(np.median(truth.min(axis=1)))
    question = {"k": 10} if asks == "k" else {"radius": radius}
    with plans.approximate():
        index = kmlsh.Index.build(X, recall=0.95, metric=metric, seed=1, **question)
    if asks == "k":
        actual = brute.knn_recall(index.knn_search(Q, 10).distances, truth, metric)
    else:
        found = brute.hits_matrix(index.range_search(Q, radius), len(X))
        brute.assert_within(found, truth, radius, metric, owed=False)
        actual = brute.range_recall(found, truth, radius)
    assert_honest(index.recall, actual, 0.95)
    assert index.knn_search(X[:300], 1).distances.max() == 0


@pytest.mark.parametrize(("with_y", "n_tables"), [(False, 1), (True, 1), (True, 3)])
def test_join_targets(metric, with_y, n_tables):
    X, Y = patches()[0][:3000], patches()[0][3000:6000] if with_y else None
    truth = brute.true_distances(X[:600], Y if with_y else X, metric)
    truth = truth if with_y else brute.without_self(truth)
    radius = float(np.median(truth.min(axis=1)))
    with plans.approximate(n_tables):
        graph = kmlsh.knn_join(X, 5, Y, recall=0.9, metric=metric)
        pairs = kmlsh.radius_join(X, radius, Y, recall=0.9, metric=metric)
    brute.assert_nearest(graph.distances[:600], graph.ids[:600], truth, metric, owed=False)
    assert_honest(graph.recall, brute.knn_recall(graph.distances[:600], truth, metric), 0.9)
    found = brute.as_matrix(pairs.left, pairs.right, pairs.distances, (3000, 3000))
    found = found[:600] if with_y else np.fmin(found[:600], found[:, :600].T)
    brute.assert_within(found, truth, radius, metric, owed=False)
    assert_honest(pairs.recall, brute.range_recall(found, truth, radius), 0.9)


def test_a_lossy_first_pass_still_meets_the_target_with_true_distances():
    rows = np.random.default_rng(0).uniform(size=(4800, 32))
    X, Q = rows[300:], rows[:300]
    with plans.approximate():
        join = plan_table(
            Store.of(X, "euclidean", Workers(1)),
            Q,
            Question(k=10),
            Goal(0.8, "euclidean", 0),
            Workers(1),
        )
        graph = kmlsh.knn_join(Q, 10, X, recall=0.8)
    assert join.searcher.probing.lossy
    truth = brute.true_distances(Q, X)
    brute.assert_nearest(graph.distances, graph.ids, truth, owed=False)
    assert_honest(graph.recall, brute.knn_recall(graph.distances, truth), 0.8)


def test_the_estimate_is_for_new_queries_not_for_rows_that_trained_the_centroids():
    rows = np.random.default_rng(0).uniform(size=(9000, 32))
    with plans.approximate():
        index = kmlsh.Index.build(rows[1000:], recall=0.8)
    assert index.measure_recall(rows[:1000]).value == pytest.approx(index.recall.value, abs=0.02)


def test_a_sample_of_unusual_queries_steers_the_plan():
    X, Q = patches()
    strange = np.vstack([X[:1500], Q]) + np.random.default_rng(0).normal(0, 40, (2100, 75))
    with plans.approximate():
        index = kmlsh.Index.build(X, recall=0.95, k=10, queries=strange[:1500])
    distances = index.knn_search(strange[1500:], 10).distances
    actual = brute.knn_recall(distances, brute.true_distances(strange[1500:], X))
    assert_honest(index.recall, actual, 0.95)


@pytest.mark.filterwarnings("ignore::kmlsh.RecallWarning")
@pytest.mark.parametrize("question", [{"k": 10}, {"radius": 150}])
@pytest.mark.parametrize("count", [1, 2, 5, 40])
def test_very_few_sample_queries_give_a_cautious_plan(count, question):
    X, Q = patches()
    with plans.approximate():
        index = kmlsh.Index.build(X[:2000], recall=0.9, queries=Q[:count], **question)
    assert index.measure_recall(Q).value >= 0.9 - NOISE
    assert index.recall.exact or index.recall.low < 0.95


def kept_rows(which):
    X = patches()[0]
    if which == "brighter half":
        return np.flatnonzero(X.mean(axis=1) > np.median(X.mean(axis=1)))
    if which == "reddest fifth":
        redness = X[:, :25].mean(axis=1) - X.mean(axis=1)
        return np.flatnonzero(redness > np.quantile(redness, 0.8))
    return np.arange(0, len(X), which)


@pytest.mark.parametrize("which", [2, 10, 100, "brighter half", "reddest fifth"])
@pytest.mark.parametrize("how", ["filter", "remove"])
def test_the_target_holds_among_fewer_rows(how, which):
    index, kept, Q = copy.copy(planned()), kept_rows(which), patches()[1]
    if how == "remove":
        index.remove(np.setdiff1d(index.ids, kept))
    distances, ids = index.knn_search(Q, 10, allowed=kept if how == "filter" else None)
    assert np.isin(ids, kept).all()
    assert brute.knn_recall(distances, held_out("euclidean")[:, kept]) >= 0.9 - NOISE


@pytest.mark.parametrize("steering", [nullcontext, plans.pruned])
def test_a_target_of_1_is_exact(metric, steering):
    X, Q = patches()
    with steering():
        index = kmlsh.Index.build(X, recall=1.0, metric=metric)
    assert (index.recall.exact, index.recall.value, index.recall.low) == (True, 1, 1)
    brute.assert_nearest(*index.knn_search(Q[:200], 40), held_out(metric)[:200], metric)


def test_measure_recall_of_a_fixed_index_matches_brute_force():
    (X, Q), truth = patches(), held_out("euclidean")
    index = kmlsh.Index.build(X, n_tables=1, n_cells=200, depth=2)
    actual = brute.range_recall(brute.hits_matrix(index.range_search(Q, 60), len(X)), truth, 60)
    assert actual < 0.7
    assert index.measure_recall(Q, radius=60).value == pytest.approx(actual, abs=0.02)
    assert index.measure_recall(radius=60).value == pytest.approx(actual, abs=0.06)


@given(
    seed=st.integers(0, 2**16),
    dim=st.sampled_from([2, 6, 30]),
    neighbours=st.sampled_from([0.02, 0.5, 5, 60]),
    recall=st.sampled_from([0.5, 0.9, 0.99]),
    metric=st.sampled_from(["euclidean", "cosine", "chebyshev"]),
)
def test_the_pilot_plans_any_radius_join_of_unevenly_spread_rows(
    seed, dim, neighbours, recall, metric
):
    rng = np.random.default_rng(seed)
    X = blobs(900, dim, seed=seed) * rng.lognormal(size=(900, 1))
    truth = brute.without_self(brute.true_distances(X, X, metric))
    radius = float(np.quantile(truth[np.isfinite(truth)], neighbours / len(X))) * (1 + 1e-6)
    with plans.approximate(pilot_tables=True):
        pairs = kmlsh.radius_join(X, radius, recall=recall, metric=metric, seed=seed)
    found = brute.as_matrix(pairs.left, pairs.right, pairs.distances, truth.shape)
    assert brute.range_recall(np.fmin(found, found.T), truth, radius) >= recall - 0.1


def test_a_sample_without_misses_has_a_recall_of_at_most_one():
    for seed in range(50):
        weights = np.random.default_rng(seed).random(300)
        sample = Sample(None, weights, np.ones(300), np.ones(300), np.zeros((300, 1), np.uint32))
        assert 1 - 1e-12 < sample.expected(np.ones((300, 1), bool)).value <= 1
