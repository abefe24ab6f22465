"""Does the recall hold on calls unlike the plan's, and at what cost?

python -m benchmarks.unusual_calls [--sets fashion minilm384] [--targets 0.95] [--calls PATTERN]
"""

import argparse
import copy
import re
from bisect import bisect_left
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from sklearn.cluster import MiniBatchKMeans

import datasets
import kmlsh
from kmlsh._index.searching import searcher_for
from kmlsh._tables.searcher import Queries

from .compare.jobs import SETS, THREADS
from .pages import table, write_page
from .timing import timed
from .truth import ExactNeighbours, as_float32

TARGETS = (0.9, 0.95, 0.99)
QUERIES, TOPICS, K, COPIED_ROWS = 2_000, 40, 10, 60_000
COPIES = [(3, 0.25), (12, 0.25), (60, 0.25), (12, 0.01), (3, 0), (12, 0), (60, 0)]
METHOD = f"""\
Every index is built for k = {K} and a recall, and is then asked something else, by up to
{QUERIES:,} held-out queries. Truth is brute force without kmlsh. Topics are {TOPICS} clusters by
scikit-learn. Shifts, noise and the spread of near-copies are in units of the median distance to
the 10th neighbour. A case with copies has at most {COPIED_ROWS:,} rows, copies included.

Each entry gives three ratios. The first is the share of neighbours missed, over the share that the
target allows; for a radius, the worse of per pair and per query. The others are the allowed rows in
the probed cells, and the batch's time in one run, over those of the fewest fixed `n_probes` that
reach the target on the same index, found with hindsight. An entry is bold if its misses pass 1.25
by two standard errors, or a cost passes 3."""


class Call(NamedTuple):
    name: str
    index: Callable[[float], kmlsh.Index]  # for a target
    rows: np.ndarray  # those that may be returned
    queries: np.ndarray
    k: int | None = K
    neighbours: float = 0  # of a query on average, within the radius
    allowed: np.ndarray | None = None


class Outcome(NamedTuple):
    recall: float
    misses: float  # over those allowed
    error: float  # the standard error of that
    rows: float
    time: float
    reported: float

    def __str__(self) -> str:
        text = f"{self.misses:.2f}; {self.rows:.1f}; {self.time:.1f}"
        failing = self.misses - 2 * self.error > 1.25 or max(self.rows, self.time) > 3
        return f"**{text}**" if failing else text


