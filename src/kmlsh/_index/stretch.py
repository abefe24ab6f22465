"""Fits the stretch, the one number by which an index's walks stop, and audits the result."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from kmlsh._base.workers import Workers
from kmlsh._recall.estimate import Recall
from kmlsh._recall.planner import Sampler
from kmlsh._recall.sample import (
    Sample,
    audit,
    draw_fresh,
    draw_sample,
    found_by,
    queries_to_see_misses,
)
from kmlsh._recall.steering import MARGIN_Z, misses_shown
from kmlsh._rows.store import Store
from kmlsh._tables import search
from kmlsh._tables.searcher import Queries, Question
from kmlsh._tables.walker import SPAN, Links, Walker

_PLAIN = Question(k=10)
_AVERAGED, _LEAST_QUERIES = (2, 6), 500  # rows in a mean; and means
_UNUSUAL = 1.25  # times the misses of the target
_MOST_SPANS = 1.25
_SHORTEST, _LONGEST, _STRIDE = 0.8, 2.0, 0.06


class Fitted(NamedTuple):
    links: Links
    recall: Recall
    scored: float  # rows, by a query like the plan's


class _Call(NamedTuple):
    question: Question
    sample: Sample
    misses: float  # that it is allowed
    z: float = MARGIN_Z


def fitted(links: Links, store: Store, sampler: Sampler, workers: Workers) -> Fitted:
    """With the least stretch that serves plain queries and averaged ones, which fare worst."""
    question, workers.stage = sampler.question, "Finding true neighbours"
    calls = [_Call(question, sampler.steering(), 1 - sampler.recall)]
    calls += _other_calls(store, sampler, workers)
    plain = next(call.sample for call in calls if call.question == _PLAIN)
    if not store.codec.metric.is_product:
        links = replace(links, usual_spans=_usual_spans(links, plain))
    workers.stage, stretch = "Steering", _SHORTEST

    def walker(stretch: float) -> Walker:
        return Walker(
            replace(links, stretch=stretch), store.vectors, len(store), None, sampler.exact.allowed
        )

    def excess(call: _Call, stretch: float) -> float:
        sample = call.sample
        shares = found_by(walker(stretch), sample, call.question, workers) / sample.counts
        return misses_shown(shares, sample.counts, sample.weights, call.z) / call.misses

    for call in calls:
        if len(call.sample):
            stretch = _least_stretch(partial(excess, call), stretch)
    chosen = walker(stretch)
    measured = audit(chosen, sampler.checking(), question, workers)
    scored = search.rows_scored(chosen, sampler.typical(), _PLAIN, workers).mean()
    return Fitted(chosen.links, measured, float(scored))


def _usual_spans(links: Links, plain: Sample) -> float:
    """The median. Where most rows have near-copies it is far higher, and tells nothing."""
    spans = links.lists.of(plain.neighbours.ravel())[:, SPAN].view(np.float32)
    spans = np.maximum(spans, 0).reshape(plain.neighbours.shape).astype(np.float64)
    means = spans.sum(axis=1) / np.maximum(np.count_nonzero(spans, axis=1), 1) * links.codec.step
    with np.errstate(all="ignore"):
        ratios = np.nan_to_num(links.codec.metric.length_at(plain.radii) / means, nan=1.0)
    return round(float(np.median(np.append(ratios.clip(1, _MOST_SPANS), 1))), 3)


def _least_stretch(excess: Callable[[float], float], start: float) -> float:
    """At which the excess is 1. Misses fall about exponentially, so a try on each side tells."""
    low, above = start, excess(start)
    while above > 1 and low < _LONGEST:
        stride = max(_STRIDE * min(max(math.log(above), 0.5), 2.0), (low - 1) / 2)
        if (below := excess(low + stride)) <= 1:
            share = math.log(above) / math.log(above / below) if below else 1.0
            return round(low + stride * share, 4)
        low, above = low + stride, below
    return low


def _other_calls(store: Store, sampler: Sampler, workers: Workers) -> list[_Call]:
    rng, allowed, exact = sampler.rng, 1 - sampler.recall, sampler.exact
    size = max(_LEAST_QUERIES, queries_to_see_misses(sampler.recall))
    calls, how = [], (_PLAIN, size, rng, workers)
    if sampler.question != _PLAIN or not sampler.asks_stored_rows:
        calls.append(_Call(_PLAIN, draw_fresh(exact, sampler.stored_rows(size), *how), allowed))
    is_product = store.codec.metric.is_product  # then no kind of query is unusual
    for count in _AVERAGED:
        parts = [store.vectors[rows] for rows in rng.integers(len(store), size=(count, size))]
        means = Queries(store.codec.metric.blended(parts, rng))
        misses = allowed if is_product else _UNUSUAL * allowed
        calls.append(_Call(_PLAIN, draw_sample(exact, means, *how), misses, z=0))
    if is_product:
        for question, count in (_PLAIN, size), (Question(k=100), size // 5):
            directions = Queries(rng.standard_normal((count, store.codec.dim)))
            sample = draw_sample(exact, directions, question, count, rng, workers)
            calls.append(_Call(question, sample, allowed, z=0))
    return calls
