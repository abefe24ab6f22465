"""What do look-ups, upserts and filters cost, and does recall hold from an empty start?

python -m benchmarks.collection [--set sift] [--rows 500000] [--grown wordnet256]

Times are CPU times on one thread. The same calls are made on an index of a tenth of the rows: a
cost that grew with the index would differ tenfold.
"""

import argparse
import itertools
import statistics
from functools import partial

import numpy as np

import datasets
import kmlsh
from benchmarks import timing
from benchmarks.pages import table, write_page
from benchmarks.truth import ExactNeighbours

K, ROUNDS, QUERIES = 10, 200, 500
SHARES = (0.5, 0.1, 0.01, 0.001)
BATCH = 1_000


def seconds(call, *arguments, **options):
    return timing.timed(partial(call, *arguments, **options)).cpu_seconds


def names_of(rows):
    return [f"document-{row}" for row in rows]


def recall(index, rows, queries, **options):
    """Any row as near as the k-th counts."""
    k = min(K, len(rows))
    limits = ExactNeighbours(rows, queries, index.metric, depth=k).nearest[:, k - 1, None]
    return (index.knn_search(queries, k, **options).distances <= limits * (1 + 1e-6)).mean()


def update_costs(index, spare, query):
    """Seconds for each call, round by round. Every look-up comes right after an update."""
    half, costs = index.filter(mask=index.ids % 2 == 0), {}
    for step, (row, other) in enumerate(spare[: 2 * ROUNDS].reshape(ROUNDS, 2, -1)):
        new, old, gone = ([f"new-{step}"], *(names_of([2 * step + i]) for i in (0, 1)))
        calls = {
            "`add` of a row": partial(index.add, row, names=new),
            "then `ids_of`": partial(index.ids_of, new),
            "then `vectors`": partial(index.vectors, [2 * step]),
            "`upsert` of a row": partial(index.upsert, other, names=old),
            "the same again": partial(index.upsert, other, names=old),
            "`remove` of a name": partial(index.remove, names=gone),
            "then `contains`": partial(index.contains, names=gone),
            "then a query, with its names": lambda: index.knn_search(query, K).names,
            "then a query through a kept filter": partial(index.knn_search, query, K, allowed=half),
        }
        for label, call in calls.items():
            costs.setdefault(label, []).append(seconds(call))
    return costs


def filter_costs(index, rows, queries):
    def one_by_one(allowed):
        for query in queries:
            index.knn_search(query, K, allowed=allowed)

    def together(allowed):
        index.knn_search(queries, K, allowed=allowed)

    lots = np.random.default_rng(0).random(len(rows))
    masks = {f"a random {share * 100:g}%": lots < share for share in SHARES}
    centred = (rows[:: len(rows) // 2_000 + 1] - rows.mean(axis=0)).astype(np.float32)
    along = rows @ np.linalg.svd(centred, full_matrices=False)[2][0]
    masks["half, cut across the main axis"] = along > np.median(along)
    for label, mask in masks.items():
        kept, _, making = timing.timed(partial(index.filter, mask=mask))
        found, cells = recall(index, rows[mask], queries, allowed=kept), []
        for search in one_by_one, together:
            runs = [[seconds(search, allowed) for allowed in (None, kept)] for _ in range(3)]
            plain, filtered = np.median(runs, axis=0) / len(queries) * 1e6
            cells.append(f"{filtered:,.0f} / {plain:.0f} µs = {filtered / plain:.1f}")
        ids = np.flatnonzero(mask)
        by_ids = statistics.mean(seconds(index.knn_search, q, K, allowed=ids) for q in queries[:30])
        making = f"{making * 1e3:.0f} ms"
        yield [label, making, *cells, f"{by_ids * 1e6:,.0f} µs", f"{found:.3f}"]


def growth(data):
    index, spent = kmlsh.Index.build(data.base[:0], metric=data.metric, threads=1), 0.0
    sizes = itertools.takewhile(
        lambda size: size < len(data.base), (BATCH * 2**n for n in range(30))
    )
    for size in [*sizes, len(data.base)]:
        for start in range(len(index), size, BATCH):
            part = range(start, min(start + BATCH, size))
            spent += seconds(index.upsert, data.base[part], names=names_of(part))
        found = recall(index, data.base[:size], data.queries[: 2 * QUERIES])
        yield [f"{size:,}", f"{spent:.1f} s", f"{found:.3f}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--set", default="sift", choices=datasets.NAMES)
    parser.add_argument("--rows", type=int, default=500_000)
    parser.add_argument("--grown", default="wordnet256", choices=datasets.NAMES)
    arguments = parser.parse_args()
    data = datasets.load(arguments.set)
    queries, spare = np.array(data.queries[:QUERIES]), np.array(data.queries[QUERIES:])
    updates, filters, sizes = [], [], []
    for count in arguments.rows // 10, arguments.rows:
        rows = np.array(data.base[:count])
        names = names_of(range(len(rows)))
        index = kmlsh.Index.build(rows, names=names, metric=data.metric, threads=1)
        if count == arguments.rows:
            filters = list(filter_costs(index, rows, queries))
        updates.append(update_costs(index, spare, queries[0]))
        sizes.append(f"{len(rows):,} rows")
    small, large = updates
    lines = [
        [label, *(f"{t * 1e3:.2f} ms" for t in (np.mean(small[label][1:]), np.mean(rest), first))]
        for label, (first, *rest) in large.items()
    ]
    over_plain = "a query alone, over a plain one", "in a batch, over a plain one"
    parts = [
        f"CPU time on one thread. {data.name}, with names, built for a recall of 0.95; k = {K}.",
        "## Updates and look-ups",
        f"Means over {ROUNDS} rounds of these calls, in this order. The first round is given "
        "apart: it makes room for new rows, and the look-ups.",
        table(["call", *sizes, f"the first, at {sizes[1]}"], lines),
        "## Filters",
        f"{sizes[1]}. Medians of three runs of {QUERIES} "
        "held-out queries, with the filter and without in turn. Recall is against exact search. "
        "Under the last filter, about half of the queries lie among rows that are not allowed.",
        table(["allowed", "making it", *over_plain, "alone, with plain ids", "recall"], filters),
        "## From an empty start",
        f"{arguments.grown}, upserted {BATCH:,} rows at a time. Recall is that of "
        f"{2 * QUERIES:,} held-out queries, against exact search.",
        table(["rows", "time so far", "recall"], growth(datasets.load(arguments.grown))),
    ]
    write_page("collection", "A collection that changes", parts)


if __name__ == "__main__":
    main()
