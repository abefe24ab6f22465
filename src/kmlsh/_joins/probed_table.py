"""A self-join in one flat table, whose rows are also guests in the cells within their reach.

It compares about as many pairs as trees do and has less to do besides, but routing a row costs it
the square root of the rows. With every cell that a ball could touch in reach, it is exact.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from kmlsh import _native
from kmlsh._base.arrays import Doubles, Flags, Longs, Matrix, Numbers, slices
from kmlsh._base.workers import Workers
from kmlsh._joins.cells import CellPairs
from kmlsh._native import Batch
from kmlsh._recall.pilot import Shape
from kmlsh._recall.sample import Sample
from kmlsh._rows.store import Store
from kmlsh._tables.search import each_batch
from kmlsh._tables.searcher import Probing, Queries, Searcher
from kmlsh._tables.table import CellLists, Table
from kmlsh._tables.training import train_table

# A wave's visits are held at once. Smaller waves would leave more of the tile's lanes idle.
_WAVES, _LEAST_WAVE_ROWS = 12, 20_000
_MOST_EXACT_VISITS = 1 << 23


@dataclass(frozen=True)
class ProbedTable:
    """`balls` are by row, in steps. With `later_only`, a row visits no cell before its own."""

    searcher: Searcher
    later_only: bool

    @classmethod
    def train(
        cls,
        store: Store,
        shape: Shape,
        probing: Probing,
        later_only: bool,
        rng: np.random.Generator,
        workers: Workers,
    ) -> "ProbedTable":
        workers.stage = "Training a table"
        tree = train_table(store, shape.n_cells, shape.effort, rng, workers)
        homes = CellLists(*_native.group_rows(tree.route_all(store.codes, workers), tree.n_cells))
        return cls(Searcher(store, [Table(tree, homes)], probing), later_only)

    @property
    def homes(self) -> CellLists:
        return self.searcher.tables[0].listed

    def balls(self, radius: float) -> Doubles:
        store = self.searcher.store
        return np.broadcast_to(store.codec.steps(radius), len(store))

    def pairs(self, radius: float, reach: float) -> CellPairs:
        guests = partial(self.guests, reach, self.balls(radius))
        return CellPairs.of(self.searcher.store, radius, [self.homes], guests)

    def needs(self, sample: Sample, balls: Doubles, workers: Workers) -> Doubles:
        """The reach with which each kept pair meets."""
        own, others = np.broadcast_arrays(sample.own_rows[:, None], sample.neighbours)
        if not self.later_only:
            needs = (
                self._needs(own, others, balls, workers),
                self._needs(others, own, balls, workers),
            )
            return np.asarray(np.minimum(*needs))
        later = self.homes.labels[own] > self.homes.labels[others]
        return self._needs(
            np.where(later, others, own), np.where(later, own, others), balls, workers
        )

    def _needs(self, rows: Matrix, wanted: Matrix, balls: Doubles, workers: Workers) -> Doubles:
        needs, guests = np.zeros(rows.shape), self.homes.labels[rows] != self.homes.labels[wanted]
        rows, cells, places = (
            rows[guests],
            self.homes.labels[wanted[guests]],
            np.flatnonzero(guests),
        )

        def measure(batch: Batch, asked: Longs) -> None:
            found = batch.reach_needed(cells[asked, None], balls[rows[asked]])
            needs.flat[places[asked]] = found[:, 0]

        each_batch(measure, self.searcher, self._queries(rows), workers)
        return needs

    def guests(
        self, reach: float, balls: Doubles, wanted: Flags | None, workers: Workers
    ) -> Iterator[CellLists]:
        """Wave after wave of the `wanted` rows, listed under the cells that they visit."""
        searcher = replace(self.searcher, probing=replace(self.searcher.probing, reach=reach))
        members, labels = self.homes.members, self.homes.labels
        assert members is not None
        members = members if wanted is None else members[wanted[members] > 0]

        def wave(rows: Numbers) -> CellLists:
            def visits(batch: Batch, asked: Longs) -> list[Matrix]:
                visitors, cells = batch.reach_visits(balls[rows[asked]])
                visitors = rows[asked].take(visitors)
                kept = labels.take(visitors) < cells if self.later_only else slice(None)
                return [visitors[kept], cells[kept]]

            parts = each_batch(visits, searcher, self._queries(rows), workers)
            visitors, cells = map(np.concatenate, zip(*parts, strict=True))
            del parts
            offsets, order = _native.group_rows(cells, searcher.n_cells)
            return CellLists(offsets, visitors.take(order))

        size = max(len(members) // _WAVES, _LEAST_WAVE_ROWS)
        if searcher.probing.exact:
            size = min(size, _MOST_EXACT_VISITS // searcher.n_cells)
        return (wave(members[part]) for part in slices(len(members), size))

    def _queries(self, rows: Numbers) -> Queries:
        return Queries(self.searcher.store.vectors, rows, homes=self.homes.labels[rows])
