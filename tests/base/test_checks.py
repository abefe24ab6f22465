"""Bad arguments get an error that names them and their value."""

import numpy as np
import pandas as pd
import pytest

import kmlsh
from support.data import blobs

X = blobs(30, 3)
INDEX = kmlsh.Index.build(X, n_tables=2)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"metric": "l2"}, ValueError, "metric.*'l2'"),
        ({"recall": 0}, ValueError, "recall.*got 0"),
        ({"recall": 95}, ValueError, "recall.*got 95"),
        ({"recall": np.nan}, ValueError, "recall.*nan"),
        ({"recall": "high"}, TypeError, "recall.*'high'"),
        ({"seed": -1}, ValueError, "seed.*-1"),
        ({"seed": 0.5}, TypeError, "seed.*0.5"),
        ({"threads": 10**6}, ValueError, "threads.*1000000"),
        ({"progress": "yes"}, TypeError, "progress.*'yes'"),
    ],
)
def test_shared_options(options, error, message):
    with pytest.raises(error, match=message):
        kmlsh.Index.build(X, **options)
    for join in (kmlsh.radius_join, kmlsh.iter_radius_join, kmlsh.radius_groups, kmlsh.knn_join):
        with pytest.raises(error, match=message):
            join(X, 1, **options)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"n_tables": 0}, ValueError, "n_tables.*0"),
        ({"n_tables": 10**9}, ValueError, "n_tables.*1000000000"),
        ({"n_tables": True}, TypeError, "n_tables.*True"),
        ({"n_cells": 2.5}, TypeError, "n_cells.*2.5"),
        ({"depth": 99}, ValueError, "depth.*99"),
        ({"n_probes": 0}, ValueError, "n_probes.*0"),
        ({"n_tables": 2, "recall": 0.9}, ValueError, "n_tables.*recall"),
        ({"radius": 1, "k": 2}, ValueError, "radius=1 and k=2"),
        ({"queries": X[:0]}, ValueError, "queries is empty"),
        ({"queries": X[:, :2]}, ValueError, r"queries.*\(30, 2\)"),
        ({"ids": range(29)}, ValueError, "ids has 29.*30"),
        ({"ids": [7] * 30}, ValueError, "unique; 7"),
        ({"ids": np.arange(30.0)}, TypeError, "ids.*0.0"),
        ({"ids": np.full(30, 2**63, np.uint64)}, ValueError, f"ids.*{2**63}"),
        ({"names": ["a"]}, ValueError, "names has 1.*30"),
        ({"names": range(30)}, TypeError, "names.*0 at row 0"),
        ({"names": "a" * 30}, TypeError, "names.*'aaa"),
    ],
)
def test_build_options(options, error, message):
    with pytest.raises(error, match=message):
        kmlsh.Index.build(X, **options)


@pytest.mark.parametrize(
    ("data", "error", "message"),
    [
        (np.empty((3, 0)), ValueError, "X is empty"),
        ([1, 2, 3], ValueError, "reshape"),
        (None, TypeError, "X.*None"),
        ([[1, 2], [3]], ValueError, "X.*equal length"),
        ([["a"]], TypeError, "X.*real numbers"),
        ([[1j]], TypeError, "X.*complex"),
        ([[1, None]], TypeError, "None at row 0, column 1"),
        (pd.DataFrame({"name": ["a"], "x": [1]}), TypeError, "'a' at row 0, column 0"),
        (np.ma.masked_equal([[1, 2]], 2), ValueError, r"masked.*\(0, 1\)"),
        ([[1, 1e200]], ValueError, r"1e\+200 at row 0, column 1"),
        ([[1, 10**400]], ValueError, "X.*row 0, column 1"),
        (np.float16([[1, np.inf]]), ValueError, "infinity at row 0, column 1"),
        (np.broadcast_to(0, (10**6, 10**5)), ValueError, "100,000 columns.*65,536"),
        (np.broadcast_to(0, (10**10, 9)), ValueError, "10,000,000,000 rows"),
    ],
)
def test_vectors(data, error, message):
    with pytest.raises(error, match=message):
        kmlsh.Index.build(data)


@pytest.mark.parametrize("radius", [-1, np.nan, "1", None, [1]])
def test_radius(radius):
    for call in (INDEX.range_search, INDEX.iter_range_search, kmlsh.radius_join):
        with pytest.raises((TypeError, ValueError), match="radius must be"):
            call(X, radius)


@pytest.mark.parametrize("k", [0, -1, 2.0, True, None])
def test_k(k):
    for call in (INDEX.knn_search, kmlsh.knn_join):
        with pytest.raises((TypeError, ValueError), match=f"k must be.*{k}"):
            call(X, k)


def test_search_options():
    with pytest.raises(ValueError, match=r"min_votes is 3.*2"):
        INDEX.range_search(X, 1, min_votes=3)
    with pytest.raises(ValueError, match=r"k is 3.*2 allowed"):
        INDEX.knn_search(X, 3, allowed=[1, 2, 2, 99])
    with pytest.raises(TypeError, match=r"allowed.*True"):
        INDEX.knn_search(X, 1, allowed=np.ones(30, bool))
    with pytest.raises(TypeError, match="ids"):
        INDEX.remove(None)
    with pytest.raises(TypeError, match=r"Index\.build"):
        kmlsh.Index(X)


def test_numpy_scalars_serve_as_numbers():
    assert INDEX.knn_search(X[0], np.int8(2), threads=np.int64(1)).ids.shape == (1, 2)
    assert INDEX.range_search(X[0], np.float32(0)).ids.tolist() == [0]
