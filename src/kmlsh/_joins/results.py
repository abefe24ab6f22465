"""What joins return. Row numbers are positions in the arrays that were passed."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from kmlsh._base.arrays import Doubles, Longs, Mask, csr_from_rows
from kmlsh._base.frames import frame
from kmlsh._base.workers import Workers
from kmlsh._recall.estimate import Recall
from kmlsh._tables.search import Triples, sorted_rows


@dataclass(frozen=True, eq=False, repr=False)
class Pairs:
    """Row left[i] of X is distances[i] from row right[i] of Y, or of X in a self-join."""

    left: Longs
    right: Longs
    distances: Doubles
    recall: Recall
    _shape: tuple[int, int] = field(repr=False)
    _self_join: bool = field(repr=False)

    def __len__(self) -> int:
        return len(self.left)

    def __repr__(self) -> str:
        return f"<kmlsh.Pairs: {len(self):,}, recall {self.recall}>"

    def to_frame(self) -> Any:
        """A pandas DataFrame of `left`, `right` and `distance`."""
        return frame(left=self.left, right=self.right, distance=self.distances)

    def to_csr(self, *, symmetric: bool = False) -> Any:
        """A SciPy matrix of the distances, each row ascending, with explicit zeros.

        A self-join has each pair once. `symmetric` adds the mirror image and the diagonal, which
        is the form that scikit-learn takes as a precomputed graph.
        """
        parts = [Triples(self.left, self.right, self.distances)]
        if symmetric:
            if not self._self_join:
                raise ValueError("symmetric=True needs a self-join, but this one had a Y")
            rows = np.arange(self._shape[0])
            parts.append(Triples(self.right, self.left, self.distances))
            parts.append(Triples(rows, rows, np.zeros(len(rows))))
        with Workers() as workers:
            return csr_from_rows(*sorted_rows(parts, self._shape[0], workers), self._shape[1])


class PairStream(Iterator[Pairs]):
    """Batches of pairs, to be read once. `recall` is known before the first."""

    def __init__(self, batches: Iterator[Pairs], recall: Recall) -> None:
        self._batches = batches
        self.recall = recall

    def __repr__(self) -> str:
        return f"<kmlsh.PairStream: recall {self.recall}>"

    def __next__(self) -> Pairs:
        return next(self._batches)


@dataclass(frozen=True, eq=False, repr=False)
class Graph:
    """(rows, k) arrays: each row's neighbours, by distance and then row number.

    It unpacks as `distances, ids = graph`.
    """

    distances: Doubles
    ids: Longs
    recall: Recall
    _n_columns: int = field(repr=False)

    def __len__(self) -> int:
        return len(self.ids)

    def __iter__(self) -> Iterator[Any]:
        return iter((self.distances, self.ids))

    def __repr__(self) -> str:
        return f"<kmlsh.Graph: {len(self):,} rows, k={self.ids.shape[1]}, recall {self.recall}>"

    def to_frame(self) -> Any:
        """A pandas DataFrame of `left`, `right` and `distance`, with k lines for each left row."""
        left = np.repeat(np.arange(len(self)), self.ids.shape[1])
        return frame(left=left, right=self.ids.ravel(), distance=self.distances.ravel())

    def to_csr(self) -> Any:
        """A SciPy matrix of the distances, each row ascending, with explicit zeros."""
        offsets = np.arange(len(self) + 1) * self.ids.shape[1]
        return csr_from_rows(offsets, self.ids.ravel(), self.distances.ravel(), self._n_columns)


@dataclass(frozen=True, eq=False, repr=False)
class Groups:
    """Row i is in the group labels[i], which has sizes[labels[i]] rows.

    Groups are numbered in the order of their first rows. A row with no neighbour is its own group.
    """

    labels: Longs
    sizes: Longs
    recall: Recall

    def __repr__(self) -> str:
        groups = f"{len(self.labels):,} rows in {len(self.sizes):,} groups"
        return f"<kmlsh.Groups: {groups}, recall {self.recall}>"


@dataclass(frozen=True, eq=False, repr=False)
class Pruned:
    """`X[keep]` stays. A dropped row i lies distances[i] from the kept row match[i].

    A kept row is its own match, at distance 0. With `against`, a kept row has the match -1, at an
    infinite distance, and `source` says where the other matches are: a table's go by row number,
    and an index's by id. `recall` is that of the near pairs, or against an index, of near rows.
    """

    keep: Mask
    match: Longs
    distances: Doubles
    recall: Recall
    _sources: Longs | None = None  # if matches may be in several places

    @property
    def source(self) -> Longs:
        """Each match's place in the list `against`, or 0 for a lone one; -1 for X, or no match."""
        if self._sources is not None:
            return self._sources
        own_matches = (self.match[self.keep] >= 0).any()
        return np.where(self.keep | own_matches, -1, 0)

    def __repr__(self) -> str:
        kept = f"{np.count_nonzero(self.keep):,} of {len(self.keep):,} rows kept"
        return f"<kmlsh.Pruned: {kept}, recall {self.recall}>"

    def to_frame(self) -> Any:
        """A pandas DataFrame of `keep`, `match` and `distance`, with a line for each row.

        It has `source` too, if matches may be in several places.
        """
        source = {} if self._sources is None else {"source": self._sources}
        return frame(keep=self.keep, match=self.match, distance=self.distances, **source)
