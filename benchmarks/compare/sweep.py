"""The first phase: try each peer's builds and search settings, and keep every point.

A sweep takes long, so its times are CPU time divided by the threads, which other work on the
machine disturbs far less than the clock. They draw the curves and choose what the final times.
"""

from collections.abc import Iterator, Sequence
from functools import partial

from ..timing import timed
from . import curve, ranking, store
from .jobs import JOBS, MAIN_LEVEL, THREADS, Job
from .measure import peer_point
from .peers import PEERS
from .trial import Trial, record_path, request
from .tuning import tune
from .workload import Task, Workload

LIKE_JOBS = {"graph": ("knn10",), "join-wide": ("range",)}

# By job: peers, each with a build's place in its list, since the parameters vary with the set.
Builds = dict[Job, set[tuple[str, int]]]


def plan(
    workload: Workload,
    peers: Sequence[str],
    jobs: Sequence[Job],
    level: float,
    wanted: Builds | None,
) -> Iterator[store.Record]:
    """Requests for the unfinished builds: every peer's first choice, then its second, and so on.

    Only the `wanted` ones, unless that is None.
    """
    tuned = [JOBS[name] for name in dict.fromkeys(j.tuned_as for j in jobs if j.runs_at(level))]
    builds = [(name, *choice) for name in peers for choice in enumerate(_builds(workload, name))]
    for name, choice, parameters in sorted(builds, key=lambda build: build[1]):
        peer = PEERS[name](parameters, workload.metric)
        record = store.read(record_path(workload, "sweep", name, parameters))
        left = [
            (job.name, level)
            for job in tuned
            if peer.offers(job)
            and workload.takes(job)
            and [job.name, level] not in record.get("done", [])
            and (
                (wanted is None or (name, choice) in wanted[job])
                if level == MAIN_LEVEL
                else record in ranking.contenders(workload.swept(), job)
            )
        ]
        if left:
            yield request("sweep", workload, name, parameters, left)


def qualified(pilots: Sequence[Workload]) -> Builds:
    """Those that did well on a pilot set.

    The ranking varies too, so a peer that did well in any job has its first build in all.
    """
    builds: Builds = {job: set() for job in JOBS.values()}
    for pilot in pilots:
        swept = pilot.swept()
        for job, chosen in builds.items():
            for record in ranking.qualifiers(swept, job):
                name = record["contender"]
                chosen.add((name, _builds(pilot, name).index(record["parameters"])))
    firsts = {(name, 0) for chosen in builds.values() for name, _ in chosen}
    return {job: chosen | firsts for job, chosen in builds.items()}


def published(workload: Workload, results: store.Record) -> Builds:
    """Those that were timed on this set for a page of `results`."""
    builds: Builds = {job: set() for job in JOBS.values()}
    for match in results["matches"]:
        if match["set"] == workload.name:
            builds[JOBS[JOBS[match["job"]].tuned_as]] |= {
                (name, _builds(workload, name).index(peer["parameters"]))
                for name, peer in match["peers"].items()
            }
    return builds


def run(trial: Trial, work: Sequence[tuple[Job, float]]) -> None:
    trial.load_or_build()
    for job, level in work:
        peer, points = trial.peer, trial.swept["points"].setdefault(job.name, [])
        measure = partial(_measure_once, trial, trial.task(job, job.sweep_rows), points)
        setting = _first_setting(trial, job, level)
        limit = ranking.hopeless_seconds(trial.workload.swept(), peer.name, job, level)
        limit -= ranking.build_seconds(trial.swept, job)
        if limit > 0:
            tune(measure, peer.efforts(job), peer.variants(job), setting, level, limit)
        trial.swept["done"].append([job.name, level])
        store.write(trial.sweep_path, trial.swept)


def _first_setting(trial: Trial, job: Job, level: float) -> store.Record:
    """The best guess so far: from this job, a like one, or another build of the same peer."""
    siblings = [r for r in trial.workload.swept() if r["contender"] == trial.peer.name]
    like = [
        name for name in (job.name, *LIKE_JOBS.get(job.name, ())) if trial.peer.offers(JOBS[name])
    ]
    for record in (trial.swept, *siblings):
        for name in like:
            points = record["points"].get(name, [])
            if known := curve.cheapest_reaching(points, min(level, MAIN_LEVEL)):
                return dict(known["setting"])
    return trial.peer.first_setting(job)


def _builds(workload: Workload, peer: str) -> list[store.Record]:
    rows, dimension = workload.base.shape
    builds = PEERS[peer].builds(rows, dimension, workload.metric)
    return builds[:1] if workload.quick else builds


def _measure_once(
    trial: Trial, task: Task, points: list[store.Record], setting: store.Record
) -> store.Record:
    for point in points:
        if point["setting"] == setting:
            return point
    point = peer_point(trial.peer, trial.base, task, setting, timed)
    point |= {"wall_seconds": point["seconds"], "seconds": point["cpu_seconds"] / THREADS}
    points.append(point)
    store.write(trial.sweep_path, trial.swept)
    return point
