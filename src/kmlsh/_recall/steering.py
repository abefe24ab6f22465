"""Sets the reach of filled tables to the least that a sample shows to meet the target."""

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from kmlsh._base.arrays import Doubles, Longs, Numbers
from kmlsh._base.workers import Workers
from kmlsh._recall.audit import from_earlier_rows
from kmlsh._recall.sample import Sample
from kmlsh._tables.batch import Batch, Target
from kmlsh._tables.queries import Probing, Queries, Question
from kmlsh._tables.search import each_batch, nearest

GENEROUS_REACH = 1.0  # for want of a sample; a recall of 0.95 usually needs a half to nine tenths
MARGIN_Z = 2.5  # standard errors by which the sample must clear the target
FEW_QUERIES = 30
LOSSY_SHARE = 0.02  # of the misses that the target allows


def steer(
    target: Target,
    sample: Sample,
    question: Question,
    recall: float,
    workers: Workers,
    *,
    later_only: bool,
) -> Probing:
    """Takes the lossy first pass if it saves work and loses next to nothing on the sample."""
    if not len(sample):
        return Probing(reach=GENEROUS_REACH)
    allowance = LOSSY_SHARE * (1 - recall)
    lossy = (
        question.k is not None
        and target.store.rounding > 0
        and _lossy_misses(target, sample, question.k, workers) <= allowance
    )
    target = replace(target, probing=replace(target.probing, lossy=lossy))
    if lossy:
        recall += allowance
    needs = _needs(target, sample, question, workers, later_only=later_only)
    if target.probing.by_density and not needs[sample.kept].any():  # nothing shows how far to go
        return Probing(reach=GENEROUS_REACH)
    return replace(target.probing, reach=certified_reach(sample, needs, recall))


def _lossy_misses(target: Target, sample: Sample, k: int, workers: Workers) -> float:
    """The share of the neighbours in the home cells that the lossy pass drops."""

    def distances(*, lossy: bool) -> Doubles:
        at_home = replace(target, probing=Probing(lossy=lossy))
        return nearest(at_home, sample.queries, k, workers)[0]

    return float(np.mean(distances(lossy=True) > distances(lossy=False)[:, -1:]))


def _needs(
    target: Target, sample: Sample, question: Question, workers: Workers, *, later_only: bool
) -> Doubles:
    """The reach with which the search finds each kept neighbour."""

    def needed(queries: Queries, wanted: Numbers) -> Doubles:
        def ball(batch: Batch, _: Longs) -> Doubles:
            return batch.ball_for(question)

        return reaches_needed(target, queries, wanted, ball, workers, 4 * (question.k or 1))

    if not later_only:
        return needed(sample.queries, sample.neighbours)
    needs = np.zeros(sample.neighbours.shape)
    needs[sample.kept] = needed(*from_earlier_rows(sample, target.store))[:, 0]
    return needs


def certified_reach(sample: Sample, needs: Doubles, recall: float) -> float:
    """The least reach that clears `recall`, from the reach that each kept neighbour needs."""
    reaches = np.unique(needs[sample.kept])

    def certifies(place: int) -> bool:
        return sample.recall(needs <= reaches[place], MARGIN_Z).low >= recall

    place = bisect_left(range(len(reaches)), True, key=certifies)
    if place < len(reaches):
        return float(reaches[place]) * (1 + 1e-6)
    # The sample is too small to show this recall even without a miss. So go well past the reach
    # at which it has a tenth of the misses allowed; its very farthest pair would say too little.
    aim = nearly_all(recall)
    place = bisect_left(reaches, aim, key=lambda r: sample.recall_value(needs <= r))
    reach = float(reaches[min(place, len(reaches) - 1)])
    too_few = len(sample) < FEW_QUERIES or reaches[-1] == 0
    return max(1.2 * reach, GENEROUS_REACH if too_few else 0)


def nearly_all(recall: float) -> float:
    return 1 - (1 - recall) / 10


def reaches_needed(
    target: Target,
    queries: Queries,
    wanted: Numbers,
    ball: Callable[[Batch, Longs], Doubles],
    workers: Workers,
    entries: int = 1,
) -> Doubles:
    """The reach with which query i finds each of the rows wanted[i] in some table.

    `ball` sizes the balls of a batch, and holds `entries` for each query meanwhile.
    """
    cells = [table.labels()[wanted] for table in target.tables]
    needs = np.empty(wanted.shape)

    def measure(batch: Batch, asked: Longs) -> None:
        radii = ball(batch, asked)
        by_table = [
            batch.reach_needed(t, cells[t][asked], radii, target.probing) for t in range(len(cells))
        ]
        needs[asked] = np.min(by_table, axis=0)

    each_batch(measure, target, queries, workers, entries=entries)
    return needs
