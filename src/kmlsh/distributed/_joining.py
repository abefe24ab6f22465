"""The tasks that give a planned join's pairs. For kNN, they merge the lists of a row's meetings."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from dask import delayed

from kmlsh import _native
from kmlsh._base.arrays import Doubles, Longs, offsets_from
from kmlsh._index.joining import knn_join
from kmlsh.distributed._blocks import NEIGHBOUR, Blocks, NumberedRows
from kmlsh.distributed._job import Job
from kmlsh.distributed._meetings import NO_PAIRS, Meeting, meetings, seated
from kmlsh.distributed._parcels import parcel, shuffle, unpack
from kmlsh.distributed._planning import ClusterPlan
from kmlsh.distributed._running import Runner, Task, as_task


def pair_frame(left: Longs, right: Longs, distances: Doubles) -> Any:
    return pd.DataFrame({"left": left, "right": right, "distance": distances}, copy=False)


def no_pairs() -> Any:
    return pair_frame(*NO_PAIRS)


def pair_tasks(plan: ClusterPlan, stored: Blocks, queries: Blocks, runner: Runner) -> list[Task]:
    """Tasks that each give a frame of pairs."""
    partition, job = plan.partition, plan.partition.job
    if (k := job.question.k) is None:
        return list(map(delayed(_pairs_within), meetings(plan, stored, queries, runner)))
    local = as_task(replace(job, recall=plan.local_recall))
    lists_a_row = max(1, job.self_join + partition.visits)
    bin_rows = max(1, int(job.part_rows / lists_a_row))
    lists = [
        delayed(_nearest_lists)(local, members, asking, bin_rows)
        for members, visitors, is_first in seated(partition, stored, queries)
        for asking in [None] * (job.self_join and is_first) + [visitors]
    ]
    return [delayed(_merge_lists)(b, k) for b in shuffle(lists, -(-len(queries) // bin_rows))]


def _pairs_within(meeting: Meeting) -> Any:
    pairs = meeting.pairs()
    assert pairs is not None
    left, right = meeting.asking.numbers[pairs.left], meeting.stored.numbers[pairs.right]
    if meeting.job.self_join:
        left, right = np.minimum(left, right), np.maximum(left, right)
    return pair_frame(left, right, pairs.distances)


def _nearest_lists(
    job: Job, members: NumberedRows, visitors: NumberedRows | None, bin_rows: int
) -> Any:
    """A parcel of each query's k nearest members, padded with infinite distances."""
    assert job.question.k is not None
    asking = members if visitors is None else visitors
    lists = np.zeros((len(asking), job.question.k), NEIGHBOUR)
    lists["distance"] = np.inf
    count = min(job.question.k, len(members) - (visitors is None))
    if count > 0 and len(asking):
        others = None if visitors is None else members.values
        options: dict[str, Any] = {**job.goal._asdict(), "threads": job.threads, "progress": False}
        graph = knn_join(asking.values, count, others, **options)
        lists["distance"][:, :count] = graph.distances
        lists["row"][:, :count] = members.numbers[graph.ids]
    return parcel(asking.numbers // bin_rows, NumberedRows(asking.numbers, lists))


def _merge_lists(frame: Any, k: int) -> Any:
    lists = unpack(frame, NumberedRows(np.empty(0, np.int64), np.empty((0, k), NEIGHBOUR)))
    rows, counts = np.unique(lists.numbers, return_counts=True)
    offsets = offsets_from(counts * k)
    distances, ids = (
        lists.values["distance"].flatten(),
        lists.values["row"].astype(np.int64).ravel(),
    )
    _native.sort_rows(offsets, ids, distances)
    nearest = (offsets[:-1, None] + np.arange(k)).ravel()
    return pair_frame(np.repeat(rows, k), ids[nearest], distances[nearest])
