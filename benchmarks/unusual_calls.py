"""Does the recall hold on calls unlike the plan's, and at what cost?

python -m benchmarks.unusual_calls [--sets fashion minilm384] [--targets 0.95] [--calls PATTERN]
"""

import argparse
import copy
import re
import sys
from collections.abc import Callable, Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
from sklearn.cluster import MiniBatchKMeans

import datasets
import kmlsh

from .compare.jobs import SETS, THREADS
from .pages import table, write_page
from .timing import timed
from .truth import ExactNeighbours, as_float32

TARGETS = (0.9, 0.95, 0.99)
QUERIES, TOPICS, K, COPIED_ROWS = 1_000, 40, 10, 30_000
TURNED_ROWS = 8_000
PROMISED = 1.25  # times the misses that a target allows
COPIES = [(3, 0.25), (12, 0.25), (60, 0.25), (12, 0.01), (12, 0)]
METHOD = f"""\
Every index is built for k = {K} and a recall, and is then asked something else, by up to
{QUERIES:,} held-out queries. Truth is brute force without kmlsh. Topics are {TOPICS} clusters by
scikit-learn. Shifts, noise and the spread of near-copies are in units of the median distance to
the 10th neighbour. A case with copies has at most {COPIED_ROWS:,} rows, copies included.
A dense minority is a twentieth of the rows, shrunk thirtyfold around one of them. It joins a
quarter of a set. A turnover replaces 1% of {TURNED_ROWS:,} rows, 100 times.

A call's worst case is the set and target at which it misses most, as a multiple of the misses that
the target allows. So 1 is just on target. For a radius it is the worse of per pair and per query.
A figure is bold if it passes {PROMISED} by two standard errors. The time is the most, at any set
and target, as a multiple of a plain query's CPU time."""


class Call(NamedTuple):
    name: str
    index: Callable[[float], kmlsh.Index]  # for a target
    rows: np.ndarray  # those that may be returned
    queries: np.ndarray
    k: int | None = K
    neighbours: float = 0  # of a query on average, within the radius
    allowed: np.ndarray | None = None


class Outcome(NamedTuple):
    data: str
    target: float
    recall: float
    misses: float  # over those allowed
    error: float  # the standard error of that
    seconds: float  # a query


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
    part = points[: len(X) // 4]
    minority, inside = (
        part[0] + (rows - part[0]) / 30 for rows in (points[-len(part) // 19 :], others)
    )
    both, quarter = np.vstack([part, minority]), built(part)
    yield Call("a dense minority", built(both), both, inside)
    yield Call(
        "a dense minority added", changed(quarter, lambda index: index.add(minority)), both, inside
    )
    part = part[:TURNED_ROWS]
    step = len(part) // 100

    def turn_over(index: kmlsh.Index) -> None:
        for first in range(0, 300 * step, step):
            index.remove(range(first, first + step))
            index.add(points[len(part) + first :][:step])

    turned, last = cache(changed(built(part), turn_over)), points[300 * step :][: len(part)]
    yield Call("after three turnovers", turned, last, others)
    yield Call("means of 2 after those", turned, last, (others + others[::-1]) / 2)
    for count, spread in COPIES:
        rows = np.repeat(
            (points if spread else X)[: min(len(X), COPIED_ROWS) // count], count, axis=0
        )
        rows = noisy(rows, spread) if spread else rows
        name = f"{count} near-copies at {spread}" if spread else f"{count} exact copies"
        yield Call(name, built(rows), rows, others if spread else Q)


def outcomes(call: Call, data: datasets.Dataset, targets: list[float]) -> Iterator[Outcome]:
    exact = ExactNeighbours(call.rows, call.queries, data.metric, call.k or 64)
    counts = np.full(len(call.queries), call.k)
    if call.k is None:
        radius = exact.radius_for_mean_count(call.neighbours) * (1 + 1e-9)
        counts = np.bincount(exact.within(radius)[0], minlength=len(counts))

    def search(index: kmlsh.Index) -> np.ndarray:
        how = {"allowed": call.allowed, "threads": THREADS}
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

    def outcome(target: float) -> Outcome:
        index, allowed = call.index(target), 1 - target
        found, _, seconds = timed(lambda: search(index))
        (share, error), each = missed(found), seconds / len(call.queries)
        return Outcome(data.name, target, 1 - share, share / allowed, error / allowed, each)

    return map(outcome, targets)


def worst_case(found: list[Outcome], plain: list[Outcome]) -> list[str]:
    """Both lists go through the same sets and targets."""
    most = max(found, key=lambda outcome: outcome.misses)
    bold = "**" * bool(most.misses - 2 * most.error > PROMISED)
    slowest = max(ours.seconds / usual.seconds for ours, usual in zip(found, plain, strict=True))
    where = f"{most.recall:.3f} for {most.target:g}, on {most.data}"
    return [f"{bold}{most.misses:.2f}{bold}", where, f"{slowest:.1f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", nargs="+", default=SETS, choices=datasets.NAMES)
    parser.add_argument("--targets", nargs="+", type=float, default=TARGETS)
    parser.add_argument("--calls", default="", help="only those whose name matches this pattern")
    options = parser.parse_args()
    results: dict[str, list[Outcome]] = {}
    for name in options.sets:
        data = datasets.load(name)
        for call in calls(data):
            if call.name == "plain" or re.search(options.calls, call.name):
                print(f"{name}: {call.name}", file=sys.stderr, flush=True)
                results.setdefault(call.name, []).extend(outcomes(call, data, options.targets))
    rows = [[name, *worst_case(found, results["plain"])] for name, found in results.items()]
    listing = table(["call", "misses", "that is a recall of", "time"], rows)
    if options.calls:
        print(listing)
        return
    tried = f"Sets: {', '.join(options.sets)}. Targets: {', '.join(map(str, options.targets))}."
    write_page("unusual_calls", "Calls unlike the plan", [METHOD, tried, listing])


if __name__ == "__main__":
    main()
