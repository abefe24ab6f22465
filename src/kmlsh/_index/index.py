"""The public index: argument checks and documentation around snapshots."""

import os
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from kmlsh._base import frames
from kmlsh._base.arrays import Longs, Mask, Matrix
from kmlsh._base.cautions import caution
from kmlsh._base.checks import (
    check_id_set,
    check_integer,
    check_k,
    check_recall,
    check_seed,
    check_threads,
    detached,
    in_stored_type,
)
from kmlsh._base.limits import check_result_size
from kmlsh._base.workers import Workers
from kmlsh._index import building, changes, searching, storage
from kmlsh._index.catalogue import Catalogue, Names, checked_names
from kmlsh._index.container import FORMAT_VERSION, DamagedError, read_container, write_container
from kmlsh._index.filters import Filter, checked_mask
from kmlsh._index.form import RowForm
from kmlsh._index.results import Candidates, Hits, Neighbours
from kmlsh._index.snapshot import Snapshot
from kmlsh._index.updates import Updater, compacted, restarted
from kmlsh._recall.estimate import Recall
from kmlsh._rows.metric import Metric
from kmlsh._rows.scaling import Scaling
from kmlsh._rows.store import Store
from kmlsh._rows.vectors import Vectors
from kmlsh._tables.search import nearest
from kmlsh._tables.searcher import Probing, Queries, Searcher

Ids = ArrayLike | Iterable[int]


