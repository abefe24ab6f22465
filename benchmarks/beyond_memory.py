"""`kmlsh prune` on small workers: beside the local one, beyond their memory, and on heaps.

python -m benchmarks.beyond_memory FOLDER [STEP ...]

Each step keeps its figures beside the page, which shows those that have been run. The step
30m needs 30 GB in the folder, and the others 5 GB. It runs on Linux.
"""

import argparse
import json
import math
import re
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import psutil
import pyarrow as pa
from pyarrow import parquet

import datasets
from kmlsh.distributed._running import Runner, local_client

from .distributed import WORKERS, measured, peak_of
from .pages import FOLDER, table, write_page

FIGURES = FOLDER / "beyond-memory.json"
SHARED_ROWS, FILE_ROWS, FEWER = 3_750_000, 1_000_000, 8  # the first are also pruned in memory
HEAP_ROWS, BESIDE_HEAP, HEAP_NOISE = 1_000_000, 100_000, 0.01
SIMILARITY, MEMORY = 0.996, 900_000_000
N_SAMPLED, AXES, TILE = 6_000, 24, 1_024
ROW_BYTES, PART_ROW_BYTES, LARGEST_PART = 512, 576, 1 << 27


def descriptors(rows: np.ndarray) -> np.ndarray:
    """Those of sift10m; then of its patches upside down; then of their mirror images."""
    base = datasets.load("sift10m").base
    grid, turns = np.arange(128).reshape(4, 4, 8), np.arange(8)
    orders = [grid, grid[::-1, ::-1][..., (turns + 4) % 8], grid[:, ::-1][..., (4 - turns) % 8]]
    kinds, values = rows // len(base), base[rows % len(base)]
    for kind in set(np.unique(kinds).tolist()) - {0}:
        values[kinds == kind] = values[kinds == kind].take(orders[kind].ravel(), axis=1)
    return values


def in_files(n_rows: int) -> Iterator[np.ndarray]:
    for first in range(0, n_rows, FILE_ROWS):
        yield np.arange(first, min(first + FILE_ROWS, n_rows))


def write_part(folder: Path, rows: np.ndarray, values: np.ndarray) -> None:
    folder.mkdir(exist_ok=True)
    vectors = pa.FixedSizeListArray.from_arrays(values.astype(np.float32).ravel(), values.shape[1])
    parquet.write_table(pa.table({"id": rows, "embedding": vectors}), folder / f"{rows[0]}.parquet")


def parts(folder: Path, n_rows: int) -> Path:
    if not (path := folder / str(n_rows)).exists():
        for rows in in_files(n_rows):
            write_part(folder / "unfinished", rows, descriptors(rows))
        (folder / "unfinished").rename(path)
    return path


def command(*words: object) -> dict:
    """Its last line, and the CPU time and peak memory of its own process."""
    line = [sys.executable, "-m", "kmlsh", *map(str, words), "--similarity", str(SIMILARITY)]
    before, peak = psutil.Process().cpu_times(), 0
    with psutil.Popen(line, stderr=subprocess.PIPE, text=True) as process:
        while process.poll() is None:
            peak = max(peak, peak_of(process.pid))
            time.sleep(0.5)
        said = process.stderr.read()
    if process.returncode:
        raise SystemExit(said)
    after = psutil.Process().cpu_times()
    outcome = said.splitlines()[-1].partition(": ")[2]
    return {"said": outcome, "cpu": sum(after[2:4]) - sum(before[2:4]), "own": peak}


def on_cluster(*words: object) -> dict:
    with local_client(WORKERS, MEMORY) as client:
        sizes = {"workers": WORKERS, "memory": MEMORY, "part_bytes": Runner(False).part_bytes()}
        run = measured(client, lambda: command(*words, "--scheduler", client.scheduler.address))
    figures = {"moved": run.shuffled, "worker": run.peak, "restarts": run.restarts}
    return run.result | sizes | figures | {"cpu": run.cpu_seconds + run.result["cpu"]}


def pruned(source: Path, folder: Path, n_rows: int | None = None) -> dict:
    """With `n_rows`, which are those of `descriptors`, the result is checked."""
    clean, dropped = folder / "clean", folder / "dropped.parquet"
    figures = on_cluster("prune", source, "-o", clean, "--dropped", dropped)
    print(figures, flush=True)
    if n_rows is not None:
        keep = np.zeros(n_rows, bool)
        keep[parquet.read_table(clean, columns=["id"])["id"].to_numpy()] = True
        figures |= checked(keep, dropped)
    shutil.rmtree(clean)
    return figures


def unit(values: np.ndarray, dtype: type = np.float64) -> np.ndarray:
    values = values.astype(dtype)
    return values / np.maximum(np.sqrt(np.einsum("ij,ij->i", values, values)), 1e-30)[:, None]


