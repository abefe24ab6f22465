"""Chooses the number of cells and tables, from the work that queries do in quick, unfilled ones.

Costs are in rough nanoseconds of one core. The work is measured but its prices are constants, so
that the same data and seed give the same plan anywhere. Only their ratios matter.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from kmlsh._base.arrays import Doubles, Longs, lazy
from kmlsh._base.workers import Workers
from kmlsh._native import Batch
from kmlsh._recall.sample import Sample
from kmlsh._recall.steering import (
    FEW_QUERIES,
    GENEROUS_REACH,
    certified_reach,
    nearly_all,
    reach_for,
)
from kmlsh._rows.codec import Codec
from kmlsh._rows.store import Store
from kmlsh._tables.searcher import Probing, Queries, Question, Searcher
from kmlsh._tables.table import TABLES_WITH_CODES, Table, Tree
from kmlsh._tables.training import Effort, draw, train_table

# Each effort with the rows that a query then scans, relative to a pilot table's.
EFFORTS = {Effort(0, 0): 1.0, Effort(2, 32): 0.88, Effort(4, 48): 0.82, Effort(8, 96): 0.75}
_PROBE_GROWTH = 0.6  # probes beyond the home cell grow as this power of the number of cells
_MUTUAL_PROBES = 0.45  # of those beyond the home cell, when either row of a pair may find it
_FURTHER_TABLE = 0.15  # it shares the caches, and its lanes are less full, which slows every table
_TYPICAL_BATCH = 5_000
_CELL_FACTORS = 2 ** np.arange(-3, 2.1, 0.5)
_SMALLEST_CELL = 32
_PILOT_QUERIES = 400


@dataclass(frozen=True)
class Workload:
    """What the tables are for."""

    n_queries: int  # over which building is paid off
    is_join: bool = False  # all queries come at once, and the plan is not kept
    self_join: bool = False  # they are the stored rows, whose homes are known
    later_only: bool = False  # each pair is sought from its earlier row alone
    mutual: bool = False  # each pair is found if either of its rows probes the other's cell


class QueryWork(NamedTuple):
    """What a query does in one table, on average."""

    n_cells: int
    probes: float
    rows: float

    def mutually(self) -> "QueryWork":
        probes = 1 + _MUTUAL_PROBES * (self.probes - 1)
        return QueryWork(self.n_cells, probes, self.rows / self.probes * probes)

    def with_cells(self, n_cells: int, quality: float = 1.0) -> "QueryWork":
        finer = n_cells / self.n_cells
        probes = min(1 + quality * (self.probes - 1) * finer**_PROBE_GROWTH, n_cells)
        return QueryWork(n_cells, probes, self.rows / self.probes / finer * probes)


@dataclass(frozen=True)
class CostModel:
    codec: Codec
    n_rows: int
    neighbours: float  # of a query, on average
    workload: Workload

    @property
    def _row_bytes(self) -> int:
        return self.codec.width * (1 if self.codec.as_bytes else 4)

    @property
    def _pair(self) -> float:
        return self.codec.pair_cost

    @property
    def output(self) -> float:
        return 300 + self.neighbours * self.codec.true_distance_cost

    def query(self, n_tables: int, work: QueryWork) -> float:
        load = self.workload
        routing = work.n_cells * (self._pair * (1 if load.self_join else 2) + 0.3)
        scanning = work.rows * self._pair + work.probes * (12 + self._row_bytes / 10)
        if load.later_only:
            scanning /= 2
        # A cell's last panel has idle lanes, and its rows come from memory once for each batch.
        batch = _TYPICAL_BATCH * (4 if load.is_join else 1)
        rows_touched = min(self.n_rows / batch, work.rows)
        per_batch = rows_touched * (8 * self._pair + self._row_bytes / 25)
        repeats = (n_tables - 1) * (100 + 20 * self.neighbours)
        cold = 1 + _FURTHER_TABLE * (n_tables - 1)
        return n_tables * (routing + scanning + per_batch) * cold + repeats + self.output

    def checking_borders(self, n_cells: int) -> float:
        """What exact search with byte codes adds to a query: its home meets every centroid."""
        return n_cells * (self._pair + 1) if self.codec.as_bytes else 0

    def total(self, n_tables: int, work: QueryWork, effort: Effort) -> float:
        """A query, with its share of the building."""
        routed = self.n_rows + effort.steps * min(effort.samples * work.n_cells, self.n_rows)
        seeding = 100 * work.n_cells * (64 * self._pair + 60)
        building = routed * (work.n_cells * self._pair + 100) + seeding
        return self.query(n_tables, work) + n_tables * building / self.workload.n_queries


class Shape(NamedTuple):
    cost: float
    n_tables: int
    n_cells: int
    effort: Effort
    by_density: bool = False


@dataclass
class Pilot:
    store: Store
    typical: Queries  # a few uniformly drawn queries, on which costs are measured
    radii: Doubles  # of their balls
    costs: CostModel
    rng: np.random.Generator
    workers: Workers

    @property
    def n_cells(self) -> int:
        return round(math.sqrt(len(self.store)))

    @lazy
    def tree(self) -> Tree:
        return train_table(self.store, self.n_cells, Effort(0, 0), self.rng, self.workers)

    def exact_shape(self) -> Shape:
        """Exact search: through cells that the triangle inequality prunes, or by brute force."""
        pruned = math.inf
        if not self.store.codec.metric.is_product:
            pruned = self.costs.total(1, self._work(Probing(exact=True)), Effort(0, 0))
            pruned += self.costs.checking_borders(self.n_cells)
        brute = self.costs.query(1, QueryWork(1, 1, len(self.store)))
        return min(Shape(pruned, 1, self.n_cells, Effort(0, 0)), Shape(brute, 1, 1, Effort(0, 0)))

    def least_cost(self) -> float:
        """No plan is much cheaper than scanning the home cell alone."""
        return self.costs.total(1, self._work(Probing()), Effort(0, 0))

    def best_shape(self, sample: Sample, question: Question, recall: float) -> Shape:
        if not len(sample):
            return min(self._shapes(1, Probing(reach=GENEROUS_REACH)))
        sample, rules, self_join = (
            sample[:_PILOT_QUERIES],
            [Probing()],
            self.costs.workload.self_join,
        )
        if self_join and question.k is None and len(sample) >= FEW_QUERIES:
            rules.append(Probing(by_density=True))
        shapes = []
        for rule in rules:
            needs, aim = self.needs(self.tree, sample, rule), recall
            if question.radius is not None:  # steering overshoots if few queries have a neighbour
                steered = sample.expected(needs <= certified_reach(sample, needs, recall))
                aim = min(steered.value or 0, nearly_all(recall))
            shapes.append(min(self._shapes(1, replace(rule, reach=reach_for(sample, needs, aim)))))
        # A self-join counts and merges, which takes each pair only once.
        for n_tables in range(2, 2 if self_join else TABLES_WITH_CODES + 1):
            tree = train_table(self.store, self.n_cells, Effort(0, 0), self.rng, self.workers)
            needs = np.minimum(needs, self.needs(tree, sample, Probing()))
            shapes.append(min(self._shapes(n_tables, Probing(reach=reach_for(sample, needs, aim)))))
            if shapes[-1] > shapes[-2]:
                break
        return min(shapes)

    def _shapes(self, n_tables: int, probing: Probing) -> Iterator[Shape]:
        most_cells = max(2, len(self.store) // _SMALLEST_CELL)
        sizes = np.unique(np.clip(np.rint(self.n_cells * _CELL_FACTORS), 2, most_cells)).astype(int)
        work = self._work(probing)
        if self.costs.workload.mutual:
            work = work.mutually()
        for n_cells in sizes.tolist():
            for effort, quality in EFFORTS.items():
                cost = self.costs.total(n_tables, work.with_cells(n_cells, quality), effort)
                yield Shape(cost, n_tables, n_cells, effort, probing.by_density)

    def _batch(self, tree: Tree, queries: Queries, probing: Probing) -> Batch:
        searcher = Searcher(self.store, [Table.unfilled(tree)], probing)
        return searcher.batch(queries, self.workers.cancelled)

    def needs(self, tree: Tree, sample: Sample, rule: Probing) -> Doubles:
        """The reach with which each sampled query would find each kept neighbour."""
        cells = tree.route_all(self.store.codes[sample.neighbours.ravel()], self.workers)
        return self._batch(tree, sample.queries, rule).reach_needed(
            cells.reshape(sample.neighbours.shape), self.store.codec.steps(sample.radii)
        )

    @lazy
    def _cell_sizes(self) -> Doubles:
        rows = draw(self.store.codes, 12 * self.n_cells, self.rng)
        counts: Longs = np.bincount(self.tree.route_all(rows, self.workers), minlength=self.n_cells)
        return counts.astype(np.float64) * (len(self.store) / len(rows))

    def _work(self, probing: Probing) -> QueryWork:
        batch, count = self._batch(self.tree, self.typical, probing), len(self.typical)
        beside = batch.reach_visits(self.store.codec.steps(self.radii))[1]
        cells = np.concatenate([batch.homes(0), beside])
        return QueryWork(self.n_cells, len(cells) / count, self._cell_sizes[cells].sum() / count)
