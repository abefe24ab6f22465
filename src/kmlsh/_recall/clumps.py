"""Finds the large, tight clumps in which a kNN graph's codes tell no row from another."""

from typing import NamedTuple

import numpy as np

from kmlsh._base.arrays import Doubles, Longs, Numbers
from kmlsh._base.workers import Workers
from kmlsh._recall.ranking import Nearest
from kmlsh._store.store import Store
from kmlsh._tables.search import pairs_within
from kmlsh._tables.searcher import Queries, Searcher

_FEWEST_SAMPLED, _MOST_TRIED = 4, 32


class Clump(NamedTuple):
    rows: Numbers
    room: Doubles  # for each, the length up to which all of its neighbours are among them
    sampled: Longs  # its places in the sample


def outside(clumps: list[Clump], n_sampled: int) -> Longs:
    return np.setdiff1d(np.arange(n_sampled), [place for c in clumps for place in c.sampled])


def find_clumps(store: Store, sample: Nearest, workers: Workers) -> list[Clump]:
    """Around sampled rows whose neighbours are all about as near as rounding moves a row."""
    waiting, clumps = store.codec.steps(sample.distances[:, -1]) < 2 * store.rounding, []
    codes, reach = store.codes.values[sample.own_rows], 6 * store.rounding
    for _ in range(_MOST_TRIED):
        if waiting.sum() < _FEWEST_SAMPLED:
            break
        first = int(waiting.argmax())
        keys = np.square(np.subtract(codes, codes[first], dtype=np.int32)).sum(axis=1)
        sampled = waiting & (keys <= reach**2)
        waiting = waiting & ~sampled
        if sampled.sum() >= _FEWEST_SAMPLED:
            (hits,) = pairs_within(
                Searcher.brute_force(store),
                Queries(store.vectors, sample.own_rows[first : first + 1]),
                store.codec.distance(reach),
                workers,
                then=lambda hits: hits,
            )
            order = np.argsort(hits.rows)
            room = (reach - store.codec.steps(hits.distances[order])) * store.codec.step
            clumps.append(Clump(hits.rows[order], room, np.flatnonzero(sampled)))
    return clumps
