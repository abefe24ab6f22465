"""Searches with any number of queries, cut into batches that threads take in turn.

Queries are first ordered by home cell. A batch then visits few cells, each with many queries,
which is what keeps the tile's lanes full.
"""

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from kmlsh import _native
from kmlsh._base.arrays import Doubles, Longs, Matrix, Numbers, offsets_from, runs, slices
from kmlsh._base.limits import check_result_size, result_limit
from kmlsh._base.workers import Workers
from kmlsh._native import Batch, Walks
from kmlsh._tables.searcher import Queries, Question, Searcher
from kmlsh._tables.walker import Walker

Result = TypeVar("Result")
AnySearcher = Searcher | Walker

_BATCH_QUERIES = 16_384
_BATCH_ENTRIES = 1 << 23  # of visits, coordinates, hits or kNN lists
_HITS_ALLOWED_FOR = 2_048  # of a query; a batch with too many hits is split
BATCH_HITS = 1 << 22
_BRIEF_PRODUCTS = 1 << 31  # brute force of this size ends too soon to need Ctrl-C
_BATCH_WALKS, _BRIEF_WALKS = 256, 16
_SORT_ENTRIES = 1 << 18
_ESTIMATE_AFTER = 1 << 22  # hits; the size of a smaller result is not worth estimating
_ESTIMATE_QUERIES = 256


class BatchHits(NamedTuple):
    """The hits of the queries `asked`. `queries` holds positions in `asked`, in ascending order."""

    asked: Longs
    queries: Numbers
    rows: Numbers
    distances: Doubles


def nearest(
    searcher: AnySearcher, queries: Queries, k: int, workers: Workers
) -> tuple[Doubles, Longs]:
    """(queries, k) distances and ids. The searcher must allow at least k rows."""
    distances, ids = np.empty((len(queries), k)), np.empty((len(queries), k), np.int64)

    def search(batch: Batch | Walks, asked: Longs) -> None:
        distances[asked], ids[asked] = batch.nearest(k)

    each_batch(search, searcher, queries, workers, entries=6 * k)
    return distances, ids


def count_within(
    searcher: Searcher, queries: Queries, radius: float, workers: Workers, enough: float = np.inf
) -> Doubles:
    """The number of rows in each ball; a query stops once it has `enough`. One table only."""
    if len(searcher.tables) > 1:
        raise ValueError("counting needs a single table, or rows would count twice")
    totals = np.empty(len(queries))

    def count(batch: Batch, asked: Longs) -> None:
        totals[asked] = batch.count(radius, enough)

    each_batch(count, searcher, queries, workers)
    return totals


def pairs_within(
    searcher: AnySearcher,
    queries: Queries,
    radius: float,
    workers: Workers,
    *,
    min_votes: int = 1,
    keep_order: bool = False,
    then: Callable[[BatchHits], Result],
) -> Iterator[Result]:
    """Yield `then(hits)` for batch after batch, in bounded memory. `then` runs on the workers."""
    queries, batches = _cut(searcher, queries, workers, _HITS_ALLOWED_FOR, keep_order)

    def search(asked: Longs) -> tuple[Result] | None:
        batch = searcher.batch(queries[asked], workers.cancelled)
        try:
            hits = batch.within(radius, min_votes, BATCH_HITS if len(asked) > 1 else 1 << 62)
        except _native.TooManyHits:
            return None
        return (then(BatchHits(asked, *hits)),)

    def split(asked: Longs) -> list[Longs]:
        return np.array_split(asked, min(len(asked), 8))

    run = partial(workers.stream, search, brief=_is_brief(searcher, queries))
    return (result for (result,) in until_they_fit(run, split, batches))


