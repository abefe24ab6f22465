"""Self-joins by trees and by one probed table keep every promise of the other searches."""

from functools import cache
from itertools import islice

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.cluster import DBSCAN as ExactDBSCAN
from sklearn.metrics import adjusted_rand_score
from sklearn.neighbors import NearestNeighbors

import kmlsh
from kmlsh import _native
from kmlsh._base.workers import Workers
from kmlsh._joins import cells, judges, self_graph
from kmlsh._joins.cells import NearestLists, split_tables
from kmlsh._joins.clumps import true_nearest
from kmlsh._joins.join_costs import JoinPlanner
from kmlsh._joins.planned import Goal, plan_pairs
from kmlsh._recall.planner import Sampler
from kmlsh._recall.sample import draw_among_crowds
from kmlsh._rows import projection
from kmlsh._rows.groups import find_clumps
from kmlsh._rows.metric import Metric
from kmlsh._rows.store import Store
from kmlsh._tables.search import nearest
from kmlsh._tables.searcher import Queries, Searcher
from kmlsh.estimators import DBSCAN
from support import brute, plans


@pytest.fixture(params=["trees", "probed"])
def way(request):
    with plans.approximate(way=request.param):
        yield request.param


@cache
def rows(kind, count=3_000):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(count, 10)) @ rng.normal(size=(10, 40))
    if kind == "clump":
        X[::3] = X[1] + 1e-5 * X[::3]
    if kind == "near-copies":
        X = np.repeat(X[: count // 30], 30, axis=0) + 1e-3 * X
    if kind == "wild":
        X[::300, 0] += np.linspace(500, 5_000, count // 300)
    return np.rint(X / 2) if kind == "whole" else X  # whole numbers make many distances tie


@cache
def truth(kind, metric="euclidean"):
    return brute.without_self(brute.true_distances(rows(kind), rows(kind), metric))


def shares_found(graph, distances):
    kth = np.partition(distances, graph.ids.shape[1] - 1)[:, graph.ids.shape[1] - 1, None]
    return np.mean(graph.distances <= kth * (1 + 1e-9), axis=1)


def assert_true_and_sorted(graph, distances):
    assert np.allclose(graph.distances, np.take_along_axis(distances, graph.ids, 1), 1e-9, 1e-14)
    farther, later = np.diff(graph.distances), np.diff(graph.ids)
    assert ((farther > 0) | ((farther == 0) & (later > 0))).all()


@pytest.mark.parametrize(("kind", "k"), [("whole", 10), ("real", 1), ("real", 10), ("real", 60)])
def test_the_target_holds_and_rows_are_true_and_sorted(way, kind, k):
    graph = kmlsh.knn_join(rows(kind), k, recall=0.9)
    recall = shares_found(graph, truth(kind)).mean()
    assert 0.9 <= recall < 1
    assert graph.recall.value == pytest.approx(recall, abs=0.04)
    assert_true_and_sorted(graph, truth(kind))


def test_every_metric(way, metric):
    distances = truth("real", metric)
    graph = kmlsh.knn_join(rows("real"), 5, metric=metric)
    assert 0.95 <= shares_found(graph, distances).mean() < 1
    assert_true_and_sorted(graph, distances)
    radius = brute.radius_for(distances, 8)
    pairs = kmlsh.radius_join(rows("real"), radius, metric=metric)
    assert 0.95 <= pair_recall(pairs, distances, radius) < 1


def pair_recall(pairs, distances, radius):
    assert (pairs.left < pairs.right).all()
    assert len(np.unique(pairs.left * len(distances) + pairs.right)) == len(pairs)
    assert np.allclose(pairs.distances, distances[pairs.left, pairs.right], 1e-9, 1e-14)
    assert (pairs.distances <= radius).all()
    found = brute.as_matrix(pairs.left, pairs.right, pairs.distances, distances.shape)
    return brute.range_recall(np.fmin(found, found.T), distances, radius)


def test_a_mask_picks_queries_as_it_picks_rows():
    X = rows("real")
    assert np.array_equal(Queries(X)[X[:, 0] > 0].vectors(), X[X[:, 0] > 0])


def lists_after_two_trees(X, k, workers):
    store = Store.of(X, "euclidean", workers, narrow=True)
    ranking = cells.Ranking(store, 0)
    lists = NearestLists(ranking, ranking, k)
    with plans.approximate():
        for table in islice(split_tables(store, 0, None, 0, workers), 2):
            lists.join(table, cells.FOR_GOOD, workers)
    return lists, store.codes.values.astype(np.float64)


@pytest.mark.parametrize("columns", [4, 40])  # floats and bytes
def test_a_wave_gives_each_list_the_nearest_rows_of_its_neighbourhoods(kernel, columns):
    with Workers(3) as workers:
        lists, codes = lists_after_two_trees(rows("real")[:1_000, :columns], 10, workers)
        before = lists.so_far(slice(None))[0]
        lists.join_neighbourhoods(workers)
        after = lists.so_far(slice(None))[0]
    own = np.arange(len(codes))
    listed = np.zeros((len(codes), len(codes)), bool)
    listed[own[:, None], before] = True
    listed[own, own] = False
    in_wave = (own + ((own >> 2) * 2654435761 % 2**32 >> 24)) % 4 == 0
    members = (listed | listed.T)[in_wave].astype(np.float32)
    distances = brute.without_self(brute.true_distances(codes, codes))
    best = np.sort(np.where(listed | (members.T @ members > 0), distances, np.inf))[:, :10]
    had, got = (np.sort(np.take_along_axis(distances, i, 1))[:, :10] for i in (before, after))
    assert (best * (1 - 1e-6) <= got).all()
    assert (got <= had * (1 + 1e-6)).all()
    gains = best[:, -1] < had[:, -1] * (1 - 1e-6)
    assert gains.sum() > 50
    assert np.isclose(got, best)[gains].all(axis=1).mean() > 0.85  # it passes over a few pairs


def test_neighbourhoods_spare_a_graph_some_trees(monkeypatch):
    joined = watch(monkeypatch, NearestLists, "join")
    with plans.approximate():
        graph, with_waves = kmlsh.knn_join(rows("real"), 10, recall=0.99), len(joined)
        monkeypatch.setattr(self_graph, "_RIPE", 0)
        kmlsh.knn_join(rows("real"), 10, recall=0.99)
    assert shares_found(graph, truth("real")).mean() >= 0.99
    assert with_waves < len(joined) - with_waves


@pytest.mark.parametrize("wave_cost", [1e-9, 1e9])
def test_probing_leaves_misses_only_to_waves_that_are_cheaper(monkeypatch, wave_cost):
    monkeypatch.setattr(JoinPlanner, "wave_cost", lambda *_: wave_cost)
    waves = watch(monkeypatch, NearestLists, "join_neighbourhoods")
    with plans.approximate(way="probed", pilot_tables=True):
        graph = kmlsh.knn_join(rows("real"), 10)
    assert bool(waves) == (wave_cost < 1)
    assert shares_found(graph, truth("real")).mean() >= 0.95


def test_a_grown_steering_sample_keeps_the_target_and_spares_the_audit(monkeypatch):
    monkeypatch.setattr(self_graph._Gauge, "cost", 1e-9)
    drawn, added = (watch(monkeypatch, Sampler, name) for name in ("graph_rows", "more_graph_rows"))
    with plans.approximate():
        graphs = [kmlsh.knn_join(rows("real"), 10, recall=0.9, seed=seed) for seed in range(4)]
        assert min(shares_found(graph, truth("real")).mean() for graph in graphs) >= 0.9
        drawn.clear(), added.clear()
        kmlsh.knn_join(rows("real"), 10, recall=0.99)
    sampled = np.concatenate([*drawn[0], *added])
    assert len(added[0]) == len(drawn[0][0])
    assert len(np.unique(sampled)) == len(sampled)


def test_rows_that_no_cell_gave_enough_others_are_searched_exactly(monkeypatch):
    monkeypatch.setattr(self_graph, "_CELL_ROWS_A_NEIGHBOUR", 1)
    asked = watch(monkeypatch, self_graph, "true_nearest")
    with plans.approximate():
        graph = kmlsh.knn_join(rows("whole"), 40, recall=0.1)
    assert len(asked[-2][0]) > 50
    assert (shares_found(graph, truth("whole")) == 1).sum() >= len(asked[-2][0])
    assert_true_and_sorted(graph, truth("whole"))


def test_a_long_list_goes_to_the_searcher():
    with plans.approximate():
        graph = kmlsh.knn_join(rows("real"), 250, recall=0.9)
    assert 0.9 <= shares_found(graph, truth("real")).mean() < 1
    assert_true_and_sorted(graph, truth("real"))


@pytest.mark.parametrize("kind", ["whole", "clump"])
def test_threads_and_kernels_change_nothing(way, kind):
    X, before, answers = rows(kind), _native.kernel(), []
    radius = brute.radius_for(truth(kind), 5)
    try:
        for threads, kernel in zip((1, 3, 16), _native.available_kernels() * 3, strict=False):
            _native.use_kernel(kernel)
            graph = kmlsh.knn_join(X, 10, recall=0.9, threads=threads)
            pairs = kmlsh.radius_join(X, radius, recall=0.9, threads=threads)
            answers.append((graph.ids.tolist(), graph.recall, pairs.right.tolist(), pairs.recall))
    finally:
        _native.use_kernel(before)
    assert answers[0] == answers[1] == answers[2]


@pytest.mark.parametrize("kind", ["clump", "near-copies", "wild"])
def test_rows_that_the_codes_blur_or_clip_get_their_recall_too(way, kind):
    graph = kmlsh.knn_join(rows(kind), 10)
    shares = shares_found(graph, truth(kind))
    assert not graph.recall.exact
    assert min(shares.mean(), shares[::3].mean() + 0.03) > 0.945
    assert_true_and_sorted(graph, truth(kind))


def test_a_clump_is_cut_into_small_cells_and_joined_at_its_own_scale():
    X, distances = rows("clump"), truth("clump")
    with plans.approximate(), Workers(1) as workers:
        store = Store.of(X, "euclidean", workers, narrow=True)
        table = next(split_tables(store, 0, None, 0, workers))
        radius = brute.radius_for(distances, 3)
        pairs = kmlsh.radius_join(X, radius)
    assert store.codec.narrow
    assert np.diff(table.offsets).max() <= 90
    assert np.mean(table.labels[::3] == table.labels[distances[::3].argmin(axis=1)]) > 0.3
    assert 0.95 <= pair_recall(pairs, distances, radius) < 1


def watch(monkeypatch, owner, name):
    """The results of the calls to come."""
    results, original = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *a: results.append(original(*a)) or results[-1])
    return results


@pytest.mark.parametrize(
    ("metric", "way"), [("euclidean", "trees"), ("cosine", "trees"), ("euclidean", "probed")]
)
def test_a_clump_without_structure_is_joined_whole(monkeypatch, metric, way):
    rng, joined = np.random.default_rng(0), watch(monkeypatch, NearestLists, "join_clump")
    monkeypatch.setattr(cells, "_CLUMP_SHARE_ROWS", 100)
    X = rows("real").copy()
    X[::3] = X[1] + 1e-5 * rng.normal(size=X[::3].shape)
    distances = brute.without_self(brute.true_distances(X, X, metric))
    with plans.approximate(way=way):
        graph, again = (kmlsh.knn_join(X, 10, metric=metric, threads=n) for n in (1, 4))
    shares = shares_found(graph, distances)
    assert len(joined) == 2
    assert shares[::3].mean() > 0.995
    assert 0.95 <= shares.mean() < 1
    assert np.array_equal(graph.ids, again.ids)
    assert_true_and_sorted(graph, distances)


def test_rows_in_a_clump_and_at_its_rim_get_their_true_nearest(metric):
    rng = np.random.default_rng(0)
    X = rows("real").copy()
    X[::3] = X[1] + np.geomspace(1e-6, 3, 1_000)[:, None] * rng.normal(size=40)
    asking = np.arange(0, 3_000, 2, dtype=np.uint32)
    with Workers(2) as workers:
        store = Store.of(X, metric, workers, narrow=True)
        clumps = find_clumps(store, workers)
        distances, _ = true_nearest(store, clumps, asking, 9, workers)
    assert bool(clumps) == (metric != "chebyshev")
    true = np.sort(brute.without_self(brute.true_distances(X, X, metric))[asking])[:, :9]
    assert np.allclose(distances, true, 1e-9, 1e-14)


def test_a_crowd_gets_a_cell_to_itself_and_is_sampled_from_a_few_rows():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(12_000, 24))
    X[::3] = X[1] + 1e-3 * X[::3]
    X[2:600:3] = X[602:1_200:3] + 0.01
    with Workers(2) as workers:
        store = Store.of(X, "euclidean", workers, narrow=True)
        table = next(split_tables(store, 0, 0.1, 0, workers))
        asking = Queries.stored(store)[:60]
        sample = draw_among_crowds(Searcher.brute_force(store), asking, 0.1, 60, rng, workers)
    sizes = np.sort(np.diff(table.offsets))
    assert 4_001 <= sizes[-1] <= 4_600
    assert sizes[-2] <= 600
    crowded = sample.own_rows % 3 != 2
    assert sample.counts[crowded] == pytest.approx(4_000, rel=0.4)
    assert sample.counts[~crowded].tolist() == [1] * 20
    lengths = np.linalg.norm(X[sample.neighbours] - X[sample.own_rows, None], axis=2)
    assert (lengths[sample.kept] <= 0.1).all()
    with plans.approximate():
        groups = kmlsh.radius_groups(X, 0.1)
    assert np.sort(groups.sizes)[-2:].tolist() == [2, 4_001]


@cache
def long_rows(spectrum):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(3_000, 12)) @ rng.normal(size=(12, 300))
    return X + {"steep": 0.15, "flat": 6}[spectrum] * rng.normal(size=X.shape)


