"""Shares with intervals that take the query, not the pair, as the unit of sampling."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kmlsh._report.summary import Share

Counts = NDArray[Any]


def pooled_share(hits: Counts, totals: Counts) -> Share | None:
    """``sum(hits) / sum(totals)`` over queries, or None if there is nothing to find.

    The interval is Wilson's, for the number of independent trials that would be as precise as
    these queries are. It stays inside [0, 1], and keeps a width when nothing was missed.
    """
    from scipy.special import stdtrit

    counted = totals > 0
    n_queries = int(counted.sum())
    if n_queries == 0:
        return None
    hits, totals = hits[counted].astype(np.float64), totals[counted].astype(np.float64)
    total = totals.sum()
    share = float(hits.sum() / total)
    if n_queries == 1:
        return Share(share, 0.0, 1.0)

    if 0 < share < 1:
        # Residuals are scaled as in the jackknife: one heavy query pulls the share to itself.
        residuals = (hits - share * totals) / (total - totals)
        variance = float(residuals @ residuals) * (n_queries - 1) / n_queries
        if variance == 0:
            variance = share * (1 - share) / total
        trials = share * (1 - share) / variance
    else:
        trials = total**2 / (totals @ totals)
    pull = float(stdtrit(n_queries - 1, 0.975) ** 2 / trials)
    centre = (share + pull / 2) / (1 + pull)
    reach = math.sqrt(pull * share * (1 - share) + pull**2 / 4) / (1 + pull)
    return Share(share, min(max(centre - reach, 0.0), share), max(min(centre + reach, 1.0), share))


def mean_share(hits: Counts, totals: Counts) -> Share | None:
    """The mean of ``hits / totals`` over the queries that have something to find."""
    return pooled_share(hits / np.maximum(totals, 1), np.minimum(totals, 1))
