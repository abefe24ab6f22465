"""What searches return."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from kmlsh._base.arrays import Doubles, Longs, csr_from_rows, owners
from kmlsh._base.frames import frame


class Neighbours(NamedTuple):
    """(queries, k) arrays, each row by distance and then id."""

    distances: Doubles
    ids: Longs

    def to_frame(self) -> Any:
        """A pandas DataFrame of `query`, `id` and `distance`."""
        queries = np.repeat(np.arange(len(self.ids)), self.ids.shape[1])
        return frame(query=queries, id=self.ids.ravel(), distance=self.distances.ravel())


@dataclass(frozen=True, eq=False, repr=False)
class Candidates:
    """Query i has the candidates ids[offsets[i]:offsets[i + 1]], in ascending order."""

    offsets: Longs
    ids: Longs

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def __repr__(self) -> str:
        return f"<kmlsh.Candidates: {len(self.ids):,} for {len(self):,} queries>"


@dataclass(frozen=True, eq=False, repr=False)
class Hits:
    """Query i has the entries offsets[i]:offsets[i + 1], by distance and then id.

    `hits[i]` gives them as (distances, ids).
    """

    offsets: Longs
    distances: Doubles
    ids: Longs
    _n_columns: int = field(repr=False)

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def __getitem__(self, query: int) -> tuple[Doubles, Longs]:
        number = range(len(self))[query]
        entries = slice(self.offsets[number], self.offsets[number + 1])
        return self.distances[entries], self.ids[entries]

    def __repr__(self) -> str:
        return f"<kmlsh.Hits: {len(self.ids):,} for {len(self):,} queries>"

    def to_frame(self) -> Any:
        """A pandas DataFrame of `query`, `id` and `distance`."""
        return frame(query=owners(self.offsets), id=self.ids, distance=self.distances)

    def to_csr(self) -> Any:
        """A SciPy matrix with a row for each query and a column for each id; zeros are explicit."""
        if len(self.ids) and self.ids.min() < 0:
            raise ValueError(f"a negative id cannot be a column number; got {np.min(self.ids)}")
        return csr_from_rows(self.offsets, self.ids, self.distances, self._n_columns)
