"""The memory that an index takes, and that building fixed tables takes.

python -m benchmarks.building [--sets fashion minilm384]
"""

import argparse
import pickle

import datasets
import kmlsh

from .compare.jobs import SETS, THREADS
from .pages import table, write_page
from .processes import in_new_process
from .timing import peak_rss_bytes, timed

N_TABLES = 16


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


def held_bytes(index: kmlsh.Index) -> int:
    arrays: list[pickle.PickleBuffer] = []
    pickle.dumps(index, protocol=5, buffer_callback=arrays.append)
    return sum(array.raw().nbytes for array in arrays)


def planned_size(name: str) -> list[object]:
    data = datasets.load(name)
    X, index = data.base, kmlsh.Index.build(data.base, metric=data.metric, threads=THREADS)
    return [name, f"{X[0].nbytes:,}", f"{(held_bytes(index) - X.nbytes) / len(X) - 8:.0f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sets", nargs="+", default=SETS, choices=datasets.NAMES)
    names = parser.parse_args().sets
    header = ["set", "time", "index", "budget", "peak while building", "peak / budget"]
    parts = [
        "## An index for recall 0.95",
        "Bytes a row, beside 8 for its id. [The comparison](results.md) has the build's time and "
        "peak, and the queries' speed.",
        table(["set", "the vector", "links, code and cells"], map(planned_size, names)),
        f"## {N_TABLES} tables",
        "The budget is the vectors, a byte a coordinate, 8 bytes a row a table, ids and "
        "centroids. The peak is the process's growth beside the caller's array.",
        table(header, [in_new_process(fixed_build, name) for name in names]),
    ]
    write_page("building", "Building", parts)


if __name__ == "__main__":
    main()
