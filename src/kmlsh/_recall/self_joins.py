"""Takes a self-join to its recall by the cheapest way, and measures it.

The ways are trees, one probed table, and exact search, for which the functions return None.
Trees are added until a steering sample, or a stand-in for one, is content. An audit sample, which
had no say, gives the recall that is reported.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import chain, islice

import numpy as np

from kmlsh._base.arrays import Doubles, Longs, Matrix
from kmlsh._base.workers import Workers
from kmlsh._recall import judges
from kmlsh._recall.estimate import Recall, count_found
from kmlsh._recall.pilot import Shape, Workload
from kmlsh._recall.planner import Sampler
from kmlsh._recall.probed_table import ProbedTable
from kmlsh._recall.sample import Sample
from kmlsh._recall.steering import FEW_QUERIES, certified_reach, misses_shown
from kmlsh._store.store import Store
from kmlsh._tables import cells
from kmlsh._tables.cells import CellPairs, NearestLists, list_length, pairs_a_row, split_tables
from kmlsh._tables.search import nearest
from kmlsh._tables.searcher import Queries, Question, Searcher
from kmlsh._tables.table import CellLists

_TRIAL_TABLES, _SAMPLED_QUERIES = 4, 800
_ROUTED_PAIRS = 100  # a row's comparisons with centroids, in one tree
_CELL_ROWS_A_NEIGHBOUR = 10
_RANKING_SHARE = 0.1  # of the misses allowed, that ranking by codes may cause
_DENSE_SHARE, _CROWDED = 0.25, 200  # of the rows have a neighbour; or a row has so many
_BEAM = 15
_BEFORE_WALKING = 1.6  # times the misses allowed, which walks then bring under the target
_PROBING_SURCHARGE = 1.35  # the pilot leaves out the lists of guests, and copying their codes
_PATIENCE = 14  # tables; a join that takes more is worth a steering sample


class _Planner:
    """Costs are for one row, in the pilot's units."""

    def __init__(
        self, store: Store, question: Question, recall: float, seed: int, workers: Workers
    ) -> None:
        workers.stage = "Planning"
        once = question.k is None
        workload = Workload(len(store), True, self_join=True, later_only=once, mutual=not once)
        self.sampler = Sampler(store, question, recall, workload, None, seed, workers)
        self.pilot, self._question, self._recall = self.sampler.pilot(), question, recall
        self._exact, self._spent = self.pilot.exact_shape().cost, 0.0

    def exact_is_as_cheap(self) -> bool:
        costs = self.pilot.costs
        least = _TRIAL_TABLES * self._tree(cells.CELL_ROWS / 4) + costs.output
        return self._exact <= 2 * (least + _SAMPLED_QUERIES * costs.codec.pair_cost)

    def cheapest(self, trial: Sequence[CellLists], sample: Sample, walks: bool) -> Shape | str:
        """The shape of a probed table, or else "trees" or "exact"."""
        each = self._tree(float(np.mean([pairs_a_row(table) for table in trial])))
        aim = 1 - (1 - self._recall) * (_BEFORE_WALKING if walks else 1)
        trees = each * _tables_needed(trial, sample, aim) + self.pilot.costs.output
        ways: list[tuple[float, Shape | str]] = [(trees, "trees"), (self._exact / 1.3, "exact")]
        # Only trees let a crowded row stop early.
        if trees > 2 * self.pilot.least_cost() and self.pilot.costs.neighbours <= _CROWDED:
            shape = self.pilot.best_shape(sample, self._question, self._recall)
            ways.append((_PROBING_SURCHARGE * shape.cost, shape))
        return min(ways, key=lambda way: way[0])[1]

    def affords_more_than(self, table: CellLists) -> bool:
        self._spent += self._tree(pairs_a_row(table))
        return self._spent < self._exact

    def walking_pays(self, looks: float, n_tables: int, excess: float, table: CellLists) -> bool:
        """Whether it costs less than the tables that would remove `excess` times the misses."""
        codec = self.pilot.costs.codec
        further = max(n_tables, 4) * (math.sqrt(excess) - 1)
        return looks * (15 + codec.width / 25) < further * self._tree(pairs_a_row(table))

    def _tree(self, pairs: float) -> float:
        codec = self.pilot.costs.codec
        return (pairs + _ROUTED_PAIRS) * codec.pair_cost + 120 + codec.width / 2


def _tables_needed(trial: Sequence[CellLists], sample: Sample, recall: float) -> float:
    """If each pair's chance of sharing a cell follows the Beta law that fits the trial's votes."""
    votes, count, needed = judges.sample_votes(trial, sample), len(trial), 1.0
    for weights in sample.weights, sample.weights * sample.counts:
        each = sample.kept * (weights / sample.kept.sum(axis=1) / weights.sum())[:, None]
        mean = float(np.clip((each * votes).sum() / count, 1e-4, 1 - 1e-4))
        square = float((each * votes * (votes - 1)).sum()) / count / (count - 1)
        size = max(mean * (1 - mean) / max(square - mean**2, 1e-6) - 1, 0.1)
        steps = np.arange(10_000)
        misses = np.cumprod(((1 - mean) * size + steps) / (size + steps))
        needed = max(needed, 1 + float((misses > 1 - recall).sum()))
    return needed


