"""Makes the next snapshot after rows are added or removed."""

import os
import threading
from dataclasses import replace
from typing import TypeVar

import numpy as np

from kmlsh._base.arrays import Longs, Matrix, slices
from kmlsh._base.checks import check_ids
from kmlsh._base.limits import MAX_ROWS
from kmlsh._base.workers import Workers
from kmlsh._index.names import Names
from kmlsh._index.snapshot import Promise, Snapshot, UnknownIdError
from kmlsh._store.codec import Codes
from kmlsh._store.store import Store, encode_store
from kmlsh._tables.table import Table

Array = TypeVar("Array", bound=Matrix)

_RECENT_SHARE = 1 / 8  # of a table's rows; past it, recent rows join the main lists
_MOST_WAITING = 4_096  # added rows that are routed together, unless a search comes first
_REMOVED_SHARE = 1 / 5  # of the stored rows; past it, removed rows are dropped
_LARGEST_ID = 2**63 - 1


def checked_new_ids(ids: object, count: int) -> Longs:
    given = check_ids("ids", ids)
    if len(given) != count:
        raise ValueError(f"ids has {len(given)} entries, but there are {count} rows")
    ordered = np.sort(given)
    repeated = ordered[1:][ordered[1:] == ordered[:-1]]
    if len(repeated):
        raise ValueError(f"ids must be unique; {repeated[0]} is given more than once")
    return given


