"""Takes a kNN graph to its recall by the cheapest way, and measures it.

Tables, and then neighbourhoods, are joined until a steering sample is content. An audit sample,
which had no say, gives the recall that is reported. None means that exact search is cheapest.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np

from kmlsh._base.arrays import Doubles, Longs, Matrix, Numbers
from kmlsh._base.workers import Workers
from kmlsh._joins.cells import FOR_GOOD, NearestLists, list_length, split_table, split_tables
from kmlsh._joins.clumps import in_clumps, true_nearest
from kmlsh._joins.join_costs import TRIAL_TABLES, JoinPlanner, join_sampler
from kmlsh._joins.probed_table import ProbedTable
from kmlsh._joins.ranking import Nearest, full_ranking, short_ranking
from kmlsh._recall.estimate import Recall, count_nearest_found
from kmlsh._recall.pilot import Shape
from kmlsh._recall.planner import TYPICAL_QUERIES, Sampler
from kmlsh._recall.sample import Sample
from kmlsh._recall.steering import FEW_QUERIES, certified_reach, misses_shown
from kmlsh._rows.groups import Clump, find_clumps
from kmlsh._rows.store import Store
from kmlsh._tables.searcher import Probing, Question
from kmlsh._tables.table import CellLists

_CELL_ROWS_A_NEIGHBOUR = 10
_RANKING_SHARE = 0.1  # of the misses allowed, that ranking by codes may cause
_SHORTENING_SHARE = 0.3  # and by short codes, before longer lists mend most of that
_FOUND_AFTER_PROBING = 0.03  # of the misses, by a tree
_RIPE = 5  # times the misses allowed; neighbourhoods seldom find more than the rest
_LEAST_DEPTH = 7
_MARGIN_SAVED = 0.35  # by a sample of twice the size


def self_graph(
    vectors: Matrix, k: int, recall: float, metric: str, seed: int, workers: Workers
) -> tuple[Doubles, Longs, Recall] | None:
    """Each row's k nearest others."""
    store, cells = _cell_by_cell(Store.of(vectors, metric, workers, narrow=True), k, seed, workers)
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
    if (graph := _graph(store, cells, around, clumps, planner, seed, workers)) is None:
        return None
    distances, ids = graph
    places = store.vectors.places_of(slice(None))
    short = np.flatnonzero(np.isinf(distances[:, -1])[places]).astype(np.uint32)
    nearest, rows = true_nearest(store, clumps, short, k, workers)
    distances[places[short]] = nearest
    ids[places[short]] = np.take_along_axis(places[rows], np.lexsort((places[rows], nearest)), 1)
    workers.stage = "Measuring recall"
    checking = Nearest(auditing, *true_nearest(store, clumps, auditing, k, workers), k)
    audit = checking.sample(store, sampler.rng)
    measured = audit.measured(count_nearest_found(audit.radii, distances[places[auditing]]))
    del store, sampler, planner, places  # to make room for the wider ids
    return distances, ids.astype(np.int64), measured


def _cell_by_cell(store: Store, k: int, seed: int, workers: Workers) -> tuple[Store, Longs]:
    """In the order of a first tree, and its offsets. Neighbours then share pages of memory."""
    tree = split_table(store, _CELL_ROWS_A_NEIGHBOUR * k, None, seed, 0, workers)
    assert tree.members is not None
    return store.take_codes(tree.members, workers), tree.offsets


