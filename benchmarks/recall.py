"""Recall of an answer, judged by float64 distances so that every library's ties count alike."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .truth import pair_distances

# Two float64 computations of one distance can differ in their last digits.
RELATIVE_SLACK, ABSOLUTE_SLACK = 1e-9, 1e-15
OTHER_ENDS = 500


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
    `pairs` then lists the neighbours.
    """

    limits: np.ndarray
    counts: np.ndarray
    own_ids: np.ndarray | None = None
    pairs: Found | None = None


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


def with_other_ends(
    recall: Recall, found: Found, expected: Expected, search: Callable[[np.ndarray], Found]
) -> Recall:
    """A self-join also has a pair that only its other row finds. `search` asks for some base rows.

    Each of the two recalls draws its own sample of the missed pairs, weighted as it weighs them.
    """
    assert expected.pairs is not None
    assert expected.own_ids is not None
    rows, ids = expected.pairs
    missed = ~np.isin(_keys(rows, ids), _keys(*found))
    if not missed.any():
        return recall
    rows, ids, rng = rows[missed], ids[missed], np.random.default_rng(0)
    weights = np.ones(len(rows)), 1 / expected.counts[rows]
    draws = np.stack([rng.choice(len(rows), OTHER_ENDS, p=w / w.sum()) for w in weights])
    others, places = np.unique(ids[draws], return_inverse=True)
    wanted = _keys(places.reshape(draws.shape), expected.own_ids[rows[draws]])
    regained = np.isin(wanted, _keys(*search(others))).mean(axis=1)
    return Recall(*(float(r + (1 - r) * share) for r, share in zip(recall, regained, strict=True)))


def _keys(rows: np.ndarray, ids: np.ndarray) -> np.ndarray:
    return (rows.astype(np.int64) << 33) + ids.astype(np.int64)
