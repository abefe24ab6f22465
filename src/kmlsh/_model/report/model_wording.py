"""What a report says of m tables and the model. Errors are taken between the figures as shown."""

import math
from collections.abc import Callable
from typing import NamedTuple

from kmlsh._model.report.phrases import (
    Heading,
    Listing,
    Part,
    counted,
    digits,
    floored,
    share,
    time_and_memory,
)
from kmlsh._model.report.predictions import MAX_PREDICTED_TABLES
from kmlsh._model.report.summary import Point, Predictions, Share, Summary, TablesNeeded
from kmlsh._rows.metric import Metric
from kmlsh._tables.table import TABLES_WITH_CODES

# A prediction further than this from the measured coverage is called a failure.
_TOLERANCE = 0.05
_WIDEST_RATIO = 1_000
_HEADING = Heading("How well does the model predict the union of m cells?")
_NOT_FOR_PRODUCTS = (
    "The model does not apply to inner product. It describes a ball around the query, which the "
    "query's cells cover; the rows with the largest products lie far out in the query's direction, "
    "and need not be near it."
)


class Quantity(NamedTuple):
    """Coverage or candidate fraction: where a point has it, and how it is written."""

    name: str
    of: Callable[[Point], tuple[Share | None, Predictions]]
    decimals: int
    is_cost: bool

    def rounded(self, value: float) -> float:
        return round(value, self.decimals) if self.is_cost else floored(value)

    def text(self, value: float | None) -> str:
        if self.is_cost and value is not None:
            return f"{value:.{self.decimals - 2}%}"
        return share(value)

    def worst(self, summary: Summary, predictor: str) -> tuple[float, int] | None:
        """The largest error beyond the fitted tables, and the m at which it is."""
        errors = []
        for point in summary.curve()[summary.fit.tables :]:
            measured, model = self.of(point)
            if measured and (value := getattr(model, predictor)) is not None:
                errors.append((abs(self.rounded(value) - self.rounded(measured.value)), point.m))
        return max(errors, default=None)


COVERAGE = Quantity("coverage", lambda x: (x.coverage, x.coverage_model), 3, False)


def _cost_of(summary: Summary) -> Quantity:
    least = max(summary.curves[0].candidate_fraction.value, 1e-7)
    decimals = max(3, 1 - math.floor(math.log10(least / 2)))
    return Quantity(
        "candidate fraction",
        lambda x: (x.candidate_fraction, x.candidate_fraction_model),
        decimals,
        True,
    )


def verdict(summary: Summary) -> str:
    if Metric.named(summary.index.metric).is_product:
        return "The model does not apply to inner product."
    if (worst := COVERAGE.worst(summary, "fitted")) is None:
        return _calibration(summary)
    return (
        f"Fitted on {summary.fit.tables} clusterings of these rows, the model predicts the "
        f"recall of up to {summary.model_tables.count} with an error of at most {share(worst[0])}."
    )


def findings(summary: Summary) -> list[str]:
    if Metric.named(summary.index.metric).is_product:
        return [_NOT_FOR_PRODUCTS]
    return [part(summary) for part in (_tables, _nominal, _calibration)]


def explained(summary: Summary) -> list[Part]:
    if Metric.named(summary.index.metric).is_product:
        links = (
            "Links are still made by m tables. The rows are first turned inside out about their "
            "centre, which brings the longest together. Each is then linked to the nearest rows in "
            "its cells of m k-means clusterings, and a query walks those links by the product."
        )
        return [_HEADING, _NOT_FOR_PRODUCTS, links]
    if not summary.curves:  # as in the first release's report on an exact index
        return []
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
        _HEADING,
        "A *table* is one k-means clustering of the rows, and a *cell* is one of its clusters. "
        "A query's true neighbours lie in a *ball* around it. With *m* tables the query lies in m "
        "cells, and each cuts the ball elsewhere. A row gets a *vote* from each of those cells "
        "that holds it. *Coverage* is the share of the ball's rows that have at least *l* votes; "
        "with l = 1 it is the recall of the cells' union.",
        "The *plain formula* *p(m, l, d)* gives the coverage if the ball and the cells are cubes "
        "in *d* dimensions. It takes the *ratio* of the ball's width to a cell's to be 1. Likewise "
        f"*u(m, d)*, the union's volume in cells, gives the candidate fraction. {_ball(summary)}",
        source,
    ]


