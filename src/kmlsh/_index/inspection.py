"""What the layers above need of an index beyond its public face. Live rows count from 0."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from kmlsh._base.arrays import Longs, Matrix
from kmlsh._base.workers import Workers
from kmlsh._index.searching import home_cells, search_target
from kmlsh._index.snapshot import Snapshot
from kmlsh._index.updates import compacted
from kmlsh._tables.batch import Target
from kmlsh._tables.collect import Triples, sorted_rows
from kmlsh._tables.queries import Queries
from kmlsh._tables.search import BatchHits, nearest, pairs_within


class Inspection:
    def __init__(self, snapshot: Snapshot, threads: int | None) -> None:
        self.threads = threads
        with Workers(threads) as workers:
            self._snapshot = compacted(snapshot, workers)
        self.exact = snapshot.probing.exact
        self.promise, self.columns = snapshot.promise, snapshot.columns
        self.vectors = self._snapshot.store.vectors
        self.n_cells = np.array([table.tree.n_cells for table in snapshot.tables])

    @cached_property
    def labels(self) -> Matrix:
        """(rows, tables): each row's cell."""
        return np.stack([table.labels() for table in self._snapshot.tables], axis=1)

    def own_search(self) -> Target:
        return search_target(self._snapshot, None, None)[0]

    def brute_force(self) -> Target:
        return Target.brute_force(self._snapshot.store, ids=self._snapshot.ids)

    def cells(self, Q: Matrix) -> Longs:
        with Workers(self.threads) as workers:
            return home_cells(self._snapshot, Q, workers)

    def true_neighbours(
        self,
        Q: Matrix,
        radius: float | None = None,
        k: int | None = None,
        exclude: Matrix | None = None,
    ) -> tuple[Longs, Longs]:
        """Offsets and rows, from exact search. Query i leaves out the row exclude[i]."""
        return self._search(self.brute_force(), Q, radius, k, exclude)

    def found(
        self,
        Q: Matrix,
        radius: float | None = None,
        k: int | None = None,
        exclude: Matrix | None = None,
    ) -> tuple[Longs, Longs]:
        """The same from the index's own search. Ties fall as they do in `true_neighbours`."""
        return self._search(self.own_search(), Q, radius, k, exclude)

    def _search(
        self, target: Target, Q: Matrix, radius: float | None, k: int | None, exclude: Matrix | None
    ) -> tuple[Longs, Longs]:
        target = replace(target, ids=None)
        queries = Queries(Q, own_rows=None if exclude is None else exclude.astype(np.uint32))
        with Workers(self.threads) as workers:
            if k is not None:
                return np.arange(len(Q) + 1) * k, nearest(target, queries, k, workers)[1].ravel()
            assert radius is not None
            parts = pairs_within(target, queries, radius, workers, then=_numbered)
            return sorted_rows(parts, len(Q), workers)[:2]


def _numbered(pairs: BatchHits) -> Triples:
    return Triples(pairs.asked[pairs.queries], pairs.rows.astype(np.int64), pairs.distances)