@pytest.mark.parametrize("spectrum", ["steep", "flat"])
@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_short_codes_fill_a_graph_only_where_they_lose_little(monkeypatch, spectrum, metric):
    X, chosen = long_rows(spectrum), watch(monkeypatch, self_graph, "short_ranking")
    monkeypatch.setattr(projection, "_LEAST_ROWS", 0)
    monkeypatch.setattr(JoinPlanner, "shortening_may_pay", lambda *_: True)
    distances = brute.without_self(brute.true_distances(X, X, metric))
    with plans.approximate():
        graph, again = (kmlsh.knn_join(X, 10, metric=metric, threads=n) for n in (1, 3))
    assert (chosen[0] is not None) == (spectrum == "steep")
    recall = shares_found(graph, distances).mean()
    assert 0.95 <= recall < 1
    assert graph.recall.value == pytest.approx(recall, abs=0.02)
    assert np.array_equal(graph.ids, again.ids)
    assert_true_and_sorted(graph, distances)


def test_float_codes_that_cannot_tell_neighbours_apart_are_not_trusted():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(3_000, 4)) * 1e-9 + np.repeat(rng.normal(size=(30, 4)), 100, axis=0)
    with plans.approximate():
        graph = kmlsh.knn_join(X, 10, recall=0.9)
    kth = NearestNeighbors(n_neighbors=10, algorithm="kd_tree").fit(X).kneighbors()[0][:, -1:]
    assert graph.recall.exact
    assert (graph.distances <= kth * (1 + 1e-6)).all()


