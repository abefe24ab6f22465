"""Makes an index's tables: of a given shape, or planned for a recall."""

import warnings
from dataclasses import dataclass, replace

import numpy as np

from kmlsh._base.arrays import Longs, Matrix, Numbers
from kmlsh._base.checks import check_integer, check_k, check_radius
from kmlsh._base.limits import MAX_TABLES, machine_memory
from kmlsh._base.workers import Workers
from kmlsh._index.snapshot import Names, Promise, Snapshot
from kmlsh._recall.estimate import UNMEASURED, RecallWarning, warn_if_short
from kmlsh._recall.pilot import Workload
from kmlsh._recall.planner import plan, plan_probing, rows_worth_a_query
from kmlsh._rows.store import Store
from kmlsh._tables.search import count_within
from kmlsh._tables.searcher import Probing, Queries, Question, Searcher
from kmlsh._tables.table import Tree, fill_tables
from kmlsh._tables.training import natural_depth, train_flat, train_tree

DEFAULT_K = 10
_DEFAULT_TABLES = 8
_DEFAULT_CELL_ROWS = 250
_FLAT_UP_TO_CELLS = 256
_QUERIES_A_ROW = 10  # how much use an index is assumed to get, against the cost of building it


@dataclass(frozen=True)
class FixedShape:
    n_tables: int
    n_cells: int
    depth: int
    n_probes: int

    @classmethod
    def checked(
        cls, n_rows: int, n_tables: object, n_cells: object, depth: object, n_probes: object
    ) -> "FixedShape":
        tables = check_integer("n_tables", _or(n_tables, _DEFAULT_TABLES), 1, MAX_TABLES)
        if 4 * tables * n_rows > machine_memory():
            raise ValueError(f"n_tables is {tables}, too many for {n_rows:,} rows in this memory")
        natural = max(round(n_rows / _DEFAULT_CELL_ROWS), min(16, round(n_rows**0.5 / 2)), 1)
        cells = min(check_integer("n_cells", _or(n_cells, natural), 1), n_rows)
        levels = 1 if cells <= _FLAT_UP_TO_CELLS else natural_depth(cells)
        return cls(
            tables,
            cells,
            check_integer("depth", _or(depth, levels), 1, 8),
            check_integer("n_probes", _or(n_probes, 1), 1),
        )


def _or(value: object, default: int) -> object:
    return default if value is None else value


def checked_question(radius: object, k: object, n_rows: int) -> Question:
    if radius is not None and k is not None:
        raise ValueError(f"give radius or k, not both; got radius={radius} and k={k}")
    if radius is not None:
        return Question(radius=check_radius(radius))
    return Question(k=min(DEFAULT_K, n_rows) if k is None else check_k(k, n_rows))


def build_fixed(
    store: Store, shape: FixedShape, seed: int, workers: Workers
) -> tuple[Searcher, Numbers]:
    workers.stage = "Training tables"
    trees = fixed_trees(store, shape.n_cells, shape.depth, seed, range(shape.n_tables), workers)
    store, tables, order = fill_tables(store, trees, workers)
    return Searcher(store, tables, Probing(shape.n_probes)), order


def fixed_trees(
    store: Store, n_cells: int, depth: int, seed: int, numbers: range, workers: Workers
) -> list[Tree]:
    # A table depends only on the seed and its number, so more tables extend fewer.
    rngs = [np.random.default_rng([seed, number]) for number in numbers]
    if depth == 1:
        return train_flat(store.codes, n_cells, rngs, workers)
    return [train_tree(store.codes, n_cells, depth, rng, workers) for rng in rngs]


def usual_workload(store: Store) -> Workload:
    return Workload(_QUERIES_A_ROW * len(store))


def build_planned(
    store: Store,
    question: Question,
    recall: float,
    queries: Matrix | None,
    seed: int,
    workers: Workers,
) -> tuple[Searcher, Numbers, Promise]:
    planned = plan(store, question, recall, usual_workload(store), queries, seed, workers)
    searcher, measured = planned.searcher, planned.recall
    if question.radius is not None and recall < 1:
        if measured.exact and not _any_neighbour(searcher, queries, question.radius, workers):
            measured = replace(UNMEASURED, exact=True)
        if measured.value is None:
            message = f"at the radius {question.radius:g}, recall is {measured}"
            warnings.warn(message, RecallWarning, stacklevel=3)
    warn_if_short(measured, recall, stacklevel=3)
    promise = Promise(recall, question, measured, len(store), few_rows=rows_worth_a_query(searcher))
    return searcher, planned.order, promise


def with_forecasts(old: Snapshot, workers: Workers) -> Snapshot:
    """An index of format version 1 probed by one reach, which only suits calls like its plan's."""
    promise = old.promise
    if promise is None or old.probing.exact or old.probing.for_nearest is not None:
        return old
    searcher = Searcher(old.store, old.tables, old.probing)
    searcher, measured = plan_probing(searcher, promise.question, promise.target, old.seed, workers)
    if not measured.exact:  # or else the old figure still holds, as a floor
        few = rows_worth_a_query(searcher)
        promise = Promise(promise.target, promise.question, measured, len(old), few_rows=few)
    return replace(old, tables=tuple(searcher.tables), probing=searcher.probing, promise=promise)


def _any_neighbour(
    exact: Searcher, queries: Matrix | None, radius: float, workers: Workers
) -> bool:
    asking = Queries.stored(exact.store) if queries is None else Queries(queries)
    sample = asking[np.arange(0, len(asking), -(-len(asking) // 2_000))]
    return bool(count_within(exact, sample, radius, workers, enough=1).any())


def snapshot_of(
    searcher: Searcher,
    order: Matrix,
    ids: Longs | None,
    names: Names | None,
    seed: int,
    promise: Promise | None,
) -> Snapshot:
    ids = order.astype(np.int64) if ids is None else ids[order]
    return Snapshot(
        searcher.store,
        tuple(searcher.tables),
        searcher.probing,
        ids,
        next_id=max(int(ids.max()) + 1, 0),
        seed=seed,
        names=None if names is None else names.take(order),
        promise=promise,
    )
