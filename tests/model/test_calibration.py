from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from kmlsh._model.calibration import (
    BetaMixture,
    CubeCost,
    CubeCoverage,
    GroupedCoverage,
    average_over_subsets,
)
from kmlsh.selectivity import p, u

shapes = st.floats(0.05, 20)


@given(a=shapes, b=shapes, m=st.integers(1, 60), l=st.integers(1, 5))
def test_beta_mixture_is_the_beta_binomial_tail(a, b, m, l):
    expected = stats.betabinom.sf(l - 1, np.arange(1, m + 1), a, b)
    np.testing.assert_allclose(BetaMixture(a, b).curve(m, l), expected, atol=1e-10)


@given(a=shapes, b=shapes)
def test_beta_fit_recovers_its_parameters(a, b):
    fitted = BetaMixture.fit(stats.betabinom.sf(0, [1, 2, 3, 4], a, b))
    assert (fitted.a, fitted.b) == pytest.approx((a, b), rel=1e-4)


def test_four_noisy_tables_predict_thirty_two():
    rng = np.random.default_rng(0)
    shares_cell = rng.random((20_000, 32)) < rng.beta(1.1, 2.0, (20_000, 1))
    mixture = BetaMixture.fit(average_over_subsets(np.bincount(shares_cell[:, :4].sum(axis=1))))
    assert mixture.curve(32)[-1] == pytest.approx(shares_cell.any(axis=1).mean(), abs=0.01)


def test_groups_predict_what_one_shape_cannot():
    rng = np.random.default_rng(0)
    kind = rng.integers(4, size=40_000)
    chances = rng.beta(2, np.array([1, 2, 5, 150])[kind])
    shares_cell = rng.random((len(kind), 32)) < chances[:, None]
    counts = np.zeros((4, 5))
    np.add.at(counts, (kind, shares_cell[:, :4].sum(axis=1)), 1)
    true = shares_cell.any(axis=1).mean()
    grouped = GroupedCoverage.fit(counts, np.arange(4.0))
    assert [group.ratio for group in grouped.groups] == [0, 1, 2, 3]
    assert abs(grouped.curve(32)[-1] - true) < 0.01
    assert (
        abs(BetaMixture.fit(average_over_subsets(counts.sum(axis=0))).curve(32)[-1] - true) > 0.02
    )


@pytest.mark.parametrize(("d", "ratio"), [(1.3, 1.6), (2, 2.5), (6, 0.4)])
def test_cube_fits_recover_their_parameters(d, ratio):
    coverage = CubeCoverage.fit([p(m, 1, d, ratio) for m in (1, 2, 3, 4)])
    assert (coverage.d, coverage.ratio) == pytest.approx((d, ratio), rel=1e-4)
    assert coverage.curve(20, 2)[-1] == pytest.approx(min(p(20, 2, d, ratio), 1), rel=1e-4)
    cost = CubeCost.fit([u(m, d) / 300 for m in (1, 2, 3, 4)])
    assert (cost.d, cost.n_cells) == pytest.approx((d, 300), rel=1e-4)


@pytest.mark.parametrize("model", [BetaMixture, CubeCoverage, CubeCost])
@pytest.mark.parametrize("share", [0, 1])
def test_all_or_nothing_fits_stay_there(model, share):
    np.testing.assert_allclose(model.fit([share] * 4).curve(32), share, atol=1e-6)


def test_average_over_subsets_against_every_subset():
    shares_cell = np.random.default_rng(1).random((200, 5)) < 0.3
    expected = [
        np.mean([shares_cell[:, tables].any(axis=1).mean() for tables in combinations(range(5), m)])
        for m in range(1, 6)
    ]
    counts = np.bincount(shares_cell.sum(axis=1), minlength=6)
    np.testing.assert_allclose(average_over_subsets(counts), expected)


def test_bad_measurements():
    with pytest.raises(ValueError, match="2 or more tables"):
        BetaMixture.fit([0.5])
    with pytest.raises(ValueError, match="shares from 0 to 1"):
        BetaMixture.fit([0.5, np.nan])
    with pytest.raises(ValueError, match="not all 0"):
        average_over_subsets([0, 0, 0])
