"""A summary in plain words and in tables of text, shared by the page and the terminal."""

from typing import NamedTuple

from kmlsh._report.predictions import MAX_PREDICTED_TABLES
from kmlsh._report.summary import Point, Predictions, Share, Summary, TablesNeeded

# A prediction further than this from the measured coverage is called a failure.
_TOLERANCE = 0.05
_ALWAYS_LISTED = 8


class Listing(NamedTuple):
    caption: str
    header: list[str]
    rows: list[list[str]]


def setting(summary: Summary) -> str:
    index, queries = summary.index, summary.queries
    parts = [f"{counted(index.rows, 'row')} of dimension {index.dim:,}, {index.metric} distance."]
    if not index.exact:
        probes = "probed as far as each query needs"
        if index.n_probes is not None:
            probes = f"{counted(index.n_probes, 'probe')} a table"
        parts.append(
            f"{counted(index.n_tables, 'table')} of {counted(index.n_cells, 'cell')}, {probes}."
        )
    if queries.stored_rows:
        parts.append(f"Measured on {counted(queries.count, 'stored row')}, each left out in turn.")
    else:
        parts.append(f"Measured on {counted(queries.count, 'query', 'queries')}.")
    return " ".join(parts)


def findings(summary: Summary) -> list[str]:
    """The recall, its cost, the tables for common targets, and how the model fares."""
    sentences = [_recall(summary), _cost(summary), _tables(summary), *_model(summary)]
    return [sentence for sentence in sentences if sentence]


def _recall(summary: Summary) -> str:
    queries, search = summary.queries, summary.search
    if search.recall is None or search.recall_per_query is None:
        return (
            f"No query has a neighbour within radius {queries.radius:g}, so there is no recall "
            "to measure. Try a larger radius or more queries."
        )
    recall = f"{percent(search.recall.value)} (95% interval {interval(search.recall)})"
    if queries.k is not None:
        nearest = "nearest neighbours" if queries.k == 1 else f"{queries.k:,} nearest neighbours"
        text = f"The index finds {recall} of the {nearest}."
    else:
        per_query = search.recall_per_query
        text = (
            f"The index finds {recall} of the {counted(queries.neighbour_pairs, 'neighbour')} "
            f"within radius {queries.radius:g}. The mean recall per query is "
            f"{percent(per_query.value)} ({interval(per_query)})"
        )
        if queries.with_neighbours < queries.count:
            text += f", over the {queries.with_neighbours:,} with a neighbour"
        text += "."
    if summary.index.recall_at_build is not None and not summary.index.exact:
        text += (
            f" Its own estimate, at build time, was {percent(summary.index.recall_at_build.value)}."
        )
    return text


def _cost(summary: Summary) -> str:
    index, search = summary.index, summary.search
    fraction = search.candidate_fraction.value
    rows = fraction * (index.rows - summary.queries.stored_rows)
    text = (
        f"The cost: a query checks {counted(round(rows), 'candidate')} on average, "
        f"{percent(fraction)} of the data."
    )
    if index.exact:
        return f"{text} This index searches exactly, so the model has nothing to predict."
    home = summary.curve()[-1]
    if home.coverage and search.recall and abs(home.coverage.value - search.recall.value) >= 0.001:
        reason = "widens until it has k rows, and a row that ties with the k-th counts as found"
        if index.n_probes != 1:
            reason = "also probes cells nearby"
        text += (
            f" The curves below are for one cell a table, which covers "
            f"{percent(home.coverage.value)} of the neighbours with "
            f"{percent(home.candidate_fraction.value)} of the data; the real search {reason}."
        )
    return text


def _tables(summary: Summary) -> str:
    reachable = [_how_many(needed) for needed in summary.tables_needed if needed.tables]
    beyond = [f"{needed.coverage:g}" for needed in summary.tables_needed if not needed.tables]
    sentences = []
    if reachable:
        both = "" if summary.queries.radius is None else " (over pairs and per query alike)"
        sentences.append(f"Tables needed{both}, at one probe each: {'; '.join(reachable)}.")
    if beyond:
        sentences.append(
            f"For a recall of {' or '.join(beyond)}, use larger cells or more probes: "
            f"{MAX_PREDICTED_TABLES:,} tables of these cells are not predicted to reach it."
        )
    return " ".join(sentences)


def _how_many(needed: TablesNeeded) -> str:
    tables = f"{needed.tables:,} for a recall of {needed.coverage:g}"
    return {
        "measured": f"{tables} (measured)",
        "predicted": f"about {tables} (predicted)",
        "at least": f"at least {tables}",
    }[needed.basis]


