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
    options = {"recall": level, "metric": task.metric, "threads": THREADS}
    measured = _time_join(task, options) if task.job.join else _time_search(task, options)
    return measured | {"version": _kmlsh().__version__}


def _kmlsh() -> Any:
    """Imported on use, since the peers' own environment does not have it."""
    import kmlsh

    return kmlsh


def join(task: Task, rows: np.ndarray, options: Record) -> Any:
    if task.job.k:
        return _kmlsh().knn_join(rows, task.job.k, **options)
    return _kmlsh().radius_join(rows, task.radius, **options)


def found_by_join(task: Task, answer: Any) -> Found:
    sample = task.expected.own_ids
    assert sample is not None
    if task.job.k:
        return Found.from_table(answer.ids[sample])
    return pairs_of_sample(answer.left, answer.right, sample, len(task.base))


def _time_join(task: Task, options: Record) -> Record:
    join(task, task.base[:WARM_UP_ROWS], options)
    first = timed(lambda: join(task, task.base, options))
    peak = peak_rss_bytes()  # Repeats hold a second answer, so this comes before them.
    run = median_of_three(lambda: join(task, task.base, options), short=5, first=first)
    point = batch_point(task, run._replace(result=found_by_join(task, first.result)), whole=True)
    point["reported_recall"] = float(first.result.recall.value)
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


def _time_search(task: Task, options: Record) -> Record:
    kmlsh, k, queries = _kmlsh(), task.job.k, task.queries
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
