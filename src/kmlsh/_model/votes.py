"""The volume that lies in at least l of m cells, from the volumes that lie in all of j.

Inclusion and exclusion gives an alternating sum whose terms reach 3**m times the result, so floats
fail from about m = 50. Here the sum is taken in integers.
"""

import math
from collections.abc import Sequence
from fractions import Fraction
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

_GUARD_BITS = 128
_MAX_EXACT_BITS = 1_000_000  # reducing a fraction takes time quadratic in its length
_MAX_EXACT_WORK = 100_000_000  # terms times bits


def shared_lengths(first: int, last: int, ratio: Fraction | None) -> list[Fraction]:
    """Length that lies in all of j cells along one axis, for j = first..last.

    As a share of a query whose side is ``ratio`` cell sides; in cell sides if ``ratio`` is None.
    """
    tables = range(first, last + 1)
    if ratio is None:
        return [Fraction(2, j + 1) for j in tables]
    chance_at_edge = 1 - min(ratio / 2, Fraction(1))
    return [2 / (ratio * (j + 1)) * (1 - chance_at_edge ** (j + 1)) for j in tables]


def volume_curve(m: int, l: int, d: Fraction, ratio: Fraction | None) -> NDArray[np.float64]:
    """Volume in at least ``l`` of 1, 2, ..., ``m`` cells, shape (m,), to float precision."""
    import mpmath

    curve = np.zeros(m)
    if l > m:
        return curve
    # Differencing r times multiplies a rounding error by 2**r, and the weights sum to C(m, l).
    bits = m - l + math.comb(m, l).bit_length() + _GUARD_BITS
    context = mpmath.MPContext()  # the global one would leak our precision to other threads
    context.prec = bits
    exponent = context.mpf(d.numerator) / d.denominator
    if ratio is None or ratio >= 2:
        scale = 2 if ratio is None else context.mpf(2 * ratio.denominator) / ratio.numerator
        lengths = [context.mpf(scale) / (j + 1) for j in range(l, m + 1)]
    else:
        # The mean of edge**0..edge**j is `shared_lengths` without its subtraction from 1.
        edge = context.mpf(2 * ratio.denominator - ratio.numerator) / (2 * ratio.denominator)
        lengths, power, total = [], context.one, context.one
        for j in range(1, m + 1):
            power *= edge
            total += power
            lengths.append(total / (j + 1))
        lengths = lengths[l - 1 :]

    # Fixed point relative to the first volume, which is the largest term and the least result.
    volumes = [int(context.ldexp((length / lengths[0]) ** exponent, bits)) for length in lengths]
    unit = context.ldexp(lengths[0] ** exponent, -bits)
    covered = 0
    for misses in range(m - l + 1):
        # volumes[0] is now the volume inside l given cells and outside `misses` given others.
        covered += math.comb(l - 1 + misses, misses) * volumes[0]
        curve[l - 1 + misses] = float(unit * covered)
        volumes = [wider - narrower for wider, narrower in pairwise(volumes)]
    return curve


def exact_volume(m: int, l: int, d: Fraction, ratio: Fraction | None) -> Fraction:
    """Volume in at least ``l`` of ``m`` cells, as a fraction."""
    if d.denominator != 1:
        raise ValueError(f"exact=True needs a whole number d, got d={float(d)}")
    bits_per_table = 1.5  # lcm(1..m) is about e**m
    if ratio is not None and ratio < 2:
        bits_per_table += math.log2((ratio / 2).denominator)
    ratio_bits = 0 if ratio is None else ratio.numerator.bit_length()
    bits = int(d) * (m * bits_per_table + ratio_bits)
    if bits > _MAX_EXACT_BITS or bits * (m - l + 1) > _MAX_EXACT_WORK:
        raise ValueError(
            f"exact=True with m={m} and d={d} would sum fractions of about "
            f"{bits * math.log10(2):,.0f} digits; leave it out to get a float"
        )
    lengths = shared_lengths(l, m, ratio)
    denominator = math.lcm(*(length.denominator for length in lengths))
    numerator = sum(
        weight * int(length * denominator) ** int(d)
        for weight, length in zip(signed_weights(m, l), lengths, strict=True)
    )
    return Fraction(numerator, denominator ** int(d))


def signed_weights(m: int, l: int) -> Sequence[int]:
    """Inclusion-exclusion weight of the volume in all of j cells, for j = l..m."""
    return [(-1) ** (j - l) * math.comb(j - 1, l - 1) * math.comb(m, j) for j in range(l, m + 1)]
