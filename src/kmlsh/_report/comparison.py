"""`compare`: run queries through an index and through exact search, and count."""

from __future__ import annotations

from contextlib import closing
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kmlsh._base.arrays import Matrix, slices
from kmlsh._base.checks import check_integer, check_k, check_queries, check_radius, check_seed
from kmlsh._base.progress import ProgressBar
from kmlsh._model.calibration import MAX_FIT_TABLES
from kmlsh._report.intervals import mean_share, pooled_share
from kmlsh._report.predictions import curves_and_fit, tables_needed
from kmlsh._report.report import Report
from kmlsh._report.summary import Histogram, IndexFacts, QueryFacts, Search, Share, Summary
from kmlsh._report.tally import Integers, Tally

if TYPE_CHECKING:
    from kmlsh._index import Index

_STORED_SAMPLE = 1_000
_QUERIES_PER_BATCH = 256
_PAIRS_PER_BATCH = 32_000_000
_MAX_TALLY_ENTRIES = 50_000_000
_CELL_SIZE_BINS = 40


class _Queries(NamedTuple):
    vectors: Matrix
    own_rows: Integers | None
    radius: float | None
    k: int | None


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
    progress: bool | None = None,
    title: str = "Recall and cost of an index",
) -> Report:
    """Measure an index's coverage and candidate fraction, table by table, against the model.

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
        An index with no more than that keeps its last table for the test, if it has three.
    max_votes : measure for l = 1 up to this many votes.
    seed : for drawing the sample.
    progress : show a bar; by default only on long work in a terminal or notebook.
    title : the report's heading.
    """
    if (radius is None) == (k is None):
        raise ValueError(f"give exactly one of radius and k; got radius={radius!r} and k={k!r}")
    if not hasattr(index, "_inspect"):
        raise TypeError(f"index must be a kmlsh.Index; got {type(index).__name__}")
    if not isinstance(title, str):
        raise TypeError(f"title must be a string; got {title!r}")
    fit_tables = check_integer("fit_tables", fit_tables, 2, MAX_FIT_TABLES)
    max_votes = check_integer("max_votes", max_votes, 1)
    sample = None if sample is None else check_integer("sample", sample, 1)
    rng = np.random.default_rng(check_seed(seed))

    vectors = None if Q is None else check_queries("Q", Q, index.dim)
    view = index._inspect()
    n_rows, n_tables = view.labels.shape
    queries = _choose_queries(view, vectors, radius, k, sample, rng)
    n_queries = len(queries.vectors)
    tally = _empty_tally(view, n_queries, max_votes, fit_tables) if n_tables else None
    with closing(ProgressBar(progress)) as bar:
        neighbours, found = _run(view, queries, tally, bar)

    curves, fit = curves_and_fit(tally, index.dim) if tally else ([], None)
    cost = curves[n_tables - 1].candidate_fraction if curves else Share(1.0, 1.0, 1.0)
    if n_tables and index.n_probes > 1:
        cost = _probed_fraction(index, queries, n_rows)
    planned = index.recall
    return Report(
        Summary(
            title=title,
            index=IndexFacts(
                rows=n_rows,
                dim=index.dim,
                metric=index.metric,
                n_tables=n_tables,
                n_probes=index.n_probes,
                mean_cells=float(np.mean(view.n_cells)) if n_tables else None,
                recall_at_build=(
                    None if planned is None else Share(planned.value, planned.low, planned.high)
                ),
            ),
            queries=QueryFacts(
                count=n_queries,
                stored_rows=Q is None,
                radius=queries.radius,
                k=queries.k,
                with_neighbours=int(np.count_nonzero(neighbours)),
                neighbour_pairs=int(neighbours.sum()),
            ),
            search=Search(pooled_share(found, neighbours), mean_share(found, neighbours), cost),
            tables_needed=tables_needed(tally) if tally else [],
            fit=fit,
            curves=curves,
            recall_spread=_recall_spread(found, neighbours),
            cell_sizes=_cell_sizes(tally) if tally else None,
        )
    )


