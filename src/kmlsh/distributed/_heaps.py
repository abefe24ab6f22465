"""Sets aside the rows of a heap, before they could travel or be paired with each other.

Exact copies share the fate of the first in their block. Near-copies are dropped for a *leader*: a
row with no earlier one within the radius, which is therefore surely kept.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from dask import delayed

from kmlsh import _native
from kmlsh._base.arrays import Mask, Numbers
from kmlsh._base.workers import Workers
from kmlsh._joins.pruning import NONE, Matches, among_themselves
from kmlsh._rows.codec import Codec
from kmlsh._rows.store import encode_store
from kmlsh._rows.vectors import Vectors
from kmlsh._tables.search import BatchHits, Triples, pairs_within
from kmlsh._tables.searcher import Queries, Searcher
from kmlsh.distributed._blocks import Blocks, NumberedRows
from kmlsh.distributed._job import Job
from kmlsh.distributed._meetings import dense_labels
from kmlsh.distributed._planning import Survey
from kmlsh.distributed._running import Runner, Task, as_task, reduced

_MOST_TRIED, _MOST_HEAPS = 2_048, 256  # sampled rows, and the centres among them
_MOST_PASSES = 3  # a tight heap takes two: one finds its first row, and one shows that it leads


class BlockCopies(NamedTuple):
    """By position in a block."""

    copies: Numbers
    firsts: Numbers  # for each of those, its equal with the earliest turn
    zeros: Numbers


@dataclass(frozen=True)
class Copies:
    held: list[Task]  # the `BlockCopies` of each block
    distinct: Mask

    @classmethod
    def of(cls, blocks: Blocks, runner: Runner) -> Self:
        stage, distinct = "Finding copies", np.ones(len(blocks), bool)
        held = list(runner.persist(stage, list(map(delayed(_copies_in), blocks.tasks))))
        for span, copies in zip(blocks.spans, runner.each(stage, _copies, held), strict=True):
            distinct[span][copies] = False
        return cls(held, distinct)


def _copies_in(block: NumberedRows) -> BlockCopies:
    groups = _native.first_copies(block.values)
    if block.labels is not None:
        groups = _native.first_copies(np.column_stack([groups, block.labels]))
    order, least = block.by_turn(), np.full(len(block), len(block))
    np.minimum.at(least, groups[order], np.arange(len(block)))
    firsts = order[least[groups]]
    copies = np.flatnonzero(firsts != np.arange(len(block)))
    zeros = np.flatnonzero(block.values[:, 0] == 0)
    zeros = zeros[~block.values[zeros].any(axis=1)]
    return BlockCopies(*(rows.astype(np.uint32) for rows in (copies, firsts[copies], zeros)))


def _copies(found: BlockCopies) -> Numbers:
    return found.copies


def find_leaders(survey: Survey, runner: Runner) -> NumberedRows:
    """Those of the heaps that would fill much of a part. A pass goes to ever earlier rows."""
    job = survey.job
    centres = survey.sample[np.flatnonzero(survey.crowded(job.part_rows / 2))[:_MOST_TRIED]]
    if not len(centres):
        return centres
    with Workers() as workers:
        how = dense_labels(centres), [job.radius], job.goal, workers
        (apart,) = among_themselves(centres.values, centres.turns(), *how)
    centres, leaders = centres[apart.keep][:_MOST_HEAPS], [centres[:0]]
    for _ in range(_MOST_PASSES):
        shared = list(map(as_task, (job, survey.store.codec, centres)))
        found = [delayed(_earliest_near)(*shared, block) for block in survey.stored.tasks]
        (firsts,) = runner.compute("Thinning heaps", [reduced(_earliest, [shared[-1], *found])])
        leaders.append(centres[firsts.numbers == centres.numbers])
        known = np.isin(firsts.numbers, NumberedRows.joined(leaders).numbers)
        centres = firsts[np.setdiff1d(np.unique(firsts.numbers, True)[1], np.flatnonzero(known))]
        if not len(centres):
            break
    return NumberedRows.joined(leaders).in_order()


def _near(job: Job, codec: Codec, few: NumberedRows, block: NumberedRows) -> Iterator[Triples]:
    """The rows of the block, on the left, around a few others."""

    def named(hits: BatchHits) -> Triples:
        pairs = Triples(hits.rows.astype(np.int64), hits.asked[hits.queries], hits.distances)
        if few.labels is None or block.labels is None:
            return pairs
        alike = block.labels[pairs.left] == few.labels[pairs.right]
        return Triples(*(column[alike] for column in pairs))

    with Workers(job.threads) as workers:
        searcher = Searcher.brute_force(encode_store(Vectors(block.values), codec, workers))
        yield from pairs_within(searcher, Queries(few.values), job.radius, workers, then=named)


def _earliest_near(
    job: Job, codec: Codec, centres: NumberedRows, block: NumberedRows
) -> NumberedRows:
    """For each centre, the block's first row within the radius, or else the centre."""
    order, turns = block.by_turn(), block.turns()
    least = np.full(len(centres), len(block))
    for pairs in _near(job, codec, centres, block):
        np.minimum.at(least, pairs.right, turns[pairs.left])
    found = block[order.take(least, mode="clip")]
    picks = np.arange(len(centres)) + len(centres) * (least < len(block))
    return NumberedRows.joined([centres, found])[picks]


def _earliest(*found: NumberedRows) -> NumberedRows:
    rows, count = NumberedRows.joined(found), len(found[0])
    return rows[rows.turns().reshape(-1, count).argmin(axis=0) * count + np.arange(count)]


def followers(job: Job, codec: Codec, leaders: NumberedRows, block: NumberedRows) -> NumberedRows:
    """The rows of the block near a leader, each paired with the nearest one."""
    nearest = Matches.none(len(block))
    nearest.offer(_near(job, codec, leaders, block))
    places = np.flatnonzero((nearest.rows != NONE) & ~np.isin(block.numbers, leaders.numbers))
    return block.paired(places, leaders.numbers[nearest.rows[places]], nearest.distances[places])
