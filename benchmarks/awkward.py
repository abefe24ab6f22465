"""Copies and separate groups beside clean data, and what HDBSCAN's bridges lose.

python -m benchmarks.awkward
"""

import warnings
from functools import partial

import numpy as np

import kmlsh
from kmlsh.estimators import HDBSCAN, LocalOutlierFactor

from .pages import table, write_page
from .timing import timed

ROWS, CHECKED_ROWS, SAMPLES = 100_000, 10_000, 5


def embeddings(rng: np.random.Generator, rows: int) -> np.ndarray:
    topics = rng.normal(size=(100, 16))[rng.integers(100, size=rows)] + rng.normal(size=(rows, 16))
    return (topics @ rng.normal(size=(16, 64)) / 4 + 0.1 * rng.normal(size=(rows, 64))).astype("f4")


def popular(rng: np.random.Generator, X: np.ndarray) -> np.ndarray:
    favourites = np.minimum(rng.zipf(1.3, len(X)), len(X)) - 1
    source = np.where(rng.random(len(X)) < 0.5, favourites, np.arange(len(X)))
    return X[source] + 1e-3 * rng.normal(size=X.shape).astype("f4")


def groups(rng: np.random.Generator, rows: int, size: int, dim: int, spread: float) -> np.ndarray:
    places = np.repeat(100 * rng.random((rows // size, dim)), size, axis=0)
    return places + spread * rng.normal(size=places.shape)


def leaks(X: np.ndarray) -> None:
    kmlsh.prune(X[::2], 0.05, against=X[1::2], threads=1)


def times(rng: np.random.Generator) -> str:
    clusters, outliers = HDBSCAN(n_jobs=1).fit, LocalOutlierFactor(n_jobs=1).fit
    plane, clean = rng.normal(size=(ROWS, 2)), embeddings(rng, ROWS)
    zeros, large = clean * (rng.random((ROWS, 1)) > 0.3), embeddings(rng, 8 * ROWS)
    cases = {
        "HDBSCAN, two ratings from 1 to 5": (clusters, rng.integers(1, 6, (ROWS, 2)) * 1.0, plane),
        "HDBSCAN, groups of 25 in a plane": (clusters, groups(rng, ROWS, 25, 2, 1e-3), plane),
        "the same, 4 times the rows": (
            clusters,
            groups(rng, 4 * ROWS, 25, 2, 1e-3),
            rng.normal(size=(4 * ROWS, 2)),
        ),
        "LOF, popular rows": (outliers, popular(rng, clean), clean),
        "`prune(against=)`, popular rows on both sides": (leaks, popular(rng, clean), clean),
        "the same, 8 times the rows": (leaks, popular(rng, large), large),
        "an index, 30% zero rows": (partial(kmlsh.Index.build, threads=1), zeros, clean),
    }
    clusters(plane[:500])
    lines = []
    for name, (job, *sets) in cases.items():
        awkward, ordinary = (timed(partial(job, X)).cpu_seconds for X in sets)
        lines.append([name, f"{awkward:.2f} s", f"{ordinary:.2f} s", f"{awkward / ordinary:.2f}"])
    return table(["job", "awkward", "clean", "ratio"], lines)


def true_lengths(X: np.ndarray) -> np.ndarray:
    """Of the tree of mutual reachability, by Prim's method on all pairs."""
    cores = kmlsh.knn_join(X, SAMPLES - 1, recall=1).distances[:, -1] ** 2
    norms, best, lengths, row = (X * X).sum(axis=1), np.full(len(X), np.inf), [], 0
    for _ in range(len(X) - 1):
        own, cores[row], best[row] = cores[row], np.inf, np.inf
        squares = norms + norms[row] - 2 * (X @ X[row])
        np.minimum(best, np.maximum(squares, np.maximum(cores, own)), out=best)
        lengths.append(best[row := best.argmin()])
    return np.sqrt(np.sort(lengths))


def bridges(rng: np.random.Generator) -> str:
    rows, turns = CHECKED_ROWS, rng.random(CHECKED_ROWS) * 2 * np.pi
    rings = np.c_[np.cos(turns), np.sin(turns)] * rng.integers(1, 9, (rows, 1))
    shapes = {
        "groups of 25 in a plane": groups(rng, rows, 25, 2, 0.01),
        "groups of 40 in 16 dimensions": groups(rng, rows, 40, 16, 5),
        "groups of 2,000 in 16 dimensions": groups(rng, rows, 2_000, 16, 5),
        "eight rings around one centre": rings + 0.02 * rng.normal(size=rings.shape),
    }
    lines = []
    for name, X in shapes.items():
        ours, true = HDBSCAN(SAMPLES, recall=1).fit(X)._edges.lengths, true_lengths(X - X.mean(0))
        excess = ours.sum() / true.sum() - 1, (ours / true).max() - 1
        lines.append([name, *(f"{abs(share):.3%}" for share in excess)])
    return table(["data", "in all", "at the worst rank"], lines)


def main() -> None:
    warnings.simplefilter("ignore", UserWarning)
    rng = np.random.default_rng(0)
    parts = [
        f"CPU seconds of one run on one thread, for {ROWS:,} made-up rows. Clean data is a normal "
        "cloud in the plane, or 100 topics in 64 columns. Of *popular* rows, half are near-copies "
        "of a few, by Zipf's law.",
        times(rng),
        f"How much longer the edges of HDBSCAN's tree are than the true tree's, for "
        f"{CHECKED_ROWS:,} rows with `recall=1`:",
        bridges(rng),
    ]
    write_page("awkward", "Awkward data", parts)


if __name__ == "__main__":
    main()
