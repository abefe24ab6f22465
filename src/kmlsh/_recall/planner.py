"""Builds the cheapest tables that meet a join's recall target, and measures them on other rows.

1. A few queries show whether exact search is about as cheap as anything else.
2. Pilot tables choose the number of cells and tables.
3. The tables are trained and filled. A steering sample sets how far queries reach.
4. An audit sample, which had no say in any of that, gives the recall that is reported.
"""

from dataclasses import dataclass, replace

import numpy as np

from kmlsh._base.arrays import Doubles, Mask, Matrix, Numbers
from kmlsh._base.workers import Workers
from kmlsh._recall.estimate import EXACT, Recall
from kmlsh._recall.pilot import CostModel, Pilot, Shape, Workload
from kmlsh._recall.sample import (
    Sample,
    audit,
    draw_among_crowds,
    draw_fresh,
    draw_sample,
    planted,
    pool_size,
    queries_to_see_misses,
)
from kmlsh._recall.steering import certified_reach, choose_lossy
from kmlsh._rows.store import Store
from kmlsh._tables.search import count_within, nearest
from kmlsh._tables.searcher import Probing, Queries, Question, Searcher
from kmlsh._tables.table import Table, fill_tables
from kmlsh._tables.training import train_table

SMALL_ROWS = 4_000  # up to here, brute force costs less than planning
HIGHEST_RECALL = 0.999  # no affordable sample shows that rarer misses are foreseen
TYPICAL_QUERIES = 96
_HELD_SHARE, _MOST_HELD = 1 / 4, 12_500  # of the rows; and rows
_ENOUGH = 90  # queries with a neighbour; fewer would steer by chance
_WORTH_EXACTNESS = 1.3  # exact search is taken if it costs at most this much more


@dataclass(frozen=True)
class Plan:
    """Row r of `searcher.store`, which has its own codes, was row order[r] of the data."""

    searcher: Searcher
    order: Numbers
    recall: Recall


def plan(
    store: Store,
    question: Question,
    recall: float,
    workload: Workload,
    queries: Matrix | None,
    seed: int,
    workers: Workers,
) -> Plan:
    """Plan for queries like `queries`, or like the stored rows, each leaving itself out."""
    surveyed = survey(store, question, recall, workload, queries, seed, workers)
    if isinstance(surveyed, Plan):
        return surveyed
    sampler, pilot, exact = surveyed
    steering = sampler.steering()
    shape = pilot.best_shape(steering, question, recall)
    if exact.cost <= _WORTH_EXACTNESS * shape.cost:
        return exact_plan(pilot, exact)
    trees = []
    for number in range(1, shape.n_tables + 1):
        workers.stage = f"Training table {number} of {shape.n_tables}"
        trees.append(train_table(store, shape.n_cells, shape.effort, sampler.rng, workers))
    samples = [steering]
    if question.radius is not None and len(steering) < _ENOUGH:
        count = queries_to_see_misses(recall) + 3 * _ENOUGH
        samples.append(planted(store, question.radius, count, sampler.rng))
    checking = sampler.checking()
    store, tables, order = fill_tables(store, trees, workers)
    searcher, workers.stage = Searcher(store, tables, Probing()), "Steering"
    lossy, aim = choose_lossy(searcher, steering, question, recall, workers)
    reach = 0.0
    for sample in filter(len, samples):
        if question.k is not None:  # a query's ball is as wide as its home cells leave it
            balls = nearest(searcher, sample.queries, question.k, workers)[0][:, -1]
            sample = replace(sample, radii=balls)
        needs = np.min([pilot.needs(tree, sample, Probing()) for tree in trees], axis=0)
        reach = max(reach, certified_reach(sample, needs, aim))
    searcher = replace(searcher, probing=Probing(reach=reach, lossy=lossy))
    return Plan(searcher, order, audit(searcher, checking.renumbered(order), question, workers))


