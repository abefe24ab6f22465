"""Fits the forecasts by which each query decides when to stop; stopping.hpp says how it does.

A logistic regression on rehearsed calls gives the weights. Then, for each of a few values of k and
radii, the ball is stretched by the least factor with which every rehearsal meets the target.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kmlsh._base.arrays import Doubles, Longs, Matrix
from kmlsh._base.workers import Workers
from kmlsh._native import Batch
from kmlsh._recall.sample import Sample
from kmlsh._recall.steering import nearly_all
from kmlsh._tables.search import each_batch
from kmlsh._tables.searcher import Forecast, Question, Searcher

# As in stopping.hpp, each with its least weight: the odds must rise with the ball.
_LEAST = {"tail": 0.1, "key_gap": 0, "gap": 0, "ball_size": 0.5, "inward": 0}
_FREE = "probes few_probes remoteness remaining ahead lateness lone_votes constant"
SIGNS = (*_LEAST, *_FREE.split())
_LEAST_WEIGHTS = np.array([_LEAST.get(sign, -np.inf) for sign in SIGNS])
PLANNED_Z, OTHER_Z = 2.0, 1.5  # standard errors to spare, at the planned k or radius and at others
_TRACED_QUERIES, _MOST_OBSERVATIONS = 300, 40_000
_SHORTEST_LIST, LIST_FACTOR = 32, 4  # the second is in the probes that a fixed number would need
_TEMPERATURE_FACTOR = 1.3  # of the median key by which a neighbour's cell is farther than the home
# Levels of care, tried in turn. The first number is added to the log-odds of calls unlike the plan,
# so that queries which resemble them look farther. By the second, a power of their probes, easy
# queries raise their own standard: their last neighbours are cheap, and that spares the hard ones.
_CARE = ((2.3, 0.6), (3.0, 0.3), (3.5, 0.0), (4.5, -0.3))
_LEAST_MISSES = 0.7  # of those allowed, for the typical call; with fewer, it pays for the others
_CAUTION = 0.06  # of a ball, for each factor e in the misses
_AMPLE = 0.5  # of the misses allowed; so few need no standard errors at a size that was not planned
_MOST_TRIES = 14
_LEAST_STRETCH = 0.1  # where even this meets the target, the sample shows too little to go lower


class Rehearsal(NamedTuple):
    """A call of one kind. At `z` standard errors, it may miss `allowance` times what is allowed."""

    question: Question
    sample: Sample
    z: float = 0.0
    allowance: float = 1.0
    searcher: Searcher | None = None  # if it has other rows or cells than the index


def fit_forecast(
    searcher: Searcher, by_size: list[list[Rehearsal]], main: int, recall: float, workers: Workers
) -> Forecast | None:
    """None if no stretch meets the target.

    `by_size` has the rehearsals of each k or radius in ascending order, the typical call first.
    Those of by_size[main] matter most.
    """
    typical, fitter = by_size[main][0], _Fitter(searcher, recall, workers)
    forecast = _unweighted(searcher, typical, recall, workers)
    # A radius differs from another in its balls alone, so one set of weights can learn from all.
    others = (
        [] if typical.question.k else [calls[0] for calls in by_size if calls[0] is not typical]
    )
    traces = [_trace(searcher, forecast, call, workers) for call in (*by_size[main], *others)]
    signs, misses, unlike = map(np.concatenate, zip(*traces, strict=True))
    thin = slice(None, None, len(misses) // _MOST_OBSERVATIONS + 1)
    best: tuple[float, Forecast] | None = None
    for odds, thrift in _CARE if len(by_size[main]) > 1 else _CARE[:1]:
        weights = _regression(signs[thin].astype(np.float64), misses[thin], odds * unlike[thin])
        weights[SIGNS.index("few_probes")] -= thrift
        weights[-1] -= thrift + math.log((1 - recall) / recall)
        # Rounded, so that the last bits of NumPy's functions cannot tell one machine from another.
        weighted = replace(forecast, weights=tuple(weights.round(3).tolist()))
        if (stretch := fitter.least_stretch(weighted, by_size[main], 1.0, 0.0)) is None:
            continue
        share = fitter.misses(weighted, typical._replace(z=0), stretch)
        if best is not None and share < 1.05 * best[0]:  # more care costs more, and has not helped
            break
        best = share, replace(weighted, stretches=(stretch,))
        if share >= _LEAST_MISSES or fitter.misses(weighted, typical, stretch) > 0.9:
            break
    if best is None:
        return None
    forecast, sizes, stretches = best[1], list[float](), list[float]()
    for calls in by_size:
        question = calls[0].question
        size = float(question.k or searcher.store.codec.steps(question.radius or 0))
        # A wider radius must probe all that a narrower one does.
        least = stretches[-1] * sizes[-1] / size * 1.001 if sizes and not question.k else 0.0
        if calls is by_size[main]:
            stretch = max(forecast.stretches[0], least)
        elif (
            stretch := fitter.least_stretch(forecast, calls, forecast.stretches[0], least)
        ) is None:
            return None
        sizes.append(size)
        stretches.append(stretch)
    return replace(forecast, sizes=tuple(sizes), stretches=tuple(stretches))


def _following(searcher: Searcher, forecast: Forecast, rehearsal: Rehearsal) -> Searcher:
    field = {"for_nearest" if rehearsal.question.k else "for_within": forecast}
    probing = replace(searcher.probing, **field)  # type: ignore[arg-type]
    return replace(rehearsal.searcher or searcher, probing=probing)


class _Course(NamedTuple):
    """Where in its order of cells a query meets each kept neighbour; past the end, if never."""

    places: Longs
    queries: Longs  # with the next two: the signs that a query saw, for so many cells
    probes: Longs
    signs: Matrix


def _rehearse(
    searcher: Searcher, forecast: Forecast, rehearsal: Rehearsal, depth: int, workers: Workers
) -> _Course:
    """With a `depth`, queries probe so many cells whatever the forecast, and note what they see."""
    searcher, (k, radius) = _following(searcher, forecast, rehearsal), _asked(rehearsal.question)
    sample, n_cells = rehearsal.sample, searcher.n_cells
    cells = searcher.cells_of(sample.neighbours)
    places = np.empty(sample.neighbours.shape, np.int64)

    def follow(batch: Batch, asked: Longs) -> tuple[Matrix, ...]:
        visitors, visited = batch.visits(k, radius, depth)
        order = np.full((len(asked), n_cells), n_cells, np.int32)
        starts = np.searchsorted(visitors, np.arange(len(asked)))
        order[visitors, visited] = np.arange(len(visited)) - starts[visitors] if depth else 0
        places[asked] = order[np.arange(len(asked))[:, None], cells[:, asked]].min(axis=0)
        if not depth:
            return np.empty(0), np.empty(0), np.empty(0)
        queries, probes, signs = batch.trace()
        turns = np.argsort(queries, kind="stable")  # as for any number of threads
        return asked[queries[turns]], probes[turns], signs[turns]

    entries = max(n_cells, 4 * k)
    parts = each_batch(follow, searcher, sample.queries, workers, entries=entries, keep_order=True)
    return _Course(places, *map(np.concatenate, zip(*parts, strict=True)))


def _asked(question: Question) -> tuple[int, float]:
    return question.k or 0, question.radius or 0.0


def _unweighted(
    searcher: Searcher, typical: Rehearsal, recall: float, workers: Workers
) -> Forecast:
    """The temperature and the shortlist, from where typical neighbours lie."""
    sample, codec = typical.sample[:_TRACED_QUERIES], searcher.store.codec
    whole = Forecast((0.0,) * len(SIGNS), 1.0, 100.0, 0.0, max(searcher.n_cells, _SHORTEST_LIST))
    places, _, _, signs = _rehearse(searcher, whole, Rehearsal(Question(0.0), sample), 1, workers)
    usual_key = (
        whole.usual_key - float(np.median(signs[:, SIGNS.index("inward")])) if len(signs) else 0.0
    )
    shortlist = LIST_FACTOR * (int(np.quantile(places[sample.kept], recall)) + 1)
    table, codes = searcher.tables[0], sample.queries.encoded(searcher.store).codes

    def keys(cells: Matrix) -> Doubles:
        differences = np.subtract(codes.values, table.tree.leaves.values[cells], dtype=np.float64)
        return np.asarray((differences**2).sum(axis=1))

    at_home = keys(table.tree.route_all(codes, workers))
    gaps = np.stack(
        [keys(cells) - at_home for cells in table.labels_of(sample.neighbours).T], axis=1
    )
    balls = np.clip(codec.steps(sample.radii), 1e-9, 1e15)[:, None] ** 2
    balls *= 1 if codec.metric.sums_squares else codec.dim
    gaps = (gaps / balls)[sample.kept & (gaps > 0)]
    temperature = (
        float(f"{np.clip(_TEMPERATURE_FACTOR * np.median(gaps), 1e-4, 1e4):.3g}")
        if len(gaps)
        else 1.0
    )
    caution = round(-_CAUTION * math.log(1 - recall), 3)
    shortlist = max(shortlist, _SHORTEST_LIST)
    return Forecast(whole.weights, temperature, round(usual_key, 3), caution, shortlist)


def _trace(
    searcher: Searcher, forecast: Forecast, rehearsal: Rehearsal, workers: Workers
) -> tuple[Matrix, Doubles, Doubles]:
    """Signs, the share of the neighbours that was still beyond, and 1 for an unlike call."""
    sample = rehearsal.sample[: _TRACED_QUERIES * (2 if rehearsal.z else 1)]
    depth = forecast.shortlist // 2 if rehearsal.question.k else searcher.n_cells
    course = _rehearse(searcher, forecast, rehearsal._replace(sample=sample), depth, workers)
    kept = sample.kept[course.queries]
    beyond = (course.places[course.queries] >= course.probes[:, None]) & kept
    misses = beyond.sum(axis=1) / kept.sum(axis=1)
    return course.signs, misses, np.full(len(misses), float(not rehearsal.z))


def _regression(signs: Doubles, misses: Doubles, offsets: Doubles) -> Doubles:
    """Newton's method, held at _LEAST_WEIGHTS. Without BLAS, whose sums depend on its threads."""
    weights, care = np.maximum(_LEAST_WEIGHTS, 0), np.ones(len(misses))
    columns = np.ascontiguousarray(signs.T)
    for step in range(12):
        odds = np.einsum("sn,s->n", columns, weights)
        chances = 1 / (1 + np.exp(np.clip(offsets - odds, -30, 30)))
        if step == 7:  # from here on, only places where a query might stop matter
            care = 1 / (1 + np.exp(np.clip(odds + 1, -30, 30)))
        slope = np.einsum("sn,n->s", columns, care * (misses - chances)) - weights
        spread = columns * (care * np.maximum(chances * (1 - chances), 1e-4))
        curvature = np.einsum("sn,tn->st", spread, columns) + np.eye(len(SIGNS))
        free, move = np.ones(len(SIGNS), bool), np.zeros(len(SIGNS))
        while True:
            pull = slope - curvature[:, ~free] @ move[~free]
            move[free] = np.linalg.solve(curvature[np.ix_(free, free)], pull[free])
            if not (held := free & (weights + move < _LEAST_WEIGHTS)).any():
                break
            move[held], free = (_LEAST_WEIGHTS - weights)[held], free & ~held
        shift = np.abs(np.einsum("sn,s->n", columns, move))
        weights = weights + move / max(1.0, float(shift.mean()) / 2 if len(shift) else 0)
    return np.asarray(weights)


