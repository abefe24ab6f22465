"""The public index: argument checks and documentation around snapshots."""

import os
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from kmlsh._base import frames
from kmlsh._base.arrays import Longs, Matrix
from kmlsh._base.checks import (
    check_id_set,
    check_integer,
    check_k,
    check_queries,
    check_radius,
    check_recall,
    check_seed,
    check_threads,
    check_vectors,
    detached,
    in_stored_type,
)
from kmlsh._base.limits import check_result_size
from kmlsh._base.workers import Workers
from kmlsh._index import building, searching, storage
from kmlsh._index.container import FORMAT_VERSION, DamagedError, read_container, write_container
from kmlsh._index.results import Candidates, Hits, Neighbours
from kmlsh._index.snapshot import Names, Snapshot
from kmlsh._index.updates import Updater, checked_new_ids, compacted
from kmlsh._recall.estimate import Recall, RecallWarning
from kmlsh._rows.metric import check_metric
from kmlsh._rows.scaling import Scaling
from kmlsh._rows.store import Store
from kmlsh._rows.vectors import Vectors
from kmlsh._tables.search import (
    AnySearcher,
    BatchHits,
    Triples,
    collect_within,
    nearest,
    pairs_within,
    sorted_rows,
)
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

        With neither, it is built for a recall of 0.95 at k=10.

        Parameters
        ----------
        recall : the share of true neighbours to find; 1.0 is exact.
        radius, k : the search that is tuned and measured. The recall holds for others too.
        queries : a sample of real queries, to tune and measure on. Give 1,000 or more.
        n_tables : the number of clusterings; 8 if only other parts of the shape are given.
        n_cells : cells a table; by default one for every 250 rows, and never more than rows.
        n_probes : cells that a query visits in each table; 1 by default.
        depth : levels of centroids. 1 is flat k-means, the default up to 256 cells.
        metric : "euclidean", "cosine" (1 - cos) or "chebyshev".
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
        if not isinstance(copy, bool | np.bool_):
            raise TypeError(f"copy must be True or False; got {copy!r}")
        metric, seed = check_metric(metric), check_seed(seed)
        wanted = check_recall(0.95 if recall is None else recall)
        with Workers(threads, progress) as workers:
            vectors = Vectors(check_vectors("X", X), borrowed=not copy)
            (rows, dim), labels = vectors.shape, frames.coordinate_labels(X)
            ids, names = frames.own_ids(X, ids), frames.own_names(X, names)
            own_ids = None if ids is None else checked_new_ids(ids, rows)
            own_names = None if names is None else Names.of(names, rows)
            if fixed:
                layout = building.FixedShape.checked(rows, **shape)
                store = Store.of(vectors, metric, workers)
                built = building.build_fixed(store, layout, seed, workers)
            else:
                question = building.checked_question(radius, k, rows)
                sample = (
                    None
                    if queries is None
                    else _some(check_queries("queries", queries, dim, labels), "queries")
                )
                store = Store.of(vectors, metric, workers)
                built = building.build_planned(store, question, wanted, sample, seed, workers)
        snapshot = building.snapshot_of(built, own_ids, own_names, seed)
        return cls.__new__(cls)._start(replace(snapshot, columns=labels), threads)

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
        return self._snapshot.codec.dim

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
        found = self._snapshot.ids_named([names] if isinstance(names, str) else list(names))
        for name, ids in found:
            if len(ids) > 1:
                raise ValueError(
                    f"{len(ids):,} rows are named {name!r}; the first have the ids {ids[:3]}"
                )
        return np.array([ids[0] for _, ids in found], np.int64)

    def vectors(self, ids: Ids) -> Matrix:
        """A copy of the vectors with these ids, as they were given: (*ids.shape, dim)."""
        snapshot = self._snapshot
        rows = snapshot.rows_of(ids)
        vectors = snapshot.vectors[rows.ravel()].reshape(*rows.shape, self.dim)
        return vectors if snapshot.scaling is None else snapshot.scaling.undone(vectors)

    def knn_search(
        self,
        Q: ArrayLike,
        k: int,
        *,
        allowed: Ids | None = None,
        n_probes: int | None = None,
        threads: int | None = None,
        progress: bool | None = None,
    ) -> Neighbours:
        """The k nearest rows that each query finds, by a walk or in its cells; never fewer.

        Only the ids in `allowed` are searched, if it is given. `n_probes` replaces the index's own
        search by one of so many cells, and with it any recall that the index was built for.
        """
        snapshot, queries = self._snapshot, self._queries(Q)
        searcher, n_rows = searching.searcher_for(snapshot, allowed, n_probes)
        k = check_k(k, n_rows, "rows in the index" if allowed is None else "allowed rows")
        check_result_size(len(queries) * k, 16, "call knn_search on fewer queries at a time")
        if searching.needs_no_workers(snapshot, queries, progress):
            check_threads(threads)
            return Neighbours(*searcher.native.nearest(queries, k))
        with self._workers(threads, progress, "Searching") as workers:
            return Neighbours(*nearest(searcher, Queries(queries), k, workers))

    def range_search(
        self,
        Q: ArrayLike,
        radius: float,
        *,
        min_votes: int = 1,
        allowed: Ids | None = None,
        n_probes: int | None = None,
        threads: int | None = None,
        progress: bool | None = None,
    ) -> Hits:
        """The rows within `radius`, inclusive, found by a walk or in `min_votes` probed cells."""
        snapshot, queries, radius = self._snapshot, self._queries(Q), check_radius(radius)
        searcher = self._range_searcher(snapshot, min_votes, allowed, n_probes)
        instead = "take it in batches from index.iter_range_search(Q, radius)"
        if searching.needs_no_workers(snapshot, queries, progress):
            check_threads(threads)
            distances, ids = searcher.native.within(queries, radius, min_votes)
            check_result_size(len(ids), 16, instead)
            return Hits(np.array([0, len(ids)], np.int64), distances, ids, snapshot.next_id)

        def with_ids(pairs: BatchHits) -> Triples:
            return Triples(pairs.asked[pairs.queries], snapshot.ids[pairs.rows], pairs.distances)

        with self._workers(threads, progress, "Searching") as workers:
            offsets, ids, distances = collect_within(
                searcher,
                Queries(queries),
                radius,
                workers,
                name=with_ids,
                instead=instead,
                min_votes=min_votes,
            )
        return Hits(offsets, distances, ids, snapshot.next_id)

    def iter_range_search(
        self,
        Q: ArrayLike,
        radius: float,
        *,
        min_votes: int = 1,
        allowed: Ids | None = None,
        n_probes: int | None = None,
        threads: int | None = None,
        progress: bool | None = None,
    ) -> Iterator[Hits]:
        """As `range_search`, in bounded memory: each batch answers the next len(batch) queries."""
        snapshot, queries, radius = (
            self._snapshot,
            Queries(detached(self._queries(Q), Q)),
            check_radius(radius),
        )
        searcher = self._range_searcher(snapshot, min_votes, allowed, n_probes)
        workers = self._workers(threads, progress, "Searching")

        def as_hits(pairs: BatchHits) -> Hits:
            part = Triples(
                pairs.queries.astype(np.int64), snapshot.ids[pairs.rows], pairs.distances
            )
            offsets, ids, distances = sorted_rows([part], len(pairs.asked), Workers(1))
            return Hits(offsets, distances, ids, snapshot.next_id)

        def batches() -> Iterator[Hits]:
            with workers:
                yield from pairs_within(
                    searcher,
                    queries,
                    radius,
                    workers,
                    min_votes=min_votes,
                    keep_order=True,
                    then=as_hits,
                )

        return batches()

    def cells(self, Q: ArrayLike, *, threads: int | None = None) -> Longs:
        """(queries, n_tables): each query's home cell in each table."""
        with self._workers(threads) as workers:
            return searching.home_cells(self._snapshot, self._queries(Q), workers)

    def candidates(
        self,
        Q: ArrayLike,
        *,
        min_votes: int = 1,
        n_probes: int | None = None,
        threads: int | None = None,
    ) -> Candidates:
        """The union of each query's home cells, or of its `n_probes` nearest cells a table."""
        snapshot, votes = self._snapshot, self._checked_votes(min_votes)
        probes = snapshot.probing.n_probes if n_probes is None else n_probes
        searcher = snapshot.probed(Probing(check_integer("n_probes", probes, 1)), snapshot.alive)
        with self._workers(threads) as workers:
            return searching.candidates(searcher, self._queries(Q), votes, workers)

    def measure_recall(
        self,
        Q: ArrayLike | None = None,
        *,
        radius: float | None = None,
        k: int | None = None,
        seed: int = 0,
        threads: int | None = None,
        progress: bool | None = None,
        allowed: Ids | None = None,
    ) -> Recall:
        """Hold the index against exact search on up to 1,000 of the queries, or of its own rows.

        Without `radius` or `k`, this measures what the index was built for, or else k=10. Its own
        rows stand in for new queries, so they do not see their copies. `allowed` is as in a search.
        """
        snapshot = self._snapshot
        if radius is None and k is None and snapshot.promise is not None:
            radius, k = snapshot.promise.question.radius, snapshot.promise.question.k
        searcher, n_rows = searching.searcher_for(snapshot, allowed, None)
        others = n_rows - (Q is None)
        if others < 1:
            held = "the index has" if allowed is None else "allowed names"
            raise ValueError(f"{held} {n_rows} rows, too few to measure recall")
        question = building.checked_question(radius, k, others)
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
        vectors = in_stored_type(self._queries(X, "X"), X, self._snapshot.vectors.dtype)
        names = frames.own_names(X, names)
        new_names = None if names is None else Names.of(names, len(vectors))
        with self._updater.lock, self._workers(threads, progress, "Adding") as workers:
            self._snapshot, new_ids = self._updater.add(
                self._snapshot, vectors, ids, new_names, workers
            )
        return new_ids

    def remove(self, ids: Ids) -> None:
        """Remove the rows with these ids. An unknown id is a KeyError, and nothing is removed."""
        doomed = check_id_set("ids", ids)
        with self._updater.lock, self._workers(None) as workers:
            self._snapshot = self._updater.remove(self._snapshot, doomed, workers)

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
        return cls.__new__(cls)._start(_upgraded(snapshot, os.fspath(path), threads), threads)

    def __getstate__(self) -> dict[str, Any]:
        settings, arrays = self._parts()
        whole = {name: array[:] for name, array in arrays.items()}
        return {"format": FORMAT_VERSION, "parts": (settings, whole), "threads": self._threads}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["format"] > FORMAT_VERSION:
            raise ValueError(f"the pickle has the newer format version {state['format']}")
        snapshot, threads = storage.from_parts(*state["parts"]), state["threads"]
        self._start(_upgraded(snapshot, "the pickled index", threads), threads)

    def _parts(self) -> storage.Parts:
        return storage.to_parts(self._compacted())

    def _compacted(self) -> Snapshot:
        """For the layers above too: its rows are the live ones, numbered from 0."""
        with self._workers(None) as workers:
            return compacted(self._snapshot, workers)

    def _describe_columns(self, columns: tuple[str, ...], scaling: Scaling | None) -> None:
        self._snapshot = replace(self._snapshot, columns=columns, scaling=scaling)

    def _brute_force(self) -> Searcher:
        return Searcher.brute_force(self._snapshot.store, self._snapshot.alive, self._snapshot.ids)

    def _queries(self, Q: ArrayLike, name: str = "Q") -> Matrix:
        snapshot = self._snapshot
        rows = check_queries(name, Q, snapshot.codec.dim, snapshot.columns)
        return rows if snapshot.scaling is None else snapshot.scaling.applied(rows)

    def _workers(
        self, threads: int | None, progress: bool | None = False, stage: str = "Working"
    ) -> Workers:
        workers = Workers(self._threads if threads is None else threads, progress)
        workers.stage = stage
        return workers

    def _checked_votes(self, min_votes: object) -> int:
        votes = check_integer("min_votes", min_votes, 1)
        if votes > self.n_tables:
            raise ValueError(f"min_votes is {votes}, but n_tables is only {self.n_tables}")
        return votes

    def _range_searcher(
        self, snapshot: Snapshot, min_votes: int, allowed: object, n_probes: object
    ) -> AnySearcher:
        searcher, _ = searching.searcher_for(snapshot, allowed, n_probes)
        if self._checked_votes(min_votes) == 1 or n_probes is not None or snapshot.promise is None:
            return searcher
        message = f"min_votes={min_votes} drops neighbours, so the planned recall does not hold"
        warnings.warn(message, RecallWarning, stacklevel=3)
        return snapshot.probed(snapshot.probing, searcher.allowed)


def _upgraded(snapshot: Snapshot, name: str, threads: int | None) -> Snapshot:
    if snapshot.promise is None or snapshot.probing.exact or snapshot.links is not None:
        return snapshot
    with Workers(threads, None) as workers:
        snapshot = building.with_links(snapshot, workers)
    if snapshot.links is not None:
        message = (
            f"{name} has an earlier format and was linked on loading; save it again to spare that"
        )
        warnings.warn(message, stacklevel=3)
    return snapshot


def _some(sample: Matrix, name: str) -> Matrix:
    if not len(sample):
        raise ValueError(f"{name} is empty; leave it out to use the index's own rows")
    return sample
