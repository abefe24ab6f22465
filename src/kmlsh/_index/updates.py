"""Makes the next snapshot after rows are added or removed."""

import os
import threading
from dataclasses import replace
from typing import TypeVar

import numpy as np

from kmlsh._base.arrays import Doubles, Longs, Matrix, Numbers, slices
from kmlsh._base.checks import check_ids
from kmlsh._base.limits import MAX_ROWS
from kmlsh._base.workers import Workers
from kmlsh._index.building import build_planned, snapshot_of
from kmlsh._index.snapshot import Names, Promise, Snapshot, UnknownIdError
from kmlsh._recall import planner
from kmlsh._rows.codec import Codes
from kmlsh._rows.store import Store, encode_store
from kmlsh._rows.vectors import Vectors, blocks
from kmlsh._tables.table import Table, list_rows
from kmlsh._tables.training import recut

Array = TypeVar("Array", bound=Matrix)

_RECENT_SHARE = 1 / 8  # of the listed rows; past it, recent rows join the lists
_LOOKS = 4  # how often, on the way there, a planned index looks for swollen cells
_SWOLLEN, _EMPTIED = 2.5, 1 / 4  # a cell's size then, against its own or the mean at planning
_REPLANNED_SHARE = 1 / 2  # of the planned rows, added or removed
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
        added = encode_store(Vectors(vectors), old.store.codec, workers)
        store = self._extend_store(old.store, added)
        tables = tuple(
            self._extend_table(f"table {number}", table, added.codes, _adapts(old), workers)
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
        step = _RECENT_SHARE / _LOOKS * tables[0].n_listed + 1
        before, looks = (len(snapshot.tables[0].recent) // step for snapshot in (old, new))
        swollen = (
            looks > before
            and _adapts(new)
            and any((_parts(t, t.sizes()) > 1).any() for t in tables)
        )
        return self._kept_up(new, looks >= _LOOKS or swollen, workers), new_ids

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
        return self._kept_up(new, new.n_removed > _REMOVED_SHARE * len(new.store), workers)

    def _kept_up(self, new: Snapshot, untidy: bool, workers: Workers) -> Snapshot:
        """Each step is taken once the changes are a fixed share of the rows, which pays for it."""
        promise = new.promise
        outgrown = promise is not None and promise.n_changed >= _REPLANNED_SHARE * promise.n_rows
        if outgrown and len(new) > (0 if _adapts(new) else planner.SMALL_ROWS):
            new = _replanned(new, workers)
        elif untidy:
            new = compacted(new, workers, recutting=_adapts(new) and len(new) > 0)
        else:
            return new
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
        if buffer is None or array.base is not buffer or len(buffer) < total:
            buffer = np.empty((total + total // 2, *array.shape[1:]), array.dtype)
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

    def _extend_table(
        self, name: str, old: Table, codes: Codes, adapts: bool, workers: Workers
    ) -> Table:
        labels, intake = old.tree.route_all(codes, workers), None
        if adapts:
            intake = _intake(old).copy()
            intake[1] += np.bincount(labels, minlength=old.tree.n_cells)
        records = None
        if old.listed.sketches is not None:
            records = np.vstack(
                workers.map(
                    lambda part: old.tree.records(codes[part], labels[part]),
                    blocks(*codes.values.shape),
                    brief=True,
                )
            )
            before = records[:0] if old.records is None else old.records
            records = self._append(f"{name} records", before, records)
        return Table(old.tree, old.listed, self._append(name, old.recent, labels), intake, records)

    def _extend_names(self, old: Snapshot, names: Names | None, count: int) -> Names | None:
        if old.names is None and names is None:
            return None
        before, added = old.names or Names.blank(len(old.store)), names or Names.blank(count)
        return Names(
            self._append("name text", before.text, added.text),
            self._append("name offsets", before.offsets, added.offsets[1:] + len(before.text)),
        )


def compacted(old: Snapshot, workers: Workers, *, recutting: bool = False) -> Snapshot:
    """Without removed or recent rows. `recutting` also splits and merges cells."""
    if old.alive is None and not len(old.tables[0].recent):
        return old
    live = old.live_rows()
    cuts = [_recut(t, old.store, live, workers) if recutting else t for t in old.tables]
    trees = [table.tree for table in cuts]
    store, tables, rows = list_rows(
        old.store, trees, lambda t: cuts[t].labels(), workers, live, sketched=old.probing.margin > 0
    )
    return replace(
        old,
        store=store,
        tables=tuple(
            replace(new, intake=cut.intake) for new, cut in zip(tables, cuts, strict=True)
        ),
        ids=old.ids[rows],
        names=None if old.names is None else old.names.take(rows),
        alive=None,
        n_removed=0,
    )


def _adapts(snapshot: Snapshot) -> bool:
    return snapshot.probing.for_nearest is not None


def _intake(table: Table) -> Doubles:
    if table.intake is not None:
        return table.intake
    return np.outer([1.0, 0.0], np.diff(table.listed.offsets))


def _parts(table: Table, sizes: Longs) -> Longs:
    """How many cells each should become. Copies cannot be parted, so only growth splits one."""
    planned, listed = _intake(table)[0], np.diff(table.listed.offsets)
    mean = max(planned.mean(), sizes.mean(), 1)
    swollen = (sizes > _SWOLLEN * np.maximum(planned, mean)) & (sizes > 1.25 * listed)
    emptied = (sizes < _EMPTIED * np.minimum(planned, mean)) & (sizes < sizes.max())
    return np.where(swollen, np.rint(sizes / mean), ~emptied).astype(np.int64)


def _recut(old: Table, store: Store, live: Longs, workers: Workers) -> Table:
    """All rows of the result are recent. Each keeps its part of its old cell's intake."""
    labels = old.labels()[live]
    sizes = np.bincount(labels, minlength=old.tree.n_cells)
    parts = _parts(old, sizes)
    if (parts == 1).all():
        return replace(old, intake=_intake(old))
    workers.stage = "Splitting and merging cells"
    tree = recut(old.tree, store, live, labels, parts, workers)
    moved: Numbers = tree.route_all(store.codes, workers)
    new = (_intake(old)[1] / np.maximum(_intake(old).sum(axis=0), 1))[labels]
    intake = np.stack([np.bincount(moved[live], part, tree.n_cells) for part in (1 - new, new)])
    return replace(Table.unfilled(tree), recent=moved, intake=intake.astype(np.float64))


def _replanned(old: Snapshot, workers: Workers) -> Snapshot:
    assert old.promise is not None
    live, goal = old.live_rows(), (old.promise.question, old.promise.target)
    vectors = old.store.vectors if old.alive is None else old.store.vectors.take(live, workers)
    store = Store.of(vectors, old.store.codec.metric, workers)
    searcher, order, promise = build_planned(store, *goal, None, old.seed, workers)
    new = snapshot_of(searcher, live[order], old.ids, old.names, old.seed, promise)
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
