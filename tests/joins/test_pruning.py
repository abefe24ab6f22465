from contextlib import ExitStack
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import kmlsh
from kmlsh._base.workers import Workers
from kmlsh._joins import pruning
from kmlsh._joins.planned import Goal
from kmlsh._pruning.api import Pruning
from kmlsh._rows import groups
from support.brute import doubt, true_distances
from support.data import blobs, topics
from support.plans import approximate


def one_by_one(near, priority):
    keep = np.zeros(len(near), bool)
    for row in sorted(range(len(near)), key=lambda row: (-priority[row], row)):
        keep[row] = not (near[row] & keep).any()
    return keep


def clear_radius(truth, neighbours):
    """Between two distances, so that rounding decides no pair."""
    values = np.unique(truth.round(9))
    place = min(np.searchsorted(values, np.quantile(truth, neighbours)), len(values) - 1)
    return values[place] + np.diff(values, append=values[-1] + 1)[place] / 2


def with_copies(rng, rows, seed):
    return blobs(rows, 6, seed=seed)[rng.integers(rows, size=rows)]


def steered(way, saving):
    stack = ExitStack()
    if way:
        stack.enter_context(approximate(way=way))
    if saving == "thinning":
        stack.enter_context(patch.object(pruning, "_DENSE", 3))
        stack.enter_context(patch.object(groups, "_LEAST_COMPANY", 2))
    elif saving:
        stack.enter_context(patch.multiple(pruning, _PAIRS_HELD=20, _PAIRS_A_ROW=1))
    return stack


CASES = {
    "seed": st.integers(0, 999),
    "rows": st.sampled_from([1, 2, 40, 300]),
    "share": st.sampled_from([0, 0.01, 0.05, 0.5]),
    "n_labels": st.sampled_from([None, 1, 3, 50]),
    "way": st.sampled_from([None, "trees", "probed"]),
    "recall": st.sampled_from([1.0, 0.7]),
}


@settings(max_examples=50)
@given(
    **CASES,
    levels=st.sampled_from([None, 2, 1_000]),
    saving=st.sampled_from([False, True, "thinning"]),
)
def test_every_dropped_row_has_a_kept_match(
    metric, seed, rows, share, n_labels, way, recall, levels, saving
):
    rng = np.random.default_rng(seed)
    X = with_copies(rng, rows, seed)
    priority, by = rng.integers(levels or 1, size=rows), rng.integers(n_labels or 1, size=rows)
    truth = true_distances(X, X, metric)
    radius = clear_radius(truth, share)
    with steered(way, saving):
        result = kmlsh.prune(
            X,
            radius,
            priority=levels and priority,
            by=n_labels and by,
            recall=recall,
            metric=metric,
        )
    keep, match, everyone = result.keep, result.match, np.arange(rows)
    assert keep[match].all()
    assert_array_equal(match == everyone, keep)
    assert_array_equal(by[match], by)
    assert (
        (priority[match] > priority) | (priority[match] == priority) & (match <= everyone)
    ).all()
    true = truth[everyone, match]
    assert (np.abs(result.distances - true) <= doubt(true, metric)).all()
    assert (true <= radius).all()
    if recall == 1:
        assert result.recall.exact
        assert_array_equal(keep, one_by_one((truth <= radius) & (by[:, None] == by), priority))


@settings(max_examples=30)
@given(**CASES)
def test_against_drops_the_rows_near_another_table(
    metric, seed, rows, share, n_labels, way, recall
):
    rng = np.random.default_rng(seed)
    X, Y = np.split(with_copies(rng, rows + 200, seed), [rows])
    by = tuple(rng.integers(n_labels or 1, size=len(side)) for side in (X, Y))
    truth = true_distances(X, Y, metric)
    radius = clear_radius(truth, share)
    truth[by[0][:, None] != by[1]] = np.inf
    with steered(way, False):
        result = kmlsh.prune(X, radius, against=Y, by=n_labels and by, recall=recall, metric=metric)
    dropped = np.flatnonzero(~result.keep)
    true = truth[dropped, result.match[dropped]]
    assert (np.abs(result.distances[dropped] - true) <= doubt(true, metric)).all()
    assert (true <= radius).all()
    assert (result.match[result.keep] == -1).all()
    if recall == 1:
        assert_array_equal(result.keep, truth.min(axis=1) > radius)
        assert true == pytest.approx(truth.min(axis=1)[dropped], abs=1e-12)