@pytest.mark.parametrize(("n_pairs", "judge"), [(1_300, "by_first_table"), (40, "by_planted_rows")])
def test_a_radius_with_few_pairs_is_steered_without_a_sample(n_pairs, judge, monkeypatch):
    rng, used = np.random.default_rng(0), watch(monkeypatch, judges, judge)
    X = rng.normal(size=(20_000, 32))
    X[:n_pairs] = X[-n_pairs:] + 0.2 * X[:n_pairs]
    radius = float(np.linalg.norm(X[:n_pairs] - X[-n_pairs:], axis=1).max())
    with plans.approximate():
        pairs = kmlsh.radius_join(X, radius)
    assert used[0] is not None
    assert not pairs.recall.exact
    assert (pairs.right - pairs.left == len(X) - n_pairs).all()
    assert len(pairs) >= 0.95 * n_pairs


def test_counts_groups_and_sides_agree_with_the_listed_pairs(way):
    from scipy.sparse import coo_matrix
    from scipy.sparse.csgraph import connected_components

    X, rng = rows("real"), np.random.default_rng(1)
    weights, some = rng.integers(1, 4, len(X)) * 1.0, rng.random(len(X)) < 0.4
    with Workers(3) as workers:
        radius = brute.radius_for(truth("real"), 4)
        join = plan_pairs(X, radius, Goal(0.9, "euclidean", 0), workers).join
        assert bool(join.guests) == (way == "probed")

        def listed(*masks):
            parts = list(join.pairs(workers, *masks))
            return sorted((a, b) for part in parts for a, b in zip(*part[:2], strict=True))

        every = listed()
        assert listed(some) == [(a, b) for a, b in every if some[a] and some[b]]
        across = [(a, b) if some[a] else (b, a) for a, b in every if some[a] != some[b]]
        assert listed(some, ~some) == sorted(across)
        links = coo_matrix((np.ones(len(every)), np.transpose(every)), (len(X), len(X)))
        totals = (links + links.T) @ weights
        assert np.array_equal(join.count(weights, np.inf, workers), totals)
        assert np.array_equal(np.minimum(join.count(weights, 5, workers), 5), np.minimum(totals, 5))
        groups = connected_components(links)[1]
        assert adjusted_rand_score(join.merge(workers), groups) == 1


