import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import kmlsh
from kmlsh._index import snapshot
from kmlsh._pruning import sources
from support.bits import BIT_METRICS, bit_distances, bit_rows, with_near_copies
from support.brute import true_distances
from support.data import topics
from support.plans import approximate

pytestmark = pytest.mark.filterwarnings("ignore:nearly all rows", "ignore:zero vectors")


@settings(max_examples=40)
@given(
    seed=st.integers(0, 999),
    sizes=st.lists(st.sampled_from([0, 1, 30]), min_size=1, max_size=4),
    within=st.booleans(),
    indexed=st.booleans(),
)
def test_sources_come_first_and_then_the_rows_that_are_left(seed, sizes, within, indexed):
    rng = np.random.default_rng(seed)
    X, *tables = (rng.integers(12, size=(size, 2)) for size in sizes)
    against = [
        kmlsh.Index.build(Y, ids=np.arange(len(Y)) - 1) if indexed and len(Y) else Y for Y in tables
    ]
    priority = rng.permutation(len(X))
    result = kmlsh.prune(
        X, 1, against=against, within=within, priority=priority if within else None
    )
    keep = np.array([all(np.linalg.norm(x - y) > 1 for Y in tables for y in Y) for x in X], bool)
    assert_array_equal(result.source >= 0, ~keep)
    for row in np.argsort(-priority) if within else ():
        keep[row] &= (
            np.linalg.norm(X[keep & (priority > priority[row])] - X[row], axis=1) > 1
        ).all()
    assert_array_equal(result.keep, keep)
    assert (result.match[keep] == -1).all()
    for row in np.flatnonzero(~keep):
        source, match = result.source[row], result.match[row]
        other = X[match] if source < 0 else tables[source][match + indexed]
        assert source >= 0 or keep[match]
        assert result.distances[row] == np.linalg.norm(X[row] - other) <= 1


def test_the_source_of_a_lone_table_and_of_none():
    X = np.array([[0], [0], [5]])
    assert kmlsh.prune(X, 0).source.tolist() == [-1, -1, -1]
    assert kmlsh.prune(X, 0, against=[[5]]).source.tolist() == [-1, -1, 0]
    frame = kmlsh.prune(X, 0, against=[[[9]], [[5]]], within=True).to_frame()
    assert frame[["match", "source"]].to_numpy().tolist() == [[-1, -1], [0, -1], [0, 1]]


def test_labels_hold_in_every_table_and_within():
    X, by = np.zeros((5, 1)), (list("abccd"), ["a"], ["b", "x"])
    result = kmlsh.prune(X, 0, against=[X[:1], X[:2]], within=True, by=by)
    assert result.source.tolist() == [0, 1, -1, -1, -1]
    assert result.match.tolist() == [0, 0, -1, 2, -1]


@pytest.mark.parametrize("none", [[], np.empty((0, 3)), pd.DataFrame({"embedding": []})])
def test_no_rows_pass_through(none):
    X = np.eye(3)
    assert kmlsh.prune(X, 9, against=none).keep.all()
    for against in None, X, none, kmlsh.Index.build(X):
        result = kmlsh.prune(none, 9, against=against, within=True)
        assert result.keep.shape == result.match.shape == result.source.shape == (0,)


@pytest.fixture(scope="module")
def corpus():
    return np.random.default_rng(0).normal(size=(6_000, 24)).astype("f4")


@pytest.mark.parametrize("shape", [{"recall": 0.5}, {"n_tables": 1, "n_cells": 64}])
def test_a_weak_index_is_searched_until_the_recall_holds(corpus, shape, tmp_path, monkeypatch):
    with approximate():
        index = kmlsh.Index.build(corpus, ids=3 * np.arange(len(corpus)), **shape)
    index.save(tmp_path / "i.kmlsh")
    index = kmlsh.Index.load(tmp_path / "i.kmlsh", mmap=True)
    index.remove(3 * np.arange(100))
    X = corpus[:1_500] + np.random.default_rng(1).normal(0, 0.6, (1_500, 24))
    near = true_distances(X, corpus[100:]).min(axis=1) <= 3.2
    assert (index.knn_search(X, 1).distances[near, 0] <= 3.2).mean() < 0.98
    for module, whole in (snapshot, "encode_store"), (sources, "against_table"):
        monkeypatch.delattr(module, whole)  # either would read every stored row
    result = kmlsh.prune(X, 3.2, against=index, recall=0.99)
    dropped = ~result.keep
    assert not (dropped & ~near).any()
    assert dropped[near].mean() >= max(0.99, result.recall.low)
    true = np.linalg.norm(X[dropped] - index.vectors(result.match[dropped]), axis=1)
    assert result.distances[dropped] == pytest.approx(true)


@pytest.mark.parametrize("built_for", [0.8, 1.0])
def test_any_index_can_be_exact(built_for, metric):
    rows = topics(4_400)[0]
    with approximate():
        index = kmlsh.Index.build(rows[200:], recall=built_for, metric=metric)
    nearest = true_distances(rows[:200], rows[200:], metric).min(axis=1)
    radius = float(np.median(nearest))
    result = kmlsh.prune(rows[:200], radius, against=index, recall=1, metric=metric)
    assert result.recall.exact
    assert_array_equal(result.keep, nearest > radius)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"metric": "cosine"}, "against is an index for metric='euclidean'"),
        ({"by": ([1, 2, 3], [1, 2, 3])}, "against is an index, with none"),
        ({"priority": [1, 2, 3]}, "only with within=True"),
        ({"within": "yes"}, "within must be True or False"),
    ],
)
def test_what_an_index_cannot_do_is_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        kmlsh.prune(np.eye(3), 1, against=kmlsh.Index.build(np.eye(3)), **options)


@pytest.mark.parametrize("name", BIT_METRICS)
def test_an_index_of_bits(name):
    rows = with_near_copies(bit_rows(5_500, 128), 0.3, 4)
    with approximate():
        index = kmlsh.Index.build(rows[500:], metric=name)
    radius = {"hamming": 4, "jaccard": 0.0777}[name]
    truth = bit_distances(rows[:500], rows[500:], name)
    result = kmlsh.prune(rows[:500], radius, against=index, metric=name)
    assert not result.recall.exact
    assert (truth[~result.keep, result.match[~result.keep]] <= radius).all()
    assert (~result.keep)[truth.min(axis=1) <= radius].mean() >= 0.99
