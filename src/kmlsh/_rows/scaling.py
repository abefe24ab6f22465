"""Puts columns of mixed units on one scale."""

from typing import NamedTuple

import numpy as np

from kmlsh._base.arrays import Doubles, Matrix
from kmlsh._rows.vectors import blocks


class Scaling(NamedTuple):
    """Each column's mean, and its standard deviation; 1 for a constant column."""

    mean: Doubles
    scale: Doubles

    @classmethod
    def of(cls, rows: Matrix) -> "Scaling":
        parts, first = blocks(*rows.shape), rows[0].astype(np.float64)
        # From the first row, so that a constant column's deviation is exactly 0.
        shift = np.sum([(rows[part] - first).sum(axis=0) for part in parts], axis=0) / len(rows)
        squares = [np.square(rows[part] - first - shift).sum(axis=0) / len(rows) for part in parts]
        deviations = np.sqrt(np.sum(squares, axis=0))
        return cls(first + shift, np.where(deviations > 0, deviations, 1.0))

    def applied(self, rows: Matrix) -> Doubles:
        scaled: Doubles = rows - self.mean
        scaled /= self.scale
        return scaled

    def undone(self, rows: Matrix) -> Doubles:
        return np.asarray(rows * self.scale + self.mean)
