"""What the ways of a self-join would cost: trees, one probed table, and exact search."""

import math
from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np

from kmlsh._base.workers import Workers
from kmlsh._joins import cells, judges
from kmlsh._joins.cells import pairs_a_row
from kmlsh._recall.pilot import Pilot, Shape, Workload
from kmlsh._recall.planner import Sampler
from kmlsh._recall.sample import Sample
from kmlsh._rows.store import Store
from kmlsh._tables.searcher import Question
from kmlsh._tables.table import CellLists

TRIAL_TABLES = 4
_SAMPLED_QUERIES = 800
_ROUTED_PAIRS = 100  # a row's comparisons with centroids, in one tree
_DENSE = 200  # neighbours a row
# Times the misses allowed, that a graph's tables leave to neighbourhoods. What probing misses is
# harder to find. Where misses must be rare, lists are long, and find twice as many.
_LEFT_BY_TREES, _LEFT_BY_PROBING = 2.5, 1.75
_RARE_MISSES, _LONG_LIST = 0.025, 23
_MOST_LEFT = 0.5  # with fewer found, a neighbourhood says little
_FOUND_BY_A_WAVE = 0.2  # of the misses, after probing
_WITH_WAVES = 1.25  # times the cost of a graph's tables
_PROBING_SURCHARGE = 1.35  # the pilot leaves out the lists of guests, and copying their codes
_AXES_COST = 160  # for each entry of the covariance matrix
_SHORTEST_SHORTENED = 257  # columns; for fewer, a tree spends most of its time on other things


def join_sampler(
    store: Store, question: Question, recall: float, seed: int, workers: Workers
) -> Sampler:
    workers.stage = "Planning"
    once = question.k is None
    workload = Workload(len(store), True, self_join=True, later_only=once, mutual=not once)
    return Sampler(store, question, recall, workload, None, seed, workers)


