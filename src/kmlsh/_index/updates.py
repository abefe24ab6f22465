"""Makes the next snapshot, once it is known which rows go and which come."""

import os
import threading
from dataclasses import replace
from typing import TypeVar

import numpy as np

from kmlsh._base.arrays import Longs, Matrix, aligned_empty
from kmlsh._base.limits import MAX_ROWS
from kmlsh._base.workers import Workers
from kmlsh._index import building, relinking
from kmlsh._index.catalogue import Catalogue, Names
from kmlsh._index.changes import Change
from kmlsh._index.linking import thinner_for
from kmlsh._index.snapshot import Promise, Snapshot
from kmlsh._joins.links import Thinner
from kmlsh._recall import planner
from kmlsh._rows.codec import Codes
from kmlsh._rows.small_codes import LONG_SHARE
from kmlsh._rows.store import Store, encode_store
from kmlsh._rows.vectors import Vectors, held_by
from kmlsh._tables.table import Table, list_rows
from kmlsh._tables.walker import Links, Walker

Array = TypeVar("Array", bound=Matrix)

_RECENT_SHARE, _LEAST_RECENT = 1 / 8, 3  # of the listed rows; past it, recent rows join the lists
_REPLANNED_SHARE = 1 / 2  # of the planned rows, added or removed
_RELINKED_SHARE = 1 / 4  # of the rows; for so many at once, new links cost less than mending
_REMOVED_SHARE = 1 / 5  # of the stored rows; past it, removed rows are dropped
_SORTED_FROM = 256  # added rows; by cell, so that their walks find rows in the cache


class Updater:
    """Owns the spare room behind an index's arrays. Hold `lock` from reading to publishing.

    Appending writes only past the end of what earlier snapshots can see.
    """

    def __init__(self) -> None:
        self._locks: dict[int, threading.Lock] = {}
        self._buffers: dict[str, Matrix] = {}

    @property
    def lock(self) -> threading.Lock:
        """One for each process: a forked child may inherit a lock whose holder it lacks."""
        return self._locks.setdefault(os.getpid(), threading.Lock())

    def applied(self, old: Snapshot, change: Change, workers: Workers) -> Snapshot:
        """Removals and additions are one step, so that no search sees one without the other."""
        n_gone, n_added = len(change.doomed), len(change.ids)
        if len(old.ids) + n_added > MAX_ROWS:
            raise ValueError(f"{n_added:,} more rows would pass the limit of {MAX_ROWS:,}")
        if not (n_gone or n_added):
            return old
        if old.promise is not None and n_gone == len(old):
            catalogue = Catalogue(change.ids, change.names or (old.names and Names.blank(n_added)))
            return self._tidied(restarted(old, change.vectors, catalogue, workers))
        kept = len(old) - n_gone
        relinked = old.links is not None and (
            n_gone >= _RELINKED_SHARE * len(old) or n_added >= _RELINKED_SHARE * (kept + n_added)
        )
        new = replace(old.with_store(old.store), links=None if relinked else old.links)
        if n_gone:
            new = _without(new, change.doomed, workers)
        if n_added:
            new = self._with(new, change, workers)
        return self._kept_up(new, relinked, workers)

    def _kept_up(self, new: Snapshot, relinked: bool, workers: Workers) -> Snapshot:
        """Each step is taken once the changes are a fixed share of the rows, which pays for it."""
        promise, table = new.promise, new.tables[0]
        relinked |= new.links is not None and len(new.links.long_rows) > LONG_SHARE * len(new)
        if relinked or (promise and promise.n_changed >= _REPLANNED_SHARE * promise.n_rows):
            return self._tidied(_replanned(new, workers))
        crowded = len(table.recent) > _RECENT_SHARE * table.n_listed + _LEAST_RECENT
        if crowded or new.n_removed > _REMOVED_SHARE * len(new.ids):
            return self._tidied(compacted(new, workers))
        return new

    def _with(self, old: Snapshot, change: Change, workers: Workers) -> Snapshot:
        _, vectors, ids, names = change
        added, count = encode_store(Vectors(vectors), old.codec, workers), len(ids)
        if old.links is not None and count > _SORTED_FROM:
            order = np.argsort(old.tables[0].tree.route_all(added.codes, workers), kind="stable")
            added, ids = added.take(order, workers), ids[order]
            vectors, names = added.vectors.given, None if names is None else names.take(order)
        tables = tuple(
            self._extend_table(f"table {number}", table, added.codes, workers)
            for number, table in enumerate(old.tables)
        )
        catalogue = replace(
            old.catalogue,
            ids=self._append("ids", old.ids, ids),
            names=self._extend_names(old, names, count),
        )
        alive = old.alive
        new = replace(
            old.with_store(self._extend_store(old.store, added)),
            tables=tables,
            catalogue=catalogue,
            next_id=max(old.next_id, int(ids.max()) + 1),
            promise=_changed(old.promise, count),
            alive=None if alive is None else self._append("alive", alive, np.ones(count, np.uint8)),
        )
        if old.links is None:
            return new
        walker = Walker(old.links, old.vectors, len(old), old.alive, old.alive)
        links, codes = relinking.with_rows(walker, vectors, _thinner(new, workers))
        codes = self._append("small codes", links.codes, codes)
        return replace(new, links=replace(links, codes=codes))

    def _tidied(self, new: Snapshot) -> Snapshot:
        self._buffers = {}
        return new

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
        if not held_by(added.dtype, values).all():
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