def _model(summary: Summary) -> list[str]:
    gaps = [
        (abs(nominal - point.coverage.value), point.m, nominal, point.coverage.value)
        for point in summary.curve()
        if point.coverage and (nominal := point.coverage_model.nominal) is not None
    ]
    fit = summary.fit
    if not gaps or fit is None:
        return []
    gap, m, predicted, measured = max(gaps)
    nominal_model = f"The model at the data's nominal dimension, {summary.index.dim:,},"
    if gap <= _TOLERANCE:
        verdict = f"{nominal_model} holds here: it is within {gap:.3f} of the measured coverage."
    else:
        verdict = (
            f"{nominal_model} fails here: for {counted(m, 'table')} it predicts a coverage of "
            f"{number(predicted)} where {number(measured)} is measured. It takes the data to fill "
            "every dimension evenly, and a query to be as wide as a cell."
        )
    error = fit.coverage_error
    if error.beta is not None and error.fitted is not None:
        calibration = (
            f"Fitted on the first {fit.tables} tables, the model with d and ratio free predicts "
            f"the coverage up to {summary.index.n_tables} tables within {error.fitted:.3f}, and "
            f"the Beta mixture within {error.beta:.3f}."
        )
    elif fit.coverage_parameters is not None:
        calibration = "Every table went into fitting the other two models, so they are untested."
    elif fit.tables < 2:
        calibration = "One table is too few to fit the other two models."
    else:
        calibration = "The first tables found no neighbour, so there was nothing to fit to."
    return [verdict, calibration]


def curve_tables(summary: Summary, l: int) -> list[Listing]:
    """Coverage and candidate fraction at ``l`` votes. Long curves are thinned to round m."""
    points = [point for point in summary.curve(l) if _is_listed(point, summary.index.n_tables)]
    if not points:
        return []
    votes = "" if l == 1 else f", at least {l} votes"
    header = ["m", "measured", "95% interval", "nominal", "fitted", "Beta"]
    cost = Listing(
        f"Candidate fraction{votes}",
        header,
        [_row(x.m, x.candidate_fraction, x.candidate_fraction_model) for x in points],
    )
    rows = [_row(x.m, x.coverage, x.coverage_model) for x in points if x.coverage]
    if summary.queries.radius is not None:
        header = [*header[:3], "per query", *header[3:]]
        for row, point in zip(rows, points, strict=False):
            share = point.coverage_per_query
            row.insert(3, number(share.value if share else None))
    return [Listing(f"Coverage{votes}", header, rows), cost] if rows else [cost]


def error_tables(summary: Summary) -> list[Listing]:
    fit = summary.fit
    if fit is None or fit.tables == summary.index.n_tables:
        return []
    return [
        Listing(
            f"Worst error beyond the {fit.tables} fitted tables",
            ["quantity", "nominal", "fitted", "Beta"],
            [
                ["coverage", *_predicted(fit.coverage_error)],
                ["candidate fraction", *_predicted(fit.candidate_fraction_error)],
            ],
        )
    ]


def _is_listed(point: Point, n_tables: int) -> bool:
    """True for 1 to 8, 12, 16, 24, 32, 48, ... and the last."""
    odd_part = point.m // (point.m & -point.m)
    return point.m <= _ALWAYS_LISTED or odd_part <= 3 or point.m == n_tables


def _row(m: int, measured: Share, model: Predictions) -> list[str]:
    bounds = f"{number(measured.low)} - {number(measured.high)}"
    return [str(m), number(measured.value), bounds, *_predicted(model)]


def _predicted(model: Predictions) -> list[str]:
    return [number(model.nominal), number(model.fitted), number(model.beta)]


def number(value: float | None) -> str:
    if value is None:
        return "-"
    if 0 < value < 1e-4:
        return f"{value:.1e}"
    decimals = 5 if 0 < value < 0.001 else 4 if 0 < value < 0.1 else 3
    return f"{value:.{decimals}f}"


def percent(share: float) -> str:
    """A share that is neither all nor nothing never reads as 100% or 0%."""
    if 0.9995 <= share < 1:
        return f"{min(share, 0.9999):.2%}"
    return f"{100 * share:.2g}%" if share < 0.01 else f"{share:.1%}"


def interval(share: Share) -> str:
    return f"{percent(share.low)} to {percent(share.high)}"


def counted(count: int, noun: str, plural: str | None = None) -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"