def worth_planning(n_rows: int, question: Question, recall: float = 0.0) -> bool:
    return n_rows > SMALL_ROWS and (question.k or 0) * 8 <= n_rows and recall <= HIGHEST_RECALL


def survey(
    store: Store,
    question: Question,
    recall: float,
    workload: Workload,
    queries: Matrix | None,
    seed: int,
    workers: Workers,
) -> "Plan | tuple[Sampler, Pilot, Shape]":
    """The plan for exact search if nothing could be much cheaper, and otherwise its shape."""
    workers.stage = "Planning"
    few_queries = workload.is_join and workload.n_queries <= SMALL_ROWS
    if few_queries or not worth_planning(len(store), question):
        return _brute_force(store, workers)
    sampler = Sampler(store, question, recall, workload, queries, seed, workers)
    pilot = sampler.pilot()
    exact = pilot.exact_shape()
    if recall > HIGHEST_RECALL or exact.cost <= 2 * pilot.least_cost():
        return exact_plan(pilot, exact)
    return sampler, pilot, exact


class Sampler:
    """Draws the steering and the audit sample, from pools that share no query."""

    def __init__(
        self,
        store: Store,
        question: Question,
        recall: float,
        workload: Workload,
        queries: Matrix | None,
        seed: int,
        workers: Workers,
    ) -> None:
        self.question, self.recall, self._workload = question, recall, workload
        self.exact, self._workers = Searcher.brute_force(store), workers
        self.rng = np.random.default_rng(seed)
        self._n_steering, self._n_audit = sample_sizes(recall, workload, question)
        self._population = Queries.stored(store) if queries is None else Queries(queries)
        self.asks_stored_rows = queries is None
        self.share_with_any = 1.0  # of the queries have a neighbour, as far as the pilot saw
        self._pool_size = TYPICAL_QUERIES + pool_size(self._n_steering + self._n_audit, question)
        self._draw_pools()

    def _draw_pools(self) -> None:
        pool = self._some(self._population, self._pool_size)
        cut = -(-len(pool) * self._n_steering // (self._n_steering + self._n_audit))
        self._steering_pool, self._audit_pool = pool[:cut], pool[cut:]

    def graph_rows(self) -> tuple[Numbers, Numbers]:
        """Those for steering and for the audit, where all are alike and need no weights."""
        steering, checking = self._steering_pool.own_rows, self._audit_pool.own_rows
        assert steering is not None
        assert checking is not None
        return steering[: self._n_steering], checking[: self._n_audit]

    def more_graph_rows(self, known: Numbers, count: int) -> Numbers:
        """Up to so many further rows for steering."""
        taken = np.append(known, self.graph_rows()[1])
        rows = self._some(self._population, count + len(taken)).own_rows
        assert rows is not None
        return rows[~np.isin(rows, taken)][:count]

    def typical(self) -> Queries:
        return self._steering_pool[:TYPICAL_QUERIES]

    def stored_rows(self, count: int) -> Queries:
        """For steering, even if the plan is for other queries."""
        if self.asks_stored_rows:
            return self._steering_pool[:count]
        return self._some(Queries.stored(self.exact.store), count)

    def pilot(self, radii: Doubles | None = None) -> Pilot:
        """A graph may know the `radii`: the k-th distances of its first TYPICAL_QUERIES rows."""
        brute, question, workers = self.exact, self.question, self._workers
        typical = self.typical()
        if question.k is None:
            radii = np.full(len(typical), question.radius)
            counts = count_within(brute, typical, question.radius or 0, workers)
            self.share_with_any = float(np.mean(counts > 0))
            self._enlarge(self.share_with_any)
        elif not self._workload.is_join:
            sample = draw_fresh(brute, typical, question, len(typical), self.rng, workers)
            typical, radii = sample.queries, sample.radii
        elif radii is None:
            radii = nearest(brute, typical, question.k, workers)[0][:, -1]
        neighbours = question.k or float(counts.mean())
        costs = CostModel(brute.store.codec, len(brute.store), neighbours, self._workload)
        return Pilot(brute.store, typical, radii, costs, self.rng, workers)

    def steering(self) -> Sample:
        return self._drawn(self._steering_pool, self._n_steering)

    def glance(self) -> Sample:
        """A small steering sample, for a join."""
        return self._drawn(self._steering_pool[: self._n_audit // 2], self._n_audit // 2)

    def checking(self) -> Sample:
        """The audit's sample."""
        return self._drawn(self._audit_pool, self._n_audit)

    def _drawn(self, pool: Queries, size: int) -> Sample:
        question, how = self.question, (size, self.rng, self._workers)
        if self._workload.self_join and question.radius is not None:
            return draw_among_crowds(self.exact, pool, question.radius, *how)
        draw = draw_sample if self._workload.is_join else draw_fresh
        return draw(self.exact, pool, question, *how)

    def move_to(self, store: Store) -> None:
        """Sample afresh, from the same rows in another order."""
        self.exact = Searcher.brute_force(store)
        if self.asks_stored_rows:
            self._population = Queries.stored(store)
        self._draw_pools()

    def hold_out(self, spared: Mask) -> Numbers:
        """The pools' rows that can be `spared`, if they are few. True neighbours then exclude them.

        A stored row is a harder query than a new one, since links run through it.
        """
        pools = self._steering_pool.own_rows, self._audit_pool.own_rows
        if (
            pools[0] is None
            or pools[1] is None
            or self._pool_size > min(_HELD_SHARE * len(spared), _MOST_HELD)
        ):
            return np.empty(0, np.uint32)
        held = np.sort(np.append(pools[0], pools[1]))
        held, present = held[spared[held]], np.ones(len(spared), np.uint8)
        present[held] = 0
        self.exact = replace(self.exact, allowed=present)
        return held

    def _some(self, population: Queries, count: int) -> Queries:
        return population[
            self.rng.choice(len(population), min(count, len(population)), replace=False)
        ]

    def _enlarge(self, share: float) -> None:
        """Only `share` of the queries have a neighbour, and the rest say nothing."""
        if share == 1:
            return
        codec = self.exact.store.codec
        more = min(max(0.3 / max(share, 0.01), 1), 2 * codec.dim / codec.width, 4)
        # Too few cannot show a high target even without a miss, and the plan then overshoots.
        to_certify = queries_to_see_misses(self.recall, useful=0.65 * max(share, 0.25))
        self._n_steering = max(int(more * self._n_steering), to_certify)
        self._n_audit = int(more * self._n_audit)


def sample_sizes(recall: float, workload: Workload, question: Question) -> tuple[int, int]:
    """A larger sample costs exact searches, but lets the plan keep a thinner margin."""
    steering, checking = 1_000, 650
    if workload.is_join:
        # The queries of a radius say less, since their pairs are spread so unevenly.
        steering = int(np.clip(workload.n_queries / 150, 400, 1_000) * (1 if question.k else 2))
        checking = int(np.clip(workload.n_queries / 150, 400, 1_000))
    if workload.mutual:  # a graph samples more rows later, where that pays
        steering = 400
    to_see_misses = queries_to_see_misses(recall)
    return max(steering, to_see_misses), max(checking, to_see_misses // 2)


def _brute_force(store: Store, workers: Workers) -> Plan:
    order = np.arange(len(store), dtype=np.uint32)
    store = store.take(order, workers)
    return Plan(Searcher(store, (Table.single_cell(store),), Probing(exact=True)), order, EXACT)


def exact_plan(pilot: Pilot, shape: Shape) -> Plan:
    if shape.n_cells == 1:
        return _brute_force(pilot.store, pilot.workers)
    store, tables, order = fill_tables(pilot.store, [pilot.tree], pilot.workers)
    return Plan(Searcher(store, tables, Probing(exact=True)), order, EXACT)
