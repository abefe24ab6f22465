"""The second phase: kmlsh and the sweep's fastest builds, side by side, by the wall clock."""

from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

from ..timing import OtherLoad, median_of_three
from . import curve, product, store
from .jobs import Job
from .measure import peer_point
from .ranking import finalists
from .trial import Trial, record_path, request
from .tuning import bracket
from .workload import Task, Workload

# A peer that would take longer over the final's rows is timed on fewer of them.
SAMPLE_SECONDS = 2


def plan(
    workload: Workload,
    contenders: Sequence[str],
    work: Sequence[tuple[Job, float]],
    resume: bool,
) -> Iterator[store.Record]:
    """One request for each of kmlsh's runs, then one for each peer build that is in any final."""
    swept = [record for record in workload.swept() if record["contender"] in contenders]
    chosen = {run: finalists(swept, *run) for run in work}
    entries: list[tuple[str, store.Record, list[tuple[Job, float]]]]
    entries = [(product.NAME, {}, [run]) for run in work if product.NAME in contenders]
    entries += [
        (r["contender"], r["parameters"], [run for run in work if r in chosen[run]]) for r in swept
    ]
    for name, parameters, entered in entries:
        left = [
            (job.name, level)
            for job, level in entered
            if not (resume and _path(workload, name, parameters, job, level).exists())
        ]
        if left:
            yield request("final", workload, name, parameters, left)


def run_product(workload: Workload, job: Job, level: float) -> None:
    load = OtherLoad()
    result = product.run(workload.task(job, job.final_rows), level)
    _keep(workload, result | {"contender": product.NAME, "parameters": {}}, job, level, load)


def run_peer(trial: Trial, work: Sequence[tuple[Job, float]]) -> None:
    load = OtherLoad()
    if any(job.join for job, _ in work):
        build = trial.build()
    else:
        trial.load_or_build()
        build = trial.swept["build"] | {"from_sweep": True}
    for job, level in work:
        points = _points_around(trial, job, level)
        if job.join:
            points = [point | {"seconds": point["seconds"] + build["seconds"]} for point in points]
        _keep(trial.workload, trial.identity | {"points": points, "build": build}, job, level, load)


def _points_around(trial: Trial, job: Job, level: float) -> list[store.Record]:
    points: list[store.Record] = []
    measure = partial(_measure_once, trial, trial.task(job, _rows(trial, job, level)), points)
    swept = trial.swept["points"][job.tuned_as]
    if trial.peer.makes_graph and (start := curve.cheapest_reaching(swept, level)):
        # Each point costs a whole graph, so the sweep's curve is scaled to pass through one.
        point = measure(start["setting"])
        scale = point["seconds"] / start["seconds"]
        return [point if p is start else p | {"seconds": p["seconds"] * scale} for p in swept]
    # These rows are more than the sweep's, so its best setting may fall short on them.
    for aim in (level, (1 + level) / 2):
        if start := curve.cheapest_reaching(swept, aim):
            bracket(measure, trial.peer.efforts(job), start["setting"], level)
        if curve.cheapest_reaching(points, level):
            break
    return points


def _rows(trial: Trial, job: Job, level: float) -> int:
    if trial.peer.makes_graph:  # which is run whole
        return job.final_rows
    whole = len(trial.workload.base if job.join else trial.workload.queries)
    seconds = curve.seconds_at(trial.swept["points"][job.tuned_as], level)
    return min(max(round(whole * SAMPLE_SECONDS / seconds), job.sweep_rows), job.final_rows)


def _measure_once(
    trial: Trial, task: Task, points: list[store.Record], setting: store.Record
) -> store.Record:
    if all(point["setting"] != setting for point in points):
        points.append(peer_point(trial.peer, trial.base, task, setting, median_of_three))
    return next(point for point in points if point["setting"] == setting)


def _path(workload: Workload, name: str, parameters: store.Record, job: Job, level: float) -> Path:
    return record_path(workload, "final", name, parameters | {"job": job.name, "level": level})


def _keep(
    workload: Workload, result: store.Record, job: Job, level: float, load: OtherLoad
) -> None:
    path = _path(workload, result["contender"], result["parameters"], job, level)
    store.write(path, result | {"job": job.name, "level": level, "other_load": load.cores()})
