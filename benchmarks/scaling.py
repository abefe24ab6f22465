"""How joins scale with threads, instruction sets and rows, and what awkward data costs.

python -m benchmarks.scaling [--set sift10m]
"""

import argparse
from functools import partial

import numpy as np

import datasets
import kmlsh
from kmlsh import _native

from .compare.jobs import THREADS
from .pages import table, write_page
from .processes import in_new_process
from .timing import peak_rss_bytes, timed

K, SET, FEWEST_ROWS = 10, "minilm384", 250_000
NEAR = 0.3  # a radius that gives a few rows in a hundred of SET a neighbour


def in_turns(calls: list) -> np.ndarray:
    """The least seconds of each, since the machine's speed drifts."""
    return np.min([[timed(call).seconds for call in calls] for _ in range(3)], axis=0)


def threads_and_kernels() -> str:
    X = np.array(datasets.load(SET).base)
    kernels = [name for name in _native.available_kernels() if name != "portable"] or ["portable"]
    ways = [(kernel, threads) for kernel in kernels for threads in (1, THREADS)]

    def join(kernel: str, threads: int) -> None:
        _native.use_kernel(kernel)
        kmlsh.knn_join(X, K, threads=threads)

    times = in_turns([partial(join, *way) for way in ways])
    rows = [[*way, f"{seconds:.2f} s"] for way, seconds in zip(ways, times, strict=True)]
    return table(["kernel", "threads", f"{K}-NN graph of {SET}"], rows)


def graph(name: str, rows: int, recall: float) -> tuple[float, float]:
    """Seconds, and the peak with the input over the input and the result."""
    data = datasets.load(name)
    X, metric = data.base[np.random.default_rng(0).permutation(len(data.base))[:rows]], data.metric
    before = peak_rss_bytes(forget=True)
    found, seconds, _ = timed(lambda: kmlsh.knn_join(X, K, metric=metric, recall=recall))
    peak = peak_rss_bytes() - before + X.nbytes
    return seconds, peak / (X.nbytes + found.ids.nbytes + found.distances.nbytes)


def growth(name: str) -> str:
    sizes = np.geomspace(FEWEST_ROWS, len(datasets.load(name).base), 3).round().astype(int)
    rows, times = [], []
    for size in sizes:
        (usual, peak), (high, _) = (in_new_process(graph, name, size, r) for r in (0.95, 0.99))
        rows.append([f"{size:,}", f"{usual:.1f} s", f"{high:.1f} s", f"{peak:.2f}"])
        times.append(usual)
    header = [f"rows of {name}", "graph at 0.95", "at 0.99", "peak over input and result, at 0.95"]
    power = np.polyfit(np.log(sizes), np.log(times), 1)[0]
    return f"{table(header, rows)}\n\nAt 0.95, time grows as rows^{power:.2f}."


def awkward() -> str:
    clean, rng = np.array(datasets.load(SET).base), np.random.default_rng(0)
    clumped, wild, dominated = clean.copy(), clean.copy(), clean.copy()
    clumped[::5] = clean[0] + rng.normal(0, 1e-4, clumped[::5].shape)
    wild[rng.integers(len(clean), size=10), rng.integers(clean.shape[1], size=10)] = 1e4
    dominated[:, :3] *= 20
    shapes = {
        "a fifth of the rows in one tight clump": clumped,
        "ten wild values": wild,
        "three columns 20 times as wide": dominated,
    }
    ratios = []
    for join, question in (kmlsh.knn_join, K), (kmlsh.radius_groups, NEAR):
        times = in_turns([partial(join, X, question) for X in (clean, *shapes.values())])
        ratios.append([f"{ratio:.2f}" for ratio in times[1:] / times[0]])
    header = [f"time over that of clean {SET}", f"{K}-NN graph", f"groups within {NEAR}"]
    return table(header, zip(shapes, *ratios, strict=True))


def long_lists() -> str:
    data, counts = datasets.load(SET), (4_000, 40_000)
    index, queries = kmlsh.Index.build(data.base, recall=1.0), data.queries[:100]
    times = in_turns([partial(index.knn_search, queries, k) for k in counts])
    each = (
        f"{1e9 * t / len(queries) / k:,.0f} ns at k = {k:,}"
        for t, k in zip(times, counts, strict=True)
    )
    return f"An exact kNN search takes, for each hit, {' and '.join(each)}."


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--set", default="sift", choices=datasets.NAMES, help="for the growth")
    parts = [
        *("## Rows", growth(parser.parse_args().set)),
        *("## Threads and instruction sets", in_new_process(threads_and_kernels)),
        *("## Awkward data", in_new_process(awkward), in_new_process(long_lists)),
    ]
    write_page("scaling", "Scaling", parts)


if __name__ == "__main__":
    main()
