"""What searches return."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from kmlsh._base.arrays import Doubles, Longs, csr_from_rows


class Neighbours(NamedTuple):
    """(queries, k) arrays, each row by distance and then id."""

    distances: Doubles
    ids: Longs


@dataclass(frozen=True, eq=False)
class Candidates:
    """Query i has the candidates ids[offsets[i]:offsets[i + 1]], in ascending order."""

    offsets: Longs
    ids: Longs

    def __len__(self) -> int:
        return len(self.offsets) - 1


@dataclass(frozen=True, eq=False)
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

    def to_csr(self) -> Any:
        """A SciPy matrix with a row for each query and a column for each id; zeros are explicit."""
        if len(self.ids) and self.ids.min() < 0:
            raise ValueError(f"a negative id cannot be a column number; got {np.min(self.ids)}")
        return csr_from_rows(self.offsets, self.ids, self.distances, self._n_columns)
