"""Chooses the number of cells and tables from two quick, unfilled pilot tables."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kmlsh._base.arrays import Doubles, Longs
from kmlsh._base.workers import Workers
from kmlsh._model.calibration import BetaMixture
from kmlsh._recall.costs import EFFORTS, CostModel, Visiting
from kmlsh._recall.sample import Sample
from kmlsh._recall.steering import FEW_QUERIES, GENEROUS_REACH, certified_reach, nearly_all
from kmlsh._store.store import Store
from kmlsh._tables.batch import Batch, Target
from kmlsh._tables.queries import Probing, Queries, Question
from kmlsh._tables.table import Table
from kmlsh._tables.training import Effort, draw, flatten, natural_depth, train_tree
from kmlsh._tables.tree import Tree

_CELL_FACTORS = 2 ** np.arange(-3, 2.1, 0.5)
_SMALLEST_CELL = 32
_PILOT_QUERIES = 400


class Shape(NamedTuple):
    cost: float
    n_tables: int
    n_cells: int
    effort: Effort
    by_density: bool = False


def train_table(
    store: Store,
    n_cells: int,
    effort: Effort,
    rng: np.random.Generator,
    workers: Workers,
    among: Longs | None = None,
) -> Tree:
    seeds = train_tree(store.codes, n_cells, natural_depth(n_cells), rng, workers, among)
    return flatten(seeds, store, effort, rng, workers, among)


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

    @cached_property
    def tree(self) -> Tree:
        return train_table(self.store, self.n_cells, Effort(0, 0), self.rng, self.workers)

    def exact_shape(self) -> Shape:
        """Exact search: through cells that the triangle inequality prunes, or by brute force."""
        pruned = self.costs.total(1, self._visiting(Probing(exact=True)), Effort(0, 0))
        pruned += self.costs.checking_borders(self.n_cells)
        brute = self.costs.query(1, Visiting(1, 1, len(self.store)))
        return min(Shape(pruned, 1, self.n_cells, Effort(0, 0)), Shape(brute, 1, 1, Effort(0, 0)))

    def least_cost(self) -> float:
        """No plan is much cheaper than scanning the home cell alone."""
        return self.costs.total(1, self._visiting(Probing()), Effort(0, 0))

    def best_shape(self, sample: Sample, question: Question, recall: float) -> Shape:
        if not len(sample):
            return min(self._shapes(1, Probing(reach=GENEROUS_REACH)))
        sample, rules = sample[:_PILOT_QUERIES], [Probing()]
        # An index may get queries unlike its sample, so its reach must not lean on where pairs lie.
        if self.costs.workload.is_join and question.k is None and len(sample) >= FEW_QUERIES:
            rules.append(Probing(by_density=True))
        second = train_table(self.store, self.n_cells, Effort(0, 0), self.rng, self.workers)
        by_table = [self._needs(tree, sample, rules) for tree in (self.tree, second)]
        return min(
            shape
            for rule, *needs in zip(rules, *by_table, strict=True)
            for n_tables, reach in self._reach_by_tables(sample, needs, question, recall).items()
            for shape in self._shapes(n_tables, replace(rule, reach=reach))
        )

    def _shapes(self, n_tables: int, probing: Probing) -> Iterator[Shape]:
        most_cells = max(2, len(self.store) // _SMALLEST_CELL)
        sizes = np.unique(np.clip(np.rint(self.n_cells * _CELL_FACTORS), 2, most_cells)).astype(int)
        visiting = self._visiting(probing)
        if self.costs.workload.mutual:
            visiting = visiting.mutually()
        for n_cells in sizes.tolist():
            for effort, quality in EFFORTS.items():
                cost = self.costs.total(n_tables, visiting.with_cells(n_cells, quality), effort)
                yield Shape(cost, n_tables, n_cells, effort, probing.by_density)

    def _reach_by_tables(
        self, sample: Sample, needs: list[Doubles], question: Question, recall: float
    ) -> dict[int, float]:
        """The reach that 1, 2, ... tables need, by a Beta mixture fitted to one and two tables."""
        kept = np.concatenate([need[sample.kept] for need in needs])
        if question.radius is not None:  # steering overshoots if few queries have a neighbour
            steered = [need <= certified_reach(sample, need, recall) for need in needs]
            reached = sum(sample.recall_value(found) for found in steered) / 2
            recall = min(reached, nearly_all(recall))
        reaches: dict[int, float] = {}
        most = self.costs.workload.max_tables
        for reach in np.quantile(kept, 1 - np.geomspace((1 - recall) / 4, 0.8, 32)):
            one = sum(sample.recall_value(need <= reach) for need in needs) / 2
            coverage = [one]
            if one < recall:
                two = sample.recall_value(np.minimum(*needs) <= reach)
                coverage = list(BetaMixture.fit([one, two]).curve(most))
            reaches |= {m: float(reach) for m, c in enumerate(coverage, 1) if c >= recall}
            if coverage[-1] < recall:
                break
        return reaches or {1: float(kept.max())}

    def _batch(self, tree: Tree, queries: Queries) -> Batch:
        unfilled = Table(tree, np.zeros(tree.n_cells + 1, np.int64), None)
        return Batch(Target(self.store, [unfilled], Probing()), queries, self.workers.cancelled)

    def _needs(self, tree: Tree, sample: Sample, rules: list[Probing]) -> list[Doubles]:
        """By each rule, the reach with which each sampled query would find each kept neighbour."""
        cells = tree.route_all(self.store.codes[sample.neighbours.ravel()], self.workers)
        batch = self._batch(tree, sample.queries)
        ball = batch.ball(self.store.codec.steps(sample.radii))
        return [
            batch.reach_needed(0, cells.reshape(sample.neighbours.shape), ball, r) for r in rules
        ]

    @cached_property
    def _cell_sizes(self) -> Doubles:
        rows = draw(self.store.codes, 12 * self.n_cells, self.rng)
        counts: Longs = np.bincount(self.tree.route_all(rows, self.workers), minlength=self.n_cells)
        return counts.astype(np.float64) * (len(self.store) / len(rows))

    @cached_property
    def _typical_batch(self) -> Batch:
        return self._batch(self.tree, self.typical)

    def _visiting(self, probing: Probing) -> Visiting:
        batch = self._typical_batch
        ball = batch.ball(self.store.codec.steps(self.radii))
        return Visiting.measured(batch, ball, probing, self._cell_sizes)