def _ball(summary: Summary) -> str:
    metric = Metric.named(summary.index.metric)
    if metric.takes_bits:
        return (
            "Rows of bits fill no volume, so here the cubes are only a likeness, with d the number "
            "of bits. The fitted model counts votes, and needs no cubes."
        )
    if not metric.sums_squares:
        return f"Under {metric} the ball is a cube indeed."
    return f"Under {metric} the ball is round, so the cube stands in for it."


def predicted(summary: Summary) -> list[str]:
    parts = _nominal, _calibration, _tables, _ties
    return [sentence for part in parts if (sentence := part(summary))]


def _tables(summary: Summary) -> str:
    reachable = [needed for needed in summary.tables_needed if needed.tables]
    beyond = [f"{needed.coverage:g}" for needed in summary.tables_needed if not needed.tables]
    sentences = []
    if reachable:
        counts = "; ".join(f"{x.tables:,} for {x.coverage:g} ({x.basis})" for x in reachable)
        sentences.append(f"Tables needed for a coverage: {counts}.")
    if beyond:
        sentences.append(
            f"For {' or '.join(beyond)}, look into more cells or use larger ones: "
            f"{MAX_PREDICTED_TABLES:,} such tables are not predicted to reach it."
        )
    sentences += filter(None, (_held_back(summary, needed) for needed in summary.tables_needed))
    if any(needed.basis == "predicted" for needed in reachable):
        last = summary.curve()[-1]
        sentences.append(
            f"A predicted count goes on from what is measured at {last.m} tables, not from the "
            "fitted figure, and is rough far beyond that."
        )
    return " ".join(sentences)


def _held_back(summary: Summary, needed: TablesNeeded) -> str:
    """Why more tables are needed than one of a radius's two averages suggests."""
    for point in summary.curve()[: needed.tables and needed.tables - 1]:
        if point.coverage is None or point.coverage_per_query is None:
            break
        (low, lagging), (high, leading) = sorted(
            [
                (point.coverage.value, "the share of all pairs"),
                (point.coverage_per_query.value, "the mean per query"),
            ]
        )
        if floored(low) < needed.coverage <= floored(high):
            return (
                f"At {counted(point.m, 'table')} {leading} reaches {needed.coverage:g}, but "
                f"{lagging} is only {share(low)}, and both must."
            )
    return ""


def _ties(summary: Summary) -> str:
    curve = summary.curve()
    if all(share(x.recall) == share(curve[x.m - 1].coverage) for x in summary.table_costs):
        return ""
    return (
        "The recall of a search can lie above the coverage, and is then listed beside it: any row "
        "that ties with the k-th counts as found, and a query whose cells hold fewer than k rows "
        "looks into more."
    )


def _nominal(summary: Summary) -> str:
    gaps = [
        (abs(floored(nominal) - floored(point.coverage.value)), point.m, nominal, point.coverage)
        for point in summary.curve()
        if point.coverage and (nominal := point.coverage_model.nominal) is not None
    ]
    if not gaps:
        return ""
    gap, m, nominal, measured = max(gaps)
    formula = f"The plain formula at the data's dimension, {summary.index.coordinates:,},"
    if gap <= _TOLERANCE:
        return f"{formula} holds here: it is within {share(gap)} of the measured coverage."
    failure = f"{formula} fails here: for {counted(m, 'table')} it predicts"
    if floored(nominal):
        return (
            f"{failure} a coverage of {share(nominal)} where {share(measured)} is measured. It "
            "takes the data to fill every dimension evenly, and the ball to be as wide as a cell."
        )
    return (
        f"{failure} next to nothing, where {share(measured)} is measured. A cube cuts the ball "
        "along all d axes, and loses a quarter of it on each. A k-means cell cuts along only a few "
        "directions, those in which the rows vary most, so the number of coordinates tells nothing."
    )


