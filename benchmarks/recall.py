"""Recall of an answer, judged by float64 distances so that every library's ties count alike."""

from typing import NamedTuple

import numpy as np

from .truth import pair_distances

# Two float64 computations of one distance can differ in their last digits.
RELATIVE_SLACK, ABSOLUTE_SLACK = 1e-9, 1e-15


class Found(NamedTuple):
    """An answer as flat pairs: query `rows[i]` was given base row `ids[i]`."""

    rows: np.ndarray
    ids: np.ndarray

    @classmethod
    def from_table(cls, ids: np.ndarray) -> "Found":
        """From (nq, k) ids."""
        return cls(np.repeat(np.arange(len(ids)), ids.shape[1]), ids.ravel())

    @classmethod
    def from_offsets(cls, offsets: np.ndarray, ids: np.ndarray) -> "Found":
        """From (nq + 1,) offsets into flat ids."""
        return cls(np.repeat(np.arange(len(offsets) - 1), np.diff(offsets).astype(np.int64)), ids)


class Expected(NamedTuple):
    """Query i has counts[i] neighbours, and any base row within limits[i] is one of them.

    Where the queries are base rows, `own_ids` says which; a row is not its own neighbour.
    """

    limits: np.ndarray
    counts: np.ndarray
    own_ids: np.ndarray | None = None


class Recall(NamedTuple):
    """The share of all true pairs found, and the mean share over the rows that have any."""

    pairs: float
    rows: float


def measure_recall(
    found: Found, expected: Expected, queries: np.ndarray, base: np.ndarray, metric: str
) -> Recall:
    """Padding, repeats, a row itself and rows beyond the limit all earn nothing."""
    wanted = expected.counts > 0
    if not wanted.any():
        raise ValueError("recall is undefined: no query has a neighbour")
    real = (found.ids >= 0) & (found.ids < len(base))
    if expected.own_ids is not None:
        real &= found.ids != expected.own_ids[found.rows]
    pairs = np.unique(found.rows[real] * len(base) + found.ids[real].astype(np.int64))
    rows, ids = np.divmod(pairs, len(base))
    limits = expected.limits[rows] * (1 + RELATIVE_SLACK) + ABSOLUTE_SLACK
    right = pair_distances(queries, base, rows, ids, metric) <= limits
    hits = np.minimum(np.bincount(rows[right], minlength=len(queries)), expected.counts)
    return Recall(
        pairs=float(hits.sum() / expected.counts.sum()),
        rows=float(np.mean(hits[wanted] / expected.counts[wanted])),
    )
