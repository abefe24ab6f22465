"""Takes a radius self-join to its recall by the cheapest way, and measures it.

Trees are added until a steering sample, or a stand-in for one, is content. An audit sample, which
had no say, gives the recall that is reported. None means that exact search is cheapest.
"""

import math
from itertools import chain

import numpy as np

from kmlsh._base.arrays import Matrix
from kmlsh._base.workers import Workers
from kmlsh._joins import cells, judges
from kmlsh._joins.cells import CellPairs, split_tables
from kmlsh._joins.join_costs import JoinPlanner, join_sampler
from kmlsh._joins.probed_table import ProbedTable
from kmlsh._recall.estimate import Recall
from kmlsh._recall.pilot import Shape
from kmlsh._recall.planner import Sampler
from kmlsh._recall.sample import Sample
from kmlsh._recall.steering import FEW_QUERIES, certified_reach
from kmlsh._rows.groups import centred_on_a_clump
from kmlsh._rows.store import Store
from kmlsh._tables.searcher import Question

_DENSE_SHARE = 0.25  # of the rows have a neighbour
_PATIENCE = 14  # tables; a join that takes more is worth a steering sample


def self_pairs(
    vectors: Matrix, radius: float, recall: float, metric: str, seed: int, workers: Workers
) -> tuple[CellPairs, Recall] | None:
    """Tables in which this share of the pairs within the radius, and of each row's, meet."""
    store = Store.of(vectors, metric, workers, radius, narrow=True)
    store = centred_on_a_clump(store, radius, workers)
    sampler = join_sampler(store, Question(radius), recall, seed, workers)
    planner = JoinPlanner(sampler, sampler.pilot())
    if planner.exact_is_as_cheap():
        return None
    trees = split_tables(store, 0, radius, seed, workers)
    workers.stage = "Making table 1"
    tables, judge, workers.stage = [next(trees)], None, "Planning"
    if sampler.share_with_any <= _DENSE_SHARE and not planner.crowded:
        judge = judges.by_votes(store, radius, tables[0], recall, sampler.rng, workers)
        if judge is None:
            trees, judge = judges.by_planted_rows(store, radius, recall, seed, sampler.rng, workers)
            tables = [next(trees)]

    def grow(judge: judges.Judge, most: float = math.inf) -> bool:
        while judge(tables) > 1 - recall:
            if len(tables) >= most or not planner.affords_more_than(tables[-1]):
                return False
            workers.stage = f"Making table {len(tables) + 1}"
            tables.append(next(trees))
        return True

    def audited() -> tuple[Sample, Recall]:
        workers.stage = "Measuring recall"
        checking = sampler.checking()
        return checking, checking.expected(judges.sample_votes(tables, checking) > 0)

    def finished(measured: Recall) -> tuple[CellPairs, Recall]:
        kept = [judges.without_planted_rows(table, len(store)) for table in tables]
        return CellPairs.of(store, radius, kept), measured

    if judge is not None and grow(judge, _PATIENCE):
        steering, measured = audited()
        if measured.value is None or measured.value >= recall:
            return finished(measured)
        sampler.draw_again()  # the stand-in was too hopeful, so that sample steers instead
        return finished(audited()[1]) if grow(judges.by_sample(steering)) else None
    workers.stage = "Planning"
    if len(steering := sampler.steering()[0]) >= FEW_QUERIES:
        trial = planner.trial(tables, trees)
        if isinstance(way := planner.cheapest(trial, steering, walks=False), Shape):
            table = ProbedTable.train(store, way, True, sampler.rng, workers)
            return _probed_pairs(table, radius, steering, sampler, recall, workers)
        trees = chain(trial[len(tables) :], trees)
        judge = None if way == "exact" else judges.by_sample(steering)
    return finished(audited()[1]) if judge is not None and grow(judge) else None


def _probed_pairs(
    table: ProbedTable,
    radius: float,
    steering: Sample,
    sampler: Sampler,
    recall: float,
    workers: Workers,
) -> tuple[CellPairs, Recall]:
    store, labels = table.searcher.store, table.homes.labels
    balls = np.full(len(store), store.codec.steps(radius))
    reach = certified_reach(steering, table.needs(steering, balls, workers), recall)
    workers.stage = "Choosing cells in reach"
    guests = list(table.guests(reach, balls, workers))
    workers.stage = "Measuring recall"
    checking = sampler.checking()
    own, others = np.broadcast_arrays(checking.own_rows[:, None], checking.neighbours)
    met = labels[own] == labels[others]
    for wave in guests:
        met |= cells.lists_hold(wave, labels[others], own) | cells.lists_hold(
            wave, labels[own], others
        )
    return CellPairs.of(store, radius, [table.homes], guests), checking.expected(met)
