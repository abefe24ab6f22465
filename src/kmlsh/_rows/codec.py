"""Turns vectors into codes: one byte a coordinate, or float32 where bytes are too coarse.

Rows of bits are their own codes.
"""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from kmlsh import _native
from kmlsh._base.arrays import Doubles, Flags, Matrix, aligned_empty
from kmlsh._rows.metric import Metric

MAX_BYTE_DIM = 16_384  # keys of wider rows could overflow int32
_FLOAT_SLOWNESS = 8.6  # of the float tile, a coordinate
_WORD_SLOWNESS = 12  # of the tile for bits, beside a coordinate of bytes
_WILD_SHARE = 0.005  # of the rows may be clipped, which costs them true distances, for a finer grid
_SMALLEST_STEP = 1e-300  # 1 / step must be finite


@dataclass(frozen=True)
class Codes:
    """(rows, width) codes of `Codec.dtype`; int8 rows carry the bias that the tile needs."""

    values: Matrix
    bias: NDArray[np.int32] | None
    narrow: bool = False  # as kernels.hpp defines it
    native: _native.Codes = field(init=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "native", _native.Codes(self.values, self.bias, self.narrow))

    @classmethod
    def of(cls, values: Matrix, narrow: bool = False) -> Self:
        return cls(values, _native.code_bias(values) if values.dtype == np.int8 else None, narrow)

    def __reduce__(self) -> tuple[type[Self], tuple[object, ...]]:
        return type(self), (self.values, self.bias, self.narrow)

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: slice | Matrix) -> "Codes":
        bias = None if self.bias is None else self.bias[rows]
        return Codes(take(self.values, rows), bias, self.narrow)

    def nearest_codes(self, points: Matrix) -> "Codes":
        """Codes of this kind for points that are given in steps."""
        if self.bias is not None:
            points = np.clip(np.rint(points), -128, 127)
        return Codes.of(np.ascontiguousarray(points, self.values.dtype))


def take(matrix: Matrix, rows: slice | Matrix) -> Matrix:
    """`matrix[rows]`, several times faster for short rows."""
    return matrix[rows] if isinstance(rows, slice) else matrix.take(rows, axis=0)


@dataclass(frozen=True)
class Encoded:
    """Rows' codes, the rounding error of each in steps, and which were clipped."""

    codes: Codes
    errors: Doubles
    clipped: Flags


def rounding_of(encoded: Encoded) -> float:
    """A float code's error is relative, so each query's own error already covers its neighbours."""
    return 0.0 if encoded.codes.bias is None else float(encoded.errors.max(initial=0))


def byte_pair_cost(width: float) -> float:
    return 0.07 + width / 190


