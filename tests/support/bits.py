"""Rows of bits with near neighbours, and their distances by SciPy."""

import numpy as np
from scipy.spatial.distance import cdist

BIT_METRICS = ("hamming", "jaccard")


def bit_rows(n_rows, n_bits, seed=0, *, density=0.5, latent=10):
    """Thresholded projections of a few hidden coordinates, as hashes of real things are."""
    rng = np.random.default_rng(seed)
    planes = np.random.default_rng(n_bits).standard_normal((latent, n_bits))
    values = rng.standard_normal((n_rows, latent)) @ planes
    return values > np.quantile(values, 1 - density)


def with_near_copies(rows, share, flips, seed=0):
    """This share of the rows become others with up to so many bits flipped."""
    rng, rows = np.random.default_rng(seed), rows.copy()
    count = int(share * len(rows))
    rows[:count] = rows[count : 2 * count]
    for _ in range(flips):
        rows[np.arange(count), rng.integers(rows.shape[1], size=count)] ^= True
    return rng.permutation(rows)


def scipy_distances(Q, X, metric):
    """SciPy's hamming is a share of the bits, and ours is their number."""
    distances = cdist(Q, X, metric)
    return np.rint(distances * X.shape[1]) if metric == "hamming" else distances


def bit_distances(Q, X, metric):
    """The same by a product of matrices, for many rows."""
    both = (Q.astype("f4") @ X.astype("f4").T).astype("f8")
    either = Q.sum(axis=1)[:, None] + X.sum(axis=1) - both
    return either - both if metric == "hamming" else (either - both) / np.maximum(either, 1)