def _without(old: Snapshot, rows: Longs, workers: Workers) -> Snapshot:
    alive = np.ones(len(old.ids), np.uint8) if old.alive is None else old.alive.copy()
    alive[rows] = 0
    promise = _changed(old.promise, len(rows))
    new = replace(old, alive=alive, n_removed=old.n_removed + len(rows), promise=promise)
    if old.links is None:
        return new
    links = relinking.without_rows(old.links, rows.astype(np.uint32), _thinner(new, workers))
    return replace(new, links=links)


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
        catalogue=old.catalogue.taken(rows),
        alive=None,
        n_removed=0,
        links=None if old.links is None else relinking.taken(old.links, rows, old.alive),
    )


def _thinner(new: Snapshot, workers: Workers) -> Thinner:
    assert new.links is not None
    return thinner_for(new.store, new.links.codec, new.links.target, workers, new.alive)


def _replanned(old: Snapshot, workers: Workers) -> Snapshot:
    """With new cells, codes and stretch, and a new audit. Links are kept, unless they were made
    about the old centre.
    """
    live = old.live_rows()
    vectors = old.vectors if old.alive is None else old.vectors.take(live, workers)
    kept = None
    if old.links is not None and not old.codec.metric.is_product:
        kept = relinking.taken(old.links, live, old.alive)
    built = _planned_like(old, vectors, workers, kept)
    return _succeeding(old, built._replace(order=live[built.order]), old.catalogue)


def restarted(old: Snapshot, rows: Matrix, catalogue: Catalogue, workers: Workers) -> Snapshot:
    """A planned index with only these rows, if any. It takes their type."""
    assert old.promise is not None
    if len(rows):
        return _succeeding(old, _planned_like(old, Vectors(rows), workers), catalogue)
    empty = building.build_empty(rows, old.form, old.promise.question, old.promise.target, workers)
    return _succeeding(old, empty, catalogue)


def _planned_like(
    old: Snapshot, vectors: Vectors, workers: Workers, kept: Links | None = None
) -> building.Built:
    assert old.promise is not None
    store, goal = Store.of(vectors, old.codec.metric, workers), old.promise
    # So few rows are searched exactly, and it is no news if none is within the radius of another.
    plan = building.planned if len(store) <= planner.SMALL_ROWS else building.build_planned
    return plan(store, goal.question, goal.target, None, old.seed, workers, kept)


def _succeeding(old: Snapshot, built: building.Built, catalogue: Catalogue) -> Snapshot:
    new = building.snapshot_of(built, catalogue, old.form, old.seed)
    return replace(new, next_id=max(old.next_id, new.next_id))


def _changed(promise: Promise | None, count: int) -> Promise | None:
    return None if promise is None else replace(promise, n_changed=promise.n_changed + count)


def _clipped_flags(store: Store) -> Matrix:
    return np.zeros(len(store), np.uint8) if store.clipped is None else store.clipped