def self_graph(
    vectors: Matrix, k: int, recall: float, metric: str, seed: int, workers: Workers
) -> tuple[Doubles, Longs, Recall] | None:
    """Each row's k nearest others."""
    store = Store.of(vectors, metric, workers, narrow=True)
    planner, brute = (
        _Planner(store, Question(k=k), recall, seed, workers),
        Searcher.brute_force(store),
    )
    if planner.exact_is_as_cheap():
        return None
    asking = planner.sampler.steering_queries()
    around, rows = nearest(brute, asking, min(2 * list_length(k), len(store) - 1), workers)
    steering = Sample.of_nearest(asking, around[:, :k], rows[:, :k], planner.sampler.rng)
    trusted = _trusted_key(store, steering, around, rows, k, _RANKING_SHARE * (1 - recall))
    trees: Iterator[CellLists] = split_tables(
        store, _CELL_ROWS_A_NEIGHBOUR * k, None, seed, workers
    )
    trial = list(islice(trees, _TRIAL_TABLES))
    if (
        trusted is None
        or (way := planner.cheapest(trial, steering, store.codec.as_bytes)) == "exact"
    ):
        return None
    trees = chain([CellLists(table.offsets, table.members) for table in trial], trees)
    del trial  # with their labels
    lists = NearestLists(store, k, trusted)
    if isinstance(way, Shape):
        table = ProbedTable.train(store, way, False, planner.sampler.rng, workers)
        _probe(table, lists, steering, 1 - (1 - recall) * (1 - _RANKING_SHARE / 4), workers)
    beam = _add_trees(trees, lists, planner, steering, recall, isinstance(way, Shape), workers)
    if beam is None:
        return None
    del trees
    workers.stage = "Computing distances"
    distances, ids = lists.graph(beam, workers)
    short = np.flatnonzero(np.isinf(distances[:, -1]))
    distances[short], ids[short] = nearest(brute, Queries.stored(store)[short], k, workers)
    workers.stage = "Measuring recall"
    checking = planner.sampler.checking()
    return distances, ids, checking.measured(_found(checking, distances[checking.own_rows]))


def _probe(
    table: ProbedTable, lists: NearestLists, steering: Sample, aim: float, workers: Workers
) -> None:
    workers.stage = "Joining home cells"
    lists.join(table.homes, 2**31, workers)
    balls = lists.balls()
    reach = certified_reach(steering, table.needs(steering, balls, workers), aim)
    workers.stage = "Joining cells in reach"
    lists.join_guests(table.homes, table.guests(reach, balls, workers), workers)


def _add_trees(
    trees: Iterator[CellLists],
    lists: NearestLists,
    planner: _Planner,
    steering: Sample,
    recall: float,
    started: bool,
    workers: Workers,
) -> int | None:
    """Until the steering rows have their recall. Returns the beam with which they do."""
    k, allowed = int(steering.counts[0]), 1 - recall

    def misses(beam: int) -> tuple[float, float]:
        distances, looks = lists.rehearse(steering.own_rows, beam)
        shares = _found(steering, distances) / k
        return misses_shown(shares, steering.counts, steering.weights), looks

    for number, table in enumerate(trees):
        if number or started:
            plain, _ = misses(0)
            if plain <= allowed:
                return 0
            walked, looks = misses(_BEAM) if plain < 6 * allowed else (plain, 0)
            history = number + 30 * started  # misses then fall as slowly as after so many trees
            if walked <= allowed and planner.walking_pays(looks, history, plain / allowed, table):
                return _BEAM
        if not planner.affords_more_than(table):
            break
        workers.stage = f"Joining table {number + 1}"
        # This rises with the tables, so that no row stays finished while the join falls short.
        enough_votes = math.ceil(k * -math.log(allowed) * (0.5 + number / 16))
        lists.join(table, enough_votes, workers)
    return None


def _found(sample: Sample, distances: Doubles) -> Longs:
    return count_found(sample.radii, np.arange(len(sample))[:, None], distances)


def _trusted_key(
    store: Store, sample: Sample, distances: Doubles, rows: Longs, k: int, allowance: float
) -> int | None:
    """The least key by which lists may rank and lose next to nothing; None if codes cannot rank."""
    codes, keys = store.codes.values, np.empty(rows.shape)
    for column, others in enumerate(rows.T):
        differences = np.subtract(codes[others], codes[sample.own_rows], dtype=np.float32)
        if store.codec.metric == "chebyshev":
            keys[:, column] = np.abs(differences).max(axis=1)
        else:
            keys[:, column] = np.square(differences).sum(axis=1, dtype=np.float64)
    listed = np.lexsort((rows, keys))[:, : list_length(k)]
    lost = 1 - _found(sample, np.sort(np.take_along_axis(distances, listed, axis=1))[:, :k]) / k
    if not store.codec.as_bytes:
        return 0 if lost.mean() <= allowance else None
    widest = keys.max(axis=1)
    order = np.argsort(-widest, kind="stable")
    distrusted = widest[order][np.cumsum(lost[order]) > allowance * len(lost)]
    least = store.codec.dim + 100 if store.rounding else 0  # such keys are mostly rounding
    return int(min(distrusted.max(initial=least), 2e9))


def self_pairs(
    vectors: Matrix, radius: float, recall: float, metric: str, seed: int, workers: Workers
) -> tuple[CellPairs, Recall] | None:
    """Tables in which this share of the pairs within the radius, and of each row's, meet."""
    store = Store.of(vectors, metric, workers, radius, narrow=True)
    planner = _Planner(store, Question(radius), recall, seed, workers)
    if planner.exact_is_as_cheap():
        return None
    sampler, trees = planner.sampler, split_tables(store, 0, radius, seed, workers)
    tables, judge = [next(trees)], None
    if sampler.share_with_any <= _DENSE_SHARE and planner.pilot.costs.neighbours <= _CROWDED:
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
    if len(steering := sampler.steering()[0]) >= FEW_QUERIES:
        trial = tables + list(islice(trees, max(_TRIAL_TABLES - len(tables), 0)))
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