def _graph(
    store: Store,
    cells: Longs,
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
    trees = split_tables(store, cell_rows, None, seed, workers, 1)
    trial = planner.trial([CellLists(cells, np.arange(len(store), dtype=np.uint32))], trees)
    whole = [
        clump
        for clump in clumps
        if planner.joins_whole(len(clump.rows), trial, steering[in_clumps(own, [clump])])
    ]
    rest, filling = steering[~in_clumps(own, whole)], full
    way: Shape | str = "trees"
    if len(rest) >= FEW_QUERIES:
        way = planner.cheapest(trial, rest, len(whole) < len(clumps))
        if planner.shortening_may_pay(trial, rest, way):
            sharp = around.some(~in_clumps(own, clumps))
            filling = short_ranking(store, sharp, _SHORTENING_SHARE * allowed, workers) or full
        if filling is not full:
            way, planner.codec = "trees", filling.store.codec
            trees = split_tables(filling.store, cell_rows, None, seed, workers, TRIAL_TABLES)
    if way == "exact":
        return None
    trees = chain([CellLists(table.offsets, table.members) for table in trial], trees)
    del trial  # with their labels

    length = planner.list_length(k)
    if isinstance(way, Shape):
        way, aim, length = planner.probing_of_graph(way, rest, k)
    lists = NearestLists(filling, full, k, length)
    for clump in whole:
        workers.stage = "Joining a clump"
        lists.join_clump(clump.rows, workers)
    for clump in whole:
        balls = lists.balls()[clump.rows] * filling.store.codec.step
        lists.finish(clump.rows[balls < clump.room])
    if isinstance(way, Shape):
        table = ProbedTable.train(store, way, Probing(), False, rng, workers)
        _probe(table, lists, steering, aim, workers)
    gauge = _Gauge(store, clumps, planner.sampler, own, steering.radii, k)
    reached = _steer(trees, lists, planner, gauge, isinstance(way, Shape), workers)
    del trees
    workers.stage = "Computing distances"
    return lists.graph(workers) if reached else None


def _probe(
    table: ProbedTable, lists: NearestLists, steering: Sample, aim: float, workers: Workers
) -> None:
    workers.stage = "Joining home cells"
    lists.join(table.homes, FOR_GOOD, workers)
    balls = lists.balls()
    reach = certified_reach(steering, table.needs(steering, balls, workers), aim)
    workers.stage = "Joining cells in reach"
    lists.join_guests(table.homes, table.guests(reach, balls, None, workers), workers)


@dataclass
class _Gauge:
    """The steering rows, and their true k-th distances."""

    store: Store
    clumps: list[Clump]
    sampler: Sampler
    rows: Numbers
    radii: Doubles
    k: int

    def misses(self, lists: NearestLists, workers: Workers) -> tuple[float, float]:
        """The share that these rows miss, and the most that all rows may."""
        shares = count_nearest_found(self.radii, lists.try_out(self.rows, workers)) / self.k
        alike = np.ones(len(shares))
        return 1 - float(shares.mean()), misses_shown(shares, self.k * alike, alike)

    @property
    def cost(self) -> float:
        """For each stored row, as the planner's."""
        return len(self.rows) * self.store.codec.pair_cost

    def double(self, workers: Workers) -> bool:
        workers.stage = "Steering"
        if not len(rows := self.sampler.more_graph_rows(self.rows, len(self.rows))):
            return False
        radii = true_nearest(self.store, self.clumps, rows, self.k, workers)[0][:, -1]
        self.rows, self.radii = np.append(self.rows, rows), np.append(self.radii, radii)
        return True


def _steer(
    trees: Iterator[CellLists],
    lists: NearestLists,
    planner: JoinPlanner,
    gauge: _Gauge,
    probed: bool,
    workers: Workers,
) -> bool:
    """Until the steering rows have their recall; False if exact search would then be cheaper.

    Neighbourhoods find a like share of the misses whenever they are joined, but only once, so they
    wait until that may be enough. From then on, the next step is of the kind that last paid best.
    Its *gain* is the share of the misses that it found, over its cost. A larger sample finds none,
    but needs a thinner margin, which near the end may be the cheapest step.
    """
    k, allowed, depth = gauge.k, 1 - planner.recall, max(gauge.k, _LEAST_DEPTH)
    n_trees, tree_gain, wave_gain = 0, _FOUND_AFTER_PROBING / planner.usual_tree_cost, math.inf
    while True:
        seen, shown = gauge.misses(lists, workers) if probed or n_trees else (1.0, 1.0)
        if shown <= allowed:
            return True
        ripe = probed or (n_trees > 1 and shown <= min(_RIPE * allowed, 1 / 2))
        waving = ripe and wave_gain > tree_gain
        saved = min(_MARGIN_SAVED * (shown - seen), shown - allowed) / shown
        sampling = seen < allowed and saved / gauge.cost > (wave_gain if waving else tree_gain)
        if sampling and gauge.double(workers):
            continue
        before = lists.watched()
        if waving:
            if not planner.affords(cost := planner.wave_cost(lists.length)):
                return False
            workers.stage = "Joining neighbourhoods"
            lists.join_neighbourhoods(workers)
        else:
            if not planner.affords(cost := planner.tree_cost(table := next(trees))):
                return False
            workers.stage = f"Joining table {n_trees + 1}"
            # This rises with the tables, so that no row stays finished while the join falls short.
            enough_votes = math.ceil(k * -math.log(allowed) * (0.5 + n_trees / 16))
            lists.join(table, enough_votes, workers, 0 if ripe else depth + depth * n_trees // 4)
            n_trees += 1
        gain = float(np.mean(lists.watched() != before)) / k / max(seen, shown / 4) / cost
        tree_gain, wave_gain = (tree_gain, gain) if waving else (gain, wave_gain)
