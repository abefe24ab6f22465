"""Holding queries out of a base."""

import numpy as np

N_QUERIES = 10_000

Split = tuple[np.ndarray, np.ndarray]


def hold_out(rows: np.ndarray, n_queries: int = N_QUERIES, seed: int = 0) -> Split:
    """Shuffle (n, d) `rows` into a base of n - n_queries rows and n_queries queries."""
    order = np.random.default_rng(seed).permutation(len(rows))
    return rows[order[n_queries:]], rows[order[:n_queries]]


def first_occurrences(rows: np.ndarray) -> np.ndarray:
    """The ascending positions of the rows that repeat no earlier row."""
    as_bytes = np.ascontiguousarray(rows).view(f"V{rows.shape[1] * rows.itemsize}").ravel()
    return np.sort(np.unique(as_bytes, return_index=True)[1])
