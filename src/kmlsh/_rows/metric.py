"""All that a metric means. Its twin, which has the true distances, is native/rows/metric.hpp.

Rows are *points* on the codes' grid, and a distance rises with the *length* between two points.
"""

import math
from collections.abc import Callable
from enum import StrEnum
from typing import Any, NamedTuple, Self

import numpy as np

from kmlsh._base.arrays import Doubles, Matrix


class _Meaning(NamedTuple):
    norm: float  # by which lengths are measured: 2, or infinity
    unit_length: bool = False  # a row is scaled to unit length to make its point
    length_at: Callable[[Any], Any] = lambda distance: distance
    distance_at: Callable[[Any], Any] = lambda length: length
    explained: str = ""  # after its name, in help
    aliases: tuple[str, ...] = ()  # scikit-learn's
    powers: tuple[float | None, ...] = ()  # the p with which scikit-learn's "minkowski" means it


class Metric(StrEnum):
    """Each equals its name."""

    meaning: _Meaning

    euclidean = "euclidean", _Meaning(2, aliases=("l2",), powers=(2, None))
    cosine = (
        "cosine",
        _Meaning(2, True, lambda d: np.sqrt(2 * d), lambda chord: chord**2 / 2, " (1 - cos)"),
    )
    chebyshev = "chebyshev", _Meaning(math.inf, aliases=("infinity",), powers=(math.inf,))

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
        minkowski = isinstance(name, str) and name in ("minkowski", "p")
        for metric in cls if isinstance(name, str) else ():
            if name in (metric, *metric.meaning.aliases) or (
                minkowski and p in metric.meaning.powers
            ):
                return metric
        if minkowski:
            raise ValueError(f"with metric={name!r}, p must be 2 or infinity; got {p!r}")
        raise ValueError(
            f"metric must be {', '.join(repr(m.value) for m in cls)}, or 'minkowski' with p=2 or "
            f"p=inf; got {name!r}, for which scikit-learn's own estimator is the one to use"
        )

    @property
    def unit_length(self) -> bool:
        return self.meaning.unit_length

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

    def points(self, rows: Matrix) -> Doubles:
        points: Doubles = rows.astype(np.float64)
        return self.directions(points) if self.unit_length else points

    def directions(self, differences: Doubles) -> Doubles:
        """Each row at a length of 1, or still 0. Scaling it first keeps its squares finite."""
        scaled = differences / np.maximum(np.abs(differences).max(axis=1, keepdims=True), 5e-324)
        lengths = np.linalg.norm(scaled, self.meaning.norm, axis=1, keepdims=True)
        return np.asarray(scaled / np.maximum(lengths, 1))


def check_metric(metric: object) -> str:
    """Its plain name, as results and files hold it."""
    return Metric.named(metric).value
