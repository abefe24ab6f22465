"""Upserts, look-ups, kept filters and indexes that start empty."""

import gc
import pickle
import threading
import warnings
import weakref
from concurrent.futures import ThreadPoolExecutor
from unittest.mock import patch

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

import kmlsh
from kmlsh._index import catalogue, updates
from support import entries
from support.data import blobs

X, Q = blobs(200), blobs(6, seed=1)
NAMES = [f"n{row}" for row in range(200)]
SOME = st.lists(st.integers(0, 39), unique=True, max_size=12)


def with_names(kind="planned"):
    return entries.build(kind, X, names=NAMES)


class CollectionAgainstADict(RuleBasedStateMachine):
    @initialize()
    def start(self):
        self.index, self.model, self.next_id = kmlsh.Index.build(X[:0]), {}, 0
        self.ids, self.names = set(range(0, 99, 2)), set(NAMES[::3])
        self.by_id = self.index.filter(ids=self.ids)
        self.by_name = self.index.filter(names=self.names)
        self.earlier = []

    def named(self):
        return {name: i for i, (_, name) in self.model.items()}

    @rule(numbers=SOME, version=st.integers(0, 2), wide=st.booleans())
    def upsert_by_name(self, numbers, version, wide):
        rows, names = X[40 * version :][numbers], [NAMES[n] for n in numbers]
        rows, ids = rows.astype(np.float64) / 3 if wide else rows, []
        for row, name in zip(rows, names, strict=True):
            ids.append(self.named().get(name, self.next_id))
            self.model[ids[-1]], self.next_id = (row, name), max(self.next_id, ids[-1] + 1)
        assert self.index.upsert(rows, names=names).tolist() == ids

    @rule(ids=SOME, version=st.integers(0, 2))
    def upsert_by_id(self, ids, version):
        rows = X[40 * version :][ids]
        assert self.index.upsert(rows, ids=ids).tolist() == ids
        for i, row in zip(ids, rows, strict=True):
            self.model[i] = row, self.model[i][1] if i in self.model else ""
            self.next_id = max(self.next_id, i + 1)

    @rule(numbers=SOME, by_name=st.booleans())
    def remove(self, numbers, by_name):
        names = [NAMES[n] for n in numbers]
        self.index.remove(**{"names": names} if by_name else {"ids": numbers}, missing="ignore")
        for i in map(self.named().get, names) if by_name else numbers:
            self.model.pop(i, None)

    @rule()
    def pickle_all(self):
        held = self.index, self.by_id, self.by_name
        self.index, self.by_id, self.by_name = pickle.loads(pickle.dumps(held))

    @invariant()
    def agrees(self):
        index, model, named = self.index, self.model, self.named()
        assert index.contains(range(99)).tolist() == [i in model for i in range(99)]
        assert index.contains(names=NAMES[:40]).tolist() == [name in named for name in NAMES[:40]]
        named.pop("", None)
        assert index.ids_of(named).tolist() == list(named.values())
        assert index.vectors(model).tolist() == [row.tolist() for row, _ in model.values()]
        for allowed, ids in (
            (None, list(model)),
            (self.by_id, list(self.ids & {*model})),
            (self.by_name, [i for name, i in named.items() if name in self.names]),
        ):
            found = index.knn_search(Q[0], 5, allowed=allowed, pad=True)
            truth = sorted(np.linalg.norm(model[i][0] - Q[0].astype(float)) for i in ids)[:5]
            assert_allclose(found.distances[0], truth + [np.inf] * (5 - len(truth)))
            assert {*found.ids[0, : len(truth)]} <= {*ids}
            self.earlier.append((found, [model.get(i, (0, None))[1] for i in found.ids[0]]))

    def teardown(self):
        for found, names in getattr(self, "earlier", ()):
            assert found.names == [names] or (found.names is None and not any(names))


TestCollectionAgainstADict = CollectionAgainstADict.TestCase
TestCollectionAgainstADict.settings = settings(max_examples=25, stateful_step_count=25)


