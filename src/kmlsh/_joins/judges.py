"""Judges how much of a radius join its tables so far may be missing, by pairs that are known."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kmlsh._base.arrays import Matrix
from kmlsh._base.workers import Workers
from kmlsh._joins.cells import CellPairs, split_tables
from kmlsh._recall.estimate import estimate
from kmlsh._recall.sample import Sample, planted, queries_to_see_misses
from kmlsh._recall.steering import misses_shown
from kmlsh._rows.store import Store, encode_store
from kmlsh._rows.vectors import Vectors
from kmlsh._tables.searcher import Queries
from kmlsh._tables.table import CellLists

_BATCH_PAIRS = 1 << 16
_SLOTS = 8  # pairs kept of a row; with one, the luck of a few crowded rows would sway the judge


def votes(tables: Sequence[CellLists], sample: Sample) -> Matrix:
    """In how many tables each sampled row shares a cell with each of its kept neighbours."""
    own, others = sample.own_rows[:, None], sample.neighbours
    return np.asarray(sum(table.labels[own] == table.labels[others] for table in tables))


class Judge(NamedTuple):
    """Its pairs come from exact search, are planted, or are those that the first table found."""

    known: Sample
    from_first_table: bool = False

    def misses(self, tables: Sequence[CellLists]) -> float:
        known, seen = self.known, votes(tables, self.known)
        if not self.from_first_table:
            return misses_shown(known.shares_of(seen > 0), known.counts, known.weights)
        # As a rule fewer pairs have no vote than have one, so those with one stand in for the
        # misses. A pair with j votes is j times as likely to be known, and is weighted back.
        shown = estimate(known.shares_of(seen > 1), known.counts, 1 / seen[:, 0])
        return 1 - (shown.value or 0)


def by_first_table(
    store: Store,
    radius: float,
    first: CellLists,
    recall: float,
    rng: np.random.Generator,
    workers: Workers,
) -> Judge | None:
    """Where few rows have a neighbour, exact search finds too few to steer by. A table finds many.

    A few pairs of each row are kept, chosen by lot, and stand for all of them.
    """
    asking = rng.random(len(store), np.float32) < min(1_500 / (1 - recall) / len(store), 0.5)
    rows, places = np.flatnonzero(asking), np.cumsum(asking, dtype=np.uint32) - 1
    counts, drawn = np.zeros(len(rows), np.int64), np.zeros(len(rows) * _SLOTS, np.uint64)
    lots = rng.integers(1 << 32, size=len(store), dtype=np.uint32)
    join = CellPairs.of(store, radius, [first])
    for left, right, _ in join.pairs(workers, asking, ~asking, _BATCH_PAIRS):
        lot, place = (lots[left] ^ lots[right]).astype(np.uint64), places[left].astype(np.int64)
        np.add.at(counts, place, 1)
        ticket = (lot | np.uint64(1)) << np.uint64(32) | right.astype(np.uint64)
        np.maximum.at(drawn, place * _SLOTS + (lot % _SLOTS).astype(np.int64), ticket)
    if np.count_nonzero(counts) < queries_to_see_misses(recall):
        return None
    kept = np.flatnonzero(drawn)
    owners = kept // _SLOTS
    known = _pairs(store, radius, rows[owners], drawn[kept], counts[owners])
    return Judge(replace(known, weights=1 / np.bincount(owners)[owners]), from_first_table=True)


def by_planted_rows(
    store: Store,
    radius: float,
    recall: float,
    seed: int,
    rng: np.random.Generator,
    workers: Workers,
) -> tuple[Iterator[CellLists], Judge]:
    """Where pairs are too few even for that, some rows get a moved copy at the full radius.

    The tables hold those copies too, after the stored rows.
    """
    count = min(2 * queries_to_see_misses(recall) + 300, len(store))
    moved = planted(store, radius, count, rng)
    both = encode_store(Vectors(store.vectors.given, moved.queries.vectors()), store.codec, workers)
    known = _pairs(
        store, radius, moved.neighbours[:, 0], len(store) + np.arange(count), np.ones(count)
    )
    return split_tables(both, 0, radius, seed, workers), Judge(known)


def _pairs(store: Store, radius: float, rows: Matrix, others: Matrix, counts: Matrix) -> Sample:
    queries, neighbours = Queries.stored(store)[rows], others.astype(np.uint32)[:, None]
    return Sample.of_within(queries, np.ones(len(rows)), counts, radius, neighbours)


def without_planted_rows(table: CellLists, n_rows: int) -> CellLists:
    assert table.members is not None
    if len(table.members) == n_rows:
        return table
    places = np.flatnonzero(table.members >= n_rows)
    offsets = table.offsets - np.searchsorted(places, table.offsets)
    return CellLists(offsets, np.delete(table.members, places))
