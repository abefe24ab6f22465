"""Prunes rows among themselves: the workers list pairs, and this process settles them in turn.

A meeting with too many pairs prunes its own rows, and lists only the pairs of those that it keeps.
The others are paired with themselves, as rows of which not all is known. Such a row is dropped if
a match of it is kept in the end, and otherwise stays *open*, as does a row that waits for an open
one. No open row is near a kept one, so the next round needs only the open rows.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from dask import delayed

from kmlsh import _native
from kmlsh._base.arrays import Flags, Longs, Mask, Numbers
from kmlsh._base.workers import Workers
from kmlsh._joins.pruning import among_themselves
from kmlsh._recall.estimate import EXACT, UNMEASURED, Recall
from kmlsh._tables.search import Triples
from kmlsh.distributed._audit import Truth
from kmlsh.distributed._blocks import Blocks, NumberedRows
from kmlsh.distributed._heaps import find_leaders, followers
from kmlsh.distributed._job import Job
from kmlsh.distributed._meetings import NO_PAIRS, Meeting, across, dense_labels, meetings
from kmlsh.distributed._parcels import parcel, record_of, shuffle, unpack
from kmlsh.distributed._planning import Survey
from kmlsh.distributed._running import Runner, Task, as_task

_KEPT, _OPEN = 1, 2  # fates, as in edges.hpp
_MARKS_A_BIN = 64  # pairs that are sampled to place its bounds

JobFor = Callable[[float, Blocks], Job]


class Choice(NamedTuple):
    kept: Mask
    pairs: list[Task]  # held; among them, every other row has a kept one within the radius
    recall: Recall


def choose(
    rows: Blocks, live: Mask, radii: Sequence[float], job_for: JobFor, runner: Runner
) -> Iterator[Choice]:
    """Among the `live` rows, for each radius. The recall is measured for the widest only."""
    if not live.any():
        yield from [Choice(live, [], EXACT)] * len(radii)
        return
    rows = rows.only(live)
    widest = _Round.of(job_for(max(radii), rows), rows, live, runner)
    for radius in radii:
        first = widest
        if widest.has_leaders and radius < max(radii):  # their followers have a say again
            first = _Round.of(job_for(radius, rows), rows, live, runner)
        fates, left, pairs = live.astype(np.uint8), rows, list(first.bins)
        first.settle(radius, fates, runner)
        while (waiting := fates == _OPEN).any():
            left, fates[waiting] = left.only(waiting).held(runner), _KEPT
            later = _Round.of(job_for(radius, left), left, waiting, runner)
            later.settle(radius, fates, runner)
            pairs += later.bins
        kept = fates.view(bool)
        yield Choice(
            kept, pairs, first.recall(kept, runner) if radius == max(radii) else UNMEASURED
        )


@dataclass(frozen=True)
class _Round:
    bins: Sequence[Task]  # held: later rows, in turn, each paired with an earlier one
    truth: Truth | None
    has_leaders: bool

    @classmethod
    def of(cls, job: Job, rows: Blocks, live: Mask, runner: Runner) -> Self:
        survey, followed = Survey.of(job, rows, rows, runner), list[Task]()
        if len(leaders := find_leaders(survey, runner)):
            shared = list(map(as_task, (job, survey.store.codec, leaders)))
            tasks = [delayed(followers)(*shared, block) for block in rows.tasks]
            followed, live = list(runner.persist("Thinning heaps", tasks)), live.copy()
            for numbers in runner.each("Thinning heaps", numbers_of, followed):
                live[numbers] = False
            rows = rows.only(live)
            survey = Survey.of(job, rows, rows, runner)
        plan = survey.plan(runner)
        tasks = list(map(delayed(_listed), meetings(plan, rows, rows, runner)))
        listed = [*followed, *runner.persist("Joining", tasks)]
        return cls(_in_turn(listed, job.part_pairs, runner), plan.checking, bool(followed))

    def settle(self, radius: float, fates: Flags, runner: Runner) -> None:
        for later, earlier in runner.each("Choosing rows", partial(_ends, radius), self.bins):
            _native.settle_rows(later, earlier, fates)

    def recall(self, kept: Mask, runner: Runner) -> Recall:
        """A true pair counts if it was listed or thinned, and its rows are not both kept."""
        if self.truth is None or not len(sample := self.truth.sample):
            return EXACT if self.truth is None else UNMEASURED
        own, others = np.broadcast_arrays(self.truth.rows[:, None], sample.neighbours)
        own, others = own[sample.kept], others[sample.kept].astype(np.int64)
        sought = delayed(np.array([_keys(own, others), _keys(own, own), _keys(others, others)]))
        tasks = [delayed(_holds)(pairs, sought) for pairs in self.bins]
        listed, *thinned = np.any(runner.compute("Measuring recall", tasks), axis=0)
        met = sample.kept.copy()
        met[sample.kept] = (listed | (thinned[0] & thinned[1])) & ~(kept[own] & kept[others])
        return sample.expected(met)


def numbers_of(rows: NumberedRows) -> Numbers:
    return rows.numbers.astype(np.uint32)


def _listed(meeting: Meeting) -> NumberedRows:
    rows = meeting.stored
    if (pairs := meeting.pairs(meeting.job.most_pairs)) is None:
        pairs = _thinned(meeting.job, rows)
    turns = rows.turns()
    swapped = turns[pairs.left] < turns[pairs.right]
    later, earlier = np.where(swapped, [pairs.right, pairs.left], [pairs.left, pairs.right])
    return rows.paired(later, rows.numbers[earlier], pairs.distances)


def _thinned(job: Job, rows: NumberedRows) -> Triples:
    """Kept rows lie apart, so few of them are near any row."""
    with Workers(job.threads, False) as workers:
        how = dense_labels(rows), [job.radius], job.goal, workers
        (pruned,) = among_themselves(rows.values, rows.turns(), *how)
        kept, lost = np.flatnonzero(pruned.keep), np.flatnonzero(~pruned.keep)
        parts = [NO_PAIRS, Triples(lost, lost, np.zeros(len(lost)))]
        parts.append(Triples(lost, pruned.match[lost], pruned.distances[lost]))
        for left, right, distances in across(job, rows[lost], rows[kept], workers):
            new = pruned.match[lost[left]] != kept[right]
            parts.append(Triples(lost[left[new]], kept[right[new]], distances[new]))
    return Triples(*map(np.concatenate, zip(*parts, strict=True)))


def _in_turn(listed: list[Task], size: int, runner: Runner) -> Sequence[Task]:
    """The same pairs in bins of about this size, by the turns of their later rows."""
    stride = size // _MARKS_A_BIN
    tasks = [delayed(_marks)(pairs, stride, seed) for seed, pairs in enumerate(listed)]
    marks = NumberedRows.joined(runner.compute("Ordering pairs", tasks))
    bounds = marks[marks.by_turn()[_MARKS_A_BIN::_MARKS_A_BIN]]
    shared, like = as_task(bounds), as_task(marks[:0])
    parcels = [delayed(_addressed)(pairs, shared) for pairs in listed]
    total = len(marks) * stride * record_of(marks).itemsize
    bins = shuffle(parcels, len(bounds) + 1, total / len(parcels))
    return runner.persist("Ordering pairs", [delayed(_sorted)(frame, like) for frame in bins])


def _marks(pairs: NumberedRows, stride: int, seed: int) -> NumberedRows:
    return pairs[np.arange(np.random.default_rng(seed).integers(stride), len(pairs), stride)]


def _addressed(pairs: NumberedRows, bounds: NumberedRows) -> Any:
    """The order is stable, so a row at a bound comes after it, with all of its pairs."""
    order = NumberedRows.joined([bounds, pairs]).by_turn()
    is_bound = order < len(bounds)
    return parcel(
        np.cumsum(is_bound, dtype=np.int64)[~is_bound], pairs, order[~is_bound] - len(bounds)
    )


def _sorted(frame: Any, like: NumberedRows) -> NumberedRows:
    pairs = unpack(frame, like)
    return pairs if pairs.ranks is None else replace(pairs[pairs.by_turn()], ranks=None)


def _ends(radius: float, pairs: NumberedRows) -> tuple[Numbers, Numbers]:
    near = pairs[pairs.values["distance"] <= radius]
    return numbers_of(near), np.ascontiguousarray(near.values["row"])


def _keys(left: Longs, right: Longs) -> Longs:
    return np.asarray(np.minimum(left, right) << 32 | np.maximum(left, right))


def _holds(pairs: NumberedRows, sought: Longs) -> Mask:
    return np.isin(sought, _keys(pairs.numbers, pairs.values["row"].astype(np.int64)))