def cosines(A: np.ndarray, B: np.ndarray) -> np.ndarray:
    """Zero vectors are copies of each other."""
    return np.where(A.any(axis=1) | B.any(axis=1), np.einsum("ij,ij->i", unit(A), unit(B)), 1)


def similarities(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    pieces = (np.array_split(rows, len(rows) // 100_000 + 1) for rows in (left, right))
    return np.concatenate(
        [cosines(descriptors(a), descriptors(b)) for a, b in zip(*pieces, strict=True)]
    )


def true_pairs(sample: np.ndarray, n_rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Without kmlsh. Principal axes never lengthen a distance, and so rule most pairs out."""
    points, reach = unit(descriptors(sample)), 1.01 * math.sqrt(2 * (1 - SIMILARITY))
    axes = np.linalg.eigh(np.cov(points.T))[1][:, ::-1][:, :AXES].astype(np.float32)
    order = np.argsort(points @ axes[:, 0])
    sample, asking = sample[order], (points[order] @ axes).astype(np.float32)
    least = ((asking**2).sum(axis=1) - reach**2) / 2
    extended, found = np.column_stack([asking, -least, np.ones_like(least)]), []
    for rows in in_files(n_rows):
        stored = unit(descriptors(rows), np.float32) @ axes
        order = np.argsort(stored[:, 0])
        for tile in np.array_split(order, len(order) // TILE + 1):
            some = stored[tile]
            low, high = np.searchsorted(asking[:, 0], some[[0, -1], 0] + [-reach, reach])
            ends = np.ones(len(some), np.float32), -(some**2).sum(axis=1) / 2
            near = np.flatnonzero(extended[low:high] @ np.column_stack([some, *ends]).T >= 0)
            found.append([sample[low + near // len(tile)], rows[tile[near % len(tile)]]])
    own, others = np.concatenate(found, axis=1)
    near = (own != others) & (similarities(own, others) >= SIMILARITY)
    return own[near], others[near]


def checked(keep: np.ndarray, dropped: Path) -> dict:
    rows, matches = (c.to_numpy() for c in parquet.read_table(dropped).select(["row", "match"]))
    sound = keep[matches] & (matches < rows) & (similarities(rows, matches) >= SIMILARITY - 1e-12)
    sample = np.random.default_rng(0).choice(len(keep), N_SAMPLED, replace=False)
    own, others = true_pairs(sample, len(keep))
    duplicates = np.unique(own[keep[others] & (others < own)])
    return {
        "unsound": len(np.setdiff1d(np.flatnonzero(~keep), rows[sound])),
        "duplicates": len(duplicates),
        "missed": int(keep[duplicates].sum()),
    }


def local(folder: Path) -> dict:
    n_rows, clean, dropped = SHARED_ROWS, folder / "clean.parquet", folder / "dropped.parquet"
    source = parts(folder, n_rows)
    figures = command("prune", source, "-o", clean, "--dropped", dropped, "--threads", WORKERS)
    keep = np.zeros(n_rows, bool)
    keep[parquet.read_table(clean, columns=["id"])["id"].to_numpy()] = True
    clean.unlink()
    return figures | checked(keep, dropped)


def heaps(folder: Path) -> dict:
    ours, added = np.split(np.arange(BESIDE_HEAP + HEAP_ROWS), [BESIDE_HEAP])
    copies = descriptors(ours[:1]).repeat(HEAP_ROWS, axis=0)
    noise = HEAP_NOISE * np.random.default_rng(0).standard_normal(copies.shape, np.float32)
    kinds = {"other rows": descriptors(added), "copies": copies, "near-copies": copies + noise}
    source, figures = folder / "heap", {}
    write_part(source, ours, descriptors(ours))
    for name, values in kinds.items():
        write_part(source, added, values)
        figures[name] = pruned(source, folder)
    shutil.rmtree(source)
    return figures


def on_rows(n_rows: int, folder: Path) -> dict:
    return {"rows": n_rows} | pruned(parts(folder, n_rows), folder, n_rows)


STEPS = {
    "local": local,
    "470k": partial(on_rows, SHARED_ROWS // FEWER),
    "3750k": partial(on_rows, SHARED_ROWS),
    "30m": partial(on_rows, 30_000_000),
    "heaps": heaps,
}


def n_parts(run: dict) -> float:
    return run["rows"] / (run["part_bytes"] // PART_ROW_BYTES)


def costs(runs: list[dict]) -> str:
    header = ["rows", "workers", "vectors over their memory", "parts", "bytes moved a row", "CPU"]
    lines = [
        [
            f"{run['rows']:,}",
            f"{run['workers']} of {run['memory'] / 1e6:.0f} MB",
            f"{run['rows'] * ROW_BYTES / run['workers'] / run['memory']:.1f}",
            f"{n_parts(run):.0f}",
            f"{run['moved'] / run['rows']:.0f}",
            f"{run['cpu']:,.0f} s",
            *(f"{run[process] / 1e6:.0f} MB" for process in ("worker", "own")),
            run["restarts"],
        ]
        for run in runs
    ]
    return table([*header, "peak of a worker", "of the client", "workers restarted"], lines)


def outcomes(runs: dict[str, dict]) -> str:
    lines = [
        [
            label,
            re.search(r"([\d,]+) rows? dropped", run["said"])[1],
            run["unsound"],
            run["said"].partition("recall ")[2],
            f"{1 - run['missed'] / run['duplicates']:.3f} ({run['missed']} of {run['duplicates']})",
        ]
        for label, run in runs.items()
    ]
    header = ["rows", "dropped", "without a kept match", "reported recall", "true recall (missed)"]
    return table(header, lines)


def estimate(runs: list[dict]) -> list[str]:
    runs = runs[-2:]
    moved = [run["moved"] / run["rows"] for run in runs]
    growth = np.polyfit(np.log(list(map(n_parts, runs))), np.log(moved), 1)[0]
    last, wanted = runs[-1], n_parts({"rows": 1e9, "part_bytes": LARGEST_PART})
    scale = 1e9 / last["rows"] * (wanted / n_parts(last)) ** growth
    return [
        "## A billion rows: an estimate, not a measurement",
        f"In the last step, bytes a row grow as the parts to the power {growth:.2f}. On workers "
        f"of 2.5 GB, a billion such rows make {wanted:,.0f} parts. If both the bytes and the CPU "
        f"time of the largest run's rows follow that law, they move "
        f"**{last['moved'] * scale / 1e12:.1f} TB** and take "
        f"**{last['cpu'] * scale / 3600:.0f} core-hours**. That leaves out the network, and the "
        "scheduler's work for so many parts. A wider radius moves more.",
    ]


def page(figures: dict) -> list[str]:
    runs = [figures[name] for name in STEPS if "rows" in figures.get(name, {})]
    results = {f"{run['rows']:,}": run for run in runs}
    turned = " Rows past ten million are its patches, turned or mirrored." * ("30m" in figures)
    text = [
        f"`kmlsh prune --similarity {SIMILARITY} -o clean/ --dropped dropped.parquet`, at its "
        f"recall of 0.99, on the first rows of sift10m as {ROW_BYTES} bytes of float32, in Parquet "
        f"files of a million rows.{turned} The workers have one thread each, and are started "
        "beforehand on loopback. CPU time is that of all processes, with reading and writing. "
        "Bytes moved are Dask's count of all that enters its shuffles. Each figure is from one "
        "run, on a busy machine.",
        "## Cost",
        costs(runs),
    ]
    if {"local", "3750k"} <= figures.keys():
        here = results[f"{SHARED_ROWS:,}, in memory"] = figures["local"]
        text.append(
            f"In memory, {SHARED_ROWS:,} rows take {here['cpu']:.0f} s of CPU and "
            f"{here['own'] / 1e9:.1f} GB. The workers take "
            f"{figures['3750k']['cpu'] / here['cpu']:.1f} times that CPU time."
        )
    text += [
        "## Result",
        "Every dropped row is checked against its match in float64. True recall is by brute force "
        f"without kmlsh, on {N_SAMPLED:,} random rows: of those with an earlier, kept row within "
        "the radius, the share that was dropped.",
        outcomes(results),
    ]
    if "heaps" in figures:
        lines = [
            [name, f"{run['cpu']:.0f} s", f"{run['moved'] / 1e6:.0f} MB"]
            for name, run in figures["heaps"].items()
        ]
        header = [f"{BESIDE_HEAP:,} rows, and {HEAP_ROWS:,}", "CPU", "moved"]
        text += ["## Heaps of one row", table(header, lines)]
    return text + (estimate(runs) if len(runs) > 1 else [])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("steps", nargs="*", help=f"some of {', '.join(STEPS)}; or those not run")
    arguments = parser.parse_args()
    arguments.folder.mkdir(exist_ok=True)
    figures = json.loads(FIGURES.read_text()) if FIGURES.exists() else {}
    for name in arguments.steps or [name for name in STEPS if name not in figures]:
        figures[name] = STEPS[name](arguments.folder)
        FIGURES.write_text(json.dumps(figures) + "\n")
        write_page("beyond_memory", "Pruning beyond memory", page(figures))


if __name__ == "__main__":
    main()
