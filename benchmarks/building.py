"""What building costs, in time and memory, and how quick the result is on each kernel.

python -m benchmarks.building [--sets fashion minilm384]
"""

import argparse
import pickle
import time
from functools import partial

import numpy as np

import datasets
import kmlsh
from kmlsh import _native

from .compare.jobs import SETS, THREADS, WIDE_MEAN_NEIGHBOURS
from .pages import table, write_page
from .processes import in_new_process
from .timing import median_of_three, peak_rss_bytes, timed
from .truth import ExactNeighbours, as_float32

N_TABLES = 16
LONE_QUERIES = 2_000


def fixed_build(name: str) -> list[object]:
    import faiss  # noqa: F401  (a library's own memory is not the build's)

    data = datasets.load(name)
    X, before = data.base, peak_rss_bytes()
    build = timed(
        lambda: kmlsh.Index.build(X, n_tables=N_TABLES, metric=data.metric, threads=THREADS)
    )
    peak = peak_rss_bytes() - before
    centroids = N_TABLES * build.result.n_cells * X.shape[1]
    budget = X.nbytes + X.size + len(X) * (8 * N_TABLES + 8) + centroids
    sizes = (f"{size / 1e6:,.0f} MB" for size in (held_bytes(build.result), budget, peak))
    return [name, f"{build.seconds:.1f} s", *sizes, f"{peak / budget:.2f}"]


def faiss_build() -> float:
    import faiss

    X = datasets.load("sift").base.astype(np.float32)
    index = faiss.index_factory(X.shape[1], "IVF2000,Flat")
    return timed(lambda: (index.train(X), index.add(X))).seconds


def held_bytes(index: kmlsh.Index) -> int:
    arrays: list[pickle.PickleBuffer] = []
    pickle.dumps(index, protocol=5, buffer_callback=arrays.append)
    return sum(array.raw().nbytes for array in arrays)


def lone_times(search, queries: np.ndarray) -> str:
    times = []
    for query in queries[:, None]:
        start = time.perf_counter()
        search(query)
        times.append(time.perf_counter() - start)
    return f"{np.mean(times) * 1e6:.0f} ({np.quantile(times, 0.99) * 1e6:.0f})"


def planned_build(name: str) -> tuple[float, float, list[list[str]]]:
    """Seconds, bytes a row beside vectors and ids, and query times for each tuned kernel."""
    data = datasets.load(name)
    X, Q, lone = np.array(data.base), np.array(data.queries), np.array(data.queries[:LONE_QUERIES])
    build = partial(kmlsh.Index.build, metric=data.metric, threads=THREADS)
    build(X[:10_000])
    index, seconds, _ = timed(lambda: build(X))
    radius = ExactNeighbours(X, lone, data.metric, 64).radius_for_mean_count(WIDE_MEAN_NEIGHBOURS)
    times = []
    for kernel in _native.available_kernels()[:-1] or ["portable"]:
        _native.use_kernel(kernel)
        times.append([name, kernel])
        for search in partial(index.knn_search, k=10), partial(index.range_search, radius=radius):
            batch = median_of_three(partial(search, Q)).seconds / len(Q)
            times[-1] += [f"{batch * 1e6:.1f}", lone_times(search, lone)]
    return seconds, (held_bytes(index) - X.nbytes) / len(X) - 8, times


def symphony_build(name: str) -> float:
    from rabitqlib import SymqgIndex

    data = datasets.load(name)
    X = as_float32(data.base, data.metric)
    return timed(lambda: SymqgIndex(X.shape[1], seed=0).add(X, num_threads=THREADS)).seconds


def for_a_recall(names: list[str]) -> list[str]:
    builds, queries = [], []
    for name in names:
        seconds, size, times = in_new_process(planned_build, name)
        peer, queries = in_new_process(symphony_build, name), queries + times
        builds.append(
            [name, f"{seconds:.1f} s", f"{peer:.1f} s", f"{peer / seconds:.1f}x", f"{size:.0f}"]
        )
        print(*builds[-1], *times, flush=True)
    return [
        "## An index for recall 0.95",
        "The time includes planning and the audit. SymphonyQG has its default settings, and "
        "float32 input. Bytes are those of links, small codes and cells.",
        table(["set", "kmlsh", "SymphonyQG", "speed-up", "bytes a row"], builds),
        f"Mean microseconds a query, with the slowest in a hundred in brackets. Batches have "
        f"{THREADS} threads. The radius holds {WIDE_MEAN_NEIGHBOURS} rows on average.",
        table(
            ["set", "kernel", "10-NN, batch", "10-NN, alone", "range, batch", "range, alone"],
            queries,
        ),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sets", nargs="+", default=SETS, choices=datasets.NAMES)
    names = parser.parse_args().sets
    header = ["set", "time", "index", "budget", "peak while building", "peak / budget"]
    parts = [
        *for_a_recall(names),
        f"## {N_TABLES} tables",
        "The budget is the vectors, a byte a coordinate, 8 bytes a row a table, ids and "
        "centroids. The peak is the process's growth beside the caller's array.",
        table(header, [in_new_process(fixed_build, name) for name in names]),
        f"faiss trains and fills one IVF2000,Flat on sift in {in_new_process(faiss_build):.1f} s.",
    ]
    write_page("building", "Building", parts)


if __name__ == "__main__":
    main()