class Updater:
    """Owns the spare room behind an index's arrays. Hold `lock` from reading to publishing.

    Appending writes only past the end of what earlier snapshots can see.
    """

    def __init__(self) -> None:
        self._locks: dict[int, threading.Lock] = {}
        self._buffers: dict[str, Matrix] = {}
        self._sorted_ids: Longs | None = None  # with the next: all ids in use, and perhaps more
        self._recent_ids: set[int] = set()

    @property
    def lock(self) -> threading.Lock:
        """One for each process: a forked child may inherit a lock whose holder it lacks."""
        return self._locks.setdefault(os.getpid(), threading.Lock())

    def add(
        self, old: Snapshot, vectors: Matrix, ids: object, names: Names | None, workers: Workers
    ) -> tuple[Snapshot, Longs]:
        count = len(vectors)
        if len(old.store) + count > MAX_ROWS:
            raise ValueError(f"{count:,} more rows would pass the limit of {MAX_ROWS:,}")
        new_ids = self._new_ids(old, ids, count)
        if not count:
            return old, new_ids
        store = self._extend_store(old.store, encode_store(vectors, old.store.codec, workers))
        tables = tuple(
            self._extend_table(f"table {number}", table, store.codes, workers)
            for number, table in enumerate(old.tables)
        )
        alive = old.alive
        new = replace(
            old,
            store=store,
            tables=tables,
            ids=self._append("ids", old.ids, new_ids),
            next_id=max(old.next_id, int(new_ids.max()) + 1),
            names=self._extend_names(old, names, count),
            promise=_changed(old.promise, count),
            alive=None if alive is None else self._append("alive", alive, np.ones(count, np.uint8)),
        )
        if self._sorted_ids is not None:
            self._recent_ids.update(new_ids.tolist())
        return new, new_ids

    def remove(self, old: Snapshot, ids: Longs, workers: Workers) -> Snapshot:
        doomed = old.rows_with(ids)
        missing = np.setdiff1d(ids, old.ids[doomed.view(bool)])
        if len(missing):
            raise UnknownIdError(missing)
        count = int(np.count_nonzero(doomed))
        new = replace(
            old,
            alive=(np.ones_like(doomed) if old.alive is None else old.alive) ^ doomed,
            n_removed=old.n_removed + count,
            promise=_changed(old.promise, count),
        )
        if new.n_removed <= _REMOVED_SHARE * len(new.store):
            return new
        self._buffers, self._sorted_ids = {}, None
        return compacted(new, workers)

    def _new_ids(self, old: Snapshot, ids: object, count: int) -> Longs:
        if ids is None:
            if old.next_id + count - 1 > _LARGEST_ID:
                raise ValueError(f"automatic ids would pass {_LARGEST_ID}; give ids=")
            return np.arange(count, dtype=np.int64) + min(old.next_id, _LARGEST_ID)
        given = checked_new_ids(ids, count)
        if count and given.min() < old.next_id and self._may_be_in_use(old, given):
            taken = old.ids[old.rows_with(given).view(bool)]
            if len(taken):
                raise ValueError(f"ids holds {taken[0]}, which is in the index already")
        return given

    def _may_be_in_use(self, old: Snapshot, ids: Longs) -> bool:
        """Spares most adds a pass over all the ids."""
        if self._sorted_ids is None or len(self._recent_ids) > len(self._sorted_ids):
            self._sorted_ids, self._recent_ids = np.sort(old.ids), set()
        first, last = (np.searchsorted(self._sorted_ids, ids, side) for side in ("left", "right"))
        return bool((first < last).any()) or not self._recent_ids.isdisjoint(ids.tolist())

    def _append(self, name: str, array: Array, extra: Matrix) -> Array:
        used, total = len(array), len(array) + len(extra)
        buffer = self._buffers.get(name)
        if buffer is None or array.base is not buffer or len(buffer) < total:
            buffer = np.empty((total + total // 2, *array.shape[1:]), array.dtype)
            buffer[:used] = array
            self._buffers[name] = buffer
        buffer[used:total] = extra
        return buffer[:total]  # type: ignore[return-value]

    def _extend_store(self, old: Store, added: Store) -> Store:
        vectors = old.vectors
        if not _holds_exactly(vectors.dtype, added.vectors):
            vectors = vectors.astype(np.result_type(vectors, added.vectors))
        bias = old.codes.bias
        if bias is not None and added.codes.bias is not None:
            bias = self._append("bias", bias, added.codes.bias)
        clipped = None
        if old.clipped is not None or added.clipped is not None:
            clipped = self._append("clipped", _clipped_flags(old), _clipped_flags(added))
        return Store(
            old.codec,
            self._append("vectors", vectors, added.vectors),
            Codes(self._append("codes", old.codes.values, added.codes.values), bias),
            clipped,
            max(old.rounding, added.rounding),
        )

    def _extend_table(self, name: str, old: Table, codes: Codes, workers: Workers) -> Table:
        """`codes` are those of all stored rows, the new ones included."""
        recent = old.recent
        if old.has_routed_waiting:  # a search has done the work
            recent = self._append(name, recent, old.waiting_cells)
        waiting = codes[old.n_listed + len(recent) :]
        if len(waiting) < _MOST_WAITING:
            return Table(old.tree, old.offsets, old.members, recent, waiting)
        recent = self._append(name, recent, old.tree.route_all(waiting, workers))
        table = Table(old.tree, old.offsets, old.members, recent)
        if len(recent) > _RECENT_SHARE * old.n_listed:
            return Table.of(old.tree, table.labels())
        return table

    def _extend_names(self, old: Snapshot, names: Names | None, count: int) -> Names | None:
        if old.names is None and names is None:
            return None
        before, added = old.names or Names.blank(len(old.store)), names or Names.blank(count)
        return Names(
            self._append("name text", before.text, added.text),
            self._append("name offsets", before.offsets, added.offsets[1:] + len(before.text)),
        )


def compacted(old: Snapshot, workers: Workers) -> Snapshot:
    """Without removed or recent rows, and stored in the order of the first table's cells."""
    if old.alive is None and not any(table.has_unlisted for table in old.tables):
        return old
    rows = old.live_rows()
    rows = rows[np.argsort(old.tables[0].labels()[rows], kind="stable")]
    return replace(
        old,
        store=old.store.take(rows, workers),
        tables=tuple(Table.of(table.tree, table.labels()[rows]) for table in old.tables),
        ids=old.ids[rows],
        names=None if old.names is None else old.names.take(rows),
        alive=None,
        n_removed=0,
    )


def _changed(promise: Promise | None, count: int) -> Promise | None:
    return None if promise is None else replace(promise, n_changed=promise.n_changed + count)


def _clipped_flags(store: Store) -> Matrix:
    return np.zeros(len(store), np.uint8) if store.clipped is None else store.clipped


def _holds_exactly(dtype: np.dtype[np.generic], vectors: Matrix) -> bool:
    if dtype == vectors.dtype:
        return True
    with np.errstate(invalid="ignore", over="ignore"):
        parts = slices(len(vectors), 4096)
        return all((vectors[part].astype(dtype) == vectors[part]).all() for part in parts)
