"""Finds a sample's true neighbours in every block, and looks them up in the join's real output."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from dask import delayed

from kmlsh import _native
from kmlsh._base.arrays import Doubles, Longs
from kmlsh._base.workers import Workers
from kmlsh._recall.estimate import EXACT, UNMEASURED, Recall, count_found, warn_if_short
from kmlsh._recall.planner import SMALL_ROWS
from kmlsh._recall.sample import Sample, sample_within, spread
from kmlsh._rows.codec import Codec
from kmlsh._rows.store import Store, encode_store
from kmlsh._rows.vectors import Vectors
from kmlsh._tables.search import nearest
from kmlsh._tables.searcher import Probing, Queries, Searcher
from kmlsh._tables.table import CellLists, Table, Tree
from kmlsh._tables.training import Effort, train_table
from kmlsh.distributed._blocks import Blocks, NumberedRows
from kmlsh.distributed._job import Job
from kmlsh.distributed._running import Runner, Task, as_task, reduced

_CELLS, _EFFORT = 128, Effort(2, 32)


@dataclass(frozen=True)
class Truth:
    """Query i of the sample is row rows[i] of X. Its neighbours are numbered in the whole."""

    rows: Longs
    sample: Sample


class _Leaders(NamedTuple):
    """Each query's neighbours with the least keys: distances for kNN, or else random lots."""

    counts: Longs
    keys: Doubles
    rows: Longs


class ExactSearch(NamedTuple):
    """How each block is searched. Within a radius, a table rules out most of its rows."""

    job: Job
    codec: Codec
    tree: Tree | None

    @classmethod
    def like(cls, job: Job, sample: Store, rng: np.random.Generator, workers: Workers) -> Self:
        if job.question.radius is None or len(sample) <= SMALL_ROWS:
            return cls(job, sample.codec, None)
        return cls(job, sample.codec, train_table(sample, _CELLS, _EFFORT, rng, workers))

    def of(self, block: NumberedRows, workers: Workers) -> Searcher:
        store = encode_store(Vectors(block.values), self.codec, workers)
        if self.tree is None:
            return Searcher.brute_force(store)
        homes = _native.group_rows(self.tree.route_all(store.codes, workers), self.tree.n_cells)
        return Searcher(store, [Table(self.tree, CellLists(*homes))], Probing(exact=True))


def find_truths(
    search: ExactSearch,
    stored: Blocks,
    drawn: list[tuple[NumberedRows, Doubles]],
    rng: np.random.Generator,
    runner: Runner,
) -> list[Truth]:
    """One pass serves several samples, each given as its queries and their weights."""
    queries = NumberedRows.joined([rows for rows, _ in drawn])
    shared = as_task(search), as_task(queries)
    searches = [delayed(_search)(*shared, block) for block in stored.tasks]
    (found,) = runner.compute("Finding a sample's true neighbours", [reduced(_merge, searches)])
    counts, neighbours, k = found.counts, found.rows, search.job.question.k
    radii = np.full(len(queries), search.job.question.radius or 0.0)
    if k is not None:
        counts, radii = np.full(len(queries), k), found.keys[:, k - 1]
        columns = spread(counts, rng.random(len(counts)))[:, :k]
        neighbours = np.take_along_axis(neighbours, columns, axis=1)
    weights = np.concatenate([weights for _, weights in drawn])
    owner = np.repeat(np.arange(len(drawn)), [len(rows) for rows, _ in drawn])

    def truth(picks: Longs) -> Truth:
        sample = Sample(
            Queries(queries.values[picks]),
            weights[picks],
            counts[picks] * 1.0,
            radii[picks],
            neighbours[picks].astype(np.uint32),
        )
        return Truth(queries.numbers[picks], sample)

    return [truth(np.flatnonzero((owner == i) & (counts > 0))) for i in range(len(drawn))]


def _search(search: ExactSearch, queries: NumberedRows, block: NumberedRows) -> _Leaders:
    job = search.job
    with Workers(job.threads) as workers:
        searcher = search.of(block, workers)
        if job.question.k is not None:
            count = min(job.question.k + 1, len(block))
            keys, rows = nearest(searcher, Queries(queries.values), count, workers)
            rows = block.numbers[rows]
            if job.self_join:
                keys[rows == queries.numbers[:, None]] = np.inf
            padding = ((0, 0), (0, job.question.k + 1 - count))
            keys, rows = np.pad(keys, padding, constant_values=np.inf), np.pad(rows, padding)
            return _merge(_Leaders(np.zeros(len(queries), np.int64), keys, rows))
        places = np.searchsorted(block.numbers, queries.numbers)
        inside = job.self_join & (block.numbers.take(places, mode="clip") == queries.numbers)
        own_rows = np.where(inside, places, len(block)).astype(np.uint32)
        rng = np.random.default_rng([job.seed, block.numbers[0], 1])
        asking = Queries(queries.values, own_rows=own_rows)
        labels = None
        if queries.labels is not None and block.labels is not None:
            labels = queries.labels, block.labels
        counts, kept = sample_within(searcher, asking, job.radius, rng, workers, labels)
    return _merge(_Leaders(counts, _least_lots(counts, kept.shape[1], rng), block.numbers[kept]))


def _least_lots(counts: Longs, width: int, rng: np.random.Generator) -> Doubles:
    """The least `width` of counts[i] exponential lots, in random order, and then infinities.

    Keeping the least lots of all blocks then keeps every true neighbour with the same chance.
    """
    lots = rng.exponential(size=(len(counts), width))
    remaining = counts[:, None] - np.arange(width)
    least = rng.permuted(np.cumsum(lots / np.maximum(remaining, 1), axis=1), axis=1)
    return np.where(counts[:, None] > width, least, np.where(remaining > 0, lots, np.inf))


def _merge(*found: _Leaders) -> _Leaders:
    counts, keys, rows = zip(*found, strict=True)
    all_keys, all_rows = np.hstack(keys), np.hstack(rows)
    least = np.argsort(all_keys, axis=1, kind="stable")[:, : keys[0].shape[1]]
    return _Leaders(
        np.sum(counts, axis=0),
        np.take_along_axis(all_keys, least, axis=1),
        np.take_along_axis(all_rows, least, axis=1),
    )


@dataclass(frozen=True)
class Audit:
    job: Job
    truth: Truth | None  # None if the join is exact

    def tasks(self, frames: Sequence[Task]) -> list[Task]:
        """For each frame of pairs, how many true neighbours of each sampled query it holds."""
        if self.truth is None or not len(self.truth.rows):
            return []
        shared = as_task(self)
        return [delayed(Audit._tally)(shared, frame) for frame in frames]

    def recall(self, tallies: Sequence[Longs]) -> Recall:
        if self.truth is None:
            return EXACT
        sample = self.truth.sample
        if not len(sample):
            return UNMEASURED
        recall = sample.measured(np.sum(tallies, axis=0))
        warn_if_short(recall, self.job.recall, stacklevel=4)
        return recall

    def _tally(self, frame: Any) -> Longs:
        assert self.truth is not None
        rows, order = self.truth.rows, np.argsort(self.truth.rows)
        found = np.zeros(len(rows), np.int64)
        for side in ("left", "right") if self.job.each_pair_once else ("left",):
            ends = frame[side].to_numpy()
            hits = np.flatnonzero(np.isin(ends, rows))
            queries = order[np.searchsorted(rows, ends[hits], sorter=order)]
            found += count_found(
                self.truth.sample.radii, queries, frame["distance"].to_numpy()[hits]
            )
        return found
