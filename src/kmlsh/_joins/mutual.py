"""A kNN graph in which every distance serves both of its rows.

A row then finds a neighbour if either of the two probes the other's cell, so about half as many
probes give the same recall.
"""

from dataclasses import replace

import numpy as np

from kmlsh._base.arrays import Doubles, Longs, Numbers
from kmlsh._base.workers import Workers
from kmlsh._native import Batch
from kmlsh._recall.estimate import Recall, count_found
from kmlsh._recall.planner import Samples
from kmlsh._recall.sample import Sample
from kmlsh._recall.steering import LOSSY_SHARE, certified_reach, reaches_needed
from kmlsh._tables.search import each_batch
from kmlsh._tables.searcher import Queries, Searcher

_SHORTEST_LIST = 8  # that the native lists take


def mutual_graph(
    searcher: Searcher, queries: Queries, samples: Samples, k: int, recall: float, workers: Workers
) -> tuple[Doubles, Longs, Recall] | None:
    """The graph of the stored rows by their ids, or None if codes rank them too poorly."""
    assert searcher.ids is not None
    if searcher.store.rounding > 0 and not searcher.probing.lossy:
        return None
    lists = _Lists(searcher, queries, k, workers)
    steering, checking = samples.steering, samples.checking
    workers.stage = "Joining home cells"
    balls = lists.scan_homes()
    needs = _reaches_needed(searcher, queries, steering, balls, workers)
    allowance = LOSSY_SHARE * (1 - recall)
    reach = certified_reach(steering, needs, recall + allowance)
    workers.stage = "Joining cells in reach"
    lists.scan_reach(reach, balls)
    workers.stage = "Computing distances"
    distances, ids = lists.finish()

    def found(sample: Sample) -> Longs:
        assert searcher.ids is not None
        answers = distances[searcher.ids[sample.own_rows]]
        return count_found(sample.radii, np.arange(len(sample))[:, None], answers)

    lost = steering.shares_of(needs <= reach) - found(steering) / k
    if lost.mean() - 2 * lost.std() / np.sqrt(len(lost)) > allowance:
        return None
    return distances, ids, checking.measured(found(checking))


class _Lists:
    """The nearest rows so far of every stored row, by their codes."""

    def __init__(self, searcher: Searcher, queries: Queries, k: int, workers: Workers) -> None:
        self._target, self._queries, self._k, self._workers = searcher, queries, k, workers
        # Rounding reorders near ties, so a few more rows are kept than are wanted.
        lossless = searcher.store.codec.lattice and not searcher.store.rounding
        length = k if lossless else k + k // 4 + 2
        self._words = np.empty((len(queries), 1 + max(length, _SHORTEST_LIST)), np.uint64)
        limits = np.full(len(queries), np.iinfo(np.int32).max, np.int32)
        self._shared = k, length, self._words, limits

    def scan_homes(self) -> Doubles:
        """Returns each ball, in steps. Rows do not serve each other yet, so no order matters."""
        balls = np.empty(len(self._queries))

        def scan(batch: Batch, asked: Longs) -> None:
            self._words[asked] = np.iinfo(np.uint64).max
            balls[asked] = batch.share_homes(*self._shared)

        each_batch(scan, self._target, self._queries, self._workers)
        return balls

    def scan_reach(self, reach: float, balls: Doubles) -> None:
        def scan(batch: Batch, asked: Longs) -> None:
            batch.share_reach(*self._shared, balls[asked])

        searcher = replace(self._target, probing=replace(self._target.probing, reach=reach))
        each_batch(scan, searcher, self._queries, self._workers)

    def finish(self) -> tuple[Doubles, Longs]:
        """True distances and ids, with each row's list at the place of its id."""
        k, places = self._k, self._target.ids
        assert places is not None
        distances, ids = np.empty((len(places), k)), np.empty((len(places), k), np.int64)

        def settle(batch: Batch, asked: Longs) -> None:
            distances[places[asked]], ids[places[asked]] = batch.settle_shared(*self._shared)

        each_batch(settle, self._target, self._queries, self._workers, entries=4 * k)
        return distances, ids


def _reaches_needed(
    searcher: Searcher, queries: Queries, sample: Sample, balls: Doubles, workers: Workers
) -> Doubles:
    """For each kept pair, the lesser of the reaches with which its two rows find each other."""

    def needed(rows: Numbers, wanted: Numbers) -> Doubles:
        return reaches_needed(
            searcher, queries[rows], wanted, lambda _, asked: balls[rows[asked]], workers
        )

    own, others = sample.own_rows, sample.neighbours
    backward = needed(others.ravel(), np.repeat(own, others.shape[1])[:, None])
    return np.minimum(needed(own, others), backward.reshape(others.shape))
