"""Closed forms for cells that are cubes, placed uniformly and independently around the query."""

import math
from fractions import Fraction
from typing import Literal

import numpy as np

from kmlsh._base.checks import check_integer
from kmlsh._model.arguments import (
    MAX_TABLES,
    Number,
    coverage_target,
    dimension,
    positive_number,
    tables_and_votes,
)
from kmlsh._model.votes import exact_volume, volume_curve

_MAX_VARIABLES = 100_000


def p(m: int, l: int, d: Number, ratio: Number = 1, *, exact: bool = False) -> Number:
    """Expected share of a query cube that lies in at least ``l`` of its ``m`` cells.

    With ``l = 1`` this is the coverage, or recall, of an index of ``m`` tables.

    Parameters
    ----------
    m : number of tables, at most 2,048.
    l : votes that a point needs, from 1 to ``m``.
    d : dimension. A fractional one continues the formula; with ``ratio < 2`` that is no longer a
        true volume, and can pass 1 slightly.
    ratio : side of the query cube over side of a cell.
    exact : return a `fractions.Fraction`. Needs a whole ``d``.

    Examples
    --------
    >>> p(2, 1, 1, exact=True)
    Fraction(11, 12)
    """
    return _volume(m, l, d, positive_number("ratio", ratio), exact)


def intersection(l: int, d: Number, ratio: Number = 1, *, exact: bool = False) -> Number:
    """Expected share of a query cube that lies in all of ``l`` cells: ``p(l, l, d, ratio)``."""
    return p(check_integer("l", l, 1, MAX_TABLES), l, d, ratio, exact=exact)


def u(m: int, d: Number, *, l: int = 1, exact: bool = False) -> Number:
    """Expected volume of the union of a query's ``m`` cells, in cell volumes.

    With ``l`` above 1, the volume that lies in at least ``l`` of them.
    """
    return _volume(m, l, d, None, exact)


def candidate_fraction(
    m: int, d: Number, n_cells: int, *, l: int = 1, exact: bool = False
) -> Number:
    """Expected share of the data set that is a candidate: ``u(m, d) / n_cells``, at most 1."""
    cells = check_integer("n_cells", n_cells, 1)
    return min(u(m, d, l=l, exact=exact) / cells, Fraction(1) if exact else 1.0)


def tables_for(
    coverage: Number, d: Number, ratio: Number = 1, *, l: int = 1, max_tables: int = 1_000
) -> int | None:
    """The least ``m`` with ``p(m, l, d, ratio) >= coverage``; None if none up to ``max_tables``.

    No number of tables reaches a coverage of 1, nor ``(2 / ratio) ** d`` for a ratio above 2:
    a point more than a cell's side away never shares a cell with the query.
    """
    target = coverage_target(coverage)
    limit, votes = tables_and_votes(check_integer("max_tables", max_tables, 1, MAX_TABLES), l)
    dim, side = dimension(d), positive_number("ratio", ratio)
    if target >= float(min(2 / side, Fraction(1))) ** float(dim):
        return None
    # Most answers are small, and a short curve needs far fewer digits than a long one.
    for m in sorted({min(32, limit), min(256, limit), limit}):
        enough = np.flatnonzero(volume_curve(m, votes, dim, side) >= target)
        if enough.size:
            return int(enough[0]) + 1
    return None


def _volume(m: int, l: int, d: Number, ratio: Fraction | None, exact: bool) -> Number:
    tables, votes = tables_and_votes(m, l)
    if exact:
        return exact_volume(tables, votes, dimension(d), ratio)
    return float(volume_curve(tables, votes, dimension(d), ratio)[-1])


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
