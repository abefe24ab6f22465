"""Models whose two parameters are fitted to what the first few tables measured.

Each ``fit`` takes a curve: the share of pairs found with 1, 2, ... tables. It matches the first
value, which is the best measured, and searches the one remaining parameter for the rest.
"""

from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kmlsh._model.votes import signed_weights, volume_curve

Floats = NDArray[np.float64]

# The cube fits take their alternating sums in floats, which keep 11 digits up to here.
MAX_FIT_TABLES = 16
_DIMENSIONS = (0.01, 256.0)
_CONCENTRATIONS = (1e-3, 1e9)
_NEARLY_NEVER = 1e-12
_GROUPS, _PAIRS_A_GROUP = 4, 200  # more groups predict no better


def average_over_subsets(vote_counts: ArrayLike) -> Floats:
    """Coverage by 1, 2, ..., m tables, averaged over every choice of that many out of m.

    ``vote_counts[v]``, of shape (m + 1,), is the number (or weight) of neighbour pairs that share
    a cell in exactly v tables. This is less noisy than the curve of the tables in their order.
    """
    counts = np.asarray(vote_counts, dtype=np.float64)
    if counts.ndim != 1 or not (counts >= 0).all() or not 0 < counts.sum() < np.inf:
        raise ValueError(f"vote_counts must be a row of counts, not all 0; got {counts}")
    left = np.arange(len(counts) - 1, 0, -1)[:, None]
    missed = np.cumprod(np.maximum(left - np.arange(len(counts)), 0) / left, axis=0)
    return np.asarray(np.clip(1 - missed @ counts / counts.sum(), 0, 1))


@dataclass(frozen=True)
class BetaMixture:
    """Each pair has its own chance of sharing a cell in a table, drawn from Beta(a, b)."""

    a: float
    b: float

    @classmethod
    def fit(cls, curve: ArrayLike) -> Self:
        """Fit to the coverage measured with 1, 2, ... tables; needs at least two values."""
        measured = _checked_curve(curve)
        mean = measured[0]
        earlier = np.arange(len(measured))

        def curves(concentration: Floats) -> Floats:
            misses = ((1 - mean) * concentration + earlier) / (concentration + earlier)
            return np.asarray(1 - np.cumprod(misses, axis=1))

        concentration = _best_parameter(curves, measured, _CONCENTRATIONS)
        return cls(float(mean * concentration), float((1 - mean) * concentration))

    def curve(self, m: int, l: int = 1) -> Floats:
        """Share of pairs with at least ``l`` votes from 1, 2, ..., ``m`` tables, shape (m,)."""
        a, b = self.a, self.b
        votes, misses = np.arange(l), np.arange(max(m - l, 0))
        all_hit = np.prod((a + votes) / (a + b + votes))
        one_more_miss = (l + misses) / (misses + 1) * (b + misses) / (a + b + l + misses)
        reaching = all_hit * np.concatenate([np.zeros(l - 1), [1], np.cumprod(one_more_miss)])
        return np.asarray(np.minimum(np.cumsum(reaching[:m]), 1))


@dataclass(frozen=True)
class Group:
    """A share of the pairs, whose median distance is `ratio` times a cell's radius."""

    share: float
    ratio: float
    chances: BetaMixture


