"""Calls of many kinds, made up from the stored rows, on which an index's forecasts are fitted."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kmlsh import _native
from kmlsh._base.arrays import Doubles, Matrix
from kmlsh._base.workers import Workers
from kmlsh._recall.forecasting import OTHER_Z, PLANNED_Z, Rehearsal, fit_forecast
from kmlsh._recall.sample import Sample, Surroundings, queries_to_see_misses
from kmlsh._recall.steering import FEW_QUERIES, choose_lossy, sketch_margin
from kmlsh._rows.store import Store
from kmlsh._tables.searcher import Probing, Queries, Question, Searcher
from kmlsh._tables.table import CellLists, Level, Table, Tree
from kmlsh._tables.training import Effort, train_table

_KS = (1, 10, 100, 1_000)
_SMALL_RADII = (0.3, 0.6, 1.0)  # of the typical distance to the nearest row
_LEAST_QUERIES = 300  # of one kind
_NEAR_RANKS = 300  # in larger balls, all kinds of query fare alike
_ENOUGH = 90  # queries with a neighbour; fewer would steer by chance
_TOPICS, _UNSEEN_TOPICS, _FILTERED_TOPICS = 32, 5, 20
_UNLIKE_ALLOWANCE = 1.15  # of the misses; the promise is 1.25, and the rest is for sampling error
_EXTREME_ALLOWANCE = 1.3  # for queries that were picked because they are extreme


class _Kind(NamedTuple):
    around: Surroundings
    allowance: float = _UNLIKE_ALLOWANCE
    searcher: Searcher | None = None


def for_every_call(
    searcher: Searcher,
    question: Question,
    recall: float,
    steering: Sample,
    kinds: list[Surroundings],
    rng: np.random.Generator,
    workers: Workers,
) -> Probing | None:
    """For an index. The last of the `kinds` is of stored rows; another is of the user's queries."""
    *given, plain = kinds
    size = min(max(_LEAST_QUERIES, queries_to_see_misses(recall) * 3 // 4), len(searcher.store))
    unlike = [_Kind(around[:size]) for around in given]
    by_crowding = np.array_split(np.argsort(plain.kth(10), kind="stable"), 3)
    unlike += [
        _Kind(plain[np.sort(rows)], _EXTREME_ALLOWANCE) for rows in by_crowding[::2] if len(rows)
    ]
    unlike += _unlike_kinds(searcher, plain[:size], question.k or 10, size, rng, workers)

    def rehearsals(asked: Question) -> list[Rehearsal]:
        share = min(1.0, (10 / (asked.k or 10)) ** 0.5)  # a large k is slow, but shows more

        def some(around: Surroundings, count: int) -> Sample:
            return around[: int(count * share) + 1].sample(asked)

        calls = [Rehearsal(asked, steering, PLANNED_Z)] if asked == question else []
        if given or not calls:
            calls.append(Rehearsal(asked, some(plain, 3 * size), OTHER_Z))
        sparse = len(calls[0].sample) < min(3 * _ENOUGH, len(plain) / 4)
        if not len(calls[-1].sample) or np.median(calls[-1].sample.counts) <= _NEAR_RANKS:
            calls += [
                Rehearsal(asked, some(around, size), 0, allowance, other)
                for around, allowance, other in unlike
            ]
        enough = share * min(_ENOUGH, len(plain) / 4)
        calls = [c for c in calls if len(c.sample) > (FEW_QUERIES if c.z == PLANNED_Z else enough)]
        if asked.radius is not None and (sparse or not calls):
            pairs = plain[: 3 * size].sample(Question(k=1))
            calls.append(_near_copies(searcher, asked, pairs.own_rows, pairs.neighbours[:, 0]))
        return calls

    ks = {question.k or 10, *(k for k in _KS if k <= max(10, len(searcher.store) / 8))}
    for_k = {k: calls for k in ks if (calls := rehearsals(Question(k=k)))}
    radii = _radii(plain, question, searcher)
    for_radius = [rehearsals(Question(radius)) for radius in radii]
    if not for_k or not for_radius:
        return None
    by_k = [for_k[k] for k in sorted(for_k)]
    main = _closest(sorted(for_k), question.k or 10)
    margin, recall = sketch_margin(searcher, recall)
    lossy, aim = choose_lossy(
        searcher, by_k[main][0].sample, by_k[main][0].question, recall, workers
    )
    searcher = replace(searcher, probing=Probing(lossy=lossy, margin=margin))
    nearest = fit_forecast(searcher, by_k, main, aim, workers)
    main = _closest(radii, question.radius or float(np.median(plain.kth(10))))
    within = fit_forecast(searcher, for_radius, main, recall, workers)
    if nearest is None or within is None:
        return None
    return replace(searcher.probing, for_nearest=nearest, for_within=within)


def _closest(sizes: Sequence[float], size: float) -> int:
    return int(np.abs(np.subtract(sizes, size)).argmin())


def for_one_call(
    searcher: Searcher,
    question: Question,
    recall: float,
    steering: Sample,
    rng: np.random.Generator,
    workers: Workers,
) -> Probing | None:
    """For a join with other rows, whose queries are all known, and sampled in `steering`."""
    calls = [Rehearsal(question, steering, PLANNED_Z)] if len(steering) else []
    if question.radius is not None and len(steering) < _ENOUGH:
        size = 2, queries_to_see_misses(recall) + _LEAST_QUERIES
        rows = rng.integers(len(searcher.store), size=size, dtype=np.uint32)
        calls.insert(0, _near_copies(searcher, question, *rows))
    margin, recall = sketch_margin(searcher, recall)
    lossy, aim = choose_lossy(searcher, steering, question, recall, workers)
    probing = Probing(lossy=lossy, margin=margin)
    forecast = fit_forecast(replace(searcher, probing=probing), [calls], 0, aim, workers)
    if forecast is None:
        return None
    if question.k:
        return replace(probing, for_nearest=forecast)
    return replace(probing, for_within=forecast)


def _radii(plain: Surroundings, question: Question, searcher: Searcher) -> list[float]:
    """From those of near-copies to one that holds most rows, and the planned one."""
    codec, n_rows = searcher.store.codec, len(searcher.store)
    ranks = [1, *np.geomspace(10, max(0.9 * n_rows, 10), 6)]
    steps = [float(np.median(codec.steps(plain.kth(rank)))) for rank in ranks]
    steps = [share * steps[0] for share in _SMALL_RADII] + steps[1:]
    planned = float(codec.steps(question.radius or 0))
    radii = {codec.distance(step) for step in steps if abs(step - planned) > 0.03 * planned}
    return sorted(r for r in {*radii, question.radius or 0} if 0 < codec.steps(r) < 1e15)


def _unlike_kinds(
    searcher: Searcher,
    stored: Surroundings,
    k: int,
    size: int,
    rng: np.random.Generator,
    workers: Workers,
) -> list[_Kind]:
    """Averaged, shifted, noisy, foreign and filtered queries, and ones that lack nearest rows."""
    store = searcher.store

    def some() -> Doubles:
        return store.codec.metric.points(store.vectors[rng.integers(len(store), size=size)])

    def kind(queries: Queries, other: Searcher | None = None) -> _Kind:
        exact = Searcher.brute_force(store, None if other is None else other.allowed)
        return _Kind(Surroundings.of(exact, queries, k, workers, _NEAR_RANKS), searcher=other)

    length = np.minimum(np.median(store.codec.steps(stored.kth(10))) * store.codec.step, 1e150)
    own = stored.queries.own_rows
    assert own is not None
    moves = np.where(
        np.arange(len(own))[:, None] % 3,
        (some() - some())[: len(own)],
        rng.standard_normal((len(own), store.codec.dim)),
    )
    shifted = Queries(
        store.codec.metric.points(store.vectors[own])
        + length * store.codec.metric.directions(moves),
        own_rows=own,
    )
    kinds = [
        kind(Queries((some() + some()) / 2)),
        kind(Queries(sum(some() / 6 for _ in range(6)))),  # type: ignore[arg-type]
        kind(shifted),
        kind(Queries(some().take(rng.permutation(store.codec.dim), axis=1))),
        _Kind(stored.hiding(stored.kth(8)), _EXTREME_ALLOWANCE),
    ]
    topics = train_table(store, _TOPICS, Effort(6, 64), rng, workers)
    topic = topics.route_all(store.codes, workers)
    for count in _UNSEEN_TOPICS, _FILTERED_TOPICS:
        gone = rng.permutation(_TOPICS)[:count]
        allowed = np.isin(topic, gone, invert=True)
        if allowed.any() and not allowed.all():
            other = replace(searcher, allowed=allowed.view(np.uint8))
            if count == _UNSEEN_TOPICS:
                other = _without_cells(other, topics, gone, workers)
            outside = rng.permutation(np.flatnonzero(~allowed))[:size]
            kinds.append(kind(Queries(store.vectors[outside]), other))
    return kinds


def _without_cells(searcher: Searcher, topics: Tree, gone: Matrix, workers: Workers) -> Searcher:
    """As if these topics had never been indexed: their cells' rows fall to the other cells."""
    tables = []
    for table in searcher.tables:
        kept = np.isin(topics.route_all(table.tree.leaves, workers), gone, invert=True)
        if not kept.any():
            return searcher
        tree, labels = Tree((Level.flat(table.tree.leaves[np.flatnonzero(kept)]),)), table.labels()
        orphans = np.flatnonzero(~kept[labels])
        labels = (np.cumsum(kept) - 1).astype(np.uint32)[labels]
        labels[orphans] = tree.route_all(searcher.store.codes[orphans], workers)
        tables.append(Table(tree, CellLists(*_native.group_rows(labels, tree.n_cells))))
    return replace(searcher, tables=tables)


def moved_towards(store: Store, radius: float, rows: Matrix, others: Matrix) -> Doubles:
    """Copies of the rows, each moved by the radius towards another, which is worse than noise."""
    codec, metric = store.codec, store.codec.metric
    points, aims = metric.points(store.vectors[rows]), metric.points(store.vectors[others])
    length = min(float(codec.steps(radius)) * codec.step, 1e150)
    return points + length * metric.directions(aims - points)


def _near_copies(searcher: Searcher, question: Question, rows: Matrix, others: Matrix) -> Rehearsal:
    """Few rows have a neighbour within a small radius, so each is given one: a moved copy of it."""
    moved = Queries(moved_towards(searcher.store, question.radius or 0, rows, others))
    ones = np.ones(len(rows))
    return Rehearsal(
        question, Sample(moved, ones, ones, ones * (question.radius or 0), rows[:, None])
    )