@dataclass(frozen=True)
class Codec:
    """code = (x - centre) / step, where x is a row's point under the metric."""

    metric: Metric
    centre: Doubles
    step: float
    as_bytes: bool
    lattice: bool = False  # whole numbers are encoded without loss
    narrow: bool = False  # coarser bytes, for joins, which AVX2 compares more quickly
    rotated: bool = False  # before rounding, so that a few wide columns do not coarsen the rest

    @property
    def dim(self) -> int:
        return len(self.centre)

    @property
    def width(self) -> int:
        """Coordinates in a code."""
        return self.dim

    @property
    def dtype(self) -> type:
        return self.metric.meaning.bit_codes or (np.int8 if self.as_bytes else np.float32)

    @property
    def unshortened(self) -> "Codec":
        return self

    @property
    def on_sphere(self) -> bool:
        """Codes lead straight back to unit vectors."""
        return self.metric.unit_length and not self.rotated

    @property
    def pair_cost(self) -> float:
        """Rough nanoseconds for the tile to compare two codes."""
        slowness = _WORD_SLOWNESS if self.metric.takes_bits else _FLOAT_SLOWNESS
        return byte_pair_cost(self.width * (1 if self.as_bytes else slowness))

    @property
    def true_distance_cost(self) -> float:
        """Rough nanoseconds for a distance from the vectors, which are seldom in the cache."""
        return 25 + self.dim / 4

    def blank(self, rows: int) -> Matrix:
        if self.as_bytes:
            codes = aligned_empty((rows, -(-self.width // 4) * 4), np.int8)
            codes[:, self.width :] = 0
            return codes
        return np.empty((rows, self.dim), self.dtype)

    def encode(self, vectors: Matrix, into: Matrix | None = None) -> Encoded:
        codes = self.blank(len(vectors)) if into is None else into
        errors, clipped = np.zeros(len(vectors)), np.zeros(len(vectors), np.uint8)
        if self.metric.takes_bits:
            codes[:] = vectors.view(self.dtype)
            return Encoded(Codes(codes, None), errors, clipped)
        encode = _native.encode_bytes if self.as_bytes else _native.encode_floats
        form = self.metric.unit_length, self.lattice, self.narrow, self.rotated
        encode(vectors, self.centre, self.step, *form, codes, errors, clipped)
        return Encoded(Codes.of(codes, self.narrow), errors, clipped)

    def distance(self, steps: float) -> float:
        """The inverse of `steps`."""
        return float(self.metric.distance_at(steps * self.step))

    def steps(self, distance: Doubles | float) -> Doubles:
        """A true distance in steps."""
        with np.errstate(over="ignore"):
            return np.asarray(np.divide(self.metric.length_at(distance), self.step))


def byte_codec(metric: Metric, sample: Matrix) -> Codec:
    """A grid of 256 values a coordinate that spans the sample, but for a few wild rows."""
    points = _points(metric, sample)
    whole = _spanning(metric, points)
    if whole.lattice:
        return whole
    centre = np.median(points[:: len(points) // 256 + 1].astype(np.float64), axis=0)
    by_spread = np.argsort(np.abs(points - centre).max(axis=1), kind="stable")
    tame = _spanning(metric, points[by_spread[: len(points) - int(_WILD_SHARE * len(points))]])
    return tame if tame.step < whole.step / 2 else whole


def narrow_codec(metric: Metric, sample: Matrix) -> Codec:
    """The finest narrow grid that holds all but a few rows of the sample."""
    points = _points(metric, sample[:: -(-len(sample) // 2_048)]).astype(np.float64)
    centre = np.median(points[:: len(points) // 256 + 1], axis=0)
    points -= centre
    step = float(np.quantile(_native.narrow_steps(points), 1 - _WILD_SHARE, method="lower"))
    return Codec(metric, centre, _usable_step(step * 1.02), as_bytes=True, narrow=True)


def rotated_codec(codec: Codec, sample: Matrix) -> Codec:
    """The finest grid of this kind that holds all but a few rows of the sample once rotated."""
    floats = Codec(codec.metric, codec.centre, codec.step, as_bytes=False, rotated=True)
    points = floats.encode(sample[:: -(-len(sample) // 2_048)]).codes.values.astype(np.float64)
    steps = _native.narrow_steps(points) if codec.narrow else np.abs(points).max(axis=1) / 127
    step = codec.step * float(np.quantile(steps, 1 - _WILD_SHARE, method="lower"))
    return replace(codec, step=_usable_step(step * 1.1), lattice=False, rotated=True)


def _spanning(metric: Metric, points: Matrix) -> Codec:
    low, high = points.min(axis=0).astype(np.float64), points.max(axis=0).astype(np.float64)
    span = float((high - low).max())
    if not metric.unit_length and span <= 255 and np.abs(low).max() < 2**40 and _whole(points):
        step = 2.0 ** -np.floor(np.log2(255 / max(span, 1)))
        if step == 1 and low.min() >= 0 and high.max() <= 255:
            low[:] = 0  # then no byte outside the sample is clipped either
        return Codec(metric, low + 128 * step, float(step), as_bytes=True, lattice=True)
    return Codec(metric, (low + high) / 2, _usable_step(span / 254), as_bytes=True)


def float_codec(metric: Metric, sample: Matrix) -> Codec:
    """Centred on the median, so that float32 spends its digits where most rows lie."""
    points = _points(metric, sample[:: -(-len(sample) // 1024)]).astype(np.float64)
    centre = np.median(points, axis=0)
    spreads = np.abs(points - centre).max(axis=1)
    step = float(np.median(spreads[spreads > 0])) if spreads.any() else 0
    return Codec(metric, centre, _usable_step(step), as_bytes=False)


def product_codec(metric: Metric, sample: Matrix) -> Codec:
    """Floats about the origin, in steps of a long row's length; see product_tile."""
    return Codec(metric, np.zeros(sample.shape[1]), long_length(sample, 1 - _WILD_SHARE), False)


def long_length(points: Matrix, share: float) -> float:
    """That this share of the points are within, as a step."""
    unit = _usable_step(float(np.abs(points, dtype=np.float64).max()))
    lengths = np.sqrt(np.square(np.divide(points, unit, dtype=np.float64)).sum(axis=1))
    return _usable_step(unit * float(np.quantile(lengths, share, method="higher")))


def _whole(points: Matrix) -> bool:
    return points.dtype.kind != "f" or bool((points == np.rint(points)).all())


def _usable_step(step: float) -> float:
    return max(step, _SMALLEST_STEP) if step else 1.0


def _points(metric: Metric, sample: Matrix) -> Matrix:
    if not metric.unit_length:
        return sample
    dim = sample.shape[1]
    return Codec(metric, np.zeros(dim), 1.0, as_bytes=False).encode(sample).codes.values
