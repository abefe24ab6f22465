"""The steps of an index's searches that lie between its arguments and the searcher."""

import warnings
from collections.abc import Iterator

import numpy as np

from kmlsh._base.arrays import Doubles, Longs, Matrix, offsets_from
from kmlsh._base.checks import check_id_set, check_integer
from kmlsh._base.limits import check_result_size
from kmlsh._base.workers import Workers
from kmlsh._index.filters import Filter, rows_with
from kmlsh._index.results import Candidates, FoundNames, Hits, Neighbours
from kmlsh._index.snapshot import Snapshot
from kmlsh._native import Batch
from kmlsh._recall.estimate import Recall, RecallWarning
from kmlsh._recall.sample import audit, draw_fresh, pool_size
from kmlsh._tables import search
from kmlsh._tables.search import AnySearcher, BatchHits, Triples
from kmlsh._tables.searcher import Probing, Queries, Question, Searcher

_MEASURED_QUERIES = 1_000
_BRIEF_VALUES = 1 << 31  # one query reads them all too soon to need Ctrl-C
_IN_BATCHES = "take it in batches from index.iter_range_search(Q, radius)"


def searcher_for(snapshot: Snapshot, allowed: object, n_probes: object) -> tuple[AnySearcher, int]:
    """What one call searches, and how many rows that is."""
    if allowed is None:
        searcher, n_rows = snapshot.searcher, len(snapshot)
    elif isinstance(allowed, Filter):
        searcher, n_rows = snapshot.scope_through(allowed)
    else:
        matching = rows_with(snapshot.catalogue, check_id_set("allowed", allowed))
        searcher, n_rows = snapshot.scope_of(matching.view(np.uint8))
    if n_probes is not None:
        searcher = snapshot.probed(
            Probing(check_integer("n_probes", n_probes, 1)), searcher.allowed
        )
    return searcher, n_rows


def checked_votes(snapshot: Snapshot, min_votes: object) -> int:
    votes = check_integer("min_votes", min_votes, 1)
    if votes > len(snapshot.tables):
        raise ValueError(f"min_votes is {votes}, but n_tables is only {len(snapshot.tables)}")
    return votes


def range_searcher(
    snapshot: Snapshot, min_votes: int, allowed: object, n_probes: object
) -> AnySearcher:
    searcher, _ = searcher_for(snapshot, allowed, n_probes)
    if checked_votes(snapshot, min_votes) == 1 or n_probes is not None or snapshot.promise is None:
        return searcher
    message = f"min_votes={min_votes} drops neighbours, so the planned recall does not hold"
    warnings.warn(message, RecallWarning, stacklevel=3)
    return snapshot.probed(snapshot.probing, searcher.allowed)


def needs_no_workers(snapshot: Snapshot, queries: Matrix, progress: object) -> bool:
    brief = len(queries) == 1 and len(snapshot.catalogue.ids) * queries.shape[1] < _BRIEF_VALUES
    return brief and (progress is None or progress is False)


def neighbours(snapshot: Snapshot, distances: Doubles, ids: Longs, k: int) -> Neighbours:
    """Padded, if fewer than k were found."""
    if (short := k - ids.shape[1]) > 0:
        found = Neighbours(
            np.pad(distances, ((0, 0), (0, short)), constant_values=np.inf),
            np.pad(ids, ((0, 0), (0, short)), constant_values=-1),
        )
    else:
        found = Neighbours(distances, ids)
    if snapshot.catalogue.names is not None:
        found._names = FoundNames(snapshot.catalogue, ids)
    return found


def _hits(snapshot: Snapshot, offsets: Longs, ids: Longs, distances: Doubles) -> Hits:
    names = None if snapshot.names is None else FoundNames(snapshot.catalogue, ids)
    return Hits(offsets, distances, ids, snapshot.next_id, names)


