"""Trains clusterings on samples of the codes: by our own k-means, or flat ones by faiss."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kmlsh import _native
from kmlsh._base.arrays import Flags, Longs, Numbers, offsets_from, owners
from kmlsh._base.workers import Workers
from kmlsh._rows.codec import Codec, Codes
from kmlsh._rows.store import Store
from kmlsh._tables.table import Level, Tree

FAN_OUT = 64
# Samples a centroid, and steps. Variety between tables counts more than tight cells.
_TREE_SAMPLES, _TREE_STEPS = 24, 3
_FLAT_SAMPLES, _FLAT_STEPS = 64, 10


class Effort(NamedTuple):
    """How hard `train_table` works."""

    steps: int
    samples: int  # a centroid


def natural_depth(n_cells: int) -> int:
    """The fewest levels that keep the fan-out near FAN_OUT."""
    return max(1, int(np.ceil(np.log(n_cells) / np.log(FAN_OUT) - 0.2)))


def draw(codes: Codes, count: int, rng: np.random.Generator) -> Codes:
    """Up to `count` different rows, in random order."""
    return codes[rng.choice(len(codes), min(count, len(codes)), replace=False)]


def train_tree(
    codes: Codes, n_cells: int, depth: int, rng: np.random.Generator, workers: Workers
) -> Tree:
    """k-means level by level, with all nodes of a level trained in the same pass of the tile."""
    pool = draw(codes, max(4096, _TREE_SAMPLES * n_cells), rng)
    levels: list[Level] = []
    parents = pool[:1]
    for number in range(1, depth + 1):
        count = round(n_cells ** (number / depth))
        sample = pool[: max(4096, _TREE_SAMPLES * count)]
        nodes = np.zeros(len(sample), np.uint32)
        if levels:
            nodes = Tree(tuple(levels)).route_all(sample, workers)
        level = _seed_level(sample, nodes, parents, count)
        for _ in range(_TREE_STEPS):
            level = lloyd_step(level, sample, workers, nodes)
        levels.append(level)
        parents = level.centroids
    return Tree(tuple(levels))


def lloyd_step(
    level: Level, sample: Codes, workers: Workers, nodes: Numbers | None = None
) -> Level:
    """Move each centroid to the mean of its rows. One without rows stays where it is."""
    labels = Tree((level,)).route_all(sample, workers, nodes)
    means = level.centroids.values.copy()
    _native.move_centroids(sample.native, labels, means.view(np.uint8))
    return Level(Codes.of(means, sample.narrow), level.children)


def train_table(
    store: Store, n_cells: int, effort: Effort, rng: np.random.Generator, workers: Workers
) -> Tree:
    """Plain k-means that starts from a tree's leaves, which spares it most of its steps."""
    tree = train_tree(store.codes, n_cells, natural_depth(n_cells), rng, workers)
    sample = draw(store.codes, effort.samples * tree.n_cells, rng)
    level = Level.flat(_on_sphere(tree.leaves, store.codec))
    for _ in range(effort.steps):
        level = Level.flat(_on_sphere(lloyd_step(level, sample, workers).centroids, store.codec))
    return Tree((level,))


def _on_sphere(centroids: Codes, codec: Codec) -> Codes:
    """Under cosine, a short centroid would draw rows from every direction into one vague cell."""
    if not codec.on_sphere:
        return centroids
    return codec.encode(centroids.values[:, : codec.dim] * codec.step + codec.centre).codes


def _seed_level(sample: Codes, nodes: Numbers, parents: Codes, count: int) -> Level:
    """Share `count` children among the nodes by size, each starting on one of the node's rows."""
    offsets, members = _native.group_rows(nodes, len(parents))
    sizes = np.diff(offsets)
    children = offsets_from(_apportion(sizes, count))
    parent = owners(children)
    sibling = np.arange(count) - children[parent]
    place = offsets[parent] + sibling % np.maximum(sizes[parent], 1)
    seeds = sample.values[members[np.minimum(place, len(members) - 1)]]
    childless = sizes[parent] == 0
    seeds[childless] = parents.values[parent[childless]]
    return Level(Codes.of(seeds, sample.narrow), children)


def _apportion(sizes: Longs, total: int) -> Longs:
    """Whole shares that sum to `total`, at least one each, otherwise in proportion to size."""
    spare = offsets_from(sizes) * (total - len(sizes)) // sizes.sum()
    return np.asarray(1 + np.diff(spare))


def train_flat(
    codes: Codes, n_cells: int, rngs: Sequence[np.random.Generator], workers: Workers
) -> list[Tree]:
    """Plain k-means with faiss, one table a thread."""
    return workers.map(lambda rng: _faiss_kmeans(codes, n_cells, rng, workers.cancelled), rngs)


def _faiss_kmeans(codes: Codes, n_cells: int, rng: np.random.Generator, cancelled: Flags) -> Tree:
    import faiss

    # This affects only the calling worker. On one thread faiss gives the same answer whatever
    # our thread count, and starts no OpenMP team that would hang a forked child.
    faiss.omp_set_num_threads(1)
    sample = draw(codes, _FLAT_SAMPLES * n_cells, rng).values.astype(np.float32)
    centroids = sample[:n_cells]
    kmeans = faiss.Kmeans(sample.shape[1], n_cells, niter=1, min_points_per_centroid=1)
    for _ in range(_FLAT_STEPS):  # step by step, so that Ctrl-C is heard
        if cancelled[0]:
            raise _native.Cancelled
        kmeans.train(sample, init_centroids=centroids)
        centroids = np.asarray(kmeans.centroids)
    return Tree((Level.flat(codes.nearest_codes(centroids)),))
