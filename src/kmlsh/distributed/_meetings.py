"""Brings each part's members and visitors together, and lists their pairs within a radius.

Few rows have a near-duplicate. So where byte codes are much shorter than the vectors, the rows
first travel as codes. Only the *suspects*, whose codes pass with another's, then travel whole.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from dask import delayed

from kmlsh import _native
from kmlsh._base.arrays import Longs, Mask, Numbers, slices
from kmlsh._base.workers import Workers
from kmlsh._joins.cells import CellPairs, stored_rows
from kmlsh._joins.planned import Goal
from kmlsh._joins.pruning import label_parts
from kmlsh._joins.radius import plan_radius
from kmlsh._joins.self_pairs import self_pairs
from kmlsh._rows.codec import Codec
from kmlsh._rows.metric import Metric
from kmlsh._rows.store import Store
from kmlsh._tables.search import Triples
from kmlsh._tables.searcher import Question
from kmlsh.distributed._blocks import Blocks, NumberedRows
from kmlsh.distributed._job import Job
from kmlsh.distributed._parcels import PARCEL_BYTES, record_of, shuffle, unpack
from kmlsh.distributed._planning import ClusterPlan
from kmlsh.distributed._regions import Partition, coded
from kmlsh.distributed._running import Runner, Task, as_task

NO_PAIRS = Triples(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))


class Seats(NamedTuple):
    """The tasks that give one meeting's rows."""

    members: Task
    visitors: Task
    is_first: bool  # of its part's meetings


def seated(
    partition: Partition, stored: Blocks, queries: Blocks, as_codes: Codec | None = None
) -> list[Seats]:
    """Shuffles the rows."""
    self_join, shared = partition.job.self_join, as_task(partition)
    sides = [(stored, True, self_join), *[(queries, False, True)] * (not self_join)]
    parcels, total, likes, codec = [], 0.0, [], as_task(as_codes)
    for blocks, as_members, as_queries in sides:
        likes.append(coded(blocks.empty, as_codes))
        copies = max(1, as_members + as_queries * partition.visits)
        row_bytes = copies * record_of(likes[-1]).itemsize
        roles = {"as_members": as_members, "as_queries": as_queries, "as_codes": codec}
        for block, n_rows in zip(blocks.tasks, np.diff(blocks.offsets).tolist(), strict=True):
            for piece in slices(n_rows, max(1, int(PARCEL_BYTES / row_bytes))):
                parcels.append(delayed(Partition.send)(shared, block, piece, **roles))
        total += len(blocks) * row_bytes
    bins = shuffle(parcels, partition.n_bins, total / max(len(parcels), 1))
    member, visitor = (as_task(like) for like in (likes[0], likes[-1]))
    seats = []
    for part in range(partition.n_parts):
        members = delayed(unpack)(bins[part], member)
        first, end = partition.visitor_bins[part : part + 2]
        for place, visitors in enumerate(bins[first:end]):
            seats.append(Seats(members, delayed(unpack)(visitors, visitor), place == 0))
    return seats


class _Passed(NamedTuple):
    """What the codes of a meeting show, by row number."""

    suspects: tuple[Numbers, Numbers]  # among the asking rows, and among the stored ones
    pairs: tuple[Numbers, Numbers] | None  # None if there are too many


@dataclass(frozen=True)
class Meeting:
    """A pair's left end is a position among the `asking` rows, and its right among the `stored`.

    In a self-join both are all the rows. Two visitors meet elsewhere, and two members only once.
    """

    job: Job
    asking: NumberedRows
    stored: NumberedRows
    is_member: Mask | None  # for a self-join
    is_first: bool
    passed: tuple[Numbers, Numbers] | None  # the only pairs worth measuring, by row number

    @classmethod
    def of(
        cls,
        job: Job,
        members: NumberedRows,
        visitors: NumberedRows,
        is_first: bool,
        passed: _Passed | None = None,
    ) -> Self:
        pairs = None if passed is None else passed.pairs
        if not job.self_join:
            return cls(job, visitors, members, None, is_first, pairs)
        rows = NumberedRows.joined([members, visitors])
        order = np.argsort(rows.numbers, kind="stable")
        rows = rows[order]
        return cls(job, rows, rows, order < len(members), is_first, pairs)

    def pairs(self, most: float = np.inf) -> Triples | None:
        """None if it takes finding more than so many."""
        with Workers(self.job.threads, False) as workers:
            parts = [NO_PAIRS]
            for found in self._found(workers) if len(self.asking) and len(self.stored) else ():
                if (most := most - len(found.left)) < 0:
                    return None
                parts.append(self.own(found))
        return Triples(*map(np.concatenate, zip(*parts, strict=True)))

    def own(self, pairs: Triples) -> Triples:
        """Those that are this meeting's to list."""
        if self.is_member is None:
            return pairs
        left, right = self.is_member[pairs.left], self.is_member[pairs.right]
        ours = left | right if self.is_first else left ^ right
        return Triples(pairs.left[ours], pairs.right[ours], pairs.distances[ours])

    def _found(self, workers: Workers) -> Iterator[Triples]:
        job, asking, stored = self.job, self.asking, self.stored
        if self.passed is not None:
            yield self._measured(*self.passed, workers)
        elif self.is_member is None:
            yield from across(job, asking, stored, workers)
        elif self.is_first:
            yield from _among(job, stored, workers)
        else:
            sides = np.flatnonzero(~self.is_member), np.flatnonzero(self.is_member)
            for found in across(job, asking[sides[0]], stored[sides[1]], workers):
                yield _placed(found, *sides)

    def _measured(self, left: Numbers, right: Numbers, workers: Workers) -> Triples:
        lefts = np.searchsorted(self.asking.numbers, left)
        rights = np.searchsorted(self.stored.numbers, right)
        vectors, first = self.stored.values, 0
        if self.asking is not self.stored:
            vectors, first = np.vstack([vectors, self.asking.values]), len(vectors)
        rows = stored_rows(Store.of(vectors, self.job.metric, workers))
        ends = (first + lefts).astype(np.uint32), rights.astype(np.uint32)[:, None]
        distances = _native.measure_finalists(rows, *ends, 1)[0].ravel()
        near = distances <= self.job.radius
        return Triples(lefts[near], rights[near], distances[near])


