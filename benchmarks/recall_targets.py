"""Is the recall that was asked for delivered, and is the reported interval honest?

python -m benchmarks.recall_targets [--sets fashion cities] [--seeds 3]
"""

import argparse
from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np

import datasets
import kmlsh

from .compare.jobs import JOBS, SETS
from .compare.product import found_by_join, join
from .compare.workload import Workload
from .pages import table, write_page
from .truth import ExactNeighbours

TARGETS = (0.8, 0.9, 0.95, 0.99)
JOINS = [job for job in JOBS.values() if job.join]
K, MEAN_NEIGHBOURS = 10, 30
PLANNING_QUERIES = 3_000
METHOD = f"""\
Each run builds an index for one target and seed. Every second seed is given {PLANNING_QUERIES:,}
held-out queries as `queries=`; the others plan on the stored rows.
The true recall is that of the other held-out queries, against brute force without kmlsh,
so it has a sampling error of its own. The radius gives a query {MEAN_NEIGHBOURS} neighbours
on average; the lower of its two recalls counts.
Overshoot and intervals leave aside exact plans."""
JOIN_METHOD = """\
The three self-joins of [the comparison](results.md) on those of the sets that it has, once for each
target. The true recall is that of its 5,000 to 20,000 sampled rows."""


class Run(NamedTuple):
    data: str
    search: str
    given_queries: bool
    target: float
    true: float
    reported: kmlsh.Recall


def runs_on(name: str, seeds: int) -> list[Run]:
    data = datasets.load(name)
    shuffled = data.queries[np.random.default_rng(0).permutation(len(data.queries))]
    planning, testing = shuffled[:PLANNING_QUERIES], shuffled[PLANNING_QUERIES:]
    exact = ExactNeighbours(data.base, testing, data.metric, depth=64)
    radius = exact.radius_for_mean_count(MEAN_NEIGHBOURS) * (1 + 1e-9)
    counts = np.bincount(exact.within(radius)[0], minlength=len(testing))

    def knn_recall(index: kmlsh.Index) -> float:
        limits = exact.nearest[:, K - 1 : K] * (1 + 1e-9)
        return float(np.mean(index.knn_search(testing, K).distances <= limits))

    def range_recall(index: kmlsh.Index) -> float:
        found = np.diff(index.range_search(testing, radius).offsets)
        return min(found.sum() / counts.sum(), np.mean(found[counts > 0] / counts[counts > 0]))

    searches = [("kNN", {"k": K}, knn_recall), ("range", {"radius": radius}, range_recall)]
    runs = []
    for (search, question, measure), target, seed in product(searches, TARGETS, range(seeds)):
        queries = planning if seed % 2 else None
        seed += seeds * TARGETS.index(target)  # or all targets would share one audit sample
        index = kmlsh.Index.build(
            data.base, recall=target, metric=data.metric, seed=seed, queries=queries, **question
        )
        runs.append(Run(name, search, queries is not None, target, measure(index), index.recall))
        print(*runs[-1][:4], f"true {runs[-1].true:.4f}, reported {index.recall}", flush=True)
    return runs


def join_runs_on(name: str) -> list[Run]:
    workload, runs = Workload(name, quick=False), []
    workload.ensure_truth()
    for job, (seed, target) in product(JOINS, enumerate(TARGETS)):
        task = workload.task(job, job.final_rows)
        answer = join(task, task.base, {"recall": target, "metric": task.metric, "seed": seed})
        true = task.score(found_by_join(task, answer))["recall"]
        runs.append(Run(name, job.title, False, target, true, answer.recall))
        print(*runs[-1][:4], f"true {true:.4f}, reported {answer.recall}", flush=True)
    return runs


def summary(label: str, runs: list[Run]) -> list[object]:
    met = f"{sum(run.true >= run.target for run in runs)} of {len(runs)}"
    shortfall = f"{max(0, *(run.target - run.true for run in runs)):.4f}"
    planned = [run for run in runs if not run.reported.exact]
    if not planned:
        return [label, met, shortfall, "all exact", "all exact"]
    overshoot = np.median([run.true - run.target for run in planned])
    held = sum(run.reported.low <= run.true <= run.reported.high for run in planned)
    return [label, met, shortfall, f"{overshoot:.4f}", f"{held} of {len(planned)}"]


def summaries(runs: list[Run], *labellings: Callable[[Run], str]) -> str:
    groups = {"**all**": runs}
    for label_of, run in product(labellings, runs):
        groups.setdefault(label_of(run), []).append(run)
    header = ["runs", "target met", "worst shortfall", "median overshoot", "interval holds"]
    return table(header, [summary(*group) for group in groups.items()])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", nargs="+", default=[*SETS, "cities"], choices=datasets.NAMES)
    parser.add_argument("--seeds", type=int, default=2)
    options = parser.parse_args()
    runs = [run for name in options.sets for run in runs_on(name, options.seeds)]
    joins = [run for name in options.sets if name in SETS for run in join_runs_on(name)]
    indexes = summaries(
        runs,
        lambda run: f"{run.data}, {run.search}",
        lambda run: f"target {run.target}",
        lambda run: "with `queries=`" if run.given_queries else "stored rows",
    )
    parts = [f"Sets: {', '.join(options.sets)}.", "## Indexes", METHOD, indexes]
    if joins:
        by_job = summaries(joins, lambda run: run.search, lambda run: f"target {run.target}")
        parts += ["## Joins", JOIN_METHOD, by_job]
    write_page("recall_targets", "Recall on request", parts)


if __name__ == "__main__":
    main()
