"""Sets identical rows aside. They share every cell, so their work would grow with their square."""

from dataclasses import dataclass

import numpy as np

from kmlsh import _native
from kmlsh._base.arrays import Doubles, Longs, Matrix, Numbers, runs, slices

_TOLERATED_COPIES = 16  # of a row, on average; so few cost less to join than to set aside


@dataclass(frozen=True)
class Distinct:
    """Row r of the data equals vectors[groups[r]]. Groups are in the order of their first rows."""

    vectors: Matrix
    groups: Numbers
    sizes: Longs

    @classmethod
    def of(cls, vectors: Matrix) -> "Distinct":
        """Where copies are few, every row stays a group of its own."""
        rows = np.arange(len(vectors), dtype=np.uint32)
        apart = cls(vectors, rows, np.broadcast_to(np.int64(1), len(rows)))
        if not _may_have_many_copies(vectors):
            return apart
        first = _native.first_copies(vectors)
        counts = np.bincount(first, minlength=len(rows))
        if counts @ counts <= _TOLERATED_COPIES * len(rows):
            return apart
        kept = np.flatnonzero(counts)
        numbers = np.cumsum(counts > 0) - 1
        return cls(vectors.take(kept, axis=0), numbers[first].astype(np.uint32), counts[kept])

    @property
    def has_copies(self) -> bool:
        return len(self.vectors) < len(self.groups)

    def expand(self, distances: Doubles, groups: Longs, k: int) -> tuple[Doubles, Longs]:
        """The k nearest rows, from lists of nearest groups that hold at least k rows each."""
        offsets, members = _native.group_rows(self.groups, len(self.vectors))
        nearest, rows = np.empty((len(groups), k)), np.empty((len(groups), k), np.int64)
        for part in slices(len(groups), max(1, (1 << 18) // k)):
            sizes = np.minimum(self.sizes[groups[part]], k)
            last = (np.cumsum(sizes, axis=1) >= k).argmax(axis=1)[:, None]
            sizes[distances[part] > np.take_along_axis(distances[part], last, axis=1)] = 0
            ids = members[runs(offsets[groups[part]].ravel(), sizes.ravel())].astype(np.int64)
            values = np.repeat(distances[part].ravel(), sizes.ravel())
            starts = np.concatenate([[0], np.cumsum(sizes.sum(axis=1))])
            _native.sort_rows(starts, ids, values)
            places = starts[:-1, None] + np.arange(k)
            nearest[part], rows[part] = values[places], ids[places]
        return nearest, rows


def _may_have_many_copies(vectors: Matrix) -> bool:
    """In a random 1/16 of the rows, each has 1/16 of its copies; that spares most data a pass."""
    if len(vectors) < 1 << 14:
        return True
    sample = vectors.compress(np.random.default_rng(0).random(len(vectors)) < 1 / 16, axis=0)
    counts = np.bincount(_native.first_copies(sample))
    return bool(counts @ counts > 1.25 * len(sample))