def _calibration(summary: Summary) -> str:
    if not summary.curves:
        return ""
    fit = summary.fit
    cubes, fitted = (COVERAGE.worst(summary, name) for name in ("cubes", "fitted"))
    if fit.coverage_parameters is None or cubes is None or fitted is None:
        return "The first tables found no neighbour, so there was nothing to fit the model to."
    d, ratio = fit.coverage_parameters["d"], fit.coverage_parameters["ratio"]
    width = f"of {digits(ratio)}" if ratio <= _WIDEST_RATIO else f"above {_WIDEST_RATIO:,}"
    grouping = f"sorts them into {len(fit.groups)} groups by their own ratio, and " * (
        len(fit.groups) > 1
    )
    return (
        f"With d = {digits(d)} and a ratio {width}, fitted on the first {fit.tables} tables, "
        f"the formula predicts the others within {share(cubes[0])}. But neighbours differ, so the "
        f"*fitted model* {grouping}gives each its own chance of a vote. From the same tables it "
        f"predicts the others within {share(fitted[0])}."
    )


def memory_note(summary: Summary) -> list[str]:
    sizes = [entry.cost.bytes for entry in summary.table_costs]
    if sizes == sorted(sizes):
        return []
    return [
        f"Up to {TABLES_WITH_CODES} tables each keep their own compact copy of the rows, for "
        "speed. More tables share one, so they take less memory."
    ]


def errors(summary: Summary) -> Listing:
    def worst(quantity: Quantity, predictor: str) -> str:
        found = quantity.worst(summary, predictor)
        return f"{quantity.text(found[0])} at m = {found[1]}" if found else "-"

    rows = [
        [quantity.name, worst(quantity, "nominal"), worst(quantity, "fitted")]
        for quantity in (COVERAGE, _cost_of(summary))
    ]
    caption = f"Worst error beyond the {summary.fit.tables} fitted tables"
    return Listing(caption, ["of", "plain formula", "fitted model"], rows)


def curve_tables(summary: Summary, l: int) -> list[Listing]:
    """Coverage and cost at ``l`` votes, for the m that were timed or are spoken of."""
    cost, timed = _cost_of(summary), {entry.m: entry for entry in summary.table_costs}
    worst = [x.worst(summary, name) for x in (COVERAGE, cost) for name in ("nominal", "fitted")]
    shown = {*timed, *(found[1] for found in worst if found)}
    per_query, ties = summary.queries.radius is not None, l == 1 and bool(_ties(summary))
    with_costs, coverages, costs = l == 1 and bool(timed), [], []
    for point in summary.curve(l):
        if timed and point.m not in shown:
            continue
        m, entry, model = str(point.m), timed.get(point.m), point.candidate_fraction_model
        fractions = point.candidate_fraction.value, model.nominal, model.fitted
        costs.append([m, *map(cost.text, fractions)])
        costs[-1] += time_and_memory(entry.cost if entry else None) * with_costs
        if (found := point.coverage) is not None:
            row = [m, share(found), f"{share(found.low)} - {share(found.high)}"]
            row += [share(point.coverage_per_query)] * per_query
            row += [share(point.coverage_model.nominal), share(point.coverage_model.fitted)]
            coverages.append(row + [share(entry.recall if entry else None)] * ties)
    votes = "" if l == 1 else f", at least {l} votes"
    header = [
        "m",
        "measured",
        "95% interval",
        *["per query"] * per_query,
        f"p(m, {l}, d)",
        "fitted",
    ]
    spent = ["m", "rows checked", "plain", "fitted", *["time", "memory"] * with_costs]
    listings = [
        Listing(f"Coverage{votes}", header + ["recall"] * ties, coverages),
        Listing(f"Cost{votes}", spent, costs),
    ]
    return [listing for listing in listings if listing.rows]