def test_a_chain_keeps_every_other_row():
    chain = np.arange(7.0)[:, None]
    assert np.flatnonzero(kmlsh.prune(chain, 1).keep).tolist() == [0, 2, 4, 6]
    assert kmlsh.prune(chain, 1, priority=[0, 9, 0, 0, 0, 0, 0]).match.tolist()[:3] == [1, 1, 1]


@pytest.mark.parametrize("way", ["trees", "probed"])
def test_the_recall_bounds_the_duplicates_that_stay(way):
    X = topics(1_200)[0]
    X = np.vstack([X, X + np.random.default_rng(0).normal(0, 1.5, X.shape)])
    near = np.triu(true_distances(X, X) <= 13, 1)
    with approximate(way=way):
        result = kmlsh.prune(X, 13, recall=0.9)
    assert near.sum() > 1_000
    assert near[np.ix_(result.keep, result.keep)].sum() <= 0.1 * near.sum()
    assert result.recall.high >= 0.9


@pytest.mark.parametrize("noise", [0, 1e-4])
def test_many_copies_of_one_row_never_become_pairs(noise, monkeypatch):
    listed, sort = [], pruning.sorted_rows

    def counting(parts, *rest):
        listed.append(sum(len(part.left) for part in parts))
        return sort(parts, *rest)

    monkeypatch.setattr(pruning, "sorted_rows", counting)
    X = blobs(20_000, 8)
    X[500:] = X[np.arange(500, len(X)) % 3] + np.random.default_rng(0).normal(0, noise, (19_500, 8))
    result = kmlsh.prune(X, 0.01)
    assert np.flatnonzero(result.keep).tolist() == list(range(500))
    assert sum(listed) < len(X)


@pytest.mark.parametrize("seed", range(3))
def test_dense_places_wider_than_the_radius_follow_the_rule_at_every_radius(seed, metric):
    rng = np.random.default_rng(seed)
    X, priority = rng.normal(3, 1, (600, 3)), rng.integers(50, size=600)
    truth = true_distances(X, X, metric)
    radii = [clear_radius(truth, share) for share in (0.003, 0.05, 0.3)]
    with steered(None, "thinning"), Workers() as workers:
        results = Pruning.checked(X, Goal(1.0, metric, 0), priority=priority).at(radii, workers)
    for radius, result in zip(radii, results, strict=True):
        assert_array_equal(result.keep, one_by_one(truth <= radius, priority))
        assert result.keep[result.match].all()
        assert (truth[np.arange(len(X)), result.match] <= radius).all()


def test_labels_and_priorities_of_any_kind():
    X = np.zeros((4, 2))
    dates = pd.Series(pd.to_datetime(["2020-01-01", "2024-01-01", "2021-01-01", "2019-01-01"]))
    labels = pd.Series(["a", "a", None, None], dtype="string")
    assert kmlsh.prune(X, 0, priority=dates, by=labels).match.tolist() == [1, 1, 2, 2]
    assert kmlsh.prune(X, 0, by=[1, "1", 1, "1"]).match.tolist() == [0, 1, 0, 1]
    huge = np.array([2**62, 2**62 + 1, 0, 0])
    assert kmlsh.prune(X, 0, priority=huge).keep.tolist() == [False, True, False, False]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"priority": [1, 2]}, r"priority has the shape \(2,\), but there are 3"),
        ({"priority": [1, np.nan, 2]}, "priority is missing at row 1"),
        ({"by": "abc"}, "by has the shape"),
        ({"against": np.eye(3), "priority": [1, 2, 3]}, "priority chooses among"),
        ({"against": np.eye(3), "by": [1, 2, 3]}, "must be a pair"),
        ({"against": np.eye(2)}, "dimension is 2"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        kmlsh.prune(np.eye(3), 1, **options)
