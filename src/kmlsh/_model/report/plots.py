"""The report's figures. They use no pyplot, so they open no window and leave no state behind."""

from collections.abc import Callable, Sequence
from dataclasses import astuple
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, PercentFormatter

from kmlsh._model.report.phrases import digits, duration
from kmlsh._model.report.summary import Cost, Predictions, Share, Summary

# Okabe and Ito's colours, with a dash for each so that the lines also differ in grey.
_INK = "#1b1f24"
_BLUE = "#0072b2"
_PREDICTORS = {
    "nominal": ("plain formula", "#d55e00", ":"),
    "fitted": ("fitted model", _BLUE, "-"),
}
_VOTE_STYLES = [(_INK, "o"), (_BLUE, "s"), ("#009e73", "^"), ("#d55e00", "v")]


class Plot(NamedTuple):
    heading: str
    caption: str
    draw: Callable[[Axes, Summary], None]
    needs_pairs: bool = False

    def figure(self, summary: Summary) -> Figure:
        figure = Figure(figsize=(4.8, 3.8), layout="constrained")
        axes = figure.subplots()
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(color="#e6e8eb")
        axes.set_axisbelow(True)
        self.draw(axes, summary)
        if axes.get_legend_handles_labels()[1]:  # curves can fill any corner of the axes
            figure.legend(loc="outside lower center", ncols=3, fontsize=8.5, frameon=False)
        return figure


def _misses(axes: Axes, summary: Summary) -> None:
    curve = summary.curve()
    missed = [Share(1 - x.value, 1 - x.high, 1 - x.low) for p in curve if (x := p.coverage)]
    models = [
        Predictions(*(None if value is None else 1 - value for value in astuple(x.coverage_model)))
        for x in curve
    ]
    floor = _axis_of_misses(axes, summary, [x.value for x in missed])
    _against_tables(axes, summary, missed, models)
    if none := [m for m, x in enumerate(missed, 1) if not x.value]:
        axes.plot(
            none, [floor] * len(none), "v", color=_INK, ms=4, clip_on=False, label="none missed"
        )


def _axis_of_misses(axes: Axes, summary: Summary, missed: Sequence[float]) -> float:
    """Gives the axis's lower end, which stands for no miss at all."""
    least = min(filter(None, missed), default=1 / summary.queries.neighbour_pairs)
    floor = min(least / 3, 0.03)
    axes.set(ylabel="neighbours missed", yscale="log", ylim=(floor, 1.3))
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 3) if floor > 3e-4 else (1,)))
    axes.yaxis.set_major_formatter(_as_percent)
    axes.yaxis.set_minor_formatter(NullFormatter())
    return floor


def _as_percent(value: float, _: object) -> str:
    return f"{digits(100 * value)}%"


def _by_time(axes: Axes, summary: Summary) -> None:
    _tables_and_links(axes, summary, lambda cost, _: cost.seconds)
    axes.set_xlabel("time a query")
    axes.xaxis.set_major_formatter(lambda value, _: duration(value * (1 + 1e-9)))


def _by_candidates(axes: Axes, summary: Summary) -> None:
    _tables_and_links(axes, summary, lambda _, fraction: fraction.value)
    axes.set_xlabel("candidate fraction")
    axes.xaxis.set_major_formatter(_as_percent)


def _tables_and_links(axes: Axes, summary: Summary, place: Callable[[Cost, Share], float]) -> None:
    curve, own = summary.curve(), summary.search
    tables = [
        (place(x.cost, curve[x.m - 1].candidate_fraction), 1 - x.recall.value, x.m)
        for x in summary.table_costs
        if x.recall
    ]
    links = sorted(
        (x.target, place(x.cost, x.candidate_fraction), 1 - x.recall.value)
        for x in summary.recall_costs
        if x.recall and x.cost and not x.exact
    )
    assert own.recall is not None
    assert summary.cost is not None
    ours = place(summary.cost, own.candidate_fraction), 1 - own.recall.value
    missed = [ours[1], *(y for _, y, _ in tables), *(y for _, _, y in links)]
    floor = _axis_of_misses(axes, summary, missed)

    def line(marks: list[tuple[float, float, str]], colour: str, label: str, side: int) -> None:
        xs, ys = [x for x, _, _ in marks], [max(y, floor) for _, y, _ in marks]
        axes.plot(xs, ys, "o-", color=colour, ms=3.5, lw=1, label=label, clip_on=False)
        for x, y, (_, _, text) in zip(xs, ys, marks, strict=True):
            how: dict[str, Any] = {"textcoords": "offset points", "fontsize": 8.5, "color": colour}
            offset = (7 * side, 7 * side) if y > floor else (12, 8)  # clear of the axis
            axes.annotate(text, (x, y), offset, ha="center", va="center", **how)

    line([(x, y, str(m) * (m.bit_count() == 1)) for x, y, m in tables], _INK, "m tables", 1)
    if links:
        line([(x, y, f"{aim:g}") for aim, x, y in links], _BLUE, "links, for a recall", -2)
    ring: dict[str, Any] = {"ms": 11, "mfc": "none", "mew": 1.5, "clip_on": False}
    axes.plot(ours[0], max(ours[1], floor), "o", color="#d55e00", label="this index", **ring)
    axes.set_xscale("log")
    axes.margins(x=0.12)
    low, high = axes.get_xlim()
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 100 * low else (1,)))
    axes.xaxis.set_minor_formatter(NullFormatter())


