"""Hamming joins beside faiss's binary indexes, and Jaccard beside FPSim2.

python -m benchmarks.bits
"""

import sys
from collections.abc import Callable, Iterator
from functools import partial
from importlib.metadata import version

import faiss
import numpy as np

import datasets
import kmlsh

from .compare.product import pairs_of_sample
from .pages import table, write_page
from .recall import Expected, Found, Recall, with_other_ends
from .timing import timed

RECALL, SAMPLE = 0.99, np.arange(4_000)
SHARES = (0.02, 0.3)  # of the rows have a neighbour, at least
SIMILARITY, K = 0.6, 10

Search = Callable[[np.ndarray], Found]


def hashes_of_sift(n_bits: int) -> np.ndarray:
    """The signs of random projections. Copies are dropped, since they cost a join nothing."""
    X = datasets.load("sift").base
    planes = np.random.default_rng(0).standard_normal((X.shape[1], n_bits), np.float32)
    offsets = X[::100].mean(axis=0, dtype=np.float32) @ planes
    parts = [np.packbits(part @ planes > offsets, axis=1) for part in np.array_split(X, 50)]
    return np.random.default_rng(0).permutation(np.unique(np.vstack(parts), axis=0))


def searched(index: faiss.IndexBinary, X: np.ndarray, radius: int, rows: np.ndarray) -> Found:
    offsets, _, ids = index.range_search(X[rows], radius + 1)  # faiss's is exclusive
    return Found.from_offsets(offsets, ids)


def recall_of(found: Found, truth: Found, search: Search | None = None) -> float:
    """The lower of the share of all pairs and the mean share a row. Either end may find a pair."""
    truth = Found(*np.stack(truth)[:, truth.rows != truth.ids])
    met = np.isin(truth.rows << 32 | truth.ids, found.rows << 32 | found.ids)
    counts = np.bincount(truth.rows)
    by_row = np.bincount(truth.rows, met)[counts > 0] / counts[counts > 0]
    recall, expected = Recall(met.mean(), by_row.mean()), Expected(counts, counts, SAMPLE, truth)
    return min(with_other_ends(recall, found, expected, search) if search else recall)


