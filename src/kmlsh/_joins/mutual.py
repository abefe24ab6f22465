"""A kNN graph in which every distance serves both of its rows.

A row then finds a neighbour if either of the two probes the other's cell, so about half as many
probes give the same recall.
"""

from dataclasses import replace

import numpy as np

from kmlsh import _native
from kmlsh._base.arrays import Doubles, Longs, Numbers
from kmlsh._base.workers import Workers
from kmlsh._recall.estimate import Recall, estimate
from kmlsh._recall.planner import Evidence
from kmlsh._recall.sample import Sample
from kmlsh._recall.steering import LOSSY_SHARE, certified_reach, reaches_needed
from kmlsh._tables.batch import Batch, Target
from kmlsh._tables.queries import Queries
from kmlsh._tables.search import each_batch

_SHORTEST_LIST = 8  # that the native lists take


def mutual_graph(
    target: Target, queries: Queries, evidence: Evidence, k: int, recall: float, workers: Workers
) -> tuple[Doubles, Longs, Recall] | None:
    """The graph of the stored rows in the target's ids, or None if codes rank them too poorly."""
    assert target.ids is not None
    if target.store.rounding > 0 and not target.probing.lossy:
        return None
    lists = _Lists(target, queries, k, workers)
    steering, checking = evidence.steering, evidence.checking
    workers.stage = "Joining home cells"
    balls = lists.scan_homes()
    needs = _reaches_needed(target, queries, steering, balls, workers)
    allowance = LOSSY_SHARE * (1 - recall)
    reach = certified_reach(steering, needs, recall + allowance)
    workers.stage = "Joining cells in reach"
    lists.scan_reach(reach, balls)
    workers.stage = "Computing distances"
    distances, ids = lists.finish()

    def shares_found(sample: Sample) -> Doubles:
        assert target.ids is not None
        return sample.shares_found(distances[target.ids[sample.own_rows]])

    lost = steering.shares_of(needs <= reach) - shares_found(steering)
    if lost.mean() - 2 * lost.std() / np.sqrt(len(lost)) > allowance:
        return None
    return distances, ids, estimate(shares_found(checking), checking.counts, checking.weights)


class _Lists:
    """The nearest rows so far of every stored row, by their codes."""

    def __init__(self, target: Target, queries: Queries, k: int, workers: Workers) -> None:
        self._target, self._queries, self._k, self._workers = target, queries, k, workers
        # Rounding reorders near ties, so a few more rows are kept than are wanted.
        lossless = target.store.codec.lattice and not target.store.rounding
        self._length = k if lossless else k + k // 4 + 2
        self._words = np.empty((len(queries), 1 + max(self._length, _SHORTEST_LIST)), np.uint64)
        self._limits = np.full(len(queries), np.iinfo(np.int32).max, np.int32)

    def scan_homes(self) -> Doubles:
        """Returns each row's ball. Rows do not serve each other yet, so no order matters."""
        balls = np.empty(len(self._queries))

        def scan(batch: Batch, asked: Longs) -> None:
            self._words[asked] = np.iinfo(np.uint64).max
            balls[asked] = batch.scan_homes(self._ranker(batch, both_ways=False))

        each_batch(scan, self._target, self._queries, self._workers)
        return balls

    def scan_reach(self, reach: float, balls: Doubles) -> None:
        def scan(batch: Batch, asked: Longs) -> None:
            batch.scan_reach(self._ranker(batch, both_ways=True), balls[asked])

        target = replace(self._target, probing=replace(self._target.probing, reach=reach))
        each_batch(scan, target, self._queries, self._workers)

    def finish(self) -> tuple[Doubles, Longs]:
        """True distances and ids, with each row's list at the place of its id."""
        k, places = self._k, self._target.ids
        assert places is not None
        distances, ids = np.empty((len(places), k)), np.empty((len(places), k), np.int64)

        def settle(batch: Batch, asked: Longs) -> None:
            top, rows = batch.top(k), places[asked]
            self._ranker(batch, both_ways=False).hand_to(top)
            distances[rows], ids[rows] = (part.reshape(-1, k) for part in top.finish())

        each_batch(settle, self._target, self._queries, self._workers, entries=4 * k)
        return distances, ids

    def _ranker(self, batch: Batch, *, both_ways: bool) -> _native.SharedNearest:
        return _native.SharedNearest(
            batch.native, self._k, self._length, self._words, self._limits, both_ways
        )


def _reaches_needed(
    target: Target, queries: Queries, sample: Sample, balls: Doubles, workers: Workers
) -> Doubles:
    """For each kept pair, the lesser of the reaches with which its two rows find each other."""

    def needed(rows: Numbers, wanted: Numbers) -> Doubles:
        return reaches_needed(
            target, queries[rows], wanted, lambda _, asked: balls[rows[asked]], workers
        )

    own, others = sample.own_rows, sample.neighbours
    backward = needed(others.ravel(), np.repeat(own, others.shape[1])[:, None])
    return np.minimum(needed(own, others), backward.reshape(others.shape))
