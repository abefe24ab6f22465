"""The top level: cells, packed into regions of neighbouring cells, which are cut into parts.

A region is normally one part. One that is too large, as a heap of duplicates is, is cut into
several by row number. The shuffle has one bin for a part's members, and some for its visitors.
A query and a stored row meet in one bin at most, so no pair has to be de-duplicated.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from kmlsh import _native
from kmlsh._base.arrays import Doubles, Longs, Mask, Matrix, offsets_from, owners, runs
from kmlsh._base.workers import Workers
from kmlsh._native import Batch
from kmlsh._rows.codec import Codec, Codes
from kmlsh._rows.store import Store, encode_store
from kmlsh._rows.vectors import Vectors
from kmlsh._tables.search import each_batch, nearest
from kmlsh._tables.searcher import Probing, Queries, Question, Searcher
from kmlsh._tables.table import Level, Table, Tree
from kmlsh._tables.training import Effort, train_table
from kmlsh.distributed._blocks import NumberedRows
from kmlsh.distributed._job import Job
from kmlsh.distributed._parcels import parcel

TOLERANCE = 1.25  # a load up to this is not split
_LANDMARKS = 1_024
_EFFORT = Effort(6, 64)
_POWER_STEPS = 12
_ROW_BITS = 32
_GOLDEN = 0.6180339887498949  # its multiples spread any run of rows evenly over the bins


@dataclass(frozen=True)
class Reached:
    """Where some rows go. Row visitors[i] of them reaches regions[i]; its home is among those."""

    homes: Longs
    visitors: Longs
    regions: Longs
    last_rows: Longs  # no stored row after this one can be a neighbour


@dataclass(frozen=True)
class Regions:
    """Region r has the cells from cells[r] up to cells[r + 1]."""

    question: Question
    codec: Codec
    centroids: Codes
    cells: Longs
    landmarks: NumberedRows  # a few stored rows in order; the nearest of them bound a query's ball
    thin: Matrix  # by region: it may hold too few rows to fill a list of k
    probing: Probing

    def __len__(self) -> int:
        return len(self.cells) - 1

    @classmethod
    def train(
        cls,
        job: Job,
        sample: NumberedRows,
        store: Store,
        loads: Doubles,
        n_cells: int,
        rng: np.random.Generator,
        workers: Workers,
    ) -> Self:
        """`loads` is (rows, kinds): the shares of a part that each sampled row stands for."""
        tree = train_table(store, n_cells, _EFFORT, rng, workers)
        labels = tree.route_all(store.codes, workers)
        cell_loads = np.max([np.bincount(labels, load, tree.n_cells) for load in loads.T], axis=0)
        packs = _pack(tree.leaves.values, cell_loads)
        k = job.question.k or 0
        sizes = np.bincount(labels, minlength=tree.n_cells)
        return cls(
            job.question,
            store.codec,
            tree.leaves[np.concatenate(packs)],
            offsets_from(np.array([len(pack) for pack in packs])),
            sample[: max(_LANDMARKS, n_cells, 2 * k + 2) if k else 1].in_order(),
            np.array([0 < k >= sizes[pack].sum() for pack in packs]),
            Probing(exact=True),
        )

    def homes(self, vectors: Matrix, workers: Workers) -> Longs:
        codes = self.codec.encode(vectors).codes
        return owners(self.cells)[self._tree().route_all(codes, workers)]

    def reach(self, vectors: Matrix, workers: Workers) -> Reached:
        searcher, region_of = self._searcher(workers), owners(self.cells)
        radii, last_rows = self._radii(searcher.store, vectors, workers)

        def route(batch: Batch, asked: Longs) -> tuple[Longs, Longs]:
            homes = region_of[batch.homes(0)]
            steps = np.where(self.thin[homes], np.inf, self.codec.steps(radii[asked]))
            queries, cells = batch.reach_visits(steps)
            met = np.zeros((len(asked), len(self)), bool)
            met[queries, region_of[cells]] = met[np.arange(len(asked)), homes] = True
            return homes, np.flatnonzero(met) + asked[0] * len(self)

        routed = each_batch(route, searcher, Queries(vectors), workers, keep_order=True)
        homes, visits = map(np.concatenate, zip(*routed, strict=True))
        return Reached(homes, *np.divmod(visits, len(self)), last_rows)

    def reach_needed(self, vectors: Matrix, wanted: Longs, workers: Workers) -> Doubles:
        """The least `Probing.reach` with which row i reaches the region wanted[i]."""
        searcher = self._searcher(workers)
        radii, _ = self._radii(searcher.store, vectors, workers)
        centroids = searcher.tables[0].tree.leaves.native

        def measure(batch: Batch, asked: Longs) -> Doubles:
            regions = wanted[asked].astype(np.uint32)
            codes = self.codec.encode(vectors[asked]).codes.native
            cells = _native.route(codes, centroids, regions, self.cells, workers.cancelled)
            return batch.reach_needed(cells[:, None], self.codec.steps(radii[asked]))[:, 0]

        return np.concatenate(
            each_batch(measure, searcher, Queries(vectors), workers, keep_order=True)
        )

    def _tree(self) -> Tree:
        return Tree((Level.flat(self.centroids),))

    def _searcher(self, workers: Workers) -> Searcher:
        store = encode_store(Vectors(self.landmarks.values), self.codec, workers)
        if self.codec.as_bytes and self.probing.exact:
            # Rows that were not sampled may be rounded worse than any that was.
            store = replace(store, rounding=0.5001 * float(np.sqrt(self.codec.dim)))
        return Searcher(store, [Table.unfilled(self._tree())], self.probing)

    def _radii(self, landmarks: Store, vectors: Matrix, workers: Workers) -> tuple[Doubles, Longs]:
        """A radius that holds each row's neighbours, and the last stored row that can be one."""
        anywhere = np.full(len(vectors), np.iinfo(np.int64).max)
        k = self.question.k
        if k is None or k >= len(landmarks):
            return np.full(len(vectors), self.question.radius if k is None else np.inf), anywhere
        # One more than k, for a row may be a landmark itself.
        distances, ids = nearest(Searcher.brute_force(landmarks), Queries(vectors), k + 1, workers)
        radii = distances[:, -1]
        # Ties go to the lower row, so a row with enough copies needs none of the later ones.
        return radii, np.where(radii == 0, self.landmarks.numbers[ids[:, -1]], anywhere)


