"""`compare`: run queries through an index and through exact search, and count."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kmlsh._base import frames
from kmlsh._base.arrays import Longs, Matrix
from kmlsh._base.checks import check_integer, check_k, check_seed
from kmlsh._base.workers import Workers
from kmlsh._index.index import Index
from kmlsh._index.snapshot import Snapshot
from kmlsh._model.calibration import MAX_FIT_TABLES
from kmlsh._model.report import costs, measuring
from kmlsh._model.report.costs import Trial
from kmlsh._model.report.measuring import Truth
from kmlsh._model.report.predictions import TARGETS, curves_and_fit, tables_needed
from kmlsh._model.report.report import Report
from kmlsh._model.report.summary import (
    Fit,
    Histogram,
    IndexFacts,
    ModelTables,
    Point,
    QueryFacts,
    Share,
    Summary,
    TableCost,
    TablesNeeded,
    WorstQuery,
)
from kmlsh._model.report.tally import Tally
from kmlsh._rows.metric import Metric
from kmlsh._tables.searcher import Queries, Question, Searcher

_STORED_SAMPLE = 1_000
_MAX_TALLY_ENTRIES = 50_000_000
_CELL_SIZE_BINS = 40
_WORST_QUERIES = 10
_ALWAYS_TIMED = 16  # tables


def compare(
    index: Index,
    Q: ArrayLike | None = None,
    *,
    radius: float | None = None,
    k: int | None = None,
    sample: int | None = None,
    fit_tables: int = 4,
    max_votes: int = 4,
    seed: int = 0,
    threads: int | None = None,
    progress: bool | None = None,
    title: str = "Recall and cost of an index",
) -> Report:
    """Measure an index's recall, time and memory, beside other recalls, m tables and the model.

    It builds an index for each of the recalls 0.9, 0.95 and 0.99, to show what those cost. An index
    with too few tables to test the model gets more on the side, up to 16. Under inner_product the
    model does not apply, and that part is left out.

    Parameters
    ----------
    index : the index to measure. It is not changed.
    Q : queries, shape (n_queries, dim). Without them, stored rows serve as queries, and each
        one's own row is left out.
    radius, k : give exactly one. A query's neighbours lie within ``radius``, or are its ``k``
        nearest.
    sample : use at most this many queries, drawn at random. By default all of ``Q``, or 1,000
        stored rows. Each costs one exact search.
    fit_tables : the models are fitted on this many first tables (2 to 16) and tested on the rest.
    max_votes : measure for l = 1 up to this many votes.
    seed : for drawing the sample.
    threads, progress : as for the index's searches.
    title : the report's heading.
    """
    if (radius is None) == (k is None):
        raise ValueError(f"give exactly one of radius and k; got radius={radius!r} and k={k!r}")
    if not isinstance(index, Index):
        raise TypeError(f"index must be a kmlsh.Index; got {type(index).__name__}")
    if not isinstance(title, str):
        raise TypeError(f"title must be a string; got {title!r}")
    fit_tables = check_integer("fit_tables", fit_tables, 2, MAX_FIT_TABLES)
    max_votes = check_integer("max_votes", max_votes, 1)
    sample = None if sample is None else check_integer("sample", sample, 1)
    rng = np.random.default_rng(check_seed(seed))
    vectors = None if Q is None else index._queries(Q)

    snapshot = index._compacted()
    other_rows = len(snapshot) - (Q is None)
    if other_rows < 1:
        raise ValueError(f"index has {len(snapshot)} rows: a query would have none to find")
    question = _checked_question(radius, k, other_rows, snapshot.codec.metric)
    queries, numbers = _choose_queries(snapshot, vectors, sample, rng)
    with index._workers(threads, progress) as workers:
        if snapshot.codec.metric.is_product:
            model = _Model(measuring.true_neighbours(snapshot.store, queries, question, workers))
        else:
            model = _model(snapshot, queries, question, fit_tables, max_votes, rng, workers)
        own, truth = Trial(snapshot, model.truth), model.truth
        (search, found), [cost] = own.search(workers), costs.costs_of([own], workers)
        [brute_force] = costs.seconds_a_query(
            [Searcher.brute_force(snapshot.store)], truth, workers
        )
        recall_costs = [costs.recall_cost(own, (search, cost), aim, workers) for aim in TARGETS]

    # One index has one time, though it may have been timed twice.
    own_m = model.tables.own if index.n_probes == 1 else 0
    return Report(
        Summary(
            title=title,
            index=_index_facts(index, own),
            queries=_query_facts(truth),
            search=search,
            recall_costs=recall_costs,
            model_tables=model.tables,
            tables_needed=list(model.needed),
            fit=model.fit,
            curves=list(model.curves),
            recall_spread=_recall_spread(found, truth.counts),
            cell_sizes=model.cell_sizes,
            cost=cost,
            brute_force_seconds=brute_force,
            table_costs=[replace(x, cost=cost) if x.m == own_m else x for x in model.costs],
            tables_command=model.command,
            worst_queries=_worst_queries(own, found, numbers, Q),
        )
    )


class _Model(NamedTuple):
    """The true neighbours, and what m tables make of them; by default, there are no tables."""

    truth: Truth
    tables: ModelTables = ModelTables(0, 0, 0)
    curves: Sequence[Point] = ()
    fit: Fit = Fit.of_nothing()
    needed: Sequence[TablesNeeded] = ()
    costs: Sequence[TableCost] = ()
    cell_sizes: Histogram | None = None
    command: str | None = None


def _model(
    snapshot: Snapshot,
    queries: Queries,
    question: Question,
    fit_tables: int,
    max_votes: int,
    rng: np.random.Generator,
    workers: Workers,
) -> _Model:
    shape = measuring.model_tables(snapshot, fit_tables)
    max_votes = min(max_votes, shape.count)
    if len(queries) > (most := _MAX_TALLY_ENTRIES // (max_votes * shape.count)):
        raise ValueError(
            f"{len(queries):,} queries are too many to follow through {shape.count} tables; "
            f"pass sample={most} or fewer (1,000 is usually enough)"
        )
    trees, labels = measuring.with_side_tables(snapshot, shape, workers)
    n_cells = [tree.n_cells for tree in trees]
    tally = Tally(labels, n_cells, len(queries), max_votes=max_votes, fit_tables=fit_tables)
    truth = measuring.follow(snapshot.store, trees, queries, question, tally, rng, workers)
    packing, needed = snapshot.form.packing, tables_needed(tally)
    curves, fit = curves_and_fit(tally, packing.n_bits if packing else snapshot.form.dim)
    spoken_of = {shape.count, shape.own, *(entry.tables for entry in needed)}
    counts = [m for m in range(1, shape.count + 1) if _is_round(m) or m in spoken_of]
    timed = list(costs.table_costs(Trial(snapshot, truth), trees, labels, counts, workers))
    command = costs.tables_command(snapshot, trees[0])
    return _Model(truth, shape, curves, fit, needed, timed, _cell_sizes(tally), command)


def _is_round(m: int) -> bool:
    """True for 1 to 16, 24, 32, 48, ..."""
    return m <= _ALWAYS_TIMED or m // (m & -m) <= 3


def _checked_question(
    radius: float | None, k: int | None, other_rows: int, metric: Metric
) -> Question:
    if k is not None:
        return Question(k=check_k(k, other_rows, "rows for a query to find"))
    if (radius := metric.checked_radius(radius)) == np.inf:
        raise ValueError("radius must be finite; got inf")
    return Question(radius=radius)


def _choose_queries(
    snapshot: Snapshot, Q: Matrix | None, sample: int | None, rng: np.random.Generator
) -> tuple[Queries, Longs]:
    """With their numbers among the stored rows, or in Q."""

    def draw(available: int, wanted: int) -> Longs:
        return np.sort(rng.choice(available, min(wanted, available), replace=False))

    if Q is None:
        rows = draw(len(snapshot), sample or _STORED_SAMPLE)
        return Queries.stored(snapshot.store)[rows], rows
    if len(Q) == 0:
        raise ValueError("Q has no rows; leave it out to measure on stored rows")
    if sample is None:
        return Queries(Q), np.arange(len(Q))
    rows = draw(len(Q), sample)
    return Queries(Q[rows]), rows


def _query_facts(truth: Truth) -> QueryFacts:
    return QueryFacts(
        count=len(truth.queries),
        stored_rows=truth.queries.own_rows is not None,
        radius=truth.question.radius,
        k=truth.question.k,
        with_neighbours=int(np.count_nonzero(truth.counts)),
        neighbour_pairs=int(truth.counts.sum()),
        median_distance=_finite(np.median(truth.radii)) if truth.question.k else None,
    )


def _worst_queries(own: Trial, found: Longs, numbers: Longs, Q: object) -> list[WorstQuery]:
    """By the share that they found, and then by how many they missed."""
    (snapshot, (_, question, counts, radii)), short = own, np.flatnonzero(found < own.truth.counts)
    worst = short[np.lexsort((-counts[short], found[short] / counts[short]))][:_WORST_QUERIES]
    rows = numbers[worst]
    if Q is None:
        ids, names = snapshot.ids, snapshot.names and snapshot.names.decode(rows)
    else:
        ids, names = frames.own_ids(Q, None), frames.own_names(Q, None)
        names = names and [names[row] for row in rows]
    return [
        WorstQuery(
            query=int(row if ids is None else ids[row]),
            name=names[place] if names else None,
            found=int(found[query]),
            neighbours=int(counts[query]),
            distance=_finite(radii[query]) if question.k else None,
        )
        for place, (query, row) in enumerate(zip(worst, rows, strict=True))
    ]


def _finite(distance: float) -> float | None:
    return float(distance) if np.isfinite(distance) else None


def _index_facts(index: Index, own: Trial) -> IndexFacts:
    packing = own.snapshot.form.packing
    planned, at_build = index.recall, None
    if planned is not None and planned.value is not None:
        at_build = Share(float(planned.value), float(planned.low), float(planned.high))
    return IndexFacts(
        rows=len(index),
        dim=index.dim,
        metric=index.metric,
        exact=own.is_exact,
        n_tables=index.n_tables,
        n_cells=index.n_cells,
        n_probes=index.n_probes,
        recall_at_build=at_build,
        bits=None if packing is None else packing.n_bits,
    )


def _recall_spread(found: Longs, neighbours: Longs) -> Histogram | None:
    """Queries by tenths of recall, rounded down, so that the last bin holds the perfect ones."""
    counted = neighbours > 0
    if not counted.any():
        return None
    counts = np.bincount(10 * found[counted] // neighbours[counted], minlength=11)
    return Histogram([tenth / 10 for tenth in range(12)], counts.tolist())


def _cell_sizes(tally: Tally) -> Histogram:
    sizes = np.concatenate(tally.cell_sizes)
    width = int(sizes.max()) // _CELL_SIZE_BINS + 1
    counts = np.bincount(sizes // width)
    return Histogram([width * edge for edge in range(len(counts) + 1)], counts.tolist())