class JoinPlanner:
    """Costs are for one row, in the pilot's units. `codec` is that of the trees."""

    def __init__(self, sampler: Sampler, pilot: Pilot) -> None:
        self.sampler, self.pilot = sampler, pilot
        self.question, self.recall = sampler.question, sampler.recall
        self.codec, self.dense = pilot.store.codec, pilot.costs.neighbours > _DENSE
        self.exact, self._spent = pilot.exact_shape(), 0.0
        self._finishing = 1 if self.question.k is None else _WITH_WAVES
        self._rare = 1 - self.recall < _RARE_MISSES
        self.by_trees, self.by_probing = map(self._aim, (_LEFT_BY_TREES, _LEFT_BY_PROBING))

    def _aim(self, left: float) -> float:
        """The recall that tables must reach by themselves."""
        if self.question.k is None:
            return self.recall
        return min(self.recall, 1 - min(left * (1 + self._rare) * (1 - self.recall), _MOST_LEFT))

    def list_length(self, k: int) -> int:
        """Short codes need a long list too, to hold what they misplace."""
        long = self._rare or self.codec is not self.pilot.store.codec
        return max(cells.list_length(k), _LONG_LIST if long else 0)

    def exact_is_as_cheap(self) -> bool:
        output, least = self.pilot.costs.output, TRIAL_TABLES * self._tree(cells.CELL_ROWS / 4)
        sampling = _SAMPLED_QUERIES * self.codec.pair_cost
        # Many pairs take as long to list either way, but trees merge or count them far sooner.
        return self.exact.cost - output <= min(output, least) + 2 * (least + sampling)

    def trial(self, made: list[CellLists], trees: Iterator[CellLists]) -> list[CellLists]:
        """Enough tables to show how many more a join would need."""
        self.pilot.workers.stage = f"Making {TRIAL_TABLES} tables"
        tables = made + list(islice(trees, max(TRIAL_TABLES - len(made), 0)))
        self.pilot.workers.stage = "Planning"
        return tables

    def cheapest(
        self, trial: Sequence[CellLists], sample: Sample, clumped: bool = False
    ) -> Shape | str:
        """The shape of a probed table, or else "trees" or "exact"."""
        output = self.pilot.costs.output
        trees, exact = self._trees(trial, sample), (self.exact.cost - output) / 1.3
        ways: list[tuple[float, Shape | str]] = [
            (trees + output, "trees"),
            (exact + output, "exact"),
        ]
        # Only trees let a row with many neighbours stop early, and zoom in on a clump.
        if not (self.dense or clumped) and trees + output > 2 * self.pilot.least_cost():
            shape = self.pilot.best_shape(sample, self.question, self.by_probing)
            ways.append((self._probing(shape), shape))
        return min(ways, key=lambda way: way[0])[1]

    def probing_of_graph(self, shape: Shape, sample: Sample, k: int) -> tuple[Shape, float, int]:
        """Its shape, aim and list length. It leaves nothing to waves if it is cheaper than they."""
        whole, length = (
            self.pilot.best_shape(sample, self.question, self.recall),
            self.list_length(k),
        )
        n_waves = math.log((1 - self.by_probing) / (1 - self.recall)) / _FOUND_BY_A_WAVE
        if _PROBING_SURCHARGE * (whole.cost - shape.cost) < n_waves * self.wave_cost(length):
            return whole, self.recall, cells.list_length(k)
        return shape, self.by_probing, length

    def shortening_may_pay(
        self, trial: Sequence[CellLists], sample: Sample, way: Shape | str
    ) -> bool:
        """Whether trees of half the width, with their axes and codes, would beat this `way`."""
        codec, dim = self.codec, self.codec.dim
        if not codec.narrow or dim < _SHORTEST_SHORTENED:
            return False
        making = _AXES_COST * dim * min(dim, 1_000) / len(self.pilot.store)
        making += dim / 2 * codec.pair_cost
        trees = self._trees(trial, sample)
        return 2 / 3 * trees + making < (self._probing(way) if isinstance(way, Shape) else trees)

    def joins_whole(self, n_rows: int, trial: Sequence[CellLists], sample: Sample) -> bool:
        """Whether all the pairs of a clump are fewer than those of the trees that it would need."""
        needed = _tables_needed(trial, sample, self.recall)
        return n_rows / 2 < needed * (cells.CELL_ROWS / 2 + _ROUTED_PAIRS)

    def affords_more_than(self, table: CellLists) -> bool:
        return self.affords(self.tree_cost(table))

    def affords(self, cost: float) -> bool:
        self._spent += cost
        return self._spent < self.exact.cost

    def tree_cost(self, table: CellLists) -> float:
        return self._tree(pairs_a_row(table))

    @property
    def usual_tree_cost(self) -> float:
        return self._tree(cells.CELL_ROWS / 2)

    def wave_cost(self, list_length: int) -> float:
        """Listers add half to a list."""
        rows = 1.5 * list_length
        fetching = 30 + list_length + self.codec.width / 4
        each = rows * (fetching + rows / 2 * (self.codec.pair_cost + 0.5))
        return each * 2.0 ** -cells.wave_shift(list_length)

    def _probing(self, shape: Shape) -> float:
        return _PROBING_SURCHARGE * self._finishing * shape.cost

    def _trees(self, trial: Sequence[CellLists], sample: Sample) -> float:
        each = self._tree(float(np.mean([pairs_a_row(table) for table in trial])))
        return each * _tables_needed(trial, sample, self.by_trees) * self._finishing

    def _tree(self, pairs: float) -> float:
        return (pairs + _ROUTED_PAIRS) * self.codec.pair_cost + 120 + self.codec.width / 2


def _tables_needed(trial: Sequence[CellLists], sample: Sample, recall: float) -> float:
    """If each pair's chance of sharing a cell follows the Beta law that fits the trial's votes."""
    votes, count, needed = judges.votes(trial, sample), len(trial), 1.0
    for weights in sample.weights, sample.weights * sample.counts:
        each = sample.kept * (weights / sample.kept.sum(axis=1) / weights.sum())[:, None]
        mean = float(np.clip((each * votes).sum() / count, 1e-4, 1 - 1e-4))
        square = float((each * votes * (votes - 1)).sum()) / count / (count - 1)
        size = max(mean * (1 - mean) / max(square - mean**2, 1e-6) - 1, 0.1)
        steps = np.arange(10_000)
        misses = np.cumprod(((1 - mean) * size + steps) / (size + steps))
        needed = max(needed, 1 + float((misses > 1 - recall).sum()))
    return needed
