"""Takes a kNN graph to its recall by the cheapest way, and measures it.

Tables are added until a steering sample is content. An audit sample, which had no say, gives the
recall that is reported. None means that exact search is cheapest.
"""

import math
from collections.abc import Iterator
from itertools import chain

import numpy as np

from kmlsh._base.arrays import Doubles, Longs, Matrix, Numbers
from kmlsh._base.workers import Workers
from kmlsh._joins.cells import FOR_GOOD, NearestLists, list_length, split_tables
from kmlsh._joins.clumps import in_clumps, true_nearest
from kmlsh._joins.join_costs import TRIAL_TABLES, JoinPlanner, join_sampler
from kmlsh._joins.probed_table import ProbedTable
from kmlsh._joins.ranking import Nearest, full_ranking, short_ranking
from kmlsh._recall.estimate import Recall, count_nearest_found
from kmlsh._recall.pilot import Shape
from kmlsh._recall.planner import TYPICAL_QUERIES
from kmlsh._recall.sample import Sample
from kmlsh._recall.steering import FEW_QUERIES, certified_reach, misses_shown
from kmlsh._rows.groups import Clump, find_clumps
from kmlsh._rows.store import Store
from kmlsh._tables.searcher import Probing, Question
from kmlsh._tables.table import CellLists

_CELL_ROWS_A_NEIGHBOUR = 10
_RANKING_SHARE = 0.1  # of the misses allowed, that ranking by codes may cause
_SHORTENING_SHARE = 0.3  # and by short codes, before refining mends most of that
_BEAMS = (18, 15, 12, 10, 8, 6, 5, 4, 3, 2)


def self_graph(
    vectors: Matrix, k: int, recall: float, metric: str, seed: int, workers: Workers
) -> tuple[Doubles, Longs, Recall] | None:
    """Each row's k nearest others."""
    store = Store.of(vectors, metric, workers, narrow=True)
    sampler = join_sampler(store, Question(k=k), recall, seed, workers)
    steering, auditing = sampler.graph_rows()
    clumps = find_clumps(store, workers)
    count = min(2 * list_length(k), len(store) - 1)
    first = true_nearest(store, clumps, steering[:TYPICAL_QUERIES], count, workers)
    planner = JoinPlanner(sampler, sampler.pilot(first[0][:, k - 1]))
    if planner.exact_is_as_cheap():
        return None
    rest = true_nearest(store, clumps, steering[TYPICAL_QUERIES:], count, workers)
    around = Nearest(steering, np.vstack([first[0], rest[0]]), np.vstack([first[1], rest[1]]), k)
    if (graph := _graph(store, around, clumps, planner, seed, workers)) is None:
        return None
    distances, ids = graph
    short = np.flatnonzero(np.isinf(distances[:, -1])).astype(np.uint32)
    distances[short], ids[short] = true_nearest(store, clumps, short, k, workers)
    workers.stage = "Measuring recall"
    checking = Nearest(auditing, *true_nearest(store, clumps, auditing, k, workers), k)
    audit = checking.sample(store, sampler.rng)
    measured = audit.measured(count_nearest_found(audit.radii, distances[auditing]))
    del store, sampler, planner  # to make room for the wider ids
    return distances, ids.astype(np.int64), measured


def _graph(
    store: Store,
    around: Nearest,
    clumps: list[Clump],
    planner: JoinPlanner,
    seed: int,
    workers: Workers,
) -> tuple[Doubles, Numbers] | None:
    k, own, allowed, rng = around.k, around.own_rows, 1 - planner.recall, planner.sampler.rng
    if (full := full_ranking(store, around, _RANKING_SHARE * allowed)) is None:
        return None
    steering, cell_rows = around.sample(store, rng), _CELL_ROWS_A_NEIGHBOUR * k
    trees = split_tables(store, cell_rows, None, seed, workers)
    trial = planner.trial([], trees)
    whole = [
        clump
        for clump in clumps
        if planner.joins_whole(len(clump.rows), trial, steering[in_clumps(own, [clump])])
    ]
    rest, filling = steering[~in_clumps(own, whole)], full
    way: Shape | str = "trees"
    if len(rest) >= FEW_QUERIES:
        if planner.shortening_may_pay(trial, rest):
            sharp = around.some(~in_clumps(own, clumps))
            filling = short_ranking(store, sharp, _SHORTENING_SHARE * allowed, workers) or full
        if filling is full:
            way = planner.cheapest(trial, rest, store.codec.as_bytes, len(whole) < len(clumps))
        else:
            planner.codec = filling.store.codec
            trees = split_tables(filling.store, cell_rows, None, seed, workers, TRIAL_TABLES)
    if way == "exact":
        return None
    trees = chain([CellLists(table.offsets, table.members) for table in trial], trees)
    del trial  # with their labels

    lists = NearestLists(filling, full, k)
    for clump in whole:
        workers.stage = "Joining a clump"
        lists.join_clump(clump.rows, workers)
    for clump in whole:
        balls = lists.balls()[clump.rows] * filling.store.codec.step
        lists.finish(clump.rows[balls < clump.room])
    if isinstance(way, Shape):
        aim = 1 - allowed * (1 - _RANKING_SHARE / 4)
        table = ProbedTable.train(store, way, Probing(), False, rng, workers)
        _probe(table, lists, steering, aim, workers)
    beam = _add_trees(trees, lists, planner, steering, isinstance(way, Shape), workers)
    del trees
    workers.stage = "Computing distances"
    return None if beam is None else lists.graph(beam, workers)


def _probe(
    table: ProbedTable, lists: NearestLists, steering: Sample, aim: float, workers: Workers
) -> None:
    workers.stage = "Joining home cells"
    lists.join(table.homes, FOR_GOOD, workers)
    balls = lists.balls()
    reach = certified_reach(steering, table.needs(steering, balls, workers), aim)
    workers.stage = "Joining cells in reach"
    lists.join_guests(table.homes, table.guests(reach, balls, None, workers), workers)


def _add_trees(
    trees: Iterator[CellLists],
    lists: NearestLists,
    planner: JoinPlanner,
    steering: Sample,
    started: bool,
    workers: Workers,
) -> int | None:
    """Until the steering rows have their recall. Returns the beam with which they do."""
    k, allowed = int(steering.counts[0]), 1 - planner.recall

    def misses(beam: int) -> tuple[float, float]:
        distances, looks = lists.try_out(steering.own_rows, beam, workers)
        shares = count_nearest_found(steering.radii, distances) / k
        return misses_shown(shares, steering.counts, steering.weights), looks

    def least_beam() -> tuple[int, float]:
        least = 0, 0.0
        for beam in _BEAMS:
            missed, looks = misses(beam)
            if missed > allowed:
                break
            least = beam, looks
        return least

    for number, table in enumerate(trees):
        if number or started:
            plain, _ = misses(0)
            if plain <= allowed:
                return 0
            beam, looks = least_beam() if plain < 8 * allowed else (0, 0)
            history = number + 30 * started  # misses then fall as slowly as after so many trees
            lost = lists.shortened * allowed / 2  # no table mends what short codes drop
            excess = (plain - lost) / (allowed - lost)
            if beam and planner.refining_pays(looks, history, excess, table):
                return beam
        if not planner.affords_more_than(table):
            break
        workers.stage = f"Joining table {number + 1}"
        # This rises with the tables, so that no row stays finished while the join falls short.
        enough_votes = math.ceil(k * -math.log(allowed) * (0.5 + number / 16))
        lists.join(table, enough_votes, workers)
    return None
