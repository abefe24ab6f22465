"""The top level: cells, packed into regions of neighbouring cells, and the regions a row reaches.

A region is normally one part. One that is too large, as a heap of duplicates is, is cut into
several parts by row number.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from kmlsh import _native
from kmlsh._base.arrays import Doubles, Longs, Matrix, offsets_from, owners
from kmlsh._base.workers import Workers
from kmlsh._recall.pilot import train_table
from kmlsh._store.codec import Codec, Codes
from kmlsh._store.store import Store, encode_store
from kmlsh._tables.batch import Batch, Target
from kmlsh._tables.queries import Probing, Queries, Question
from kmlsh._tables.search import each_batch, nearest
from kmlsh._tables.table import Table
from kmlsh._tables.training import Effort
from kmlsh._tables.tree import Level, Tree
from kmlsh.distributed._blocks import Rows
from kmlsh.distributed._job import Job

TOLERANCE = 1.25  # a load up to this is not split
_LANDMARKS = 1_024
_EFFORT = Effort(6, 64)
_POWER_STEPS = 12


@dataclass(frozen=True)
class Reached:
    """Where some rows go. Row visitors[i] of them reaches regions[i]; its home is among those."""

    homes: Longs
    visitors: Longs
    regions: Longs
    last_rows: Longs  # no stored row after this one can be a neighbour


@dataclass(frozen=True)
class Regions:
    """Region r has the cells from cells[r] up to cells[r + 1]. Plain arrays, so that it pickles."""

    question: Question
    codec: Codec
    centroids: Matrix
    cells: Longs
    landmarks: Rows  # a few stored rows in order; the nearest of them bound a query's ball
    thin: Matrix  # by region: it may hold too few rows to fill a list of k
    probing: Probing

    def __len__(self) -> int:
        return len(self.cells) - 1

    @classmethod
    def train(
        cls,
        job: Job,
        sample: Rows,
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
            tree.leaves.values[np.concatenate(packs)],
            offsets_from(np.array([len(pack) for pack in packs])),
            sample[: max(_LANDMARKS, n_cells, 2 * k + 2) if k else 1].in_order(),
            np.array([0 < k >= sizes[pack].sum() for pack in packs]),
            Probing(exact=True),
        )

    def homes(self, vectors: Matrix, workers: Workers) -> Longs:
        codes = self.codec.encode(vectors).codes
        return owners(self.cells)[self._tree().route_all(codes, workers)]

    def reach(self, vectors: Matrix, workers: Workers) -> Reached:
        target, region_of = self._target(workers), owners(self.cells)
        radii, last_rows = self._radii(target.store, vectors, workers)

        def route(batch: Batch, asked: Longs) -> tuple[Longs, Longs]:
            homes = region_of[batch.homes[0]]
            ball = batch.ball(np.where(self.thin[homes], np.inf, self.codec.steps(radii[asked])))
            queries, cells = batch.reach_visits(0, ball, self.probing)
            met = np.zeros((len(asked), len(self)), bool)
            met[queries, region_of[cells]] = met[np.arange(len(asked)), homes] = True
            return homes, np.flatnonzero(met) + asked[0] * len(self)

        routed = each_batch(route, target, Queries(vectors), workers, keep_order=True)
        homes, visits = map(np.concatenate, zip(*routed, strict=True))
        return Reached(homes, *np.divmod(visits, len(self)), last_rows)

    def reach_needed(self, vectors: Matrix, wanted: Longs, workers: Workers) -> Doubles:
        """The least `Probing.reach` with which row i reaches the region wanted[i]."""
        target = self._target(workers)
        radii, _ = self._radii(target.store, vectors, workers)
        centroids = target.tables[0].tree.leaves.native

        def measure(batch: Batch, asked: Longs) -> Doubles:
            regions = wanted[asked].astype(np.uint32)
            cells = _native.nearest_cells(
                batch.codes.native, centroids, 1, regions, self.cells, workers.cancelled
            )
            ball = batch.ball(self.codec.steps(radii[asked]))
            return batch.reach_needed(0, cells[:, None], ball, Probing())[:, 0]

        return np.concatenate(
            each_batch(measure, target, Queries(vectors), workers, keep_order=True)
        )

    def _tree(self) -> Tree:
        return Tree((Level.flat(Codes.of(self.centroids)),))

    def _target(self, workers: Workers) -> Target:
        store = encode_store(self.landmarks.values, self.codec, workers)
        if self.codec.as_bytes and self.probing.exact:
            # Rows that were not sampled may be rounded worse than any that was.
            store = replace(store, rounding=0.5001 * float(np.sqrt(self.codec.dim)))
        unfilled = Table(self._tree(), np.zeros(len(self.centroids) + 1, np.int64), None)
        return Target(store, [unfilled], Probing(exact=True))

    def _radii(self, landmarks: Store, vectors: Matrix, workers: Workers) -> tuple[Doubles, Longs]:
        """A radius that holds each row's neighbours, and the last stored row that can be one."""
        anywhere = np.full(len(vectors), np.iinfo(np.int64).max)
        k = self.question.k
        if k is None or k >= len(landmarks):
            return np.full(len(vectors), self.question.radius if k is None else np.inf), anywhere
        # One more than k, for a row may be a landmark itself.
        distances, ids = nearest(Target.brute_force(landmarks), Queries(vectors), k + 1, workers)
        radii = distances[:, -1]
        # Ties go to the lower row, so a row with enough copies needs none of the later ones.
        return radii, np.where(radii == 0, self.landmarks.numbers[ids[:, -1]], anywhere)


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
