"""A table: one clustering, as a tree of centroids, and the stored rows of each of its cells."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from kmlsh import _native
from kmlsh._base.arrays import (
    Doubles,
    Flags,
    Longs,
    Matrix,
    Numbers,
    aligned_empty,
    lazy,
    owners,
    slices,
)
from kmlsh._base.workers import Workers
from kmlsh._rows.codec import Codes
from kmlsh._rows.store import Store, copy_codes

TABLES_WITH_CODES = 4  # more share one copy of the codes, which would outweigh the vectors
SKETCH_BLOCK = 16  # rows, as in sketches.hpp
_LEAST_SKETCHED, _MOST_SKETCHED = 160, 8_192  # coordinates
_LEAST_SKETCHED_OF_MANY, _CACHED_BYTES = 96, 1 << 26
_SKETCHED_AT_ONCE = 1_024  # blocks
_BLOCK_PRODUCTS = 1 << 32  # multiplications in one piece of routing work


@dataclass(frozen=True)
class Level:
    """The children of node i of the level above are centroids[children[i]:children[i + 1]]."""

    centroids: Codes
    children: Longs

    @classmethod
    def flat(cls, centroids: Codes) -> "Level":
        return cls(centroids, np.array([0, len(centroids)], np.int64))


@dataclass(frozen=True)
class Tree:
    """A tree of one level is plain k-means."""

    levels: tuple[Level, ...]

    @property
    def leaves(self) -> Codes:
        return self.levels[-1].centroids

    @property
    def n_cells(self) -> int:
        return len(self.leaves)

    @lazy
    def origin(self) -> Matrix:
        """The code from which sketches measure: the mean of the centroids, rounded down."""
        total = self.leaves.values.sum(axis=0, dtype=np.int64)
        return np.asarray(total // self.n_cells, np.int8)

    def records(self, codes: Codes, labels: Numbers) -> Flags:
        """The sketch of each row, which lies in the cell that its label names."""
        return _native.sketch_records(codes.native, labels, self.leaves.native, self.origin)

    def route(self, codes: Codes, cancelled: Flags, nodes: Numbers | None = None) -> Numbers:
        """Each row's home cell: the nearest child at each level, from `nodes` or from the root."""
        if nodes is None:
            nodes = np.zeros(len(codes), np.uint32)
        for level in self.levels:
            nodes = _native.route(
                codes.native, level.centroids.native, nodes, level.children, cancelled
            )
        return nodes

    def route_all(self, codes: Codes, workers: Workers, nodes: Numbers | None = None) -> Numbers:
        """As route, for many rows, on all threads."""
        fan_out = sum(len(level.centroids) // (len(level.children) - 1) for level in self.levels)
        size = _BLOCK_PRODUCTS // (fan_out * codes.values.shape[1] * codes.values.itemsize)
        size = max(256, min(size, 65_536, -(-len(codes) // workers.threads)))

        def route(part: slice) -> Numbers:
            return self.route(
                codes[part], workers.cancelled, None if nodes is None else nodes[part]
            )

        parts = workers.map(route, slices(len(codes), size), brief=True)
        return np.concatenate([np.empty(0, np.uint32), *parts])


@dataclass(frozen=True)
class CellLists:
    """Cell c holds the rows members[offsets[c]:offsets[c + 1]], in ascending order.

    `members` is None when the rows are stored cell by cell, as they are for the first table.
    Another table is scanned as quickly if it has `codes`: those of its members, in their order.
    Under a recall target a table has `sketches` in that order instead, where they suit the codes.
    """

    offsets: Longs
    members: Numbers | None = None
    codes: Codes | None = None
    sketches: Flags | None = None

    @lazy
    def labels(self) -> Numbers:
        sizes = np.diff(self.offsets)
        listed = np.repeat(np.arange(len(sizes), dtype=np.uint32), sizes)
        if self.members is None:
            return listed
        if (self.members >= len(listed)).any():
            raise ValueError("the index is damaged: a cell lists rows that do not exist")
        labels = np.zeros_like(listed)
        labels[self.members] = listed
        return labels


@dataclass(frozen=True)
class Table:
    """Rows added since the lists were made come last, and have their cells in `recent`."""

    tree: Tree
    listed: CellLists
    recent: Numbers = field(default_factory=lambda: np.empty(0, np.uint32))
    intake: Doubles | None = None  # (2, cells): rows at the time of planning, and rows added since
    records: Flags | None = None  # the recent rows' sketches

    @classmethod
    def unfilled(cls, tree: Tree) -> "Table":
        return cls(tree, CellLists(np.zeros(tree.n_cells + 1, np.int64)))

    @classmethod
    def single_cell(cls, store: Store) -> "Table":
        """The table of brute force."""
        centre = store.codes.nearest_codes(np.zeros((1, store.codes.values.shape[1])))
        return cls(Tree((Level.flat(centre),)), CellLists(np.array([0, len(store)], np.int64)))

    @property
    def n_listed(self) -> int:
        return int(self.listed.offsets[-1])

    def labels(self) -> Numbers:
        """The cell of every stored row."""
        return np.concatenate([self.listed.labels, self.recent])

    def labels_of(self, rows: Numbers) -> Numbers:
        return (self.labels() if len(self.recent) else self.listed.labels)[rows]

    def sizes(self) -> Longs:
        return np.diff(self.listed.offsets) + np.bincount(self.recent, minlength=self.tree.n_cells)

    @lazy
    def lists(self) -> list[CellLists]:
        if not len(self.recent):
            return [self.listed]
        offsets, members = _native.group_rows(self.recent, self.tree.n_cells)
        sketches = None
        if self.records is not None:
            sketches = blank_sketches(len(members), self.tree.leaves)
            _native.interleave_records(self.records.take(members, axis=0), sketches)
        return [self.listed, CellLists(offsets, members + np.uint32(self.n_listed), None, sketches)]

    def sketched(self, codes: Codes, workers: Workers) -> "Table":
        """With the sketches of these stored codes. No row may be recent."""
        listed, sketches = self.listed, blank_sketches(len(codes), codes)
        labels = owners(listed.offsets).astype(np.uint32)

        def sketch(blocks: slice) -> None:
            part = slice(SKETCH_BLOCK * blocks.start, SKETCH_BLOCK * blocks.stop)
            some = codes[part if listed.members is None else listed.members[part]]
            _native.interleave_records(self.tree.records(some, labels[part]), sketches[blocks])

        workers.map(sketch, slices(len(sketches), _SKETCHED_AT_ONCE), brief=True)
        return replace(self, listed=CellLists(listed.offsets, listed.members, None, sketches))

    def caution(self) -> Doubles | None:
        """From 0 to 1 for each cell: how far it has taken in more than its share of the new rows.

        Those may be of a kind that the centroids do not describe, so queries there look farther.
        """
        if self.intake is None:
            return None
        planned, added = self.intake
        share = planned * (added.sum() / max(planned.sum(), 1))
        return np.asarray(np.clip(added / (share + 2) - 1.5, 0, 1))

    def native(self, *, with_labels: bool) -> _native.Table:
        listed, *recent = self.lists
        return _native.Table(
            [(level.centroids.native, level.children) for level in self.tree.levels],
            listed.offsets,
            listed.members,
            None if listed.codes is None else listed.codes.native,
            listed.labels if with_labels else None,
            self.caution(),
            self.recent if recent else None,
            recent[0].offsets if recent else None,
            recent[0].members if recent else None,
            None if listed.sketches is None else self.tree.origin,
            listed.sketches,
            recent[0].sketches if recent else None,
        )


def suits_sketches(store: Store, *, is_join: bool = False) -> bool:
    """Short codes are read as quickly as their sketches, unless lone queries wait for memory."""
    waits = not is_join and store.codes.values.nbytes > _CACHED_BYTES
    least = _LEAST_SKETCHED_OF_MANY if waits else _LEAST_SKETCHED
    return store.codec.as_bytes and least <= store.codec.width <= _MOST_SKETCHED


def sketches_shape(n_rows: int, like: Codes) -> tuple[int, int]:
    """Blocks, and the bytes of each."""
    return -(-n_rows // SKETCH_BLOCK), SKETCH_BLOCK * (-(-like.values.shape[1] // 32) * 4 + 8)


def blank_sketches(n_rows: int, like: Codes) -> Flags:
    sketches = aligned_empty(sketches_shape(n_rows, like), np.uint8)
    sketches[-1:] = 0  # the last block may have room to spare
    return sketches


def fill_tables(
    store: Store, trees: Sequence[Tree], workers: Workers, *, sketched: bool = False
) -> tuple[Store, tuple[Table, ...], Numbers]:
    """Route every row, and lay the rows out as `list_rows` does."""

    def labels(number: int) -> Numbers:
        workers.stage = f"Filling table {number + 1} of {len(trees)}"
        return trees[number].route_all(store.codes, workers)

    return list_rows(store, trees, labels, workers, sketched=sketched)


def list_rows(
    store: Store,
    trees: Sequence[Tree],
    labels: Callable[[int], Numbers],
    workers: Workers,
    only: Longs | None = None,
    *,
    sketched: bool,
) -> tuple[Store, tuple[Table, ...], Numbers]:
    """Copy the store, or `only` these rows, in the order of the first table's cells.

    `labels(t)` are all rows' cells in table t. The last result is each new row's old number.
    """
    first = labels(0)
    offsets, order = _native.group_rows(first if only is None else first[only], trees[0].n_cells)
    order = order if only is None else only[order].astype(np.uint32)
    tables = [Table(trees[0], CellLists(offsets))]
    for number, tree in enumerate(trees[1:], 1):
        offsets, members = _native.group_rows(labels(number)[order], tree.n_cells)
        few = len(trees) <= TABLES_WITH_CODES and not sketched
        codes = copy_codes(store.codes, order[members], workers) if few else None
        tables.append(Table(tree, CellLists(offsets, members, codes)))
    store = store.take(order, workers)
    if sketched:
        tables = [table.sketched(store.codes, workers) for table in tables]
    return store, tuple(tables), order