def faiss_indexes(n_bits: int) -> Iterator[tuple[str, faiss.IndexBinary, str, list[int]]]:
    """Each with its knob, and that knob's settings."""
    for width in 32, 21, 16:
        count = min(n_bits // width, 8)
        index = faiss.IndexBinaryMultiHash(n_bits, count, width)
        yield f"MultiHash, {count} x {width} bits", index, "nflip", [0, 1, 2, 3]
    yield "Hash, 20 bits", faiss.IndexBinaryHash(n_bits, 20), "nflip", [0, 1, 2, 3, 4]
    for cells in 1_024, 4_096:
        index = faiss.index_binary_factory(n_bits, f"BIVF{cells}")
        index.cp.niter, index.cp.max_points_per_centroid = 4, 40
        yield (
            f"IVF, {cells} cells",
            index,
            "nprobe",
            [1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 128],
        )


def hash_joins(n_bits: int) -> list[list[str]]:
    X = hashes_of_sift(n_bits)
    flat = faiss.IndexBinaryFlat(n_bits)
    flat.add(X)
    nearest = flat.search(X[SAMPLE[:1_000]], 2)[0][:, 1]
    truths, best, scale = {}, {}, len(X) / len(SAMPLE)
    for radius in np.quantile(nearest, SHARES, method="higher").tolist():
        truths[radius], _, seconds = timed(partial(searched, flat, X, radius, SAMPLE))
        best[radius] = seconds * scale, "Flat", 1.0
    for title, index, knob, settings in faiss_indexes(n_bits):
        building = timed(lambda index=index: (index.train(X), index.add(X))).cpu_seconds
        for radius, truth in truths.items():
            search = partial(searched, index, X, radius)
            for setting in settings:
                setattr(index, knob, setting)
                if timed(partial(search, SAMPLE[::20])).cpu_seconds * 10 * scale > best[radius][0]:
                    break  # at twice the best, by a twentieth of the rows
                found, _, seconds = timed(partial(search, SAMPLE))
                if (seconds := building + seconds * scale) > best[radius][0]:
                    break
                if (recall := recall_of(found, truth, search)) >= RECALL:
                    best[radius] = seconds, f"{title}, {knob} {setting}", recall
                    break
            print(title, radius, round(building, 1), best[radius], file=sys.stderr, flush=True)
    lines = []
    for radius, truth in truths.items():
        options = {"recall": RECALL, "metric": "hamming", "threads": 1}
        pairs, _, ours = timed(partial(kmlsh.radius_join, X, radius, **options))
        found = pairs_of_sample(pairs.left, pairs.right, SAMPLE, len(X))
        theirs, title, recall = best[radius]
        lines.append(
            [
                f"{len(X):,} x {n_bits} bits",
                f"{radius} ({len(pairs):,} pairs)",
                f"{ours:.1f} s at {recall_of(found, truth):.3f}",
                f"{theirs:.1f} s at {recall:.3f}: {title}",
                f"{theirs / ours:.1f}",
            ]
        )
    return lines


def molecules() -> list[list[str]]:
    """FPSim2's own search function gets its own layout, so that no conversion is timed."""
    from FPSim2.FPSim2lib import GenericSearch
    from FPSim2.io.backends.base import BaseStorageBackend
    from FPSim2.io.chem import METRICS, get_bounds_range

    def laid_out(rows: np.ndarray) -> np.ndarray:
        counts = np.bitwise_count(rows).sum(axis=1, dtype="u8")
        return np.column_stack([np.arange(len(rows), dtype="u8"), rows.view("u8"), counts])

    data = datasets.load("molecules")
    X, Q = np.array(data.base), np.array(data.queries)
    stored, asking = laid_out(X), laid_out(Q)
    stored = stored[np.argsort(stored[:, -1], kind="stable")]
    bins = BaseStorageBackend.calc_popcnt_bins(stored)

    def theirs(query: np.ndarray, least: float, k: int = 0, first: int = 0) -> np.ndarray:
        start, end = get_bounds_range(query, least, 0, 0, bins, "tanimoto") or (0, 0)
        how = least, k, METRICS["tanimoto"], min(max(start, first), end), end
        return GenericSearch(query, stored, *how)["coeff"]

    radius, options = round(1 - SIMILARITY, 9), {"metric": "jaccard", "threads": 1}
    index, _, building = timed(lambda: kmlsh.Index.build(X, **options))
    jobs = {
        f"the {K} nearest, one query at a time": (
            lambda: [1 - index.knn_search(query, K).distances[0] for query in Q],
            lambda: [theirs(query, 0, K) for query in asking],
        ),
        f"similarity {SIMILARITY}, one query at a time": (
            lambda: [1 - index.range_search(query, radius).distances for query in Q],
            lambda: [theirs(query, SIMILARITY) for query in asking],
        ),
        f"all pairs at similarity {SIMILARITY}": (
            lambda: [1 - kmlsh.radius_join(X, radius, **options).distances],
            lambda: [
                np.concatenate([theirs(r, SIMILARITY, 0, i + 1) for i, r in enumerate(stored)])
            ],
        ),
    }
    lines = []
    for job, calls in jobs.items():
        (found, _, ours), (exact, _, seconds) = (timed(call) for call in calls)
        right = sum(
            (f >= e.min() - 1e-6).sum() for f, e in zip(found, exact, strict=True) if len(e)
        )
        recall = right / sum(map(len, exact))
        times = f"{ours:.3f} s at {recall:.3f}", f"{seconds:.3f} s", f"{seconds / ours:.1f}"
        lines.append([job, *times])
    return [*lines, ["building the index for those queries", f"{building:.2f} s", "none", ""]]


def main() -> None:
    faiss.omp_set_num_threads(1)
    parts = [
        f"CPU time on one thread, with the kernel `{kmlsh._native.kernel()}`.",
        "## Hamming",
        f"All pairs within a radius at a recall of {RECALL}, build included. The hashes are signs "
        f"of random projections of sift. The radii give at least {SHARES[0]:.0%} and "
        f"{SHARES[1]:.0%} of the rows a neighbour. The peer is the fastest of faiss "
        f"{version('faiss-cpu')}'s Flat, Hash, MultiHash and IVF indexes that reaches the recall; "
        f"its HNSW has no radius. It searches for {len(SAMPLE):,} rows, which is scaled up, and "
        "kmlsh's join is run whole. Recall is against brute force on those rows.",
        table(
            ["hashes", "radius", "kmlsh", "faiss", "speed-up"],
            [line for n_bits in (64, 256) for line in hash_joins(n_bits)],
        ),
        "## Jaccard\n\nThe set `molecules`, with its 1,000 queries. kmlsh is asked for a recall of "
        f"0.95, and FPSim2 {version('FPSim2')} is exact.",
        table(["job", "kmlsh", "FPSim2", "speed-up"], molecules()),
    ]
    write_page("bits", "Hashes and fingerprints", parts)


if __name__ == "__main__":
    main()
