"""The summary as a Markdown page."""

import math

from ..pages import table as markdown_table
from . import curve, product, store
from .jobs import FASTEST, JOBS, LEVELS, TARGET_LEVEL, Job
from .peers import PEERS
from .store import Record
from .summary import speed_up

ABSENT = "-"

NOTES = """\
A speed-up is the peer's time over kmlsh's at the recall that kmlsh was measured at; below 1 is a
loss. *At the level* is stricter: the peer need only reach the level, while kmlsh pays for its
overshoot. For a radius, recall is the lower of pair recall and mean recall per row. Joins include
all building. `≈` marks a join whose search time was scaled up from a sample of rows, or a build
time taken from the sweep. `!` marks a time taken while other programs were running. Peak memory
is the whole process's, input included, up to the end of the build (for kmlsh's joins, of the join).
[The method](../../benchmarks/README.md) has the rest."""


def title_of(contender: str) -> str:
    return PEERS[contender].title if contender in PEERS else contender


def page(summary: Record) -> str:
    versions = ", ".join(f"{title_of(n)} {v}".strip() for n, v in summary["versions"].items())
    parts = [
        "# Benchmark results",
        f"Written by `python -m benchmarks.compare`, on {summary['threads']} threads of: "
        f"{summary['machine']}. Versions: {versions}.",
        NOTES,
        f"## Targets, at recall {TARGET_LEVEL}",
        targets_table(summary),
        *_sweep_state(summary["builds"]),
        "## Data and radii",
        _radii_table(summary["sets"]),
    ]
    for job in JOBS.values():
        parts += _job_section(summary, job)
    return "\n\n".join(parts) + "\n"


def targets_table(summary: Record) -> str:
    return markdown_table(
        ["job", "against", "geometric mean", "target", "worst", "floor", "mean at the level", ""],
        (
            [target["title"], title_of(target["rival"])]
            + [
                _ratio(target.get(key))
                for key in ("mean", "target_mean", "least", "target_each", "mean_at_level")
            ]
            + [target["verdict"]]
            for target in summary["targets"]
        ),
    )


def matches_table(summary: Record, job: Job) -> str:
    """One row for each level and set, or nothing if the job has not been run."""
    rivals = ["faiss-ivfflat", *(["pynndescent"] if job.name == "graph" else [])]
    rows = []
    for match in _matches(summary, job):
        ours, size = match["ours"], summary["sets"][match["set"]]["queries"]
        fastest = next(iter(match["peers"]), None)
        rows.append(
            [
                f"{match['level']:g}",
                match["set"],
                _speed(job, ours, size) if ours else ABSENT,
                _recall(job, ours) if ours else ABSENT,
                title_of(fastest) if fastest else ABSENT,
                _speed(job, match["peers"][fastest], size) if fastest else ABSENT,
                _ratio(speed_up(match, FASTEST)),
                _ratio(speed_up(match, FASTEST, "level_seconds")),
                *(_ratio(speed_up(match, rival)) for rival in rivals),
            ]
        )
    recall = "its recall" if job.k else "its recall: pairs, rows"
    header = ["level", "set", "kmlsh", recall, FASTEST, "peer", "speed-up", "at the level"]
    return (
        markdown_table(header + [f"over {title_of(rival)}" for rival in rivals], rows)
        if rows
        else ""
    )


def _job_section(summary: Record, job: Job) -> list[str]:
    parts = []
    if table := matches_table(summary, job):
        parts += [table, _folded("Each contender that was timed", _details_table(summary, job))]
    if any(curves.get(job.name) for curves in summary["curves"].values()):
        caption = "Every peer in the sweep (CPU time over threads, on fewer rows)"
        parts += [_folded(caption, _sweep_table(summary, job)), f"![{job.title}]({job.name}.png)"]
    return [f"## {job.title}", *parts] if parts else []


def _matches(summary: Record, job: Job) -> list[Record]:
    matches = [match for match in summary["matches"] if match["job"] == job.name]
    return sorted(matches, key=lambda match: (match["level"] != TARGET_LEVEL, match["level"]))


