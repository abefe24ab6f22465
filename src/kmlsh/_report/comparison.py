"""`compare`: run queries through an index and through exact search, and count."""

from contextlib import closing
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kmlsh._base.arrays import Longs, Matrix, owners, slices
from kmlsh._base.checks import check_integer, check_k, check_radius, check_seed
from kmlsh._base.workers import ProgressBar, Workers
from kmlsh._index.index import Index
from kmlsh._index.searching import home_cells
from kmlsh._index.snapshot import Snapshot
from kmlsh._model.calibration import MAX_FIT_TABLES
from kmlsh._recall.estimate import count_found
from kmlsh._report.predictions import curves_and_fit, tables_needed
from kmlsh._report.report import Report
from kmlsh._report.summary import Histogram, IndexFacts, QueryFacts, Search, Share, Summary
from kmlsh._report.tally import Tally, mean_fraction, mean_share, pooled_share
from kmlsh._tables import search
from kmlsh._tables.searcher import Queries, Question, Searcher

_STORED_SAMPLE = 1_000
_QUERIES_PER_BATCH = 256
_PAIRS_PER_BATCH = 32_000_000
_MAX_TALLY_ENTRIES = 50_000_000
_CELL_SIZE_BINS = 40


class _Counts(NamedTuple):
    """For each query, its true neighbours and how many the index's own search found."""

    neighbours: Longs
    found: Longs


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
    exact = snapshot.probing.exact
    tally = None if exact else _empty_tally(snapshot, len(queries), max_votes, fit_tables)
    with index._workers(threads) as workers, closing(ProgressBar(progress)) as bar:
        neighbours, found = _run(snapshot, queries, question, tally, workers, bar)
        candidates = _count_candidates(snapshot.searcher, queries, question, workers)

    curves, fit = curves_and_fit(tally, index.dim) if tally else ([], None)
    return Report(
        Summary(
            title=title,
            index=_index_facts(index, exact),
            queries=QueryFacts(
                count=len(queries),
                stored_rows=Q is None,
                radius=question.radius,
                k=question.k,
                with_neighbours=int(np.count_nonzero(neighbours)),
                neighbour_pairs=int(neighbours.sum()),
            ),
            search=Search(
                recall=pooled_share(found, neighbours),
                recall_per_query=mean_share(found, neighbours),
                candidate_fraction=mean_fraction(candidates, other_rows),
            ),
            tables_needed=tables_needed(tally) if tally else [],
            fit=fit,
            curves=curves,
            recall_spread=_recall_spread(found, neighbours),
            cell_sizes=_cell_sizes(tally) if tally else None,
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


def _empty_tally(snapshot: Snapshot, n_queries: int, max_votes: int, fit_tables: int) -> Tally:
    n_tables = len(snapshot.tables)
    max_votes = min(max_votes, n_tables)
    most_queries = _MAX_TALLY_ENTRIES // (max_votes * n_tables)
    if n_queries > most_queries:
        raise ValueError(
            f"{n_queries:,} queries are too many to follow through {n_tables} tables; "
            f"pass sample={most_queries} or fewer (1,000 is usually enough)"
        )
    fit_tables = min(fit_tables, n_tables - 1 if n_tables > 2 else n_tables)
    labels = np.stack([table.labels() for table in snapshot.tables], axis=1)
    n_cells = [table.tree.n_cells for table in snapshot.tables]
    return Tally(labels, n_cells, n_queries, max_votes=max_votes, fit_tables=fit_tables)


def _run(
    snapshot: Snapshot,
    queries: Queries,
    question: Question,
    tally: Tally | None,
    workers: Workers,
    bar: ProgressBar,
) -> _Counts:
    """Search both ways in batches, and fill the tally."""
    counts = _Counts(*np.zeros((2, len(queries)), np.int64))
    brute, own = Searcher.brute_force(snapshot.store), replace(snapshot.searcher, ids=None)
    # A radius may take in every row.
    size = max(1, _PAIRS_PER_BATCH // (question.k or len(snapshot)))
    for part in slices(len(queries), min(size, _QUERIES_PER_BATCH)):
        asking = queries[part]
        offsets, rows, distances = _answers(brute, asking, question, workers)
        radii = distances[offsets[1:] - 1] if question.k else np.full(len(asking), question.radius)
        found = _answers(own, asking, question, workers)
        counts.neighbours[part] = np.diff(offsets)
        counts.found[part] = count_found(radii, owners(found.left), found.distances)
        cells = home_cells(snapshot, asking.vectors(), workers)
        for i in range(len(asking)) if tally else ():
            assert tally is not None
            own_row = None if asking.own_rows is None else asking.own_rows[i]
            tally.count(part.start + i, cells[i], rows[offsets[i] : offsets[i + 1]], own_row)
        bar.update("Measuring", part.stop, len(queries))
    return counts


def _answers(
    searcher: Searcher, queries: Queries, question: Question, workers: Workers
) -> search.Triples:
    """Offsets, rows and distances."""
    if question.k is not None:
        distances, rows = search.nearest(searcher, queries, question.k, workers)
        return search.Triples(
            np.arange(len(queries) + 1) * question.k, rows.ravel(), distances.ravel()
        )

    def numbered(hits: search.BatchHits) -> search.Triples:
        return search.Triples(hits.asked[hits.queries], hits.rows.astype(np.int64), hits.distances)

    parts = search.pairs_within(searcher, queries, question.radius or 0, workers, then=numbered)
    return search.sorted_rows(parts, len(queries), workers)


def _count_candidates(
    searcher: Searcher, queries: Queries, question: Question, workers: Workers
) -> Longs:
    """The distinct rows in the cells that each query probes, its own row aside."""

    def count(asked: Longs, owner: Longs, rows: Longs, _: Longs) -> Longs:
        others = slice(None) if queries.own_rows is None else rows != queries.own_rows[asked][owner]
        return np.bincount(owner[others], minlength=len(asked))

    return np.concatenate(search.candidates(searcher, queries, question, workers, count))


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
