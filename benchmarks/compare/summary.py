"""Everything in the cache, boiled down to the figures that are published."""

import math
from collections.abc import Sequence
from statistics import geometric_mean

from .. import machine
from . import curve, product, store
from .jobs import FASTEST, JOBS, SETS, TARGET_LEVEL, TARGETS, THREADS, Job, Target
from .peers import PEERS
from .ranking import whole_job_points
from .store import Record
from .workload import Workload

# A sample's recall is uncertain by about this much.
RECALL_TOLERANCE = 0.01
BUSY_CORES = 0.15


def summarise(workloads: Sequence[Workload]) -> Record:
    matches, curves = [], {}
    versions: Record = {}
    builds: Record = {}
    for workload in workloads:
        finals = store.read_all(workload.folder / "final")
        swept = workload.swept()
        versions |= {record["contender"]: record["version"] for record in swept + finals}
        for job, level in sorted({(record["job"], record["level"]) for record in finals}):
            records = [r for r in finals if (r["job"], r["level"]) == (job, level)]
            matches.append(
                {"set": workload.name, "job": job, "level": level} | match(records, level)
            )
        builds[workload.name] = builds_swept(workload, swept)
        curves[workload.name] = {
            job.name: sweep_curves(swept, job) for job in JOBS.values() if not job.one_at_a_time
        }
    return {
        "machine": machine.describe(),
        "threads": THREADS,
        "versions": versions,
        "sets": {workload.name: workload.describe() for workload in workloads},
        "builds": builds,
        "targets": [judge(target, matches) for target in TARGETS],
        "matches": matches,
        "curves": curves,
    }


def builds_swept(workload: Workload, swept: Sequence[Record]) -> dict[str, tuple[int, int]]:
    """For each peer, how many of its builds have been swept, and how many it has."""
    finished = [record["contender"] for record in swept if record.get("done")]
    return {
        name: (finished.count(name), len(peer.builds(*workload.base.shape, workload.metric)))
        for name, peer in PEERS.items()
    }


def match(records: Sequence[Record], level: float) -> Record:
    """`ours` and each of the `peers` at its best build, for one job, set and level.

    A peer's `seconds` is at kmlsh's measured recall, or at the highest that the peer was timed at
    if that is lower, which favours the peer. Its `level_seconds` is at the level itself.
    """
    ours = next(
        (_entry(r, r["points"][0]) for r in records if r["contender"] == product.NAME), None
    )
    peers: Record = {}
    for record in records:
        name, points = record["contender"], record["points"]
        reaching = curve.cheapest_reaching(points, level)
        if name == product.NAME or reaching is None:
            continue
        recall = min(ours["recall"] if ours else level, max(point["recall"] for point in points))
        entry = _entry(record, reaching) | {
            "recall": recall,
            "seconds": curve.seconds_at(points, recall),
            "level_seconds": curve.seconds_at(points, level),
        }
        best = min(entry, peers.get(name, entry), key=lambda entry: entry["seconds"])
        least = min(entry["level_seconds"], peers.get(name, entry)["level_seconds"])
        peers[name] = best | {"level_seconds": least}
    return {"ours": ours, "peers": dict(sorted(peers.items(), key=lambda kv: kv[1]["seconds"]))}


def speed_up(match: Record, rival: str, key: str = "seconds") -> float | None:
    """The rival's time over kmlsh's, or None unless both ran."""
    times = [peer[key] for name, peer in match["peers"].items() if rival in (name, FASTEST)]
    return min(times) / match["ours"]["seconds"] if times and match["ours"] else None


def judge(target: Target, matches: Sequence[Record]) -> Record:
    played = [
        match
        for match in matches
        if match["job"] in target.jobs
        and match["level"] == TARGET_LEVEL
        and speed_up(match, target.rival)
    ]
    verdict: Record = {"title": target.title, "rival": target.rival}
    verdict |= {"target_mean": target.mean, "target_each": target.each}
    if not played:
        return verdict | {"verdict": "not run"}
    ratios, at_level = (
        [speed_up(match, target.rival, key) or math.nan for match in played]
        for key in ("seconds", "level_seconds")
    )
    mean = geometric_mean(ratios)
    if any(match["ours"]["recall"] < TARGET_LEVEL - RECALL_TOLERANCE for match in played):
        word = "recall too low"
    elif len(played) < len(SETS) * len(target.jobs):
        word = "incomplete"
    else:
        word = "met" if mean >= (target.mean or 0) and min(ratios) >= target.each else "missed"
    figures = {"mean": mean, "least": min(ratios), "mean_at_level": geometric_mean(at_level)}
    return verdict | figures | {"verdict": word}


def sweep_curves(swept: Sequence[Record], job: Job) -> dict[str, list[Record]]:
    """Each peer's frontier of recall and seconds, over all its builds."""
    points: dict[str, list[Record]] = {}
    for record in swept:
        points.setdefault(record["contender"], []).extend(whole_job_points(record, job))
    return {
        name: [{key: p[key] for key in ("recall", "seconds")} for p in curve.frontier(measured)]
        for name, measured in points.items()
        if measured
    }


def _entry(record: Record, point: Record) -> Record:
    build = record["build"]
    swept = build.get("from_sweep", False)
    return point | {
        "parameters": record["parameters"],
        "build_seconds": build["cpu_seconds"] / THREADS if swept else build["seconds"],
        "build_from_sweep": swept,
        "peak_bytes": build["peak"],
        "busy": record["other_load"] > BUSY_CORES,
    }
