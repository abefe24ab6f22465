"""The user's own values, stored once."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kmlsh._base.arrays import Mask, Matrix, Numbers, slices
from kmlsh._base.workers import Workers
from kmlsh._rows.codec import take

_BLOCK_VALUES = 1 << 21


@dataclass(frozen=True)
class Vectors:
    """Row r has vector number places[r], or r. That counts through `given`, then through `added`.

    A `borrowed` matrix is the caller's: it is neither copied nor changed, and only `places` moves.
    """

    given: Matrix
    added: Matrix | None = None
    places: Numbers | None = None
    borrowed: bool = False

    def __len__(self) -> int:
        if self.places is not None:
            return len(self.places)
        return len(self.given) + (0 if self.added is None else len(self.added))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), self.given.shape[1]

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.given.dtype if self.added is None else np.result_type(self.given, self.added)

    def __getitem__(self, rows: slice | Matrix) -> Matrix:
        if self.places is None and self.added is None:
            return take(self.given, rows)
        places = self.places_of(rows)
        if self.added is None:
            return take(self.given, places)
        values = np.empty((len(places), self.shape[1]), self.dtype)
        later = places >= len(self.given)
        values[~later] = take(self.given, places[~later])
        values[later] = take(self.added, places[later] - len(self.given))
        return values

    def take(self, rows: Matrix, workers: Workers) -> "Vectors":
        """These rows in this order, holding on to no other vectors of its own."""
        if self.borrowed:
            places, added = self.places_of(rows), self.added
            if added is not None:
                later = places >= len(self.given)
                added = take(added, places[later] - len(self.given))
                places[later] = len(self.given) + np.arange(len(added))
            return replace(self, added=added, places=places)
        wide = self._are_wide(rows)
        if not wide.any() or wide.all():
            return Vectors(
                self._copied(rows, self.dtype if wide.any() else self.given.dtype, workers)
            )
        places = np.empty(len(rows), np.uint32)
        places[np.argsort(wide, kind="stable")] = np.arange(len(rows))
        narrow = self._copied(rows[~wide], self.given.dtype, workers)
        return Vectors(narrow, self._copied(rows[wide], self.dtype, workers), places)

    def _are_wide(self, rows: Matrix) -> Mask:
        """Rows that the type of `given` cannot hold. They stay apart, so as not to widen all."""
        if self.added is None or self.dtype == self.given.dtype:
            return np.zeros(len(rows), bool)
        wide = np.append(np.zeros(len(self.given), bool), ~held_by(self.given.dtype, self.added))
        return wide[self.places_of(rows)]

    def _copied(self, rows: Matrix, dtype: np.dtype[Any], workers: Workers) -> Matrix:
        values = np.empty((len(rows), self.shape[1]), dtype)

        def copy(part: slice) -> None:
            values[part] = self[rows[part]]

        workers.map(copy, blocks(len(rows), 8 * self.shape[1]), brief=True)
        return values

    def places_of(self, rows: slice | Matrix) -> Numbers:
        if self.places is not None:
            return np.array(self.places[rows])
        numbers = np.arange(*rows.indices(len(self))) if isinstance(rows, slice) else rows
        return numbers.astype(np.uint32)


def held_by(dtype: np.dtype[Any], rows: Matrix) -> Mask:
    """Which rows keep their values in that type."""
    held = np.ones(len(rows), bool)
    with np.errstate(invalid="ignore", over="ignore"):
        for part in blocks(*rows.shape) if dtype != rows.dtype else ():
            held[part] = (rows[part].astype(dtype) == rows[part]).all(axis=1)
    return held


def blocks(rows: int, dim: int) -> list[slice]:
    return slices(rows, max(1, _BLOCK_VALUES // dim))
