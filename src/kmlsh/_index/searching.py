"""The steps of an index's searches that lie between its arguments and the searcher."""

import numpy as np

from kmlsh._base.arrays import Longs, Matrix, offsets_from
from kmlsh._base.checks import check_id_set, check_integer
from kmlsh._base.limits import check_result_size
from kmlsh._base.workers import Workers
from kmlsh._index.results import Candidates
from kmlsh._index.snapshot import Snapshot
from kmlsh._native import Batch
from kmlsh._recall.estimate import Recall
from kmlsh._recall.sample import audit, draw_fresh, pool_size
from kmlsh._tables import search
from kmlsh._tables.search import AnySearcher
from kmlsh._tables.searcher import Probing, Queries, Question, Searcher

_MEASURED_QUERIES = 1_000
_BRIEF_VALUES = 1 << 31  # one query reads them all too soon to need Ctrl-C


def searcher_for(snapshot: Snapshot, allowed: object, n_probes: object) -> tuple[AnySearcher, int]:
    """What one call searches, and how many rows that is."""
    mask, n_rows = snapshot.alive, len(snapshot)
    if allowed is not None:
        mask = snapshot.rows_with(check_id_set("allowed", allowed))
        n_rows = int(np.count_nonzero(mask))
    if n_probes is not None:
        return snapshot.probed(Probing(check_integer("n_probes", n_probes, 1)), mask), n_rows
    return snapshot.searcher if allowed is None else snapshot.among(mask, n_rows), n_rows


def needs_no_workers(snapshot: Snapshot, queries: Matrix, progress: object) -> bool:
    brief = len(queries) == 1 and len(snapshot.ids) * queries.shape[1] < _BRIEF_VALUES
    return brief and (progress is None or progress is False)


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
