"""What is searched, by whom and how far. The work is the native searcher's: see searcher.hpp."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from kmlsh import _native
from kmlsh._base.arrays import Doubles, Flags, Longs, Matrix, Numbers, lazy
from kmlsh._rows.codec import Encoded, take
from kmlsh._rows.store import Store
from kmlsh._rows.vectors import Vectors
from kmlsh._tables.table import CellLists, Table


@dataclass(frozen=True)
class Question:
    """What is asked of each query: the rows within `radius`, or the `k` nearest. One is set."""

    radius: float | None = None
    k: int | None = None


@dataclass(frozen=True)
class Probing:
    """Which cells a query visits."""

    n_probes: int = 1  # in each table: its home, and the cells with the nearest centroids
    reach: float = 0.0  # and those in reach (see reach.hpp), in radii of the query's ball
    by_density: bool = False  # reach shrinks where rows lie far apart; for a join's one radius only
    exact: bool = False  # and all that the ball could touch; the table must be flat
    lossy: bool = False  # kNN trusts the codes further than is proven (see top_k.hpp)

    def native(self) -> _native.Probing:
        rule = "exact" if self.exact else "by_density" if self.by_density else "damped"
        return _native.Probing(self.n_probes, self.reach, _native.ReachRule[rule], self.lossy)


@dataclass(frozen=True)
class Queries:
    """The rows `rows` of `source`; all of them if that is None."""

    source: Matrix | Vectors
    rows: Numbers | None = None
    own_rows: Numbers | None = None  # for each query, a stored row that it leaves out
    homes: Numbers | None = None  # in the first table, if they are known
    hidden: Doubles | None = None  # it leaves out the rows within this distance, unless negative

    @classmethod
    def stored(cls, store: Store, *, homes: Numbers | None = None) -> "Queries":
        """Every stored row, each leaving itself out."""
        rows = np.arange(len(store), dtype=np.uint32)
        return cls(store.vectors, rows, rows, homes=homes)

    def __len__(self) -> int:
        return len(self.source if self.rows is None else self.rows)

    def __getitem__(self, part: slice | Matrix) -> "Queries":
        if self.rows is not None:
            rows: Matrix = self.rows[part]
        elif isinstance(part, slice):
            rows = np.arange(*part.indices(len(self)))
        else:
            rows = np.flatnonzero(part) if part.dtype == bool else part
        return replace(
            self,
            rows=rows.astype(np.uint32, copy=False),
            own_rows=None if self.own_rows is None else self.own_rows[part],
            homes=None if self.homes is None else self.homes[part],
            hidden=None if self.hidden is None else self.hidden[part],
        )

    def encoded(self, store: Store) -> Encoded:
        if self.source is store.vectors:
            return store.encoded(self._rows())
        return store.codec.encode(self.vectors())

    def native(self, store: Store) -> tuple[_native.CodedRows, Doubles]:
        """With their rounding errors. Stored vectors are not copied, since few of them are read."""
        if self.source is store.vectors:
            encoded, given, added = self.encoded(store), store.vectors.given, store.vectors.added
            places = store.vectors.places_of(self._rows())
        else:
            encoded, added, places = store.codec.encode(given := self.vectors()), None, None
        rows = _native.CodedRows(encoded.codes.native, encoded.clipped, given, added, places)
        return rows, encoded.errors

    def vectors(self) -> Matrix:
        source = self.source
        return source[self._rows()] if isinstance(source, Vectors) else take(source, self._rows())

    def detached(self) -> "Queries":
        """With a copy of their vectors, which outlasts a change in the order of the stored rows."""
        return Queries(self.vectors(), own_rows=self.own_rows, hidden=self.hidden)

    def _rows(self) -> slice | Numbers:
        rows = self.rows
        if rows is None:
            return slice(None)
        in_a_run = len(rows) and (np.diff(rows) == 1).all()
        return slice(int(rows[0]), int(rows[-1]) + 1) if in_a_run else rows


@dataclass(frozen=True)
class Searcher:
    """Stored rows, their tables, and how queries probe those."""

    store: Store
    tables: Sequence[Table]
    probing: Probing
    allowed: Flags | None = None  # by stored row
    ids: Longs | None = None  # what kNN reports, and breaks ties by; row numbers if None

    @classmethod
    def brute_force(
        cls, store: Store, allowed: Flags | None = None, ids: Longs | None = None
    ) -> "Searcher":
        return cls(store, [Table.single_cell(store)], Probing(), allowed, ids)

    def among(self, rows: Matrix) -> "Searcher":
        """Brute force over a few ascending rows, which `allowed` would pick out of all again."""
        cell = CellLists(np.array([0, len(rows)]), rows.astype(np.uint32))
        return replace(self, tables=[replace(Table.single_cell(self.store), listed=cell)])

    def __len__(self) -> int:
        return len(self.store)

    @lazy
    def native(self) -> _native.Searcher:
        tables = [table.native() for table in self.tables]
        return self.store.searcher(tables, self.probing.native(), self.allowed, self.ids)

    @property
    def n_cells(self) -> int:
        """In all the tables, through which a batch numbers its visits."""
        return sum(table.tree.n_cells for table in self.tables)

    def batch(self, queries: Queries, cancelled: Flags) -> _native.Batch:
        return _native.Batch(
            self.native,
            *queries.native(self.store),
            queries.own_rows,
            queries.hidden,
            queries.homes,
            cancelled,
        )
