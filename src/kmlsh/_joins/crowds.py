"""Prunes the places where thousands of rows are all near each other, without listing their pairs.

A row with no earlier row within the radius is surely kept, so all within its radius are dropped.
A dropped row has no say about any other. The join can thus do without them, and give the same rows.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from kmlsh._base.arrays import Longs, Mask, Matrix
from kmlsh._base.workers import Workers
from kmlsh._joins.planned import Goal
from kmlsh._rows.store import Store
from kmlsh._tables import search
from kmlsh._tables.search import Triples
from kmlsh._tables.searcher import Queries, Searcher

_CROWD = 2_000  # rows within the radius of one
_SAMPLED_ROWS, _FEWEST_SAMPLED_NEIGHBOURS = 2_048, 6
_STARTS, _MOST_SCANS = 8, 400


class Crowds(NamedTuple):
    vectors: Matrix
    radius: float
    goal: Goal
    workers: Workers

    def exist(self) -> bool:
        everyone = np.ones(len(self.vectors), bool)
        return bool(len(self._starts(everyone, np.random.default_rng(self.goal.seed))))

    def dropped(self, ranks: Longs) -> Iterator[Triples]:
        """Rows, each with a kept one near it. Rows of a lower rank are earlier."""
        store = Store.of(self.vectors, self.goal.metric, self.workers)
        left, rng = np.ones(len(store), bool), np.random.default_rng(self.goal.seed)
        by_turn, asking = np.argsort(ranks), self._starts(left, rng)
        turns = np.argsort(by_turn)
        for _ in range(_MOST_SCANS):
            if not len(asking) and not len(asking := self._starts(left, rng)):
                return
            earliest = turns[asking]
            for places, rows, distances in self._near(store, left, self.vectors[asking]):
                np.minimum.at(earliest, places, turns[rows])
                goes = (earliest == turns[asking])[places] & (rows != asking[places])
                left[rows[goes]] = False
                yield Triples(rows[goes], asking[places[goes]], distances[goes])
            earlier = np.setdiff1d(by_turn[earliest], asking[earliest == turns[asking]])
            asking = earlier[left[earlier]]

    def _starts(self, left: Mask, rng: np.random.Generator) -> Longs:
        """A few rows that a sample shows to be in crowds."""
        rows = np.flatnonzero(left)
        if len(rows) <= _CROWD:
            return rows[:0]
        sample = rng.choice(rows, min(len(rows), _SAMPLED_ROWS), replace=False)
        store = Store.of(self.vectors[sample], self.goal.metric, self.workers)
        enough = max(_CROWD * len(sample) / len(rows), _FEWEST_SAMPLED_NEIGHBOURS)
        counts = search.count_within(
            Searcher.brute_force(store),
            Queries.stored(store),
            self.radius,
            self.workers,
            None,
            enough,
        )
        return sample[counts >= enough][:_STARTS]

    def _near(self, store: Store, left: Mask, queries: Matrix) -> Iterator[Triples]:
        """All of a query's hits come in one part."""
        return search.pairs_within(
            Searcher.brute_force(store, left.astype(np.uint8)),
            Queries(queries),
            self.radius,
            self.workers,
            then=lambda hits: Triples(
                hits.asked[hits.queries], hits.rows.astype(np.int64), hits.distances
            ),
        )