def calls(data: datasets.Dataset) -> Iterator[Call]:
    rng, metric = np.random.default_rng(0), data.metric
    X, held_out = data.base, data.queries[rng.permutation(len(data.queries))]
    points, asking = as_float32(X, metric), as_float32(held_out, metric)
    Q, others = held_out[:QUERIES], asking[:QUERIES]
    length = np.median(ExactNeighbours(points, others[:200], "euclidean", K).nearest[:, -1])
    topics = MiniBatchKMeans(TOPICS, random_state=0).fit(points[rng.integers(len(X), size=20_000)])
    topic, asked = topics.predict(points), topics.predict(asking)
    gone = np.argsort(-np.bincount(asked, minlength=TOPICS))[2:6]
    stays, homeless = ~np.isin(topic, gone), held_out[np.isin(asked, gone)][:QUERIES]

    def built(rows: np.ndarray) -> Callable[[float], kmlsh.Index]:
        return cache(lambda target: kmlsh.Index.build(rows, recall=target, k=K, metric=metric))

    def changed(index: Callable, change: Callable) -> Callable[[float], kmlsh.Index]:
        return lambda target: (change(twin := copy.copy(index(target))), twin)[1]

    def noisy(rows: np.ndarray, size: float) -> np.ndarray:
        noise = rng.standard_normal(rows.shape, np.float32)
        return rows + noise * np.float32(size * length / rows.shape[1] ** 0.5)

    whole, older = built(X), built(X[stays])
    yield Call("plain", whole, X, Q)
    yield Call("k = 1", whole, X, Q, 1)
    yield Call("k = 100", whole, X, Q, 100)
    for neighbours in 1, 30:
        yield Call(f"radius with {neighbours} a query", whole, X, Q, None, neighbours)
    for name, share in ("tenth", 10), ("half", 2):
        ids, outside = np.flatnonzero(topic % share == 0), held_out[asked % share > 0][:QUERIES]
        yield Call(f"a {name} of the topics allowed", whole, X[ids], outside, allowed=ids)
    yield Call("half allowed, by radius", whole, X[ids], outside, None, 30, ids)
    removed = changed(whole, lambda index: index.remove(np.flatnonzero(~stays)))
    yield Call("their topics removed", removed, X[stays], homeless)
    yield Call("their topics never indexed", older, X[stays], homeless)
    added = cache(changed(older, lambda index: index.add(X[~stays])))
    yield Call("their topics added", added, X, homeless)
    yield Call("topics added, by radius", added, X, homeless, None, 30)
    few = np.flatnonzero(~stays)[: len(X) // 100]
    some_added = changed(older, lambda index: index.add(X[few]))
    yield Call("1% of rows added there", some_added, np.vstack([X[stays], X[few]]), homeless)
    shift = points[0] - points[1]
    yield Call("shifted", whole, X, others + shift * (length / np.linalg.norm(shift)))
    yield Call("noisy", whole, X, noisy(others, 1))
    for count in 2, 5:
        yield Call(
            f"means of {count}", whole, X, asking.reshape(count, -1, X.shape[1]).mean(0)[:QUERIES]
        )
    yield Call(
        "columns shuffled", whole, X, np.ascontiguousarray(Q[:, rng.permutation(X.shape[1])])
    )
    for count, spread in COPIES:
        rows = np.repeat(
            (points if spread else X)[: min(len(X), COPIED_ROWS) // count], count, axis=0
        )
        rows = noisy(rows, spread) if spread else rows
        name = f"{count} near-copies at {spread}" if spread else f"{count} exact copies"
        yield Call(name, built(rows), rows, others if spread else Q)


def outcomes(call: Call, metric: str, targets: list[float]) -> Iterator[Outcome]:
    exact = ExactNeighbours(call.rows, call.queries, metric, call.k or 64)
    counts = np.full(len(call.queries), call.k)
    if call.k is None:
        radius = exact.radius_for_mean_count(call.neighbours) * (1 + 1e-9)
        counts = np.bincount(exact.within(radius)[0], minlength=len(counts))

    def search(index: kmlsh.Index, n_probes: int | None) -> np.ndarray:
        how = {"allowed": call.allowed, "n_probes": n_probes, "threads": THREADS}
        if call.k is None:
            return np.diff(index.range_search(call.queries, radius, **how).offsets)
        distances = index.knn_search(call.queries, call.k, **how).distances
        return (distances <= exact.nearest[:, -1:] * (1 + 1e-9) + 1e-15).sum(axis=1)

    def missed(found: np.ndarray) -> tuple[float, float]:
        """The worse of the two shares, and its standard error."""
        shares, both = (1 - found / np.maximum(counts, 1))[counts > 0], []
        for weights in counts[counts > 0] / counts.sum(), np.full(len(shares), 1 / len(shares)):
            mean = weights @ shares
            both.append((mean, np.linalg.norm(weights * (shares - mean))))
        return max(both)

    def rows_probed(index: kmlsh.Index, n_probes: int | None) -> int:
        searcher, _ = searcher_for(index._snapshot, call.allowed, n_probes)
        rows = np.arange(len(searcher.store))
        rows = rows if searcher.allowed is None else np.flatnonzero(searcher.allowed)
        sizes = np.bincount(searcher.cells_of(rows).ravel(), minlength=searcher.n_cells)
        batch = searcher.batch(Queries(call.queries[::4].copy()), np.zeros(1, np.uint8))
        visits = batch.visits(call.k or 0, 0.0 if call.k else radius, 0)
        return sizes[np.unique(visits[0] * np.int64(len(sizes)) + visits[1]) % len(sizes)].sum()

    def outcome(target: float) -> Outcome:
        index = call.index(target)
        share, error = missed(search(index, None))
        ladder = np.unique(np.geomspace(1, index.n_cells, 64).round()).astype(int).tolist()
        fewest = bisect_left(ladder, True, key=lambda n: missed(search(index, n))[0] <= 1 - target)
        ways, allowed = (None, ladder[fewest]), 1 - target
        rows = np.divide(*(rows_probed(index, n) for n in ways))
        time = np.divide(*(timed(partial(search, index, n)).seconds for n in ways))
        return Outcome(1 - share, share / allowed, error / allowed, rows, time, index.recall.value)

    return map(outcome, targets)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", nargs="+", default=SETS, choices=datasets.NAMES)
    parser.add_argument("--targets", nargs="+", type=float, default=TARGETS)
    parser.add_argument("--calls", default="", help="only those whose name matches this pattern")
    options = parser.parse_args()
    results: dict[str, list[list[Outcome]]] = {}
    for name in options.sets:
        data = datasets.load(name)
        for call in calls(data):
            if not re.search(options.calls, call.name):
                continue
            found = list(outcomes(call, data.metric, options.targets))
            results.setdefault(call.name, []).append(found)
            print(
                name,
                call.name,
                *(f"| {o} ({o.recall:.3f} of {o.reported:.3f})" for o in found),
                flush=True,
            )
    if options.calls:
        return
    parts = [METHOD]
    for place, target in enumerate(options.targets):
        rows = [[name, *(found[place] for found in by_set)] for name, by_set in results.items()]
        plain = [
            f"{found[place].recall:.3f}; {found[place].reported:.3f}" for found in results["plain"]
        ]
        rows.append(["*plain: recall; `index.recall`*", *plain])
        parts += [f"## Recall {target}", table(["call", *options.sets], rows)]
    write_page("unusual_calls", "Calls unlike the plan", parts)


if __name__ == "__main__":
    main()
