"""What do adds cost, how quick is an index that has grown tenfold, and how soon does one open?

python -m benchmarks.updates [--set sift] [--rows N] [--adds 1000] [--batch 100] [--folder DIR]

The index is built on all rows but the last adds x batch, which are then added to fresh copies of
it. Each time is the median of three runs. The file that is opened is in the page cache.
"""

import argparse
import copy
import statistics
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import datasets
import kmlsh
from benchmarks import timing
from benchmarks.pages import table, write_page

GROWN_SETS = ("fashion", "minilm384")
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


def grown_tenfold(name):
    """An index built on a tenth of the rows and given the rest in 90 adds, beside a fresh one."""
    data = datasets.load(name)
    first, *rest = np.array_split(data.base, 100)
    first, rest = np.vstack([first, *rest[:9]]), rest[9:]
    fresh, grown = (kmlsh.Index.build(rows, metric=data.metric) for rows in (data.base, first))
    adding = timing.timed(lambda: [grown.add(part) for part in rest]).seconds
    searches = [partial(index.knn_search, data.queries, 10) for index in (fresh, grown)]
    times = np.array([[timing.timed(search).seconds for search in searches] for _ in range(5)])
    recalls = (f"{index.measure_recall(data.queries).value:.3f}" for index in (fresh, grown))
    return [name, f"{adding:.0f} s", f"{np.median(times[:, 1] / times[:, 0]):.2f}", *recalls]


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
        f"| index | 1 add of {count:,} "
        f"| {arguments.adds:,} adds of {arguments.batch:,} | file | load | load(mmap=True) |",
        "|---" * 6 + "|",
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
                f"| {name} | {once:.2f} s | {often:.2f} s | {path.stat().st_size / 1e6:,.0f} MB "
                f"| {load_seconds(path, False):.3f} s | {load_seconds(path, True):.4f} s |"
            )
    method = (
        f"{data.name}, with {len(rows):,} rows after adding. "
        f"Other programs kept {others.cores():.1f} cores busy."
    )
    header = ["set", "adding", "query time over a fresh build's", "fresh recall", "grown recall"]
    growth = table(header, [grown_tenfold(name) for name in GROWN_SETS])
    parts = [method, "\n".join(lines), "## Grown tenfold", grown_tenfold.__doc__, growth]
    write_page("updates", "Adding rows and loading", parts)


if __name__ == "__main__":
    main()
