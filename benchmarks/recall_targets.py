"""Is the recall that was asked for delivered, and is the reported interval honest?

python -m benchmarks.recall_targets [--sets fashion cities] [--seeds 3]
"""

import argparse
from itertools import product
from typing import NamedTuple

import numpy as np

import datasets
import kmlsh

from .pages import table, write_page
from .truth import ExactNeighbours

TARGETS = (0.8, 0.9, 0.95, 0.99)
K, MEAN_NEIGHBOURS = 10, 30
PLANNING_QUERIES = 3_000
METHOD = f"""\
Each run builds an index for one target and seed. Every second seed is given {PLANNING_QUERIES:,}
held-out queries as `queries=`; the others plan on the stored rows.
The true recall is that of the other held-out queries, against brute force without kmlsh,
so it has a sampling error of its own. The
radius gives a query {MEAN_NEIGHBOURS} neighbours on average; the lower of its two recalls counts.
sift's held-out queries come from other photographs than its rows, so there the stored rows stand
for them only roughly. Overshoot and intervals leave aside exact plans."""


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


def summary(label: str, runs: list[Run]) -> list[object]:
    met = f"{sum(run.true >= run.target for run in runs)} of {len(runs)}"
    shortfall = f"{max(0, *(run.target - run.true for run in runs)):.4f}"
    planned = [run for run in runs if not run.reported.exact]
    if not planned:
        return [label, met, shortfall, "all exact", "all exact"]
    overshoot = np.median([run.true - run.target for run in planned])
    held = sum(run.reported.low <= run.true <= run.reported.high for run in planned)
    return [label, met, shortfall, f"{overshoot:.4f}", f"{held} of {len(planned)}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", nargs="+", default=datasets.NAMES, choices=datasets.NAMES)
    parser.add_argument("--seeds", type=int, default=2)
    options = parser.parse_args()
    runs = [run for name in options.sets for run in runs_on(name, options.seeds)]
    groups = {"**all**": runs}
    for run in runs:
        groups.setdefault(f"{run.data}, {run.search}", []).append(run)
    for run in runs:
        groups.setdefault(f"target {run.target}", []).append(run)
    for run in runs:
        groups.setdefault("with `queries=`" if run.given_queries else "stored rows", []).append(run)
    header = ["runs", "target met", "worst shortfall", "median overshoot", "interval holds"]
    rows = [["aim", "95%", "0.01", "0.02", "90%"], *(summary(*group) for group in groups.items())]
    write_page("recall_targets", "Recall on request", [METHOD, table(header, rows)])


if __name__ == "__main__":
    main()