@pytest.mark.parametrize("kind", entries.INDEXES)
def test_an_upsert_replaces_and_adds_and_a_repeat_changes_nothing(kind):
    index, names = with_names(kind), ["n5", "new", "n9"]
    assert index.upsert(Q[:3], names=names).tolist() == [5, 200, 9]
    saved = pickle.dumps(index)
    assert index.upsert(Q[:3], names=names).tolist() == [5, 200, 9]
    assert index.upsert(Q[:3].tolist(), ids=[5, 200, 9]).tolist() == [5, 200, 9]
    assert pickle.dumps(index) == saved
    assert index.range_search(Q[:3], 0).names == names
    assert len(index.range_search(X[[5, 9]], 0).ids) == 0
    index.upsert(Q[0], ids=[5], names=["renamed"])
    assert index.contains(names=["n5", "renamed"]).tolist() == [False, True]


def test_an_upsert_leaves_one_row_of_a_name_and_says_so():
    index = kmlsh.Index.build(X[:4], names=["a", "b", "a", "a"], ids=[7, 1, 3, 9])
    with pytest.warns(UserWarning, match="3 rows were named 'a'"):
        assert index.upsert(Q[0], names=["a"]).tolist() == [3]
    assert_array_equal(index.vectors(index.ids), [X[1], Q[0]])


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda index: index.upsert(Q[:2]), "needs names= or ids="),
        (lambda index: index.upsert(Q[:2], names=["n1", "n1"]), "2 rows are named 'n1'"),
        (lambda index: index.upsert(Q[:2], ids=[1, 1]), "1 is given more than once"),
        (lambda index: index.upsert(Q[:2], names=["n1", ""]), "row 1 has an empty name"),
        (lambda index: index.upsert(Q[:2], names=["n1"]), "1 entries, but there are 2"),
        (lambda index: index.upsert(Q[:2] * [[1], [np.nan]], ids=[1, 2]), "NaN at row 1"),
        (lambda index: index.remove(names=["n1", "nobody"]), "no row is named 'nobody'"),
        (lambda index: index.remove([1], names=["n1"]), "got ids and names"),
        (lambda index: index.remove(), "got none"),
        (lambda index: index.remove([1], missing="skip"), "'raise' or 'ignore'"),
        (lambda index: index.contains(names=[1]), "strings; got 1"),
        (lambda index: index.filter(mask=[True]), "each of the 200"),
        (lambda index: index.filter(mask=np.arange(200)), "got 2 at 2"),
        (lambda index: index.knn_search(Q, 1, allowed=np.ones(200, bool)), r"filter\(mask="),
        (lambda index: index.knn_search(Q, 3, allowed=[4, 5]), "only 2 allowed rows; pad=True"),
        (lambda index: index.knn_search(Q, 3, pad="no"), "pad must be True or False"),
        (lambda _: kmlsh.Index.build(X).filter(names=["a"]), "has no names"),
        (lambda _: kmlsh.Index.build(X[:0], n_tables=2), "X is empty"),
    ],
)
def test_a_refused_call_names_its_cause_and_changes_nothing(call, words):
    index = with_names("brute")
    before = index._snapshot
    with pytest.raises((TypeError, ValueError), match=words):
        call(index)
    assert index._snapshot is before


@pytest.mark.parametrize("count", [2, 150], ids=["linked in", "planned anew"])
def test_an_interrupted_upsert_leaves_no_trace_in_look_ups_or_filters(count):
    index, kept_up = with_names(), updates.Updater._kept_up
    kept = index.filter(names=["lost0", "n3"])
    index.add(Q[5], names=["room"]), index.vectors([0])

    def interrupted(*arguments):
        kept_up(*arguments)
        raise KeyboardInterrupt

    lost = [f"lost{row}" for row in range(count - 1)]
    with patch.object(updates.Updater, "_kept_up", interrupted), pytest.raises(KeyboardInterrupt):
        index.upsert(blobs(count, seed=2), names=[*lost, "n3"])
    index.add(Q[2:4], names=["a", "b"], ids=[500, 501])
    assert index.ids_of(["n3", "a", "b"]).tolist() == [3, 500, 501]
    assert index.names([3, 500, 501]) == ["n3", "a", "b"]
    assert index.range_search(Q[0], np.inf, allowed=kept).names == ["n3"]