def _details_table(summary: Record, job: Job) -> str:
    rows = []
    for match in _matches(summary, job):
        ours = {product.NAME: match["ours"]} if match["ours"] else {}
        for name, entry in (ours | match["peers"]).items():
            build = f"{'≈' * entry['build_from_sweep']}{entry['build_seconds']:.1f} s"
            parameters = entry["parameters"] | entry.get("setting", {})
            rows.append(
                [
                    f"{match['level']:g}",
                    match["set"],
                    title_of(name),
                    _speed(job, entry, summary["sets"][match["set"]]["queries"]),
                    f"{entry['recall']:.3f}",
                    build if entry["build_seconds"] >= 0.001 else ABSENT,
                    f"{entry['peak_bytes'] / 2**20:,.0f} MiB",
                    store.label(parameters).replace(",", ", "),
                ]
            )
    header = ["level", "set", "contender", "speed", "recall", "build", "peak memory", "parameters"]
    return markdown_table(header, rows)


def _sweep_table(summary: Record, job: Job) -> str:
    rows = []
    for name, peer in PEERS.items():
        cells = []
        for data, curves in summary["curves"].items():
            points, size = curves[job.name].get(name, []), summary["sets"][data]["queries"]
            times = [curve.seconds_at(points, level) for level in LEVELS]
            values = [
                ABSENT if t == math.inf else _figure(t if job.join else size / t) for t in times
            ]
            cells.append(" / ".join(values))
        rows.append([peer.title, *cells])
    levels = " / ".join(map(str, LEVELS))
    return markdown_table(
        [f"{'seconds' if job.join else 'queries/s'} at {levels}", *summary["sets"]], rows
    )


def _sweep_state(builds: Record) -> list[str]:
    if all(done == total for peers in builds.values() for done, total in peers.values()):
        return []
    rows = (
        [peer.title, *("{} of {}".format(*peers[name]) for peers in builds.values())]
        for name, peer in PEERS.items()
    )
    caveat = (
        '**The sweep is partial.** "Fastest peer" is the fastest of the builds counted below, so '
        "those speed-ups and their verdicts can still fall."
    )
    return [caveat, markdown_table(["builds swept", *builds], rows)]


def _radii_table(sets: Record) -> str:
    return markdown_table(
        ["set", "job", "radius", "mean neighbours", "most", "rows with any"],
        (
            [
                f"{name}, {data['rows']:,} x {data['dimension']} {data['dtype']}, {data['metric']}",
                JOBS[job].title,
                f"{spread['radius']:g}",
                f"{spread['mean']:.3g}",
                f"{spread['most']:,}",
                f"{spread['share_with_any']:.0%}",
            ]
            for name, data in sets.items()
            for job, spread in data["radii"].items()
        ),
    )


def _speed(job: Job, entry: Record, queries: int) -> str:
    seconds = entry["seconds"]
    if job.one_at_a_time:
        text = f"{_figure(seconds * 1e6)} µs, p99 {_figure(entry['p99_seconds'] * 1e6)}"
    elif job.join:
        text = f"{'≈' * entry['scaled']}{_figure(seconds)} s"
    else:
        text = f"{_figure(queries / seconds)}/s"
    return f"{text} !" if entry["busy"] else text


def _recall(job: Job, entry: Record) -> str:
    if job.k:
        return f"{entry['recall']:.3f}"
    return f"{entry['pair_recall']:.3f}, {entry['row_recall']:.3f}"


def _figure(value: float) -> str:
    """Three significant digits, with no exponent for large numbers."""
    return f"{float(f'{value:.3g}'):,.0f}" if value >= 100 else f"{value:.3g}"


def _ratio(ratio: float | None) -> str:
    return ABSENT if ratio is None else f"{_figure(ratio)}x"


def _folded(caption: str, content: str) -> str:
    return f"<details><summary>{caption}</summary>\n\n{content}\n\n</details>"
