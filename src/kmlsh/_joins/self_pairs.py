"""Takes a radius self-join to its recall by the cheapest way: trees, or one probed table.

Trees are added until a judge is content. An audit sample, which has no say in that, then shows
what the tables will find.
"""

import math
from collections.abc import Callable
from itertools import chain
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kmlsh._base.arrays import Mask, Matrix, Numbers
from kmlsh._base.workers import Workers
from kmlsh._joins import judges
from kmlsh._joins.cells import CellPairs, split_tables
from kmlsh._joins.join_costs import JoinPlanner, join_sampler
from kmlsh._joins.judges import Judge
from kmlsh._joins.pigeonholes import pigeonhole_tables
from kmlsh._joins.probed_table import ProbedTable
from kmlsh._recall import planner as planning
from kmlsh._recall.estimate import EXACT, Recall, warn_if_short
from kmlsh._recall.pilot import Shape
from kmlsh._recall.sample import Sample
from kmlsh._recall.steering import FEW_QUERIES, certified_reach
from kmlsh._rows.groups import centred_on_a_clump
from kmlsh._rows.metric import Metric
from kmlsh._rows.store import Store
from kmlsh._tables.searcher import Probing, Question
from kmlsh._tables.training import Effort

_DENSE_SHARE = 0.25  # of the rows have a neighbour
_PATIENCE = 14  # tables; a join that takes more is worth a steering sample
_USUAL_COST = 8_000  # of a row of bits, in the pilot's units: some twenty trees, with their samples
_BRUTE_CELL_ROWS = 1_024  # where hardly a cell is ruled out, large ones have fewer guests


class PlannedPairs(NamedTuple):
    """By their cells, the `audit`'s pairs will be `met` or not."""

    join: CellPairs
    target: float = 1.0
    audit: Sample | None = None
    met: Mask | None = None

    @property
    def expected(self) -> Recall:
        return EXACT if self.audit is None or self.met is None else self.audit.expected(self.met)

    def counted(self, shows: Callable[[Numbers, Numbers], ArrayLike]) -> Recall:
        """A pair that was to be met counts only if the result `shows(lower, higher)` it."""
        if self.audit is None or self.met is None:
            return EXACT
        own, others = self.audit.own_rows[:, None], self.audit.neighbours
        met = self.met & self.audit.kept
        met[met.nonzero()] = shows(np.minimum(own, others)[met], np.maximum(own, others)[met])
        if (counted := self.audit.expected(met)) != self.expected:  # which has had its warning
            warn_if_short(counted, self.target, stacklevel=3)
        return counted


def self_pairs(
    vectors: Matrix,
    radius: float,
    recall: float,
    metric: str,
    seed: int,
    workers: Workers,
    audits: bool = True,
) -> PlannedPairs:
    """Tables in which this share of the pairs within the radius, and of each row's, meet.

    A caller that measures the recall itself may do without `audits`, and takes only the join.
    """
    planning_pays, may_miss = len(vectors) > planning.SMALL_ROWS, recall <= planning.HIGHEST_RECALL
    store = Store.of(vectors, metric, workers, radius, narrow=planning_pays and may_miss)
    store = centred_on_a_clump(store, radius, workers)
    shape = Shape(0, 1, len(store) // _BRUTE_CELL_ROWS + 1, Effort(0, 0))
    if planning_pays and store.codec.metric is Metric.hamming:
        most = min(len(store) / 2 * store.codec.pair_cost, _USUAL_COST if may_miss else math.inf)
        if tables := pigeonhole_tables(store, radius, most, workers):
            return PlannedPairs(CellPairs.of(store, radius, tables))
    if planning_pays:
        sampler = join_sampler(store, Question(radius), recall, seed, workers)
        planner = JoinPlanner(sampler, sampler.pilot())
        worth_trying = may_miss and not planner.exact_is_as_cheap()
        if worth_trying and (
            planned := _approximate(store, radius, planner, seed, workers, audits)
        ):
            return planned
        shape = planner.exact if planner.exact.n_cells > 1 else shape
    rng = np.random.default_rng(seed)
    table = ProbedTable.train(store, shape, Probing(exact=True), True, rng, workers)
    return PlannedPairs(table.pairs(radius, 0))


def _approximate(
    store: Store, radius: float, planner: JoinPlanner, seed: int, workers: Workers, audits: bool
) -> PlannedPairs | None:
    """None if exact search turns out to be cheapest."""
    sampler, recall, rng = planner.sampler, planner.recall, planner.sampler.rng
    trees = split_tables(store, 0, radius, seed, workers)
    workers.stage = "Making table 1"
    tables, judge, workers.stage = [next(trees)], None, "Planning"
    if sampler.share_with_any <= _DENSE_SHARE and not planner.dense:
        judge = judges.by_first_table(store, radius, tables[0], recall, rng, workers)
        if judge is None:
            trees, judge = judges.by_planted_rows(store, radius, recall, seed, rng, workers)
            tables = [next(trees)]

    def grow(judge: Judge, most: float = math.inf) -> bool:
        while judge.misses(tables) > 1 - recall:
            if len(tables) >= most or not planner.affords_more_than(tables[-1]):
                return False
            workers.stage = f"Making table {len(tables) + 1}"
            tables.append(next(trees))
        return True

    def met(sample: Sample) -> Mask:
        return judges.votes(tables, sample) > 0

    def finished() -> PlannedPairs:
        workers.stage = "Measuring recall"
        kept = [judges.without_planted_rows(table, len(store)) for table in tables]
        audit = sampler.checking() if audits else None
        found = None if audit is None else met(audit)
        return PlannedPairs(CellPairs.of(store, radius, kept), recall, audit, found)

    if judge is not None and grow(judge, _PATIENCE):
        # Such a judge cannot know the pairs that tables hardly ever find, and exact search does.
        glance = sampler.glance()
        content = not len(glance) or (glance.expected(met(glance)).value or 0) >= recall
        return finished() if content or grow(Judge(glance)) else None
    workers.stage = "Planning"
    if len(steering := sampler.steering()) >= FEW_QUERIES:
        trial = planner.trial(tables, trees)
        if isinstance(way := planner.cheapest(trial, steering), Shape):
            return _probed(way, radius, steering, planner, workers)
        trees = chain(trial[len(tables) :], trees)
        judge = None if way == "exact" else Judge(steering)
    return finished() if judge is not None and grow(judge) else None


def _probed(
    shape: Shape, radius: float, steering: Sample, planner: JoinPlanner, workers: Workers
) -> PlannedPairs:
    store, sampler = planner.pilot.store, planner.sampler
    probing = Probing(by_density=shape.by_density)
    table = ProbedTable.train(store, shape, probing, True, sampler.rng, workers)
    balls = table.balls(radius)
    reach = certified_reach(steering, table.needs(steering, balls, workers), planner.recall)
    workers.stage = "Measuring recall"
    audit = sampler.checking()
    met = table.needs(audit, balls, workers) <= reach
    return PlannedPairs(table.pairs(radius, reach), planner.recall, audit, met)
