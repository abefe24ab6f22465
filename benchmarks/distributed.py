"""Joins on two one-thread worker processes, against the local join.

python -m benchmarks.distributed [--rows N]
"""

import argparse
import math
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import psutil

import datasets
import kmlsh
from kmlsh import distributed
from kmlsh.distributed._running import local_client

from .pages import table, write_page
from .timing import timed

WORKERS = 2
K, SIFT_RADIUS = 10, 156
DEFAULT_PARTS, FINER = 4, 8  # sift's parts, and how many times more the estimate's second run has
CLUSTER_CORES = 256


class Run(NamedTuple):
    result: Any
    seconds: float
    cpu_seconds: float  # of this process and the workers
    shuffled: float  # bytes, by Dask's own count
    peak: int  # the most memory that one worker held
    restarts: int  # of workers, as when one passes its memory limit


def peak_of(pid: int) -> int:
    """The most memory that a process has held, on Linux. 0 once it has ended."""
    with suppress(OSError, IndexError):
        return 1024 * int(Path(f"/proc/{pid}/status").read_text().split("VmHWM:")[1].split()[0])
    return 0


def measured(client: Any, call: Callable[[], Any]) -> Run:
    peaks, finished = [0], threading.Event()
    cpu_by_process: dict[int, float] = {}

    def look() -> None:
        for nanny in client.cluster.workers.values():
            if pid := nanny.pid:
                with suppress(psutil.NoSuchProcess):
                    worker = psutil.Process(pid)
                    peaks.append(peak_of(pid))
                    cpu_by_process[pid] = sum(worker.cpu_times()[:2])

    def watch() -> None:
        while not finished.wait(1):
            look()

    def counters() -> np.ndarray:
        look()
        metrics = client.cluster.scheduler.cumulative_worker_metrics
        shuffled = metrics.get(("p2p", "foreground", "shards", "bytes"), 0)
        return np.array([sum(cpu_by_process.values()), shuffled])

    before = counters()
    threading.Thread(target=watch, daemon=True).start()
    try:
        run = timed(call)
    finally:
        finished.set()
    time.sleep(1)  # for the workers' next heartbeat, which carries their counts
    cpu, shuffled = counters() - before
    restarts = len(cpu_by_process) - len(client.cluster.workers)
    return Run(run.result, run.seconds, run.cpu_seconds + cpu, shuffled, max(peaks), restarts)


def recall_of(join: Callable[..., Any], *arguments: Any, **options: Any) -> kmlsh.Recall:
    """Run a join, and drop its pairs."""
    return join(*arguments, progress=False, **options).recall


def against_local(vectors: np.ndarray, folder: Path) -> list[str]:
    """The table of times, and the estimate that follows from them."""
    paths = [folder / f"{number}.npy" for number in range(8)]
    chunks = []
    for path, part in zip(paths, np.array_split(vectors, len(paths)), strict=True):
        np.save(path, part)
        chunks.append(da.map_blocks(np.load, str(path), chunks=part.shape, meta=part[:0, :0]))
    array = da.concatenate(chunks)
    joins = {
        f"{K}-NN graph": ("knn_join", K),
        f"radius {SIFT_RADIUS}": ("radius_join", SIFT_RADIUS),
    }
    rows, runs = [], []
    with local_client(WORKERS, "4GB") as client:
        distributed.knn_join(array[:100], 1, progress=False)  # the workers load their libraries
        for label, (name, size) in joins.items():
            here = timed(partial(recall_of, getattr(kmlsh, name), vectors, size, threads=WORKERS))
            run = measured(client, partial(recall_of, getattr(distributed, name), array, size))
            runs.append(run)
            cost, moved = run.cpu_seconds / here.cpu_seconds, run.shuffled / len(vectors)
            recalls = (f"{join.result.value:.3f}" for join in (here, run))
            rows.append([label, f"{cost:.1f}x", *recalls, f"{moved:.0f}"])
            print(*rows[-1], flush=True)
        part_rows = len(vectors) // (DEFAULT_PARTS * FINER)
        finer = measured(client, lambda: distributed.knn_join(array, K, part_rows=part_rows).recall)
    header = ["join", "CPU time, over the local join's", "recall, local", "recall, cluster"]
    return [table([*header, "bytes moved a row"], rows), *estimate(len(vectors), runs[0], finer)]


def estimate(n_rows: int, few_parts: Run, many_parts: Run) -> list[str]:
    """Parts keep their size as data grows, so the cost of a row follows the parts that it meets."""
    growth = math.log(many_parts.shuffled / few_parts.shuffled, FINER)
    method = (
        f"With {FINER} times as many parts, the graph moved {many_parts.shuffled / n_rows:,.0f} "
        f"bytes a row. So the parts that a row meets grow as their number to the power "
        f"{growth:.2f}. The table keeps the "
        "default parts' size, and scales the measured CPU time and bytes of a row by that law. It "
        "assumes rows like sift's and cores that are always busy, and leaves out the scheduler's "
        "own work and the network's speed. A larger `part_rows` means fewer parts and fewer bytes. "
        "[Near-duplicates](beyond-memory.md) cost far less."
    )
    lines = []
    for label, rows in (("100 million", 1e8), ("1 billion", 1e9)):
        scale = (rows / n_rows) ** (1 + growth)
        hours, moved = few_parts.cpu_seconds * scale / 3600, few_parts.shuffled * scale
        times = f"{hours:,.0f}", f"{60 * hours / CLUSTER_CORES:.0f} min"
        lines.append([label, *times, f"{moved / rows:,.0f}", f"{moved / 1e12:.1f} TB"])
    header = ["rows", "core-hours", f"time on {CLUSTER_CORES} cores", "bytes moved a row", "in all"]
    return ["## A larger graph: an estimate, not a measurement", method, table(header, lines)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, help="use only the first rows of sift")
    vectors = np.array(datasets.load("sift").base[: parser.parse_args().rows])
    method = (
        f"{len(vectors):,} rows of sift, once each. The cluster is {WORKERS} one-thread worker "
        f"processes on loopback, started beforehand, and the local join has {WORKERS} threads. The "
        "target is 0.95, and the recalls are the joins' own audits. Bytes moved are Dask's count "
        "of all that enters its shuffles."
    )
    with tempfile.TemporaryDirectory() as temporary:
        parts = against_local(vectors, Path(temporary))
    write_page("distributed", "Joins on a cluster", [method, *parts])


if __name__ == "__main__":
    main()
