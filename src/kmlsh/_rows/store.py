"""The stored rows: vectors, codes, and what the error bound needs to know of them."""

from dataclasses import dataclass, replace

import numpy as np

from kmlsh import _native
from kmlsh._base.arrays import Doubles, Flags, Longs, Matrix, aligned_empty
from kmlsh._base.workers import Workers
from kmlsh._rows.codec import (
    MAX_BYTE_DIM,
    Codec,
    Codes,
    Encoded,
    byte_codec,
    float_codec,
    narrow_codec,
    product_codec,
    rotated_codec,
    rounding_of,
)
from kmlsh._rows.metric import Metric
from kmlsh._rows.projection import ProjectedCodec, shortened
from kmlsh._rows.vectors import Vectors, blocks

_SAMPLED_VALUES = 1 << 21
_FLOATS_UP_TO_DIM = 8  # here the float tile is about as quick, and neighbours are very close
_COARSEST_SLACK = 0.2  # of a neighbour's distance; past it, too many rows need exact distances
_SPARSER = 0.6  # of the rows may be blurred, for a join that zooms in on clumps
_COPIES_END = 1.2  # a row's near-copies end where the next row is so many times as far


@dataclass(frozen=True)
class Store:
    codec: Codec
    vectors: Vectors
    codes: Codes
    clipped: Flags | None  # None if no row is
    rounding: float  # the largest rounding error of a row's byte code, in steps

    @classmethod
    def of(
        cls,
        rows: Matrix | Vectors,
        metric: str,
        workers: Workers,
        only_radius: float | None = None,
        *,
        narrow: bool = False,
        zooms: bool = False,
    ) -> "Store":
        """Encode the vectors, without copying them. Codes for one radius only may be shorter.

        `narrow` codes are for a tree join, and are taken unless they blur most rows. So are
        bytes for a caller that `zooms` in on clumps.
        """
        workers.stage = "Encoding"
        vectors = rows if isinstance(rows, Vectors) else Vectors(rows)
        codec = _choose_codec(vectors, Metric.named(metric), workers, narrow, zooms)
        if only_radius is not None:
            codec = shortened(codec, vectors, only_radius)
        return encode_store(vectors, codec, workers)

    def __len__(self) -> int:
        return len(self.codes)

    def searcher(
        self,
        tables: list[_native.Table],
        probing: _native.Probing,
        allowed: Flags | None = None,
        ids: Longs | None = None,
    ) -> _native.Searcher:
        codec, vectors = self.codec, self.vectors
        rows = _native.CodedRows(
            self.codes.native, self.clipped, vectors.given, vectors.added, vectors.places
        )
        grid = codec.metric, codec.centre, codec.step, codec.lattice, codec.rotated
        return _native.Searcher(rows, *grid, self.rounding, tables, probing, allowed, ids)

    def exact_searcher(self, allowed: Flags | None = None) -> _native.Searcher:
        """Brute force on the calling thread, for a few queries. Shortened codes cannot serve."""
        one_cell = _native.Table([(self.codes[:1].native, np.arange(2))], np.array([0, len(self)]))
        return self.searcher([one_cell], _native.Probing(), allowed)

    def take(self, rows: Matrix, workers: Workers) -> "Store":
        """A copy that holds these rows, in this order."""
        clipped = None if self.clipped is None else self.clipped[rows]
        vectors = self.vectors.take(rows, workers)
        if (shared := _as_own_codes(vectors, self.codec)) is not None:
            return shared
        return Store(
            self.codec, vectors, copy_codes(self.codes, rows, workers), clipped, self.rounding
        )

    def take_codes(self, rows: Matrix, workers: Workers) -> "Store":
        """As `take`, but the vectors stay where they are."""
        return replace(self, vectors=replace(self.vectors, borrowed=True)).take(rows, workers)

    def encoded(self, rows: slice | Matrix) -> Encoded:
        """Stored rows as queries. Byte codes are reused, with the worst rounding error of any."""
        if not self.codec.as_bytes:
            return self.codec.encode(self.vectors[rows])
        codes = self.codes[rows]
        clipped = np.zeros(len(codes), np.uint8) if self.clipped is None else self.clipped[rows]
        return Encoded(codes, np.full(len(codes), self.rounding), clipped)


def copy_codes(codes: Codes, rows: Matrix, workers: Workers) -> Codes:
    """`codes[rows]`, on all threads."""
    values = aligned_empty((len(rows), codes.values.shape[1]), codes.values.dtype)

    def copy(part: slice) -> None:
        codes.values.take(rows[part], axis=0, out=values[part], mode="clip")

    workers.map(copy, blocks(*values.shape), brief=True)
    return Codes(values, None if codes.bias is None else codes.bias[rows], codes.narrow)


