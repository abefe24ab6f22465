"""Joins on two one-thread worker processes: against the local join, and beyond their memory.

Run it as `python -m benchmarks.distributed`. It writes docs/benchmarks/distributed.md.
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
from kmlsh.distributed._folders import join_folder
from kmlsh.distributed._running import local_client

from . import machine
from .timing import timed

PAGE = Path(__file__).resolve().parents[1] / "docs" / "benchmarks" / "distributed.md"
WORKERS = 2
K, SIFT_RADIUS = 10, 156
SMALL_WORKER = 600_000_000  # bytes
PATCH_SIDE, PATCH_RADIUS, FILE_ROWS = 16, 20, 5_000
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


def against_local(vectors: np.ndarray, folder: Path) -> tuple[list[str], list[str]]:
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
    lines = [
        "| join | local | cluster | ratio | CPU, local "
        "| CPU, cluster | recall, local | recall, cluster | bytes moved a row |",
        "|---" * 9 + "|",
    ]
    runs = []
    with local_client(WORKERS, "4GB") as client:
        distributed.knn_join(array[:100], 1, progress=False)  # the workers load their libraries
        for label, (name, size) in joins.items():
            here = timed(partial(recall_of, getattr(kmlsh, name), vectors, size, threads=WORKERS))
            run = measured(client, partial(recall_of, getattr(distributed, name), array, size))
            runs.append(run)
            lines.append(
                f"| {label} | {here.seconds:.1f} s | {run.seconds:.1f} s "
                f"| {run.seconds / here.seconds:.2f} | {here.cpu_seconds:.0f} s "
                f"| {run.cpu_seconds:.0f} s | {here.result.value:.3f} | {run.result.value:.3f} "
                f"| {run.shuffled / len(vectors):.0f} |"
            )
            print(lines[-1], flush=True)
        part_rows = len(vectors) // (DEFAULT_PARTS * FINER)
        finer = measured(client, lambda: distributed.knn_join(array, K, part_rows=part_rows).recall)
    return lines, estimate(len(vectors), runs[0], finer)


def beyond_memory(folder: Path) -> list[str]:
    row_bytes = 3 * PATCH_SIDE**2 * 8
    n_rows = FILE_ROWS * math.ceil(2 * WORKERS * SMALL_WORKER / row_bytes / FILE_ROWS)
    patches = datasets.photo_patches(n_rows, n_queries=0, side=PATCH_SIDE).base
    (folder / "patches").mkdir()
    for number, part in enumerate(np.split(patches, n_rows // FILE_ROWS)):
        np.save(folder / "patches" / f"{number}.npy", part.astype(np.float64))
    with local_client(WORKERS, SMALL_WORKER) as client:
        options = {"radius": PATCH_RADIUS, "scheduler": client.scheduler.address}
        run = measured(client, lambda: join_folder(folder / "patches", folder / "pairs", **options))
    size, limit = n_rows * row_bytes, WORKERS * SMALL_WORKER
    return [
        f"{n_rows:,} photograph patches of {patches.shape[1]} float64 values, in npy files, are "
        f"joined at radius {PATCH_RADIUS} and written as Parquet.",
        "",
        "| vectors | workers' total limit | ratio | peak of one worker | time "
        "| pairs | recall | bytes moved a row | workers restarted |",
        "|---" * 9 + "|",
        f"| {size / 1e9:.2f} GB | {limit / 1e9:.2f} GB | {size / limit:.2f} "
        f"| {run.peak / 1e6:.0f} MB | {run.seconds:.0f} s | {run.result.n_pairs:,} "
        f"| {run.result.recall.value:.3f} | {run.shuffled / n_rows:,.0f} | {run.restarts} |",
    ]


def estimate(n_rows: int, few_parts: Run, many_parts: Run) -> list[str]:
    """Parts keep their size as data grows, so the cost of a row follows the parts that it meets."""
    growth = math.log(many_parts.shuffled / few_parts.shuffled, FINER)
    lines = [
        f"The {K}-NN join moved {few_parts.shuffled / n_rows:.0f} bytes a row with the default "
        f"parts, and {many_parts.shuffled / n_rows:.0f} with {FINER} times as many. So the parts "
        f"that a row meets grow as their number to the power {growth:.2f}. The table keeps the "
        "default parts' size, and scales the measured CPU time and bytes of a row by that law. It "
        "assumes rows like sift's and cores that are always busy, and leaves out the scheduler's "
        "own work and the network's speed. A larger `part_rows` means fewer parts and fewer bytes.",
        "",
        f"| rows | core-hours | time on {CLUSTER_CORES} cores | bytes moved a row | all shuffles |",
        "|---" * 5 + "|",
    ]
    for label, rows in (("100 million", 1e8), ("1 billion", 1e9)):
        scale = (rows / n_rows) ** (1 + growth)
        hours, moved = few_parts.cpu_seconds * scale / 3600, few_parts.shuffled * scale
        lines.append(
            f"| {label} | {hours:.0f} | {60 * hours / CLUSTER_CORES:.0f} min "
            f"| {moved / rows:,.0f} | {moved / 1e12:.1f} TB |"
        )
    return lines


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, help="use only the first rows of sift")
    parser.add_argument("--output", type=Path, default=PAGE)
    arguments = parser.parse_args()
    vectors = np.array(datasets.load("sift").base[: arguments.rows])
    with tempfile.TemporaryDirectory() as temporary:
        speed, growth = against_local(vectors, Path(temporary))
        memory = beyond_memory(Path(temporary))
    page = [
        "# Joins on a cluster",
        "",
        f"Made by `python -m benchmarks.distributed` on {machine.describe()}. The cluster is "
        f"{WORKERS} one-thread worker processes on loopback, started beforehand. The recall target "
        "is 0.95, and the recalls shown are the joins' own audits. Each figure is from one run.",
        "",
        "## Against the local join",
        "",
        f"sift: {len(vectors):,} rows of {vectors.shape[1]} bytes. The local join has {WORKERS} "
        "threads. Bytes moved are Dask's count of all that enters its shuffles.",
        "",
        *speed,
        "",
        "## Larger than memory",
        "",
        *memory,
        "",
        "## Larger data: an estimate, not a measurement",
        "",
        *growth,
    ]
    arguments.output.parent.mkdir(parents=True, exist_ok=True)
    arguments.output.write_text("\n".join(page) + "\n")
    print("\n".join(page))


if __name__ == "__main__":
    main()
