"""Codes of four bits a coordinate, each at its own row's scale. See simd/link_kernels.hpp."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from kmlsh import _native
from kmlsh._base.arrays import Doubles, Flags, Matrix, Numbers, aligned_empty, lazy
from kmlsh._base.workers import Workers
from kmlsh._rows.codec import Codec, long_length
from kmlsh._rows.metric import Metric
from kmlsh._rows.store import Store
from kmlsh._rows.vectors import Vectors, blocks

Fingerprints = NDArray[np.uint64]
MOST_CENTROIDS = 4_096
_SAMPLES_A_CELL, _CENTRE_SAMPLES = 48, 512
_SPREAD_SAMPLES, _LEAST_SPREAD = 4_096, 0.01  # the second of a usual column's
LONG_SHARE = 0.01  # of the rows have points longer than a step, under inner product


def code_bytes(metric: Metric, dim: int) -> int:
    """Bits need no smaller code."""
    return 0 if metric.takes_bits else -(-(-(-dim // 2) + 8) // 32) * 32


def centroid_bytes(metric: Metric, dim: int) -> int:
    return code_bytes(metric, dim) or 4 * dim


@dataclass(frozen=True)
class SmallCodec:
    """Rows become rotated points, in steps from the centre, and are coded from a centroid.

    Under inner product, a column in which rows hardly differ is first widened, and narrowed in
    queries. A query may be large there, and its errors would otherwise drown its products.
    """

    metric: Metric
    centre: Doubles
    step: float
    centroids: Flags  # small codes themselves, or bits
    spreads: Doubles | None = None  # by which columns are divided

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
        spreads = None
        if metric.is_product:
            centre, spreads, step = _evening(store.vectors[rows[:_SPREAD_SAMPLES]] - centre, centre)
        if store.clipped is not None and not store.clipped[rows].all():
            rows = rows[store.clipped[rows] == 0]
        rotated = Codec(metric, centre * (spreads is None), step, as_bytes=False, rotated=True)
        sums = np.zeros((n_cells, len(centre)))
        for part in blocks(len(rows), len(centre)):
            some = store.vectors[rows[part]]
            points = rotated.encode(some if spreads is None else (some - centre) / spreads).codes
            sums += _native.cell_sums(points.native, cells[rows[part]], n_cells).reshape(sums.shape)
        means = sums / np.maximum(np.bincount(cells[rows], minlength=n_cells), 1)[:, None]
        return cls(
            metric, centre, step, _native.encode_centroids(means.astype(np.float32)), spreads
        )

    @lazy
    def native(self) -> _native.SmallCodec:
        return _native.SmallCodec(self.metric, self.centre, self.step, self.centroids, self.spreads)

    def inverted(self, vectors: Vectors, rows: Matrix) -> Matrix:
        """The points between which rows are linked under inner product; see product_walk.hpp."""
        assert self.spreads is not None
        result = np.empty((len(rows), len(self.centre)), np.float32)
        for part in blocks(*result.shape):
            with np.errstate(over="ignore"):
                points = (vectors[rows[part]] - self.centre) / self.spreads / self.step
            points = points.clip(-1e15, 1e15)
            lengths = np.sqrt(np.square(points).sum(axis=1, keepdims=True) + 1e-12)
            result[part] = points / (lengths * np.sqrt(lengths))
        return result

    def are_long(self, codes: Flags) -> Matrix:
        """Which rows every walk must score, if they are added later."""
        if self.spreads is None:
            return np.zeros(len(codes), bool)
        return np.asarray(codes[:, -8:-4].view(np.float32)[:, 0] > 1)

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


def _evening(offsets: Doubles, median: Doubles) -> tuple[Doubles, Doubles, float]:
    """The centre, spreads and step of a sample, given from its median. Wild rows have no say."""
    sizes = np.abs(offsets).max(axis=1)
    largest = float(np.quantile(sizes, 1 - LONG_SHARE, method="higher")) or 1.0
    tame = offsets[sizes <= largest]
    mean, deviations = tame.mean(axis=0), (tame / largest).std(axis=0)
    usual = np.median(deviations[deviations > 0]) if deviations.any() else 1.0
    spreads = np.clip(deviations / usual, _LEAST_SPREAD, 1)
    return median + mean, spreads, long_length((offsets - mean) / spreads, 1 - LONG_SHARE)
