"""The integrals from which the original analysis builds the model, as exact fractions."""

import math
from fractions import Fraction
from typing import Literal

from kmlsh._base.checks import check_integer
from kmlsh._model.arguments import MAX_TABLES

_MAX_VARIABLES = 100_000


def product_integral(d: int) -> Fraction:
    """Integral of ``prod(x + 1/2)`` over [0, 1/2]^d: ``(3/8)**d``."""
    return Fraction(3, 8) ** _variables("d", d)


def max_integral(d: int) -> Fraction:
    """Integral of ``max(x) + 1/2`` over [0, 1/2]^d: ``(2d+1) / ((d+1) 2**(d+1))``."""
    d = _variables("d", d)
    return Fraction(2 * d + 1, (d + 1) * 2 ** (d + 1))


def min_integral(d: int) -> Fraction:
    """Integral of ``min(x) + 1/2`` over [0, 1/2]^d: ``(d+2) / ((d+1) 2**(d+1))``."""
    d = _variables("d", d)
    return Fraction(d + 2, (d + 1) * 2 ** (d + 1))


def gap_integral(d: int) -> Fraction:
    """Integral of ``prod(y - v)`` over y in [0, 1/2]^d and v in [-1/2, 0]^d: ``(1/8)**d``."""
    return Fraction(1, 8) ** _variables("d", d)


def combined_integral(
    d: int, m: int, *, factor: Literal["product", "max", "min"] = "product"
) -> Fraction:
    """Integral of ``prod(y - v)`` in ``d`` pairs of variables times a factor in ``m`` others.

    The factor is the integrand of `product_integral`, `max_integral` or `min_integral`.
    """
    integrals = {"product": product_integral, "max": max_integral, "min": min_integral}
    if factor not in integrals:
        raise ValueError(f"factor must be 'product', 'max' or 'min'; got {factor!r}")
    return gap_integral(d) * integrals[factor](_variables("m", m))


def orthant_sum(l: int) -> Fraction:
    """Expected share of the query in all of ``l`` cells along one axis, orthant by orthant.

    Sums the integral of ``1 - max(positive offsets) + min(negative offsets)`` over the orthants
    of the cells' offsets, [-1/2, 1/2]^l. It equals ``intersection(l, 1)``.
    """
    l = check_integer("l", l, 1, MAX_TABLES)

    def mean_largest(offsets: int) -> Fraction:
        return Fraction(offsets, 2 * (offsets + 1))

    orthants = (
        math.comb(l, positive) * (1 - mean_largest(positive) - mean_largest(l - positive))
        for positive in range(l + 1)
    )
    return sum(orthants, Fraction(0)) * Fraction(1, 2**l)


def _variables(name: str, count: int) -> int:
    return check_integer(name, count, 1, _MAX_VARIABLES)
