"""kmlsh, run as a user would: with a recall, a metric and a thread count, and nothing else."""

from typing import Any

import numpy as np

from ..recall import Found
from ..timing import median_of_three, peak_rss_bytes, timed
from .jobs import THREADS
from .measure import batch_point, latency_point
from .store import Record
from .workload import Task

NAME = "kmlsh"
WARM_UP_ROWS = 3_000


def run(task: Task, level: float) -> Record:
    """One task's `points` (there is just one) and `build` costs."""
    import kmlsh

    options = {"recall": level, "metric": task.metric, "threads": THREADS}
    measured = _join(kmlsh, task, options) if task.job.join else _search(kmlsh, task, options)
    return measured | {"version": getattr(kmlsh, "__version__", "")}


def _join(kmlsh: Any, task: Task, options: Record) -> Record:
    def join(rows: np.ndarray) -> Any:
        if task.job.k:
            return kmlsh.knn_join(rows, task.job.k, **options)
        return kmlsh.radius_join(rows, task.radius, **options)

    join(task.base[:WARM_UP_ROWS])
    first = timed(lambda: join(task.base))
    peak = peak_rss_bytes()  # Repeats hold a second answer, so this comes before them.
    answer, sample = first.result, task.expected.own_ids
    assert sample is not None
    run = median_of_three(lambda: join(task.base), short=5, first=first)
    if task.job.k:
        found = Found.from_table(answer.ids[sample])
    else:
        found = pairs_of_sample(answer.left, answer.right, sample, len(task.base))
    point = batch_point(task, run._replace(result=found), whole=True)
    point["reported_recall"] = float(answer.recall.value)
    return {"points": [point], "build": {"seconds": 0, "cpu_seconds": 0, "peak": peak}}


def pairs_of_sample(left: np.ndarray, right: np.ndarray, sample: np.ndarray, rows: int) -> Found:
    """The neighbours of the `sample` rows, from a self-join that gives each pair once."""
    position = np.full(rows, -1, np.int32)
    position[sample] = np.arange(len(sample))
    as_left, as_right = position[left] >= 0, position[right] >= 0
    return Found(
        np.concatenate([position[left[as_left]], position[right[as_right]]]).astype(np.int64),
        np.concatenate([right[as_left], left[as_right]]),
    )


def _search(kmlsh: Any, task: Task, options: Record) -> Record:
    k, queries = task.job.k, task.queries
    options = options | ({"k": k} if k else {"radius": task.radius})
    kmlsh.Index.build(task.base[:WARM_UP_ROWS], **options)
    built = timed(lambda: kmlsh.Index.build(task.base, **options))
    index = built.result
    build = {"seconds": built.seconds, "cpu_seconds": built.cpu_seconds, "peak": peak_rss_bytes()}

    def search() -> Found:
        if k:
            return Found.from_table(index.knn_search(queries, k).ids)
        hits = index.range_search(queries, task.radius)
        return Found.from_offsets(hits.offsets, hits.ids)

    if task.job.one_at_a_time:
        point = latency_point(task, queries, lambda query: index.knn_search(query, k).ids)
    else:
        point = batch_point(task, median_of_three(search))
    return {"points": [point], "build": build}
