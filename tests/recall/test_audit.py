"""What is reported comes from an independent, rightly weighted sample, and a high target is met."""

import numpy as np
import pytest

import kmlsh
from kmlsh._index import stretch
from kmlsh._joins import self_graph, self_pairs
from kmlsh._recall import planner
from kmlsh._recall.sample import Sample
from support import brute, plans
from support.data import blobs, topics

X, Y = blobs(6_000, 16), blobs(6_000, 16, seed=1)
CALLS = {
    "index": lambda: kmlsh.Index.build(X),
    "index by radius": lambda: kmlsh.Index.build(X, radius=3.5),
    "index with queries": lambda: kmlsh.Index.build(X, queries=Y),
    "graph": lambda: kmlsh.knn_join(X, 5),
    "pairs": lambda: kmlsh.radius_join(X, 3.5),
    "graph with Y": lambda: kmlsh.knn_join(X, 5, Y),
    "pairs with Y": lambda: kmlsh.radius_join(X, 3.5, Y),
}


@pytest.mark.parametrize("call", CALLS)
def test_the_reported_recall_is_measured_on_queries_that_steered_nothing(call, monkeypatch):
    steered, results = set(), []

    def vectors_of(sample):
        return {row.tobytes() for row in sample.queries.vectors()}

    def watch_steering(module, name):
        def watched(*arguments, original=getattr(module, name), **options):  # noqa: B008
            steered.update(*(vectors_of(a) for a in arguments if isinstance(a, Sample)))
            return original(*arguments, **options)

        monkeypatch.setattr(module, name, watched)

    def watched_gauge(gauge, *arguments, original=self_graph._Gauge.misses):
        steered.update(row.tobytes() for row in gauge.store.vectors[gauge.rows])
        return original(gauge, *arguments)

    def watch_counting(name):
        def watched(sample, *arguments, original=getattr(Sample, name)):  # noqa: B008
            results.append((original(sample, *arguments), sample))
            return results[-1][0]

        monkeypatch.setattr(Sample, name, watched)

    watch_steering(planner, "certified_reach")
    watch_steering(stretch, "found_by")
    watch_steering(self_pairs, "Judge")
    monkeypatch.setattr(self_graph._Gauge, "misses", watched_gauge)
    for name in ("measured", "expected"):
        watch_counting(name)
    with plans.approximate():
        reported = CALLS[call]().recall
    (audited,) = {frozenset(vectors_of(s)) for recall, s in results if recall == reported}
    assert min(len(steered), len(audited)) > 200
    assert not steered & audited


def test_crowded_queries_are_drawn_more_often_and_weighted_back():
    """A twentieth of the rows hold nearly all pairs, and one cell keeps few of theirs."""
    rng = np.random.default_rng(0)
    twins = np.repeat(rng.uniform(50, 500, (4_750, 6)), 2, axis=0) + rng.normal(0, 0.01, (9_500, 6))
    crowd = rng.normal(0, 0.1, (3_000, 6))
    queries = rng.permutation(np.vstack([twins + 0.01, crowd[:500] + 0.01]))
    rows = np.vstack([twins, crowd])
    index = kmlsh.Index.build(rows, n_tables=1, n_cells=100, depth=2)
    counts = np.concatenate(
        [(brute.true_distances(q, rows) <= 1).sum(axis=1) for q in np.split(queries, 10)]
    )
    found = np.diff(index.range_search(queries, 1).offsets)
    measured = index.measure_recall(queries, radius=1)
    assert np.mean(found[counts > 100] / counts[counts > 100]) < 0.5
    assert measured.per_query == pytest.approx(np.mean(found / counts), abs=0.02)
    assert measured.pairs == pytest.approx(found.sum() / counts.sum(), abs=0.02)


@pytest.mark.parametrize("call", ["index", "join", "join with Y"])
@pytest.mark.parametrize("asks", ["k", "radius"])
def test_a_target_of_99_in_100_is_not_met_by_98(call, asks):
    rows = topics(10_000)[0]
    queries = rows[:2_500] if call == "join" else topics(2_500, seed=1)[0]
    truth = brute.true_distances(queries, rows)
    truth = brute.without_self(truth) if call == "join" else truth
    radius = brute.radius_for(truth, 20)
    size, sides = 10 if asks == "k" else radius, (rows,) if call == "join" else (queries, rows)
    with plans.approximate():
        if call == "index":
            index = kmlsh.Index.build(rows, recall=0.99, **{asks: size})
            found = (index.knn_search if asks == "k" else index.range_search)(queries, size)
        else:
            join = kmlsh.knn_join if asks == "k" else kmlsh.radius_join
            found = join(sides[0], size, *sides[1:], recall=0.99)
    if asks == "k":
        recall = brute.knn_recall(found.distances[:2_500], truth)
    else:
        ends = (
            np.repeat(np.arange(2_500), np.diff(found.offsets)) if call == "index" else found.left
        )
        ends = np.concatenate([ends, found.right]) if call == "join" else ends
        got, counts = np.bincount(ends, minlength=2_500)[:2_500], (truth <= radius).sum(axis=1)
        recall = min(got.sum() / counts.sum(), np.mean(got[counts > 0] / counts[counts > 0]))
    assert 0.987 < recall < 1
