"""Copies and tight clumps are found, and every job still gives true answers around them."""

import numpy as np
import pytest

import kmlsh
from kmlsh._base.workers import Workers
from kmlsh._joins import planned, radius
from kmlsh._rows.groups import centred_on_a_clump, find_clumps
from kmlsh._rows.store import Store
from support import brute, plans


def clumped(count, seed, widest=1e-5):
    """A fifth of the rows lie around one point, from very near it out to the `widest` noise."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(count, 24))
    spreads = np.maximum(np.geomspace(1e-15, widest, count // 5), 1e-6)[:, None]
    X[::5] = np.linspace(-1, 1, 24) + spreads * X[::5]
    return X


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
@pytest.mark.parametrize("narrow", [False, True])
def test_a_clump_is_found_and_nothing_else(metric, narrow):
    X = clumped(4_000, 0)
    with Workers(1) as workers:
        (clump,) = find_clumps(Store.of(X, metric, workers, narrow=narrow), workers)
        assert not find_clumps(Store.of(X[1::5], metric, workers, narrow=narrow), workers)
    assert np.array_equal(clump.core, np.arange(0, 4_000, 5))


def test_a_small_radius_takes_the_grid_of_a_clump():
    with Workers(1) as workers:
        store = Store.of(clumped(4_000, 0), "euclidean", workers, narrow=True)
        assert centred_on_a_clump(store, 1e-5, workers).codec.step < 1e-6
        assert centred_on_a_clump(store, 3, workers) is store


def test_a_clump_in_a_corner_does_not_clip_all_other_rows_alike():
    X = clumped(4_000, 0)
    X[::5] += 5
    with Workers(1) as workers:
        store = Store.of(X, "euclidean", workers, narrow=True)
        assert find_clumps(store, workers)
        assert centred_on_a_clump(store, 1e-5, workers) is store


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_queries_in_a_clump_and_at_its_rim_get_true_answers_from_its_codes(metric, monkeypatch):
    X, Y = clumped(1_000, 1, widest=3), clumped(4_000, 0, widest=3)
    truth, stores, plan_table = brute.true_distances(X, Y, metric), [], planned.plan_table
    for module in planned, radius:
        monkeypatch.setattr(module, "plan_table", lambda *a: stores.append(a[0]) or plan_table(*a))
    brute.assert_nearest(*kmlsh.knn_join(X, 5, Y, metric=metric), truth, metric)
    for reach in np.quantile(truth[::5, ::5], [0.01, 0.75]):
        pairs = kmlsh.radius_join(X, reach, Y, metric=metric)
        found = brute.as_matrix(pairs.left, pairs.right, pairs.distances, truth.shape)
        brute.assert_within(found, truth, reach, metric)
    assert [len(store) < 800 for store in stores] == [True, False] * 3


def test_a_join_with_a_clump_on_both_sides_meets_its_target():
    X, Y = clumped(2_000, 1), clumped(4_000, 0)
    with plans.approximate():
        graph = kmlsh.knn_join(X, 5, Y, recall=0.9)
    found = graph.distances <= np.sort(brute.true_distances(X, Y))[:, 4:5] * (1 + 1e-9)
    assert min(found[::5].mean(), found.mean()) >= 0.9
    assert graph.recall.value == pytest.approx(found.mean(), abs=0.03)
