"""Warnings of input that is valid, but is probably not what the caller meant."""

import sys
import warnings

import numpy as np

from kmlsh._base.arrays import Longs, Matrix, slices

_FEWEST_ROWS, _NEARLY_ALL = 10, 0.9


def caution(message: str) -> None:
    """Points at the nearest line outside kmlsh."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == "kmlsh":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)


def of_zero_copies(vectors: Matrix, copies: Longs) -> None:
    """`copies` are the rows that count as duplicates."""
    some = copies[~vectors[copies, :1].any(axis=1)]
    if count := sum(int((~vectors[some[p]].any(axis=1)).sum()) for p in slices(len(some), 4_096)):
        caution(
            f"zero vectors are {count:,} of the duplicates; if a zero vector stands for a missing "
            "embedding, those rows need not be alike"
        )


def of_pruning(vectors: Matrix, keep: Matrix) -> None:
    dropped = np.flatnonzero(~keep)
    of_zero_copies(vectors, dropped)
    if len(keep) >= _FEWEST_ROWS and len(dropped) >= _NEARLY_ALL * len(keep):
        caution(
            f"nearly all rows are dropped: {len(dropped):,} of {len(keep):,}; check that the "
            f"radius suits these vectors, of dimension {vectors.shape[1]:,}"
        )
