"""What do many small adds cost beside one large add, and how soon does a mapped index open?

python -m benchmarks.updates [--set sift] [--rows N] [--adds 1000] [--batch 100] [--folder DIR]

The index is built on all rows but the last adds x batch, which are then added to fresh copies of
it. Each time is the median of three runs. The file that is opened is in the page cache.
"""

import argparse
import copy
import statistics
import tempfile
from pathlib import Path

import numpy as np

import datasets
import kmlsh
from benchmarks import timing
from benchmarks.pages import write_page

SHAPES = {"recall 0.95": {"recall": 0.95}, "8 tables": {"n_tables": 8}}


def add_all(index, batches):
    """The index with the batches added, and the median seconds that adding takes."""
    times = []
    for _ in range(3):
        grown = copy.copy(index)
        times.append(timing.timed(lambda to=grown: [to.add(batch) for batch in batches]).seconds)
    return grown, statistics.median(times)


def load_seconds(path, mmap):
    opened = timing.median_of_three(lambda: kmlsh.Index.load(path, mmap=mmap), short=float("inf"))
    return opened.seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--set", default="sift", choices=datasets.NAMES)
    parser.add_argument("--rows", type=int, help="use only this many rows of the set")
    parser.add_argument("--adds", type=int, default=1_000)
    parser.add_argument("--batch", type=int, default=100)
    parser.add_argument("--folder", help="where to put the temporary file")
    arguments = parser.parse_args()
    data = datasets.load(arguments.set)
    rows, count = np.array(data.base[: arguments.rows]), arguments.adds * arguments.batch
    if not 0 < count < len(rows):
        parser.error(f"adds x batch is {count:,}; it must be from 1 to {len(rows) - 1:,}")
    lines = [
        f"| index | 1 add of {count:,} | {arguments.adds:,} adds of {arguments.batch:,} | ratio "
        "| file | load | load(mmap=True) |\n|---|---|---|---|---|---|---|"
    ]
    others = timing.OtherLoad()
    for name, shape in SHAPES.items():
        index = kmlsh.Index.build(rows[:-count], metric=data.metric, **shape)
        _, once = add_all(index, [rows[-count:]])
        grown, often = add_all(index, np.split(rows[-count:], arguments.adds))
        with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
            path = Path(folder, "index.kmlsh")
            grown.save(path)
            if kmlsh.Index.load(path, mmap=True).knn_search(rows[-100:], 1).distances.any():
                raise SystemExit("the saved index does not find the rows that were added")
            lines.append(
                f"| {name} | {once:.3f} s | {often:.3f} s | {often / once:.2f} "
                f"| {path.stat().st_size / 1e6:,.0f} MB | {load_seconds(path, False):.3f} s "
                f"| {load_seconds(path, True):.4f} s |"
            )
    method = (
        f"{data.name}, with {len(rows):,} rows after adding. The aims are a ratio under 3, and "
        f"mapping in under 0.1 s. Other programs kept {others.cores():.1f} cores busy."
    )
    write_page("updates", "Adding rows and loading", [method, "\n".join(lines)])


if __name__ == "__main__":
    main()
