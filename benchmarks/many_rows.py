"""A graph's growth up to ten million rows, and a radius join or an index at that size.

python -m benchmarks.many_rows [--set sift] [--index]
"""

import argparse
from typing import NamedTuple

import numpy as np

import datasets
import kmlsh

from .compare.jobs import THREADS
from .compare.product import pairs_of_sample
from .pages import table, write_page
from .processes import in_new_process
from .recall import Expected, Found, measure_recall
from .timing import median_of_three, peak_rss_bytes, timed
from .truth import ExactNeighbours

K, FEWEST_ROWS, LEVELS = 10, 250_000, (0.95, 0.99)
SAMPLED_ROWS, SAMPLED_QUERIES = 1_000, 500  # the first ones, since the sets are in random order
SHARE_WITH_A_NEIGHBOUR = 0.05
TRUTH_ROWS = 500_000  # searched at once, since brute force holds two copies in float32


class Run(NamedTuple):
    seconds: float  # of CPU time, for a join
    peak: int  # bytes, with the input
    held: int  # by the input and the result
    reported: kmlsh.Recall
    found: Found
    more: str = ""


def measured(name: str, rows: int | None, call):
    """The rows, the timed result of `call(rows, **options)`, and the peak with the rows."""
    data = datasets.load(name)
    X, options = np.array(data.base[:rows]), {"metric": data.metric, "threads": THREADS}
    before = peak_rss_bytes(forget=True)
    first = timed(lambda: call(X, **options))
    peak = peak_rss_bytes() - before + X.nbytes
    return X, median_of_three(lambda: call(X, **options), short=30, first=first), peak


def graph(name: str, rows: int, recall: float) -> Run:
    X, (found, _, seconds), peak = measured(
        name, rows, lambda X, **options: kmlsh.knn_join(X, K, recall=recall, **options)
    )
    held = X.nbytes + found.ids.nbytes + found.distances.nbytes
    return Run(seconds, peak, held, found.recall, Found.from_table(found.ids[:SAMPLED_ROWS]))


def radius_join(name: str, radius: float) -> Run:
    X, (pairs, _, seconds), peak = measured(
        name, None, lambda X, **options: kmlsh.radius_join(X, radius, **options)
    )
    found = pairs_of_sample(pairs.left, pairs.right, np.arange(SAMPLED_ROWS), len(X))
    return Run(seconds, peak, 0, pairs.recall, found, f"{len(pairs):,} pairs")


def index(name: str) -> Run:
    _, (built, seconds, _), peak = measured(name, None, kmlsh.Index.build)
    queries = datasets.load(name).queries
    batch = median_of_three(lambda: built.knn_search(queries, K, threads=THREADS), short=10)
    lone = timed(lambda: [built.knn_search(query, K) for query in queries[:1_000]]).seconds
    speeds = (
        f"{len(queries) / batch.seconds:,.0f} queries/s in a batch; {lone:.3f} ms one at a time"
    )
    found = Found.from_table(batch.result.ids[:SAMPLED_QUERIES])
    return Run(seconds, peak, 0, built.recall, found, speeds)


