"""The steps of an index's searches that lie between its arguments and the tables."""

from dataclasses import replace

import numpy as np

from kmlsh._base.arrays import Longs, Matrix, offsets_from, runs
from kmlsh._base.checks import check_ids, check_integer
from kmlsh._base.limits import check_result_size
from kmlsh._base.workers import Workers
from kmlsh._index.results import Candidates
from kmlsh._index.snapshot import Promise, Snapshot
from kmlsh._recall.audit import audit
from kmlsh._recall.estimate import UNMEASURED, Recall
from kmlsh._recall.sample import draw_sample, pool_size
from kmlsh._tables.batch import Batch, Target
from kmlsh._tables.queries import Probing, Queries, Question
from kmlsh._tables.search import each_batch

_FEW_ALLOWED = 1 / 16  # of the rows; scanning them all costs little more than finding cells
_MUCH_LARGER_RADIUS, _MUCH_LARGER_K = 1.3, 3
_MEASURED_QUERIES = 1_000


def search_target(
    snapshot: Snapshot, allowed: object, n_probes: object, min_votes: int = 1
) -> tuple[Target, int]:
    """What one call searches, and how many rows that is."""
    target, n_rows = snapshot.target(), len(snapshot)
    if allowed is not None:
        mask = snapshot.rows_with(check_ids("allowed", allowed))
        target, n_rows = replace(target, allowed=mask), int(np.count_nonzero(mask))
    if n_probes is not None:
        return replace(target, probing=Probing(check_integer("n_probes", n_probes, 1))), n_rows
    if snapshot.promise is not None and n_rows < snapshot.promise.n_rows and min_votes == 1:
        share = n_rows / snapshot.promise.n_rows
        if not target.probing.exact and share <= _FEW_ALLOWED:
            return Target.brute_force(target.store, target.allowed, target.ids), n_rows
        # Among fewer rows the neighbours lie more cells away, and each cell costs less to scan.
        reach = target.probing.reach * max(share, _FEW_ALLOWED) ** -0.3
        target = replace(target, probing=replace(target.probing, reach=reach))
    return target, n_rows


def beyond_plan(promise: Promise | None, k: int | None, radius: float) -> str | None:
    """A warning, if a search asks for much more than was planned. For kNN, `radius` is typical."""
    if promise is None or promise.typical_radius is None:
        return None
    planned = promise.question
    if k is not None and planned.k is not None:
        if k < _MUCH_LARGER_K * planned.k:
            return None
    elif radius <= _MUCH_LARGER_RADIUS * promise.typical_radius:
        return None
    asked = f"radius={radius:g}" if k is None else f"k={k}"
    built = f"k={planned.k}" if planned.radius is None else f"radius={planned.radius:g}"
    return (
        f"{asked} reaches much farther than the {built} that this index was planned for, so "
        f"recall may be below {promise.target:g}; check with index.measure_recall(Q, {asked}), "
        f"or build with {asked}"
    )


def home_cells(snapshot: Snapshot, vectors: Matrix, workers: Workers) -> Longs:
    cells = np.empty((len(vectors), len(snapshot.tables)), np.int64)

    def route(batch: Batch, asked: Longs) -> None:
        cells[asked] = np.transpose(batch.homes)

    each_batch(route, snapshot.target(), Queries(vectors), workers, keep_order=True)
    return cells


def candidates(target: Target, vectors: Matrix, min_votes: int, workers: Workers) -> Candidates:
    """The ids in at least `min_votes` of each query's probed cells."""
    assert target.ids is not None
    ids, n_rows = target.ids, len(target.store)
    listed = sum(
        min(float(sizes @ sizes) / max(n_rows, 1) * target.probing.n_probes, n_rows)
        for sizes in (np.diff(table.offsets) for table in target.tables)
    )
    check_result_size(len(vectors) * listed / len(target.tables), 8, "pass fewer queries at a time")

    def unite(batch: Batch, asked: Longs) -> tuple[Longs, Longs]:
        keys = []
        for number, table in enumerate(target.tables):
            for queries, cells in batch.fixed_visits(number):
                for offsets, members in table.lists:
                    sizes = offsets[cells + 1] - offsets[cells]
                    places = runs(offsets[cells], sizes)
                    rows = places if members is None else members[places]
                    keys.append(np.repeat(queries.astype(np.int64), sizes) * n_rows + rows)
        pairs, votes = np.unique(np.concatenate(keys), return_counts=True)
        owner, rows = np.divmod(pairs[votes >= min_votes], max(n_rows, 1))
        if target.allowed is not None:
            wanted = target.allowed[rows] > 0
            owner, rows = owner[wanted], rows[wanted]
        found = ids[rows]
        return np.bincount(owner, minlength=len(asked)), found[np.lexsort((found, owner))]

    entries = 8 * int(listed) + 1
    parts = each_batch(unite, target, Queries(vectors), workers, entries=entries, keep_order=True)
    none = np.empty(0, np.int64)
    return Candidates(
        offsets_from(np.concatenate([none, *(counts for counts, _ in parts)])),
        np.concatenate([none, *(found for _, found in parts)]),
    )


def measure(
    target: Target, vectors: Matrix | None, question: Question, seed: int, workers: Workers
) -> Recall:
    """Recall on a sample of these queries, or of the stored rows with each left out."""
    rng = np.random.default_rng([seed, 2**32])  # not the rows that steered a plan of this seed
    if vectors is not None:
        population, rows = Queries(vectors), np.arange(len(vectors))
    else:
        population = Queries.stored(target.store)
        rows = (
            np.arange(len(population)) if target.allowed is None else np.flatnonzero(target.allowed)
        )
    if not len(rows):
        return UNMEASURED
    size = min(len(rows), pool_size(_MEASURED_QUERIES, question))
    pool = population[rng.choice(rows, size, replace=False)]
    brute = Target.brute_force(target.store, target.allowed)
    workers.stage = "Finding true neighbours"
    sample = draw_sample(brute, pool, question, _MEASURED_QUERIES, rng, workers)
    return audit(target, sample, question, workers)