def _placed(pairs: Triples, left: Longs, right: Longs) -> Triples:
    return Triples(left[pairs.left], right[pairs.right], pairs.distances)


def dense_labels(*sides: NumberedRows) -> Longs | None:
    """Those of each side in turn, numbered from 0 as the local joins take them."""
    if sides[0].labels is None:
        return None
    return np.unique(np.concatenate([side.labels for side in sides]), return_inverse=True)[1]


def _among(job: Job, rows: NumberedRows, workers: Workers) -> Iterator[Triples]:
    for part, cells in label_parts(dense_labels(rows)):
        places, vectors = np.arange(len(rows))[part], rows.values[part]
        if cells is None:
            join = self_pairs(vectors, job.radius, *job.goal, workers, audits=False).join
        else:
            join = CellPairs.of(Store.of(vectors, job.metric, workers), job.radius, [cells])
        for found in join.pairs(workers, batch_pairs=job.part_pairs):
            yield _placed(found, places, places)


def across(
    job: Job, asking: NumberedRows, stored: NumberedRows, workers: Workers
) -> Iterator[Triples]:
    """The pairs of an asking and a stored row, by position."""
    count = len(asking)
    for part, cells in label_parts(dense_labels(asking, stored)):
        places = np.arange(count + len(stored))[part]
        ours, theirs = places[places < count], places[places >= count] - count
        if not len(ours) or not len(theirs):
            continue
        X, Y = asking.values[ours], stored.values[theirs]
        if cells is None:
            for found in plan_radius(Y, X, job.radius, job.goal, workers).pairs(workers):
                yield _placed(found, ours, theirs)
        else:
            join = CellPairs.of(
                Store.of(np.vstack([X, Y]), job.metric, workers), job.radius, [cells]
            )
            for found in join.pairs(workers, places < count, places >= count, job.part_pairs):
                yield _placed(found, places, places - count)


def meetings(plan: ClusterPlan, stored: Blocks, queries: Blocks, runner: Runner) -> list[Task]:
    """Tasks that each give a `Meeting`. If codes go first, that is done by this call."""
    partition = plan.partition
    job = replace(partition.job, recall=plan.local_recall)
    screened: list[Task | None] = [None] * (partition.n_bins - partition.n_parts)
    if plan.screen is not None:
        goal = Goal(job.recall, Metric.euclidean.value, job.seed)
        by_codes = replace(job, question=Question(plan.screen.radius), **goal._asdict())
        shared = as_task(by_codes)
        seats = seated(partition, stored, queries, plan.screen.codec)
        tasks = [delayed(_screen)(shared, *some) for some in seats]
        screened = list(runner.persist("Comparing codes", tasks))
        asking = np.zeros(queries.bounds[-1], bool)
        met = asking if job.self_join else np.zeros(stored.bounds[-1], bool)
        for left, right in runner.each("Comparing codes", _suspects, screened):
            asking[left], met[right] = True, True
        stored, queries = stored.only(met), queries.only(asking)
    shared = as_task(job)
    return [
        delayed(Meeting.of)(shared, *some, passed)
        for some, passed in zip(seated(partition, stored, queries), screened, strict=True)
    ]


def _screen(job: Job, members: NumberedRows, visitors: NumberedRows, is_first: bool) -> _Passed:
    meeting = Meeting.of(job, members, visitors, is_first)
    asking, stored = (rows.numbers.astype(np.uint32) for rows in (meeting.asking, meeting.stored))
    if (pairs := meeting.pairs(job.most_pairs)) is None:
        return _Passed((asking, stored), None)
    left, right = asking[pairs.left], stored[pairs.right]
    return _Passed((np.unique(left), np.unique(right)), (left, right))


def _suspects(passed: _Passed) -> tuple[Numbers, Numbers]:
    return passed.suspects
