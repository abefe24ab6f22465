"""Plans a join from samples, which are all that this process sees of the vectors.

Neighbours are lost in two places: a query may not visit their part, and the part's own tables may
miss them. Each is allowed a share of the loss, so that the product of the two meets the target.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from kmlsh._base.arrays import Doubles, Mask, Matrix
from kmlsh._base.workers import Workers
from kmlsh._recall.pilot import Workload
from kmlsh._recall.planner import sample_sizes
from kmlsh._recall.sample import Sample, draw_by_crowding, pool_size, queries_to_see_misses
from kmlsh._recall.steering import FEW_QUERIES, GENEROUS_REACH, certified_reach
from kmlsh._rows.codec import Codec, rounding_of
from kmlsh._rows.store import Store
from kmlsh._tables.search import count_within
from kmlsh._tables.searcher import Probing, Queries, Searcher
from kmlsh.distributed._audit import ExactSearch, Truth, find_truths
from kmlsh.distributed._blocks import Blocks, NumberedRows
from kmlsh.distributed._job import Job
from kmlsh.distributed._regions import Partition, Regions, travels
from kmlsh.distributed._running import Runner

_ROUTING_SHARE = 0.4  # of the loss
_FEWEST_CELLS, _CELLS_PER_PART, _ROWS_PER_CELL = 256, 4, 32
_SAMPLE_ROWS, _SAMPLE_BYTES = 1 << 15, 1 << 25  # unless the cells need more
_COUNTED_ROWS = 1 << 13  # of the sample, among which neighbours are counted
_SMALLEST_REACH = 1e-9  # with none at all, even an infinite ball would stay at home
_FEWEST_SEEN = 4  # neighbours among those, that show a crowd
_RADIUS_QUERIES = 2  # times the usual sample, since few queries have a neighbour
_ENOUGH = 90  # queries with a neighbour; fewer would steer by chance
_DEVIATIONS = 4.5  # of rounding along a pair, that its codes are allowed
_WORTH_CODES = 0.7  # of the vectors' bytes; codes go first if all then moves less than this


class Screen(NamedTuple):
    codec: Codec
    radius: float  # in steps


@dataclass(frozen=True)
class ClusterPlan:
    partition: Partition
    local_recall: float  # the target inside each part
    checking: Truth | None  # the audit's sample, which steered nothing; None if the join is exact
    screen: Screen | None  # if the rows travel as codes first


class _Pairs(NamedTuple):
    """A sample's queries and kept neighbours, as vectors."""

    sample: Sample
    asking: Matrix
    wanted: Matrix

    @classmethod
    def of(cls, sample: Sample, wanted: Matrix) -> Self:
        return cls(sample, sample.queries.vectors()[np.nonzero(sample.kept)[0]], wanted)

    def reach(self, job: Job, regions: Regions, workers: Workers) -> float:
        sample, asking, wanted = self
        homes, goals = regions.homes(asking, workers), regions.homes(wanted, workers)
        if job.each_pair_once:
            goes = travels(homes, goals)
            asking, goals = np.where(goes[:, None], asking, wanted), np.where(goes, goals, homes)
        needs = np.zeros(sample.neighbours.shape)
        needs[sample.kept] = regions.reach_needed(asking, goals, workers)
        return certified_reach(sample, needs, _routed(job))


