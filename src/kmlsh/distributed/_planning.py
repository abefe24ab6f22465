"""Plans a join from samples, which are all that this process sees of the vectors.

Neighbours are lost in two places: a query may not visit their part, and the part's own tables may
miss them. Each is allowed a share of the loss, so that the product of the two meets the target.
"""

from dataclasses import dataclass, replace

import numpy as np

from kmlsh._base.arrays import Doubles
from kmlsh._base.workers import Workers
from kmlsh._recall.pilot import Workload
from kmlsh._recall.planner import sample_sizes
from kmlsh._recall.sample import draw_by_crowding, pool_size
from kmlsh._recall.steering import GENEROUS_REACH, certified_reach
from kmlsh._rows.store import Store
from kmlsh._tables.search import count_within
from kmlsh._tables.searcher import Probing, Queries, Searcher
from kmlsh.distributed._audit import Truth, find_truths
from kmlsh.distributed._blocks import Blocks, NumberedRows
from kmlsh.distributed._job import Job
from kmlsh.distributed._regions import Partition, Regions
from kmlsh.distributed._running import Runner

_ROUTING_SHARE = 0.4  # of the loss
_FEWEST_CELLS, _CELLS_PER_PART, _ROWS_PER_CELL = 256, 8, 32
_SAMPLE_ROWS, _SAMPLE_BYTES = 1 << 15, 1 << 25  # unless the cells need more
_COUNTED_ROWS = 1 << 13  # of the sample, among which neighbours are counted
_SMALLEST_REACH = 1e-9  # with none at all, even an infinite ball would stay at home


@dataclass(frozen=True)
class ClusterPlan:
    partition: Partition
    local_recall: float  # the target inside each part
    checking: Truth | None  # the audit's sample, which steered nothing; None if the join is exact


def plan(job: Job, stored: Blocks, queries: Blocks, runner: Runner) -> ClusterPlan:
    rng = np.random.default_rng(job.seed)
    n_parts = -(-len(stored) // job.part_rows)
    n_cells = max(_FEWEST_CELLS, _CELLS_PER_PART * n_parts)
    affordable = min(_SAMPLE_ROWS, _SAMPLE_BYTES // stored.row_bytes)
    n_sampled = max(affordable, _ROWS_PER_CELL * n_cells, 4 * (job.question.k or 0) * n_parts)
    routed = 1 - _ROUTING_SHARE * (1 - job.recall)
    n_steering, n_audit = sample_sizes(routed, Workload(len(queries), is_join=True), job.question)
    n_pooled = max(n_steering + n_audit, min(pool_size(n_steering, job.question), affordable))
    sample, pool = _draw(stored, n_sampled, queries, n_pooled, rng, runner)

    with Workers() as workers:
        store = Store.of(sample.values, job.metric, workers)
        neighbours = _neighbours(job, sample, sample, store, len(stored), workers)
        pairs = neighbours / 2 / job.part_pairs if job.self_join else np.zeros(len(sample))
        loads = np.column_stack([np.full(len(sample), 1 / job.part_rows), pairs])
        loads *= len(stored) / len(sample)
        n_cells = min(n_cells, -(-len(sample) // _ROWS_PER_CELL))
        regions = Regions.train(job, sample, store, loads, n_cells, rng, workers)

        checking, local_recall = None, job.recall
        if job.recall < 1:
            crowding = _neighbours(job, pool, sample, store, len(stored), workers)
            cut = len(pool) * n_steering // (n_steering + n_audit)
            drawn = [
                _weighted(pool[:cut], crowding[:cut], n_steering, rng),
                _weighted(pool[cut:], crowding[cut:], n_audit, rng),
            ]
            steering, checking = find_truths(job, stored, drawn, rng, runner)
            if len(regions) > 1:
                regions = replace(regions, probing=Probing(reach=GENEROUS_REACH))
                regions = _steered(job, regions, steering, stored, routed, runner, workers)
                local_recall = job.recall / routed

        partition = Partition.cut(job, regions, sample, loads, workers)
        if not job.self_join:
            sample, neighbours = pool, _neighbours(job, pool, sample, store, len(stored), workers)
        partition = partition.with_visitor_bins(sample, len(queries), neighbours, workers)
    return ClusterPlan(partition, local_recall, checking)


def _draw(
    stored: Blocks,
    n_sampled: int,
    queries: Blocks,
    n_pooled: int,
    rng: np.random.Generator,
    runner: Runner,
) -> tuple[NumberedRows, NumberedRows]:
    """Stored rows to train on, and a pool of queries, each in random order."""
    sampled = rng.choice(len(stored), min(n_sampled, len(stored)), replace=False)
    pooled = rng.choice(len(queries), min(n_pooled, len(queries)), replace=False)
    if queries is not stored:
        return stored.fetch(sampled, runner, "Sampling"), queries.fetch(pooled, runner, "Sampling")
    both = stored.fetch(np.concatenate([sampled, pooled]), runner, "Sampling")
    return both[: len(sampled)], both[len(sampled) :]


def _neighbours(
    job: Job,
    rows: NumberedRows,
    sample: NumberedRows,
    store: Store,
    n_stored: int,
    workers: Workers,
) -> Doubles:
    """A rough count of each row's neighbours within the radius, from those in the sample."""
    if job.question.radius is None:
        return np.zeros(len(rows))
    counted = np.arange(min(len(sample), max(_COUNTED_ROWS, len(sample) // 4)))
    searcher = Searcher.brute_force(store.take(counted, workers))
    counts = count_within(searcher, Queries(rows.values), job.question.radius, workers)
    if job.self_join:
        counts = np.maximum(counts - np.isin(rows.numbers, sample.numbers[counted]), 0)
    return counts * (n_stored / len(counted))


def _weighted(
    pool: NumberedRows, crowding: Doubles, size: int, rng: np.random.Generator
) -> tuple[NumberedRows, Doubles]:
    if len(pool) <= size:
        return pool, np.ones(len(pool))
    drawn, weights = draw_by_crowding(crowding, size, rng)
    return pool[drawn], weights


def _steered(
    job: Job,
    regions: Regions,
    steering: Truth,
    stored: Blocks,
    recall: float,
    runner: Runner,
    workers: Workers,
) -> Regions:
    """The regions with the least reach that brings this share of the neighbours together."""
    sample = steering.sample
    if not len(sample):
        return regions
    asking = sample.queries.vectors()[np.nonzero(sample.kept)[0]]
    wanted = stored.fetch(
        sample.neighbours[sample.kept].astype(np.int64), runner, "Steering"
    ).values
    homes, goals = regions.homes(asking, workers), regions.homes(wanted, workers)
    if job.each_pair_once:  # the row in the earlier region is the one that travels
        asking = np.where((homes > goals)[:, None], wanted, asking)
        goals = np.maximum(homes, goals)
    needs = np.zeros(sample.neighbours.shape)
    needs[sample.kept] = regions.reach_needed(asking, goals, workers)
    reach = max(certified_reach(sample, needs, recall), _SMALLEST_REACH)
    return replace(regions, probing=Probing(reach=reach))
