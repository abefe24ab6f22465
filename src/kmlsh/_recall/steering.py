"""What a steering sample shows: how much may be missing, and how far a search must go."""

from bisect import bisect_left
from dataclasses import replace

import numpy as np

from kmlsh._base.arrays import Doubles
from kmlsh._base.workers import Workers
from kmlsh._recall.estimate import estimate
from kmlsh._recall.sample import Sample
from kmlsh._tables.search import nearest
from kmlsh._tables.searcher import Probing, Question, Searcher

GENEROUS_REACH = 1.0  # for want of a sample; a recall of 0.95 usually needs a half to nine tenths
MARGIN_Z = 2.5  # standard errors by which the sample must clear the target
FEW_QUERIES = 30
LOSSY_SHARE = 0.02  # of the misses that the target allows


def misses_shown(shares: Doubles, counts: Doubles, weights: Doubles, z: float = MARGIN_Z) -> float:
    """The most that may be missing, by a sample's arrays as `estimate` takes them.

    One too small to show a target even without a miss must have a tenth of the misses allowed.
    """
    seen = estimate(shares, counts, weights, z)
    return min(1 - seen.low, 10 * (1 - (seen.value or 0)))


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