def _cost(axes: Axes, summary: Summary) -> None:
    curve = summary.curve()
    measured = [point.candidate_fraction for point in curve]
    _against_tables(axes, summary, measured, [point.candidate_fraction_model for point in curve])
    axes.set(ylabel="candidate fraction", ylim=(0, None))
    axes.yaxis.set_major_formatter(PercentFormatter(1))


def _against_tables(
    axes: Axes, summary: Summary, measured: Sequence[Share], models: Sequence[Predictions]
) -> None:
    tables = np.arange(1, len(measured) + 1)
    values, lows, highs = np.array([(x.value, x.low, x.high) for x in measured]).T
    axes.vlines(tables, lows, highs, color=_INK, linewidth=1, zorder=3)
    axes.plot(tables, values, "o", color=_INK, ms=3.5, label="measured", zorder=3)
    for name, (label, colour, dash) in _PREDICTORS.items():
        predicted = [getattr(model, name) for model in models]
        if predicted[0] is not None:
            axes.plot(tables, predicted, color=colour, ls=dash, lw=1.8, label=label)
    axes.axvspan(0.5, summary.fit.tables + 0.5, color="#eef1f5", zorder=0)
    axes.set(xlabel="tables, m", xlim=(0.5, len(tables) + 0.5))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1, steps=[1, 2, 4, 5, 10]))


def _trade_off(axes: Axes, summary: Summary) -> None:
    for l, (colour, marker) in enumerate(_VOTE_STYLES, start=1):
        curve = [
            (x.candidate_fraction.value, x.coverage.value) for x in summary.curve(l) if x.coverage
        ]
        if curve:
            label = "1 vote" if l == 1 else f"{l} votes"
            axes.plot(*np.array(curve).T, color=colour, marker=marker, ms=3, lw=1, label=label)
    axes.set(xlabel="candidate fraction", ylabel="coverage", xlim=(0, None), ylim=(-0.03, 1.03))
    axes.xaxis.set_major_locator(MaxNLocator(5))
    axes.xaxis.set_major_formatter(PercentFormatter(1))


def _spread(axes: Axes, summary: Summary) -> None:
    assert summary.recall_spread is not None
    counts, edges = summary.recall_spread.counts, np.array(summary.recall_spread.edges)
    bars = axes.bar(edges[:-1], counts, np.diff(edges) * 0.85, color=_BLUE)
    axes.bar_label(bars, [f"{count:,}" if count else "" for count in counts], fontsize=8)
    axes.set(xlabel="recall of a query, rounded down", ylabel="queries")
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))


def _cells(axes: Axes, summary: Summary) -> None:
    assert summary.cell_sizes is not None
    axes.stairs(summary.cell_sizes.counts, summary.cell_sizes.edges, fill=True, color=_BLUE)
    axes.set(xlabel="rows in a cell", ylabel="cells, over all tables")
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))


MISSES = Plot(
    "Neighbours missed by m cells",
    "One minus the coverage, on a logarithmic scale; lower is better. Bars are 95% intervals. Only "
    "the shaded tables went into the fit.",
    _misses,
    needs_pairs=True,
)
COST = Plot(
    "Rows checked in m cells",
    "The share of the whole data set that a query has to check. It grows more slowly than m "
    "where a query's cells overlap.",
    _cost,
)
BY_TIME = Plot(
    "Misses against time",
    "Down and to the left is better. Tables are marked with m, and links with the recall that was "
    "asked for. A mark on the lower edge missed nothing.",
    _by_time,
)
BY_CANDIDATES = Plot(
    "Misses against rows checked",
    "The same indexes, by their measured candidate fraction. A row that several tables offer "
    "counts once here.",
    _by_candidates,
)
TRADE_OFF = Plot(
    "Coverage against its cost",
    "Each mark adds a table; up and to the left is better. Asking for more votes leaves fewer "
    "candidates, and needs more tables for the same coverage.",
    _trade_off,
    needs_pairs=True,
)
SPREAD = Plot(
    "Recall from query to query",
    "What the index's own search found. A good mean can hide queries that lose most of their "
    "neighbours. Queries with none are left out.",
    _spread,
    needs_pairs=True,
)
CELLS = Plot(
    "Cell sizes",
    "The model takes all cells to be equally full. Queries fall more often into the fuller ones, "
    "which raises the cost.",
    _cells,
)