def test_dbscan_agrees_with_scikit_learns(way):
    X, eps = rows("real"), brute.radius_for(truth("real"), 3)
    ours, theirs = DBSCAN(eps, min_samples=6).fit(X), ExactDBSCAN(eps, min_samples=6).fit(X)
    assert not ours.recall_.exact
    assert adjusted_rand_score(ours.labels_, theirs.labels_) > 0.97


@pytest.mark.parametrize("dim", [9, 31, 100, 128, 130, 257, 784])
@pytest.mark.parametrize("shape", ["normal", "signs", "spikes"])
def test_narrow_codes_give_exact_keys_at_their_limits(kernel, dim, shape):
    rng = np.random.default_rng(dim)
    X = rng.normal(size=(300, dim))
    X = {"normal": X, "signs": np.sign(X), "spikes": X * (rng.random(X.shape) < 0.1)}[shape]
    X[:2], X[2] = 50 * X[:2] + 30, -50 * X[0] - 30  # clipped to the longest codes, and opposed
    with Workers(1) as workers:
        codec = kmlsh._rows.codec.narrow_codec(Metric.euclidean, X[3:])
        store = kmlsh._rows.store.encode_store(kmlsh._rows.vectors.Vectors(X), codec, workers)
        found = nearest(Searcher.brute_force(store), Queries(X[:45]), 7, workers)
    brute.assert_nearest(*found, brute.true_distances(X[:45], X), "euclidean")
    codes = store.codes.values.astype(np.int64)
    basis = kmlsh._rows.codec.Codes.of(np.vstack([0 * codes[:1], codes[:20]]).astype("i1"), True)
    products = _native.project(store.codes.native, basis.native).reshape(len(X), 20)
    assert np.array_equal(products, 2 * codes @ codes[:20].T - (codes[:20] ** 2).sum(axis=1))


