"""Timing one search on one task. A measurement is a point: recalls, and seconds for the job."""

import time
from collections.abc import Callable

import numpy as np

from ..recall import Found
from ..timing import Timed
from ..truth import squared_radius
from .peers import Peer, PyNNDescent
from .store import Record
from .workload import Task

Clock = Callable[[Callable[[], Found]], Timed[Found]]

# Peers compare in float32, some strictly, where the true radius is inclusive.
BOUND_SLACK = 1 + 1e-5


def batch_point(task: Task, run: Timed[Found], *, whole: bool = False) -> Record:
    """Unless the run did the `whole` job, its time is scaled up from the task's rows."""
    scale = 1 if whole else task.size / len(task.queries)
    return task.score(run.result) | {
        "seconds": run.seconds * scale,
        "cpu_seconds": run.cpu_seconds * scale,
        "scaled": task.job.join and scale > 1,
    }


def latency_point(
    task: Task, queries: np.ndarray, search: Callable[[np.ndarray], np.ndarray]
) -> Record:
    """`search` maps one (1, d) query to (1, k) ids. `seconds` is the median latency."""
    answers, latencies = [], []
    search(queries[-1:])
    for row in range(len(queries)):
        query = queries[row : row + 1]
        start = time.perf_counter()
        answers.append(search(query))
        latencies.append(time.perf_counter() - start)
    median, slowest = np.quantile(latencies, [0.5, 0.99])
    found = Found.from_table(np.concatenate(answers))
    return task.score(found) | {"seconds": float(median), "p99_seconds": float(slowest)}


def peer_point(peer: Peer, base: np.ndarray, task: Task, setting: Record, clock: Clock) -> Record:
    """One setting of a built peer, without its build time. `base` is already converted."""
    job, queries = task.job, peer.convert(task.queries)
    k = (job.k or 0) + job.join  # In a join, a row finds itself too.
    if job.one_at_a_time:
        point = latency_point(task, queries, lambda query: peer.knn(query, k, setting)[1])
    elif isinstance(peer, PyNNDescent) and peer.makes_graph:
        sample, graph = task.expected.own_ids, peer.graph
        run = clock(lambda: Found.from_table(graph(base, k - 1, setting)[sample]))
        point = batch_point(task, run, whole=True)
    elif job.k:
        point = batch_point(task, clock(lambda: Found.from_table(peer.knn(queries, k, setting)[1])))
    else:
        bound = squared_radius(task.radius, task.metric) * BOUND_SLACK
        point = batch_point(task, clock(lambda: peer.within(queries, bound, setting, len(base))))
    return point | {"setting": setting}