def until_they_fit(
    run: Callable[[list[Any]], Iterable[Result | None]],
    split: Callable[[Any], list[Any]],
    tasks: list[Any],
) -> Iterator[Result]:
    """The tasks' results in order. One that gives None is split, and its pieces are run.

    A closure that called itself would keep its rows in memory until the next garbage collection.
    """
    for task, result in zip(tasks, run(tasks), strict=True):
        if result is None:
            yield from until_they_fit(run, split, split(task))
        else:
            yield result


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
    searcher: AnySearcher,
    queries: Queries,
    radius: float,
    workers: Workers,
    *,
    name: Callable[[BatchHits], Triples],
    instead: str,
    min_votes: int = 1,
) -> Triples:
    """All hits as `sorted_rows`, with `name` giving them the caller's numbers.

    `instead` tells the caller what to do if they take too much memory.
    """

    def sampled_counts(picks: Longs) -> Matrix:
        parts = pairs_within(
            searcher, queries[picks], radius, workers, min_votes=min_votes, then=_tally
        )
        return np.concatenate(list(parts))

    parts = pairs_within(searcher, queries, radius, workers, min_votes=min_votes, then=name)
    watched = within_limit(parts, len(queries), sampled_counts, 16, instead)
    return sorted_rows(watched, len(queries), workers)


