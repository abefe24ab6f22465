"""Chooses the codes by which a kNN graph ranks its pairs, from what they lose on a sample."""

from typing import NamedTuple

import numpy as np

from kmlsh._base.arrays import Doubles, Longs, Matrix, Numbers
from kmlsh._base.workers import Workers
from kmlsh._joins.cells import Ranking, list_length
from kmlsh._recall.estimate import count_nearest_found
from kmlsh._recall.sample import Sample
from kmlsh._rows.projection import Axes
from kmlsh._rows.store import Store, shortened_store
from kmlsh._tables.searcher import Queries

_MOST_TRIED = 1_200  # sampled rows; a smaller allowance than these can show keeps the full codes


class Nearest(NamedTuple):
    """Sampled rows, each with its true nearest others: k, and perhaps more."""

    own_rows: Numbers
    distances: Doubles
    rows: Longs
    k: int

    def some(self, part: slice | Matrix) -> "Nearest":
        return Nearest(self.own_rows[part], self.distances[part], self.rows[part], self.k)

    def sample(self, store: Store, rng: np.random.Generator) -> Sample:
        queries = Queries(store.vectors[self.own_rows], own_rows=self.own_rows)
        return Sample.of_nearest(queries, self.distances[:, : self.k], self.rows[:, : self.k], rng)

    def lost(self, keys: Matrix) -> Doubles:
        """Each row's share of its k nearest that a list would drop if it went by these keys."""
        listed = np.lexsort((self.rows, keys))[:, : list_length(self.k)]
        kept = np.sort(np.take_along_axis(self.distances, listed, axis=1))[:, : self.k]
        return 1 - count_nearest_found(self.distances[:, self.k - 1], kept) / self.k

    def keys(self, store: Store) -> Doubles:
        codes, keys = store.codes.values, np.empty(self.rows.shape)
        own = codes[self.own_rows].astype(np.float32)
        for column, others in enumerate(self.rows.T):
            keys[:, column] = store.codec.metric.keys(codes[others] - own)
        return keys


def full_ranking(store: Store, sample: Nearest, allowance: float) -> Ranking | None:
    """Trusts all the keys by which lists lose next to nothing. None if the codes cannot rank."""
    if store.codec.metric.takes_bits:  # their keys are their distances
        return Ranking(store, 0)
    keys = sample.keys(store)
    lost = sample.lost(keys)
    if not store.codec.as_bytes:
        return Ranking(store, 0) if lost.mean() <= allowance else None
    widest = keys.max(axis=1)
    order = np.argsort(-widest, kind="stable")
    distrusted = widest[order][np.cumsum(lost[order]) > allowance * len(lost)]
    least = _mostly_rounding(store.codec.dim) if store.rounding else 0
    return Ranking(store, int(min(distrusted.max(initial=least), 2e9)))


def short_ranking(
    store: Store, sample: Nearest, allowance: float, workers: Workers
) -> Ranking | None:
    """On the fewest principal axes that lose no more than this share, if any do."""
    sample = sample.some(slice(min(round(3 / allowance), _MOST_TRIED)))
    if len(sample.rows) * allowance < 2 or (axes := Axes.of(store.codec, store.vectors)) is None:
        return None
    codec = axes.codec(axes.widths[-1])
    own, others = (
        codec.shorten(store.codes[rows.ravel()]).codes.values.astype(np.float32)
        for rows in (sample.own_rows, sample.rows)
    )
    squares = np.square(others.reshape(*sample.rows.shape, -1) - own[:, None])
    true = np.minimum(codec.steps(sample.distances), 1e9) ** 2
    for width in axes.widths:
        keys, trusted = squares[..., :width].sum(axis=2), _mostly_rounding(width)
        if sample.lost(np.where(keys < trusted, true, keys)).mean() <= allowance:
            return Ranking(shortened_store(store, axes.codec(width), workers), trusted)
    return None


def _mostly_rounding(width: int) -> int:
    return width + 100
