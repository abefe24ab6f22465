"""A table: one clustering, and the stored rows of each of its cells."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from kmlsh import _native
from kmlsh._base.arrays import Longs, Numbers
from kmlsh._base.workers import Workers
from kmlsh._store.codec import Codes
from kmlsh._store.store import Store
from kmlsh._tables.tree import Level, Tree

CellLists = tuple[Longs, Numbers | None]


@dataclass(frozen=True)
class Table:
    """Cell c holds the rows members[offsets[c]:offsets[c + 1]], in ascending order.

    `members` is None when the rows are stored cell by cell. Rows added since the lists were made
    follow them, and have their cells in `recent`. The last few may still be `waiting` to be routed,
    because routing a few rows at a time costs several times more a row.
    """

    tree: Tree
    offsets: Longs
    members: Numbers | None
    recent: Numbers = field(default_factory=lambda: np.empty(0, np.uint32))
    waiting: Codes | None = None

    @classmethod
    def of(cls, tree: Tree, labels: Numbers) -> "Table":
        offsets, members = _native.group_rows(labels, tree.n_cells)
        in_order = bool((labels[:-1] <= labels[1:]).all())
        return cls(tree, offsets, None if in_order else members)

    @classmethod
    def single_cell(cls, store: Store) -> "Table":
        """The table of brute force."""
        centre = store.codes.nearest_codes(np.zeros((1, store.codes.values.shape[1])))
        return cls(Tree((Level.flat(centre),)), np.array([0, len(store)], np.int64), None)

    @property
    def n_listed(self) -> int:
        return int(self.offsets[-1])

    @cached_property
    def waiting_cells(self) -> Numbers:
        if self.waiting is None:
            return np.empty(0, np.uint32)
        return self.tree.route(self.waiting, cancelled=np.zeros(1, np.uint8))

    @property
    def has_routed_waiting(self) -> bool:
        return self.waiting is not None and "waiting_cells" in self.__dict__

    @property
    def has_unlisted(self) -> bool:
        return len(self.recent) > 0 or self.waiting is not None

    @cached_property
    def lists(self) -> list[CellLists]:
        if not self.has_unlisted:
            return [(self.offsets, self.members)]
        unlisted = np.concatenate([self.recent, self.waiting_cells])
        offsets, members = _native.group_rows(unlisted, self.tree.n_cells)
        return [(self.offsets, self.members), (offsets, members + np.uint32(self.n_listed))]

    def labels(self) -> Numbers:
        """The cell of every stored row."""
        listed = np.repeat(np.arange(self.tree.n_cells, dtype=np.uint32), np.diff(self.offsets))
        labels = np.concatenate([listed, self.recent, self.waiting_cells])
        if self.members is not None:
            if self.members.max(initial=0) >= self.n_listed:
                raise ValueError("the index is damaged: a cell lists rows that do not exist")
            labels[self.members] = listed
        return labels


def fill_tables(
    store: Store, trees: Sequence[Tree], workers: Workers
) -> tuple[Store, tuple[Table, ...], Numbers]:
    """Route every row, and copy the store in the order of the first table's cells.

    Scans of that table then read memory in order. The last result is each new row's old number.
    """
    tables = []
    order = np.arange(0, dtype=np.uint32)
    for number, tree in enumerate(trees, 1):
        workers.stage = f"Filling table {number} of {len(trees)}"
        labels = tree.route_all(store.codes, workers)
        if number == 1:
            order = _native.group_rows(labels, tree.n_cells)[1]
        tables.append(Table.of(tree, labels[order]))
    return store.take(order, workers), tuple(tables), order