def test_searches_see_all_of_an_upsert_or_none():
    index, done, names = with_names(), threading.Event(), NAMES[:5]
    kept = index.filter(names=names)
    index.upsert(np.full((5, 12), 50.0), names=names)

    def search():
        while not done.is_set():
            found = index.knn_search(Q[0], 5, allowed=kept)
            assert (found.names, np.ptp(found.distances)) == ([names], 0)
            assert index.ids_of(names).tolist() == [0, 1, 2, 3, 4]

    with ThreadPoolExecutor(2) as pool:
        readers = [pool.submit(search) for _ in range(2)]
        try:
            for step in range(25):
                index.upsert(np.full((5, 12), 51.0 + step), names=names)
        finally:
            done.set()
        for reader in readers:
            reader.result()


def test_each_name_is_hashed_once_however_the_index_changes():
    index = kmlsh.Index.build(X, names=NAMES)
    index.ids_of("n0")
    with patch.object(catalogue, "_hashed", wraps=catalogue._hashed) as hashing:
        for step in range(150):  # past tidying and planning anew
            assert index.add(Q[0] + step, names=[f"more{step}"]) == index.ids_of(f"more{step}")
    assert sum(len(call.args[0]) for call in hashing.call_args_list) == 2 * 150


def test_any_text_is_a_name():
    names = ["", "é", "\xff", "\0", "a\0", "a", "\udcff", "=1+1", " ", "\n"]
    index = kmlsh.Index.build(X[:10], names=names)
    assert index.ids_of(names).tolist() == [*range(10)]
    assert index.range_search(X[:10], 0).names == names


def test_names_with_one_hash_are_told_apart():
    with patch.object(catalogue, "_hashed", lambda names: np.zeros(len(names), np.int64)):
        index = kmlsh.Index.build(X, names=NAMES)
        assert index.ids_of(["n7", "n3"]).tolist() == [7, 3]
        assert not index.contains(names="other")


def test_results_keep_the_names_that_their_rows_had():
    index = with_names()
    nearest, hits = index.knn_search(X[:2], 1), index.range_search(X[:2], 0)
    streamed = next(index.iter_range_search(X[:2], 0))
    index.upsert(X[0], ids=[0], names=["renamed"])
    index.remove(range(1, 150))
    assert len(pickle.dumps(nearest)) < 500
    for found in nearest, hits, streamed, *pickle.loads(pickle.dumps([nearest, hits])):
        assert np.ravel(found.names).tolist() == found.to_frame()["name"].tolist() == ["n0", "n1"]
    distances, ids = nearest
    assert nearest._asdict() == {"distances": distances, "ids": ids}
    unnamed = kmlsh.Index.build(X).knn_search(Q, 1)
    assert (unnamed.names, list(unnamed.to_frame())) == (None, ["query", "id", "distance"])


@pytest.mark.parametrize("kind", entries.INDEXES)
def test_padding_follows_all_the_rows_that_there_are(kind):
    index = entries.build(kind, X, names=NAMES, ids=np.arange(200) - 1)
    found = index.knn_search(X[:2], 4, allowed=index.filter(ids=[-1, 0, 999]), pad=True)
    assert found.ids.tolist() == [[-1, 0, -1, -1], [0, -1, -1, -1]]
    assert found.names == [["n0", "n1", None, None], ["n1", "n0", None, None]]
    assert np.isinf(found.distances[:, 2:]).all()
    assert found.to_frame()["name"].tolist() == ["n0", "n1", "n1", "n0"]
    assert index.knn_search(Q, 2, allowed=[], pad=True).names == [[None, None]] * 6
    assert len(index.range_search(Q, 99, allowed=[]).ids) == 0


@pytest.mark.parametrize("kind", [bool, np.uint8, int, float, list])
def test_a_mask_goes_by_the_ids_in_ascending_order(kind):
    index = kmlsh.Index.build(X[:4], ids=[30, 10, 40, 20])
    mask = [1, 0, 0, 1] if kind is list else np.array([1, 0, 0, 1], kind)
    assert {*index.range_search(Q[0], np.inf, allowed=index.filter(mask=mask)).ids} == {10, 40}


@pytest.mark.parametrize("mask", [[0, 1, 1], [1, 1]])
def test_a_mask_is_not_taken_for_ids_unsaid(mask):
    index = kmlsh.Index.build(X[: len(mask)])
    for call in (lambda: index.filter(ids=mask), lambda: index.knn_search(Q, 1, allowed=mask)):
        with pytest.warns(UserWarning, match=r"only 0 and 1.*filter\(mask="):
            call()


