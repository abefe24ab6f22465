"""Searches with any number of queries, cut into batches that threads take in turn.

Queries are first ordered by home cell. A batch then visits few cells, each with many queries,
which is what keeps the tile's lanes full.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from kmlsh import _native
from kmlsh._base.arrays import Doubles, Longs, Numbers, slices
from kmlsh._base.workers import Workers
from kmlsh._tables.batch import Batch, Target
from kmlsh._tables.queries import Queries

Result = TypeVar("Result")

_BATCH_QUERIES = 16_384
_BATCH_ENTRIES = 1 << 23  # of visits, coordinates, hits or kNN lists
_HITS_ALLOWED_FOR = 2_048  # of a query; a batch with too many hits is split
_BATCH_HITS = 1 << 22
_BRIEF_PRODUCTS = 1 << 31  # brute force of this size ends too soon to need Ctrl-C


class BatchHits(NamedTuple):
    """The hits of the queries `asked`. `queries` holds positions in `asked`, in ascending order."""

    asked: Longs
    queries: Numbers
    rows: Numbers
    distances: Doubles


def nearest(target: Target, queries: Queries, k: int, workers: Workers) -> tuple[Doubles, Longs]:
    """(queries, k) distances and ids. The target must allow at least k rows."""
    distances, ids = np.empty((len(queries), k)), np.empty((len(queries), k), np.int64)

    def search(batch: Batch, asked: Longs) -> None:
        distances[asked], ids[asked] = batch.nearest(k)

    each_batch(search, target, queries, workers, entries=4 * k)
    return distances, ids


def count_within(
    target: Target,
    queries: Queries,
    radius: float,
    workers: Workers,
    weights: Doubles | None = None,
    enough: float = np.inf,
) -> Doubles:
    """The weight of the rows in each ball; a query stops once it has `enough`. One table only."""
    if len(target.tables) > 1:
        raise ValueError("counting needs a single table, or rows would count twice")
    totals = np.empty(len(queries))

    def count(batch: Batch, asked: Longs) -> None:
        counter = _native.CountWithin(batch.native, radius, weights, enough)
        batch.scan_ball(counter, radius)
        totals[asked] = counter.totals()

    each_batch(count, target, queries, workers)
    return totals


def merge_within(
    target: Target, queries: Queries, radius: float, workers: Workers, start: Numbers | None = None
) -> Numbers:
    """For each stored row, the lowest row that links to it through the balls of stored queries.

    `start` is an earlier result, whose links are kept.
    """
    parents = np.arange(len(target.store), dtype=np.uint32) if start is None else start.copy()

    def merge(batch: Batch, _: Longs) -> None:
        batch.scan_ball(_native.MergeWithin(batch.native, radius, parents), radius)

    each_batch(merge, target, queries, workers)
    while not np.array_equal(above := parents[parents], parents):
        parents = above
    return parents


def pairs_within(
    target: Target,
    queries: Queries,
    radius: float,
    workers: Workers,
    *,
    min_votes: int = 1,
    keep_order: bool = False,
    then: Callable[[BatchHits], Result],
) -> Iterator[Result]:
    """Yield `then(hits)` for batch after batch, in bounded memory. `then` runs on the workers."""
    queries, batches = _cut(target, queries, workers, _HITS_ALLOWED_FOR, keep_order)
    repeats = len(target.tables) > 1

    def search(asked: Longs) -> tuple[Result] | None:
        batch = Batch(target, queries[asked], workers.cancelled)
        hits = _native.ListWithin(batch.native, radius, _BATCH_HITS if len(asked) > 1 else 1 << 62)
        try:
            batch.scan_ball(hits, radius)
        except _native.TooManyHits:
            return None
        return (then(BatchHits(asked, *hits.finish(repeats, min_votes))),)

    def run(batches: list[Longs]) -> Iterator[Result]:
        results = workers.stream(search, batches, brief=_is_brief(target, queries))
        for asked, result in zip(batches, results, strict=True):
            if result is None:
                yield from run(np.array_split(asked, min(len(asked), 8)))
            else:
                yield result[0]

    return run(batches)


def each_batch(
    work: Callable[[Batch, Longs], Result],
    target: Target,
    queries: Queries,
    workers: Workers,
    *,
    entries: int = 1,
    keep_order: bool = False,
) -> list[Result]:
    """`work(batch, positions)` for every batch. `entries` is what `work` holds for each query."""
    queries, batches = _cut(target, queries, workers, entries, keep_order)
    return workers.map(
        lambda asked: work(Batch(target, queries[asked], workers.cancelled), asked),
        batches,
        brief=_is_brief(target, queries),
    )


def _is_brief(target: Target, queries: Queries) -> bool:
    return len(queries) * len(target.store) * (target.store.codec.dim + 64) <= _BRIEF_PRODUCTS


def _cut(
    target: Target, queries: Queries, workers: Workers, entries: int = 1, keep_order: bool = False
) -> tuple[Queries, list[Longs]]:
    """Batches of positions, and the queries with whatever homes were found to order them."""
    tree, probing, count = target.tables[0].tree, target.probing, len(queries)
    visits = min(probing.n_probes, tree.n_cells)
    if probing.exact or probing.reach:  # a plan that reached most cells would have been exact
        visits = tree.n_cells if probing.exact else tree.n_cells // 4
    size = max(1, _BATCH_ENTRIES // max(entries, visits, target.store.codec.dim))
    size = min(size, _BATCH_QUERIES)
    rounds = -(-count // (size * workers.threads))
    if rounds:  # the same number of batches for each thread, but none too small for a panel
        size = min(size, max(32, -(-count // (rounds * workers.threads))))
    parts = slices(count, size)
    if len(parts) <= 1 or keep_order or tree.n_cells == 1:
        return queries, [np.arange(part.start, part.stop) for part in parts]
    homes = queries.homes
    if homes is None:

        def route(part: slice) -> Numbers:
            return tree.route(queries[part].encoded(target.store).codes, workers.cancelled)

        homes = np.concatenate(workers.map(route, parts, brief=True))[None]
    order = _native.group_rows(homes[0], tree.n_cells)[1].astype(np.int64)
    return replace(queries, homes=homes), [order[part] for part in parts]
