"""Short codes along the data's principal axes, for joins.

A projection never lengthens a distance, so these codes still give a proven lower bound. Where the
radius is small beside the data's spread, a few axes rule out nearly every pair. A kNN graph may
rank by them instead, if a sample shows that this loses little.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kmlsh import _native
from kmlsh._base.arrays import Matrix
from kmlsh._base.workers import one_blas_thread
from kmlsh._rows.codec import Codec, Codes, Encoded, byte_pair_cost, rounding_of
from kmlsh._rows.metric import Metric
from kmlsh._rows.vectors import Vectors

_WIDTHS = (16, 32, 48, 64, 96, 128, 160, 192, 224, 256, 320, 384, 512)
_MOST_FOR_A_RADIUS = 96  # a radius that needs more lets too many pairs through
_LEAST_ROWS, _TRIAL_ROWS = 12_288, 2_048
_FEWEST_TRAINING_ROWS, _TRAINING_ROWS_AN_AXIS = 1_024, 10
_SCANNED_SHARE = 0.01  # of all pairs, in a typical join
_SAMPLED_QUERIES = 6_000  # whose true neighbours its plan seeks
_SPAN_DEVIATIONS = 4.5
_LISTING_COST = 40  # nanoseconds that a pair costs, beside its true distance, once it has passed


@dataclass(frozen=True, kw_only=True)
class ProjectedCodec(Codec):
    """Encodes with `full`, multiplies by `basis` in integers, and encodes that with `short`."""

    full: Codec
    basis: Codes
    short: Codec

    @property
    def width(self) -> int:
        return self.short.dim

    @property
    def unshortened(self) -> Codec:
        return self.full

    @property
    def on_sphere(self) -> bool:
        return False

    def encode(self, vectors: Matrix, into: Matrix | None = None) -> Encoded:
        full = self.full.encode(vectors)
        short = self.shorten(full.codes, into)
        errors = short.errors + full.errors * (self.full.step / self.step)
        no_upper_bounds = np.ones(len(vectors), np.uint8)
        return Encoded(short.codes, errors, no_upper_bounds)

    def shorten(self, codes: Codes, into: Matrix | None = None) -> Encoded:
        return self.short.encode(_products(codes, self.basis), into)


class Axes(NamedTuple):
    """Principal axes of some codes, and the numbers of them that are worth trying."""

    full: Codec
    sample: Codes
    rows: Matrix  # (axes, width), near-orthonormal. Any rows would be correct.
    widths: list[int]

    @classmethod
    def of(cls, codec: Codec, vectors: Vectors, most: int = _WIDTHS[-1]) -> "Axes | None":
        """By subspace iteration. None where too little could be saved."""
        limit = min(most, 0.6 * codec.dim, np.sqrt(6 * len(vectors)))
        widths = [width for width in _WIDTHS if width <= limit]
        if not codec.as_bytes or not widths or len(vectors) < _LEAST_ROWS:
            return None
        rng, count = np.random.default_rng(0), widths[-1]
        size = max(_FEWEST_TRAINING_ROWS, _TRAINING_ROWS_AN_AXIS * count)
        sample = codec.encode(vectors[rng.choice(len(vectors), size, replace=False)]).codes
        # Each machine's BLAS rounds in its own way. In float64 that is far below a byte's step.
        points = sample.values.astype(np.float64)
        points -= points.mean(axis=0)
        # The matrices are small. BLAS threads would gain nothing, and then spin beside our own.
        with one_blas_thread():
            if points.shape[1] <= 3 * count:
                axes = np.linalg.eigh(points.T @ points)[1]
            else:
                axes = rng.standard_normal((points.shape[1], count + 8), np.float32)
                for _ in range(2):
                    axes = np.linalg.qr(points.T @ (points @ axes))[0]
                along = points @ axes
                axes = axes @ np.linalg.eigh(along.T @ along)[1]
        rows = axes.T[::-1][:count]
        rows *= np.copysign(1, rows @ rng.standard_normal(len(axes)))[
            :, None
        ]  # LAPACK gives either
        return cls(codec, sample[:_FEWEST_TRAINING_ROWS], rows, widths)

    def codec(self, width: int, held: float = 0.99) -> ProjectedCodec:
        """Clipping keeps lower bounds, so only a share of the rows need be `held` by the grid."""
        full, axes = self.full, np.ascontiguousarray(self.rows[:width], np.float64)
        unit = _native.narrow_steps(axes).max() if full.narrow else np.abs(axes).max() / 127
        whole = np.rint(np.vstack([0 * axes[:1], axes / unit]))
        basis = Codes.of(whole.astype(np.int8), full.narrow)
        with one_blas_thread():  # the most by which `_products` can lengthen a difference
            stretch = 2 * np.sqrt(np.linalg.eigvalsh(whole @ whole.T)[-1]) * (1 + 1e-9)
        products = _products(self.sample, basis)
        step = max(float(products[:, 0].std()), 1.0) * _SPAN_DEVIATIONS / 254
        centre = products.mean(axis=0)
        if full.narrow:
            step = max(step, float(np.quantile(_native.narrow_steps(products - centre), held)))
        short = Codec(Metric.euclidean, centre, step, as_bytes=True, narrow=full.narrow)
        grid = full.metric, full.centre, step * float(full.step / stretch)
        return ProjectedCodec(*grid, True, narrow=full.narrow, full=full, basis=basis, short=short)


def shortened(codec: Codec, vectors: Vectors, radius: float) -> Codec:
    """The projection of `codec` that makes a join at this radius cheapest, or `codec` itself."""
    if (axes := Axes.of(codec, vectors, _MOST_FOR_A_RADIUS)) is None:
        return codec
    rows = np.random.default_rng(1).choice(len(vectors), _TRIAL_ROWS, replace=False)
    sample, scanned = codec.encode(vectors[rows]), _SCANNED_SHARE + _SAMPLED_QUERIES / len(vectors)
    trial = sample.codes.values.astype(np.float32)
    trial -= trial.mean(axis=0)
    steps = min(float(codec.steps(radius)) + 2 * rounding_of(sample), 1e9)
    least, chosen = 0.7 * scanned * codec.pair_cost, 0  # projecting is not free
    with one_blas_thread():
        points = trial @ axes.rows.T.astype(np.float32)
        unavoidable = share_of_codes_within(sample.codes, steps)
        coarsest = float(points[:, 0].std()) * _SPAN_DEVIATIONS / 254
        for width in axes.widths:
            if (cost := scanned * byte_pair_cost(width)) < least:
                passing = _share_within(points[:, :width], steps + coarsest * (width / 2) ** 0.5)
                cost += (
                    max(passing - unavoidable, 0) * (codec.true_distance_cost + _LISTING_COST) / 2
                )
                least, chosen = min((least, chosen), (cost, width))
    return axes.codec(chosen, held=0.9) if chosen else codec


def _products(codes: Codes, basis: Codes) -> Matrix:
    return _native.project(codes.native, basis.native).reshape(len(codes), len(basis) - 1)


def share_of_codes_within(codes: Codes, steps: float) -> float:
    """`_share_within` by the tile, which is several times quicker on long rows."""
    left, right = codes[np.arange(0, len(codes), 2)], codes.values[1::2]
    closeness = _products(left, Codes.of(np.vstack([0 * right[:1], right]), codes.narrow))
    least = np.square(left.values, dtype=np.int32).sum(axis=1) - int(steps**2)
    return float(np.count_nonzero(closeness >= least[:, None]) / closeness.size)


def _share_within(points: Matrix, distance: float) -> float:
    """The share of the pairs of an even and an odd row that are at most this far apart."""
    left, right = points[::2], points[1::2]
    closeness = left @ right.T
    closeness -= (right**2).sum(axis=1) / 2
    least = ((left**2).sum(axis=1) - distance**2) / 2
    return float(np.count_nonzero(closeness >= least[:, None]) / closeness.size)
