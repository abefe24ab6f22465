"""An index at one moment. It never changes: searches need no lock, failed updates no undo."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from kmlsh._base.arrays import Flags, Longs, lazy
from kmlsh._base.checks import check_ids
from kmlsh._base.workers import Workers
from kmlsh._index.catalogue import Catalogue, Names
from kmlsh._index.filters import Filter
from kmlsh._index.form import RowForm
from kmlsh._recall.estimate import Recall
from kmlsh._rows.codec import Codec
from kmlsh._rows.scaling import Scaling
from kmlsh._rows.store import Store, encode_store
from kmlsh._rows.vectors import Vectors
from kmlsh._tables.search import AnySearcher
from kmlsh._tables.searcher import Probing, Question, Searcher
from kmlsh._tables.table import Table
from kmlsh._tables.walker import Links, Walker

_STALE_SHARE = 0.2  # of the planned rows, added or removed


@dataclass(frozen=True)
class Promise:
    """The recall that an index was built for, and what the audit measured."""

    target: float
    question: Question
    recall: Recall
    n_rows: int
    n_changed: int = 0
    few_rows: int = 0  # if a filter or removals leave no more, scanning them all costs no more

    def current_recall(self) -> Recall:
        stale = not self.recall.exact and self.n_changed > _STALE_SHARE * self.n_rows
        return replace(self.recall, stale=stale)


class Scope(NamedTuple):
    """What a call searches, and how many rows that is."""

    searcher: AnySearcher
    n_rows: int


@dataclass(frozen=True)
class Snapshot:
    codec: Codec
    vectors: Vectors
    coded: Store | None  # walks need no byte codes, so a linked index makes them on first use
    tables: tuple[Table, ...]
    probing: Probing
    catalogue: Catalogue
    form: RowForm
    next_id: int  # above every id that the index has ever held
    seed: int
    promise: Promise | None = None
    alive: Flags | None = None  # None if no removed row is still stored
    n_removed: int = 0
    links: Links | None = None

    def __len__(self) -> int:
        return len(self.catalogue.ids) - self.n_removed

    @property
    def ids(self) -> Longs:
        return self.catalogue.ids

    @property
    def names(self) -> Names | None:
        return self.catalogue.names

    @property
    def columns(self) -> tuple[str, ...]:
        return self.form.columns

    @property
    def scaling(self) -> Scaling | None:
        return self.form.scaling

    @lazy
    def store(self) -> Store:
        if self.coded is not None:
            return self.coded
        return encode_store(self.vectors, self.codec, Workers(1))

    def with_store(self, store: Store) -> "Snapshot":
        return replace(self, codec=store.codec, vectors=store.vectors, coded=store)

    @lazy
    def searcher(self) -> AnySearcher:
        return self.among(self.alive, len(self))

    def among(self, allowed: Flags | None, n_rows: int) -> AnySearcher:
        """The index's own search of these rows."""
        promise = self.promise
        if promise is not None and n_rows <= promise.few_rows:
            exact = Searcher.brute_force(self.store, allowed, self.ids)
            return exact if allowed is None else exact.among(np.flatnonzero(allowed.view(bool)))
        if self.links is None:
            return self.probed(self.probing, allowed)
        guide = self.codec, self.tables[0].tree
        return Walker(self.links, self.vectors, n_rows, self.alive, allowed, self.ids, guide)

    def scope_of(self, matching: Flags) -> Scope:
        """The live ones of these stored rows."""
        allowed = matching if self.alive is None else matching & self.alive
        n_rows = int(np.count_nonzero(allowed))
        return Scope(self.among(allowed, n_rows), n_rows)

    def scope_through(self, kept: Filter) -> Scope:
        if (scope := self._scopes.get(kept)) is None:
            scope = self._scopes[kept] = self.scope_of(kept._matching(self.catalogue))
        return scope

    @lazy
    def _scopes(self) -> WeakKeyDictionary[Filter, Scope]:
        """Held here, so that a filter which lies idle keeps no old rows in memory."""
        return WeakKeyDictionary()

    def probed(self, probing: Probing, allowed: Flags | None) -> Searcher:
        return Searcher(self.store, self.tables, probing, allowed, self.ids)

    def live_rows(self) -> Longs:
        return np.arange(len(self.ids)) if self.alive is None else np.flatnonzero(self.alive)

    def rows_or_none(self, given: Any) -> Longs:
        """The live row of each id, or -1, in the shape of the ids."""
        nested = isinstance(given, list | tuple) and given and not np.isscalar(given[0])
        if (nested or hasattr(given, "shape")) and np.ndim(given) > 1:
            return self.rows_or_none(np.ravel(given)).reshape(np.shape(given))
        rows = self.catalogue.newest_rows(check_ids("ids", given))
        return rows if self.alive is None else np.where(self.alive[rows], rows, -1)

    def rows_of(self, given: Any) -> Longs:
        """As `rows_or_none`, of ids that must be in the index."""
        ids = (
            list(given)
            if isinstance(given, Iterable) and not hasattr(given, "__array__")
            else given
        )
        rows = self.rows_or_none(given if isinstance(given, str) else ids)
        if (rows < 0).any():
            raise UnknownIdError(np.ravel(ids)[rows.ravel() < 0])
        return rows

    def rows_named(self, names: list[str], *, must_exist: bool = False) -> tuple[Longs, Longs]:
        """A place in `names`, and a live row of that name, for all such; by place and then id."""
        places, rows = self.catalogue.rows_named(names, self.alive)
        if must_exist and names:
            if self.names is None:
                raise UnknownNameError("the index has no names")
            if not (counts := np.bincount(places, minlength=len(names))).all():
                raise UnknownNameError(f"no row is named {names[counts.argmin()]!r:.60}")
        return places, rows


class UnknownNameError(KeyError, ValueError):
    def __str__(self) -> str:
        return str(self.args[0])


class UnknownIdError(KeyError, ValueError):
    def __init__(self, ids: Longs) -> None:
        super().__init__(ids)

    def __str__(self) -> str:
        ids = self.args[0]
        others = f" (nor are {len(ids) - 1} others of those given)" if len(ids) > 1 else ""
        return f"the id {ids[0]} is not in the index{others}"