def hits_of_one(
    snapshot: Snapshot, searcher: AnySearcher, query: Matrix, radius: float, min_votes: int
) -> Hits:
    distances, ids = searcher.native.within(query, radius, min_votes)
    check_result_size(len(ids), 16, _IN_BATCHES)
    return _hits(snapshot, np.array([0, len(ids)], np.int64), ids, distances)


def all_hits(
    snapshot: Snapshot,
    searcher: AnySearcher,
    queries: Matrix,
    radius: float,
    min_votes: int,
    workers: Workers,
) -> Hits:
    def with_ids(pairs: BatchHits) -> Triples:
        return Triples(pairs.asked[pairs.queries], snapshot.ids[pairs.rows], pairs.distances)

    how = searcher, Queries(queries), radius, workers
    found = search.collect_within(*how, name=with_ids, instead=_IN_BATCHES, min_votes=min_votes)
    return _hits(snapshot, *found)


def batches_of_hits(
    snapshot: Snapshot,
    searcher: AnySearcher,
    queries: Matrix,
    radius: float,
    min_votes: int,
    workers: Workers,
) -> Iterator[Hits]:
    """The workers are closed when it ends."""

    def as_hits(pairs: BatchHits) -> Hits:
        part = Triples(pairs.queries.astype(np.int64), snapshot.ids[pairs.rows], pairs.distances)
        return _hits(snapshot, *search.sorted_rows([part], len(pairs.asked), Workers(1)))

    how = searcher, Queries(queries), radius, workers
    with workers:
        yield from search.pairs_within(*how, min_votes=min_votes, keep_order=True, then=as_hits)


def home_cells(snapshot: Snapshot, vectors: Matrix, workers: Workers) -> Longs:
    cells = np.empty((len(vectors), len(snapshot.tables)), np.int64)

    def route(batch: Batch, asked: Longs) -> None:
        cells[asked] = np.transpose([batch.homes(table) for table in range(cells.shape[1])])

    homes = snapshot.probed(Probing(), None)
    search.each_batch(route, homes, Queries(vectors), workers, keep_order=True)
    return cells


def candidates(searcher: Searcher, vectors: Matrix, min_votes: int, workers: Workers) -> Candidates:
    """The ids in at least `min_votes` of each query's probed cells."""
    ids, listed = searcher.ids, search.listed_rows(searcher) / len(searcher.tables)
    assert ids is not None
    check_result_size(len(vectors) * listed, 8, "pass fewer queries at a time")

    def named(asked: Longs, owner: Longs, rows: Matrix, votes: Longs) -> tuple[Longs, Longs]:
        owner, found = owner[votes >= min_votes], ids[rows[votes >= min_votes]]
        return np.bincount(owner, minlength=len(asked)), found[np.lexsort((found, owner))]

    parts = search.candidates(searcher, Queries(vectors), Question(0.0), workers, named)
    none = np.empty(0, np.int64)
    return Candidates(
        offsets_from(np.concatenate([none, *(counts for counts, _ in parts)])),
        np.concatenate([none, *(found for _, found in parts)]),
    )


def measure(
    snapshot: Snapshot,
    searcher: AnySearcher,
    vectors: Matrix | None,
    question: Question,
    seed: int,
    workers: Workers,
) -> Recall:
    """Recall on a sample of these queries, or of live rows that stand in for new ones."""
    rng = np.random.default_rng([seed, 2**32])  # not the rows that steered a plan of this seed
    if vectors is None:
        population = Queries.stored(snapshot.store)[snapshot.live_rows()]
    else:
        population = Queries(vectors)
    size = min(len(population), pool_size(_MEASURED_QUERIES, question))
    pool = population[rng.choice(len(population), size, replace=False)]
    how = Searcher.brute_force(snapshot.store, searcher.allowed), pool, question, _MEASURED_QUERIES
    workers.stage = "Finding true neighbours"
    return audit(searcher, draw_fresh(*how, rng, workers), question, workers)
