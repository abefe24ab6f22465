"""An index at one moment. It never changes: searches need no lock, failed updates no undo."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kmlsh._base.arrays import Flags, Longs
from kmlsh._index.names import Names
from kmlsh._recall.estimate import Recall
from kmlsh._store.store import Store
from kmlsh._tables.batch import Target
from kmlsh._tables.queries import Probing, Question
from kmlsh._tables.table import Table

_STALE_SHARE = 0.2  # of the planned rows, added or removed


@dataclass(frozen=True)
class Promise:
    """The recall that an index was built for, and what the audit measured."""

    target: float
    question: Question
    typical_radius: float | None
    recall: Recall
    n_rows: int
    n_changed: int = 0

    def current_recall(self) -> Recall:
        stale = not self.recall.exact and self.n_changed > _STALE_SHARE * self.n_rows
        return replace(self.recall, stale=stale)


@dataclass(frozen=True)
class Snapshot:
    store: Store
    tables: tuple[Table, ...]
    probing: Probing
    ids: Longs
    next_id: int  # above every id that the index has ever held
    seed: int
    names: Names | None = None
    promise: Promise | None = None
    columns: tuple[str, ...] = ()  # the coordinates' labels, if the command read them from a table
    alive: Flags | None = None  # None if no removed row is still stored
    n_removed: int = 0

    def __len__(self) -> int:
        return len(self.store) - self.n_removed

    def target(self) -> Target:
        return Target(self.store, self.tables, self.probing, self.alive, self.ids)

    def live_rows(self) -> Longs:
        return np.arange(len(self.store)) if self.alive is None else np.flatnonzero(self.alive)

    def rows_with(self, ids: Longs) -> Flags:
        """A mask of the live rows that have one of these ids."""
        mask = np.isin(self.ids, ids).view(np.uint8)
        return mask if self.alive is None else mask & self.alive

    def rows_of(self, ids: Longs) -> Longs:
        """The live row of each id."""
        rows, sorted_ids = self._by_id
        places = np.searchsorted(sorted_ids, ids)
        known = places < len(rows)
        known[known] = sorted_ids[places[known]] == ids[known]
        if not known.all():
            raise UnknownIdError(ids[~known])
        return rows[places]

    @cached_property
    def _by_id(self) -> tuple[Longs, Longs]:
        rows = self.live_rows()
        rows = rows[np.argsort(self.ids[rows])]
        return rows, self.ids[rows]


class UnknownIdError(KeyError, ValueError):
    def __init__(self, ids: Longs) -> None:
        super().__init__(ids)

    def __str__(self) -> str:
        ids = self.args[0]
        others = f" (nor are {len(ids) - 1} others of those given)" if len(ids) > 1 else ""
        return f"the id {ids[0]} is not in the index{others}"