def _choose_queries(
    view: Any,
    Q: Matrix | None,
    radius: float | None,
    k: int | None,
    sample: int | None,
    rng: np.random.Generator,
) -> _Queries:
    def draw(available: int, wanted: int) -> Integers:
        return np.sort(rng.choice(available, min(wanted, available), replace=False))

    n_rows = len(view.labels)
    other_rows = n_rows - (Q is None)
    if other_rows < 1:
        raise ValueError(f"index has {n_rows} rows: a query would have none to find")
    if k is not None:
        k = check_k(k, other_rows, "other rows" if Q is None else "rows")
    elif (radius := check_radius(radius)) == np.inf:
        raise ValueError("radius must be finite; got inf")
    if Q is None:
        own_rows = draw(n_rows, sample or _STORED_SAMPLE)
        return _Queries(view.vectors(own_rows), own_rows, radius, k)
    if len(Q) == 0:
        raise ValueError("Q has no rows; leave it out to measure on stored rows")
    return _Queries(Q if sample is None else Q[draw(len(Q), sample)], None, radius, k)


def _empty_tally(view: Any, n_queries: int, max_votes: int, fit_tables: int) -> Tally:
    n_tables = len(view.n_cells)
    max_votes = min(max_votes, n_tables)
    most_queries = _MAX_TALLY_ENTRIES // (max_votes * n_tables)
    if n_queries > most_queries:
        raise ValueError(
            f"{n_queries:,} queries are too many to follow through {n_tables} tables; "
            f"pass sample={most_queries} or fewer (1,000 is usually enough)"
        )
    fit_tables = min(fit_tables, n_tables - 1 if n_tables > 2 else n_tables)
    return Tally(view.labels, view.n_cells, n_queries, max_votes=max_votes, fit_tables=fit_tables)


def _batches(n_queries: int, most_pairs_per_query: int) -> list[slice]:
    return slices(
        n_queries, max(1, min(_QUERIES_PER_BATCH, _PAIRS_PER_BATCH // most_pairs_per_query))
    )


def _run(
    view: Any, queries: _Queries, tally: Tally | None, bar: ProgressBar
) -> tuple[Integers, Integers]:
    """Fill the tally. Return each query's number of neighbours, and of those that were found."""
    n_queries = len(queries.vectors)
    neighbours, found = np.zeros((2, n_queries), np.int64)
    # Batches are sized for a radius that takes in every row.
    for batch in _batches(n_queries, queries.k or len(view.labels)):
        vectors = queries.vectors[batch]
        own_rows = None if queries.own_rows is None else queries.own_rows[batch]
        question = {"radius": queries.radius, "k": queries.k, "exclude": own_rows}
        offsets, rows = view.true_neighbours(vectors, **question)
        found_offsets, found_rows = view.found(vectors, **question)
        cells = view.cells(vectors)
        for i, query in enumerate(range(n_queries)[batch]):
            truth = rows[offsets[i] : offsets[i + 1]]
            returned = found_rows[found_offsets[i] : found_offsets[i + 1]]
            neighbours[query], found[query] = len(truth), np.isin(returned, truth).sum()
            if tally:
                tally.count(query, cells[i], truth, None if own_rows is None else own_rows[i])
        bar.update("Measuring", batch.stop, n_queries)
    return neighbours, found


def _probed_fraction(index: Index, queries: _Queries, n_rows: int) -> Share:
    batches = _batches(len(queries.vectors), n_rows)
    sizes = np.concatenate([np.diff(index.candidates(queries.vectors[b]).offsets) for b in batches])
    own = queries.own_rows is not None
    fraction = pooled_share(sizes - own, np.full(len(sizes), n_rows - own))
    assert fraction is not None
    return fraction


def _recall_spread(found: Integers, neighbours: Integers) -> Histogram | None:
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
