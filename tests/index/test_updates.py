"""Adding, removing and filtering, against a plain model."""

import copy
import pickle
import tempfile
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule

import kmlsh
from support import brute, entries
from support.data import blobs

X, Q = blobs(200), blobs(6, seed=1)
pytestmark = pytest.mark.filterwarnings("ignore::kmlsh.RecallWarning")


class IndexAgainstADict(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.folder = tempfile.TemporaryDirectory()

    def teardown(self):
        self.folder.cleanup()

    @initialize(
        kind=st.sampled_from(entries.INDEXES),
        metric=st.sampled_from(["euclidean", "cosine", "chebyshev"]),
        dtype=st.sampled_from([np.int8, np.float32]),
    )
    def build(self, kind, metric, dtype):
        rows = (X[:90] * 9).astype(dtype)
        self.kind, self.index = kind, entries.build(kind, rows, metric)
        self.model = {i: (row, "") for i, row in enumerate(rows)}
        self.next_id = 90

    @rule(
        wanted=st.sets(st.integers(-20, 250), max_size=25),
        automatic=st.booleans(),
        named=st.booleans(),
        scale=st.sampled_from([9, 9, 1e4]),
        dtype=st.sampled_from([np.int32, np.float32, np.float64]),
    )
    def add(self, wanted, automatic, named, scale, dtype):
        ids = range(self.next_id, self.next_id + len(wanted)) if automatic else sorted(wanted)
        rows = (blobs(len(ids), seed=len(self.model), dtype=np.float64) * scale).astype(dtype)
        names = [f"é{i}" if named else "" for i in ids]
        options = {"ids": None if automatic else ids, "names": names if named else None}
        if not self.model.keys().isdisjoint(ids):
            with pytest.raises(ValueError, match="in the index already"):
                self.index.add(rows, **options)
            return
        assert self.index.add(rows, **options).tolist() == list(ids)
        self.model |= dict(zip(ids, zip(rows, names, strict=True), strict=True))
        self.next_id = max([self.next_id, *(i + 1 for i in ids)])

    @rule(start=st.integers(0, 3), step=st.sampled_from([1, 2, 9, 40]))
    def remove(self, start, step):
        doomed = sorted(self.model)[start::step]
        self.index.remove(doomed)
        self.model = {i: entry for i, entry in self.model.items() if i not in doomed}

    @rule()
    def fail(self):
        with pytest.raises(KeyError, match="9999"):
            self.index.remove([*self.model, 9999])
        with pytest.raises(ValueError, match="NaN"):
            self.index.add(np.vstack([Q, Q[0] * np.nan]))

    @rule(mmap=st.booleans())
    def save_and_load(self, mmap):
        self.index.save(Path(self.folder.name, "index"))
        self.index = kmlsh.Index.load(Path(self.folder.name, "index"), mmap=mmap)

    @rule()
    def pickle_and_unpickle(self):
        self.index = pickle.loads(pickle.dumps(self.index))

    @rule(step=st.sampled_from([2, 30]))
    def filter(self, step):
        self.search(range(-20, 2000, step))

    @invariant()
    def agrees(self):
        ids = sorted(self.model)
        assert (self.index.ids.tolist(), len(self.index)) == (ids, len(ids))
        assert (self.index.names(ids) or [""] * len(ids)) == [self.model[i][1] for i in ids]
        self.search(None)

    def search(self, allowed):
        index = self.index
        ids = np.array([i for i in sorted(self.model) if allowed is None or i in allowed], int)
        rows = np.array([self.model[i][0] for i in ids], float).reshape(-1, 12)
        queries = np.vstack([Q * 9, rows[-3:]])
        truth = brute.true_distances(queries, rows, index.metric)
        owed, permitted = self.kind != "planned" or truth == 0, True
        if self.kind in ("flat", "tree"):
            owed = permitted = brute.shared_cells(index, queries, rows) > 0
        radius = brute.radius_for(truth, 15) if len(ids) else 1
        hits = index.range_search(queries, radius, allowed=allowed)
        assert np.isin(hits.ids, ids).all()
        left = np.repeat(np.arange(len(queries)), np.diff(hits.offsets))
        found = brute.as_matrix(left, np.searchsorted(ids, hits.ids), hits.distances, truth.shape)
        brute.assert_within(found, truth, radius, index.metric, owed=owed, permitted=permitted)
        if len(ids):
            distances, nearest = index.knn_search(queries, min(7, len(ids)), allowed=allowed)
            assert np.isin(nearest, ids).all()
            columns = np.searchsorted(ids, nearest)
            brute.assert_nearest(distances, columns, truth, index.metric, owed=owed)


TestIndexAgainstADict = IndexAgainstADict.TestCase
TestIndexAgainstADict.settings = settings(max_examples=60, stateful_step_count=20)


@pytest.mark.parametrize("kind", entries.INDEXES)
def test_an_emptied_index_can_be_searched_saved_and_refilled(kind, tmp_path):
    index = entries.build(kind, X, names=map(str, range(200)))
    index.remove(index.ids)
    assert len(index.candidates(Q).ids) == len(index.range_search(Q, 99).ids) == 0
    with pytest.raises(ValueError, match="only 0 rows"):
        index.knn_search(Q, 1)
    index.save(tmp_path / "index")
    index = kmlsh.Index.load(tmp_path / "index")
    assert (
        index.add(Q).tolist() == index.knn_search(Q, 1).ids.ravel().tolist() == [*range(200, 206)]
    )


def test_removed_rows_give_their_space_back():
    rows = blobs(2000, 64)
    tracemalloc.start()
    try:
        index = kmlsh.Index.build(rows, recall=1.0)
        full = tracemalloc.get_traced_memory()[0]
        index.remove(range(1800))
        assert tracemalloc.get_traced_memory()[0] < full / 3
    finally:
        tracemalloc.stop()


def test_the_largest_and_smallest_ids():
    index = kmlsh.Index.build(X[:2], ids=[2**63 - 1, -(2**63)])
    assert index.knn_search(X[0], 2).ids.tolist() == [[2**63 - 1, -(2**63)]]
    with pytest.raises(ValueError, match="give ids="):
        pickle.loads(pickle.dumps(index)).add(Q)
    with pytest.raises(ValueError, match="negative id"):
        index.range_search(X[1], 0).to_csr()


@pytest.mark.parametrize("clone", [copy.copy, copy.deepcopy])
def test_a_copy_goes_its_own_way(clone):
    index = entries.build("flat", X)
    index.add(blobs(100, seed=2))  # leaves spare room behind the arrays
    twin = clone(index)
    index.add(Q[:3])
    twin.add(Q[3:])
    twin.remove([0])
    assert index.range_search(Q, 0).offsets.tolist() == [0, 1, 2, 3, 3, 3, 3]
    assert twin.range_search(Q, 0).offsets.tolist() == [0, 0, 0, 0, 1, 2, 3]
    assert (len(index), len(twin)) == (303, 302)


def test_a_stream_sees_the_index_as_it_was():
    index = entries.build("flat", X)
    before, stream = index.range_search(Q, 5), index.iter_range_search(Q, 5)
    index.add(Q)
    index.remove(range(150))
    brute.assert_same(next(stream), before)


@pytest.mark.parametrize("kind", ["flat", "pruned", "planned"])
def test_searches_during_updates_see_whole_updates(kind):
    index, finished = entries.build(kind, X), threading.Event()
    far = np.full((10, 12), 50.0)

    def search():
        while True:
            assert len(index.range_search(far[0], 0).ids) % 10 == 0
            assert index.knn_search(X[:40], 1, threads=2).ids.ravel().tolist() == [*range(40)]
            if finished.is_set():
                return

    def update():
        added = []
        for step in range(30):
            added.append(index.add(far))
            if step % 2:
                index.remove(added[-2])
        return added

    with ThreadPoolExecutor(4) as pool:
        searchers = [pool.submit(search) for _ in range(2)]
        try:
            added = [future.result() for future in [pool.submit(update) for _ in range(2)]]
        finally:
            finished.set()
        for searcher in searchers:
            searcher.result()
    assert sorted(np.ravel(added)) == [*range(200, 800)]
    assert len(index) == 500
