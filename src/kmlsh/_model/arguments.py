"""Checks on the model's scalar arguments."""

import math
from fractions import Fraction
from numbers import Rational, Real

from kmlsh._base.checks import check_integer

Number = float | Fraction

# The sums take about m terms of 2m bits each, so their time grows faster than m squared.
MAX_TABLES = 2_048
MAX_DIMENSION = 1_000_000


def positive_number(name: str, value: object, *, most: int | None = None) -> Fraction:
    """Return ``value`` as a fraction. A float counts as the decimal it prints as: 0.1 is 1/10."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number; got {value!r}")
    if isinstance(value, Rational):
        number = Fraction(int(value.numerator), int(value.denominator))
    elif math.isfinite(value):
        number = Fraction(repr(float(value)))
    else:
        raise ValueError(f"{name} must be finite; got {value}")
    if number <= 0:
        raise ValueError(f"{name} must be greater than 0; got {value}")
    if most is not None and number > most:
        raise ValueError(f"{name} must be at most {most:,}; got {value}")
    return number


def dimension(d: object) -> Fraction:
    return positive_number("d", d, most=MAX_DIMENSION)


def coverage_target(coverage: object) -> float:
    return float(positive_number("coverage", coverage, most=1))


def tables_and_votes(m: object, l: object) -> tuple[int, int]:
    tables, votes = check_integer("m", m, 1, MAX_TABLES), check_integer("l", l, 1)
    if votes > tables:
        raise ValueError(
            f"l must be at most m, since a point gets one vote a table; got l={votes}, m={tables}"
        )
    return tables, votes
