"""Gathers batches of hits into one sorted result, refusing early one that will not fit."""

from collections import deque
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from kmlsh import _native
from kmlsh._base.arrays import Doubles, Longs, offsets_from
from kmlsh._base.limits import check_result_size, result_limit
from kmlsh._base.workers import Workers
from kmlsh._tables.batch import Target
from kmlsh._tables.queries import Queries
from kmlsh._tables.search import BatchHits, pairs_within

_SORT_ENTRIES = 1 << 18
_FORECAST_AFTER = 1 << 22  # hits; smaller results are not worth a forecast
_FORECAST_QUERIES = 256


class Triples(NamedTuple):
    left: Longs
    right: Longs
    distances: Doubles


def sorted_rows(parts: Iterable[Triples], n_rows: int, workers: Workers) -> Triples:
    """(offsets, right, distances): the triples grouped by `left`, by distance and then `right`."""
    waiting: deque[Triples] = deque()
    counts = np.zeros(n_rows, np.int64)
    for part in parts:
        np.add.at(counts, part.left, 1)
        waiting.append(part)
    offsets = offsets_from(counts)
    ids, distances = np.empty(offsets[-1], np.int64), np.empty(offsets[-1])
    free = offsets[:-1].copy()
    while waiting:
        _native.scatter_pairs(*waiting.popleft(), free, ids, distances)
    cuts = [0, *np.searchsorted(offsets, range(_SORT_ENTRIES, len(ids), _SORT_ENTRIES)), n_rows]
    workers.map(
        lambda i: _native.sort_rows(offsets[cuts[i] : cuts[i + 1] + 1], ids, distances),
        range(len(cuts) - 1),
        brief=True,
    )
    return Triples(offsets, ids, distances)


def collect_within(
    target: Target,
    queries: Queries,
    radius: float,
    workers: Workers,
    *,
    name: Callable[[BatchHits], Triples],
    bytes_each: int,
    instead: str,
    min_votes: int = 1,
) -> Triples:
    """All hits as `sorted_rows`, with `name` giving them the caller's numbers.

    `instead` tells the caller what to do if they take too much memory at `bytes_each`.
    """

    def forecast() -> None:
        picks = np.random.default_rng(0).permutation(len(queries))[:_FORECAST_QUERIES]
        counts = np.concatenate(
            list(
                pairs_within(
                    target, queries[picks], radius, workers, min_votes=min_votes, then=_tally
                )
            )
        )
        doubt = 2 * counts.std() / np.sqrt(len(counts))
        if (counts.mean() - doubt) * len(queries) * bytes_each > result_limit():
            check_result_size(counts.mean() * len(queries), bytes_each, instead)

    def watched() -> Iterable[Triples]:
        total, forecast_at = 0, min(_FORECAST_AFTER, result_limit() // bytes_each)
        for part in pairs_within(target, queries, radius, workers, min_votes=min_votes, then=name):
            if total <= forecast_at < total + len(part.left):
                forecast()
            total += len(part.left)
            check_result_size(total, bytes_each, instead)
            yield part

    return sorted_rows(watched(), len(queries), workers)


def _tally(pairs: BatchHits) -> Longs:
    return np.bincount(pairs.queries, minlength=len(pairs.asked))
