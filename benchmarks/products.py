"""The ten largest inner products, beside ScaNN and faiss.

python -m benchmarks.products [SET ...]
"""

import itertools
import sys
from collections.abc import Callable
from functools import partial
from importlib.metadata import version
from typing import NamedTuple

import faiss
import numpy as np

import datasets
import kmlsh

from .pages import table, write_page
from .timing import timed

SETS, K, RECALL, QUERIES = ("glove100", "gpt2"), 10, 0.95, 500
EFFORTS = sorted({round(1.5**power) for power in range(21)})
GIVE_UP = 3  # times the best peer so far

Search = Callable[[np.ndarray], np.ndarray]
Ladder = list[Search]  # ever more thorough


class Point(NamedTuple):
    microseconds: float
    recall: float


def scann_index(X: np.ndarray, share: float, block: int, soar: bool) -> list[Ladder]:
    """A `block` of 0 scores by bytes. The anisotropic threshold goes by the rows' usual length."""
    import scann

    leaves = round(share * len(X) ** 0.5)
    builder = scann.scann_ops_pybind.builder(X, K, "dot_product").set_n_training_threads(1)
    spilling = {"soar_lambda": 1.5, "overretrieve_factor": 2} if soar else {}
    builder.tree(leaves, 1, min(len(X), 50 * leaves), quantize_centroids=True, **spilling)
    if block:
        threshold = 0.2 * float(np.median(np.linalg.norm(X, axis=1)))
        builder.score_ah(block, threshold, training_sample_size=20_000)
    else:
        builder.score_brute_force(quantize=True)
    index = builder.reorder(100).build()

    def search(probes: int, kept: int, Q: np.ndarray) -> np.ndarray:
        return index.search_batched(Q, K, kept, probes)[0]

    probes = [effort for effort in EFFORTS if effort <= leaves]
    return [[partial(search, n, kept) for n in probes] for kept in (30, 100, 300, 1_000, 3_000)]


def faiss_index(X: np.ndarray, kind: str) -> list[Ladder]:
    cells = round(2 * len(X) ** 0.5)
    name = kind.format(cells=cells, half=X.shape[1] // 2)
    index = faiss.index_factory(X.shape[1], name, faiss.METRIC_INNER_PRODUCT)
    index.train(X[np.random.default_rng(0).permutation(len(X))[: 40 * cells]])
    index.add(X)

    def search(effort: int, kept: int, Q: np.ndarray) -> np.ndarray:
        knobs = f"efSearch={K + effort}" if "HNSW" in kind else f"nprobe={effort}"
        knobs += f",k_factor_rf={kept / K}" * ("RFlat" in kind)
        faiss.ParameterSpace().set_index_parameters(index, knobs)
        return index.search(Q, K)[1]

    kept = (30, 100, 300, 1_000) if "RFlat" in kind else (K,)
    return [[partial(search, effort, each) for effort in EFFORTS] for each in kept]


PEERS = {
    "faiss HNSW32": partial(faiss_index, kind="HNSW32,Flat"),
    "faiss HNSW32, 8-bit": partial(faiss_index, kind="HNSW32,SQ8"),
    "faiss IVF fast-scan, re-ranked": partial(faiss_index, kind="IVF{cells},PQ{half}x4fs,RFlat"),
    "faiss IVF, 8-bit": partial(faiss_index, kind="IVF{cells},SQ8"),
    "ScaNN": partial(scann_index, share=1, block=2, soar=False),
    "ScaNN, SOAR": partial(scann_index, share=3, block=2, soar=True),
    "ScaNN, 8-bit": partial(scann_index, share=2, block=0, soar=False),
}


def at_recall(points: list[Point], recall: float) -> float:
    """Interpolated between the settings on either side."""
    for before, after in itertools.pairwise([points[0], *points]):
        if after.recall >= recall:
            share = (
                (recall - before.recall) / (after.recall - before.recall) if before != after else 0
            )
            return before.microseconds + share * (after.microseconds - before.microseconds)
    return np.inf


def compared(name: str) -> list[list[str]]:
    data = datasets.load(name)
    X, Q = np.array(data.base, np.float32), np.array(data.queries[:QUERIES], np.float32)
    parts = np.array_split(Q.astype("f8"), 10)
    kth = np.concatenate([np.partition(part @ X.T, -K)[:, -K] for part in parts])

    def measure(search: Search, runs: int = 1) -> Point:
        ids, _, seconds = min((timed(lambda: search(Q)) for _ in range(runs)), key=lambda t: t[2])
        products = np.einsum("qd,qkd->qk", Q, X[ids], dtype="f8")
        found = (products >= kth[:, None] - 1e-9 * np.abs(kth[:, None])) & (ids >= 0)
        return Point(seconds / len(Q) * 1e6, found.mean())

    index, _, building = timed(lambda: kmlsh.Index.build(X, metric="inner_product", threads=1))

    def ours() -> Point:
        return measure(lambda Q: index.knn_search(Q, K).ids, runs=3)

    delivered, best, rows = ours(), np.inf, []
    for title, build in PEERS.items():
        (ladders, _, seconds), curves = timed(lambda build=build: build(X)), []
        for ladder in ladders:
            curves.append([])
            for search in ladder:
                point = measure(search)
                curves[-1].append(measure(search, runs=2) if point.recall > 0.9 else point)
                if point.recall >= delivered.recall or point.microseconds > GIVE_UP * best:
                    break
            best = min(best, at_recall(curves[-1], RECALL))
        beside = ours().microseconds
        times = [min(at_recall(c, level) for c in curves) for level in (RECALL, delivered.recall)]
        cells = [f"{t:,.0f} ({t / beside:.2f})" if t < np.inf else "far slower" for t in times]
        rows.append([name, title, f"{seconds:.0f} s", *cells])
        print(rows[-1], beside, file=sys.stderr, flush=True)
    time = f"{ours().microseconds:,.0f}"
    return [
        [name, "**kmlsh**", f"{building:.0f} s", time, f"{time}, at {delivered.recall:.3f}"],
        *rows,
    ]


def main() -> None:
    faiss.omp_set_num_threads(1)
    header = ["data", "index", "build", f"at {RECALL}", "at the recall that kmlsh gave"]
    parts = [
        f"Microseconds of CPU time a query on one thread, in a batch of {QUERIES}, with the kernel "
        f"`{kmlsh._native.kernel()}`, faiss {version('faiss-cpu')} and ScaNN {version('scann')}. "
        "glove100 is not scaled to unit length, and gpt2's queries are unlike its rows.",
        f"kmlsh is asked for a recall of {RECALL} and is shown no query. Each peer's settings are "
        "swept on the very queries that are timed, and its time is interpolated. In brackets is "
        'that time over kmlsh\'s, taken just after it. "Far slower" means that it had not reached '
        f"the recall at {GIVE_UP} times the best time so far, or at its highest setting.",
        table(header, [row for name in sys.argv[1:] or SETS for row in compared(name)]),
    ]
    write_page("products", "Inner product", parts)


if __name__ == "__main__":
    main()
