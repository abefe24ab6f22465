"""The rows that ask, and how far they look."""

from dataclasses import dataclass, replace

import numpy as np

from kmlsh import _native
from kmlsh._base.arrays import Doubles, Matrix, Numbers
from kmlsh._store.codec import Encoded, take
from kmlsh._store.store import Store


@dataclass(frozen=True)
class Question:
    """What is asked of each query: the rows within `radius`, or the `k` nearest. One is set."""

    radius: float | None = None
    k: int | None = None


@dataclass(frozen=True)
class Probing:
    """Which cells of each table a query visits. Its home cell is always among them."""

    n_probes: int = 1  # the cells with the nearest centroids
    reach: float = 0.0  # and those in damped reach (see reach.hpp), in radii of the query's ball
    exact: bool = False  # and all that the ball could touch; the table must be flat
    lossy: bool = False  # kNN trusts the codes further than is proven (see top_k.hpp)
    by_density: bool = False  # reach shrinks where rows lie far apart; for a join's one radius only

    @property
    def rule(self) -> _native.ReachRule:
        if self.exact:
            return _native.ReachRule.exact
        return _native.ReachRule.by_density if self.by_density else _native.ReachRule.damped

    def unit_of_reach(self, ball: Doubles) -> Doubles:
        """What makes `reach` a pure number: the rule's own side is a length, or a length cubed."""
        return ball**3 if self.by_density else ball


@dataclass(frozen=True)
class Queries:
    """The rows `rows` of `source`; all of them if that is None."""

    source: Matrix
    rows: Numbers | None = None
    own_rows: Numbers | None = None  # for each query, a stored row that it leaves out
    later_only: bool = False  # it also leaves out the rows before that one, so pairs come once
    homes: Numbers | None = None  # (tables, queries): home cells in the first tables, if known

    @classmethod
    def stored(
        cls, store: Store, *, later_only: bool = False, homes: Numbers | None = None
    ) -> "Queries":
        """Every stored row, each leaving itself out."""
        return cls(store.vectors, None, np.arange(len(store), dtype=np.uint32), later_only, homes)

    def __len__(self) -> int:
        return len(self.source if self.rows is None else self.rows)

    def __getitem__(self, part: slice | Matrix) -> "Queries":
        source, rows = self.source, None
        if self.rows is not None:
            rows = self.rows[part]
        elif isinstance(part, slice):
            source = source[part]
        else:
            rows = part.astype(np.uint32)
        return replace(
            self,
            source=source,
            rows=rows,
            own_rows=None if self.own_rows is None else self.own_rows[part],
            homes=None if self.homes is None else self.homes[:, part],
        )

    def encoded(self, store: Store) -> Encoded:
        if self.source is not store.vectors or self.rows is None:
            return store.codec.encode(self.vectors())
        in_a_run = len(self.rows) and (np.diff(self.rows) == 1).all()
        return store.encoded(slice(self.rows[0], self.rows[-1] + 1) if in_a_run else self.rows)

    def vectors(self) -> Matrix:
        return self.source if self.rows is None else take(self.source, self.rows)
