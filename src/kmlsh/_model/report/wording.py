"""What a report says of the index, in words and tables that the page and the terminal share."""

from collections.abc import Iterator

from kmlsh._model.report import model_wording
from kmlsh._model.report.costs import TIMED_QUERIES
from kmlsh._model.report.phrases import (
    Commands,
    Heading,
    Listing,
    Part,
    counted,
    digits,
    duration,
    floored,
    memory,
    percent,
    share,
    shortened,
    time_and_memory,
    with_interval,
)
from kmlsh._model.report.summary import Cost, RecallCost, Share, Summary
from kmlsh._rows.metric import Metric
from kmlsh._tables.walker import MOST_LINKS

_ALIKE = 1.25  # times that differ by less are within the noise of a timing


def answer(summary: Summary) -> str:
    recall, cost = summary.search.recall, summary.cost
    if recall is None or cost is None:
        return verdict(summary)
    found = f"{share(recall)} of {_wanted(summary)}"
    if summary.queries.k is None:
        found += f" (the mean per query is {share(summary.search.recall_per_query)})"
    return (
        f"This index finds {found}, in {duration(cost.seconds)} a query, and takes "
        f"{memory(cost.bytes)}."
    )


def verdict(summary: Summary) -> str:
    """Without times, and so the same on every run."""
    if (recall := summary.search.recall) is None:
        return _recall(summary)
    checks = percent(summary.search.candidate_fraction.value)
    first = (
        f"This index finds {share(recall)} of {_wanted(summary)}, and checks {checks} of the rows."
    )
    return f"{first} {model_wording.verdict(summary)}".rstrip()


def setting(summary: Summary) -> str:
    index, queries = summary.index, summary.queries
    width = f"dimension {index.dim:,}" if index.bits is None else counted(index.bits, "bit")
    asked = counted(queries.count, "query", "queries")
    if queries.stored_rows:
        asked = f"{counted(queries.count, 'stored row')} as queries, each leaving itself out"
    text = (
        f"{counted(index.rows, 'row')} of {width}; the metric is {index.metric}. "
        f"Measured against exact search, on {asked}. Shares found are rounded down."
    )
    if summary.cost is None:
        return text
    return (
        f"{text} Times are CPU time on one thread of the machine that made this report, in a "
        f"batch of up to {min(queries.count, TIMED_QUERIES):,}; a lone query takes longer. Memory "
        "includes the vectors."
    )


def findings(summary: Summary) -> list[str]:
    """The recall, its cost, the tables for common targets, and how the model fares."""
    sentences = [_recall(summary), _candidates(summary), *model_wording.findings(summary)]
    return [sentence.replace("*", "") for sentence in sentences if sentence]


def delivered(summary: Summary) -> list[Part]:
    parts: list[Part] = [Heading("What does each recall cost?"), _recall_costs(summary)]
    cost, brute_force = summary.cost, summary.brute_force_seconds
    if cost and brute_force and brute_force < _ALIKE * cost.seconds and not summary.index.exact:
        parts.append(
            "On batches of this size, the index saves little or no time over brute force. An "
            "index for a recall of 1 would miss nothing."
        )
    if commands := [entry.command for entry in summary.recall_costs if entry.command]:
        parts += [
            "This report built and measured the indexes of these commands. FILE is your file of "
            "vectors, with any flags that it needs to be read.",
            Commands(commands),
        ]
    parts += [
        "*Recall* is the share of the true neighbours that a search finds. " + _recall(summary),
        " ".join(_off_target(summary)),
        f"{_shape(summary)} The rows that a query checks are its *candidates*, and their share of "
        f"all rows is the *candidate fraction*. {_candidates(summary)}",
    ]
    return [part for part in parts if part]


