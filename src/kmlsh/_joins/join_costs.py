"""What the ways of a self-join would cost: trees, one probed table, and exact search."""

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
_BEFORE_REFINING = 1.6  # times the misses allowed, which refining then brings under the target
_FORESEEN_MISSES, _RARE_MISSES_POWER = 0.05, 0.45  # a fifth of those takes about twice the time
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
        self, trial: Sequence[CellLists], sample: Sample, refines: bool, clumped: bool = False
    ) -> Shape | str:
        """The shape of a probed table, or else "trees" or "exact"."""
        output = self.pilot.costs.output
        trees, exact = self._trees(trial, sample, refines), (self.exact.cost - output) / 1.3
        ways: list[tuple[float, Shape | str]] = [
            (trees + output, "trees"),
            (exact + output, "exact"),
        ]
        # Only trees let a row with many neighbours stop early, and zoom in on a clump.
        if not (self.dense or clumped) and trees + output > 2 * self.pilot.least_cost():
            shape = self.pilot.best_shape(sample, self.question, self.recall)
            ways.append((_PROBING_SURCHARGE * shape.cost, shape))
        return min(ways, key=lambda way: way[0])[1]

    def shortening_may_pay(self, trial: Sequence[CellLists], sample: Sample) -> bool:
        """Whether codes of half the width would save more than their axes and their making cost."""
        codec, dim = self.codec, self.codec.dim
        if not codec.narrow or dim < _SHORTEST_SHORTENED:
            return False
        axes = _AXES_COST * dim * min(dim, 1_000) / len(self.pilot.store)
        return self._trees(trial, sample, refines=True) / 3 > axes + dim / 2 * codec.pair_cost

    def joins_whole(self, n_rows: int, trial: Sequence[CellLists], sample: Sample) -> bool:
        """Whether all the pairs of a clump are fewer than those of the trees that it would need."""
        needed = _tables_needed(trial, sample, self.recall)
        return n_rows / 2 < needed * (cells.CELL_ROWS / 2 + _ROUTED_PAIRS)

    def affords_more_than(self, table: CellLists) -> bool:
        self._spent += self._tree(pairs_a_row(table))
        return self._spent < self.exact.cost

    def refining_pays(self, looks: float, n_tables: int, excess: float, table: CellLists) -> bool:
        """Whether it costs less than the tables that would remove `excess` times the misses."""
        further = max(n_tables, 4) * (float(excess**0.7) - 1)
        return looks * (10 + self.codec.width / 30) < further * self._tree(pairs_a_row(table))

    def _trees(self, trial: Sequence[CellLists], sample: Sample, refines: bool) -> float:
        each = self._tree(float(np.mean([pairs_a_row(table) for table in trial])))
        if not refines:
            return each * _tables_needed(trial, sample, self.recall)
        return each * _tables_before_refining(trial, sample, 1 - self.recall)

    def _tree(self, pairs: float) -> float:
        return (pairs + _ROUTED_PAIRS) * self.codec.pair_cost + 120 + self.codec.width / 2


def _tables_before_refining(trial: Sequence[CellLists], sample: Sample, allowed: float) -> float:
    """The trial cannot see how well larger cells and refining find the last few misses."""
    seen = max(allowed, _FORESEEN_MISSES)
    needed, usual = (
        _tables_needed(trial, sample, 1 - _BEFORE_REFINING * m) for m in (allowed, seen)
    )
    return min(needed, usual * float((seen / allowed) ** _RARE_MISSES_POWER))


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