def _as_own_codes(vectors: Vectors, codec: Codec) -> Store | None:
    """Bits that lie in one piece are held only once."""
    if not codec.metric.takes_bits or vectors.added is not None or vectors.places is not None:
        return None
    return Store(codec, vectors, Codes(vectors.given.view(codec.dtype), None), None, 0.0)


def encode_store(vectors: Vectors, codec: Codec, workers: Workers) -> Store:
    if (shared := _as_own_codes(vectors, codec)) is not None:
        return shared
    values = codec.blank(len(vectors))
    bias = np.empty(len(vectors), np.int32) if codec.as_bytes else None
    clipped = np.empty(len(vectors), np.uint8)

    def encode(part: slice) -> float:
        encoded = codec.encode(vectors[part], into=values[part])
        clipped[part] = encoded.clipped
        if bias is not None and encoded.codes.bias is not None:
            bias[part] = encoded.codes.bias
        return rounding_of(encoded)

    rounding = max(workers.map(encode, blocks(*vectors.shape), brief=True))
    codes = Codes(values, bias, codec.narrow)
    return Store(codec, vectors, codes, clipped if clipped.any() else None, rounding)


def shortened_store(store: Store, codec: ProjectedCodec, workers: Workers) -> Store:
    """For ranking only: its keys prove nothing, and the rows that are clipped stay the same."""
    workers.stage = "Encoding"
    values, bias = codec.blank(len(store)), np.empty(len(store), np.int32)

    def shorten(part: slice) -> float:
        short = codec.shorten(store.codes[part], values[part])
        assert short.codes.bias is not None
        bias[part] = short.codes.bias
        return rounding_of(short)

    rounding = max(workers.map(shorten, blocks(len(store), 8 * codec.width), brief=True))
    return Store(codec, store.vectors, Codes(values, bias, codec.narrow), store.clipped, rounding)


def count_copies(steps: Doubles) -> Longs:
    """How many of a row's nearest others, given by ascending distance, are its near-copies."""
    ends = (steps[:, 1:] > _COPIES_END * steps[:, :-1]) & np.isfinite(steps[:, 1:])
    return np.asarray((ends * np.arange(1, steps.shape[1])).max(axis=1, initial=0))


def _choose_codec(
    vectors: Vectors, metric: Metric, workers: Workers, narrow: bool, zooms: bool
) -> Codec:
    """Bytes if they are lossless, or fine beside the distances between neighbours."""
    rows, dim = vectors.shape
    if metric.takes_bits:
        return Codec(metric, np.zeros(dim), 1.0, as_bytes=False)
    size = min(rows, 32_768, max(512, _SAMPLED_VALUES // dim))
    # In random order, so that no stride through it falls in step with a pattern in the rows.
    sample = vectors[np.random.default_rng(0).choice(rows, size, replace=False)]

    if metric.is_product:
        return product_codec(metric, sample)

    def fine(codec: Codec, share: float, slack: float) -> bool:
        coded = encode_store(Vectors(sample), codec, workers)
        return 2 * coded.rounding <= slack * _neighbour_steps(coded, share)

    def fine_form(codec: Codec, share: float, slack: float) -> Codec | None:
        if dim <= _FLOATS_UP_TO_DIM:
            return None
        if fine(codec, share, slack):
            return codec
        rotated = rotated_codec(codec, sample)
        return rotated if rotated.step < codec.step and fine(rotated, share, slack) else None

    if metric.sums_squares and dim <= MAX_BYTE_DIM:
        if narrow and (codec := fine_form(narrow_codec(metric, sample), _SPARSER, 0.3)):
            return codec
        codec = byte_codec(metric, sample)
        if codec.lattice or (
            codec := fine_form(codec, _SPARSER if zooms else 0.25, _COARSEST_SLACK)
        ):
            return codec
    return float_codec(metric, sample)


def _neighbour_steps(sample: Store, share: float) -> float:
    """This share of the rows have neighbours so near. Near-copies cost little, and do not count."""
    queries, count = sample.vectors[:: -(-len(sample) // 32)].copy(), min(len(sample), 70)
    steps = sample.codec.steps(sample.exact_searcher().nearest(queries, count)[0])
    last = np.minimum(np.maximum(count_copies(steps[:, :-4]), 1) + 4, count - 1)
    steps = steps[np.arange(len(steps)), last]
    steps = steps[steps > 0]  # duplicates tie under any code
    return float(np.quantile(steps, share)) if len(steps) else np.inf
