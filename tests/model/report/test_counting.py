import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from kmlsh._model.report.predictions import curves_and_fit, tables_needed
from kmlsh._model.report.tally import Tally, mean_fraction, mean_share, pooled_share


@given(
    seed=st.integers(0, 1000),
    n_tables=st.integers(1, 9),
    n_cells=st.integers(1, 5),
    own_row=st.none() | st.integers(0, 59),
)
def test_tally_equals_a_plain_count(seed, n_tables, n_cells, own_row):
    rng = np.random.default_rng(seed)
    labels = rng.integers(n_cells, size=(60, n_tables))
    max_votes, fit = rng.integers(1, n_tables + 1, 2)
    tally = Tally(labels, [n_cells + 1] * n_tables, 3, max_votes=max_votes, fit_tables=fit)
    others = np.array([row for row in range(60) if row != own_row])
    for query in range(3):
        cells = rng.integers(n_cells + 1, size=n_tables)  # the last cell is empty
        neighbours = rng.choice(others, 10 * query, replace=False)
        before = tally.early_votes_by_ratio.sum(axis=0)
        tally.count(query, cells, neighbours, rng.random(len(neighbours)), own_row)

        votes = (labels == cells).cumsum(axis=1)
        for rows, curves, early in (
            (neighbours, tally.covered, tally.early_votes_by_ratio.sum(axis=0) - before),
            (others, tally.candidates, tally.early_row_votes[query]),
        ):
            expected = [(votes[rows] >= l).sum(axis=0) for l in range(1, max_votes + 1)]
            np.testing.assert_array_equal(curves[query], expected)
            expected = np.bincount(votes[rows, fit - 1], minlength=fit + 1)
            np.testing.assert_array_equal(early, expected)
        expected = np.bincount(votes[neighbours, -1], minlength=n_tables + 1)
        np.testing.assert_array_equal(tally.neighbour_votes[query], expected)


def tally_of(shares_cell):
    """One query whose neighbours are all the rows, and share its cell as (rows, tables) says."""
    n_rows, n_tables = shares_cell.shape
    tally = Tally(shares_cell * 1, [2] * n_tables, 1, max_votes=1, fit_tables=min(4, n_tables))
    tally.count(0, np.ones(n_tables, int), np.arange(n_rows), np.ones(n_rows), None)
    return tally


@pytest.fixture(scope="module")
def shares_cell():
    rng = np.random.default_rng(0)
    return rng.random((50_000, 64)) < rng.beta(2, 3, (50_000, 1))


def test_later_tables_do_not_steer_the_fit(shares_cell):
    spoiled = shares_cell[:, :16].copy()
    spoiled[:, 4:] = False
    _, fit = curves_and_fit(tally_of(shares_cell[:, :16]), dim=8)
    _, spoiled_fit = curves_and_fit(tally_of(spoiled), dim=8)
    assert spoiled_fit.coverage_parameters == fit.coverage_parameters
    assert fit.coverage_error.fitted < 0.01 < 0.1 < spoiled_fit.coverage_error.fitted


def test_predicted_tables_come_true(shares_cell):
    measured = tables_needed(tally_of(shares_cell))
    predicted = tables_needed(tally_of(shares_cell[:, :5]))
    for truth, guess in zip(measured, predicted, strict=True):
        assert (truth.basis, guess.basis) == ("measured", "predicted")
        assert guess.tables == pytest.approx(truth.tables, rel=0.15)


def test_tables_that_find_nothing_promise_nothing():
    tally = tally_of(np.zeros((10, 6), bool))
    assert [needed.tables for needed in tables_needed(tally)] == [None] * 3
    assert curves_and_fit(tally, dim=2)[1].coverage_parameters is None


@pytest.mark.parametrize("share", [pooled_share, mean_share])
def test_intervals_hold_the_truth_when_a_querys_pairs_go_together(share):
    rng = np.random.default_rng(0)
    held = 0
    for _ in range(1000):
        totals = rng.lognormal(3, 1, 200).astype(int)
        found = share(rng.binomial(totals, rng.beta(2.4, 0.6, 200)), totals)
        held += found.low <= 0.8 <= found.high
    assert 920 <= held <= 980


def test_intervals_at_the_edges():
    tens = np.full(100, 10)
    assert pooled_share(0 * tens, 0 * tens) is None
    assert 0.95 < pooled_share(tens, tens).low < 0.98
    assert 0.02 < pooled_share(0 * tens, tens).high < 0.05
    lone = pooled_share(np.array([5, 0]), np.array([10, 0]))
    assert lone.low < 0.1 < 0.9 < lone.high


def test_the_candidate_fraction_has_students_interval():
    candidates = np.random.default_rng(0).integers(200, 900, 12)
    expected = stats.ttest_1samp(candidates / 1e6, 0).confidence_interval()
    found = mean_fraction(candidates, 10**6)
    assert (found.low, found.high) == pytest.approx(expected)
