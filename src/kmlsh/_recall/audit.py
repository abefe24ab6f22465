"""Measures what a search really returns against a sample's true neighbours."""

from dataclasses import replace

import numpy as np

from kmlsh._base.arrays import Matrix, Numbers
from kmlsh._base.workers import Workers
from kmlsh._recall.estimate import Recall, estimate
from kmlsh._recall.sample import Sample
from kmlsh._store.store import Store
from kmlsh._tables.batch import Target
from kmlsh._tables.queries import Queries, Question
from kmlsh._tables.search import BatchHits, nearest, pairs_within


def audit(
    target: Target,
    sample: Sample,
    question: Question,
    workers: Workers,
    *,
    later_only: bool = False,
) -> Recall:
    """`later_only`: the search is a self-join, which seeks each pair from its earlier row."""
    workers.stage = "Measuring recall"
    if question.k is not None:
        distances, _ = nearest(target, sample.queries, question.k, workers)
        return estimate(sample.shares_found(distances), sample.counts, sample.weights)
    assert question.radius is not None
    if not later_only:
        return sample.recall(
            _found(target, sample.queries, sample.neighbours, question.radius, workers)
        )
    queries, wanted = from_earlier_rows(sample, target.store)
    found = np.zeros(sample.neighbours.shape, bool)
    found[sample.kept] = _found(target, queries, wanted, question.radius, workers)[:, 0]
    return sample.recall(found)


def from_earlier_rows(sample: Sample, store: Store) -> tuple[Queries, Numbers]:
    """The kept pairs of stored rows, as a query for the earlier row and a column of the later."""
    own = sample.own_rows[:, None]
    earlier = np.minimum(own, sample.neighbours)[sample.kept]
    later = np.maximum(own, sample.neighbours)[sample.kept]
    return Queries(store.vectors, earlier, earlier, later_only=True), later[:, None]


def _found(
    target: Target, queries: Queries, wanted: Numbers, radius: float, workers: Workers
) -> Matrix:
    """Whether the range search of query i returns each of the rows wanted[i]."""
    allowed = np.zeros(len(target.store), np.uint8)
    allowed[wanted] = 1  # other hits are not needed, and do not affect these
    found = np.zeros(wanted.shape, bool)

    def mark(pairs: BatchHits) -> None:
        queries_of_hits = pairs.asked[pairs.queries]
        for column in range(wanted.shape[1]):
            found[queries_of_hits[wanted[queries_of_hits, column] == pairs.rows], column] = True

    for _ in pairs_within(replace(target, allowed=allowed), queries, radius, workers, then=mark):
        pass
    return found
