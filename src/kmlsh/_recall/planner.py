"""Builds the cheapest tables that meet a recall target, and measures them on other rows.

1. A few queries show whether exact search is about as cheap as anything else.
2. Pilot tables choose the number of cells and tables.
3. The tables are trained and filled. A steering sample fits the forecasts by which queries stop.
4. An audit sample, which had no say in any of that, gives the recall that is reported.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from kmlsh._base.arrays import Doubles, Longs, Matrix, Numbers
from kmlsh._base.workers import Workers
from kmlsh._recall.estimate import EXACT, Recall
from kmlsh._recall.forecasting import LIST_FACTOR
from kmlsh._recall.pilot import CostModel, Pilot, Shape, Workload
from kmlsh._recall.rehearsals import for_every_call, for_one_call
from kmlsh._recall.sample import (
    Sample,
    Surroundings,
    audit,
    draw_among_crowds,
    draw_fresh,
    draw_sample,
    pool_size,
    queries_to_see_misses,
)
from kmlsh._rows.store import Store
from kmlsh._tables.search import count_within, nearest
from kmlsh._tables.searcher import Probing, Queries, Question, Searcher
from kmlsh._tables.table import Table, fill_tables, suits_sketches
from kmlsh._tables.training import train_table

SMALL_ROWS = 4_000  # up to here, brute force costs less than planning
HIGHEST_RECALL = 0.999  # no affordable sample shows that rarer misses are foreseen
TYPICAL_QUERIES = 96
_LEAST_HELD = 1_000  # rows; of so few, a sample can spare no query
_WORTH_EXACTNESS = 1.3  # exact search is taken if it costs at most this much more


class Samples(NamedTuple):
    """What a plan rests on. Only an index has `kinds`: those of its queries, then of its rows."""

    steering: Sample
    checking: Sample
    kinds: list[Surroundings]

    def renumbered(self, order: Numbers) -> "Samples":
        new_rows = np.empty_like(order)
        new_rows[order] = np.arange(len(order), dtype=np.uint32)
        steering, checking = self.steering.renumbered(new_rows), self.checking.renumbered(new_rows)
        return Samples(steering, checking, [kind.renumbered(new_rows) for kind in self.kinds])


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
    workers.stage = "Planning"
    few_queries = workload.is_join and workload.n_queries <= SMALL_ROWS
    if len(store) <= SMALL_ROWS or few_queries or (question.k or 0) * 8 > len(store):
        return _brute_force(store, workers)
    sampler = Sampler(store, question, recall, workload, queries, seed, workers)
    pilot = sampler.pilot()
    exact = pilot.exact_shape()
    if recall > HIGHEST_RECALL or exact.cost <= 2 * pilot.least_cost():
        return _exact(pilot, exact)
    steering, kinds = sampler.steering()
    shape = pilot.best_shape(steering, question, recall)
    if exact.cost <= _WORTH_EXACTNESS * shape.cost:
        return _exact(pilot, exact)
    samples, among = sampler.completed(steering, kinds)
    trees = []
    for number in range(1, shape.n_tables + 1):
        workers.stage = f"Training table {number} of {shape.n_tables}"
        trees.append(train_table(store, shape.n_cells, shape.effort, sampler.rng, workers, among))
    sketched = suits_sketches(store, is_join=workload.is_join)
    store, tables, order = fill_tables(store, trees, workers, sketched=sketched)
    searcher = Searcher(store, tables, Probing())
    samples = samples.renumbered(order)
    searcher, measured = sampler.settle(searcher, samples)
    if measured.exact:
        return Plan(replace(searcher, tables=tables[:1]), order, measured)
    return Plan(searcher, order, measured)


def plan_probing(
    searcher: Searcher, question: Question, recall: float, seed: int, workers: Workers
) -> tuple[Searcher, Recall]:
    """Fit an index's forecasts to tables that are filled already."""
    store = searcher.store
    if len(store) <= SMALL_ROWS or recall > HIGHEST_RECALL or (question.k or 0) * 8 > len(store):
        return replace(searcher, probing=Probing(exact=True)), EXACT
    if suits_sketches(store):
        tables = [table.sketched(store.codes, workers) for table in searcher.tables]
        searcher = replace(searcher, tables=tables)
    sampler = Sampler(store, question, recall, Workload(len(store)), None, seed, workers)
    return sampler.settle(searcher, sampler.completed(*sampler.steering())[0])


