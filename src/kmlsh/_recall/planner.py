"""Builds the cheapest tables that meet a recall target, and measures them on other rows.

1. A few queries show whether exact search is about as cheap as anything else.
2. Two pilot tables and the Beta mixture choose the number of cells and tables.
3. The tables are trained and filled, and a steering sample sets how far queries reach.
4. An audit sample, which had no say in any of that, gives the recall that is reported.
"""

from dataclasses import dataclass, replace

import numpy as np

from kmlsh._base.arrays import Doubles, Longs, Matrix, Numbers
from kmlsh._base.workers import Workers
from kmlsh._recall.audit import audit
from kmlsh._recall.costs import CostModel, Workload
from kmlsh._recall.estimate import EXACT, Recall
from kmlsh._recall.pilot import Pilot, Shape, train_table
from kmlsh._recall.sample import Sample, draw_sample, pool_size, queries_to_see_misses
from kmlsh._recall.steering import steer
from kmlsh._store.codec import Codec
from kmlsh._store.store import Store
from kmlsh._tables.batch import Target
from kmlsh._tables.queries import Probing, Queries, Question
from kmlsh._tables.search import count_within, nearest
from kmlsh._tables.table import Table, fill_tables

SMALL_ROWS = 4_000  # up to here, brute force costs less than planning
_TYPICAL_QUERIES = 96
_WORTH_EXACTNESS = 1.3  # exact search is taken if it costs at most this much more


@dataclass(frozen=True)
class Evidence:
    """What an approximate plan rests on, for a caller that goes on to improve the search."""

    steering: Sample
    checking: Sample


@dataclass(frozen=True)
class Plan:
    """Row r of `target.store`, which owns its memory, was row order[r] of the data."""

    target: Target
    order: Numbers
    recall: Recall
    typical_radius: float | None = None  # the radius, or one that holds most queries' k neighbours
    evidence: Evidence | None = None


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
    population = Queries.stored(store) if queries is None else Queries(queries)
    few_queries = workload.is_join and len(population) <= SMALL_ROWS
    if len(store) <= SMALL_ROWS or few_queries or (question.k or 0) * 8 > len(store):
        return _brute_force(store, workers)
    rng = np.random.default_rng(seed)
    n_steering, n_audit = _sample_sizes(recall, workload)
    wanted = _TYPICAL_QUERIES + pool_size(n_steering + n_audit, question)
    pool = population[rng.choice(len(population), min(wanted, len(population)), replace=False)]
    cut = -(-len(pool) * n_steering // (n_steering + n_audit))
    steering_pool, audit_pool = pool[:cut], pool[cut:]

    brute = Target.brute_force(store)
    typical = steering_pool[:_TYPICAL_QUERIES]
    radii, counts = _balls(brute, typical, question, workers)
    costs = CostModel(store.codec, len(store), float(counts.mean()), workload)
    pilot = Pilot(store, typical, radii, costs, rng, workers)
    exact = pilot.exact_shape()
    if recall == 1 or exact.cost <= 2 * pilot.least_cost():
        return _exact(pilot, exact)

    share = 1.0 if question.radius is None else float(np.mean(counts > 0))
    n_steering, n_audit = _enlarged(n_steering, n_audit, share, recall, store.codec)
    steering = draw_sample(brute, steering_pool, question, n_steering, rng, workers)
    shape = pilot.best_shape(steering, question, recall)
    if exact.cost <= _WORTH_EXACTNESS * shape.cost:
        return _exact(pilot, exact)
    checking = draw_sample(brute, audit_pool, question, n_audit, rng, workers)
    planned = _approximate(pilot, shape, steering, checking, question, recall)
    return replace(planned, typical_radius=float(np.quantile(radii, 0.9, method="higher")))


def _sample_sizes(recall: float, workload: Workload) -> tuple[int, int]:
    """A larger sample costs exact searches, but lets the plan keep a thinner margin."""
    steering, checking = 1_400, 650
    if workload.is_join:
        steering = int(np.clip(workload.n_queries / 100, 400, 1_500))
        checking = int(np.clip(workload.n_queries / 150, 400, 1_000))
    to_see_misses = queries_to_see_misses(recall)
    return max(steering, to_see_misses), max(checking, to_see_misses // 2)


def _enlarged(
    steering: int, checking: int, share: float, recall: float, codec: Codec
) -> tuple[int, int]:
    """Sample sizes when only `share` of the queries have a neighbour; the rest say nothing."""
    if share == 1:
        return steering, checking
    affordable = min(2 * codec.dim / codec.width, 4)
    more = min(max(0.3 / max(share, 0.01), 1), affordable)
    # Too few cannot show a high target even without a miss, and the reach then overshoots.
    to_certify = queries_to_see_misses(recall, useful=0.65 * max(share, 0.25))
    return max(int(more * steering), to_certify), int(more * checking)


def _balls(
    brute: Target, queries: Queries, question: Question, workers: Workers
) -> tuple[Doubles, Doubles]:
    """Each query's radius and number of neighbours."""
    if question.k is not None:
        radii = nearest(brute, queries, question.k, workers)[0][:, -1]
        return radii, np.full(len(queries), float(question.k))
    assert question.radius is not None
    counts = count_within(brute, queries, question.radius, workers)
    return np.full(len(queries), question.radius), counts


def _brute_force(store: Store, workers: Workers) -> Plan:
    order = np.arange(len(store), dtype=np.uint32)
    store = store.take(order, workers)
    return Plan(Target(store, (Table.single_cell(store),), Probing(exact=True)), order, EXACT)


def _exact(pilot: Pilot, shape: Shape) -> Plan:
    if shape.n_cells == 1:
        return _brute_force(pilot.store, pilot.workers)
    store, tables, order = fill_tables(pilot.store, [pilot.tree], pilot.workers)
    return Plan(Target(store, tables, Probing(exact=True)), order, EXACT)


def _training_rows(pilot: Pilot, *samples: Sample) -> Longs | None:
    """Rows that stand in for new queries must not pull centroids towards themselves."""
    held = [sample.queries.own_rows for sample in samples if sample.queries.own_rows is not None]
    if pilot.costs.workload.self_join or not held:
        return None
    free = np.ones(len(pilot.store), bool)
    free[np.concatenate(held)[: len(free) // 2]] = False
    return np.flatnonzero(free)


def _approximate(
    pilot: Pilot,
    shape: Shape,
    steering: Sample,
    checking: Sample,
    question: Question,
    recall: float,
) -> Plan:
    workers, later_only = pilot.workers, pilot.costs.workload.later_only
    trees, among = [], _training_rows(pilot, checking, steering)
    for number in range(1, shape.n_tables + 1):
        workers.stage = f"Training table {number} of {shape.n_tables}"
        trees.append(
            train_table(pilot.store, shape.n_cells, shape.effort, pilot.rng, workers, among)
        )
    store, tables, order = fill_tables(pilot.store, trees, workers)
    new_rows = np.empty_like(order)
    new_rows[order] = np.arange(len(order), dtype=np.uint32)

    target = Target(store, tables, Probing(by_density=shape.by_density))
    steering, checking = steering.renumbered(new_rows), checking.renumbered(new_rows)
    probing = steer(target, steering, question, recall, workers, later_only=later_only)
    target = replace(target, probing=probing)
    measured = audit(target, checking, question, workers, later_only=later_only)
    return Plan(target, order, measured, evidence=Evidence(steering, checking))
