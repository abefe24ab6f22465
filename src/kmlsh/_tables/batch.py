"""One thread's work: a batch of queries, routed to cells and scanned with one reducer."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kmlsh import _native
from kmlsh._base.arrays import Doubles, Flags, Longs, Numbers
from kmlsh._store.store import Store
from kmlsh._tables.queries import Probing, Queries, Question
from kmlsh._tables.table import Table

Ranker = _native.TopK | _native.SharedNearest
Reducer = Ranker | _native.ListWithin | _native.CountWithin | _native.MergeWithin
Visits = tuple[Numbers, Numbers]  # queries, and the cell that each visits
_WIDENING = (4, 16, 64, 256)  # probes tried in turn before every cell is


@dataclass(frozen=True)
class Target:
    """What is searched: rows, their tables, and how queries probe those."""

    store: Store
    tables: Sequence[Table]
    probing: Probing
    allowed: Flags | None = None  # by stored row
    ids: Longs | None = None  # what kNN reports, and breaks ties by; row numbers if None

    @classmethod
    def brute_force(
        cls, store: Store, allowed: Flags | None = None, ids: Longs | None = None
    ) -> "Target":
        return cls(store, [Table.single_cell(store)], Probing(), allowed, ids)


class Batch:
    def __init__(self, target: Target, queries: Queries, cancelled: Flags) -> None:
        self._target = target
        self._cancelled = cancelled
        self._encoded = queries.encoded(target.store)
        self._numbers = np.arange(len(queries), dtype=np.uint32)
        self.codes = self._encoded.codes
        self.native = target.store.batch(
            self._encoded, cancelled, target.allowed, queries.own_rows, queries.later_only
        )
        known = [] if queries.homes is None else list(np.ascontiguousarray(queries.homes))
        self.homes = known + [
            table.tree.route(self.codes, cancelled) for table in target.tables[len(known) :]
        ]

    def nearest(self, k: int) -> tuple[Doubles, Longs]:
        """(queries, k) distances and ids."""
        top = self.top(k)
        self.scan_reach(top, self.scan_homes(top))
        distances, ids = top.finish()
        return distances.reshape(-1, k), ids.reshape(-1, k)

    def top(self, k: int) -> _native.TopK:
        return _native.TopK(self.native, k, self._target.ids, self._target.probing.lossy)

    def scan_homes(self, ranker: Ranker) -> Doubles:
        """Scan the fixed probes, widening until k rows are found. They size each query's ball."""
        self._scan_probes(ranker)
        table = self._target.tables[0]
        n_cells, bounds = table.tree.n_cells, ranker.bounds()
        for count in (*[c for c in _WIDENING if c < n_cells], n_cells):
            short = self._numbers[np.isinf(bounds)]
            if not len(short):
                break
            self._scan(ranker, table, self._nearest_visits(0, short, count))
            bounds = ranker.bounds()
        return self.ball(bounds)

    def ball_for(self, question: Question) -> Doubles:
        """Each query's ball, as its search would size it."""
        if question.k is not None:
            return self.scan_homes(self.top(question.k))
        return self.ball(self._target.store.codec.steps(question.radius or 0))

    def scan_ball(self, reducer: Reducer, radius: float) -> None:
        self._scan_probes(reducer)
        self.scan_reach(reducer, self.ball_for(Question(radius)))

    def ball(self, steps: Doubles) -> Doubles:
        """The radius of a Euclidean ball of codes that holds all rows within this distance."""
        store = self._target.store
        diagonal = np.sqrt(store.codec.dim) if store.codec.metric == "chebyshev" else 1.0
        radii: Doubles = np.minimum(steps, 1e30) * diagonal + store.slack(self._encoded)
        return radii

    def fixed_visits(self, number: int) -> list[Visits]:
        """The visits to one table that do not depend on the ball."""
        visits = [(self._numbers, self.homes[number])]
        if self._target.probing.n_probes > 1:
            visits.append(
                self._nearest_visits(number, self._numbers, self._target.probing.n_probes)
            )
        return visits

    def ball_visits(self, number: int, ball: Doubles) -> list[Visits]:
        """The other visits to one table."""
        probing = self._target.probing
        if (probing.exact or probing.reach) and self._target.tables[number].tree.n_cells > 1:
            return [self.reach_visits(number, ball, probing)]
        return []

    def reach_visits(self, number: int, ball: Doubles, probing: Probing) -> Visits:
        # A row within the ball has its centroid at most two radii farther than the query's own.
        reach = probing.unit_of_reach(ball) * (2 if probing.exact else probing.reach)
        leaves = self._target.tables[number].tree.leaves.native
        return _native.cells_in_reach(
            self.codes.native, leaves, self.homes[number], reach, probing.rule, self._cancelled
        )

    def reach_needed(self, number: int, cells: Numbers, ball: Doubles, probing: Probing) -> Doubles:
        """The least `Probing.reach` with which query i visits each of cells[i] in one table."""
        leaves = self._target.tables[number].tree.leaves.native
        needed = _native.reach_needed(
            self.codes.native, leaves, self.homes[number], cells, probing.rule
        )
        # Where k duplicates shrink the ball to a point, they have been found already.
        unit = probing.unit_of_reach(ball)
        return needed.reshape(cells.shape) / np.where(unit > 0, unit, np.inf)[:, None]

    def _nearest_visits(self, number: int, queries: Numbers, n_probes: int) -> Visits:
        tree = self._target.tables[number].tree
        homes = self.homes[number][queries, None]
        if n_probes >= tree.n_cells:
            cells = (homes + np.arange(1, tree.n_cells, dtype=np.uint32)) % np.uint32(tree.n_cells)
        else:
            cells = tree.nearest_others(self.codes[queries], homes, n_probes - 1, self._cancelled)
        return np.repeat(queries, cells.shape[1]), cells.ravel()

    def _scan_probes(self, reducer: Reducer) -> None:
        for number, table in enumerate(self._target.tables):
            for visits in self.fixed_visits(number):
                self._scan(reducer, table, visits)

    def scan_reach(self, reducer: Reducer, ball: Doubles) -> None:
        for number, table in enumerate(self._target.tables):
            for visits in self.ball_visits(number, ball):
                self._scan(reducer, table, visits)

    @staticmethod
    def _scan(reducer: Reducer, table: Table, visits: Visits) -> None:
        for offsets, members in table.lists:
            reducer.scan(*visits, offsets, members)
