"""HDBSCAN's tree of clusters, and the choice among them (Campello, Moulavi and Sander, 2013).

A *density* is one over a length. scikit-learn and hdbscan keep their own versions of this private.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kmlsh import _native
from kmlsh._base.arrays import Doubles, Longs, Mask, roots_of

NOISE = -1


class Edges(NamedTuple):
    left: Longs
    right: Longs
    lengths: Doubles

    @classmethod
    def joined(cls, parts: Iterable["Edges"]) -> "Edges":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def ascending(self) -> "Edges":
        order = np.argsort(self.lengths, kind="stable")
        return Edges(self.left[order], self.right[order], self.lengths[order])


@dataclass(frozen=True)
class Hierarchy:
    """Clusters are numbered with children before parents, so the last is the root.

    Row r falls out of clusters[r] at densities[r]. Cluster c splits off parents[c] at births[c].
    """

    clusters: Longs
    densities: Doubles
    parents: Longs
    births: Doubles
    sizes: Longs

    @classmethod
    def condensed(cls, edges: Edges, min_size: int) -> "Hierarchy":
        """Merges rows by ascending length. A set becomes a cluster when it reaches `min_size`."""
        count, merges = len(edges.lengths) + 1, _native.linkage(edges.left, edges.right)
        pairs, sizes, nodes = (
            merges[:, :2],
            np.r_[np.ones(count, np.int64), merges[:, 2]],
            np.arange(2 * count - 1),
        )
        with np.errstate(divide="ignore", over="ignore"):
            densities = np.r_[np.zeros(count), 1 / edges.lengths]
        large, above = sizes >= min(min_size, count), nodes.copy()
        above[pairs] = nodes[count:, None]
        # A merge with one large side continues that side's cluster. Other large ones start theirs.
        below, continues = nodes.copy(), large[pairs].sum(axis=1) == 1
        below[count:][continues] = pairs[continues][large[pairs[continues]]]
        cluster_of = (np.cumsum(large & (below == nodes)) - 1)[roots_of(below.astype(np.uint32))]
        falls = roots_of(np.where(large, nodes, above).astype(np.uint32))[:count]
        tops = nodes[large & ((cluster_of != cluster_of[above]) | (above == nodes))]
        tops = tops[np.argsort(cluster_of[tops])]
        parents, births = cluster_of[above[tops]], densities[above[tops]]
        parents[-1], births[-1] = NOISE, 0
        return cls(cluster_of[falls], densities[falls], parents, births, sizes[tops])

    def islands(self, known_up_to: Doubles) -> Longs:
        """Labels for the rows, such that an edge that would shorten the tree joins two islands.

        Each row's edges up to some length are known. So a split is in doubt only if both sides
        have a row whose known edges end short of it. Rows that are not such are noise.
        """
        least = np.full(len(self.parents), np.inf)
        np.minimum.at(least, self.clusters, known_up_to)
        with np.errstate(divide="ignore"):
            lengths = (1 / self.births).tolist()
        children = np.argsort(self.parents[:-1], kind="stable").reshape(-1, 2).tolist()
        parents, known, doubted = self.parents.tolist(), least.tolist(), []
        for first, second in children:
            known[parents[first]] = min(known[parents[first]], known[first], known[second])
            doubted.append(max(known[first], known[second]) < lengths[first])
        tops, widest = list(range(len(parents))), [0.0] * len(parents)
        for pair, in_doubt in zip(children[::-1], doubted[::-1], strict=True):
            for child in pair:
                tops[child] = child if in_doubt else tops[parents[child]]
                widest[child] = max(widest[parents[child]], lengths[child] if in_doubt else 0)
        labels = np.full(len(self.clusters), NOISE)
        rows = known_up_to < np.array(widest)[self.clusters]
        labels[rows] = np.unique(np.array(tops)[self.clusters[rows]], return_inverse=True)[1]
        return labels

    def _stabilities(self) -> Doubles:
        children = self.parents[:-1]
        with np.errstate(invalid="ignore"):  # copies that part at an infinite density gain nothing
            rows = np.nan_to_num(self.densities - self.births[self.clusters], posinf=np.inf)
            lives = np.nan_to_num(self.births[:-1] - self.births[children], posinf=np.inf)
        totals = np.bincount(self.clusters, rows, len(self.parents))
        return np.asarray(totals + np.bincount(children, lives * self.sizes[:-1], len(totals)))

    def select(self, method: str, epsilon: float, max_size: float, allow_root: bool) -> Longs:
        """For each cluster, the chosen one that holds it, or else noise."""
        root, parents = len(self.parents) - 1, self.parents.tolist()
        chosen = np.bincount(self.parents[:-1], minlength=root + 1) == 0
        if method == "eom":
            below = [0.0] * (root + 1)
            for cluster, own in enumerate(self._stabilities().tolist()):
                chosen[cluster] = own >= below[cluster] and self.sizes[cluster] <= max_size
                if cluster != root:
                    below[parents[cluster]] += own if chosen[cluster] else below[cluster]
        chosen[root] &= allow_root and method == "eom"
        holders = self._topmost(chosen)
        if not epsilon:
            return holders
        # A cluster that splits off at under epsilon gives way to its parent.
        chosen = holders == np.arange(root + 1)
        for cluster in range(root):
            if chosen[cluster] and self.births[cluster] * epsilon > 1:
                chosen[parents[cluster]] |= parents[cluster] != root or allow_root
        return self._topmost(chosen)

    def _topmost(self, chosen: Mask) -> Longs:
        holders = np.where(chosen, np.arange(len(chosen)), NOISE).tolist()
        for cluster, parent in reversed(list(enumerate(self.parents[:-1].tolist()))):
            if holders[parent] != NOISE:
                holders[cluster] = holders[parent]
        return np.array(holders)

    def memberships(self, holders: Longs, epsilon: float) -> tuple[Longs, Doubles]:
        """Each row's chosen cluster, and its density as a share of that cluster's highest."""
        deaths = np.zeros(len(self.parents))
        np.maximum.at(deaths, self.clusters, self.densities)
        np.maximum.at(deaths, self.parents[:-1], self.births[:-1])
        held = holders[self.clusters]
        if holders[-1] != NOISE:  # the root holds every row, so only its densest count
            held[self.densities < (1 / epsilon if epsilon else deaths[-1])] = NOISE
        with np.errstate(invalid="ignore", divide="ignore"):
            shares = np.where(self.densities >= deaths[held], 1, self.densities / deaths[held])
        return held, np.where(held == NOISE, 0, shares)
