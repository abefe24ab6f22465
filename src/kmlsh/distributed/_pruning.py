"""`prune` on blocks: other tables have their say first, and each block gets a verdict."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from dask import delayed

from kmlsh._base import cautions
from kmlsh._base.arrays import Doubles, Flags, Longs, Mask, Numbers
from kmlsh._base.workers import Workers
from kmlsh._joins.matching import against_table, for_every_radius
from kmlsh._joins.pruning import NONE, Matches
from kmlsh._recall.estimate import EXACT, Recall, estimate, pooled, warn_if_short
from kmlsh._rows.store import Store
from kmlsh._tables.searcher import Question
from kmlsh.distributed._audit import ExactSearch, Truth, find_truths
from kmlsh.distributed._blocks import Blocks, NumberedRows
from kmlsh.distributed._choosing import Choice, choose, numbers_of
from kmlsh.distributed._heaps import BlockCopies, Copies
from kmlsh.distributed._job import Job
from kmlsh.distributed._meetings import Meeting, dense_labels, meetings
from kmlsh.distributed._parcels import parcel, shuffle, unpack
from kmlsh.distributed._planning import Survey
from kmlsh.distributed._running import Runner, Task

_MATCH = np.dtype([("distance", np.float64), ("source", np.int32), ("row", np.uint32)])
_NO_MATCHES = NumberedRows(np.empty(0, np.int64), np.empty(0, _MATCH))


class Verdict(NamedTuple):
    """On the rows of a block, with the meanings of `kmlsh.Pruned`."""

    keep: Mask
    match: Longs
    distances: Doubles
    source: Longs


class Outcome(NamedTuple):
    verdicts: list[Task]  # one for each block; they are made from what the workers hold
    n_dropped: int
    n_zeros: int  # zero vectors among those
    recall: Recall


@dataclass(frozen=True)
class Pruning:
    """All that `prune` is told but the radius. `options` are those of `Job.checked`."""

    rows: Blocks
    sources: list[Blocks] | None  # None without `against`
    within: bool
    options: dict[str, Any]
    runner: Runner

    def one(self, radius: float) -> Outcome:
        (outcome,) = self.at([radius])
        cautions.of_zeros(outcome.n_zeros)
        cautions.of_share_dropped(outcome.n_dropped, len(self.rows), self.rows.dim)
        return outcome

    def at(self, radii: Sequence[float]) -> Iterator[Outcome]:
        """The outcome for each radius, from joins at the widest, whose recall is measured."""
        copies, runner = Copies.of(self.rows, self.runner), self.runner
        if self.sources is None:
            choices = choose(self.rows, copies.distinct, radii, self._job, runner)
            for radius, own in zip(radii, choices, strict=True):
                yield self._outcome(radius, copies, None, own, [])
            return
        outside, truths = self._against(copies.distinct, radii)
        for radius in radii:
            live, choice = copies.distinct.copy(), None
            for rows in runner.each("Choosing rows", partial(_within, radius), outside):
                live[rows] = False
            recalls = [_recall_against(truth, live) for truth in truths if radius == max(radii)]
            if self.within:
                (choice,) = choose(self.rows, live, [radius], self._job, runner)
            yield self._outcome(radius, copies, outside, choice, recalls)

    def nearest(self, size: int) -> Doubles:
        """How far a sample of the rows are from their nearest other, whatever their labels."""
        rng, rows, runner = np.random.default_rng(self.options["seed"]), self.rows, self.runner
        places = rng.choice(len(rows), min(size, len(rows)), replace=False)
        sample, found = rows.at_places(places, runner, "Sampling"), []
        with Workers() as workers:
            codec = Store.of(sample.values, self.options["metric"], workers).codec
        own = [rows] * (len(rows) > 1 and (self.sources is None or self.within))
        for stored in filter(len, [*own, *(self.sources or ())]):
            job = replace(self._job(0, stored, stored is rows), question=Question(k=1))
            (truth,) = find_truths(
                ExactSearch(job, codec, None), stored, [(sample, np.ones(len(sample)))], rng, runner
            )
            found.append(truth.sample.radii)
        return np.min(found, axis=0) if found else np.zeros(1)

    def _job(self, radius: float, stored: Blocks, self_join: bool = True) -> Job:
        job = Job.checked(
            Question(radius),
            n_stored=len(stored),
            row_bytes=max(stored.row_bytes, self.rows.row_bytes),
            part_bytes=self.runner.part_bytes(),
            self_join=self_join,
            **self.options,
        )
        return replace(job, lists_all=False)

    def _against(
        self, live: Mask, radii: Sequence[float]
    ) -> tuple[Sequence[Task], list[Truth | None]]:
        """Held for each block: its rows' matches in any source, which serve every radius."""
        runner, rows, bounds = self.runner, self.rows.only(live), delayed(self.rows.bounds)
        parcels, truths = list[Task](), list[Truth | None]()
        for place, source in enumerate(self.sources or ()):
            if len(source):
                stored = source.only(Copies.of(source, runner).distinct)
                job = self._job(max(radii), stored, self_join=False)
                plan = Survey.of(job, stored, rows, runner).plan(runner)
                met = meetings(plan, stored, rows, runner)
                tasks = [delayed(_matches_in)(meeting, radii, place, bounds) for meeting in met]
                parcels += runner.persist("Joining", tasks)
                truths.append(plan.checking)
        return self._by_block(parcels), truths

    def _by_block(self, parcels: list[Task]) -> Sequence[Task]:
        most = len(self.rows) * _MATCH.itemsize
        bins = shuffle(parcels, len(self.rows.tasks), most / max(len(parcels), 1))
        return self.runner.persist("Choosing rows", list(map(delayed(_nearest_in), bins)))

    def _outcome(
        self,
        radius: float,
        copies: Copies,
        outside: Sequence[Task] | None,
        choice: Choice | None,
        recalls: list[tuple[Recall, int]],
    ) -> Outcome:
        sides = [] if outside is None else [outside]
        if choice is not None:
            shared = delayed(np.packbits(choice.kept)), delayed(self.rows.bounds)
            parcels = [delayed(_kept_matches)(pairs, radius, *shared) for pairs in choice.pairs]
            sides.append(self._by_block(parcels))
            recalls = [*recalls, (choice.recall, int(np.count_nonzero(~choice.kept)))]
        verdict = partial(delayed(_verdict), radius, self.sources is not None, choice is not None)
        verdicts = list(map(verdict, self.rows.spans, copies.held, *sides))
        tallies = self.runner.compute("Counting", list(map(delayed(_tally), verdicts, copies.held)))
        n_dropped, n_zeros = np.sum(tallies, axis=0).tolist()
        recall = pooled(recalls)
        warn_if_short(recall, self.options["recall"], stacklevel=5)
        return Outcome(verdicts, n_dropped, n_zeros, recall)


