"""`compare`: run queries through an index and through exact search, and count."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from kmlsh._base.arrays import Longs, Matrix
from kmlsh._base.checks import check_integer, check_k, check_radius, check_seed
from kmlsh._base.workers import Workers
from kmlsh._index.index import Index
from kmlsh._index.snapshot import Snapshot
from kmlsh._model.calibration import MAX_FIT_TABLES
from kmlsh._model.report.measuring import (
    Outcome,
    Truth,
    follow,
    model_tables,
    planned_for,
    with_side_tables,
)
from kmlsh._model.report.predictions import TARGETS, curves_and_fit, tables_needed
from kmlsh._model.report.report import Report
from kmlsh._model.report.summary import (
    Histogram,
    IndexFacts,
    QueryFacts,
    RecallCost,
    Search,
    Share,
    Summary,
)
from kmlsh._model.report.tally import Tally, mean_fraction, mean_share, pooled_share
from kmlsh._tables.searcher import Queries, Question, Searcher

_STORED_SAMPLE = 1_000
_MAX_TALLY_ENTRIES = 50_000_000
_CELL_SIZE_BINS = 40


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
    """Measure an index's coverage and candidate fraction, table by table, against the model.

    An index with too few tables to test the model gets more on the side, up to 16. Searches are
    also planned for recalls of 0.9, 0.95 and 0.99, to show what each costs.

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
    question = _checked_question(radius, k, other_rows)
    queries = _choose_queries(snapshot, vectors, sample, rng)
    shape = model_tables(snapshot, fit_tables)
    max_votes = min(max_votes, shape.count)
    if len(queries) > (most := _MAX_TALLY_ENTRIES // (max_votes * shape.count)):
        raise ValueError(
            f"{len(queries):,} queries are too many to follow through {shape.count} tables; "
            f"pass sample={most} or fewer (1,000 is usually enough)"
        )
    with index._workers(threads, progress) as workers:
        trees, labels = with_side_tables(snapshot, shape, workers)
        n_cells = [tree.n_cells for tree in trees]
        tally = Tally(labels, n_cells, len(queries), max_votes=max_votes, fit_tables=fit_tables)
        truth = follow(snapshot.store, trees, queries, question, tally, rng, workers)
        own = Outcome.of(replace(snapshot.searcher, ids=None), truth, workers)
        costs = [_recall_cost(snapshot, target, own, truth, workers) for target in TARGETS]

    (curves, fit), neighbours = curves_and_fit(tally, index.dim), truth.counts
    return Report(
        Summary(
            title=title,
            index=_index_facts(index, snapshot.probing.exact),
            queries=QueryFacts(
                count=len(queries),
                stored_rows=Q is None,
                radius=question.radius,
                k=question.k,
                with_neighbours=int(np.count_nonzero(neighbours)),
                neighbour_pairs=int(neighbours.sum()),
            ),
            search=Search(
                recall=pooled_share(own.found, neighbours),
                recall_per_query=mean_share(own.found, neighbours),
                candidate_fraction=mean_fraction(own.candidates, other_rows),
            ),
            recall_costs=costs,
            model_tables=shape,
            tables_needed=tables_needed(tally),
            fit=fit,
            curves=curves,
            recall_spread=_recall_spread(own.found, neighbours),
            cell_sizes=_cell_sizes(tally),
        )
    )


def _checked_question(radius: float | None, k: int | None, other_rows: int) -> Question:
    if k is not None:
        return Question(k=check_k(k, other_rows, "rows for a query to find"))
    if check_radius(radius) == np.inf:
        raise ValueError("radius must be finite; got inf")
    return Question(radius=check_radius(radius))


def _choose_queries(
    snapshot: Snapshot, Q: Matrix | None, sample: int | None, rng: np.random.Generator
) -> Queries:
    def draw(available: int, wanted: int) -> Longs:
        return np.sort(rng.choice(available, min(wanted, available), replace=False))

    if Q is None:
        return Queries.stored(snapshot.store)[draw(len(snapshot), sample or _STORED_SAMPLE)]
    if len(Q) == 0:
        raise ValueError("Q has no rows; leave it out to measure on stored rows")
    return Queries(Q if sample is None else Q[draw(len(Q), sample)])


def _recall_cost(
    snapshot: Snapshot, target: float, own: Outcome, truth: Truth, workers: Workers
) -> RecallCost:
    promise, exact = snapshot.promise, snapshot.probing.exact
    if promise is None or (promise.target, promise.question) != (target, truth.question):
        searcher, asked = planned_for(snapshot, target, truth, workers)
        own = Outcome.of(searcher, asked, workers)
        exact = isinstance(searcher, Searcher) and searcher.probing.exact
    other_rows = len(snapshot) - (truth.queries.own_rows is not None)
    return RecallCost(
        target,
        pooled_share(own.found, truth.counts),
        mean_fraction(own.candidates, other_rows),
        exact,
    )


def _index_facts(index: Index, exact: bool) -> IndexFacts:
    planned, at_build = index.recall, None
    if planned is not None and planned.value is not None:
        at_build = Share(float(planned.value), float(planned.low), float(planned.high))
    return IndexFacts(
        rows=len(index),
        dim=index.dim,
        metric=index.metric,
        exact=exact,
        n_tables=index.n_tables,
        n_cells=index.n_cells,
        n_probes=index.n_probes,
        recall_at_build=at_build,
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