@dataclass(frozen=True)
class Survey:
    """Stored rows to train on, and a pool of queries, each in random order."""

    job: Job
    stored: Blocks
    n_queries: int
    sample: NumberedRows
    store: Store  # of the sample
    neighbours: Doubles  # a rough count of each sampled row's
    pool: NumberedRows
    rng: np.random.Generator

    @classmethod
    def of(cls, job: Job, stored: Blocks, queries: Blocks, runner: Runner) -> Self:
        rng, n_parts = np.random.default_rng(job.seed), -(-len(stored) // job.part_rows)
        affordable = min(_SAMPLE_ROWS, _SAMPLE_BYTES // stored.row_bytes)
        n_sampled = _ROWS_PER_CELL * _n_cells(job, len(stored))
        n_sampled = max(affordable, n_sampled, 4 * (job.question.k or 0) * n_parts)
        n_steering, n_audit = _sample_sizes(job, len(queries))
        n_pooled = max(n_steering + n_audit, min(pool_size(n_steering, job.question), affordable))
        sampled = rng.choice(len(stored), min(n_sampled, len(stored)), replace=False)
        pooled = rng.choice(len(queries), min(n_pooled, len(queries)), replace=False)
        if queries is stored:
            both = stored.at_places(np.concatenate([sampled, pooled]), runner, "Sampling")
            sample, pool = both[: len(sampled)], both[len(sampled) :]
        else:
            sample = stored.at_places(sampled, runner, "Sampling")
            pool = queries.at_places(pooled, runner, "Sampling")
        with Workers() as workers:
            # Short codes route sooner. Exact routing needs a bound on every row's rounding.
            radius = job.question.radius if job.recall < 1 else None
            store = Store.of(sample.values, job.metric, workers, radius, narrow=radius is not None)
            neighbours = _neighbours(job, sample, sample, store, len(stored), workers)
        return cls(job, stored, len(queries), sample, store, neighbours, pool, rng)

    def crowded(self, least: float) -> Mask:
        """The sampled rows that have so many neighbours, beyond mere chance."""
        one_seen = len(self.stored) / _n_counted(self.sample)
        return self.neighbours >= max(least, _FEWEST_SEEN * one_seen)

    def plan(self, runner: Runner) -> ClusterPlan:
        job, stored, sample, store, rng = self.job, self.stored, self.sample, self.store, self.rng
        pairs = self.neighbours * (job.self_join and job.lists_all) / job.part_pairs
        loads = np.column_stack([np.full(len(sample), 1 / job.part_rows), pairs])
        loads *= len(stored) / len(sample)
        n_cells = min(_n_cells(job, len(stored)), -(-len(sample) // _ROWS_PER_CELL))
        checking, local_recall, screen = None, job.recall, None
        with Workers() as workers:
            regions = Regions.train(job, sample, store, loads, n_cells, rng, workers)
            crowding = _neighbours(job, self.pool, sample, store, len(stored), workers)
            if job.recall < 1:
                steering, checking, share = self._truths(crowding, runner, workers)
                numbers = steering.neighbours[steering.kept].astype(np.int64)
                known = _Pairs.of(steering, stored.numbered(numbers, runner, "Steering").values)
                screen = self._screen(share, known, workers)
                if len(regions) > 1:
                    regions = self._steered(regions, known, workers)
                    local_recall = job.recall / _routed(job)
            partition = Partition.cut(job, regions, sample, loads, workers)
            asking, counts = (sample, self.neighbours) if job.self_join else (self.pool, crowding)
            counts = counts * job.lists_all
            partition = partition.with_visitor_bins(asking, self.n_queries, counts, workers)
        return ClusterPlan(partition, local_recall, checking, screen)

    def _truths(
        self, crowding: Doubles, runner: Runner, workers: Workers
    ) -> tuple[Sample, Truth, float]:
        """For steering and for the audit, and the share of the queries that have a neighbour."""
        job, pool = self.job, self.pool
        n_steering, n_audit = _sample_sizes(job, self.n_queries)
        cut = len(pool) * n_steering // (n_steering + n_audit)
        drawn = [
            _weighted(pool[:cut], crowding[:cut], n_steering, self.rng),
            _weighted(pool[cut:], crowding[cut:], n_audit, self.rng),
        ]
        search = ExactSearch.like(job, self.store, self.rng, workers)
        steering, checking = find_truths(search, self.stored, drawn, self.rng, runner)
        return steering.sample, checking, float(steering.sample.weights.sum()) / max(cut, 1)

    def _screen(self, share: float, known: _Pairs, workers: Workers) -> Screen | None:
        """Rounding errors seldom point along a pair. The audit counts the pairs where they do."""
        if self.job.question.radius is None:
            return None
        store = Store.of(self.sample.values, self.job.metric, workers)
        codec, steps = store.codec, float(store.codec.steps(self.job.radius))
        if not codec.as_bytes or codec.width / self.stored.row_bytes + share > _WORTH_CODES:
            return None
        errors = store.rounding, rounding_of(codec.encode(self.pool.values))
        along = min(_DEVIATIONS / math.sqrt(codec.dim), 1) * math.hypot(*errors)
        likely = math.sqrt(steps * steps + 2 * steps * along + math.hypot(*errors, along) ** 2)
        left, right = (codec.encode(rows).codes.values for rows in (known.asking, known.wanted))
        seen = np.linalg.norm(left.astype(np.float64) - right, axis=1).max(initial=0)
        return Screen(codec, max(likely, float(seen)) * (1 + 1e-9))

    def _steered(self, regions: Regions, known: _Pairs, workers: Workers) -> Regions:
        """The regions with the least reach that brings their share of the neighbours together."""
        job, regions = self.job, replace(regions, probing=Probing(reach=GENEROUS_REACH))
        judges = [known] * (len(known.sample) >= (1 if job.question.k else FEW_QUERIES))
        # The farthest of n pairs leaves out about one in n, which must be well below the allowance.
        enough = max(_ENOUGH, 2 / (1 - _routed(job)))
        if len(known.sample) < enough and job.question.radius is not None:
            judges.append(self._planted(known))
        reaches = [max(judge.reach(job, regions, workers), _SMALLEST_REACH) for judge in judges]
        return replace(regions, probing=Probing(reach=max(reaches, default=GENEROUS_REACH)))

    def _planted(self, known: _Pairs) -> _Pairs:
        """Rows moved towards others: as far as known pairs lie apart, or if few are, the radius."""
        job, metric, rng = self.job, self.store.codec.metric, self.rng
        count = 2 * queries_to_see_misses(_routed(job)) + 3 * _ENOUGH
        # The rows that trained the cells lie deeper in them than others do.
        rows, goals = (
            metric.points(some.values[rng.integers(len(some), size=count)])
            for some in (self.pool if job.self_join else self.sample, self.sample)
        )
        if len(known.sample) < FEW_QUERIES:
            moved = metric.moved(rows, goals, job.radius, rng)
        else:
            kept = known.sample.kept.sum(axis=1)
            chances = np.repeat(known.sample.weights / kept, kept)
            gaps = metric.points(known.asking) - metric.points(known.wanted)
            lengths = np.linalg.norm(gaps, metric.meaning.norm, axis=1)
            lengths = rng.choice(lengths, (count, 1), p=chances / chances.sum())
            moved = rows + lengths * metric.directions(goals - rows)
        ones, anywhere = np.ones(count), np.zeros((count, 1), np.uint32)
        return _Pairs(Sample(Queries(moved), ones, ones, ones * job.radius, anywhere), moved, rows)


def _routed(job: Job) -> float:
    """The share of the neighbours that must meet in some part."""
    return 1 - _ROUTING_SHARE * (1 - job.recall)


def _n_cells(job: Job, n_stored: int) -> int:
    return max(_FEWEST_CELLS, _CELLS_PER_PART * -(-n_stored // job.part_rows))


def _sample_sizes(job: Job, n_queries: int) -> tuple[int, int]:
    steering, checking = sample_sizes(_routed(job), Workload(n_queries, is_join=True), job.question)
    more = 1 if job.question.radius is None else _RADIUS_QUERIES
    return more * steering, more * checking


def _n_counted(sample: NumberedRows) -> int:
    return min(len(sample), max(_COUNTED_ROWS, len(sample) // 4))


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
    counted = np.arange(_n_counted(sample))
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
