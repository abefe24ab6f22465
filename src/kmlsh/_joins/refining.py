"""A cheaper way to a kNN graph: search less far, then let neighbours share their neighbours.

The last few neighbours are the dearest to reach through cells, yet they are mostly neighbours of
rows already found. Where sharing falls short of the target, the rows whose lists it changed most
search again at the full reach. The steering sample says how many must.
"""

from bisect import bisect_left
from dataclasses import replace

import numpy as np

from kmlsh import _native
from kmlsh._base.arrays import Doubles, Longs, Matrix, Numbers, offsets_from, runs
from kmlsh._base.workers import Workers
from kmlsh._recall.costs import Visiting
from kmlsh._recall.estimate import Recall, estimate
from kmlsh._recall.planner import Evidence
from kmlsh._recall.sample import Sample
from kmlsh._recall.steering import MARGIN_Z, steer
from kmlsh._tables.batch import Batch, Target
from kmlsh._tables.queries import Queries, Question
from kmlsh._tables.search import each_batch, nearest

Lists = tuple[Doubles, Longs]  # (rows, k) distances and stored rows
_FIRST_MISSES = 2.6  # the first search may miss this many times what the target allows
_SHARE_SAVED = 0.45  # of the search, by stopping it that early
_COSTED_QUERIES = 512
_LONGEST_CIRCLE = 8  # times k; without a cap, a hub's circle would cost its size squared


def is_worthwhile(
    target: Target, evidence: Evidence, k: int, recall: float, workers: Workers
) -> bool:
    """Sharing reads rows one by one from memory, so it pays only where searching is dear."""
    if k < 8 or recall < 0.85:  # short or poor lists have too little to share
        return False
    batch = Batch(target, evidence.steering.queries[:_COSTED_QUERIES], workers.cancelled)
    ball = batch.ball(batch.start_nearest(k).bounds())
    visiting = Visiting.measured(batch, ball, target.probing, np.diff(target.tables[0].offsets))
    searching = evidence.costs.query(len(target.tables), visiting)
    return _SHARE_SAVED * searching > evidence.costs.sharing(k)


def refined_graph(
    target: Target, queries: Queries, evidence: Evidence, k: int, recall: float, workers: Workers
) -> tuple[Doubles, Longs, Recall]:
    """The graph of the stored rows, in their numbers. `target` meets `recall` by itself."""
    target = replace(target, ids=None)
    first_recall = 1 - _FIRST_MISSES * (1 - recall)
    probing = steer(
        target, evidence.steering, Question(k=k), first_recall, workers, later_only=False
    )
    first = nearest(replace(target, probing=probing), queries, k, workers)
    workers.stage = "Sharing neighbours"
    distances, rows = _share(target, queries, first[1], workers)
    with np.errstate(invalid="ignore"):
        shrinkage = np.nan_to_num(1 - distances.sum(axis=1) / first[0].sum(axis=1))

    def search_again(chosen: Matrix) -> Lists:
        return _search_beyond(target, queries[chosen], rows, workers)

    steering, own = evidence.steering, _own_rows(evidence.steering)
    before, after = (
        steering.shares_found(distances[own]),
        steering.shares_found(search_again(own)[0]),
    )
    thresholds = [np.inf, *np.unique(shrinkage[own])[::-1], -np.inf]

    def certifies(threshold: float) -> bool:
        shares = np.where(shrinkage[own] >= threshold, after, before)
        return estimate(shares, steering.counts, steering.weights, MARGIN_Z).low >= recall

    place = min(bisect_left(thresholds, True, key=certifies), len(thresholds) - 1)
    chosen = np.flatnonzero(shrinkage >= thresholds[place])
    workers.stage = "Searching again"
    distances[chosen], rows[chosen] = search_again(chosen)
    checking = evidence.checking
    shares = checking.shares_found(distances[_own_rows(checking)])
    return distances, rows, estimate(shares, checking.counts, checking.weights)


def _own_rows(sample: Sample) -> Numbers:
    assert sample.queries.own_rows is not None
    return sample.queries.own_rows


def _circles(rows: Longs) -> tuple[Longs, Numbers]:
    """As cell lists, each row's neighbours followed by the rows that list it."""
    count, k = rows.shape
    listed = rows.ravel().astype(np.uint32)
    starts, entries = _native.group_rows(listed, count)
    sizes = np.minimum(np.diff(starts), (_LONGEST_CIRCLE - 1) * k)
    offsets = offsets_from(sizes + k)
    members = np.empty(offsets[-1], np.uint32)
    members[offsets[:-1, None] + np.arange(k)] = listed.reshape(count, k)
    members[runs(offsets[:-1] + k, sizes)] = entries[runs(starts[:-1], sizes)] // k
    return offsets, members


def _share(target: Target, queries: Queries, rows: Longs, workers: Workers) -> Lists:
    """Each row meets its own circle, and then those of its neighbours."""
    circles, k = _circles(rows), rows.shape[1]
    distances, shared = np.empty(rows.shape), np.empty_like(rows)

    def share(batch: Batch, asked: Longs) -> None:
        top, numbers = batch.top(k), np.arange(len(asked), dtype=np.uint32)
        top.scan(numbers, asked.astype(np.uint32), *circles)
        top.scan(np.repeat(numbers, k), rows[asked].ravel().astype(np.uint32), *circles)
        distances[asked], shared[asked] = (part.reshape(-1, k) for part in top.finish())

    each_batch(share, target, queries, workers, entries=4 * k)
    return distances, shared


def _search_beyond(target: Target, queries: Queries, known: Longs, workers: Workers) -> Lists:
    """The target's own search for some stored rows, keeping what they know already."""
    own, k = queries.own_rows, known.shape[1]
    assert own is not None
    distances, rows = np.empty((len(own), k)), np.empty((len(own), k), np.int64)

    def search(batch: Batch, asked: Longs) -> None:
        top, numbers = batch.search_nearest(k), np.arange(len(asked), dtype=np.uint32)
        lists = np.arange(len(asked) + 1) * k, known[own[asked]].ravel().astype(np.uint32)
        top.scan(numbers, numbers, *lists)
        distances[asked], rows[asked] = (part.reshape(-1, k) for part in top.finish())

    each_batch(search, target, queries, workers, entries=4 * k)
    return distances, rows
