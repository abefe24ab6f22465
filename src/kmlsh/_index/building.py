"""Makes an index's tables: of a given shape, or planned for a recall."""

import warnings
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from kmlsh._base.arrays import Matrix, Numbers
from kmlsh._base.checks import check_integer, check_k
from kmlsh._base.limits import MAX_TABLES, machine_memory
from kmlsh._base.workers import Workers
from kmlsh._index import linking
from kmlsh._index.catalogue import Catalogue
from kmlsh._index.form import RowForm
from kmlsh._index.relinking import link_held_rows
from kmlsh._index.snapshot import Promise, Snapshot
from kmlsh._index.stretch import fitted
from kmlsh._recall import planner
from kmlsh._recall.estimate import EXACT, UNMEASURED, RecallWarning, warn_if_short
from kmlsh._recall.pilot import Workload
from kmlsh._rows.metric import Metric
from kmlsh._rows.store import Store
from kmlsh._tables.search import count_within
from kmlsh._tables.searcher import Probing, Queries, Question, Searcher
from kmlsh._tables.table import Table, Tree, fill_tables
from kmlsh._tables.training import natural_depth, train_flat, train_tree
from kmlsh._tables.walker import Links

DEFAULT_K = 10
_DEFAULT_TABLES = 8
_DEFAULT_CELL_ROWS = 250
_FLAT_UP_TO_CELLS = 256
_QUERIES_A_ROW = 10  # how much use an index is assumed to get, against the cost of building it
_FUTILE_SHARE = 1 / 2  # of the rows; a walk that scores so many is no quicker than exact search


class Built(NamedTuple):
    """Row r of `searcher.store` was row order[r] of the data."""

    searcher: Searcher
    order: Matrix
    promise: Promise | None = None
    links: Links | None = None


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
        if not n_rows:
            raise ValueError(
                "X is empty, and cells of a given shape are trained on rows; an index that is "
                "built for a recall may start empty"
            )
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


def checked_question(radius: object, k: object, n_rows: int, metric: Metric) -> Question:
    if radius is not None and k is not None:
        raise ValueError(f"give radius or k, not both; got radius={radius} and k={k}")
    if radius is not None:
        return Question(radius=metric.checked_radius(radius))
    if not n_rows:  # they are yet to come
        return Question(k=DEFAULT_K if k is None else check_integer("k", k, 1))
    return Question(k=min(DEFAULT_K, n_rows) if k is None else check_k(k, n_rows))


def build_fixed(store: Store, shape: FixedShape, seed: int, workers: Workers) -> Built:
    if store.codec.metric.is_product:
        raise ValueError(
            "cells hold rows that are near each other, and not those with the largest products; "
            "with inner_product, ask for a recall in place of a shape"
        )
    workers.stage = "Training tables"
    trees = fixed_trees(store, shape.n_cells, shape.depth, seed, range(shape.n_tables), workers)
    store, tables, order = fill_tables(store, trees, workers)
    return Built(Searcher(store, tables, Probing(shape.n_probes)), order)


def fixed_trees(
    store: Store, n_cells: int, depth: int, seed: int, numbers: range, workers: Workers
) -> list[Tree]:
    # A table depends only on the seed and its number, so more tables extend fewer.
    rngs = [np.random.default_rng([seed, number]) for number in numbers]
    if depth == 1 and not store.codec.metric.takes_bits:  # faiss's k-means is of floats
        return train_flat(store.codes, n_cells, rngs, workers)
    return [train_tree(store.codes, n_cells, depth, rng, workers) for rng in rngs]


def build_empty(
    like: Matrix, form: RowForm, question: Question, recall: float, workers: Workers
) -> Built:
    """For stored rows of this width and type."""
    none = np.empty(0, np.uint32)
    store = Store.of(np.zeros((1, like.shape[1]), like.dtype), form.metric, workers)
    store = store.take(none, workers)
    searcher = Searcher(store, (Table.single_cell(store),), Probing(exact=True))
    return Built(searcher, none, Promise(recall, question, EXACT, 0))


def usual_workload(store: Store) -> Workload:
    return Workload(_QUERIES_A_ROW * len(store))


