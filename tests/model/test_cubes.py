import math
from fractions import Fraction

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from kmlsh import selectivity
from kmlsh.selectivity import candidate_fraction, intersection, p, simulate, tables_for, u


def textbook_sum(m, l, d, ratio):
    """The alternating sum as it is written, with digits to spare."""
    with mpmath.workdps(m // 2 + 60):
        ratio = mpmath.mpf(ratio)
        return float(
            mpmath.fsum(
                (-1) ** (j - l)
                * math.comb(j - 1, l - 1)
                * math.comb(m, j)
                * (2 / (ratio * (j + 1)) * (1 - (1 - min(ratio / 2, 1)) ** (j + 1))) ** d
                for j in range(l, m + 1)
            )
        )


def test_known_values():
    assert [intersection(l, 1, exact=True) for l in (1, 2, 3, 4)] == [
        Fraction(3, 4),
        Fraction(7, 12),
        Fraction(15, 32),
        Fraction(31, 80),
    ]
    assert p(2, 1, 1, exact=True) == Fraction(11, 12)
    assert u(4, 2, exact=True) == Fraction(163, 75)
    assert p(4, 1, 3) == pytest.approx(0.8503295355902778, rel=1e-14)
    assert p(5, 2, 4) == pytest.approx(0.48413002266118554, rel=1e-14)
    assert p(8, 3, 2, ratio=0.5) == pytest.approx(0.9913401859386198, rel=1e-14)
    assert p(6, 1, 2, ratio=3) == pytest.approx(0.27981859410430837, rel=1e-14)


@pytest.mark.parametrize(
    ("m", "l", "d", "ratio"),
    [
        (64, 1, 2, 1),
        (1000, 1, 1, 1),
        (1000, 1, 2.5, 1.7),
        (1000, 333, 7, 1),
        (1000, 1000, 3, 1),
        (1000, 1, 2400, 1),  # near the least float
        (1000, 500, 4096, 0.001),
        (300, 2, 4095.5, 0.1),
        (200, 3, 1.5, 40),
        (50, 5, 128, 1e-12),
    ],
)
def test_floats_are_accurate_across_the_range(m, l, d, ratio):
    expected = textbook_sum(m, l, d, ratio)
    assert expected > 0
    assert p(m, l, d, ratio) == pytest.approx(expected, rel=1e-12, abs=0)


def test_a_result_below_the_least_float_is_zero():
    assert p(1000, 1, 4096) == 0


@pytest.mark.parametrize(("m", "l", "d"), [(1000, 1, 2.5), (400, 37, 3), (20, 2, 1)])
def test_agrees_with_an_integral_that_has_no_cancellation(m, l, d):
    # At ratio 2, minus the logarithm of a point's chance of being in a cell is Gamma(d).
    expected, _ = integrate.quad(
        lambda y: stats.binom.sf(l - 1, m, math.exp(-y)) * stats.gamma.pdf(y, d), 0, 60
    )
    assert p(m, l, d, 2) == pytest.approx(expected, rel=1e-8)
    assert u(m, d, l=l) == pytest.approx(expected * 2**d, rel=1e-8)


@given(
    m=st.integers(2, 40),
    d=st.integers(1, 30),
    ratio=st.fractions(Fraction(1, 20), 5, max_denominator=20),
    data=st.data(),
)
def test_laws_of_votes(m, d, ratio, data):
    l = data.draw(st.integers(1, m - 1))
    share = p(m, l, d, ratio, exact=True)
    assert p(m, l, d, ratio) == pytest.approx(float(share), rel=1e-14, abs=0)
    assert 0 < p(m, l + 1, d, ratio, exact=True) < share < p(m + 1, l, d, ratio, exact=True) < 1
    mean_votes = sum(p(m, votes, d, ratio, exact=True) for votes in range(1, m + 1))
    assert mean_votes == m * intersection(1, d, ratio, exact=True)


def test_exact_reads_a_float_as_its_decimal():
    assert p(1, 1, 2.0, 0.1, exact=True) == Fraction(39, 40) ** 2


def test_numpy_scalars_are_accepted():
    assert p(np.int64(70), np.uint8(1), np.int32(3), np.float32(0.5)) == p(70, 1, 3, 0.5)


def test_candidate_fraction():
    assert candidate_fraction(4, 2, 100, exact=True) == Fraction(163, 7500)
    assert candidate_fraction(16, 4096, 256) == pytest.approx(16 / 256)  # cells barely overlap
    assert candidate_fraction(16, 128, 4) == 1


@pytest.mark.parametrize(
    ("coverage", "d", "ratio", "l"), [(0.5, 1, 1, 1), (0.99, 8, 1, 1), (0.9, 3.5, 2, 2)]
)
def test_tables_for_gives_the_least_number(coverage, d, ratio, l):
    m = tables_for(coverage, d, ratio, l=l)
    assert p(m, l, d, ratio) >= coverage
    assert m == l or p(m - 1, l, d, ratio) < coverage


def test_tables_for_says_when_none_reaches():
    assert tables_for(1, 1) is None
    assert tables_for(0.45, 2, ratio=3) is None  # the ceiling is 4/9
    assert tables_for(0.40, 2, ratio=3) is not None
    assert tables_for(0.9, 128) is None
    assert tables_for(0.99, 8, max_tables=10) is None


@pytest.mark.parametrize(
    ("m", "l", "d", "ratio"), [(2, 1, 1, 1), (5, 2, 4, 1), (8, 3, 2, 0.5), (6, 1, 2, 3)]
)
def test_random_cubes_agree(m, l, d, ratio):
    found = simulate(m, l, d, ratio, draws=200_000)
    assert 0 < found.p_error < 0.002
    assert 0 < found.u_error < 0.005
    assert found.p == pytest.approx(p(m, l, d, ratio), abs=4 * found.p_error)
    assert found.u == pytest.approx(u(m, d, l=l), abs=4 * found.u_error)


def test_simulation_follows_its_seed():
    first, again, other = (simulate(3, 1, 2, draws=500, seed=seed) for seed in (1, 1, 2))
    assert first == again != other


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: p(2, 3, 1), ValueError, "l must be at most m.*l=3, m=2"),
        (lambda: p(2, 0, 1), ValueError, "l must be at least 1; got 0"),
        (lambda: p(2, 1, -1), ValueError, "d must be greater than 0; got -1"),
        (lambda: p(2, 1, math.nan), ValueError, "d must be finite; got nan"),
        (lambda: p(2, 1, "3"), TypeError, "d must be a number; got '3'"),
        (lambda: p(2.5, 1, 1), TypeError, "m must be an integer; got 2.5"),
        (lambda: p(10**9, 1, 1), ValueError, "m must be at most 2048"),
        (lambda: p(2, 1, 1, 0), ValueError, "ratio must be greater than 0; got 0"),
        (lambda: p(2, 1, 1.5, exact=True), ValueError, "whole number d, got d=1.5"),
        (lambda: p(1000, 1, 4096, exact=True), ValueError, "digits; leave it out"),
        (lambda: intersection(0, 1), ValueError, "l must be at least 1"),
        (lambda: candidate_fraction(2, 1, 0), ValueError, "n_cells must be at least 1"),
        (lambda: tables_for(1.5, 2), ValueError, "coverage must be at most 1; got 1.5"),
        (lambda: tables_for(0, 2), ValueError, "coverage must be greater than 0"),
        (lambda: simulate(2, 1, 1, draws=10**12), ValueError, "draws must be at most"),
        (lambda: selectivity.combined_integral(1, 1, factor="sum"), ValueError, "got 'sum'"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()
