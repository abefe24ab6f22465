"""The tasks of a planned join: route, shuffle, join each part locally, and merge kNN lists."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from dask import delayed

from kmlsh import _native
from kmlsh._base.arrays import Doubles, Longs, offsets_from, slices
from kmlsh._joins.knn import knn_join
from kmlsh._joins.radius import iter_radius_join
from kmlsh.distributed._blocks import Blocks, NumberedRows, parcel, shuffle, unpack
from kmlsh.distributed._job import Job
from kmlsh.distributed._planning import ClusterPlan
from kmlsh.distributed._regions import Partition
from kmlsh.distributed._running import Task

_NEIGHBOUR = np.dtype([("distance", np.float64), ("row", np.uint32)])
_PARCEL_BYTES = 1 << 25


def pair_frame(left: Longs, right: Longs, distances: Doubles) -> Any:
    return pd.DataFrame({"left": left, "right": right, "distance": distances}, copy=False)


def no_pairs() -> Any:
    return pair_frame(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))


def pair_tasks(plan: ClusterPlan, stored: Blocks, queries: Blocks) -> list[Task]:
    """Tasks that each give a frame of pairs."""
    partition, job = plan.partition, plan.partition.job
    parcels = _parcels(partition, stored, as_members=True, as_queries=job.self_join)
    if not job.self_join:
        parcels += _parcels(partition, queries, as_members=False, as_queries=True)
    bins = shuffle(parcels, partition.n_bins)

    meetings: list[tuple[Task, Task | None]] = []
    for part in range(partition.n_parts):
        members = delayed(unpack)(bins[part], stored.dtype, stored.dim)
        if job.self_join:
            meetings.append((members, None))
        for visitors in bins[partition.visitor_bins[part] : partition.visitor_bins[part + 1]]:
            meetings.append((members, delayed(unpack)(visitors, queries.dtype, queries.dim)))
    local = delayed(replace(job, recall=plan.local_recall), traverse=False)
    if job.question.k is None:
        return [delayed(_pairs_within)(local, *meeting) for meeting in meetings]

    k = job.question.k
    lists_a_row = max(1, job.self_join + partition.visits)
    bin_rows = max(1, int(job.part_rows / lists_a_row))
    lists = [delayed(_nearest_lists)(local, *meeting, bin_rows) for meeting in meetings]
    return [delayed(_merge_lists)(b, k) for b in shuffle(lists, -(-len(queries) // bin_rows))]


def _parcels(
    partition: Partition, blocks: Blocks, *, as_members: bool, as_queries: bool
) -> list[Task]:
    """A block goes in several pieces if its rows have many copies to send."""
    copies = max(1, as_members + as_queries * partition.visits)
    size = max(1, int(_PARCEL_BYTES / copies / (blocks.row_bytes + 16)))
    shared, send = delayed(partition, traverse=False), delayed(Partition.send)
    return [
        send(shared, block, piece, as_members=as_members, as_queries=as_queries)
        for block, n_rows in zip(blocks.tasks, np.diff(blocks.offsets).tolist(), strict=True)
        for piece in slices(n_rows, size)
    ]


def _options(job: Job) -> dict[str, Any]:
    return {
        "recall": job.recall,
        "metric": job.metric,
        "seed": job.seed,
        "threads": job.threads,
        "progress": False,
    }


def _pairs_within(job: Job, members: NumberedRows, visitors: NumberedRows | None) -> Any:
    """The members' pairs with the visitors, or without visitors, with each other."""
    assert job.question.radius is not None
    asking = members if visitors is None else visitors
    if not len(members) or not len(asking):
        return no_pairs()
    others = None if visitors is None else members.values
    frames = [no_pairs()]
    for pairs in iter_radius_join(asking.values, job.question.radius, others, **_options(job)):
        left, right = asking.numbers[pairs.left], members.numbers[pairs.right]
        if job.self_join:
            left, right = np.minimum(left, right), np.maximum(left, right)
        frames.append(pair_frame(left, right, pairs.distances))
    return pd.concat(frames, ignore_index=True)


def _nearest_lists(
    job: Job, members: NumberedRows, visitors: NumberedRows | None, bin_rows: int
) -> Any:
    """A parcel of each query's k nearest members, padded with infinite distances."""
    assert job.question.k is not None
    asking = members if visitors is None else visitors
    lists = np.zeros((len(asking), job.question.k), _NEIGHBOUR)
    lists["distance"] = np.inf
    count = min(job.question.k, len(members) - (visitors is None))
    if count > 0 and len(asking):
        others = None if visitors is None else members.values
        graph = knn_join(asking.values, count, others, **_options(job))
        lists["distance"][:, :count] = graph.distances
        lists["row"][:, :count] = members.numbers[graph.ids]
    return parcel(asking.numbers // bin_rows, NumberedRows(asking.numbers, lists))


def _merge_lists(frame: Any, k: int) -> Any:
    lists = unpack(frame, _NEIGHBOUR, k)
    rows, counts = np.unique(lists.numbers, return_counts=True)
    offsets = offsets_from(counts * k)
    distances, ids = (
        lists.values["distance"].flatten(),
        lists.values["row"].astype(np.int64).ravel(),
    )
    _native.sort_rows(offsets, ids, distances)
    nearest = (offsets[:-1, None] + np.arange(k)).ravel()
    return pair_frame(np.repeat(rows, k), ids[nearest], distances[nearest])
