"""What a plan says of itself: intervals, warnings and staleness."""

import pickle
import warnings
from pathlib import Path

import numpy as np
import pytest

import kmlsh
from kmlsh._index import stretch
from kmlsh._recall import planner
from kmlsh._recall.estimate import estimate
from kmlsh._tables import walker
from support import plans
from support.data import blobs

X, Q = blobs(1000), blobs(50, seed=1)
pytestmark = pytest.mark.filterwarnings("error::kmlsh.RecallWarning")


def planned(**question):
    with plans.approximate():
        return kmlsh.Index.build(X, recall=0.9, **question)


def test_votes_beyond_the_first_set_the_promise_aside_with_a_warning():
    """Only an earlier release planned several tables for an index."""
    index = kmlsh.Index.load(Path(__file__).parents[1] / "index/fixtures/v2/planned.kmlsh")
    Q = blobs(50, index.dim)
    index.range_search(Q, 9), index.range_search(Q, 3, n_probes=2, min_votes=2)
    for search in (index.range_search, index.iter_range_search):
        with pytest.warns(kmlsh.RecallWarning, match="min_votes=2") as caught:
            search(Q, 3, min_votes=2)
        assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize(
    "call",
    [
        lambda: kmlsh.Index.build(np.random.default_rng(0).normal(size=(2_000, 40))),
        lambda: kmlsh.knn_join(X, 5, X),
        lambda: kmlsh.radius_join(X, 3, X),
    ],
)
def test_an_audit_that_falls_short_of_the_target_warns(call, monkeypatch):
    monkeypatch.setattr(stretch, "_least_stretch", lambda *_: 0.0)
    monkeypatch.setattr(walker, "_HARDEST", 0.6)
    monkeypatch.setattr(planner, "certified_reach", lambda *_: 0.0)
    with plans.approximate(), pytest.warns(kmlsh.RecallWarning, match="was asked for, but 0.[0-8]"):
        call()


def test_exact_and_fixed_indexes_do_not_warn():
    with warnings.catch_warnings(record=True) as caught:
        for options in ({"recall": 1.0, "k": 1}, {"n_tables": 2}):
            kmlsh.Index.build(X, **options).knn_search(Q, 500)
    assert not caught


@pytest.mark.parametrize("build", [planned, lambda **o: kmlsh.Index.build(X, recall=0.9, **o)])
def test_a_radius_without_neighbours_says_so(build):
    with pytest.warns(kmlsh.RecallWarning, match="no sampled query has a neighbour") as caught:
        index = build(radius=1e-6)
    assert caught[0].filename == __file__
    assert index.recall.value is None
    assert "nan" not in repr(index)
    assert index.measure_recall(Q).value is None
    assert index.range_search(X[:5], 1e-6).ids.tolist() == [0, 1, 2, 3, 4]


def test_an_estimate_goes_stale_after_large_changes():
    index = planned(k=5)
    index.add(Q[:10])
    index.remove(range(10))
    assert not index.recall.stale
    index.add(blobs(240, seed=2))
    assert "stale" in str(index.recall)
    assert pickle.loads(pickle.dumps(index)).recall.stale
    assert not index.measure_recall().stale
    index = planned(k=5)
    index.remove(range(240))
    assert index.recall.stale


def test_exact_search_never_goes_stale():
    index = kmlsh.Index.build(X, recall=1.0)
    index.remove(range(900))
    assert (index.recall.stale, index.measure_recall(Q).value) == (False, 1)


@pytest.mark.parametrize("spread", [0, 1.2])
def test_the_interval_holds_the_true_recall(spread):
    rng = np.random.default_rng(0)
    counts = np.ceil(10 * rng.lognormal(0, spread, 50_000))
    shares = rng.binomial(counts.astype(int), rng.beta(4, 0.4, len(counts))) / counts
    actual = min(shares.mean(), shares @ counts / counts.sum())
    samples = rng.integers(len(counts), size=(300, 400))
    estimates = [estimate(shares[rows], counts[rows], np.ones(400)) for rows in samples]
    assert np.mean([e.low <= actual <= e.high for e in estimates]) >= 0.9
    assert np.median([e.high - e.low for e in estimates]) < 0.08


def test_a_sample_without_a_miss_does_not_claim_certainty():
    recall = estimate(np.ones(20), np.ones(20), np.ones(20))
    assert recall.value == pytest.approx(1)
    assert recall.low < 0.9