def _shape(summary: Summary) -> str:
    index = summary.index
    if index.exact:
        return "This index searches exactly: it skips no row that could be a neighbour."
    if index.is_linked:
        return "This index has *links* between near rows, which a query walks as far as it needs."
    return (
        f"This index has {counted(index.n_tables, 'table')} (k-means clusterings) of "
        f"{counted(index.n_cells, 'cell')}, and a query looks into {index.n_probes} of each."
    )


def _wanted(summary: Summary) -> str:
    k, radius = summary.queries.k, summary.queries.radius
    if k is None:
        return f"the neighbours within radius {radius:g}"
    if Metric.named(summary.index.metric).is_product:
        return "the largest products" if k == 1 else f"the {k:,} largest products"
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
        text += f" Its own estimate, for the search that it was built for, was {share(at_build)}."
    return text


def _off_target(summary: Summary) -> Iterator[str]:
    """Why a recall in the first table may differ from the one that was asked for."""
    if _linked_indexes(summary):
        yield "An index for a recall aims above it, so as to serve harder queries too."
        if summary.queries.stored_rows and Metric.named(summary.index.metric).is_product:
            yield (
                "Under inner product, real queries are often unlike the stored rows, and may fare "
                "otherwise in recall and in time. Give the report some of yours."
            )
        elif summary.queries.stored_rows:
            yield (
                "But the stored rows that are asked here can read low, since the links around each "
                "ran through it. Give the report real queries for their own figures."
            )
    if any(entry.exact for entry in summary.recall_costs):
        yield "Where exact search is expected to cost about as little, the index is exact."


def _rows_in(summary: Summary, fraction: Share) -> int:
    return round(fraction.value * (summary.index.rows - summary.queries.stored_rows))


def _candidates(summary: Summary) -> str:
    fraction = summary.search.candidate_fraction
    candidates = counted(_rows_in(summary, fraction), "candidate")
    return f"A query has {candidates} on average, {percent(fraction.value)} of the rows."


def _indexes(summary: Summary) -> list[RecallCost]:
    """The report's own index, with a target of 0 unless it is one of the others; and those."""
    found, entries = summary.search, summary.recall_costs
    if any(entry.is_this_index for entry in entries):
        return entries
    measured = found.recall, found.candidate_fraction, summary.index.exact, summary.cost
    return [RecallCost(0, *measured, None, True, found.recall_per_query), *entries]


def _recall_costs(summary: Summary) -> Listing:
    averages, rows = 1 + (summary.queries.k is None), []
    for entry in _indexes(summary):
        name = f"for {entry.target:g}" + " (this one)" * entry.is_this_index
        recalls = [
            "exact" if entry.exact else share(x) for x in (entry.recall, entry.recall_per_query)
        ]
        spent = [*time_and_memory(entry.cost), percent(entry.candidate_fraction.value)]
        rows.append([name if entry.target else "this one", *recalls[:averages], *spent])
    if (seconds := summary.brute_force_seconds) is not None:
        rows.append(["brute force", *["exact"] * averages, duration(seconds), "-", percent(1)])
    header = [
        "index",
        *["recall", "per query"][:averages],
        "time a query",
        "memory",
        "rows checked",
    ]
    return Listing("", header, rows)


def _linked_indexes(summary: Summary) -> list[RecallCost]:
    """Those with links whose recall and cost are known."""
    return [
        entry
        for entry in _indexes(summary)
        if entry.recall and entry.cost and not entry.exact
        if entry.target or summary.index.is_linked
    ]


def tables_or_links(summary: Summary) -> list[Part]:
    """Nothing, unless there are both."""
    if not (summary.table_costs and _linked_indexes(summary)):
        return []
    return [
        Heading("Tables or links?"),
        "An index for a recall uses its m tables once, as it is built. Each stored row is compared "
        "with the union of its m cells, and tables are added until another one changes little. The "
        f"row keeps up to {MOST_LINKS} of the near rows that it met as *links*, and the tables are "
        "dropped. A query starts in the nearest cells of a single table, and walks from link to "
        "link.",
        _like_for_like(summary),
        "Candidates alone do not tell the cost. Each table routes the query anew, and offers again "
        "rows that others did, but a batch shares the reading of a cell. A walk is routed once and "
        "scores each row once, but jumps about in memory. It also goes farther for a hard query, "
        "to keep up its recall for another k, a filter or unusual queries. Fixed tables do not, "
        "and promise no recall. To build M of them:",
        Commands([summary.tables_command or ""]),
    ]