class Index:
    """One copy of the vectors, with k-means clusterings (tables) or the links that those made.

    Make one with `Index.build` or `Index.load`. Every method is thread-safe: a search sees the
    index as it was when the search began. A call that fails changes nothing.

    `threads` is the number of threads; None is the number given to `build` or `load`, or else all
    cores. `progress` shows a bar: True always, False never, None on long work in a terminal.
    """

    _snapshot: Snapshot
    _threads: int | None
    _updater: Updater

    def __init__(self, *_: object, **__: object) -> None:
        raise TypeError("make an index with Index.build(X) or Index.load(path)")

    def _start(self, snapshot: Snapshot, threads: int | None) -> Self:
        self._snapshot, self._threads, self._updater = snapshot, threads, Updater()
        return self

    @classmethod
    def build(
        cls,
        X: ArrayLike,
        *,
        recall: float | None = None,
        radius: float | None = None,
        k: int | None = None,
        queries: ArrayLike | None = None,
        n_tables: int | None = None,
        n_cells: int | None = None,
        n_probes: int | None = None,
        depth: int | None = None,
        metric: str = "euclidean",
        ids: Ids | None = None,
        names: Iterable[str] | None = None,
        seed: int = 0,
        threads: int | None = None,
        progress: bool | None = None,
        copy: bool = True,
    ) -> Self:
        """Index the (rows, dim) vectors `X`: for a recall, or with a shape of your own.

        With neither, it is built for a recall of 0.95 at k=10. One for a recall may start empty.

        Parameters
        ----------
        recall : the share of true neighbours to find; 1.0 is exact.
        radius, k : the search that is tuned and measured. The recall holds for others too.
        queries : a sample of real queries, to tune and measure on. Give 1,000 or more.
        n_tables : the number of clusterings; 8 if only other parts of the shape are given.
        n_cells : cells a table; by default one for every 250 rows, and never more than rows.
        n_probes : cells that a query visits in each table; 1 by default.
        depth : levels of centroids. 1 is flat k-means, the default up to 256 cells.
        metric : "euclidean", "cosine" (1 - cos), "chebyshev" or "inner_product" (negated); or for
            rows of bits, "hamming" or "jaccard".
        ids : a different integer for each row; row numbers by default.
        names : a string for each row, kept for `names`.
        copy : False keeps X itself, an array or memmap in C order, which must then not change.
        """
        shape = {"n_tables": n_tables, "n_cells": n_cells, "depth": depth, "n_probes": n_probes}
        goal = {"recall": recall, "radius": radius, "k": k, "queries": queries}
        fixed, planned = ([n for n, v in given.items() if v is not None] for given in (shape, goal))
        if fixed and planned:
            raise ValueError(
                f"{fixed[0]} fixes the index's shape and {planned[0]} asks for it to be planned; "
                "give one or the other"
            )
        _check_flag("copy", copy)
        form, seed = RowForm(Metric.named(metric)), check_seed(seed)
        wanted = check_recall(0.95 if recall is None else recall)
        with Workers(threads, progress) as workers:
            form, given = form.settled_by("X", X, may_be_lone=False)
            vectors, rows = Vectors(given, borrowed=not copy), len(given)
            ids, names = frames.own_ids(X, ids), frames.own_names(X, names)
            catalogue = Catalogue(
                np.arange(rows, dtype=np.int64) if ids is None else changes.checked_ids(ids, rows),
                None if names is None else Names.of(names, rows),
            )
            question = building.checked_question(radius, k, rows, form.metric)
            if fixed:
                layout = building.FixedShape.checked(rows, **shape)
                store = Store.of(vectors, form.metric, workers)
                built = building.build_fixed(store, layout, seed, workers)
            elif rows:
                sample = (
                    None if queries is None else _some(form.stored("queries", queries), "queries")
                )
                store = Store.of(vectors, form.metric, workers)
                built = building.build_planned(store, question, wanted, sample, seed, workers)
            else:
                if queries is not None:
                    caution(
                        "X is empty, so queries has nothing to tune; the index does not keep it"
                    )
                built = building.build_empty(given, form, question, wanted, workers)
        return cls.__new__(cls)._start(building.snapshot_of(built, catalogue, form, seed), threads)

    def __len__(self) -> int:
        return len(self._snapshot)

    def __repr__(self) -> str:
        recall = "" if self.recall is None else f", recall {self.recall}"
        return (
            f"<kmlsh.Index: {len(self):,} x {self.dim} {self.metric}, n_tables={self.n_tables}, "
            f"n_cells={self.n_cells}{recall}>"
        )

    @property
    def dim(self) -> int:
        """0 for an index that was built from an empty list or table, until it gets rows."""
        return self._snapshot.form.dim

    @property
    def metric(self) -> str:
        return self._snapshot.codec.metric.value

    @property
    def n_tables(self) -> int:
        return len(self._snapshot.tables)

    @property
    def n_cells(self) -> int:
        """Cells in a table: the most, if they differ."""
        return max(table.tree.n_cells for table in self._snapshot.tables)

    @property
    def n_probes(self) -> int | None:
        """Cells that a query visits in each table; None for an index built for a recall."""
        return self._snapshot.probing.n_probes if self._snapshot.promise is None else None

    @property
    def recall(self) -> Recall | None:
        """What the plan's audit measured for new queries; None for an index of a given shape."""
        promise = self._snapshot.promise
        return None if promise is None else promise.current_recall()

    @property
    def ids(self) -> Longs:
        """The ids in the index, in ascending order."""
        snapshot = self._snapshot
        return np.sort(snapshot.ids[snapshot.live_rows()])

    def names(self, ids: Ids) -> list[Any] | None:
        """The name of each id ("" if it was given none); None if the index has no names.

        For the (queries, k) ids of a search, it is a list of lists.
        """
        snapshot = self._snapshot
        rows = snapshot.rows_of(ids)
        if snapshot.names is None:
            return None
        return list(
            np.array(snapshot.names.decode(rows.ravel()), object).reshape(rows.shape).tolist()
        )

    def ids_of(self, names: Iterable[str] | str) -> Longs:
        """The id of each name. An unknown one is a KeyError, and a shared one a ValueError."""
        snapshot, wanted = self._snapshot, changes.names_given(names)
        places, rows = snapshot.rows_named(wanted, must_exist=True)
        if len(rows) > len(wanted):
            shared = places[1:][places[1:] == places[:-1]][0]
            ids = snapshot.ids[rows[places == shared]].tolist()
            raise ValueError(
                f"{len(ids):,} rows are named {wanted[shared]!r}; the first have the ids {ids[:3]}"
            )
        return snapshot.ids[rows]

    def contains(self, ids: Ids | None = None, *, names: Iterable[str] | str | None = None) -> Mask:
        """For each id, or else for each name, whether a row has it."""
        changes.check_one_of(ids=ids, names=names)
        if names is None:
            return self._snapshot.rows_or_none(ids) >= 0
        wanted = changes.names_given(names)
        return np.bincount(self._snapshot.rows_named(wanted)[0], minlength=len(wanted)) > 0

    def vectors(self, ids: Ids) -> Matrix:
        """A copy of the vectors with these ids, as they were given: (*ids.shape, dim)."""
        snapshot = self._snapshot
        rows = snapshot.rows_of(ids)
        vectors = snapshot.form.given(snapshot.vectors[rows.ravel()])
        return vectors.reshape(*rows.shape, vectors.shape[1])

    def filter(
        self,
        *,
        ids: Ids | None = None,
        names: Iterable[str] | str | None = None,
        mask: ArrayLike | None = None,
    ) -> Filter:
        """For `allowed=`, to use often: the rows with these ids or names, now or added later.

        A `mask` has True or 1 for each of `index.ids` that is allowed.
        """
        changes.check_one_of(ids=ids, names=names, mask=mask)
        snapshot = self._snapshot
        if names is not None:
            if snapshot.names is None and len(snapshot):
                raise ValueError("the index has no names; give ids= or mask=")
            made = Filter._of(frozenset(map(str, changes.names_given(names))))
        elif mask is not None:
            present = self.ids
            made = Filter._of(present[checked_mask(mask, len(present))])
        else:
            made = Filter._of(np.sort(check_id_set("ids", ids)))
        snapshot.scope_through(made)
        return made

    def knn_search(
        self,
        Q: ArrayLike,
        k: int,
        *,
        allowed: Filter | Ids | None = None,
        pad: bool = False,
        n_probes: int | None = None,
        threads: int | None = None,
        progress: bool | None = None,
    ) -> Neighbours:
        """The k nearest rows that each query finds, by a walk or in its cells; never fewer.

        Only the rows of a `filter`, or with the ids, in `allowed` are searched, if it is given.
        Fewer than k rows are an error; with `pad`, the rest is id -1 at an infinite distance.
        `n_probes` replaces the index's own search by one of so many cells, and with it any recall
        that the index was built for.
        """
        snapshot, queries = self._asked(Q)
        searcher, n_rows = searching.searcher_for(snapshot, allowed, n_probes)
        k = check_integer("k", k, 1)
        if pad is not False:
            _check_flag("pad", pad)
        if k > n_rows and not pad:
            rows = "rows in the index" if allowed is None else "allowed rows"
            check_k(k, n_rows, f"{rows}; pad=True returns those")
        check_result_size(len(queries) * k, 16, "call knn_search on fewer queries at a time")
        if not n_rows:
            found = np.empty((len(queries), 0)), np.empty((len(queries), 0), np.int64)
        elif searching.needs_no_workers(snapshot, queries, progress):
            check_threads(threads)
            found = searcher.native.nearest(queries, min(k, n_rows))
        else:
            with self._workers(threads, progress, "Searching") as workers:
                found = nearest(searcher, Queries(queries), min(k, n_rows), workers)
        return searching.neighbours(snapshot, *found, k)

    def range_search(
        self,
        Q: ArrayLike,
        radius: float,
        *,
        min_votes: int = 1,
        allowed: Filter | Ids | None = None,
        n_probes: int | None = None,
        threads: int | None = None,
        progress: bool | None = None,
    ) -> Hits:
        """The rows within `radius`, inclusive, found by a walk or in `min_votes` probed cells."""
        snapshot, queries = self._asked(Q)
        radius = snapshot.form.metric.checked_radius(radius)
        searcher = searching.range_searcher(snapshot, min_votes, allowed, n_probes)
        if searching.needs_no_workers(snapshot, queries, progress):
            check_threads(threads)
            return searching.hits_of_one(snapshot, searcher, queries, radius, min_votes)
        with self._workers(threads, progress, "Searching") as workers:
            return searching.all_hits(snapshot, searcher, queries, radius, min_votes, workers)

    def iter_range_search(
        self,
        Q: ArrayLike,
        radius: float,
        *,
        min_votes: int = 1,
        allowed: Filter | Ids | None = None,
        n_probes: int | None = None,
        threads: int | None = None,
        progress: bool | None = None,
    ) -> Iterator[Hits]:
        """As `range_search`, in bounded memory: each batch answers the next len(batch) queries."""
        snapshot, queries = self._asked(Q)
        radius = snapshot.form.metric.checked_radius(radius)
        searcher = searching.range_searcher(snapshot, min_votes, allowed, n_probes)
        queries, workers = detached(queries, Q), self._workers(threads, progress, "Searching")
        return searching.batches_of_hits(snapshot, searcher, queries, radius, min_votes, workers)

    def cells(self, Q: ArrayLike, *, threads: int | None = None) -> Longs:
        """(queries, n_tables): each query's home cell in each table."""
        with self._workers(threads) as workers:
            return searching.home_cells(*self._asked(Q), workers)

    def candidates(
        self,
        Q: ArrayLike,
        *,
        min_votes: int = 1,
        n_probes: int | None = None,
        threads: int | None = None,
    ) -> Candidates:
        """The union of each query's home cells, or of its `n_probes` nearest cells a table."""
        snapshot, queries = self._asked(Q)
        votes = searching.checked_votes(snapshot, min_votes)
        probes = snapshot.probing.n_probes if n_probes is None else n_probes
        searcher = snapshot.probed(Probing(check_integer("n_probes", probes, 1)), snapshot.alive)
        with self._workers(threads) as workers:
            return searching.candidates(searcher, queries, votes, workers)

    def measure_recall(
        self,
        Q: ArrayLike | None = None,
        *,
        radius: float | None = None,
        k: int | None = None,
        seed: int = 0,
        threads: int | None = None,
        progress: bool | None = None,
        allowed: Filter | Ids | None = None,
    ) -> Recall:
        """Hold the index against exact search on up to 1,000 of the queries, or of its own rows.

        Without `radius` or `k`, this measures what the index was built for, or else k=10. Its own
        rows stand in for new queries, so they do not see their copies. `allowed` is as in a search.
        """
        snapshot = self._snapshot
        searcher, n_rows = searching.searcher_for(snapshot, allowed, None)
        others = n_rows - (Q is None)
        if others < 1:
            held = "the index has" if allowed is None else "allowed names"
            raise ValueError(f"{held} {n_rows} rows, too few to measure recall")
        if radius is None and k is None and snapshot.promise is not None:
            radius, k = snapshot.promise.question.radius, snapshot.promise.question.k
            k = k and min(k, others)
        question = building.checked_question(radius, k, others, snapshot.form.metric)
        queries = None if Q is None else _some(self._queries(Q), "Q")
        with self._workers(threads, progress) as workers:
            return searching.measure(
                snapshot, searcher, queries, question, check_seed(seed), workers
            )

    def add(
        self,
        X: ArrayLike,
        *,
        ids: Ids | None = None,
        names: Iterable[str] | None = None,
        threads: int | None = None,
        progress: bool | None = None,
    ) -> Longs:
        """Add rows and return their ids. Automatic ids are never reused.

        A planned index links them, and plans again once half of its rows have changed.
        """
        return self._written(changes.adding, X, ids, names, threads, progress)

    def upsert(
        self,
        X: ArrayLike,
        *,
        ids: Ids | None = None,
        names: Iterable[str] | None = None,
        threads: int | None = None,
        progress: bool | None = None,
    ) -> Longs:
        """Replace the rows that have these ids, or without ids these names; add the others.

        Returns each row's id. A replaced row keeps its id, and its name unless it is given one.
        Searches see all of it or none. Rows that are in the index as given are left alone, so a
        repeat changes nothing.
        """
        return self._written(changes.upserting, X, ids, names, threads, progress)

    def _written(
        self,
        changing: changes.Changing,
        X: ArrayLike,
        ids: Ids | None,
        names: Iterable[str] | None,
        threads: int | None,
        progress: bool | None,
    ) -> Longs:
        names = frames.own_names(X, names)
        listed = None if names is None else checked_names(names)
        with self._updater.lock, self._workers(threads, progress, "Adding") as workers:
            old, rows = self._asked(X, "X")
            rows = in_stored_type(rows, X, old.vectors.given.dtype)
            change, all_ids = changing(old, rows, ids, listed)
            if len(rows):
                self._snapshot = self._updater.applied(old, change, workers)
        return all_ids

    def remove(
        self,
        ids: Ids | None = None,
        *,
        names: Iterable[str] | str | None = None,
        missing: str = "raise",
    ) -> None:
        """Remove the rows with these ids, or else every row with one of these names.

        One that is unknown is a KeyError, and nothing is removed, unless `missing` is "ignore".
        """
        changes.check_one_of(ids=ids, names=names)
        with self._updater.lock, self._workers(None) as workers:
            change = changes.removing(self._snapshot, ids, names, missing)
            self._snapshot = self._updater.applied(self._snapshot, change, workers)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the index to one file, atomically: a failure leaves an older file whole."""
        write_container(path, *self._parts())

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], *, mmap: bool = False, threads: int | None = None
    ) -> Self:
        """Open a saved index. `mmap` maps its large arrays rather than read and verify them."""
        check_threads(threads)
        settings, arrays = read_container(path, mapped=mmap)
        try:
            snapshot = storage.from_parts(settings, arrays)
        except (KeyError, TypeError, ValueError, OverflowError) as error:
            raise DamagedError(os.fspath(path), f"its parts do not fit ({error})") from None
        return cls.__new__(cls)._start(
            building.upgraded(snapshot, os.fspath(path), threads), threads
        )

    def __getstate__(self) -> dict[str, Any]:
        settings, arrays = self._parts()
        whole = {name: array[:] for name, array in arrays.items()}
        return {"format": FORMAT_VERSION, "parts": (settings, whole), "threads": self._threads}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["format"] > FORMAT_VERSION:
            raise ValueError(f"the pickle has the newer format version {state['format']}")
        snapshot, threads = storage.from_parts(*state["parts"]), state["threads"]
        self._start(building.upgraded(snapshot, "the pickled index", threads), threads)

    def _parts(self) -> storage.Parts:
        return storage.to_parts(self._compacted())

    def _compacted(self) -> Snapshot:
        """For the layers above too: its rows are the live ones, numbered from 0."""
        with self._workers(None) as workers:
            return compacted(self._snapshot, workers)

    def _describe_columns(self, columns: tuple[str, ...], scaling: Scaling | None) -> None:
        form = replace(self._snapshot.form, columns=columns, scaling=scaling)
        self._snapshot = replace(self._snapshot, form=form)

    def _brute_force(self) -> Searcher:
        return Searcher.brute_force(self._snapshot.store, self._snapshot.alive, self._snapshot.ids)

    def _asked(self, Q: ArrayLike, name: str = "Q") -> tuple[Snapshot, Matrix]:
        """The index as it is now, and these rows as it would store them."""
        snapshot = self._snapshot
        if snapshot.form.dim:
            return snapshot, snapshot.form.stored(name, Q)
        form, rows = snapshot.form.settled_by(name, Q, may_be_lone=True)
        blank = replace(snapshot, form=form)
        return restarted(blank, rows[:0], snapshot.catalogue, Workers(1)), rows

    def _queries(self, Q: ArrayLike, name: str = "Q") -> Matrix:
        return self._asked(Q, name)[1]

    def _workers(
        self, threads: int | None, progress: bool | None = False, stage: str = "Working"
    ) -> Workers:
        workers = Workers(self._threads if threads is None else threads, progress)
        workers.stage = stage
        return workers


def _check_flag(name: str, value: object) -> None:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False; got {value!r}")


def _some(sample: Matrix, name: str) -> Matrix:
    if not len(sample):
        raise ValueError(f"{name} is empty; leave it out to use the index's own rows")
    return sample
