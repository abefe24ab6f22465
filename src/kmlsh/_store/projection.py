"""Short codes along the data's principal axes, for joins at a small radius.

A projection never lengthens a distance, so these codes still give a proven lower bound. Where the
radius is small beside the data's spread, a few axes rule out nearly every pair.
"""

from dataclasses import dataclass

import numpy as np

from kmlsh import _native
from kmlsh._base.arrays import Matrix
from kmlsh._base.workers import one_blas_thread
from kmlsh._store.codec import Codec, Codes, Encoded, byte_pair_cost, rounding_of
from kmlsh._store.vectors import Vectors

_WIDTHS = (16, 32, 48, 64, 96)
_TRAINING_ROWS, _TRIAL_ROWS = 1_024, 2_048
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
    def on_sphere(self) -> bool:
        return False

    def encode(self, vectors: Matrix, into: Matrix | None = None) -> Encoded:
        full = self.full.encode(vectors)
        short = self.short.encode(_products(full.codes, self.basis), into)
        errors = short.errors + full.errors * (self.full.step / self.step)
        no_upper_bounds = np.ones(len(vectors), np.uint8)
        return Encoded(vectors, short.codes, errors, no_upper_bounds)


def shortened(codec: Codec, vectors: Vectors, radius: float) -> Codec:
    """The projection of `codec` that makes a join at this radius cheapest, or `codec` itself."""
    widths = [width for width in _WIDTHS if 2 * width <= codec.dim]
    if not codec.as_bytes or not widths or len(vectors) < 12 * _TRAINING_ROWS:
        return codec
    # The matrices are small. BLAS threads would gain nothing, and then spin beside our own.
    with one_blas_thread():
        return _cheapest(codec, vectors, radius, widths)


def _cheapest(codec: Codec, vectors: Vectors, radius: float, widths: list[int]) -> Codec:
    rng = np.random.default_rng(0)
    rows = rng.choice(len(vectors), _TRAINING_ROWS + _TRIAL_ROWS, replace=False)
    sample = codec.encode(vectors[rows])
    axes = _principal_axes(sample.codes.values[:_TRAINING_ROWS], widths[-1], rng)
    scanned = _SCANNED_SHARE + _SAMPLED_QUERIES / len(vectors)
    trial = sample.codes.values[_TRAINING_ROWS:].astype(np.float32)
    trial -= trial.mean(axis=0)
    points = trial @ axes.T
    steps = min(float(codec.steps(radius)) + 2 * rounding_of(sample), 1e9)
    unavoidable = _share_within(trial, steps)

    def cost(width: int) -> float:
        rounding = float(points[:, 0].std()) * _SPAN_DEVIATIONS / 254 * (width / 8) ** 0.5
        needless = max(_share_within(points[:, :width], steps + 2 * rounding) - unavoidable, 0)
        settling = codec.true_distance_cost + _LISTING_COST
        return scanned * byte_pair_cost(width) + needless * settling / 2

    least, width = min((cost(width), width) for width in widths)
    if least >= 0.7 * scanned * codec.pair_cost:  # projecting is not free
        return codec
    return _projected(codec, sample.codes, axes[:width])


def _principal_axes(codes: Matrix, count: int, rng: np.random.Generator) -> Matrix:
    """(count, width) near-orthonormal rows, by subspace iteration. Any rows would be correct."""
    points = codes.astype(np.float32)
    points -= points.mean(axis=0)
    axes = rng.standard_normal((points.shape[1], count + 8), np.float32)
    for _ in range(2):
        axes = np.linalg.qr(points.T @ (points @ axes))[0]
    along = points @ axes
    principal: Matrix = (axes @ np.linalg.eigh(along.T @ along)[1][:, ::-1]).T[:count]
    return principal


def _projected(codec: Codec, sample: Codes, axes: Matrix) -> ProjectedCodec:
    basis = sample.nearest_codes(np.vstack([0 * axes[:1], axes * (127 / np.abs(axes).max())]))
    whole = basis.values.astype(np.float64)
    # The most by which `_products` can lengthen a difference.
    stretch = 2 * np.sqrt(np.linalg.eigvalsh(whole @ whole.T)[-1]) * (1 + 1e-9)
    # Clipping keeps lower bounds, so the first axis gives up its tails for a finer grid.
    products = _products(sample, basis)
    step = max(float(products[:, 0].std()), 1.0) * _SPAN_DEVIATIONS / 254
    centre = products.mean(axis=0)
    if codec.narrow:
        step = max(step, float(np.quantile(_native.narrow_steps(products - centre), 0.9)))
    short = Codec("euclidean", centre, step, as_bytes=True, narrow=codec.narrow)
    step *= float(codec.step / stretch)
    grid = codec.metric, codec.centre, step
    return ProjectedCodec(*grid, True, narrow=codec.narrow, full=codec, basis=basis, short=short)


def _products(codes: Codes, basis: Codes) -> Matrix:
    return _native.project(codes.native, basis.native).reshape(len(codes), len(basis) - 1)


def _share_within(points: Matrix, distance: float) -> float:
    """The share of the pairs of an even and an odd row that are at most this far apart."""
    left, right = points[::2], points[1::2]
    closeness = left @ right.T
    closeness -= (right**2).sum(axis=1) / 2
    least = ((left**2).sum(axis=1) - distance**2) / 2
    return float(np.count_nonzero(closeness >= least[:, None]) / closeness.size)
