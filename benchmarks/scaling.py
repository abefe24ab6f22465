"""How joins scale with threads, instruction sets and rows, and how busy the tile keeps a core.

python -m benchmarks.scaling
"""

import subprocess
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import datasets
import kmlsh
from kmlsh import _native
from kmlsh._base.workers import Workers
from kmlsh._store.store import Store

from .compare.jobs import JOBS, SETS, THREADS
from .compare.workload import Workload
from .pages import table, write_page
from .processes import in_new_process
from .timing import peak_rss_bytes, timed

CELL_ROWS = 1_000
MOST_ROUNDS, ROUNDS_SECONDS = 5, 25
TILE_RUNS = 30


def graph(name: str, threads: int, rows: int | None = None) -> tuple[float, int]:
    """Seconds for the 10-NN graph, and bytes beside the data."""
    data = datasets.load(name)
    X = data.base
    if rows is not None:
        X = X[np.random.default_rng(0).permutation(len(X))[:rows]]
    Path("/proc/self/clear_refs").write_text("5")  # forgets the peak so far
    before = peak_rss_bytes()
    seconds = timed(lambda: kmlsh.knn_join(X, 10, metric=data.metric, threads=threads)).seconds
    return seconds, peak_rss_bytes() - before


def in_turns(name: str, job: str) -> list[float]:
    """A join's least seconds on two threads, on one, and on two with AVX2."""
    task = Workload(name, quick=False).task(JOBS[job], 1)

    def seconds(threads: int, kernel: str) -> float:
        _native.use_kernel(kernel)
        join = kmlsh.knn_join if task.job.k else kmlsh.radius_join
        question = task.job.k or task.radius
        return timed(lambda: join(task.base, question, metric=task.metric, threads=threads)).seconds

    ways = (THREADS, "avx512vnni"), (1, "avx512vnni"), (THREADS, "avx2")
    rounds = [[seconds(*way) for way in ways]]
    while len(rounds) < MOST_ROUNDS and np.sum(rounds) < ROUNDS_SECONDS:
        rounds.append([seconds(*way) for way in ways])
    return list(np.min(rounds, axis=0))


def threads_and_kernels() -> str:
    rows, ratios = [], []
    for job in "graph", "join-wide":
        for name in SETS:
            Workload(name, quick=False).ensure_truth()  # which chooses the radius
            both, one, avx2 = in_new_process(in_turns, name, job)
            ratios.append((one / both, both / avx2))
            times = (f"{seconds:.2f} s" for seconds in (both, one, avx2))
            rows.append([JOBS[job].title, name, *times, *(f"{r:.2f}" for r in ratios[-1])])
    means = np.exp(np.log(ratios).mean(axis=0))
    rows.append(["geometric mean", "", "", "", "", *(f"{mean:.2f}" for mean in means)])
    header = ["join", "set", "2 threads", "1 thread", "AVX2", "2 threads / 1 (aim 1.7)"]
    return (
        f"The three ways take turns, for up to {MOST_ROUNDS} rounds or until {ROUNDS_SECONDS} s "
        "have passed, and each keeps its least time.\n\n"
        + table([*header, "AVX2 / VNNI (aim 0.4)"], rows)
    )


def growth() -> str:
    sizes = (100_000, 300_000, 1_000_000)
    runs = [in_new_process(graph, "sift", THREADS, size) for size in sizes]
    rows = [
        [f"{size:,}", f"{seconds:.2f} s", f"{peak / 1e6:,.0f} MB", f"{peak / size:,.0f}"]
        for size, (seconds, peak) in zip(sizes, runs, strict=True)
    ]
    time, memory = np.polyfit(np.log(sizes), np.log(runs), 1)[0]
    listed = table(["rows of sift", "10-NN graph", "peak beside the data", "bytes a row"], rows)
    return f"{listed}\n\nTime grows as rows^{time:.2f}, and memory as rows^{memory:.2f}."


def int8_peak() -> float:
    with tempfile.TemporaryDirectory() as folder:
        program = Path(folder) / "peak"
        source = Path(__file__).with_name("int8_peak.cpp")
        subprocess.run(["c++", "-O2", source, "-o", program], check=True)
        return max(float(subprocess.check_output([program])) for _ in range(5))


def tile_rate(name: str) -> float:
    """Multiplications a second, as the rows of each cell find their 10 nearest within it."""
    data = datasets.load(name)
    X = data.base[: 50 * CELL_ROWS]
    with Workers(1) as workers:
        store = Store.of(X, data.metric, workers)
    batch = store.batch(store.codec.encode(X), np.zeros(1, np.uint8))
    rows = np.arange(len(X), dtype=np.uint32)
    visits = rows, rows // CELL_ROWS, np.arange(0, len(X) + 1, CELL_ROWS), None
    tops = (_native.TopK(batch, 10, None, True) for _ in range(TILE_RUNS))
    return X.size * CELL_ROWS / min(timed(partial(top.scan, *visits)).seconds for top in tops)


def tile_share() -> str:
    peak = int8_peak()
    rows = [
        [name, f"{rate / 1e9:.0f}", f"{rate / peak:.0%}"]
        for name in SETS
        for rate in [tile_rate(name)]
    ]
    return (
        f"One core's measured int8 peak is {peak / 1e9:.0f} billion multiplications a second. "
        f"Below, the rows of cells of {CELL_ROWS:,} find their 10 nearest in their cell, with "
        "packing and list upkeep included. The peak and the rates are each the best of several "
        "runs.\n\n" + table(["set", "billions a second", "of the peak (aim 50%)"], rows)
    )


def main() -> None:
    if _native.kernel() != "avx512vnni":
        raise SystemExit("this benchmark compares against AVX-512 VNNI, which is not in use here")
    parts = ["## Threads and instruction sets", threads_and_kernels(), "## Rows", growth()]
    write_page("scaling", "Scaling", [*parts, "## The tile", tile_share()])


if __name__ == "__main__":
    main()