@given(seed=st.integers(0, 999), dim=st.sampled_from([2, 12]), share=st.floats(0.001, 0.5))
def test_an_exact_join_lists_counts_and_merges_across_cells(seed, dim, share):
    from scipy.sparse.csgraph import connected_components

    rng = np.random.default_rng(seed)
    X = rng.normal(size=(400, 2)) @ rng.normal(size=(2, dim)) * rng.choice([0.1, 1], (400, 1))
    distances, among = brute.without_self(brute.true_distances(X, X)), rng.random(400) < 0.8
    radius = float(np.quantile(distances, share, method="lower")) * (1 + 1e-9)
    near, weights = distances <= radius, rng.integers(1, 9, 400) / 4
    with plans.pruned(), Workers(2) as workers:
        join = plan_pairs(X, radius, Goal(1.0, "euclidean", seed), workers).join
        listed = [pair for part in join.pairs(workers) for pair in zip(*part[:2], strict=True)]
        counts, roots = join.count(weights, 20, workers), join.merge(workers, among)
    assert sorted(listed) == list(zip(*np.nonzero(np.triu(near)), strict=True))
    assert np.array_equal(np.minimum(counts, 20), np.minimum(near @ weights, 20))
    assert adjusted_rand_score(roots, connected_components(near & among & among[:, None])[1]) == 1
