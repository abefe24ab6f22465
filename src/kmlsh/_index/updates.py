"""Makes the next snapshot after rows are added or removed."""

import os
import threading
from dataclasses import replace
from typing import TypeVar

import numpy as np

from kmlsh._base.arrays import Longs, Matrix, aligned_empty, slices
from kmlsh._base.checks import check_ids
from kmlsh._base.limits import MAX_ROWS
from kmlsh._base.workers import Workers
from kmlsh._index import relinking
from kmlsh._index.building import build_planned, snapshot_of
from kmlsh._index.snapshot import Names, Promise, Snapshot, UnknownIdError
from kmlsh._joins.links import Thinner
from kmlsh._recall import planner
from kmlsh._recall.estimate import EXACT
from kmlsh._rows.codec import Codes
from kmlsh._rows.store import Store, encode_store
from kmlsh._rows.vectors import Vectors
from kmlsh._tables.searcher import Probing
from kmlsh._tables.table import Table, list_rows
from kmlsh._tables.walker import Walker

Array = TypeVar("Array", bound=Matrix)

_RECENT_SHARE, _LEAST_RECENT = 1 / 8, 3  # of the listed rows; past it, recent rows join the lists
_REPLANNED_SHARE = 1 / 2  # of the planned rows, added or removed
_RELINKED_SHARE = 1 / 4  # of the rows; for so many at once, new links cost less than mending
_REMOVED_SHARE = 1 / 5  # of the stored rows; past it, removed rows are dropped
_SORTED_FROM = 256  # added rows; by cell, so that their walks find rows in the cache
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
        added, stored_ids = encode_store(Vectors(vectors), old.store.codec, workers), new_ids
        if old.links is not None and count > _SORTED_FROM:
            order = np.argsort(old.tables[0].tree.route_all(added.codes, workers), kind="stable")
            added, stored_ids = added.take(order, workers), new_ids[order]
            vectors, names = added.vectors.given, None if names is None else names.take(order)
        store = self._extend_store(old.store, added)
        tables = tuple(
            self._extend_table(f"table {number}", table, added.codes, workers)
            for number, table in enumerate(old.tables)
        )
        alive = old.alive
        new = replace(
            old.with_store(store),
            tables=tables,
            ids=self._append("ids", old.ids, stored_ids),
            next_id=max(old.next_id, int(new_ids.max()) + 1),
            names=self._extend_names(old, names, count),
            promise=_changed(old.promise, count),
            alive=None if alive is None else self._append("alive", alive, np.ones(count, np.uint8)),
        )
        if self._sorted_ids is not None:
            self._recent_ids.update(new_ids.tolist())
        if old.links is not None:
            if count >= _RELINKED_SHARE * len(new):
                return self._tidied(_replanned(replace(new, links=None), workers)), new_ids
            walker = Walker(old.links, old.vectors, len(old), old.alive, old.alive)
            links, codes = relinking.with_rows(walker, vectors, _thinner(new, workers))
            codes = self._append("small codes", links.codes, codes)
            new = replace(new, links=replace(links, codes=codes))
        untidy = len(tables[0].recent) > _RECENT_SHARE * tables[0].n_listed + _LEAST_RECENT
        return self._kept_up(new, untidy, workers), new_ids

    def remove(self, old: Snapshot, ids: Longs, workers: Workers) -> Snapshot:
        doomed = old.rows_with(ids)
        missing = np.setdiff1d(ids, old.ids[doomed.view(bool)])
        if len(missing):
            raise UnknownIdError(missing)
        rows = np.flatnonzero(doomed).astype(np.uint32)
        if not len(rows):
            return old
        new = replace(
            old.with_store(old.store),
            alive=(np.ones_like(doomed) if old.alive is None else old.alive) ^ doomed,
            n_removed=old.n_removed + len(rows),
            promise=_changed(old.promise, len(rows)),
        )
        if old.links is not None:
            if len(rows) >= _RELINKED_SHARE * len(old):
                return self._tidied(_replanned(replace(new, links=None), workers))
            links = relinking.without_rows(old.links, rows, _thinner(new, workers))
            new = replace(new, links=links)
        return self._kept_up(new, new.n_removed > _REMOVED_SHARE * len(new.store), workers)

    def _kept_up(self, new: Snapshot, untidy: bool, workers: Workers) -> Snapshot:
        """Each step is taken once the changes are a fixed share of the rows, which pays for it."""
        promise = new.promise
        outgrown = promise is not None and promise.n_changed >= _REPLANNED_SHARE * promise.n_rows
        if outgrown and (new.links is not None or len(new) > planner.SMALL_ROWS):
            return self._tidied(_replanned(new, workers))
        return self._tidied(compacted(new, workers)) if untidy else new

    def _tidied(self, new: Snapshot) -> Snapshot:
        self._buffers, self._sorted_ids = {}, None
        return new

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
        if buffer is None or array.base is not buffer.base or len(buffer) < total:
            buffer = aligned_empty((total + total // 2, *array.shape[1:]), array.dtype)
            buffer[:used] = array
            self._buffers[name] = buffer
        buffer[used:total] = extra
        return buffer[:total]  # type: ignore[return-value]

    def _extend_store(self, old: Store, added: Store) -> Store:
        bias = old.codes.bias
        if bias is not None and added.codes.bias is not None:
            bias = self._append("bias", bias, added.codes.bias)
        clipped = None
        if old.clipped is not None or added.clipped is not None:
            clipped = self._append("clipped", _clipped_flags(old), _clipped_flags(added))
        return Store(
            old.codec,
            self._extend_vectors(old.vectors, added.vectors.given),
            Codes(self._append("codes", old.codes.values, added.codes.values), bias),
            clipped,
            max(old.rounding, added.rounding),
        )

    def _extend_vectors(self, old: Vectors, values: Matrix) -> Vectors:
        added, places = old.given[:0] if old.added is None else old.added, old.places
        if places is not None:
            first = len(old.given) + len(added)
            places = self._append("places", places, np.arange(first, first + len(values)))
        if not _holds_exactly(added.dtype, values):
            added = added.astype(np.result_type(added, values))
        return replace(old, added=self._append("vectors", added, values), places=places)

    def _extend_table(self, name: str, old: Table, codes: Codes, workers: Workers) -> Table:
        labels = old.tree.route_all(codes, workers)
        return Table(old.tree, old.listed, self._append(name, old.recent, labels))

    def _extend_names(self, old: Snapshot, names: Names | None, count: int) -> Names | None:
        if old.names is None and names is None:
            return None
        before, added = old.names or Names.blank(len(old.store)), names or Names.blank(count)
        return Names(
            self._append("name text", before.text, added.text),
            self._append("name offsets", before.offsets, added.offsets[1:] + len(before.text)),
        )


def compacted(old: Snapshot, workers: Workers) -> Snapshot:
    """Without removed or recent rows."""
    if old.alive is None and not len(old.tables[0].recent):
        return old
    trees = [table.tree for table in old.tables]
    store, tables, rows = list_rows(
        old.store, trees, lambda number: old.tables[number].labels(), workers, old.live_rows()
    )
    return replace(
        old.with_store(store),
        tables=tables,
        ids=old.ids[rows],
        names=None if old.names is None else old.names.take(rows),
        alive=None,
        n_removed=0,
        links=None if old.links is None else relinking.taken(old.links, rows, old.alive),
    )


def _thinner(new: Snapshot, workers: Workers) -> Thinner:
    assert new.links is not None
    return Thinner(new.store, new.links.codec.step, new.links.target, workers, new.alive)


def _replanned(old: Snapshot, workers: Workers) -> Snapshot:
    """With new cells, codes and stretch, and a new audit. Any links are kept."""
    assert old.promise is not None
    live, goal = old.live_rows(), (old.promise.question, old.promise.target)
    if not len(live):
        empty, promise = compacted(old, workers), replace(old.promise, recall=EXACT)
        tables = (Table.single_cell(empty.store),)
        return replace(empty, tables=tables, probing=Probing(exact=True), promise=promise)
    vectors = old.vectors if old.alive is None else old.vectors.take(live, workers)
    store = Store.of(vectors, old.codec.metric, workers)
    kept = None if old.links is None else relinking.taken(old.links, live, old.alive)
    built = build_planned(store, *goal, None, old.seed, workers, kept)
    new = snapshot_of(built._replace(order=live[built.order]), old.ids, old.names, old.seed)
    return replace(new, next_id=old.next_id, columns=old.columns, scaling=old.scaling)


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
