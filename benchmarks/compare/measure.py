"""Timing one search on one task. A measurement is a point: recalls, and seconds for the job."""

import time
from collections.abc import Callable

import numpy as np

from ..recall import Found
from ..timing import Timed, peak_rss_bytes
from ..truth import squared_radius
from .peers import Peer
from .store import Record
from .workload import Task

Clock = Callable[[Callable[[], Found]], Timed[Found]]

# Peers compare in float32, some strictly, where the true radius is inclusive.
BOUND_SLACK = 1 + 1e-5


def batch_point(
    task: Task,
    run: Timed[Found],
    search: Callable[[np.ndarray], Found] | None = None,
    *,
    whole: bool = False,
) -> Record:
    """Unless the run did the `whole` job, its time is scaled up from the task's rows."""
    scale = 1 if whole else task.size / len(task.queries)
    return task.score(run.result, search) | {
        "seconds": run.seconds * scale,
        "cpu_seconds": run.cpu_seconds * scale,
        "scaled": task.job.join and scale > 1,
    }


def latency_point(
    task: Task, queries: np.ndarray, search: Callable[[np.ndarray], np.ndarray]
) -> Record:
    """`search` maps one (1, d) query to (1, k) ids. `seconds` is the mean latency."""
    answers, latencies = [], []
    search(queries[-1:])
    for row in range(len(queries)):
        query = queries[row : row + 1]
        start = time.perf_counter()
        answers.append(search(query))
        latencies.append(time.perf_counter() - start)
    mean, slowest = np.mean(latencies), np.quantile(latencies, 0.99)
    found = Found.from_table(np.concatenate(answers))
    return task.score(found) | {"seconds": float(mean), "p99_seconds": float(slowest)}


def peer_point(peer: Peer, base: np.ndarray, task: Task, setting: Record, clock: Clock) -> Record:
    """One setting of a built peer, without its build time. `base` is already converted."""
    job, queries = task.job, peer.convert(task.queries)
    k = (job.k or 0) + job.join  # In a join, a row finds itself too.

    def search(rows: np.ndarray) -> Found:
        if job.k:
            return Found.from_table(peer.knn(rows, k, setting)[1])
        bound = squared_radius(task.radius, task.metric) * BOUND_SLACK
        return peer.within(rows, bound, setting, len(base))

    if job.one_at_a_time:
        point = latency_point(task, queries, lambda query: peer.knn(query, k, setting)[1])
    elif peer.makes_graph:
        graph = np.empty((0, k))

        def make() -> Found:
            nonlocal graph
            graph = peer.graph(base, k - 1, setting)
            return Found.from_table(graph[task.expected.own_ids])

        point = batch_point(task, clock(make), lambda ids: Found.from_table(graph[ids]), whole=True)
    else:
        other_ends = (lambda ids: search(base[ids])) if job.join else None
        point = batch_point(task, clock(lambda: search(queries)), other_ends)
    return point | {"setting": setting, "peak": peak_rss_bytes()}
