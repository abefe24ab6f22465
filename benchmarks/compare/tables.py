"""The summary as a Markdown page."""

from ..pages import table as markdown_table
from . import product, store
from .jobs import JOBS, MAIN_LEVEL, Job
from .peers import PEERS
from .store import Record
from .summary import speed_up

ABSENT = "-"

NOTES = """\
A speed-up is the peer's time over kmlsh's; below 1 is a loss. The peer's time is interpolated to
exactly the level, while kmlsh pays for all that it finds beyond it. Each recall is the contender's
own, at the setting that was timed. For a radius it is the lower of pair recall and mean recall per
row. Joins include all building. `≈` marks a join whose search time was scaled up from a sample of
rows, or a build time taken from the sweep. `!` marks a time taken while other programs ran.
`≤` marks a peer that passed the recall at its lowest setting, and so paid for more than was asked.
Memory is the whole process's peak, input included, up to the end of the build or of a whole join.
In the first table, build time and memory are those of the same peers over kmlsh's.
Where kmlsh falls *short* of the recall it gets no speed-up, and the set is in no mean.

`sift` is made from wallpapers, and is not SIFT1M. `words256` has queries from another source than
its rows. `pipnn` is the package on PyPI, and not the code of PiPNN's authors.
[The method]({method}) has the rest."""


def title_of(contender: str) -> str:
    return PEERS[contender].title if contender in PEERS else contender


def page(summary: Record, method: str) -> str:
    versions = ", ".join(f"{title_of(n)} {v}".strip() for n, v in summary["versions"].items())
    parts = [
        "# Benchmark results",
        f"Written by `python -m benchmarks.compare`, on {summary['threads']} threads of: "
        f"{summary['machine']}. Versions: {versions}.",
        NOTES.format(method=method),
        f"## At recall {MAIN_LEVEL}",
        headlines_table(summary),
        *_sweep_state(summary["builds"]),
        "## Data and radii",
        _radii_table(summary["sets"]),
    ]
    for job in JOBS.values():
        parts += _job_section(summary, job)
    return "\n\n".join(parts) + "\n"


def headlines_table(summary: Record) -> str:
    return markdown_table(
        ["job", "against", "sets", "geometric mean", "worst set", "build time", "memory", "short"],
        (
            [
                line["title"],
                " or ".join(map(title_of, line["rivals"])),
                line["n_sets"],
                _ratio(line["mean"]),
                f"{_ratio(line['worst'][0])}, {line['worst'][1]}",
                _ratio(line["build"]),
                _ratio(line["memory"]),
                ", ".join(line["short"]) or ABSENT,
            ]
            for line in summary["headlines"]
            if line["n_sets"]
        ),
    )


def matches_table(summary: Record, job: Job) -> str:
    """A row for each contender that was timed, or nothing if the job has not been run."""
    rows = []
    for match in _matches(summary, job):
        ours = {product.NAME: match["ours"]} if match["ours"] else {}
        for name, entry in (ours | match["peers"]).items():
            build = f"{'≈' * entry['build_from_sweep']}{entry['build_seconds']:.1f} s"
            parameters = entry["parameters"] | entry.get("setting", {})
            level = "" if match["level"] == MAIN_LEVEL else f" at {match['level']:g}"
            rows.append(
                [
                    f"**{match['set']}**{level}" if name == product.NAME or not ours else "",
                    title_of(name),
                    _speed(job, entry, summary["sets"][match["set"]]["queries"]),
                    "≤" * entry.get("overshoots", False) + _ratio(speed_up(match, [name])),
                    f"{entry['recall']:.3f}" + ", **short**" * entry.get("falls_short", False),
                    build if entry["build_seconds"] >= 0.001 else ABSENT,
                    f"{entry['peak_bytes'] / 2**20:,.0f} MiB",
                    store.label(parameters).replace(",", ", "),
                ]
            )
    header = [
        "set",
        "contender",
        "speed",
        "kmlsh's speed-up",
        "recall",
        "build",
        "memory",
        "setting",
    ]
    return markdown_table(header, rows) if rows else ""


def _job_section(summary: Record, job: Job) -> list[str]:
    parts = []
    if table := matches_table(summary, job):
        parts.append(table)
    if any(curves.get(job.name) for curves in summary["curves"].values()):
        parts.append(f"![{job.title}: every peer in the sweep]({job.name}.png)")
    return [f"## {job.title}", *parts] if parts else []


def _matches(summary: Record, job: Job) -> list[Record]:
    matches = [match for match in summary["matches"] if match["job"] == job.name]
    return sorted(matches, key=lambda match: (match["level"] != MAIN_LEVEL, match["level"]))


def _sweep_state(builds: Record) -> list[str]:
    if all(done == total for peers in builds.values() for done, total in peers.values()):
        return []
    rows = (
        [peer.title, *("{} of {}".format(*peers[name]) for peers in builds.values())]
        for name, peer in PEERS.items()
    )
    caveat = (
        '"Fastest peer" is the fastest of the builds counted below. They were chosen for doing '
        "well on the pilot sets, or for leading an earlier sweep, and another may be faster."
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


def _figure(value: float) -> str:
    """Three significant digits, with no exponent for large numbers."""
    return f"{float(f'{value:.3g}'):,.0f}" if value >= 100 else f"{value:.3g}"


def _ratio(ratio: float | None) -> str:
    return ABSENT if ratio is None else f"{_figure(ratio)}x"
