"""How joins scale with threads, instruction sets and rows, and how busy the tile keeps a core.

python -m benchmarks.scaling
"""

import subprocess
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial.distance import pdist

import datasets
import kmlsh
from kmlsh import _native
from kmlsh._base.workers import Workers
from kmlsh._store.store import Store
from kmlsh._tables.searcher import Probing, Queries, Searcher
from kmlsh._tables.table import CellLists, Level, Table, Tree

from .compare.jobs import JOBS, SETS, THREADS
from .compare.workload import Workload
from .pages import table, write_page
from .processes import in_new_process
from .timing import peak_rss_bytes, timed

CELLS, CELL_ROWS, K = 50, 1_000, 10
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
    seconds = timed(lambda: kmlsh.knn_join(X, K, metric=data.metric, threads=threads)).seconds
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


def cell_scans(name: str) -> list[Callable[[], float]]:
    """Two timed scans, by radius and for the nearest. Each gives multiplications a second."""
    data = datasets.load(name)
    X = data.base[: CELLS * CELL_ROWS]
    with Workers(1) as workers:
        store = Store.of(X, data.metric, workers)
    tree = Tree((Level.flat(store.codes[np.arange(0, len(X), CELL_ROWS)]),))
    cells = Table(tree, CellLists(np.arange(0, len(X) + 1, CELL_ROWS)))
    queries = Queries(X, homes=np.arange(len(X), dtype=np.uint32) // CELL_ROWS)
    batch = Searcher(store, [cells], Probing(lossy=True)).batch(queries, np.zeros(1, np.uint8))
    distances = [pdist(cell[::10], data.metric) for cell in np.split(X, CELLS)]
    radius = float(np.quantile(distances, K / CELL_ROWS))

    def rate(scan: Callable[..., Any], *arguments: object) -> float:
        return X.size * CELL_ROWS / timed(partial(scan, *arguments)).seconds

    return [partial(rate, batch.count, radius, None, np.inf), partial(rate, batch.kth_at_home, K)]


def tile_share() -> str:
    peak = int8_peak()
    scans = [cell_scans(name) for name in SETS]
    rates = np.max([[[scan() for scan in two] for two in scans] for _ in range(TILE_RUNS)], axis=0)
    rows = [
        [name, *(f"{rate / 1e9:.0f} ({rate / peak:.0%})" for rate in two)]
        for name, two in zip(SETS, rates, strict=True)
    ]
    return (
        f"One core's measured int8 peak is {peak / 1e9:.0f} billion multiplications a second. "
        f"Below, each row scans its own cell of {CELL_ROWS:,} rows, with packing and list upkeep "
        f"included. The radius gives a row about {K} neighbours there. Each figure is the best of "
        "several runs, in billions a second and as a share of the peak, where the aim is 50%.\n\n"
        + table(["set", "within a radius", f"the {K} nearest"], rows)
    )


def main() -> None:
    if _native.kernel() != "avx512vnni":
        raise SystemExit("this benchmark compares against AVX-512 VNNI, which is not in use here")
    parts = ["## Threads and instruction sets", threads_and_kernels(), "## Rows", growth()]
    write_page("scaling", "Scaling", [*parts, "## The tile", tile_share()])


if __name__ == "__main__":
    main()
