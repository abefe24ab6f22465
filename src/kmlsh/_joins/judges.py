"""Judges say how much of a radius join its tables so far may be missing."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from kmlsh._base.arrays import Matrix
from kmlsh._base.workers import Workers
from kmlsh._joins.cells import CellPairs, split_tables
from kmlsh._recall.rehearsals import moved_towards
from kmlsh._recall.sample import Sample, queries_to_see_misses
from kmlsh._recall.steering import misses_shown
from kmlsh._rows.store import Store, encode_store
from kmlsh._rows.vectors import Vectors
from kmlsh._tables.table import CellLists

Judge = Callable[[Sequence[CellLists]], float]


def votes(tables: Sequence[CellLists], left: Matrix, right: Matrix) -> Matrix:
    """In how many tables each pair shares a cell."""
    return np.asarray(sum(table.labels[left] == table.labels[right] for table in tables))


def sample_votes(tables: Sequence[CellLists], sample: Sample) -> Matrix:
    return votes(tables, sample.own_rows[:, None], sample.neighbours)


def by_sample(sample: Sample) -> Judge:
    def judge(tables: Sequence[CellLists]) -> float:
        shares = sample.shares_of(sample_votes(tables, sample) > 0)
        return misses_shown(shares, sample.counts, sample.weights)

    return judge


def by_votes(
    store: Store,
    radius: float,
    first: CellLists,
    recall: float,
    rng: np.random.Generator,
    workers: Workers,
) -> Judge | None:
    """Where few rows have a neighbour, exact search finds too few to steer by. A table finds many.

    As a rule fewer pairs have no vote than have one, so the share with one vote stands in for the
    misses. A pair with j votes is j times as likely to be in the first table, and is weighted back.
    """
    asking = rng.random(len(store), np.float32) < min(1_500 / (1 - recall) / len(store), 0.5)
    parts = list(CellPairs.of(store, radius, [first]).pairs(workers, asking, ~asking))
    left = np.concatenate([part.left for part in parts])
    right = np.concatenate([part.right for part in parts])
    counts = np.bincount(left, minlength=1)
    if np.count_nonzero(counts) < queries_to_see_misses(recall):
        return None
    order = np.lexsort((right, left))[:: len(left) // 20_000 + 1]  # as for any number of threads
    left, right = left[order], right[order]

    def judge(tables: Sequence[CellLists]) -> float:
        seen = votes(tables, left, right)
        return max(
            float((weights * (seen == 1)).sum() / (weights / seen).sum())
            for weights in (np.ones(len(left)), 1 / counts[left])
        )

    return judge


def by_planted_rows(
    store: Store,
    radius: float,
    recall: float,
    seed: int,
    rng: np.random.Generator,
    workers: Workers,
) -> tuple[Iterator[CellLists], Judge]:
    """Where pairs are too few even for votes, some rows get a moved copy at the full radius.

    The tables hold those copies too, after the stored rows.
    """
    count = min(2 * queries_to_see_misses(recall) + 300, len(store))
    rows, others = (rng.choice(len(store), count, replace=False) for _ in range(2))
    planted = moved_towards(store, radius, rows, others)
    both = encode_store(Vectors(store.vectors.given, planted), store.codec, workers)

    def judge(tables: Sequence[CellLists]) -> float:
        met = votes(tables, rows, len(store) + np.arange(count)) > 0
        return misses_shown(met.astype(np.float64), np.ones(count), np.ones(count))

    return split_tables(both, 0, radius, seed, workers), judge


def without_planted_rows(table: CellLists, n_rows: int) -> CellLists:
    assert table.members is not None
    if len(table.members) == n_rows:
        return table
    planted = np.flatnonzero(table.members >= n_rows)
    offsets = table.offsets - np.searchsorted(planted, table.offsets)
    return CellLists(offsets, np.delete(table.members, planted))
