import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

import kmlsh
from kmlsh.estimators import KNeighborsTransformer
from support.data import blobs

X = blobs(60, 4)
FRAME = pd.DataFrame(X, columns=list("abcd"))


def test_vectors_and_names_by_id(metric):
    names = [f"n{row // 2}" for row in range(60)]
    index = kmlsh.Index.build(X, ids=np.arange(60) * 3, names=names, metric=metric)
    index.remove([0])
    assert_array_equal(index.vectors([[6, 3], [9, 9]]), X[[[2, 1], [3, 3]]])
    assert index.names([[6, 3], [9, 12]]) == [["n1", "n0"], ["n1", "n2"]]
    assert index.ids_of(["n0"]).tolist() == [3]
    for call, words in (
        (lambda: index.vectors([0]), "0"),
        (lambda: index.remove([3, 44]), "44"),
        (lambda: index.ids_of(["nobody"]), "nobody"),
    ):
        with pytest.raises((KeyError, ValueError), match=words):
            call()


def test_results_as_frames_and_in_a_line():
    index = kmlsh.Index.build(X)
    graph, pairs = kmlsh.knn_join(X, 2), kmlsh.radius_join(X, 1.5)
    distances, ids = graph
    assert graph.to_frame().iloc[3].tolist() == [1, ids[1, 1], distances[1, 1]]
    assert_array_equal(pairs.to_frame(), np.c_[pairs.left, pairs.right, pairs.distances])
    hits, nearest = index.range_search(X[:5], 1.5), index.knn_search(X[:5], 2)
    assert hits.to_frame().groupby("query").size().tolist() == np.diff(hits.offsets).tolist()
    assert nearest.to_frame()["id"].tolist() == nearest.ids.ravel().tolist()
    pruned = kmlsh.prune(X, 1.5)
    assert_array_equal(pruned.to_frame()["match"], pruned.match)
    for result in index, graph, pairs, hits, pruned, kmlsh.radius_groups(X, 1.5):
        assert repr(result).startswith("<kmlsh.")
        assert len(repr(result)) < 160


@pytest.mark.parametrize(
    "table",
    [
        pd.DataFrame({"rating": X[:, 0], "embedding": list(X)}),
        pd.Series(list(X)),
        pl.DataFrame({"title": ["t"] * 60, "embedding": X}),
        pa.table({"embedding": list(X)}),
    ],
    ids=["pandas", "series", "polars", "arrow"],
)
def test_a_column_of_vectors_is_the_vectors(table):
    assert_array_equal(kmlsh.Index.build(table).vectors(range(60)), X)
    assert_array_equal(kmlsh.knn_join(table, 2).ids, kmlsh.knn_join(X, 2).ids)


def test_ragged_or_rival_columns_of_vectors_are_named():
    with pytest.raises(ValueError, match="'a' and 'b'"):
        kmlsh.Index.build(pd.DataFrame({"a": list(X), "b": list(X)}))
    with pytest.raises(ValueError, match="row 1, column 'a'"):
        kmlsh.Index.build(pd.DataFrame({"a": [X[0], None, X[1]]}))


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_frames_are_matched_by_label(frame, tmp_path):
    stored, turned = (frame({c: FRAME[c].to_numpy() for c in order}) for order in ("abcd", "dbca"))
    kmlsh.Index.build(stored).save(tmp_path / "i")
    index = kmlsh.Index.load(tmp_path / "i")
    assert not index.knn_search(turned, 1).distances.any()
    assert len(index.range_search(turned, 0).ids) == 60
    assert not kmlsh.knn_join(turned, 1, stored).distances.any()
    assert not kmlsh.prune(turned, 0, against=stored).keep.any()
    assert_array_equal(index.vectors(index.add(turned)), X)
    with pytest.raises(ValueError, match="'d' where the stored rows have 'a'"):
        index.knn_search(FRAME.set_axis(list("daxy"), axis=1), 1)
    with pytest.raises(ValueError, match="feature names"):
        KNeighborsTransformer().fit(stored).transform(turned)
