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
    of_zeros(sum(int((~vectors[some[p]].any(axis=1)).sum()) for p in slices(len(some), 4_096)))


def of_zeros(count: int) -> None:
    if count:
        caution(
            f"zero vectors are {count:,} of the duplicates; if a zero vector stands for a missing "
            "embedding, those rows need not be alike"
        )


def of_pruning(vectors: Matrix, keep: Matrix) -> None:
    dropped = np.flatnonzero(~keep)
    of_zero_copies(vectors, dropped)
    of_share_dropped(len(dropped), len(keep), vectors.shape[1])


def of_share_dropped(n_dropped: int, n_rows: int, dim: int) -> None:
    if n_rows >= _FEWEST_ROWS and n_dropped >= _NEARLY_ALL * n_rows:
        caution(
            f"nearly all rows are dropped: {n_dropped:,} of {n_rows:,}; check that the "
            f"radius suits these vectors, of dimension {dim:,}"
        )