def _recall_against(truth: Truth | None, live: Mask) -> tuple[Recall, int]:
    """The share of the rows with a match that are dropped, and its weight among others."""
    n_dropped = int(np.count_nonzero(~live))
    if truth is None:
        return EXACT, n_dropped
    shares = np.where(live[truth.rows], 0.0, 1.0)
    return estimate(shares, np.ones(len(shares)), truth.sample.weights), n_dropped


def _addressed(rows: Longs, matches: Matches, source: int, bounds: Longs) -> Any:
    values = np.empty(len(rows), _MATCH)
    values["distance"], values["source"], values["row"] = matches.distances, source, matches.rows
    nearest = _nearest(NumberedRows(rows, values))
    return parcel(np.searchsorted(bounds, nearest.numbers, side="right") - 1, nearest)


def _matches_in(meeting: Meeting, radii: Sequence[float], source: int, bounds: Longs) -> Any:
    job, asking, stored = meeting.job, meeting.asking, meeting.stored
    found = Matches.none(len(asking))
    if meeting.passed is not None:
        found.offer(filter(None, [meeting.pairs()]))
    elif len(asking) and len(stored):
        with Workers(job.threads, False) as workers:
            sides = asking.values, stored.values, dense_labels(asking, stored)
            match = partial(against_table, *sides, goal=job.goal, workers=workers)
            found = for_every_radius(match, radii).matches
    near = found.rows != NONE
    matches = Matches(stored.numbers[found.rows[near]], found.distances[near])
    return _addressed(asking.numbers[near], matches, source, bounds)


def _kept_matches(pairs: NumberedRows, radius: float, kept_bits: Flags, bounds: Longs) -> Any:
    def is_kept(rows: Longs | Numbers) -> Mask:
        return np.asarray(kept_bits[rows >> 3] >> (7 - (rows & 7)) & 1, bool)

    near = pairs.values["distance"] <= radius
    pairs = pairs[near & is_kept(pairs.values["row"]) & ~is_kept(pairs.numbers)]
    matches = Matches(pairs.values["row"], pairs.values["distance"])
    return _addressed(pairs.numbers, matches, NONE, bounds)


def _nearest(matches: NumberedRows) -> NumberedRows:
    """Each row's nearest; of equals, the lowest in the first source."""
    fields = [matches.values[name] for name in ("row", "source", "distance")]
    order = np.lexsort([*fields, matches.numbers])
    return matches[order[np.unique(matches.numbers[order], return_index=True)[1]]]


def _nearest_in(frame: Any) -> NumberedRows:
    return _nearest(unpack(frame, _NO_MATCHES))


def _within(radius: float, matches: NumberedRows) -> Numbers:
    return numbers_of(matches[matches.values["distance"] <= radius])


def _verdict(
    radius: float,
    is_against: bool,
    within: bool,
    span: slice,
    found: BlockCopies,
    *sides: NumberedRows,
) -> Verdict:
    numbers = np.arange(span.start, span.stop)
    match, source = np.full((2, len(numbers)), NONE)
    distances = np.full(len(numbers), np.inf)
    for side in sides:
        near = side[side.values["distance"] <= radius]
        for column, name in (match, "row"), (source, "source"), (distances, "distance"):
            column[near.numbers - span.start] = near.values[name]
    for column in match, source, distances:
        column[found.copies] = column[found.firsts]
    if within:
        alone = match[found.firsts] == NONE
        match[found.copies[alone]] = numbers[found.firsts[alone]]
        distances[found.copies[alone]] = 0
    keep = match == NONE
    if not is_against:
        match[keep], distances[keep] = numbers[keep], 0
    return Verdict(keep, match, distances, source)


def _tally(verdict: Verdict, found: BlockCopies) -> tuple[int, int]:
    return int((~verdict.keep).sum()), int((~verdict.keep[found.zeros]).sum())