def rows_worth_a_query(searcher: Searcher) -> int:
    """So few rows are scanned whole about as quickly as a forecast would pick among them."""
    forecast, n_rows = searcher.probing.for_nearest, len(searcher.store)
    if forecast is None:
        return 0
    scanned = min(forecast.shortlist / LIST_FACTOR / searcher.tables[0].tree.n_cells, 1) * n_rows
    return int(min(max(SMALL_ROWS, scanned + searcher.n_cells), n_rows / 4))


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
        self._brute, self._workers = Searcher.brute_force(store), workers
        self.rng = np.random.default_rng(seed)
        self._n_steering, self._n_audit = sample_sizes(recall, workload, question)
        self._population = Queries.stored(store) if queries is None else Queries(queries)
        self.share_with_any = 1.0  # of the queries have a neighbour, as far as the pilot saw
        size = TYPICAL_QUERIES + pool_size(self._n_steering + self._n_audit, question)
        pool = self._some(self._population, size)
        cut = -(-len(pool) * self._n_steering // (self._n_steering + self._n_audit))
        self._steering_pool, self._audit_pool = pool[:cut], pool[cut:]

    def graph_rows(self) -> tuple[Numbers, Numbers]:
        """Those for steering and for the audit, where all are alike and need no weights."""
        steering, checking = self._steering_pool.own_rows, self._audit_pool.own_rows
        assert steering is not None
        assert checking is not None
        return steering[: self._n_steering], checking[: self._n_audit]

    def pilot(self, radii: Doubles | None = None) -> Pilot:
        """A graph may know the `radii`: the k-th distances of its first TYPICAL_QUERIES rows."""
        brute, question, workers = self._brute, self.question, self._workers
        typical = self._steering_pool[:TYPICAL_QUERIES]
        if question.k is None:
            radii = np.full(len(typical), question.radius)
            counts = count_within(brute, typical, question.radius or 0, workers)
            self.share_with_any = float(np.mean(counts > 0))
            self._enlarge(self.share_with_any)
        elif not self._workload.is_join:
            sample, _ = draw_fresh(brute, typical, question, len(typical), self.rng, workers)
            typical, radii = sample.queries, sample.radii
        elif radii is None:
            radii = nearest(brute, typical, question.k, workers)[0][:, -1]
        neighbours = question.k or float(counts.mean())
        costs = CostModel(brute.store.codec, len(brute.store), neighbours, self._workload)
        return Pilot(brute.store, typical, radii, costs, self.rng, workers)

    def steering(self) -> tuple[Sample, list[Surroundings]]:
        how = self.question, self._n_steering, self.rng, self._workers
        if self._workload.is_join:
            return self._drawn(self._steering_pool, self._n_steering), []
        sample, around = draw_fresh(self._brute, self._steering_pool, *how, np.inf)
        if self._steering_pool.own_rows is not None:
            return sample, [around]
        stored = self._some(Queries.stored(self._brute.store), self._n_steering // 2)
        return sample, [around, draw_fresh(self._brute, stored, *how, np.inf)[1]]

    def glance(self) -> Sample:
        """A small steering sample, for a join."""
        return self._drawn(self._steering_pool[: self._n_audit // 2], self._n_audit // 2)

    def checking(self) -> Sample:
        """The audit's sample, for a join."""
        return self._drawn(self._audit_pool, self._n_audit)

    def _drawn(self, pool: Queries, size: int) -> Sample:
        question, how = self.question, (size, self.rng, self._workers)
        if self._workload.self_join and question.radius is not None:
            return draw_among_crowds(self._brute, pool, question.radius, *how)
        return draw_sample(self._brute, pool, question, *how)

    def completed(
        self, steering: Sample, kinds: list[Surroundings]
    ) -> tuple[Samples, Longs | None]:
        """With the audit's sample, and the rows on which the tables may be trained.

        Rows that stand in for new queries must not pull centroids to themselves, nor must their
        copies. Half of the rows can be spared, and queries whose copies cannot are dropped.
        """
        if self._workload.is_join or self._audit_pool.own_rows is None:
            return Samples(steering, self.checking(), kinds), None
        how = self.question, self._n_audit, self.rng, self._workers
        checking, audited = draw_fresh(self._brute, self._audit_pool, *how)
        n_rows = len(self._brute.store)
        turns = np.full(n_rows, np.inf, np.float32)  # how soon in its sample each row is needed
        for around in (audited, kinds[0]):
            turn, hidden = np.linspace(0, 1, len(around)), around.queries.hidden
            assert hidden is not None
            asking, places = np.nonzero(around.distances <= hidden[:, None])
            np.minimum.at(turns, around.rows[asking, places], turn[asking])
            np.minimum.at(turns, around.queries.own_rows, turn)  # type: ignore[arg-type]
        held = turns < np.partition(turns, n_rows // 2)[n_rows // 2]
        if held.sum() > _LEAST_HELD:
            steering, checking = (
                part[np.flatnonzero(held[part.own_rows])] for part in (steering, checking)
            )
            kinds = [kinds[0][np.flatnonzero(held[kinds[0].queries.own_rows])]]
        return Samples(steering, checking, kinds), np.flatnonzero(~held)

    def settle(self, searcher: Searcher, samples: Samples) -> tuple[Searcher, Recall]:
        """Choose the probing and audit it. Where no forecast meets the target, search is exact."""
        question, recall, workers = self.question, self.recall, self._workers
        steering, workers.stage = samples.steering, "Steering"
        if self._workload.is_join:
            probing = for_one_call(searcher, question, recall, steering, self.rng, workers)
        else:
            probing = for_every_call(
                searcher, question, recall, steering, samples.kinds, self.rng, workers
            )
        if probing is None:
            return replace(searcher, probing=Probing(exact=True)), EXACT
        searcher = replace(searcher, probing=probing)
        return searcher, audit(searcher, samples.checking, question, workers)

    def _some(self, population: Queries, count: int) -> Queries:
        return population[
            self.rng.choice(len(population), min(count, len(population)), replace=False)
        ]

    def _enlarge(self, share: float) -> None:
        """Only `share` of the queries have a neighbour, and the rest say nothing."""
        if share == 1:
            return
        codec = self._brute.store.codec
        more = min(max(0.3 / max(share, 0.01), 1), 2 * codec.dim / codec.width, 4)
        # Too few cannot show a high target even without a miss, and the plan then overshoots.
        to_certify = queries_to_see_misses(self.recall, useful=0.65 * max(share, 0.25))
        self._n_steering = max(int(more * self._n_steering), to_certify)
        self._n_audit = int(more * self._n_audit)


def sample_sizes(recall: float, workload: Workload, question: Question) -> tuple[int, int]:
    """A larger sample costs exact searches, but lets the plan keep a thinner margin."""
    steering, checking = 1_400, 650
    if workload.is_join:
        # The queries of a radius say less, since their pairs are spread so unevenly.
        steering = int(np.clip(workload.n_queries / 150, 400, 1_000) * (1 if question.k else 2))
        checking = int(np.clip(workload.n_queries / 150, 400, 1_000))
    to_see_misses = queries_to_see_misses(recall)
    return max(steering, to_see_misses), max(checking, to_see_misses // 2)


def _brute_force(store: Store, workers: Workers) -> Plan:
    order = np.arange(len(store), dtype=np.uint32)
    store = store.take(order, workers)
    return Plan(Searcher(store, (Table.single_cell(store),), Probing(exact=True)), order, EXACT)


def _exact(pilot: Pilot, shape: Shape) -> Plan:
    if shape.n_cells == 1:
        return _brute_force(pilot.store, pilot.workers)
    store, tables, order = fill_tables(pilot.store, [pilot.tree], pilot.workers)
    return Plan(Searcher(store, tables, Probing(exact=True)), order, EXACT)