def within_limit(
    parts: Iterable[Triples],
    n_queries: int,
    sampled_counts: Callable[[Longs], Matrix],
    bytes_each: int,
    instead: str,
) -> Iterator[Triples]:
    """Passes the parts on, unless they, or the hits of some sampled queries, show too many."""
    total, estimate_at = 0, min(_ESTIMATE_AFTER, result_limit() // bytes_each)
    for part in parts:
        if total <= estimate_at < total + len(part.left):
            size = min(n_queries, _ESTIMATE_QUERIES)
            counts = sampled_counts(np.random.default_rng(0).choice(n_queries, size, replace=False))
            doubt = 2 * counts.std() / np.sqrt(len(counts))
            if (counts.mean() - doubt) * n_queries * bytes_each > result_limit():
                check_result_size(counts.mean() * n_queries, bytes_each, instead)
        total += len(part.left)
        check_result_size(total, bytes_each, instead)
        yield part


def _tally(pairs: BatchHits) -> Longs:
    return np.bincount(pairs.queries, minlength=len(pairs.asked))


def candidates(
    searcher: Searcher,
    queries: Queries,
    question: Question,
    workers: Workers,
    then: Callable[[Longs, Longs, Matrix, Longs], Result],
) -> list[Result]:
    """`then(asked, queries, rows, votes)` for each batch: the allowed rows in probed cells."""
    n_rows, probing = max(len(searcher.store), 1), searcher.probing

    def unite(batch: Batch, asked: Longs) -> Result:
        visitors, cells = batch.visits(question.k or 0, question.radius or 0.0)
        # A kNN search that widens visits some cells again.
        visitors, cells = np.divmod(np.unique(visitors * np.int64(1 << 32) + cells), 1 << 32)
        keys, first = [], 0
        for table in searcher.tables:
            here = (cells >= first) & (cells < first + table.tree.n_cells)
            for lists in table.lists:
                sizes = np.diff(lists.offsets)[cells[here] - first]
                places = runs(lists.offsets[cells[here] - first], sizes)
                rows = places if lists.members is None else lists.members[places]
                keys.append(np.repeat(visitors[here], sizes) * n_rows + rows)
            first += table.tree.n_cells
        pairs, votes = np.unique(np.concatenate(keys), return_counts=True)
        owner, rows = np.divmod(pairs, n_rows)
        kept = slice(None) if searcher.allowed is None else searcher.allowed[rows] > 0
        return then(asked, owner[kept], rows[kept], votes[kept])

    fixed = not (probing.exact or probing.reach)
    entries = 8 * int(listed_rows(searcher)) + 1 if fixed else n_rows // 4
    return each_batch(unite, searcher, queries, workers, entries=entries, keep_order=True)


def rows_scored(walker: Walker, queries: Queries, question: Question, workers: Workers) -> Longs:
    """The rows whose codes each query's walk reads."""

    def walk(walks: Walks, _: Longs) -> Matrix:
        if question.k is None:
            walks.within(question.radius or 0.0, 1, 1 << 62)
        else:
            walks.nearest(question.k)
        return walks.work()[:, 1]

    parts = each_batch(walk, walker, queries, workers, entries=question.k or 1)
    return np.concatenate([np.empty(0, np.int64), *parts])


def surroundings(
    walker: Walker, queries: Queries, count: int, workers: Workers
) -> tuple[Longs, Numbers, Numbers]:
    """Offsets and rows: what each could link to. Then the vertex that it is a copy of, if any."""
    parts = each_batch(lambda walks, _: walks.surroundings(count), walker, queries, workers)
    counts, rows, vertices = map(np.concatenate, zip(*parts, strict=True))
    return offsets_from(counts), rows, vertices


def listed_rows(searcher: Searcher) -> float:
    """About how many rows the fixed probes of a query list, repeats included."""
    n_rows = len(searcher.store)
    return sum(
        min(float(sizes @ sizes) / max(n_rows, 1) * searcher.probing.n_probes, n_rows)
        for sizes in (table.sizes() for table in searcher.tables)
    )


def each_batch(
    work: Callable[[Any, Longs], Result],
    searcher: AnySearcher,
    queries: Queries,
    workers: Workers,
    *,
    entries: int = 1,
    keep_order: bool = False,
) -> list[Result]:
    """`work(batch, positions)` for every batch. `entries` is what `work` holds for each query."""
    queries, batches = _cut(searcher, queries, workers, entries, keep_order)
    return workers.map(
        lambda asked: work(searcher.batch(queries[asked], workers.cancelled), asked),
        batches,
        brief=_is_brief(searcher, queries),
    )


def _is_brief(searcher: AnySearcher, queries: Queries) -> bool:
    if isinstance(searcher, Walker):
        return (
            len(queries) <= _BRIEF_WALKS
            and len(queries) * math.prod(searcher.vectors.shape) <= _BRIEF_PRODUCTS
        )
    return len(queries) * len(searcher.store) * (searcher.store.codec.dim + 64) <= _BRIEF_PRODUCTS


def _cut(
    searcher: AnySearcher,
    queries: Queries,
    workers: Workers,
    entries: int = 1,
    keep_order: bool = False,
) -> tuple[Queries, list[Longs]]:
    """Batches of positions, and the queries with whatever homes were found to order them."""
    if isinstance(searcher, Walker):
        return queries, _cut_walks(searcher, queries, workers, entries, keep_order)
    tree, probing, count = searcher.tables[0].tree, searcher.probing, len(queries)
    visits = min(probing.n_probes, tree.n_cells) * len(searcher.tables)
    if probing.exact or probing.reach:
        # A plan that reached most cells would have been exact.
        visits = searcher.n_cells if probing.exact else searcher.n_cells // 4
    size = max(1, _BATCH_ENTRIES // max(entries, visits, searcher.store.codec.dim))
    size = min(size, _BATCH_QUERIES)
    rounds = -(-count // (size * workers.threads))
    if rounds:  # the same number of batches for each thread, but none too small for a panel
        size = min(size, max(32, -(-count // (rounds * workers.threads))))
    parts = slices(count, size)
    if len(parts) <= 1 or keep_order or tree.n_cells == 1:
        return queries, [np.arange(part.start, part.stop) for part in parts]
    groups = queries.homes
    if groups is None:

        def route(part: slice) -> Numbers:
            return tree.route(queries[part].encoded(searcher.store).codes, workers.cancelled)

        groups = np.concatenate(workers.map(route, parts, brief=True))
        queries = replace(queries, homes=groups)
    order = _native.group_rows(groups, tree.n_cells)[1].astype(np.int64)
    return queries, [order[part] for part in parts]


def _cut_walks(
    walker: Walker, queries: Queries, workers: Workers, entries: int, keep_order: bool
) -> list[Longs]:
    """Queries of one cell read many of the same rows, and so go one after another."""
    order, share = np.arange(len(queries)), max(-(-len(queries) // workers.threads), _BRIEF_WALKS)
    parts = slices(len(order), max(1, min(_BATCH_WALKS, _BATCH_ENTRIES // entries, share)))
    if walker.guide is not None and len(order) > _BATCH_WALKS and not keep_order:
        codec, tree = walker.guide

        def route(part: slice) -> Numbers:
            return tree.route(codec.encode(queries[part].vectors()).codes, workers.cancelled)

        homes = workers.map(route, slices(len(order), min(share, 2_048)), brief=True)
        order = np.argsort(np.concatenate(homes), kind="stable")
    return [order[part] for part in parts]
