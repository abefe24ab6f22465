from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.csgraph import minimum_spanning_tree
from sklearn import cluster
from sklearn.datasets import make_blobs
from sklearn.metrics import adjusted_rand_score

from kmlsh._rows.metric import Metric
from kmlsh.estimators import HDBSCAN, _bridges, _spanning_tree
from support.bits import BIT_METRICS, bit_distances, bit_rows
from support.brute import true_distances
from support.plans import approximate

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")


def islands(rows=900, centres=12):
    spreads = np.linspace(0.3, 1.2, centres)
    return make_blobs(rows, 5, centers=centres, cluster_std=spreads, random_state=0)[0]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"min_cluster_size": 25, "min_samples": 3},
        {"min_cluster_size": 10, "cluster_selection_method": "leaf"},
        {"min_cluster_size": 10, "max_cluster_size": 60},
        {"min_cluster_size": 10, "alpha": 1.5},
        {"min_cluster_size": 10, "metric": "cosine"},
        {"min_cluster_size": 10, "metric": "chebyshev"},
    ],
    ids=str,
)
def test_the_clusters_of_scikit_learn(digits, options):
    """Core distances tie edges, so scikit-learn against itself on shuffled rows gets 0.93."""
    ours, theirs = (kind(**options).fit(digits[0]) for kind in (HDBSCAN, cluster.HDBSCAN))
    assert adjusted_rand_score(ours.labels_, theirs.labels_) > 0.92
    assert np.median(np.abs(ours.probabilities_ - theirs.probabilities_)) < 1e-9


@pytest.mark.parametrize(
    ("options", "cut"), [({"metric": "cosine"}, 0.004), ({"algorithm": "brute"}, 0.8)]
)
def test_where_scikit_learn_compares_all_pairs_alpha_divides_core_distances(options, cut):
    ours, theirs = (
        kind(8, alpha=2.0, **options).fit(islands()) for kind in (HDBSCAN, cluster.HDBSCAN)
    )
    assert adjusted_rand_score(ours.labels_, theirs.labels_) > 0.98
    assert np.array_equal(ours.dbscan_clustering(cut) < 0, theirs.dbscan_clustering(cut) < 0)
    assert 0 < (ours.dbscan_clustering(cut) < 0).mean() < 0.9


@pytest.mark.parametrize(("method", "epsilon"), [("eom", 0), ("leaf", 0), ("eom", 1.5)])
@pytest.mark.parametrize("single", [False, True])
def test_without_ties_everything_is_equal(method, epsilon, single):
    options = {
        "min_cluster_size": 8,
        "min_samples": 1,
        "cluster_selection_method": method,
        "cluster_selection_epsilon": epsilon,
        "allow_single_cluster": single,
        "store_centers": "centroid",
    }
    ours, theirs = (kind(**options).fit(islands()) for kind in (HDBSCAN, cluster.HDBSCAN))
    assert adjusted_rand_score(ours.labels_, theirs.labels_) == 1
    assert_allclose(ours.probabilities_, theirs.probabilities_, atol=1e-9)
    assert_allclose(*(np.sort(model.centroids_, axis=0) for model in (ours, theirs)))
    assert adjusted_rand_score(ours.dbscan_clustering(1.5), theirs.dbscan_clustering(1.5)) == 1


def test_an_epsilon_merges_clusters_that_lie_closer():
    line = np.concatenate([start + np.arange(10) / 10 for start in (0, 2, 20, 22, 60)])[:, None]
    options = {"min_samples": 1, "cluster_selection_method": "leaf"}
    assert HDBSCAN(**options).fit_predict(line)[::10].tolist() == [0, 1, 2, 3, 4]
    merged = HDBSCAN(cluster_selection_epsilon=3, **options).fit_predict(line)
    assert merged[::10].tolist() == [0, 0, 1, 1, 2]


def true_lengths(X, min_samples=1, metric="euclidean"):
    distances = true_distances(X, X, metric)
    cores = np.sort(distances, axis=1)[:, min_samples - 1]
    # SciPy takes a length of 0 for no edge.
    tree = minimum_spanning_tree(np.triu(np.maximum(distances, np.maximum.outer(cores, cores)) + 1))
    return np.sort(tree.data) - 1


def compared(pairs_a_row):
    """As if the rows were many."""
    return patch.multiple(_bridges, _LEAST_COMPARED=0, _COMPARED_A_ROW=pairs_a_row)


@pytest.mark.parametrize(("pairs", "excess"), [(1e9, 1e-12), (300, 0.01), (1, 0.02)])
def test_components_are_joined_by_their_nearest_pairs(pairs, excess):
    X = make_blobs(900, 5, centers=30, center_box=(-50, 50), random_state=0)[0]
    with compared(pairs):
        lengths = HDBSCAN(min_samples=1).fit(X)._edges.lengths
    assert lengths[-29:].sum() == pytest.approx(true_lengths(X)[-29:].sum(), rel=excess)


