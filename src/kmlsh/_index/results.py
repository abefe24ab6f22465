"""What searches return."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from kmlsh._base.arrays import Doubles, Longs, csr_from_rows, lazy, owners
from kmlsh._base.frames import frame
from kmlsh._index.catalogue import Catalogue


class FoundNames:
    """The names that some ids had at a search. They are read only if they are asked for."""

    def __init__(self, catalogue: Catalogue, ids: Longs) -> None:
        self._catalogue, self._ids = catalogue, ids.flatten()  # the caller may change its own

    def __iter__(self) -> Iterator[str]:
        names = self._catalogue.names
        assert names is not None
        return iter(names.decode(self._catalogue.newest_rows(self._ids)))

    def __reduce__(self) -> tuple[Any, ...]:
        return list, (list(self),)


class _Nearest(NamedTuple):
    distances: Doubles
    ids: Longs


class Neighbours(_Nearest):
    """(queries, k) arrays, each row by distance and then id. It unpacks as (distances, ids)."""

    _names: Iterable[str] | None = None  # of the entries that are no padding

    @property
    def names(self) -> list[list[str | None]] | None:
        """As `ids`: the names that the rows had at the search. None for padding, or without any."""
        return self._listed

    @lazy
    def _listed(self) -> list[list[str | None]] | None:
        if self._names is None:
            return None
        names = np.full(self.ids.shape, None, object)
        names[self.distances < np.inf] = np.array(list(self._names), object)
        return list(names.tolist())

    def to_frame(self) -> Any:
        """A pandas DataFrame of `query`, `id`, `distance` and any `name`, without padding."""
        found = self.distances < np.inf
        return _frame(np.nonzero(found)[0], self.ids[found], self.distances[found], self._names)


def _frame(queries: Longs, ids: Longs, distances: Doubles, names: Iterable[str] | None) -> Any:
    named = {} if names is None else {"name": np.array(list(names), object)}
    return frame(query=queries, id=ids, distance=distances, **named)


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
    _names: Iterable[str] | None = field(default=None, repr=False)

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def __getitem__(self, query: int) -> tuple[Doubles, Longs]:
        number = range(len(self))[query]
        entries = slice(self.offsets[number], self.offsets[number + 1])
        return self.distances[entries], self.ids[entries]

    def __repr__(self) -> str:
        return f"<kmlsh.Hits: {len(self.ids):,} for {len(self):,} queries>"

    @property
    def names(self) -> list[str] | None:
        """As `ids`: the names that the rows had at the search. None if the index had none."""
        return self._listed

    @lazy
    def _listed(self) -> list[str] | None:
        return None if self._names is None else list(self._names)

    def to_frame(self) -> Any:
        """A pandas DataFrame of `query`, `id`, `distance` and any `name`."""
        return _frame(owners(self.offsets), self.ids, self.distances, self.names)

    def to_csr(self) -> Any:
        """A SciPy matrix with a row for each query and a column for each id; zeros are explicit."""
        if len(self.ids) and self.ids.min() < 0:
            raise ValueError(f"a negative id cannot be a column number; got {np.min(self.ids)}")
        return csr_from_rows(self.offsets, self.ids, self.distances, self._n_columns)
