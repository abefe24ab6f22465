"""What threads and instruction sets gain, and what planning and awkward data cost.

python -m benchmarks.scaling
"""

import time
from collections import Counter
from functools import partial
from itertools import pairwise
from unittest import mock

import numpy as np

import datasets
import kmlsh
from kmlsh import _native
from kmlsh._base.workers import Workers

from .compare import product
from .compare.jobs import JOBS, SETS, THREADS
from .compare.workload import Workload
from .pages import table, write_page
from .processes import in_new_process
from .timing import timed

K, SET = 10, "minilm384"
NEAR = 0.3  # a radius that gives a few rows in a hundred of SET a neighbour


def in_turns(calls: list) -> np.ndarray:
    """The least seconds of each, since the machine's speed drifts."""
    return np.min([[timed(call).seconds for call in calls] for _ in range(3)], axis=0)


def threads_and_kernels() -> str:
    X = np.array(datasets.load(SET).base)
    kernels = [name for name in _native.available_kernels() if name != "portable"] or ["portable"]
    ways = [(kernel, threads) for kernel in kernels for threads in (1, THREADS)]

    def join(kernel: str, threads: int) -> None:
        _native.use_kernel(kernel)
        kmlsh.knn_join(X, K, threads=threads)

    times = in_turns([partial(join, *way) for way in ways])
    rows = [[*way, f"{gain:.2f}x"] for way, gain in zip(ways, times[0] / times, strict=True)]
    return table(["kernel", "threads", f"speed of the {K}-NN graph of {SET}"], rows)


def by_stage(call) -> Counter:
    """The seconds that a call spends in each stage of its progress bar."""
    marks = [("", time.perf_counter())]
    stage = property(
        lambda _: marks[-1][0], lambda _, name: marks.append((name, time.perf_counter()))
    )
    with mock.patch.object(Workers, "stage", stage, create=True):
        call()
    seconds = Counter()
    for (name, start), (_, end) in pairwise([*marks, ("", time.perf_counter())]):
        seconds[name] += end - start
    return seconds


def planning_shares() -> str:
    jobs, rows = [JOBS[name] for name in ("graph", "join-near", "join-wide")], []
    for name in SETS:
        workload, shares = Workload(name, quick=False), []
        workload.ensure_truth()
        for job in jobs:
            options = {"metric": workload.metric, "threads": THREADS}
            seconds = by_stage(partial(product.join, workload.task(job, 1), workload.base, options))
            planning, audit = (
                seconds[s] / seconds.total() for s in ("Planning", "Measuring recall")
            )
            shares.append(f"{planning:.0%}, {audit:.0%}")
        rows.append([name, *shares])
    return table(["share of planning, and of the audit", *(job.title for job in jobs)], rows)


def awkward() -> str:
    clean, rng = np.array(datasets.load(SET).base), np.random.default_rng(0)
    clumped, wild, dominated = clean.copy(), clean.copy(), clean.copy()
    clumped[::5] = clean[0] + rng.normal(0, 1e-4, clumped[::5].shape)
    third = clean.copy()
    third[::3] = clean[0] + rng.normal(0, 1e-4, third[::3].shape)
    wild[rng.integers(len(clean), size=10), rng.integers(clean.shape[1], size=10)] = 1e4
    dominated[:, :3] *= 20
    shapes = {
        "a fifth of the rows in one tight clump": clumped,
        "a third of them": third,
        "ten wild values": wild,
        "three columns 20 times as wide": dominated,
    }
    ratios = []
    for join, question in (kmlsh.knn_join, K), (kmlsh.radius_groups, NEAR):
        times = in_turns([partial(join, X, question) for X in (clean, *shapes.values())])
        ratios.append([f"{ratio:.2f}" for ratio in times[1:] / times[0]])
    header = [f"time over that of clean {SET}", f"{K}-NN graph", f"groups within {NEAR}"]
    return table(header, zip(shapes, *ratios, strict=True))


def long_lists() -> str:
    data, counts = datasets.load(SET), (4_000, 40_000)
    index, queries = kmlsh.Index.build(data.base, recall=1.0), data.queries[:100]
    times = in_turns([partial(index.knn_search, queries, k) for k in counts])
    each = (
        f"{1e9 * t / len(queries) / k:,.0f} ns at k = {k:,}"
        for t, k in zip(times, counts, strict=True)
    )
    return f"An exact kNN search takes, for each hit, {' and '.join(each)}."


def main() -> None:
    parts = [
        *("## Threads and instruction sets", in_new_process(threads_and_kernels)),
        *("## Planning", in_new_process(planning_shares)),
        *("## Awkward data", in_new_process(awkward), in_new_process(long_lists)),
    ]
    write_page("scaling", "Threads, planning and awkward data", parts)


if __name__ == "__main__":
    main()