@pytest.mark.parametrize("pairs", [1e9, 100])
def test_dense_clusters_are_linked_directly_and_not_by_a_detour(pairs):
    """No list crosses the narrow gap between two squares, and a thin arch connects the graph."""
    square = np.random.default_rng(0).random((400, 2))
    turn = np.linspace(0, np.pi, 9)
    arch = np.c_[1.2 + 1.6 * np.cos(turn), 1 + 2 * np.sin(turn)]
    X = np.vstack([square, square + np.array([1.4, 0]), arch])
    with compared(pairs):
        lengths = HDBSCAN(min_samples=1).fit(X)._edges.lengths
    assert_allclose(lengths, true_lengths(X), atol=1e-12)


def archipelagos(rng):
    places = np.repeat(rng.normal(0, 100, (4, 2)), 20, axis=0) + rng.normal(size=(80, 2))
    return np.repeat(places, 18, axis=0) + rng.normal(0, 1e-3, (1_440, 2))


def islands_off_a_long_coast(rng):
    places = np.c_[np.arange(40) * 3.0, rng.uniform(2.5, 3, 40)]
    isles = np.repeat(places, 18, axis=0) + rng.normal(0, 1e-2, (720, 2))
    return np.vstack([rng.random((1_000, 2)) * [120, 1], isles])


@pytest.mark.parametrize("shape", [archipelagos, islands_off_a_long_coast])
def test_only_neighbouring_islands_are_compared(shape, monkeypatch):
    counts, bridges = [], _bridges.Islands.bridges

    def counting(islands, pairs, workers):
        counts.append(len(pairs) / len(islands))
        return bridges(islands, pairs, workers)

    monkeypatch.setattr(_bridges.Islands, "bridges", counting)
    monkeypatch.setattr(_spanning_tree, "_FEW_PAIRS", 0)
    X = shape(np.random.default_rng(0))
    assert_allclose(HDBSCAN(min_samples=2).fit(X)._edges.lengths, true_lengths(X, 2), atol=1e-9)
    assert 0 < max(counts) < 12


def test_a_large_island_that_many_ask_gets_a_planned_join(monkeypatch):
    monkeypatch.setattr(_bridges.planner, "SMALL_ROWS", 50)
    X = islands_off_a_long_coast(np.random.default_rng(1))
    assert_allclose(HDBSCAN(min_samples=1, recall=1).fit(X)._edges.lengths, true_lengths(X))


@pytest.mark.parametrize("name", BIT_METRICS)
def test_islands_of_bits(name):
    rows = np.repeat(bit_rows(30, 256), 25, axis=0)
    rows ^= np.random.default_rng(0).random(rows.shape) < 0.01
    words, _ = Metric[name].checked_rows("X", rows)
    lengths = HDBSCAN(min_samples=1, metric=Metric[name]).fit(words)._edges.lengths
    true = minimum_spanning_tree(np.triu(bit_distances(rows, rows, name) + 1)).data - 1
    assert_allclose(lengths, np.sort(true), atol=1e-9)


@settings(max_examples=25)
@given(
    seed=st.integers(0, 999),
    levels=st.sampled_from([1, 2, 4, 12]),
    min_samples=st.sampled_from([1, 5, 60]),
)
def test_copies_give_the_true_tree_and_share_a_label(metric, seed, levels, min_samples):
    X = 1.0 + np.minimum(np.random.default_rng(seed).zipf(1.5, (300, 2)), levels)
    fitted = HDBSCAN(min_samples=min_samples, metric=metric).fit(X)
    assert_allclose(fitted._edges.lengths, true_lengths(X, min_samples, metric), atol=1e-9)
    if levels > 1:
        assert len(np.unique(np.c_[X, fitted.labels_], axis=0)) == len(np.unique(X, axis=0))


@pytest.mark.parametrize("way", ["trees", "probed"])
def test_an_approximate_graph_gives_the_same_clusters(clouds, way):
    X = clouds[:1_500]
    with approximate(way=way):
        fitted = HDBSCAN().fit(X)
    assert not fitted.recall_.exact
    assert fitted.recall_.high >= 0.99
    assert adjusted_rand_score(fitted.labels_, cluster.HDBSCAN().fit_predict(X)) > 0.95


def test_copies_and_rows_that_are_not_finite():
    X = np.repeat([[0.0, 0], [5, 5], [9, 0]], 40, axis=0)
    X[0], X[1] = np.nan, np.inf
    fitted = HDBSCAN().fit(X)
    assert fitted.labels_.tolist() == [-3, -2] + [0] * 38 + [1] * 40 + [2] * 40
    assert (fitted.probabilities_[2:] == 1).all()


def test_medoids_are_rows_and_new_rows_take_the_nearest_cluster():
    X = islands()
    fitted = HDBSCAN(20, store_centers="medoid").fit(X)
    assert not true_distances(fitted.medoids_, X).min(axis=1).any()
    assert_array_equal(fitted.predict(fitted.medoids_ + 0.01), range(len(fitted.medoids_)))
    assert fitted.predict(X[:1] + 1_000).tolist() == [-1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"min_cluster_size": 1}, "min_cluster_size"),
        ({"min_samples": 11}, "only 10"),
        ({"alpha": 0}, "alpha"),
        ({"cluster_selection_method": "best"}, "'best'"),
    ],
)
def test_bad_parameters_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        HDBSCAN(**options).fit(np.eye(10))
