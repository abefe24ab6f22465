"""The report's figures. They use no pyplot, so they open no window and leave no state behind."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from kmlsh._report.summary import Predictions, Share, Summary

# Okabe and Ito's colours, with a dash for each so that the lines also differ in grey.
_INK = "#1b1f24"
_BLUE = "#0072b2"
_PREDICTORS = {
    "nominal": ("model, nominal d", "#d55e00", ":"),
    "fitted": ("model, fitted", "#009e73", "--"),
    "beta": ("Beta mixture", _BLUE, "-"),
}
_VOTE_STYLES = [(_INK, "o"), (_BLUE, "s"), ("#009e73", "^"), ("#d55e00", "v")]


class Plot(NamedTuple):
    name: str
    heading: str
    caption: str
    draw: Callable[[Axes, Summary], None]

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


def plots_for(summary: Summary) -> list[Plot]:
    """The plots for which the summary has data."""
    has_tables, has_neighbours = bool(summary.curves), summary.queries.neighbour_pairs > 0
    offered = [
        (COVERAGE, has_tables and has_neighbours),
        (COST, has_tables),
        (TRADE_OFF, has_tables and has_neighbours),
        (SPREAD, has_tables and has_neighbours),
        (CELLS, has_tables),
    ]
    return [plot for plot, has_data in offered if has_data]


def _coverage(axes: Axes, summary: Summary) -> None:
    curve = summary.curve()
    measured = [point.coverage for point in curve if point.coverage]
    _against_tables(axes, summary, measured, [point.coverage_model for point in curve])
    if summary.queries.radius is not None:
        per_query = [x.coverage_per_query.value for x in curve if x.coverage_per_query]
        tables = [point.m for point in curve]
        axes.plot(tables, per_query, "x", color="#6b7280", ms=4, label="measured, per query")
    axes.set(ylabel="coverage", ylim=(-0.03, 1.03))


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
            marker = "D" if len(tables) == 1 else ""
            axes.plot(tables, predicted, color=colour, ls=dash, marker=marker, lw=1.8, label=label)
    if summary.fit and summary.fit.tables > 1:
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


COVERAGE = Plot(
    "coverage",
    "Coverage against tables",
    "The share of true neighbours that share a cell with the query in one of the first m tables. "
    "Bars are 95% intervals. Only the shaded tables went into the fits.",
    _coverage,
)
COST = Plot(
    "candidate-fraction",
    "Candidate fraction against tables",
    "The share of the whole data set that a query has to check. It grows more slowly than m "
    "where a query's cells overlap.",
    _cost,
)
TRADE_OFF = Plot(
    "trade-off",
    "Coverage against its cost",
    "Each mark adds a table; up and to the left is better. Asking for more votes leaves fewer "
    "candidates, and needs more tables for the same coverage.",
    _trade_off,
)
SPREAD = Plot(
    "recall-spread",
    "Recall from query to query",
    "What the index's own search found. A good mean can hide queries that lose most of their "
    "neighbours. Queries with none are left out.",
    _spread,
)
CELLS = Plot(
    "cell-sizes",
    "Cell sizes",
    "The model takes all cells to be equally full. Queries fall more often into the fuller ones, "
    "which raises the cost.",
    _cells,
)
