"""Codes of four bits a coordinate, each at its own row's scale. See simd/link_kernels.hpp."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from kmlsh import _native
from kmlsh._base.arrays import Doubles, Flags, Numbers, aligned_empty, lazy
from kmlsh._base.workers import Workers
from kmlsh._rows.codec import Codec
from kmlsh._rows.metric import Metric
from kmlsh._rows.store import Store
from kmlsh._rows.vectors import Vectors, blocks

Fingerprints = NDArray[np.uint64]
MOST_CENTROIDS = 4_096
_SAMPLES_A_CELL, _CENTRE_SAMPLES = 48, 512


def code_bytes(metric: Metric, dim: int) -> int:
    """Bits need no smaller code."""
    return 0 if metric.takes_bits else -(-(-(-dim // 2) + 8) // 32) * 32


def centroid_bytes(metric: Metric, dim: int) -> int:
    return code_bytes(metric, dim) or 4 * dim


@dataclass(frozen=True)
class SmallCodec:
    """Rows become rotated points, in steps from the centre, and are coded from a centroid."""

    metric: Metric
    centre: Doubles
    step: float
    centroids: Flags  # small codes themselves, or bits

    @classmethod
    def of(cls, store: Store, cells: Numbers, rng: np.random.Generator) -> "SmallCodec":
        """Each centroid is the mean of some rows of a cell."""
        metric, step, n_cells = store.codec.metric, store.codec.step, int(cells.max()) + 1
        rows = rng.choice(len(store), min(len(store), _SAMPLES_A_CELL * n_cells), replace=False)
        if metric.takes_bits:
            centroids = np.zeros((n_cells, centroid_bytes(metric, store.codec.dim)), np.uint8)
            _native.move_centroids(store.codes[rows].native, cells[rows], centroids)
            return cls(metric, store.codec.centre, step, centroids)
        centre = np.median(metric.points(store.vectors[rows[:_CENTRE_SAMPLES]]), axis=0)
        if store.clipped is not None and not store.clipped[rows].all():
            rows = rows[store.clipped[rows] == 0]
        rotated = Codec(metric, centre, step, as_bytes=False, rotated=True)
        sums = np.zeros((n_cells, len(centre)))
        for part in blocks(len(rows), len(centre)):
            points = rotated.encode(store.vectors[rows[part]]).codes
            sums += _native.cell_sums(points.native, cells[rows[part]], n_cells).reshape(sums.shape)
        means = sums / np.maximum(np.bincount(cells[rows], minlength=n_cells), 1)[:, None]
        return cls(metric, centre, step, _native.encode_centroids(means.astype(np.float32)))

    @lazy
    def native(self) -> _native.SmallCodec:
        return _native.SmallCodec(self.metric, self.centre, self.step, self.centroids)

    def encode(
        self, vectors: Vectors, workers: Workers, cells: Numbers | None = None
    ) -> tuple[Flags, Numbers, Fingerprints]:
        """Codes, cells and fingerprints. Rows at distance 0 have the same of the last."""
        count, dim = vectors.shape
        codes = aligned_empty((count, code_bytes(self.metric, dim)), np.uint8)
        homes = np.full(count, MOST_CENTROIDS, np.uint32) if cells is None else cells
        fingerprints = np.empty(count, np.uint64)

        def encode(part: slice) -> None:
            self.native.encode(vectors[part], homes[part], codes[part], fingerprints[part])

        workers.map(encode, blocks(count, 4 * dim), brief=True)
        return codes, homes, fingerprints