@dataclass(frozen=True)
class GroupedCoverage:
    """Near and far pairs apart. One shape for all cannot fit both the easy and the hard ones."""

    groups: tuple[Group, ...]

    @classmethod
    def fit(cls, vote_counts: ArrayLike, ratios: Floats) -> Self:
        """``vote_counts[i, v]`` pairs have the ratio ``ratios[i]``, which rise, and v votes."""
        counts = np.asarray(vote_counts, dtype=np.float64)
        sizes = counts.sum(axis=1)
        n_groups = int(np.clip(sizes.sum() // _PAIRS_A_GROUP, 1, _GROUPS))
        places = (n_groups * (np.cumsum(sizes) - sizes / 2) / sizes.sum()).astype(int)

        def group(own: NDArray[np.bool_]) -> Group:
            middle = np.searchsorted(np.cumsum(sizes[own]), sizes[own].sum() / 2)
            chances = BetaMixture.fit(average_over_subsets(counts[own].sum(axis=0)))
            return Group(float(sizes[own].sum() / sizes.sum()), float(ratios[own][middle]), chances)

        return cls(tuple(group(places == place) for place in np.unique(places[sizes > 0])))

    def curve(self, m: int, l: int = 1) -> Floats:
        """Coverage with at least ``l`` votes from 1, 2, ..., ``m`` tables, shape (m,)."""
        parts = [group.share * group.chances.curve(m, l) for group in self.groups]
        return np.asarray(np.minimum(np.sum(parts, axis=0), 1))


@dataclass(frozen=True)
class CubeCoverage:
    """``p(m, l, d, ratio)``. Once fitted, ``d`` is a shape and not the data's dimension."""

    d: float
    ratio: float = 1.0

    @classmethod
    def fit(cls, curve: ArrayLike) -> Self:
        """Fit to the coverage measured with 1, 2, ... tables; uses the first 16 values."""
        measured = _checked_curve(curve)[:MAX_FIT_TABLES]
        powers = np.arange(2, len(measured) + 2)

        def ratio_for(d: Floats) -> Floats:
            along_axis = measured[0] ** (1 / d)
            shortfall = -np.expm1(np.log(measured[0]) / d)
            return np.asarray(np.where(along_axis >= 0.5, 4 * shortfall, 1 / along_axis))

        def curves(d: Floats) -> Floats:
            edge = np.maximum(1 - ratio_for(d) / 2, 0)
            sums = 1 + np.cumsum(edge ** (powers - 1), axis=1)
            return _unions((sums / powers * np.minimum(2 / ratio_for(d), 1)) ** d)

        least_d = max(_DIMENSIONS[0], -np.log(measured[0]) / 100)  # or the ratio would overflow
        d = _best_parameter(curves, measured, (least_d, _DIMENSIONS[1]))
        return cls(d, float(ratio_for(np.array(d))))

    def curve(self, m: int, l: int = 1) -> Floats:
        """Coverage with at least ``l`` votes from 1, 2, ..., ``m`` tables, shape (m,)."""
        return np.clip(volume_curve(m, l, Fraction(self.d), Fraction(self.ratio)), 0, 1)


@dataclass(frozen=True)
class CubeCost:
    """The candidate fraction ``u(m, d) / n_cells``."""

    d: float
    n_cells: float

    @classmethod
    def fit(cls, curve: ArrayLike) -> Self:
        """Fit to the candidate fraction measured with 1, 2, ... tables; uses the first 16 values.

        Queries fall more often into full cells, so ``n_cells`` comes out below the true number.
        """
        measured = _checked_curve(curve)[:MAX_FIT_TABLES]
        lengths = 2 / np.arange(2, len(measured) + 2)
        d = _best_parameter(lambda d: _unions(lengths**d) * measured[0], measured, _DIMENSIONS)
        return cls(d, float(1 / measured[0]))

    def curve(self, m: int, l: int = 1) -> Floats:
        """Candidate fraction at ``l`` votes from 1, 2, ..., ``m`` tables, shape (m,)."""
        return np.minimum(volume_curve(m, l, Fraction(self.d), None) / self.n_cells, 1)


def _checked_curve(curve: ArrayLike) -> Floats:
    measured = np.asarray(curve, dtype=np.float64)
    if measured.ndim != 1 or len(measured) < 2:
        raise ValueError(f"curve must hold values for 2 or more tables; got shape {measured.shape}")
    if not ((measured >= 0) & (measured <= 1)).all():
        raise ValueError(f"curve must hold shares from 0 to 1; got {measured}")
    return np.clip(measured, _NEARLY_NEVER, 1 - _NEARLY_NEVER)


def _unions(intersections: Floats) -> Floats:
    """Turn each row of volumes in all of 1, 2, ... cells into volumes in any of them."""
    size = intersections.shape[1]
    weights = np.zeros((size, size))
    for m in range(1, size + 1):
        weights[:m, m - 1] = signed_weights(m, 1)
    return intersections @ weights


def _best_parameter(
    curves: Callable[[Floats], Floats], measured: Floats, bounds: tuple[float, float]
) -> float:
    """Least squares on ever finer grids. ``curves`` maps a column of parameters to rows.

    A grid costs one NumPy call, and needs no starting point.
    """
    low, high = bounds
    for _ in range(6):
        grid = np.geomspace(low, high, 65)
        best = int(np.argmin(((curves(grid[:, None]) - measured) ** 2).sum(axis=1)))
        low, high = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    return float(grid[best])
