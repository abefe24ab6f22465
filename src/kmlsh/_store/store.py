"""The stored rows: vectors, codes, and what the error bound needs to know of them."""

from dataclasses import dataclass, field

import numpy as np

from kmlsh import _native
from kmlsh._base.arrays import Doubles, Flags, Matrix, Numbers, slices
from kmlsh._base.workers import Workers
from kmlsh._store.codec import (
    MAX_BYTE_DIM,
    Codec,
    Codes,
    Encoded,
    byte_codec,
    float_codec,
    rounding_of,
    take,
)
from kmlsh._store.projection import shortened

_BLOCK_VALUES = 1 << 21
_FLOATS_UP_TO_DIM = 8  # here the float tile is about as quick, and neighbours are very close
_COARSEST_SLACK = 0.2  # of a neighbour's distance; past it, too many rows need exact distances


@dataclass(frozen=True)
class Store:
    codec: Codec
    vectors: Matrix
    codes: Codes
    clipped: Flags | None  # None if no row is
    rounding: float  # the largest rounding error of a row's byte code, in steps
    native: _native.Rows = field(init=False, repr=False)

    def __post_init__(self) -> None:
        rows = _native.Rows(self.codes.native, self.vectors, self.clipped)
        object.__setattr__(self, "native", rows)

    @classmethod
    def of(
        cls, vectors: Matrix, metric: str, workers: Workers, only_radius: float | None = None
    ) -> "Store":
        """Encode the vectors, without copying them. Codes for one radius only may be shorter."""
        workers.stage = "Encoding"
        codec = _choose_codec(vectors, metric, workers)
        if only_radius is not None:
            codec = shortened(codec, vectors, only_radius)
        return encode_store(vectors, codec, workers)

    def __len__(self) -> int:
        return len(self.vectors)

    def take(self, rows: Matrix, workers: Workers) -> "Store":
        """A copy that holds these rows, in this order."""
        vectors = np.empty((len(rows), self.codec.dim), self.vectors.dtype)
        values = self.codec.blank(len(rows))

        def copy(part: slice) -> None:
            self.vectors.take(rows[part], axis=0, out=vectors[part], mode="clip")
            self.codes.values.take(rows[part], axis=0, out=values[part], mode="clip")

        workers.map(copy, _blocks(vectors), brief=True)
        bias = None if self.codes.bias is None else self.codes.bias[rows]
        clipped = None if self.clipped is None else self.clipped[rows]
        return Store(self.codec, vectors, Codes(values, bias), clipped, self.rounding)

    def encoded(self, rows: slice | Matrix) -> Encoded:
        """Stored rows as queries. Byte codes are reused, with the worst rounding error of any."""
        vectors = take(self.vectors, rows)
        if not self.codec.as_bytes:
            return self.codec.encode(vectors)
        clipped = np.zeros(len(vectors), np.uint8) if self.clipped is None else self.clipped[rows]
        return Encoded(vectors, self.codes[rows], np.full(len(vectors), self.rounding), clipped)

    def slack(self, queries: Encoded) -> Doubles:
        """How far, in steps, each query's true distances can lie from those of the codes."""
        return queries.errors + self.rounding

    def batch(
        self,
        queries: Encoded,
        cancelled: Flags,
        allowed: Flags | None = None,
        own_rows: Numbers | None = None,
        later_only: bool = False,
    ) -> _native.Batch:
        return _native.Batch(
            _native.Rows(queries.codes.native, queries.vectors, queries.clipped),
            self.native,
            _native.Metric[self.codec.metric],
            self.codec.step,
            self.slack(queries),
            allowed,
            own_rows,
            later_only,
            cancelled,
        )


def _blocks(vectors: Matrix) -> list[slice]:
    return slices(len(vectors), max(1, _BLOCK_VALUES // vectors.shape[1]))


def encode_store(vectors: Matrix, codec: Codec, workers: Workers) -> Store:
    values = codec.blank(len(vectors))
    bias = np.empty(len(vectors), np.int32) if codec.as_bytes else None
    clipped = np.empty(len(vectors), np.uint8)

    def encode(part: slice) -> float:
        encoded = codec.encode(vectors[part], into=values[part])
        clipped[part] = encoded.clipped
        if bias is not None and encoded.codes.bias is not None:
            bias[part] = encoded.codes.bias
        return rounding_of(encoded)

    rounding = max(workers.map(encode, _blocks(vectors), brief=True))
    return Store(codec, vectors, Codes(values, bias), clipped if clipped.any() else None, rounding)


def _choose_codec(vectors: Matrix, metric: str, workers: Workers) -> Codec:
    """Bytes if they are lossless, or fine beside the distances between neighbours."""
    rows, dim = vectors.shape
    size = min(rows, 32_768, max(512, _BLOCK_VALUES // dim))
    sample = take(vectors, np.sort(np.random.default_rng(0).choice(rows, size, replace=False)))
    if metric != "chebyshev" and dim <= MAX_BYTE_DIM:
        codec = byte_codec(metric, sample)
        if codec.lattice or (
            dim > _FLOATS_UP_TO_DIM and _fine_enough(encode_store(sample, codec, workers), workers)
        ):
            return codec
    return float_codec(metric, sample)


def _fine_enough(sample: Store, workers: Workers) -> bool:
    queries = sample.codec.encode(sample.vectors[:: -(-len(sample) // 32)].copy())
    count, k = len(queries), min(len(sample), 6)
    nearest = _native.TopK(sample.batch(queries, workers.cancelled), k, None)
    everything = np.array([0, len(sample)], np.int64)
    nearest.scan(np.arange(count, dtype=np.uint32), np.zeros(count, np.uint32), everything, None)
    steps = sample.codec.steps(nearest.finish()[0].reshape(count, k)[:, -1])
    steps = steps[steps > 0]  # duplicates tie under any code
    return not len(steps) or 2 * sample.rounding <= _COARSEST_SLACK * float(
        np.quantile(steps, 0.25)
    )
