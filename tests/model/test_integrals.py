import numpy as np
import pytest
from scipy.stats import qmc

from kmlsh import selectivity

FACTORS = {
    "product": lambda x: (x + 0.5).prod(axis=1),
    "max": lambda x: x.max(axis=1) + 0.5,
    "min": lambda x: x.min(axis=1) + 0.5,
}


def over_half_cube(integrand, variables):
    """Quasi-Monte Carlo integral over [0, 1/2]^variables."""
    points = qmc.Sobol(variables, seed=0).random_base2(16) / 2
    return pytest.approx(integrand(points).mean() / 2**variables, rel=2e-4)


def gaps(points):
    y, minus_v = np.split(points, 2, axis=1)
    return (y + minus_v).prod(axis=1)


@pytest.mark.parametrize("d", [1, 2, 3, 5])
@pytest.mark.parametrize("factor", FACTORS)
def test_single_factors(factor, d):
    closed_form = getattr(selectivity, f"{factor}_integral")
    assert float(closed_form(d)) == over_half_cube(FACTORS[factor], d)


@pytest.mark.parametrize("d", [1, 2, 3])
def test_gaps(d):
    assert float(selectivity.gap_integral(d)) == over_half_cube(gaps, 2 * d)


@pytest.mark.parametrize(("d", "m"), [(1, 3), (2, 1), (3, 2)])
@pytest.mark.parametrize("factor", FACTORS)
def test_gaps_times_a_factor(factor, d, m):
    expected = over_half_cube(lambda x: FACTORS[factor](x[:, :m]) * gaps(x[:, m:]), m + 2 * d)
    assert float(selectivity.combined_integral(d, m, factor=factor)) == expected


@pytest.mark.parametrize("l", [1, 2, 3, 4, 9])
def test_orthant_sum(l):
    offsets = qmc.Sobol(l, seed=0).random_base2(16) - 0.5
    overlap = 1 - offsets.max(axis=1, initial=0) + offsets.min(axis=1, initial=0)
    assert float(selectivity.orthant_sum(l)) == pytest.approx(overlap.mean(), abs=2e-4)
    assert selectivity.orthant_sum(l) == selectivity.intersection(l, 1, exact=True)