def truths(name: str) -> tuple[Expected, Expected, Expected]:
    """For the graph, the radius join and the queries."""
    data, own_ids = datasets.load(name), np.arange(SAMPLED_ROWS)
    asking = np.concatenate([data.base[:SAMPLED_ROWS], data.queries[:SAMPLED_QUERIES]])
    parts = np.array_split(data.base, len(data.base) // TRUTH_ROWS + 1)
    by_part = [ExactNeighbours(part, asking, data.metric, K + 1).nearest for part in parts]
    nearest = np.sort(np.hstack(by_part))[:, : K + 1]
    own, held_out = np.split(nearest, [SAMPLED_ROWS])  # a base row's nearest is itself
    radius = float(f"{np.quantile(own[:, 1], SHARE_WITH_A_NEIGHBOUR):.3g}")
    counts, near = np.full(SAMPLED_ROWS, -1), own[:, 1] <= radius
    counts[~near] = 0
    for part in parts:
        hits = ExactNeighbours(part, asking[:SAMPLED_ROWS][near], data.metric, 1).within(radius)[0]
        counts[near] += np.bincount(hits, minlength=near.sum())
    return (
        Expected(own[:, K], np.full(SAMPLED_ROWS, K), own_ids),
        Expected(np.full(SAMPLED_ROWS, radius), counts, own_ids),
        Expected(held_out[:, K - 1], np.full(SAMPLED_QUERIES, K)),
    )


def growth(name: str, sizes: np.ndarray, runs: list[list[Run]]) -> str:
    header = [f"rows of {name}", *(f"at {level}" for level in LEVELS)]
    rows = [
        [
            f"{size:,}",
            *(f"{run.seconds:.1f} s" for run in both),
            f"{both[0].peak / both[0].held:.2f}",
        ]
        for size, both in zip(sizes, runs, strict=True)
    ]
    times = [[run.seconds for run in both] for both in runs]
    usual, high = np.polyfit(np.log(sizes), np.log(times), 1)[0]
    powers = f"Time grows as rows^{usual:.2f} at {LEVELS[0]}, and rows^{high:.2f} at {LEVELS[1]}."
    return f"{table([*header, f'peak over input and result, at {LEVELS[0]}'], rows)}\n\n{powers}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--set", default="sift10m", choices=datasets.NAMES)
    parser.add_argument("--index", action="store_true", help="measure an index, not the joins")
    options = parser.parse_args()
    data = datasets.load(name := options.set)
    sizes = np.geomspace(FEWEST_ROWS, len(data.base), 3).round(-3).astype(int)
    sizes[-1] = len(data.base)

    def run(*call) -> Run:
        result = in_new_process(*call)
        print(call[0].__name__, *call[1:], f"{result.seconds:.1f} s", result.reported, flush=True)
        return result

    def row(job: str, run: Run, expected: Expected) -> list[object]:
        asking = (data.queries if expected.own_ids is None else data.base)[: len(expected.counts)]
        true = min(measure_recall(run.found, expected, asking, data.base, data.metric))
        costs = f"{run.seconds:.0f} s", f"{run.peak / 2**30:.1f} GiB"
        return [job, *costs, f"{run.reported.value:.3f}", f"{true:.3f}", run.more]

    header = ["job", "time", "peak", "reported recall", "true recall", "result"]
    if options.index:
        method = (
            f"{len(data.base):,} rows of {name}, at recall 0.95. True recall is that of "
            f"{SAMPLED_QUERIES} held-out queries, against brute force without kmlsh. The peak "
            "includes the input."
        )
        of_queries = in_new_process(truths, name)[2]
        built = row(f"building an index for {K}-NN", run(index, name), of_queries)
        parts = [method, table(header, [built])]
        write_page("many_rows --index", "An index of many rows", parts)
        return
    graphs = [[run(graph, name, size, level) for level in LEVELS] for size in sizes]
    of_graph, of_pairs, _ = in_new_process(truths, name)
    radius = float(of_pairs.limits[0])
    jobs = [
        *(
            row(f"{K}-NN graph at {r}", g, of_graph)
            for r, g in zip(LEVELS, graphs[-1], strict=True)
        ),
        row(f"radius join at {radius:g}", run(radius_join, name, radius), of_pairs),
    ]
    parts = [
        f"Times are CPU seconds, summed over {THREADS} threads.",
        *(f"## The {K}-NN graph", growth(name, sizes, graphs), f"## All {len(data.base):,} rows"),
        f"The target is 0.95 unless named. True recall is that of {SAMPLED_ROWS:,} rows, "
        "against brute force without kmlsh. The radius gives "
        f"{SHARE_WITH_A_NEIGHBOUR:.0%} of the rows a neighbour. Peaks include the input.",
        table(header, jobs),
    ]
    write_page("many_rows", "Many rows", parts)


if __name__ == "__main__":
    main()
