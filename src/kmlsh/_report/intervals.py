"""Shares with 95% intervals that take the query, not the pair, as the unit of sampling."""

import math

import numpy as np

from kmlsh._base.arrays import Matrix
from kmlsh._recall.estimate import weighted_share
from kmlsh._report.summary import Share


def pooled_share(hits: Matrix, totals: Matrix) -> Share | None:
    """``sum(hits) / sum(totals)`` over queries, or None if there is nothing to find."""
    counted = totals > 0
    if not counted.any():
        return None
    _, low, high = weighted_share(hits[counted] / totals[counted], totals[counted] * 1.0)
    share = float(hits.sum() / totals.sum())  # not the weighted mean, which may round 1 down
    return Share(share, min(float(low), share), max(float(high), share))


def mean_share(hits: Matrix, totals: Matrix) -> Share | None:
    """The mean of ``hits / totals`` over the queries that have something to find."""
    return pooled_share(hits / np.maximum(totals, 1), np.minimum(totals, 1))


def mean_fraction(candidates: Matrix, n_rows: int) -> Share:
    """The mean candidate fraction, with Student's interval.

    A recall's interval allows for one unseen query that goes the other way. Here that would be a
    query that scans everything, and it would swamp fractions of a thousandth.
    """
    from scipy.special import stdtrit

    count, mean = len(candidates), float(candidates.mean() / n_rows)
    if count == 1:
        return Share(mean, 0.0, 1.0)
    half = float(stdtrit(count - 1, 0.975) * candidates.std(ddof=1) / math.sqrt(count) / n_rows)
    return Share(mean, max(mean - half, 0.0), min(mean + half, 1.0))
