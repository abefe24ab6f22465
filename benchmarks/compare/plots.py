"""Recall against speed: the peers' curves from the sweep, and kmlsh's points from the final."""

from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from .jobs import Job
from .peers import PEERS
from .store import Record

RECALL_TICKS = (0.8, 0.9, 0.95, 0.98, 0.99, 0.995)
COLOURS = [*(f"C{number}" for number in range(10)), "navy"]
LOWEST_RECALL, HIGHEST_RECALL = 0.75, 0.997


def draw(summary: Record, job: Job, path: Path) -> None:
    sets = [name for name, curves in summary["curves"].items() if curves[job.name]]
    columns = min(len(sets), 3)
    rows = -(-len(sets) // columns)
    figure = Figure(figsize=(12, 3.3 * rows + 1), layout="constrained")
    legend: dict[object, Line2D] = {}
    for position, name in enumerate(sets, start=1):
        axes = figure.add_subplot(rows, columns, position)
        _draw_set(axes, summary, job, name)
        legend |= {line.get_label(): line for line in axes.get_lines()}
    figure.suptitle(f"{job.title} (higher is faster; peers by CPU time, kmlsh by the clock)")
    handles = list(legend.values())
    figure.legend(handles=handles, loc="outside lower center", ncols=5, frameon=False)
    figure.savefig(path, dpi=90)


def _draw_set(axes: Axes, summary: Record, job: Job, name: str) -> None:
    size = summary["sets"][name]["queries"]

    def plot(points: list[Record], **style: object) -> None:
        shown = [point for point in points if point["recall"] >= LOWEST_RECALL]
        if shown:
            recalls = [min(point["recall"], HIGHEST_RECALL) for point in shown]
            speeds = [point["seconds"] if job.join else size / point["seconds"] for point in shown]
            axes.plot(recalls, speeds, **style)  # type: ignore[arg-type]

    for number, peer in enumerate(PEERS.values()):
        points = summary["curves"][name][job.name].get(peer.name, [])
        plot(
            points,
            label=peer.title,
            color=COLOURS[number],
            marker="osD^v<>PhXp"[number],
            markersize=3.5,
        )
    matches = [m for m in summary["matches"] if (m["set"], m["job"]) == (name, job.name)]
    ours = [match["ours"] for match in matches if match["ours"]]
    plot(ours, label="kmlsh", color="black", marker="*", markersize=13)
    axes.set(
        title=name, xscale="logit", yscale="log", xlim=(LOWEST_RECALL, HIGHEST_RECALL + 0.0004)
    )
    axes.set_xlabel("recall" if job.k else "lower of pair recall and recall per row")
    axes.set_ylabel("seconds, build included" if job.join else "queries a second")
    axes.set_xticks(RECALL_TICKS, [f"{tick:g}" for tick in RECALL_TICKS])
    axes.set_xticks([], minor=True)
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 3)))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,g}"))
    axes.yaxis.set_minor_formatter(NullFormatter())
    axes.yaxis.set_inverted(job.join)
    axes.grid(alpha=0.3)