def test_filters_and_results_do_not_hold_on_to_old_rows():
    index = with_names()
    kept = index.filter(names=NAMES[:150])
    found, old = index.knn_search(Q, 1, allowed=kept), weakref.ref(index._snapshot.vectors.given)
    index.remove(range(100))
    gc.collect()
    assert old() is None
    assert len(found.names) == 6


@pytest.mark.parametrize(
    "nothing",
    [
        [],
        np.empty((0, 12)),
        pd.DataFrame({"id": [1], "embedding": [X[0]]})[:0],
        pl.DataFrame({"embedding": X[:1]})[:0],
        pa.table({"embedding": [X[0]]})[:0],
    ],
    ids=["list", "array", "pandas", "polars", "arrow"],
)
def test_an_empty_start_and_empty_batches(nothing, tmp_path):
    kmlsh.Index.build(nothing, k=50).save(tmp_path / "i")
    index = kmlsh.Index.load(tmp_path / "i")
    assert (index.knn_search(Q, 2, pad=True).ids == -1).all()
    assert index.range_search(Q, 9).offsets.tolist() == [0] * 7
    for rows in X[0], X[1:30]:
        assert len(index.add(nothing)) == len(index.upsert(nothing, names=[])) == 0
        assert index.knn_search(nothing, 3, pad=True).ids.shape == (0, 3)
        index.add(rows)
    assert (index.dim, index.vectors([0]).dtype) == (12, np.float32)
    assert index.measure_recall().value == pytest.approx(1)
    assert_array_equal(index.vectors(range(30)), X[:30])
    with pytest.raises(ValueError, match="dimension is 12"):
        index.add(X[:, :3])


def test_the_first_table_of_an_empty_index_gives_it_its_labels():
    frame, index = pd.DataFrame(X[:9, :3], columns=list("abc")), kmlsh.Index.build([])
    index.add(frame)
    assert not index.knn_search(frame[list("cab")], 1).distances.any()


def test_the_recall_holds_all_the_way_from_an_empty_start():
    rng = np.random.default_rng(0)
    rows = (rng.normal(size=(20_300, 12)) @ rng.normal(size=(12, 48))).astype(np.float32)
    (queries, rows), index = np.split(rows, [300]), kmlsh.Index.build(rows[:0])
    half, truth = index.filter(ids=range(0, 20_000, 2)), cdist(queries, rows)
    for end in 1, 40, 3_000, 4_500, 7_000, 12_000, 17_000, 20_000:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            index.add(rows[len(index) : end])
        for allowed, among in (None, truth[:, :end]), (half, truth[:, :end:2]):
            k = min(10, among.shape[1])
            limit = np.partition(among, k - 1)[:, k - 1, None] * (1 + 1e-9)
            assert (index.knn_search(queries, k, allowed=allowed).distances <= limit).mean() >= 0.95
    assert index._snapshot.links is not None


@pytest.mark.parametrize("copy", [True, False])
@pytest.mark.parametrize("kind", ["flat", "planned"])
def test_a_float64_row_keeps_its_values_and_widens_no_other(kind, copy, tmp_path):
    rows, sizes = blobs(400, 64), []
    odd = rows[:1].astype(np.float64) / 3
    for first in odd.astype(np.float32), odd:
        index = entries.build(kind, rows[:200], copy=copy)
        index.add(first), index.remove([3])
        for part in np.split(rows[200:], 10):
            index.add(part)
        index.save(tmp_path / "i")
        sizes.append((tmp_path / "i").stat().st_size)
    assert sizes[1] < 1.05 * sizes[0]
    assert len(index._compacted().vectors.added) == (200 + 1 if not copy else 1)
    for held in index, kmlsh.Index.load(tmp_path / "i", mmap=True):
        assert_array_equal(held.vectors([0, 200, 400]), [rows[0], odd[0], rows[-1]])
        assert held.range_search(odd, 0).ids.tolist() == [200]
        held.remove([200])
        assert pickle.loads(pickle.dumps(held)).vectors([0]).dtype == np.float32
