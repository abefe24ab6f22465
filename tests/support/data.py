"""Small seeded data."""

from functools import cache

import numpy as np

import datasets


def blobs(rows, dim=12, *, seed=0, dtype=np.float32):
    """Overlapping clusters, the same ones for every seed, so that other seeds give queries."""
    centres = np.random.default_rng(dim).normal(size=(10, dim))
    rng = np.random.default_rng([seed, 1])
    return (centres[rng.integers(10, size=rows)] + rng.normal(size=(rows, dim))).astype(dtype)


@cache
def patches(rows=8_000):
    """Real vectors, of 75 bytes each, and 600 held-out queries."""
    data = datasets.photo_patches(rows, n_queries=600, side=5)
    return data.base, data.queries


def topics(rows, *, seed=0, dim=64):
    """Rows on 30 overlapping topics in 16 of the dimensions, and each row's topic."""
    shape, rng = np.random.default_rng(dim), np.random.default_rng([seed, 2])
    centres, axes = 1.2 * shape.normal(size=(30, 16)), shape.normal(size=(16, dim))
    topic = rng.integers(30, size=rows)
    hidden = centres[topic] + rng.normal(size=(rows, 16))
    return (hidden @ axes + rng.normal(size=(rows, dim))).astype(np.float32), topic
