"""The searches behind a report, and the tables that it trains on the side."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from kmlsh._base.arrays import Doubles, Longs, Matrix, owners, slices
from kmlsh._base.workers import Workers
from kmlsh._index.building import FixedShape, fixed_trees
from kmlsh._index.snapshot import Snapshot
from kmlsh._model.report.summary import ModelTables
from kmlsh._model.report.tally import Tally
from kmlsh._recall.estimate import count_found
from kmlsh._rows.store import Store
from kmlsh._tables import search
from kmlsh._tables.search import AnySearcher
from kmlsh._tables.searcher import Queries, Question, Searcher
from kmlsh._tables.table import Tree
from kmlsh._tables.walker import Walker

_TABLES, _TESTED_TABLES = 16, 4
_QUERIES_PER_BATCH = 256
_PAIRS_PER_BATCH = 32_000_000
_SAMPLED_A_CELL = 16  # rows, to tell a cell's radius


def model_tables(snapshot: Snapshot, fit_tables: int) -> ModelTables:
    """A planned index's cells only speed it up, so the model gets cells of the usual size."""
    own, cells = len(snapshot.tables), snapshot.tables[0].tree.n_cells
    if snapshot.promise is not None:
        own, cells = 0, FixedShape.checked(len(snapshot), 1, None, None, None).n_cells
    count = own if own > fit_tables else max(_TABLES, fit_tables + _TESTED_TABLES)
    return ModelTables(count, own, cells)


def with_side_tables(
    snapshot: Snapshot, shape: ModelTables, workers: Workers
) -> tuple[list[Tree], Matrix]:
    """The index's clusterings, then those that `n_tables` would add; and (rows, tables) cells."""
    store, own = snapshot.store, snapshot.tables[: shape.own]
    workers.stage, side = "Training tables on the side", []
    if numbers := range(shape.own, shape.count):
        depth = len(own[0].tree.levels) if own else None
        like = FixedShape.checked(len(store), 1, shape.n_cells, depth, None)
        as_given = store.take_codes(np.argsort(snapshot.ids), workers)
        side = fixed_trees(as_given, like.n_cells, like.depth, snapshot.seed, numbers, workers)
    labels = [*(t.labels() for t in own), *(tree.route_all(store.codes, workers) for tree in side)]
    return [*(table.tree for table in own), *side], np.stack(labels, axis=1)


class Truth(NamedTuple):
    """Each query has counts[q] true neighbours, within radii[q]."""

    queries: Queries
    question: Question
    counts: Longs
    radii: Doubles


def true_neighbours(
    store: Store,
    queries: Queries,
    question: Question,
    workers: Workers,
    then: Callable[[slice, search.Triples], None] | None = None,
) -> Truth:
    """By exact search. `then` sees each batch of queries with its answers."""
    truth = Truth(queries, question, np.zeros(len(queries), np.int64), np.zeros(len(queries)))
    brute, workers.stage = Searcher.brute_force(store), "Finding true neighbours"
    for part in batches(queries, question, len(store)):
        offsets, _, distances = found = answers(brute, queries[part], question, workers)
        truth.counts[part] = np.diff(offsets)
        truth.radii[part] = distances[offsets[1:] - 1] if question.k else question.radius
        if then is not None:
            then(part, found)
    return truth


def follow(
    store: Store,
    trees: Sequence[Tree],
    queries: Queries,
    question: Question,
    tally: Tally,
    rng: np.random.Generator,
    workers: Workers,
) -> Truth:
    """Find the true neighbours, and tally the tables in which each shares the query's cell."""
    codes = queries.encoded(store).codes
    cells = np.stack([tree.route_all(codes, workers) for tree in trees], axis=1)
    cell_radii = _cell_radii(store, trees[0].n_cells, queries, rng, workers)

    def count(part: slice, found: search.Triples) -> None:
        offsets, rows, distances = found
        with np.errstate(all="ignore"):
            ratios = np.nan_to_num(distances / cell_radii[part][owners(offsets)])
        for query, start, stop in zip(
            range(len(queries))[part], offsets, offsets[1:], strict=False
        ):
            own_row = None if queries.own_rows is None else queries.own_rows[query]
            tally.count(query, cells[query], rows[start:stop], ratios[start:stop], own_row)

    return true_neighbours(store, queries, question, workers, count)


def _cell_radii(
    store: Store, n_cells: int, queries: Queries, rng: np.random.Generator, workers: Workers
) -> Doubles:
    """Around each query, the distance that holds as many rows as a cell does."""
    rows = rng.choice(len(store), min(len(store), _SAMPLED_A_CELL * n_cells), replace=False)
    brute = Searcher.brute_force(store.take(np.sort(rows), workers))
    k = max(len(rows) // n_cells, 1)
    return search.nearest(brute, Queries(queries.vectors()), k, workers)[0][:, -1]


def batches(queries: Queries, question: Question, n_rows: int) -> list[slice]:
    size = _PAIRS_PER_BATCH // (question.k or n_rows)  # a radius may take in every row
    return slices(len(queries), int(np.clip(size, 1, _QUERIES_PER_BATCH)))


def found_by(searcher: AnySearcher, truth: Truth, workers: Workers) -> Longs:
    """How many of each query's true neighbours the real search returns."""
    found, workers.stage = [], "Measuring"
    for part in batches(truth.queries, truth.question, len(searcher)):
        offsets, _, distances = answers(searcher, truth.queries[part], truth.question, workers)
        found.append(count_found(truth.radii[part], owners(offsets), distances))
    return np.concatenate(found)


def answers(
    searcher: AnySearcher, queries: Queries, question: Question, workers: Workers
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


def count_candidates(
    searcher: AnySearcher, queries: Queries, question: Question, workers: Workers
) -> Longs:
    """The rows that each query scores, or the distinct ones in its cells, its own row aside."""
    if isinstance(searcher, Walker):
        return np.minimum(search.rows_scored(searcher, queries, question, workers), len(searcher))
    if searcher.n_cells == 1:
        return np.full(len(queries), len(searcher.store) - (queries.own_rows is not None))

    def count(asked: Longs, owner: Longs, rows: Longs, _: Longs) -> Longs:
        others = slice(None) if queries.own_rows is None else rows != queries.own_rows[asked][owner]
        return np.bincount(owner[others], minlength=len(asked))

    return np.concatenate(search.candidates(searcher, queries, question, workers, count))
