"""How does `read_vectors` compare with PyArrow's own reader on a clean CSV?

python -m benchmarks.read_csv [--rows 100000 1000000] [--dimension 128] [--folder DIR]

The file has a header, a column of names and float32 values at full precision: about 1.4 kB a row
at 128 dimensions. Each reader runs in a process of its own, after its imports, on a cached file.
PyArrow's figure ends at its table of columns; ours includes the row-major matrix and the names.
"""

import argparse
import multiprocessing
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv

import kmlsh
from benchmarks import timing
from benchmarks.pages import write_page

BATCH_ROWS = 20_000
READERS = {
    "pyarrow": lambda path: csv.read_csv(path).num_rows,
    "kmlsh": lambda path: len(kmlsh.read_vectors(path).vectors),
}


def write_table(path, rows, dimension):
    rng = np.random.default_rng(0)
    with path.open("wb") as file:
        file.write(",".join(["name", *(f"x{i}" for i in range(dimension))]).encode() + b"\n")
        for start in range(0, rows, BATCH_ROWS):
            count = min(BATCH_ROWS, rows - start)
            values = rng.standard_normal((dimension, count), dtype=np.float32)
            names = pa.array([f"row{start + i}" for i in range(count)])
            table = pa.table([names, *values], names=[""] * (dimension + 1))
            csv.write_csv(table, file, csv.WriteOptions(include_header=False, quoting_style="none"))


def measure(reader, warm_up, path):
    """Rows read, the median seconds of three runs, and the first run's peak memory."""
    read = READERS[reader]
    read(warm_up)
    before = timing.peak_rss_bytes()
    first = timing.timed(lambda: read(path))
    peak = timing.peak_rss_bytes() - before
    median = timing.median_of_three(lambda: read(path), short=float("inf"), first=first)
    return median.result, median.seconds, peak


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, nargs="+", default=[100_000, 1_000_000])
    parser.add_argument("--dimension", type=int, default=128)
    parser.add_argument("--folder", help="where to put the temporary files")
    arguments = parser.parse_args()
    lines = [
        "| rows | file | PyArrow | read_vectors | the vectors | PyArrow's peak | our peak |",
        "|---|---|---|---|---|---|---|",
    ]
    with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
        warm_up, path = Path(folder, "warm_up.csv"), Path(folder, "table.csv")
        write_table(warm_up, 10, arguments.dimension)
        for rows in arguments.rows:
            write_table(path, rows, arguments.dimension)
            seconds, peaks = {}, {}
            for reader in READERS:
                with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
                    job = process.submit(measure, reader, warm_up, path)
                    found, seconds[reader], peaks[reader] = job.result()
                if found != rows:
                    raise SystemExit(f"{reader} read {found:,} of {rows:,} rows")
            lines.append(
                f"| {rows:,} | {path.stat().st_size / 1e6:,.0f} MB | {seconds['pyarrow']:.2f} s "
                f"| {seconds['kmlsh']:.2f} s | {8 * rows * arguments.dimension / 1e6:,.0f} MB "
                f"| {peaks['pyarrow'] / 1e6:,.0f} MB | {peaks['kmlsh'] / 1e6:,.0f} MB |"
            )
    method = (
        f"A clean CSV of {arguments.dimension} columns, against PyArrow {pa.__version__}'s own "
        "reader. A peak is the growth of the process."
    )
    write_page("read_csv", "Reading a CSV file", [method, "\n".join(lines)])


if __name__ == "__main__":
    main()
