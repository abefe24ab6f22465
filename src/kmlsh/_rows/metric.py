"""All that a metric means. Its twin, which has the true distances, is native/rows/metric.hpp.

Rows are *points* on the codes' grid, and a distance rises with the *length* between two points.
"""

import math
from collections.abc import Callable, Sequence
from enum import StrEnum
from typing import Any, NamedTuple, Self

import numpy as np

from kmlsh._base.arrays import Doubles, Matrix
from kmlsh._base.checks import check_radius, check_vectors
from kmlsh._rows import bits
from kmlsh._rows.bits import Packing


class _Meaning(NamedTuple):
    norm: float  # by which lengths are measured: 2, or infinity
    unit_length: bool = False  # a row is scaled to unit length to make its point
    length_at: Callable[[Any], Any] = lambda distance: distance
    distance_at: Callable[[Any], Any] = lambda length: length
    explained: str = ""  # after its name, in help
    aliases: tuple[str, ...] = ()  # scikit-learn's
    powers: tuple[float | None, ...] = ()  # the p with which scikit-learn's "minkowski" means it
    least_similarity: int | None = None  # where the distance is 1 less a similarity
    in_sklearn: bool = True  # its name means the same there, for the same arrays
    is_product: bool = False  # its distances may be negative, and are no lengths
    bit_codes: type | None = None  # for rows of bits: the type by which the tile knows their codes
    of_union: bool = False  # the bits that differ count as a share of those in either row


_OF_BITS = _Meaning(2, length_at=np.sqrt, distance_at=np.square, in_sklearn=False)


class Metric(StrEnum):
    """Each equals its name."""

    meaning: _Meaning

    euclidean = "euclidean", _Meaning(2, aliases=("l2",), powers=(2, None))
    cosine = (
        "cosine",
        _Meaning(
            2,
            True,
            lambda d: np.sqrt(2 * d),
            lambda chord: chord**2 / 2,
            " (1 - cos)",
            least_similarity=-1,
        ),
    )
    chebyshev = "chebyshev", _Meaning(math.inf, aliases=("infinity",), powers=(math.inf,))
    inner_product = (
        "inner_product",
        _Meaning(2, explained=" (negated)", in_sklearn=False, is_product=True),
    )
    hamming = "hamming", _OF_BITS._replace(explained=" (bits that differ)", bit_codes=np.uint32)
    jaccard = (
        "jaccard",
        _OF_BITS._replace(
            explained=" (1 - Tanimoto)", bit_codes=np.int32, of_union=True, least_similarity=0
        ),
    )

    def __new__(cls, name: str, meaning: _Meaning) -> Self:
        metric = str.__new__(cls, name)
        metric._value_, metric.meaning = name, meaning
        return metric

    @classmethod
    def named(cls, name: object) -> "Metric":
        if not isinstance(name, str) or name not in cls.__members__:
            raise ValueError(f"metric must be {cls.listed()}; got {name!r}")
        return cls[name]

    @classmethod
    def listed(cls, *, for_help: bool = False) -> str:
        *first, last = (m + m.meaning.explained if for_help else repr(m.value) for m in cls)
        return f"{', '.join(first)} or {last}"

    @classmethod
    def from_sklearn(cls, name: object, p: object) -> "Metric":
        """The commands give a member, and rows that are checked for it."""
        if isinstance(name, cls):
            return name
        minkowski = isinstance(name, str) and name in ("minkowski", "p")
        shared = [metric for metric in cls if metric.meaning.in_sklearn]
        for metric in shared if isinstance(name, str) else ():
            if name in (metric, *metric.meaning.aliases) or (
                minkowski and p in metric.meaning.powers
            ):
                return metric
        if minkowski:
            raise ValueError(f"with metric={name!r}, p must be 2 or infinity; got {p!r}")
        raise ValueError(
            f"metric must be {', '.join(repr(m.value) for m in shared)}, or 'minkowski' with p=2 "
            f"or p=inf; got {name!r}, for which scikit-learn's own estimator is the one to use"
        )

    @property
    def unit_length(self) -> bool:
        return self.meaning.unit_length

    @property
    def is_product(self) -> bool:
        return self.meaning.is_product

    @property
    def takes_bits(self) -> bool:
        return self.meaning.bit_codes is not None

    @property
    def sums_squares(self) -> bool:
        """A key is then a squared length, and byte codes can serve. Otherwise it is a length."""
        return self.meaning.norm == 2

    def length_at(self, distance: Doubles | float) -> Any:
        return self.meaning.length_at(distance)

    def distance_at(self, length: Doubles | float) -> Any:
        return self.meaning.distance_at(length)

    def keys(self, differences: Matrix) -> Doubles:
        """What the tile makes of each row of differences between codes."""
        if self.sums_squares:
            return np.asarray(np.einsum("ij,ij->i", differences, differences, dtype=np.float64))
        return np.asarray(np.abs(differences).max(axis=1), np.float64)

    def lengths(self, keys: Matrix) -> Matrix:
        return np.sqrt(keys) if self.sums_squares else keys

    def checked_radius(self, radius: object) -> float:
        check_metric(self)
        return check_radius(radius)

    def checked_rows(self, name: str, data: Any) -> tuple[Matrix, Packing | None]:
        """A user's rows as they are stored; and for bits, the form that they had."""
        if not self.takes_bits:
            return check_vectors(name, data), None
        words, packing = Packing.of(name, data)
        if not len(words):
            raise ValueError(f"{name} is empty: its shape is {(0, packing.n_columns)}")
        return words, packing

    def moved(self, rows: Matrix, goals: Matrix, radius: float, rng: np.random.Generator) -> Matrix:
        """Rows at the radius from these, each in the direction of its goal."""
        if self.takes_bits:
            return bits.moved(rows, goals, radius, self.meaning.of_union, rng)
        points, length = self.points(rows), min(float(self.length_at(radius)), 1e150)
        return points + length * self.directions(self.points(goals) - points)

    def blended(self, parts: Sequence[Matrix], rng: np.random.Generator) -> Matrix:
        """Rows that each lie amid one row of every part."""
        if self.takes_bits:
            return bits.blended(parts, rng)
        return np.asarray(sum(self.points(part) / len(parts) for part in parts))

    def points(self, rows: Matrix) -> Doubles:
        points: Doubles = rows.astype(np.float64)
        return self.directions(points) if self.unit_length else points

    def directions(self, differences: Doubles) -> Doubles:
        """Each row at a length of 1, or still 0. Scaling it first keeps its squares finite."""
        scaled = differences / np.maximum(np.abs(differences).max(axis=1, keepdims=True), 5e-324)
        lengths = np.linalg.norm(scaled, self.meaning.norm, axis=1, keepdims=True)
        return np.asarray(scaled / np.maximum(lengths, 1))


def check_metric(metric: object, *, only_ranks: bool = False) -> str:
    """Its plain name, as results and files hold it. `only_ranks` is for the k nearest alone."""
    if (named := Metric.named(metric)).is_product and not only_ranks:
        raise ValueError(
            f"{named} has no radius, and no row need be nearest to itself, so it serves only for "
            "the k nearest, in an index or a join on one machine; for alike directions, use cosine"
        )
    return named.value
