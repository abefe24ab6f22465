"""A clustering as a tree of centroids. A one-level tree is plain k-means."""

from dataclasses import dataclass

import numpy as np

from kmlsh import _native
from kmlsh._base.arrays import Flags, Longs, Numbers, slices
from kmlsh._base.workers import Workers
from kmlsh._store.codec import Codes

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
            nodes = _native.nearest_cells(
                codes.native, level.centroids.native, 1, nodes, level.children, cancelled
            )
        return nodes

    def route_all(self, codes: Codes, workers: Workers, nodes: Numbers | None = None) -> Numbers:
        """As route, for many rows, on all threads."""
        fan_out = sum(len(level.centroids) // (len(level.children) - 1) for level in self.levels)
        size = _BLOCK_PRODUCTS // (fan_out * codes.values.strides[0])
        size = max(256, min(size, 65_536, -(-len(codes) // workers.threads)))

        def route(part: slice) -> Numbers:
            return self.route(
                codes[part], workers.cancelled, None if nodes is None else nodes[part]
            )

        return np.concatenate(workers.map(route, slices(len(codes), size), brief=True))

    def nearest_others(self, codes: Codes, homes: Numbers, count: int, cancelled: Flags) -> Numbers:
        """(rows, count): the cells with the nearest centroids, leaving out each row's home."""
        root, children = np.zeros(len(codes), np.uint32), Level.flat(self.leaves).children
        cells = _native.nearest_cells(
            codes.native, self.leaves.native, count + 1, root, children, cancelled
        ).reshape(len(codes), count + 1)
        others = cells != homes.reshape(-1, 1)
        others[others.all(axis=1), -1] = False
        nearest: Numbers = cells[others].reshape(len(codes), count)
        return nearest
