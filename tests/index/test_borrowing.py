"""`copy=False`: the caller's vectors are used where they lie, and are never changed."""

import pickle
import tracemalloc

import numpy as np
import pytest

import kmlsh
from support import brute, entries, plans
from support.data import blobs

X, Q = blobs(400), blobs(30, seed=1)


@pytest.mark.parametrize("kind", entries.INDEXES)
@pytest.mark.metrics_take_turns
def test_a_borrowing_index_answers_as_one_with_its_own_copy(kind, metric, tmp_path):
    np.save(tmp_path / "rows.npy", X)
    mapped = np.load(tmp_path / "rows.npy", mmap_mode="r")
    own, borrowing = (entries.build(kind, mapped, metric, copy=copy) for copy in (True, False))
    steps = [
        lambda index: None,
        lambda index: index.add(Q[:9].astype(np.float64) / 3),
        lambda index: index.remove(range(305, 404)),
        lambda index: index.add(blobs(300, seed=2)),
    ]
    for step in steps:
        with plans.approximate(2):
            step(own), step(borrowing)
        assert np.shares_memory(borrowing._snapshot.store.vectors.given, mapped)
        borrowing.save(tmp_path / "index")
        for twin in (
            borrowing,
            kmlsh.Index.load(tmp_path / "index"),
            pickle.loads(pickle.dumps(borrowing)),
        ):
            nearest = twin.knn_search(Q, 5)
            brute.assert_same(nearest, own.knn_search(Q, 5))
            radius = nearest.distances.mean()
            brute.assert_same(twin.range_search(Q, radius), own.range_search(Q, radius))
        assert borrowing.measure_recall() == own.measure_recall()


@pytest.mark.parametrize("shape", [{}, {"n_tables": 2, "n_cells": 300}])
def test_building_searching_updating_and_saving_copy_no_vectors(shape, tmp_path):
    rows = blobs(60_000, 256, dtype=np.float64)
    rows.flags.writeable = False
    tracemalloc.start()
    try:
        index = kmlsh.Index.build(rows, copy=False, threads=2, **shape)
        index.add(rows[:10] + 1)
        index.remove(range(0, 60_000, 4))
        assert index.knn_search(rows[1:4], 1).ids.ravel().tolist() == [1, 2, 3]
        index.save(tmp_path / "index")
        held, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert held < rows.nbytes / 3
    assert peak < 0.9 * rows.nbytes


def test_copy_must_be_true_or_false():
    with pytest.raises(TypeError, match="copy must be True or False; got 'no'"):
        kmlsh.Index.build(X, copy="no")