def build_planned(
    store: Store,
    question: Question,
    recall: float,
    queries: Matrix | None,
    seed: int,
    workers: Workers,
    kept: Links | None = None,
) -> Built:
    """Linked, or exact where that is about as cheap. Links that are `kept` are not made anew."""
    built = planned(store, question, recall, queries, seed, workers, kept)
    assert built.promise is not None
    measured = built.promise.recall
    if question.radius is not None and recall < 1:
        if measured.exact and not _any_neighbour(built.searcher, queries, question.radius, workers):
            measured = replace(UNMEASURED, exact=True)
        if measured.value is None:
            message = f"at the radius {question.radius:g}, recall is {measured}"
            warnings.warn(message, RecallWarning, stacklevel=3)
    warn_if_short(measured, recall, stacklevel=3)
    return built._replace(promise=replace(built.promise, recall=measured))


def planned(
    store: Store,
    question: Question,
    recall: float,
    queries: Matrix | None,
    seed: int,
    workers: Workers,
    kept: Links | None = None,
) -> Built:
    plan = planner.survey(store, question, recall, usual_workload(store), queries, seed, workers)
    if not isinstance(plan, planner.Plan):
        sampler, pilot, exact = plan
        table = linking.entry_table(store, sampler.rng, workers)
        store, table, order = linking.laid_out(store, table, seed, workers)
        lists = (
            None if kept is None else (linking.reordered_lists(kept.lists, order), kept.codec.step)
        )
        sampler.move_to(store)
        links, promise = _promised(store, table.labels(), sampler, workers, lists)
        if promise.few_rows < len(store):
            return Built(Searcher(store, [table], Probing()), order, promise, links)
        plan = planner.exact_plan(pilot, exact)
    return Built(plan.searcher, plan.order, Promise(recall, question, EXACT, len(store)))


def _promised(
    store: Store,
    cells: Numbers,
    sampler: planner.Sampler,
    workers: Workers,
    kept: tuple[Numbers, float] | None = None,
) -> tuple[Links, Promise]:
    links, held = linking.linked(store, cells, sampler, workers, kept)
    (links, measured, scored), n_rows = fitted(links, store, sampler, workers), len(store)
    if len(held):
        workers.stage = "Linking the sampled rows"
        link_held_rows(links, held, linking.thinner_for(store, links.codec, links.target, workers))
    # Through a filter, a walk scores as many more rows as the filter allows fewer.
    few = min(max(planner.SMALL_ROWS, (scored * n_rows) ** 0.5), n_rows / 4)
    few = n_rows if scored > _FUTILE_SHARE * n_rows else int(few)
    return links, Promise(sampler.recall, sampler.question, measured, n_rows, few_rows=few)


def upgraded(snapshot: Snapshot, name: str, threads: int | None) -> Snapshot:
    """One that has just been loaded, with links if it is owed them."""
    if snapshot.promise is None or snapshot.probing.exact or snapshot.links is not None:
        return snapshot
    with Workers(threads, None) as workers:
        snapshot = _with_links(snapshot, workers)
    if snapshot.links is not None:
        message = (
            f"{name} has an earlier format and was linked on loading; save it again to spare that"
        )
        warnings.warn(message, stacklevel=3)
    return snapshot


def _with_links(old: Snapshot, workers: Workers) -> Snapshot:
    """A planned index of format version 1 or 2 has none. It keeps its tables."""
    promise, store = old.promise, old.store
    assert promise is not None
    goal = promise.question, promise.target
    if not planner.worth_planning(len(store), *goal):
        return replace(old, probing=Probing(exact=True))  # the old figure still holds, as a floor
    sampler = planner.Sampler(store, *goal, usual_workload(store), None, old.seed, workers)
    cells = linking.entry_table(store, sampler.rng, workers).recent
    links, promise = _promised(store, cells, sampler, workers)
    return replace(old, coded=None, probing=Probing(), links=links, promise=promise)


def _any_neighbour(
    exact: Searcher, queries: Matrix | None, radius: float, workers: Workers
) -> bool:
    asking = Queries.stored(exact.store) if queries is None else Queries(queries)
    sample = asking[np.arange(0, len(asking), -(-len(asking) // 2_000))]
    return bool(count_within(exact, sample, radius, workers, enough=1).any())


def snapshot_of(built: Built, catalogue: Catalogue, form: RowForm, seed: int) -> Snapshot:
    """The catalogue is that of the data."""
    (searcher, order, promise, links), store = built, built.searcher.store
    return Snapshot(
        store.codec,
        store.vectors,
        store if links is None else None,
        tuple(searcher.tables),
        searcher.probing,
        catalogue.taken(order),
        form,
        next_id=int(catalogue.ids.max(initial=-1)) + 1,
        seed=seed,
        promise=promise,
        links=links,
    )