def _like_for_like(summary: Summary) -> str:
    """A linked index against the fewest tables that find as much, or else the most.

    It is the report's own, or else the one nearest to that in recall.
    """

    def unlikeness(entry: RecallCost) -> tuple[bool, float]:
        assert entry.recall is not None
        assert summary.search.recall is not None
        return not entry.is_this_index, abs(entry.recall.value - summary.search.recall.value)

    links = min(_linked_indexes(summary), key=unlikeness)
    assert links.recall is not None
    assert links.cost is not None
    goal = floored(links.recall.value)
    enough = [x for x in summary.table_costs if x.recall and floored(x.recall.value) >= goal]
    tables = enough[0] if enough else summary.table_costs[-1]

    def costs(fraction: Share, cost: Cost) -> str:
        time, size = time_and_memory(cost)
        return f"{percent(fraction.value)} of the rows checked, {time} and {size}"

    name = "This index" if links.is_this_index else f"The index for {links.target:g}"
    text = f"{name} finds {share(goal)}, for {costs(links.candidate_fraction, links.cost)}. "
    theirs = costs(summary.curve()[tables.m - 1].candidate_fraction, tables.cost)
    if not enough:
        return f"{text}Even {tables.m} tables find only {share(tables.recall)}, for {theirs}."
    count = counted(tables.m, "table")
    text += f"It takes {count} to match that: {share(tables.recall)}, for {theirs}."
    (fast, winner), (slow, _) = sorted(
        [(links.cost.seconds, "links"), (tables.cost.seconds, "tables")]
    )
    if slow <= _ALIKE * fast or not fast:
        return f"{text} So here they are about as fast."
    return f"{text} So here the {winner} are {digits(slow / fast, 2)} times as fast."


def worst_served(summary: Summary) -> list[Part]:
    queries, spread, worst = summary.queries, summary.recall_spread, summary.worst_queries
    if spread is None:
        return []
    heading, short = Heading("Which queries fare worst?"), sum(spread.counts[:-1])
    asked = counted(queries.with_neighbours, "query", "queries")
    if not short:
        return [heading, f"None: no neighbour of the {asked} was missed."]
    badly = sum(spread.counts[:5])
    text = (
        f"Of {asked}{' with a neighbour' * (queries.k is None)}, {short:,} missed at least one, "
        f"and {f'{badly:,}' if badly else 'none'} missed more than half. Only a recall of 1 rules "
        "out a miss."
    )
    if not worst:
        return [heading, text]
    is_product = Metric.named(summary.index.metric).is_product
    measure = "product" if is_product else "distance"

    def shown(distance: float | None) -> str:
        if distance is None:
            return "-"
        return f"{float(digits(-distance if is_product else distance, 4)):,g}"

    named, by_k = any(entry.name for entry in worst), queries.median_distance is not None
    if by_k:
        text += (
            f" The {measure} below is that of the last true neighbour; the median query's is "
            f"{shown(queries.median_distance)}."
        )
    rows = [
        [
            str(entry.query),
            *[shortened(entry.name or "")] * named,
            f"{entry.found:,} of {entry.neighbours:,}",
            *[shown(entry.distance)] * by_k,
        ]
        for entry in worst
    ]
    first = "id" if queries.stored_rows else "query, from 0"
    return [
        heading,
        text,
        Listing("", [first, *["name"] * named, "found", *[measure] * by_k], rows),
    ]
