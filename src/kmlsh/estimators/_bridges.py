"""The edges of HDBSCAN's tree that no row's list has, at a cost that is linear in the rows.

They lie between *islands*: sets of rows whose lists all end short of the gaps around them. Graphs
on a few of the rows show which islands are neighbours, and only those are compared.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import minimum_spanning_tree

from kmlsh import _native
from kmlsh._base.arrays import Doubles, Longs, runs
from kmlsh._base.workers import Workers
from kmlsh._joins.knn import nearest_graph
from kmlsh._joins.planned import Goal
from kmlsh._recall import planner
from kmlsh._rows.store import Store
from kmlsh._tables.search import nearest
from kmlsh._tables.searcher import Probing, Queries, Searcher
from kmlsh._tables.table import CellLists, Level, Table, Tree
from kmlsh.estimators._hierarchy import NOISE, Edges

_THINNING = 16  # each sample of the rows is so many times smaller than the last
_WIDE = 64  # rows of an island, beyond which it is sampled
_LEAST_COMPARED, _COMPARED_A_ROW = 1e8, 1_000  # pairs of rows, in one search for nearest pairs
_ASKING = 500  # comparisons, which take as long as it does to ask for one row
_HOPS = 3  # from side to side, where not every row can ask


@dataclass(frozen=True)
class Islands:
    """Island i has the rows members[offsets[i]:offsets[i + 1]], in random order."""

    store: Store
    labels: Longs  # of every row; NOISE if it is on none
    offsets: Longs
    members: Longs
    searcher: Searcher  # with a cell for each
    goal: Goal

    @classmethod
    def of(cls, store: Store, labels: Longs, goal: Goal, rng: np.random.Generator) -> Self:
        rows, count = np.flatnonzero(labels != NOISE), int(labels.max()) + 1
        offsets, places = _native.group_rows(labels[rows].astype(np.uint32), count)
        cells = CellLists(offsets, rows[places].astype(np.uint32))
        rows = rng.permutation(rows)
        members = rows[_native.group_rows(labels[rows].astype(np.uint32), count)[1]]
        tree = Tree((Level.flat(store.codes[members[offsets[:-1]]]),))
        searcher = Searcher(store, [Table(tree, cells)], Probing())
        return cls(store, labels, offsets, members, searcher, goal)

    def __len__(self) -> int:
        return len(self.offsets) - 1

    @property
    def envoys(self) -> Longs:
        """One row of each."""
        return self.members[self.offsets[:-1]]

    def graph(self, rows: Longs, k: int, workers: Workers) -> tuple[Edges, Doubles]:
        """Among these rows: the edges to each one's k nearest, and how far those go."""
        k = min(k, len(rows) - 1)
        distances, places = nearest_graph(self.store.vectors[rows], None, k, self.goal, workers)
        return Edges(np.repeat(rows, k), rows[places.ravel()], distances.ravel()), distances[:, -1]

    def shores(self, rng: np.random.Generator, workers: Workers) -> Iterator[Edges]:
        """Graphs on ever fewer rows show the neighbours of an island too wide for one envoy."""
        sizes = np.diff(self.offsets)[self.labels[self.members]]
        rows = rng.permutation(self.members[sizes > _WIDE])
        while len(rows := rows[: len(rows) // _THINNING]):
            yield self.graph(np.union1d(rows, self.envoys), _THINNING, workers)[0]

    def pairs_of(self, edges: Edges) -> Longs:
        """(pairs, 2): the islands that these edges connect, the smaller one first."""
        ends = np.sort(self.labels[np.stack([edges.left, edges.right], axis=1)], axis=1)
        ends = ends[(ends[:, 0] != NOISE) & (ends[:, 0] != ends[:, 1])]
        pairs = np.stack(np.divmod(np.unique(ends[:, 0] * len(self) + ends[:, 1]), len(self)), 1)
        sizes = np.diff(self.offsets)[pairs]
        return np.where(sizes[:, :1] > sizes[:, 1:], pairs[:, ::-1], pairs)

    def bridges(self, pairs: Longs, workers: Workers) -> Edges:
        """The nearest rows of each pair. What a spanning tree would take gets a second look."""
        allowed = max(_LEAST_COMPARED, _COMPARED_A_ROW * len(self.labels))
        sizes = np.diff(self.offsets)[pairs]
        if _cost(sizes, sizes[:, 0].max()) <= allowed:
            return self._nearest_pairs(pairs, sizes[:, 0], workers)
        rough = self._nearest_pairs(pairs, np.ones(len(pairs), np.int64), workers)
        order = np.argsort(rough.lengths, kind="stable")
        ranks = coo_matrix((np.arange(len(pairs)) + 1.0, pairs[order].T), (len(self),) * 2)
        taken = order[minimum_spanning_tree(ranks).data.astype(np.int64) - 1]
        most = int(sizes[taken, 0].max())
        while most > 1 and _cost(sizes[taken], most) > allowed:
            most = most * 3 // 4
        finer = self._nearest_pairs(pairs[taken], np.minimum(sizes[taken, 0], most), workers)
        return Edges.joined([rough, finer])

    def _nearest_pairs(self, pairs: Longs, counts: Longs, workers: Workers) -> Edges:
        """So many rows of each first island ask. Unless that is all, their answers ask back."""
        asking, owners = (
            self.members[runs(self.offsets[pairs[:, 0]], counts)],
            np.arange(len(pairs)),
        )
        unsure, owners = counts < np.diff(self.offsets)[pairs[:, 0]], np.repeat(owners, counts)
        best = Edges(pairs[:, 0] * 0, pairs[:, 1] * 0, np.full(len(pairs), np.inf))
        for hop in range(_HOPS):
            lengths, found = self._nearest_on(pairs[owners, 1 - hop % 2], asking, workers)
            np.minimum.at(best.lengths, owners, lengths)
            won = lengths == best.lengths[owners]
            best.left[owners[won]], best.right[owners[won]] = asking[won], found[won]
            again = np.unique((owners * len(self.labels) + found)[unsure[owners]])
            owners, asking = np.divmod(again, len(self.labels))
        return best

    def _nearest_on(self, islands: Longs, rows: Longs, workers: Workers) -> tuple[Doubles, Longs]:
        """For each row, the nearest of its island. A large one that many ask is planned for."""
        lengths, found = np.empty((len(rows), 1)), np.empty((len(rows), 1), np.int64)
        vectors, asked = self.store.vectors, np.bincount(islands, minlength=len(self))
        is_busy = np.minimum(asked, np.diff(self.offsets)) > planner.SMALL_ROWS
        for island in np.flatnonzero(is_busy):
            here, own = islands == island, self.members[slice(*self.offsets[island : island + 2])]
            graph = nearest_graph(vectors[own], vectors[rows[here]], 1, self.goal, workers)
            lengths[here], found[here] = graph.distances, own[graph.ids]
        rest = ~is_busy[islands]
        asking, homes = (values[rest].astype(np.uint32) for values in (rows, islands))
        queries = Queries(vectors, asking, homes=homes)
        lengths[rest], found[rest] = nearest(self.searcher, queries, 1, workers)
        return lengths[:, 0], found[:, 0]


def _cost(sizes: Longs, most: int) -> float:
    return float(np.minimum(sizes[:, 0], most) @ (sizes[:, 1] + float(_ASKING)))
