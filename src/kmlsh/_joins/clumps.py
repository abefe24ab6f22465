"""Queries inside a clump search its own codes, since the stored ones rule out none of its rows."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from kmlsh._base.arrays import Doubles, Longs, Mask, Numbers
from kmlsh._base.workers import Workers
from kmlsh._rows.groups import Clump
from kmlsh._rows.store import Store
from kmlsh._tables.search import nearest
from kmlsh._tables.searcher import Queries, Searcher

Search = Callable[[Store, Queries], tuple[Doubles, Longs]]


def in_clumps(rows: Numbers, clumps: list[Clump]) -> Mask:
    return np.isin(rows, np.concatenate([rows[:0], *(clump.rows for clump in clumps)]))


def rooms_in(
    clumps: list[Clump], store: Store, queries: Queries, workers: Workers
) -> Iterator[tuple[Clump, Doubles]]:
    """With each clump: for each query, the length up to which all of its neighbours are in it.

    That is 0 but for the nearest clump, so one pass over the queries serves them all.
    """
    if not clumps:
        return
    centres = Searcher.brute_force(store.take(np.array([c.centre for c in clumps]), workers))
    distances, places = nearest(centres, replace(queries, own_rows=None), 1, workers)
    lengths = store.codec.metric.length_at(distances[:, 0])
    for place, clump in enumerate(clumps):
        yield clump, np.where(places[:, 0] == place, clump.rim * (1 - 1e-9) - lengths, 0)


def nearest_by_clumps(
    store: Store, clumps: list[Clump], queries: Queries, k: int, search: Search, workers: Workers
) -> tuple[Doubles, Longs]:
    """`search` takes each clump with the queries in it, and then the store with those left."""
    if not clumps:
        return search(store, queries)
    distances, ids = np.empty((len(queries), k)), np.empty((len(queries), k), np.int64)
    waiting = np.ones(len(queries), bool)
    for clump, room in rooms_in(clumps, store, queries, workers):
        if len(asking := np.flatnonzero(waiting & (room > 0))) and len(clump.rows) > k:
            inside = queries[asking]
            if inside.own_rows is not None:
                places = np.searchsorted(clump.rows, inside.own_rows)
                inside = Queries.stored(clump.zoomed)[places]
            distances[asking], places = search(clump.zoomed, inside)
            ids[asking] = clump.rows[places]
            waiting[asking] = store.codec.metric.length_at(distances[asking, -1]) >= room[asking]
    if waiting.any():
        distances[waiting], ids[waiting] = search(store, queries[waiting])
    return distances, ids


def true_nearest(
    store: Store, clumps: list[Clump], rows: Numbers, k: int, workers: Workers
) -> tuple[Doubles, Longs]:
    """Of stored rows, by exact search."""

    def search(among: Store, queries: Queries) -> tuple[Doubles, Longs]:
        return nearest(Searcher.brute_force(among), queries, k, workers)

    return nearest_by_clumps(store, clumps, Queries(store.vectors, rows, rows), k, search, workers)
