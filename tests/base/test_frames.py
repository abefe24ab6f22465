"""A table in Python gives the vectors that its file would, or a warning that names the doubt."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

import kmlsh
from kmlsh.estimators import DBSCAN, HDBSCAN, KNeighborsTransformer, LocalOutlierFactor

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

X = np.random.default_rng(0).normal(size=(40, 5)).astype("f4")
AXES = {f"x{i}": X[:, i] for i in range(5)}
IDS = 1_000_003 + 7_919 * np.random.default_rng(1).permutation(40)
FRAMES = [pd.DataFrame, pl.DataFrame, pa.table]


def stored(table):
    index = kmlsh.Index.build(table)
    return index.vectors(index.ids)


def from_file(columns, folder, **options):
    pd.DataFrame(columns).to_parquet(folder / "t.parquet")
    return kmlsh.read_vectors(folder / "t.parquet", **options)


@pytest.mark.parametrize("frame", FRAMES)
@pytest.mark.parametrize("label", ["id", "user_id", "pmid", "#FID", "key", "Unnamed: 0", "label"])
def test_ids_and_classes_are_no_coordinates(frame, label, tmp_path):
    columns = {label: IDS, **AXES, "about": ["some text"] * 40}
    with pytest.warns(UserWarning, match=f"'{label}'.*left out") as said:
        index = kmlsh.Index.build(frame(columns))
    assert said[0].filename == __file__
    assert_array_equal(index.vectors(index.ids), X)
    assert_array_equal(from_file(columns, tmp_path).vectors, X)
    assert index.knn_search(frame(columns)[7:8], 1).ids.tolist() == [[7]]


@pytest.mark.parametrize(
    "columns",
    [
        {"accession": IDS, **AXES},
        {**AXES, "accession": IDS},
        {"accession": IDS[::2].repeat(2).astype(float), **AXES},
        {"accession": np.arange(40)[::-1] + 100, **AXES},
        {"accession": IDS, "sepal": X[:, 0], "petal": X[:, 1]},
        {"accession": IDS, "red": np.arange(40) % 7, "blue": np.arange(40) % 5},
        {"sepal": X[:, 0], "accession": np.arange(40)},
    ],
)
def test_whole_numbers_that_may_be_ids_are_asked_about(columns, tmp_path):
    with pytest.warns(UserWarning, match="'accession'.*may be ids"):
        stored(pd.DataFrame(columns))
    for name, save in {"t.csv": "to_csv", "t.parquet": "to_parquet"}.items():
        getattr(pd.DataFrame(columns), save)(tmp_path / name, index=False)
        with pytest.raises(ValueError, match="name_column='accession'"):
            kmlsh.read_vectors(tmp_path / name)
        found = kmlsh.read_vectors(tmp_path / name, name_column="accession")
        assert found.vectors.shape[1] == len(columns) - 1


@pytest.mark.parametrize("label", ["population", "MedianIncome", "year", "x9"])
def test_measurements_in_whole_numbers_are_coordinates(label, tmp_path):
    columns = {label: IDS, **AXES}
    assert_array_equal(stored(pd.DataFrame(columns)), np.c_[IDS, X])
    assert_array_equal(from_file(columns, tmp_path).vectors, np.c_[IDS, X])


@pytest.mark.parametrize(
    "other",
    [{"embedding": ["AAAA"] * 40}, {"v": list(map(str, X.tolist()))}, {"z": ["1.5"] * 40}],
    ids=["labelled", "lists in text", "numbers in text"],
)
def test_other_numbers_never_stand_in_for_what_cannot_be_read(other):
    with pytest.raises(TypeError, match="real numbers"):
        stored(pd.DataFrame({"stars": X[:, 0], "price": X[:, 1], **other}))


def test_the_labelled_column_of_vectors_wins(tmp_path):
    columns = {"input_ids": [[1, 2, 3]] * 40, "embedding": list(X)}
    assert_array_equal(stored(pd.DataFrame(columns)), from_file(columns, tmp_path).vectors)


@pytest.mark.parametrize("estimator", [DBSCAN(2), HDBSCAN(), LocalOutlierFactor(5)], ids=repr)
def test_estimators_take_what_joins_take(estimator, tmp_path):
    expected = estimator.fit_predict(X)
    series = pd.Series(list(X), np.arange(40) + 5)
    read = from_file({"embedding": list(X)}, tmp_path)
    for column in series, series.to_numpy(), pl.Series(X), pa.chunked_array([list(X)]), read:
        assert_array_equal(estimator.fit_predict(column), expected)
    with pytest.warns(UserWarning, match="'id'"):
        assert_array_equal(estimator.fit_predict(pd.DataFrame({"id": IDS, **AXES})), expected)


def test_a_row_of_the_frame_is_a_query():
    table = pd.DataFrame({"id": IDS, "about": "text", **AXES})
    with pytest.warns(UserWarning, match="'id', 'about'"):
        index = kmlsh.Index.build(table)
    assert index.knn_search(table.iloc[3][::-1], 1).distances.tolist() == [[0]]


def test_an_estimators_queries_lose_the_same_columns():
    table = pd.DataFrame({"key": IDS, **AXES})
    with pytest.warns(UserWarning, match="'key'"):
        fitted = KNeighborsTransformer(n_neighbors=1).fit(table)
    assert fitted.transform(table.iloc[[3, 3]])[:, 3].nnz == 2
    with pytest.raises(ValueError, match="feature names"):
        fitted.transform(table.assign(x5=0.5))


def test_what_was_read_is_indexed_with_its_names_and_row_numbers(tmp_path):
    columns = {"id": IDS, **AXES, "x4": np.r_[np.nan, X[1:, 4]]}
    found = from_file(columns, tmp_path, skip_incomplete=True)
    index = kmlsh.Index.build(found)
    assert index.names(index.knn_search(X[9], 1).ids) == [[str(IDS[9])]]
    assert index.knn_search(found, 1).ids.ravel().tolist() == list(range(1, 40))
    assert index.names(index.add(found)) == found.names
    assert_array_equal(kmlsh.knn_join(found, 2).ids, kmlsh.knn_join(X[1:], 2).ids)


def test_prune_tells_of_zero_vectors_and_of_dropping_nearly_all():
    with pytest.warns(UserWarning, match="zero vectors are 2 of"):
        kmlsh.prune(np.r_[np.zeros((3, 5)), X], 0.001, metric="cosine")
    with pytest.warns(UserWarning, match="nearly all rows are dropped: 39 of 40"):
        kmlsh.prune(X, 100)
    assert kmlsh.prune(np.r_[X, X], 0).keep.sum() == 40


def test_integers_that_float64_rounds_are_not_taken_for_copies():
    with pytest.raises(ValueError, match=r"makes rows equal.*hamming"):
        kmlsh.prune(np.array([[2**63], [2**63 + 511]], "u8"), 0)
    with pytest.warns(UserWarning, match="distances round"):
        kmlsh.prune([[2**60 + 1]], 0, against=[[2**60]])


def test_a_mask_of_integers_is_not_quietly_taken_for_ids():
    index = kmlsh.Index.build(X)
    with pytest.warns(UserWarning, match="only 0 and 1"):
        index.knn_search(X, 1, allowed=(X[:, 0] > 0).astype(int))
    assert index.knn_search(X[:1], 2, allowed=[0, 1]).ids.tolist() == [[0, 1]]


@pytest.mark.parametrize(
    ("row", "kind"),
    [([0.1] * 5, "f4"), (np.full(5, 0.5), "f4"), (np.full(5, 0.1), "f8"), ([1e100] * 5, "f8")],
)
def test_an_added_row_widens_the_index_only_if_it_must(row, kind):
    index = kmlsh.Index.build(X)
    assert_array_equal(index.vectors(index.add(row))[0], np.array(row, kind), strict=True)