class _Fitter(NamedTuple):
    searcher: Searcher
    recall: float
    workers: Workers

    def misses(self, forecast: Forecast, call: Rehearsal, stretch: float) -> float:
        """As a multiple of what the call is allowed."""
        sample, z, allowed = call.sample, call.z, call.allowance * (1 - self.recall)
        trying = replace(forecast, stretches=(stretch,))
        met = _rehearse(self.searcher, trying, call, 0, self.workers).places == 0
        seen = sample.expected(met, z or 1)
        missed = 1 - (seen.value or 0)
        if not z:
            return missed / allowed
        if z < PLANNED_Z:
            return min(1 - seen.low, missed / _AMPLE) / allowed
        if 1 - sample.expected(sample.kept, z).low > 0.7 * allowed:  # too few queries to show it
            return missed / (1 - nearly_all(self.recall))
        return (1 - seen.low) / allowed

    def least_stretch(
        self, forecast: Forecast, calls: list[Rehearsal], guess: float, least: float
    ) -> float | None:
        least = max(least, _LEAST_STRETCH)
        for call in calls:
            found = self._solve(forecast, call, max(guess, least), least)
            if found is None:
                return None
            guess = least = found
        return guess

    def _solve(
        self, forecast: Forecast, call: Rehearsal, stretch: float, least: float
    ) -> float | None:
        """Secants between logarithms, in which misses fall about evenly."""
        failing, passing = (-math.inf, 0.0), (math.inf, 0.0)
        close = 0.04 if call.z == PLANNED_Z else 0.1
        for tries in range(_MOST_TRIES):
            place = math.log(stretch)
            excess = math.log(max(self.misses(forecast, call, stretch), 0.02))
            if excess > 0:
                failing = place, excess
            else:
                passing = place, excess
            settled = (
                passing[1] > -close or stretch <= least or passing[0] - failing[0] < close / 10
            )
            if math.isfinite(passing[0]) and (settled or tries >= 7):
                return round(math.exp(passing[0]), 4)
            if math.isfinite(passing[0] - failing[0]):
                along = (failing[1] + close / 2) / (failing[1] - passing[1])
                place = failing[0] + min(max(along, 0.2), 0.7) * (passing[0] - failing[0])
            else:
                place += (excess + close / 2) / 6 * (1.6 if excess > 0 else 1.2) ** tries
            stretch = max(round(math.exp(place), 4), least)
        return None
