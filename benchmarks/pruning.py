"""`prune` beside SemHash on the same vectors, and on a heap of copies.

python -m benchmarks.pruning
"""

from importlib.metadata import version

import numpy as np

import datasets
import kmlsh

from .pages import table, write_page
from .processes import in_new_process
from .timing import peak_rss_bytes, timed

SET, SIMILARITIES = "minilm384", (0.95, 0.9, 0.8)
_BLOCK, _ROUNDING = 2_000, 1e-5


def by_kmlsh(X: np.ndarray, similarity: float) -> np.ndarray:
    return kmlsh.prune(X, 1 - similarity, metric="cosine").keep


def by_semhash(X: np.ndarray, similarity: float) -> np.ndarray:
    from semhash import SemHash

    # The vectors are given, so its model is never asked for any.
    hashed = SemHash.from_embeddings(X, [str(row) for row in range(len(X))], model=None)
    return np.isin(np.arange(len(X)), list(map(int, hashed.self_deduplicate(similarity).selected)))


def similar_pairs(X: np.ndarray, least: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Earlier rows, later rows and their float64 similarities, by brute force on unit rows."""
    found = []
    for start in range(0, len(X), _BLOCK):
        near = X[start : start + _BLOCK] @ X[start:].T >= least - 10 * _ROUNDING
        found.append(np.array(np.nonzero(near)) + start)
    left, right = np.concatenate(found, axis=1)
    left, right = left[left < right], right[left < right]
    return left, right, np.einsum("ij,ij->i", X[left], X[right], dtype=np.float64)


def faults(keep: np.ndarray, pairs: tuple, similarity: float) -> tuple[int, int]:
    """Kept rows with an earlier kept duplicate, and dropped rows with no kept one."""
    left, right, similarities = pairs
    sure, possible = similarities >= similarity + _ROUNDING, similarities >= similarity - _ROUNDING
    matched = np.union1d(left[possible & keep[right]], right[possible & keep[left]])
    missed = np.unique(right[sure & keep[left] & keep[right]])
    return len(missed), len(np.setdiff1d(np.flatnonzero(~keep), matched))


def beside_semhash() -> str:
    X, rows = np.array(datasets.load(SET).base), []
    pairs = similar_pairs(X, min(SIMILARITIES))
    ways = {"kmlsh": by_kmlsh, f"SemHash {version('semhash')}": by_semhash}
    for way in ways.values():
        way(X[:5_000], SIMILARITIES[0])
    for similarity in SIMILARITIES:
        for name, way in ways.items():
            keep, seconds, _ = timed(lambda way=way, least=similarity: way(X, least))
            counts = (f"{count:,}" for count in (np.sum(~keep), *faults(keep, pairs, similarity)))
            rows.append([similarity, name, f"{seconds:.1f} s", *counts])
    header = ["similarity", "library", "time", "rows dropped", "duplicates missed"]
    return table([*header, "dropped without a kept match"], rows)


def with_copies(count: int, noise: float) -> list[str]:
    X = datasets.load(SET).base
    heap = noise * np.random.default_rng(0).standard_normal((count, X.shape[1]), np.float32) + X[0]
    X = np.vstack([X, heap])
    keep, seconds, _ = timed(lambda: by_kmlsh(X, SIMILARITIES[0]))
    if keep[len(X) - count :].any():
        raise SystemExit("a copy was kept")
    return [f"{count:,}", f"{noise:g}", f"{seconds:.1f} s", f"{peak_rss_bytes() / X.nbytes:.1f}"]


def main() -> None:
    heaps = [(0, 0), *((count, noise) for noise in (0, 1e-3) for count in (50_000, 200_000))]
    parts = [
        f"All of {SET}, with each library's defaults, in turn. Times include all building. A "
        "missed duplicate is a kept row as similar as that to an earlier kept row, by brute force.",
        in_new_process(beside_semhash),
        f"The same at {SIMILARITIES[0]}, with copies of one row appended:",
        table(
            ["copies", "noise in each column", "time", "the process's peak, over the input"],
            [in_new_process(with_copies, *heap) for heap in heaps],
        ),
    ]
    write_page("pruning", "Pruning", parts)


if __name__ == "__main__":
    main()
