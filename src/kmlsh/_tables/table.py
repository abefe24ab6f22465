"""A table: one clustering, as a tree of centroids, and the stored rows of each of its cells."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from kmlsh import _native
from kmlsh._base.arrays import (
    Flags,
    Longs,
    Numbers,
    lazy,
    slices,
)
from kmlsh._base.workers import Workers
from kmlsh._rows.codec import Codes
from kmlsh._rows.store import Store, copy_codes

TABLES_WITH_CODES = 4  # more share one copy of the codes, which would outweigh the vectors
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
    """

    offsets: Longs
    members: Numbers | None = None
    codes: Codes | None = None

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

    def sizes(self) -> Longs:
        return np.diff(self.listed.offsets) + np.bincount(self.recent, minlength=self.tree.n_cells)

    @lazy
    def lists(self) -> list[CellLists]:
        if not len(self.recent):
            return [self.listed]
        offsets, members = _native.group_rows(self.recent, self.tree.n_cells)
        return [self.listed, CellLists(offsets, members + np.uint32(self.n_listed))]

    def native(self) -> _native.Table:
        listed, *recent = self.lists
        return _native.Table(
            [(level.centroids.native, level.children) for level in self.tree.levels],
            listed.offsets,
            listed.members,
            None if listed.codes is None else listed.codes.native,
            recent[0].offsets if recent else None,
            recent[0].members if recent else None,
        )


def fill_tables(
    store: Store, trees: Sequence[Tree], workers: Workers
) -> tuple[Store, tuple[Table, ...], Numbers]:
    """Route every row, and lay the rows out as `list_rows` does."""

    def labels(number: int) -> Numbers:
        workers.stage = f"Filling table {number + 1} of {len(trees)}"
        return trees[number].route_all(store.codes, workers)

    return list_rows(store, trees, labels, workers)


def list_rows(
    store: Store,
    trees: Sequence[Tree],
    labels: Callable[[int], Numbers],
    workers: Workers,
    only: Longs | None = None,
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
        few = len(trees) <= TABLES_WITH_CODES
        codes = copy_codes(store.codes, order[members], workers) if few else None
        tables.append(Table(tree, CellLists(offsets, members, codes)))
    return store.take(order, workers), tuple(tables), order