def travels(homes: Longs, goals: Longs) -> Mask:
    """Of two regions, only one sends its rows to the other. Each sends to half of the rest."""
    return np.asarray((goals > homes) ^ ((goals + homes) % 2 == 1))


def _pack(centroids: Matrix, loads: Doubles) -> list[Longs]:
    """Halve the cells along their principal axis, until each pack has a load of about 1."""
    heavy = loads > 1
    packs = list(np.flatnonzero(heavy)[:, None])
    waiting = [] if heavy.all() else [np.flatnonzero(~heavy)]
    while waiting:
        cells = waiting.pop()
        total = loads[cells].sum()
        if total <= TOLERANCE:
            packs.append(cells)
            continue
        cells = cells[np.argsort(_along_principal_axis(centroids[cells]), kind="stable")]
        shares = max(2, round(total))
        miss = np.abs(np.cumsum(loads[cells])[:-1] - total * (shares // 2) / shares)
        waiting += np.split(cells, [miss.argmin() + 1])
    return packs


def _along_principal_axis(centroids: Matrix) -> Doubles:
    """By power iteration, without BLAS, whose sums depend on its number of threads."""
    points = centroids - centroids.mean(axis=0, dtype=np.float64)
    places: Doubles = points[:, points.var(axis=0).argmax()]
    for _ in range(_POWER_STEPS):
        axis = np.einsum("i,ij->j", places / (np.abs(places).max() or 1), points)
        places = np.einsum("ij,j->i", points, axis)
    return places


@dataclass(frozen=True)
class Partition:
    """Bin p has the members of part p. Its visitors are in the bins from visitor_bins[p] on."""

    job: Job
    regions: Regions
    starts: Longs  # of each part, as (region << _ROW_BITS) + first row, ascending
    visitor_bins: Longs
    visits: float = 0.0  # parts that a query visits on average, as a sample shows

    @property
    def n_parts(self) -> int:
        return len(self.starts)

    @property
    def n_bins(self) -> int:
        return int(self.visitor_bins[-1])

    @classmethod
    def cut(
        cls, job: Job, regions: Regions, sample: NumberedRows, loads: Doubles, workers: Workers
    ) -> Self:
        """Cut the regions into parts. `loads` is as for `Regions.train`."""
        homes = regions.homes(sample.values, workers)
        rows, pairs = (np.bincount(homes, load, len(regions)) / TOLERANCE for load in loads.T)
        # With s parts, the pairs of a region are listed by about s * s tasks.
        counts = np.maximum(np.ceil(np.maximum(rows, np.sqrt(pairs))), 1).astype(np.int64)
        sizes = np.bincount(homes, minlength=len(regions))
        region = owners(offsets_from(counts))
        sibling = runs(np.zeros_like(counts), counts)
        places = offsets_from(sizes)[region] + sibling * sizes[region] // counts[region]
        keys = np.sort((homes << _ROW_BITS) + sample.numbers)
        starts = np.unique(np.where(sibling, keys.take(places, mode="clip"), region << _ROW_BITS))
        return cls(job, regions, starts, np.arange(len(starts), 2 * len(starts) + 1))

    def with_visitor_bins(
        self, sample: NumberedRows, n_queries: int, neighbours: Doubles, workers: Workers
    ) -> Self:
        """Bound each bin's visitors and pairs, from a sample of queries and their neighbours."""
        visitors, parts = self._visits(sample, self.regions.reach(sample.values, workers))
        scale = n_queries / len(sample)
        region = self.starts >> _ROW_BITS
        rows = np.bincount(parts, minlength=self.n_parts) * scale / self.job.part_rows
        pairs = np.bincount(parts, neighbours[visitors], self.n_parts) * scale
        pairs = pairs / np.bincount(region)[region] / (self.job.part_pairs / 2)
        counts = np.maximum(np.ceil(np.maximum(rows, pairs) / TOLERANCE), 1).astype(np.int64)
        bins = self.n_parts + offsets_from(counts)
        return replace(self, visitor_bins=bins, visits=len(parts) / len(sample))

    def send(
        self,
        block: NumberedRows,
        piece: slice,
        *,
        as_members: bool,
        as_queries: bool,
        as_codes: Codec | None,
    ) -> Any:
        """The parcel that takes a piece of a block into the shuffle."""
        block = block[piece]
        sent = coded(block, as_codes)
        with Workers(self.job.threads) as workers:
            if not as_queries:
                return parcel(self._parts(block, self.regions.homes(block.values, workers)), sent)
            reached = self.regions.reach(block.values, workers)
        senders, parts = self._visits(block, reached)
        turns = block.numbers[senders] * _GOLDEN % 1 * np.diff(self.visitor_bins)[parts]
        bins = self.visitor_bins[parts] + turns.astype(np.int64)
        if as_members:
            senders = np.concatenate([np.arange(len(block)), senders])
            bins = np.concatenate([self._parts(block, reached.homes), bins])
        return parcel(bins, sent, senders)

    def _parts(self, rows: NumberedRows, homes: Longs) -> Longs:
        return np.searchsorted(self.starts, (homes << _ROW_BITS) + rows.numbers, side="right") - 1

    def _visits(self, rows: NumberedRows, reached: Reached) -> tuple[Longs, Longs]:
        """Positions in `rows`, and the part that each visits. A member meets its own part there."""
        region_key = reached.regions << _ROW_BITS
        last_rows = np.minimum(reached.last_rows, (1 << _ROW_BITS) - 1)[reached.visitors]
        first = np.searchsorted(self.starts, region_key)
        counts = np.searchsorted(self.starts, region_key + last_rows, side="right") - first
        visitors, parts = np.repeat(reached.visitors, counts), runs(first, counts)
        if not self.job.self_join:
            return visitors, parts
        own = self._parts(rows, reached.homes)[visitors]
        away = parts != own
        if self.job.each_pair_once:
            homes, goals = reached.homes[visitors], self.starts[parts] >> _ROW_BITS
            away = np.where(homes == goals, parts > own, travels(homes, goals))
        return visitors[away], parts[away]


def coded(rows: NumberedRows, codec: Codec | None) -> NumberedRows:
    if codec is None:
        return rows
    codes = codec.encode(rows.values).codes.values if len(rows) else codec.blank(0)
    return replace(rows, values=codes)
