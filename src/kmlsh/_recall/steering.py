"""Sets the reach of a self-join to the least that a sample of its own rows shows to be enough."""

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import replace
from statistics import NormalDist

import numpy as np

from kmlsh._base.arrays import Doubles, Longs, Numbers
from kmlsh._base.workers import Workers
from kmlsh._native import Batch
from kmlsh._recall.estimate import Recall
from kmlsh._recall.sample import Sample
from kmlsh._tables.search import BatchHits, each_batch, nearest, pairs_within
from kmlsh._tables.searcher import Probing, Queries, Question, Searcher

GENEROUS_REACH = 1.0  # for want of a sample; a recall of 0.95 usually needs a half to nine tenths
MARGIN_Z = 2.5  # standard errors by which the sample must clear the target
FEW_QUERIES = 30
LOSSY_SHARE = 0.02  # of the misses that the target allows
# The same for sketches: if every neighbour lay on the rim of its ball, and as balls really fill.
_SKETCHES_AT_WORST, _SKETCHES_AS_A_RULE = 0.4, 0.04


def steer(
    searcher: Searcher,
    sample: Sample,
    question: Question,
    recall: float,
    workers: Workers,
    *,
    later_only: bool,
) -> Probing:
    """`later_only`: the join seeks each pair from its earlier row."""
    if not len(sample):
        return Probing(reach=GENEROUS_REACH)
    lossy, recall = choose_lossy(searcher, sample, question, recall, workers)
    searcher = replace(searcher, probing=replace(searcher.probing, lossy=lossy))

    def radii(batch: Batch, asked: Longs) -> Doubles:
        if question.k is not None:
            return batch.kth_at_home(question.k)
        return np.full(len(asked), searcher.store.codec.steps(question.radius or 0))

    needs = np.zeros(sample.neighbours.shape)
    if later_only:
        queries, wanted = _from_earlier_rows(searcher, sample)
        needs[sample.kept] = reaches_needed(searcher, queries, wanted[:, None], radii, workers)[
            :, 0
        ]
    else:
        entries = 4 * (question.k or 1)
        needs = reaches_needed(searcher, sample.queries, sample.neighbours, radii, workers, entries)
    if searcher.probing.by_density and not needs[sample.kept].any():  # nothing shows how far to go
        return Probing(reach=GENEROUS_REACH)
    return replace(searcher.probing, reach=certified_reach(sample, needs, recall))


def choose_lossy(
    searcher: Searcher, sample: Sample, question: Question, recall: float, workers: Workers
) -> tuple[bool, float]:
    """Whether the lossy first pass loses next to nothing, and the recall left to the probes."""
    k, allowance = question.k, LOSSY_SHARE * (1 - recall)
    if k is None or not searcher.store.rounding or not len(sample):
        return False, recall
    lossy, proven = (
        nearest(replace(searcher, probing=Probing(lossy=choice)), sample.queries, k, workers)[0]
        for choice in (True, False)
    )
    harmless = bool(np.mean(lossy > proven[:, -1:]) <= allowance)
    return harmless, recall + harmless * allowance


def sketch_margin(searcher: Searcher, recall: float) -> tuple[float, float]:
    """The margin for this target, if there are sketches, and the recall left to the probes."""
    if searcher.tables[0].listed.sketches is None:
        return 0.0, recall
    margin = round(-NormalDist().inv_cdf(_SKETCHES_AT_WORST * (1 - recall)), 2)
    return margin, recall + _SKETCHES_AS_A_RULE * (1 - recall)


def certified_reach(sample: Sample, needs: Doubles, recall: float) -> float:
    """The least reach that clears `recall`, from the reach that each kept neighbour needs."""
    reaches = np.unique(needs[sample.kept])

    def certifies(place: int) -> bool:
        return sample.expected(needs <= reaches[place], MARGIN_Z).low >= recall

    place = bisect_left(range(len(reaches)), True, key=certifies)
    if place < len(reaches):
        return float(reaches[place]) * (1 + 1e-6)
    # The sample is too small to show this recall even without a miss. So go well past the reach
    # at which it has a tenth of the misses allowed; its very farthest pair would say too little.
    too_few = len(sample) < FEW_QUERIES or reaches[-1] == 0
    return max(1.2 * reach_for(sample, needs, nearly_all(recall)), GENEROUS_REACH if too_few else 0)


def reach_for(sample: Sample, needs: Doubles, recall: float) -> float:
    """The least reach with which the sample itself has this recall."""
    reaches = np.unique(needs[sample.kept])
    place = bisect_left(reaches, recall, key=lambda r: sample.expected(needs <= r).value or 0)
    return float(reaches[min(place, len(reaches) - 1)])


def nearly_all(recall: float) -> float:
    return 1 - (1 - recall) / 10


def reaches_needed(
    searcher: Searcher,
    queries: Queries,
    wanted: Numbers,
    radii: Callable[[Batch, Longs], Doubles],
    workers: Workers,
    entries: int = 1,
) -> Doubles:
    """The reach with which query i finds each of the rows wanted[i].

    `radii` sizes the balls of a batch in steps, and holds `entries` for each query meanwhile.
    """
    cells, needs = searcher.tables[0].labels_of(wanted), np.empty(wanted.shape)

    def measure(batch: Batch, asked: Longs) -> None:
        needs[asked] = batch.reach_needed(cells[asked], radii(batch, asked))

    each_batch(measure, searcher, queries, workers, entries=entries)
    return needs


def audit_each_pair_once(
    searcher: Searcher, sample: Sample, radius: float, workers: Workers
) -> Recall:
    """Runs the real search of each kept pair's earlier row. Other hits are not needed."""
    workers.stage = "Measuring recall"
    queries, wanted = _from_earlier_rows(searcher, sample)
    allowed, found = np.zeros(len(searcher.store), np.uint8), np.zeros(len(wanted), bool)
    allowed[wanted] = 1

    def mark(pairs: BatchHits) -> None:
        asked = pairs.asked[pairs.queries]
        found[asked[wanted[asked] == pairs.rows]] = True

    for _ in pairs_within(replace(searcher, allowed=allowed), queries, radius, workers, then=mark):
        pass
    met = np.zeros(sample.neighbours.shape, bool)
    met[sample.kept] = found
    return sample.expected(met)


def _from_earlier_rows(searcher: Searcher, sample: Sample) -> tuple[Queries, Numbers]:
    """The kept pairs of stored rows, as a query for the earlier row, and the later row."""
    own = sample.own_rows[:, None]
    earlier = np.minimum(own, sample.neighbours)[sample.kept]
    later = np.maximum(own, sample.neighbours)[sample.kept]
    return Queries(searcher.store.vectors, earlier, earlier, later_only=True), later
