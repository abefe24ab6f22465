"""Recall as a measured estimate. The query, not the pair, is the unit of sampling."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kmlsh._base.arrays import Doubles, Longs, Matrix

_Z_95 = 1.96


class RecallWarning(UserWarning):
    """The recall that was asked for may not hold, or could not be measured."""


@dataclass(frozen=True, kw_only=True, repr=False)
class Recall:
    """The share of the true neighbours that a search finds, measured on a sample of queries.

    Attributes
    ----------
    value : the lower of `pairs` and `per_query`; None if no sampled query had a neighbour.
    low, high : a 95% interval for `value`.
    pairs : the share of all true (query, neighbour) pairs that are found.
    per_query : the mean share over the queries that have a neighbour.
    n_queries : how many sampled queries had a neighbour.
    exact : the search misses nothing by construction, so it needed no sample.
    stale : the index has changed much since this was measured.
    """

    value: float | None
    low: float
    high: float
    pairs: float | None
    per_query: float | None
    n_queries: int
    exact: bool = False
    stale: bool = False

    def __repr__(self) -> str:
        return f"<kmlsh.Recall: {self}>"

    def __str__(self) -> str:
        if self.value is None:
            missed = "; the search is exact" if self.exact else ""
            return f"not measured: no sampled query has a neighbour within the radius{missed}"
        if self.exact:
            return "1 (exact)"
        stale = ", stale" if self.stale else ""
        return f"{self.value:.3f} (95% interval {self.low:.3f} to {self.high:.3f}{stale})"


EXACT = Recall(value=1.0, low=1.0, high=1.0, pairs=1.0, per_query=1.0, n_queries=0, exact=True)
UNMEASURED = Recall(value=None, low=0.0, high=1.0, pairs=None, per_query=None, n_queries=0)


def warn_if_short(measured: Recall, target: float, stacklevel: int) -> None:
    if measured.high < target:
        message = f"recall={target} was asked for, but {measured} was measured"
        warnings.warn(message, RecallWarning, stacklevel=stacklevel + 1)


class Interval(NamedTuple):
    value: float
    low: float
    high: float


def weighted_share(shares: Doubles, weights: Doubles, z: float = _Z_95) -> Interval:
    """The weighted mean of each query's share, with Wilson's interval.

    The number of trials is that of independent ones with the same variance. One imagined query of
    typical weight that goes the other way is added, so that a sample without misses keeps a width.
    """
    weights = weights / weights.sum()
    share = min(float(weights @ shares), 1.0)
    typical = float(weights @ weights)
    # As in the jackknife: a heavy query pulls the mean to itself, and hides its own residual.
    residuals = weights * (shares - share) / np.maximum(1 - weights, 1e-3)
    trials = (share * (1 - share) + typical) / (float(residuals @ residuals) + typical**2)
    pull = z * z / trials
    centre = (share + pull / 2) / (1 + pull)
    half = math.sqrt(pull * share * (1 - share) + pull**2 / 4) / (1 + pull)
    return Interval(share, min(max(centre - half, 0), share), max(min(centre + half, 1), share))


def count_found(radii: Doubles, queries: Matrix, distances: Doubles) -> Longs:
    """The one counter of recall: how many of each query's answers are true neighbours.

    Query queries[i] was given a row at distances[i]. Its neighbours are the rows within its entry
    of `radii`, which for kNN is the true k-th distance, so that tied rows count alike.
    """
    right = distances <= radii[queries]
    return np.bincount(np.broadcast_to(queries, right.shape)[right], minlength=len(radii))


def count_nearest_found(radii: Doubles, distances: Doubles) -> Longs:
    """`count_found` for a (queries, k) table."""
    return count_found(radii, np.arange(len(radii))[:, None], distances)


def estimate(shares: Doubles, counts: Doubles, weights: Doubles, z: float = _Z_95) -> Recall:
    """From each sampled query's share found, number of neighbours (1 or more) and sample weight."""
    if not len(shares):
        return UNMEASURED
    pairs = weighted_share(shares, weights * counts, z)
    per_query = weighted_share(shares, weights, z)
    return Recall(
        value=min(pairs.value, per_query.value),
        low=float(min(pairs.low, per_query.low)),
        high=float(min(pairs.high, per_query.high)),
        pairs=pairs.value,
        per_query=per_query.value,
        n_queries=len(shares),
    )


def pooled(parts: Sequence[tuple[Recall, int]]) -> Recall:
    """Of several joins, each with a count of what it found, by which it is weighted."""
    if len(parts) == 1 or all(recall.exact for recall, _ in parts):
        return parts[0][0] if parts else EXACT
    known = [(recall, count + 1) for recall, count in parts if recall.value is not None]
    if all(recall.exact for recall, _ in known):
        return UNMEASURED

    def mean(field: str) -> float:
        return float(
            np.average([getattr(r, field) for r, _ in known], weights=[w for _, w in known])
        )

    means = {field: mean(field) for field in ("value", "low", "high", "pairs", "per_query")}
    return Recall(**means, n_queries=sum(r.n_queries for r, _ in known))  # type: ignore[arg-type]
