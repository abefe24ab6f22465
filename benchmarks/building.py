"""What building costs: time against faiss, memory, and the planner's share and choice.

python -m benchmarks.building
"""

import pickle
from functools import partial
from unittest import mock

import numpy as np

import datasets
import kmlsh
from kmlsh._recall import planner
from kmlsh._recall.pilot import Pilot, Shape
from kmlsh._tables.training import Effort

from .compare.jobs import SETS, THREADS
from .pages import table, write_page
from .processes import in_new_process
from .timing import peak_rss_bytes, timed

N_TABLES = 16
SWEPT_SHAPES = ((1, 1_000), (1, 2_000), (1, 4_000), (2, 1_000), (2, 2_000), (4, 1_000))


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
    arrays: list[pickle.PickleBuffer] = []
    pickle.dumps(build.result, protocol=5, buffer_callback=arrays.append)
    held = sum(array.raw().nbytes for array in arrays)
    sizes = (f"{size / 1e6:,.0f} MB" for size in (held, budget, peak))
    return [name, f"{build.seconds:.1f} s", *sizes, f"{peak / budget:.2f}"]


def faiss_build() -> float:
    import faiss

    X = datasets.load("sift").base.astype(np.float32)
    index = faiss.index_factory(X.shape[1], "IVF2000,Flat")
    return timed(lambda: (index.train(X), index.add(X))).seconds


def planning_share() -> str:
    """Everything but encoding, training and filling the chosen tables counts as planning."""
    X, spent = datasets.load("sift").base, []

    def counted(function):
        def run(*arguments, **options):
            result = timed(lambda: function(*arguments, **options))
            spent.append(result.seconds)
            return result.result

        return run

    with (
        mock.patch.object(planner, "train_table", counted(planner.train_table)),
        mock.patch.object(planner, "fill_tables", counted(planner.fill_tables)),
        mock.patch.object(planner.Store, "of", counted(planner.Store.of)),
    ):
        total = timed(lambda: kmlsh.Index.build(X, recall=0.95, threads=THREADS)).seconds
    building = sum(spent)
    return (
        f"On sift at recall 0.95, encoding, training and filling take {building:.2f} s. Planning "
        f"and auditing add {total - building:.2f} s, or {total / building - 1:.0%}."
    )


def shape_sweep() -> str:
    """The planner's shape against others, each steered to the same target on the same sample."""
    data = datasets.load("sift")

    indexes = [("planned", kmlsh.Index.build(data.base, recall=0.95, threads=THREADS))]
    for n_tables, n_cells in SWEPT_SHAPES:
        shape = Shape(0, n_tables, n_cells, Effort(8, 96))
        with mock.patch.object(Pilot, "best_shape", return_value=shape):
            indexes.append(("swept", kmlsh.Index.build(data.base, recall=0.95, threads=THREADS)))
    # In turns, because the machine's speed drifts by more than the shapes differ.
    rounds = [
        [timed(partial(index.knn_search, data.queries, 10)).seconds for _, index in indexes]
        for _ in range(9)
    ]
    rows = [
        [label, index.n_tables, index.n_cells, len(data.queries) / seconds]
        for (label, index), seconds in zip(indexes, np.median(rounds, axis=0), strict=True)
    ]
    behind = max(speed for *_, speed in rows[1:]) / rows[0][-1]
    listed = table(
        ["shape", "tables", "cells", "10-NN queries/s"], [[*r[:3], f"{r[3]:,.0f}"] for r in rows]
    )
    return f"{listed}\n\nThe best swept shape is {behind:.2f} times as fast as the plan."


def main() -> None:
    header = ["set", "time", "index", "budget", "peak while building", "peak / budget"]
    parts = [
        f"## {N_TABLES} tables",
        "The budget is the vectors, a byte a coordinate, 8 bytes a row a table, ids and "
        "centroids. The peak is the process's growth beside the caller's array.",
        table(header, [in_new_process(fixed_build, name) for name in SETS]),
        f"faiss trains and fills one IVF2000,Flat on sift in {in_new_process(faiss_build):.1f} s.",
        "## The planner",
        in_new_process(planning_share),
        in_new_process(shape_sweep),
    ]
    write_page("building", "Building", parts)


if __name__ == "__main__":
    main()
