"""Everything in the cache, boiled down to the figures that are published."""

from collections.abc import Sequence
from statistics import geometric_mean

from .. import machine
from . import curve, product, store
from .jobs import FASTEST, HEADLINES, JOBS, MAIN_LEVEL, THREADS, Headline, Job
from .peers import PEERS
from .ranking import whole_job_points
from .store import Record
from .workload import Workload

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
        "headlines": [headline(line, matches) for line in HEADLINES],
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

    A peer's `seconds` is interpolated to the level. Its recall is that of its setting just above.
    """
    ours = next(
        (_entry(r, r["points"][0]) for r in records if r["contender"] == product.NAME), None
    )
    if ours:
        ours["falls_short"] = ours["recall"] < level
    peers: Record = {}
    for record in records:
        name, points = record["contender"], record["points"]
        reaching = curve.cheapest_reaching(points, level)
        if name == product.NAME or reaching is None:
            continue
        entry = _entry(record, reaching) | {"seconds": curve.seconds_at(points, level)}
        entry["overshoots"] = level < min(point["recall"] for point in points) < 1
        peers[name] = min(entry, peers.get(name, entry), key=lambda entry: entry["seconds"])
    return {"ours": ours, "peers": dict(sorted(peers.items(), key=lambda kv: kv[1]["seconds"]))}


def speed_up(
    match: Record, rivals: Sequence[str] = (FASTEST,), cost: str = "seconds"
) -> float | None:
    """The fastest rival's cost over kmlsh's, or None unless both reached the recall."""
    ran = [p for name, p in match["peers"].items() if {name, FASTEST} & set(rivals)]
    if not (ran and match["ours"] and match["ours"][cost]) or match["ours"]["falls_short"]:
        return None
    return float(min(ran, key=lambda peer: peer["seconds"])[cost] / match["ours"][cost])


def headline(line: Headline, matches: Sequence[Record]) -> Record:
    """The speed-up's mean and worst, and the means of those same rivals' other costs."""
    matches = [m for m in matches if m["job"] in line.jobs and m["level"] == MAIN_LEVEL]

    def ratios(cost: str) -> list[tuple[float, str]]:
        return [(ratio, m["set"]) for m in matches if (ratio := speed_up(m, line.rivals, cost))]

    played = ratios("seconds")
    figures: Record = {
        "title": line.title,
        "rivals": line.rivals,
        "worst": min(played, default=None),
        "short": [m["set"] for m in matches if m["ours"] and m["ours"]["falls_short"]],
    }
    figures["n_sets"] = len({name for _, name in played})
    for name, cost in ("mean", "seconds"), ("build", "build_seconds"), ("memory", "peak_bytes"):
        found = [ratio for ratio, _ in ratios(cost)]
        figures[name] = geometric_mean(found) if found else None
    return figures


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
        "peak_bytes": max(build["peak"], point.get("peak", 0) if "graph" in record["job"] else 0),
        "busy": record["other_load"] > BUSY_CORES,
    }
