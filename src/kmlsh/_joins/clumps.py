"""The large, tight clumps of a kNN graph, in which its codes tell no row from another."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kmlsh._base.arrays import Doubles, Longs, Mask, Numbers
from kmlsh._base.workers import Workers
from kmlsh._rows.store import Store
from kmlsh._tables.search import count_within, nearest, pairs_within
from kmlsh._tables.searcher import Queries, Searcher

_MOST_SAMPLED, _FEWEST_SAMPLED, _MOST_TRIED = 1_000, 4, 32
_FEWEST_ROWS = 500  # fewer fit into a cell, which zooms in for itself
_CORE, _REACH = 2, 6  # times as far as rounding moves a row


class Clump(NamedTuple):
    rows: Numbers  # ascending
    room: Doubles  # for each, the steps up to which all of its neighbours are among them
    zoomed: Store  # those rows, with codes that tell them apart


def find_clumps(store: Store, sampled: Numbers, workers: Workers) -> list[Clump]:
    """Around the places where several sampled rows are about as near as rounding moves one."""
    if not store.rounding:
        return []
    sampled, clumps = sampled[:_MOST_SAMPLED], list[Clump]()
    core, reach = (store.codec.distance(times * store.rounding) for times in (_CORE, _REACH))
    some = store.take(sampled, workers)
    company = count_within(Searcher.brute_force(some), Queries.stored(some), core, workers)
    waiting = sampled[company >= _FEWEST_SAMPLED - 1]
    for _ in range(_MOST_TRIED):
        if not len(waiting):
            break
        centre = Queries(store.vectors, waiting[:1])
        (hits,) = pairs_within(
            Searcher.brute_force(store), centre, reach, workers, then=lambda h: h
        )
        waiting = waiting[~np.isin(waiting, hits.rows)]
        if len(hits.rows) >= _FEWEST_ROWS:
            order, stage = np.argsort(hits.rows), workers.stage
            room = _REACH * store.rounding - store.codec.steps(hits.distances[order])
            vectors = replace(store.vectors, borrowed=True).take(hits.rows[order], workers)
            zoomed, workers.stage = Store.of(vectors, store.codec.metric, workers), stage
            clumps.append(Clump(hits.rows[order], room, zoomed))
    return clumps


def in_clumps(rows: Numbers, clumps: list[Clump]) -> Mask:
    inside = np.zeros(len(rows), bool)
    for clump in clumps:
        inside |= np.isin(rows, clump.rows)
    return inside


def true_nearest(
    store: Store, clumps: list[Clump], rows: Numbers, k: int, workers: Workers
) -> tuple[Doubles, Longs]:
    """By exact search. In a clump the stored codes rule out no row, so its own are used."""
    distances, ids = np.empty((len(rows), k)), np.empty((len(rows), k), np.int64)
    waiting = np.ones(len(rows), bool)
    for clump in clumps:
        asking = np.flatnonzero(waiting & np.isin(rows, clump.rows))
        if len(asking) and len(clump.rows) > k:
            zoomed, places = clump.zoomed, np.searchsorted(clump.rows, rows[asking])
            found = nearest(
                Searcher.brute_force(zoomed), Queries.stored(zoomed)[places], k, workers
            )
            distances[asking], ids[asking] = found[0], clump.rows[found[1]]
            waiting[asking] = store.codec.steps(found[0][:, -1]) >= clump.room[places]
    others = Queries(store.vectors, rows[waiting], rows[waiting])
    distances[waiting], ids[waiting] = nearest(Searcher.brute_force(store), others, k, workers)
    return distances, ids
