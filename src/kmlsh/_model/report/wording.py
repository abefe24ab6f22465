"""A summary in plain words and in tables of text, shared by the page and the terminal.

A term is set between stars where it is defined. Recalls are rounded down, so that none seems to
reach a target that it misses, and errors are taken between the figures as they are shown.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from kmlsh._model.report.predictions import MAX_PREDICTED_TABLES
from kmlsh._model.report.summary import Point, Predictions, Share, Summary

# A prediction further than this from the measured coverage is called a failure.
_TOLERANCE = 0.05
_ALWAYS_LISTED = 8


class Heading(NamedTuple):
    text: str


class Listing(NamedTuple):
    caption: str
    header: list[str]
    rows: list[list[str]]


Part = str | Heading | Listing


class Quantity(NamedTuple):
    """Coverage or candidate fraction: where a point has it, and how it is written."""

    name: str
    of: Callable[[Point], tuple[Share | None, Predictions]]
    decimals: int
    is_cost: bool

    def rounded(self, value: float) -> float:
        return round(value, self.decimals) if self.is_cost else _floor(value)

    def text(self, value: float | None) -> str:
        if value is None:
            return "-"
        if self.is_cost:
            return f"{value:.{self.decimals - 2}%}"
        return f"{value:.0e}" if 0 < value < 1e-3 - 1e-11 else share(value)

    def worst(self, summary: Summary, predictor: str) -> tuple[float, int] | None:
        """The largest error beyond the fitted tables, and the m at which it is."""
        errors = []
        for point in summary.curve()[summary.fit.tables :]:
            measured, model = self.of(point)
            if measured and (value := getattr(model, predictor)) is not None:
                errors.append((abs(self.rounded(value) - self.rounded(measured.value)), point.m))
        return max(errors, default=None)


COVERAGE = Quantity("Coverage", lambda x: (x.coverage, x.coverage_model), 3, False)


def _cost_of(summary: Summary) -> Quantity:
    least = max(summary.curves[0].candidate_fraction.value, 1e-7)
    decimals = max(3, 1 - math.floor(math.log10(least / 2)))
    return Quantity(
        "Candidate fraction",
        lambda x: (x.candidate_fraction, x.candidate_fraction_model),
        decimals,
        True,
    )


def verdict(summary: Summary) -> str:
    recall, fit = summary.search.recall, summary.fit
    if recall is None:
        return _recall(summary)
    checks = percent(summary.search.candidate_fraction.value)
    found = f"{share(recall.value)} of {_wanted(summary)}"
    first = f"This index finds {found}, and checks {checks} of the rows."
    if (worst := COVERAGE.worst(summary, "fitted")) is None:
        return f"{first} {_calibration(summary)}"
    return (
        f"{first} Fitted on {fit.tables} clusterings of these rows, the model predicts the "
        f"recall of up to {summary.model_tables.count} with an error of at most {share(worst[0])}."
    )


def setting(summary: Summary) -> str:
    index, queries = summary.index, summary.queries
    asked = counted(queries.count, "query", "queries")
    if queries.stored_rows:
        asked = f"{counted(queries.count, 'stored row')} as queries, each leaving itself out"
    return (
        f"{counted(index.rows, 'row')} of dimension {index.dim:,}, {index.metric} distance. "
        f"Measured against exact search, on {asked}. Shares found are rounded down."
    )


def findings(summary: Summary) -> list[str]:
    """The recall, its cost, the tables for common targets, and how the model fares."""
    parts = _recall, _cost, _tables, _nominal, _calibration
    return [sentence.replace("*", "") for part in parts if (sentence := part(summary))]


def delivered(summary: Summary) -> list[Part]:
    index = summary.index
    shape = f"This index has {counted(index.n_tables, 'table')} of {counted(index.n_cells, 'cell')}"
    if index.exact:
        shape = "This index searches exactly: it skips no cell that could hold a neighbour."
    elif index.n_probes is None:
        shape = (
            "This index kept what many tables found as links between near rows, and each query "
            "walks those as far as it needs."
        )
    else:
        shape += f", and a query looks into {index.n_probes} of each table's."
    return [
        Heading("1. What does this index deliver, and at what cost?"),
        "A *table* is one k-means clustering of the rows, and a *cell* is one of its clusters. "
        f"{shape}",
        "*Recall* is the share of the true neighbours that a search finds. " + _recall(summary),
        "The rows that a query checks are its *candidates*, and their share of all rows is the "
        "*candidate fraction*. " + _cost(summary),
        *[_recall_costs(summary)] * bool(summary.recall_costs),
    ]


def _wanted(summary: Summary) -> str:
    k, radius = summary.queries.k, summary.queries.radius
    if k is None:
        return f"the neighbours within radius {radius:g}"
    return "the nearest neighbours" if k == 1 else f"the {k:,} nearest neighbours"


def _recall(summary: Summary) -> str:
    queries, search = summary.queries, summary.search
    if search.recall is None or search.recall_per_query is None:
        return (
            f"No query has a neighbour within radius {queries.radius:g}, so there is no recall "
            "to measure. Try a larger radius or more queries."
        )
    text = f"The index finds {with_interval(search.recall)} of {_wanted(summary)}."
    if queries.k is None:
        text += (
            f" That is over {counted(queries.neighbour_pairs, 'pair')}; the mean over the "
            f"{counted(queries.with_neighbours, 'query', 'queries')} with a neighbour is "
            f"{with_interval(search.recall_per_query)}."
        )
    if (at_build := summary.index.recall_at_build) is not None and not summary.index.exact:
        text += f" Its own estimate when it was built was {share(at_build.value)}."
    return text


def _candidates(summary: Summary, fraction: Share) -> int:
    return round(fraction.value * (summary.index.rows - summary.queries.stored_rows))


def _cost(summary: Summary) -> str:
    fraction = summary.search.candidate_fraction
    candidates = counted(_candidates(summary, fraction), "candidate")
    return f"A query has {candidates} on average, {percent(fraction.value)} of the rows."


def _recall_costs(summary: Summary) -> Listing:
    rows = [
        [
            f"{cost.target:g}",
            "exact" if cost.exact else COVERAGE.text(_value(cost.recall)),
            f"{_candidates(summary, cost.candidate_fraction):,}",
            percent(cost.candidate_fraction.value),
        ]
        for cost in summary.recall_costs
    ]
    header = ["recall asked for", "measured", "candidates", "of the rows"]
    return Listing("What a search planned for each recall costs on these rows", header, rows)


def explained(summary: Summary) -> list[Part]:
    tables = summary.model_tables
    cells = counted(tables.n_cells, "cell")
    source = f"Below are the index's own {tables.count} tables, one cell from each."
    if tables.own < tables.count:
        own = f"the index's {counted(tables.own, 'table')} and " * bool(tables.own)
        source = (
            f"Below are {own}{tables.count - tables.own} tables of {cells} that this report "
            "trained on the side, one cell from each. The index is unchanged."
        )
    return [
        Heading("2. How well does the model predict the union of m cells?"),
        "A query's true neighbours lie in a *ball* around it. With *m* tables the query lies in m "
        "cells, and each cuts the ball elsewhere. A row gets a *vote* from each of those cells "
        "that holds it. *Coverage* is the share of the ball's rows that have at least *l* votes; "
        "with l = 1 it is the recall of the cells' union.",
        "The *plain formula* *p(m, l, d)* gives the coverage if the ball and the cells are cubes "
        "in *d* dimensions. It takes the *ratio* of the ball's width to a cell's to be 1. Likewise "
        "*u(m, d)*, the union's volume in cells, gives the candidate fraction.",
        source,
    ]


def predicted(summary: Summary) -> list[str]:
    return [sentence for part in (_nominal, _calibration, _tables) if (sentence := part(summary))]


def _tables(summary: Summary) -> str:
    reachable = [
        f"{needed.tables:,} for {needed.coverage:g} ({needed.basis})"
        for needed in summary.tables_needed
        if needed.tables
    ]
    beyond = [f"{needed.coverage:g}" for needed in summary.tables_needed if not needed.tables]
    sentences = []
    if reachable:
        both = "" if summary.queries.radius is None else ", over pairs and per query alike"
        sentences.append(f"Tables needed for a coverage{both}: {'; '.join(reachable)}.")
    if beyond:
        sentences.append(
            f"For {' or '.join(beyond)}, look into more cells or use larger ones: "
            f"{MAX_PREDICTED_TABLES:,} such tables are not predicted to reach it."
        )
    return " ".join(sentences)


def _nominal(summary: Summary) -> str:
    gaps = [
        (
            abs(_floor(nominal) - _floor(point.coverage.value)),
            point.m,
            nominal,
            point.coverage.value,
        )
        for point in summary.curve()
        if point.coverage and (nominal := point.coverage_model.nominal) is not None
    ]
    if not gaps:
        return ""
    gap, m, nominal, measured = max(gaps)
    formula = f"The plain formula at the data's dimension, {summary.index.dim:,},"
    if gap <= _TOLERANCE:
        return f"{formula} holds here: it is within {share(gap)} of the measured coverage."
    return (
        f"{formula} fails here: for {counted(m, 'table')} it predicts a coverage of "
        f"{COVERAGE.text(nominal)} where {share(measured)} is measured. It takes the data to fill "
        "every dimension evenly, and the ball to be as wide as a cell."
    )


def _calibration(summary: Summary) -> str:
    if not summary.curves:  # as in the first release's report on an exact index
        return ""
    fit = summary.fit
    cubes, fitted = (COVERAGE.worst(summary, name) for name in ("cubes", "fitted"))
    if fit.coverage_parameters is None or cubes is None or fitted is None:
        return "The first tables found no neighbour, so there was nothing to fit the model to."
    d, ratio = fit.coverage_parameters["d"], fit.coverage_parameters["ratio"]
    grouping = f"sorts them into {len(fit.groups)} groups by their own ratio, and " * (
        len(fit.groups) > 1
    )
    return (
        f"With d = {d:.3g} and a ratio of {ratio:.3g}, fitted on the first {fit.tables} tables, "
        f"the formula predicts the others within {share(cubes[0])}. But neighbours differ, so the "
        f"*fitted model* {grouping}gives each its own chance of a vote. From the same tables it "
        f"predicts the others within {share(fitted[0])}."
    )


def errors(summary: Summary) -> Listing:
    def worst(quantity: Quantity, predictor: str) -> str:
        found = quantity.worst(summary, predictor)
        return f"{quantity.text(found[0])} at m = {found[1]}" if found else "-"

    rows = [
        [quantity.name.lower(), worst(quantity, "nominal"), worst(quantity, "fitted")]
        for quantity in (COVERAGE, _cost_of(summary))
    ]
    caption = f"Worst error beyond the {summary.fit.tables} fitted tables"
    return Listing(caption, ["of", "plain formula", "fitted model"], rows)


def curve_tables(summary: Summary, l: int) -> list[Listing]:
    """Coverage and candidate fraction at ``l`` votes. Long curves are thinned to round m."""
    listings = []
    for quantity in COVERAGE, _cost_of(summary):
        worst = [quantity.worst(summary, name) for name in ("nominal", "fitted")]
        spoken_of = {found[1] for found in worst if found} | {summary.model_tables.count}
        spoken_of |= {needed.tables or 0 for needed in summary.tables_needed}
        per_query = quantity is COVERAGE and summary.queries.radius is not None
        rows = []
        for point in summary.curve(l):
            measured, model = quantity.of(point)
            if measured and (_is_round(point.m) or point.m in spoken_of):
                text, mean = quantity.text, point.coverage_per_query
                bounds = f"{text(measured.low)} - {text(measured.high)}"
                rows.append([str(point.m), text(measured.value), bounds])
                rows[-1] += [text(_value(mean))] * per_query
                rows[-1] += [text(model.nominal), text(model.fitted)]
        header = ["m", "measured", "95% interval", *["per query"] * per_query, "plain", "fitted"]
        votes = "" if l == 1 else f", at least {l} votes"
        listings += [Listing(quantity.name + votes, header, rows)] * bool(rows)
    return listings


def _value(found: Share | None) -> float | None:
    return None if found is None else found.value


def _is_round(m: int) -> bool:
    """True for 1 to 8, 12, 16, 24, 32, 48, ..."""
    return m <= _ALWAYS_LISTED or m // (m & -m) <= 3


def _floor(value: float) -> float:
    return math.floor(1_000 * value + 1e-8) / 1_000


def share(value: float) -> str:
    return f"{_floor(value):.3f}"


def with_interval(found: Share) -> str:
    return f"{share(found.value)} (95% interval {share(found.low)} to {share(found.high)})"


def percent(fraction: float) -> str:
    return f"{100 * fraction:.2g}%" if fraction < 0.01 else f"{fraction:.1%}"


def counted(count: int, noun: str, plural: str | None = None) -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"
