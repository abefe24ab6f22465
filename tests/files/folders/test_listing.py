"""Which files of a folder are its table. The layouts are those that the libraries write."""

import json

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_array_equal
from pyarrow import feather

from kmlsh import read_vectors


@pytest.fixture
def put(tmp_path):
    """Saves text, or a table with a row for each letter of `ids`."""

    def save(name, ids="", text=None):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        table = pa.table({"id": list(ids), "x": [0.5] * len(ids), "y": [1.5] * len(ids)})
        if text is not None:
            path.write_text(text if isinstance(text, str) else "\n".join(map(json.dumps, text)))
        elif path.suffix in (".csv", ".txt"):
            table.to_pandas().to_csv(path, index=False)
        else:
            (feather.write_feather if path.suffix == ".arrow" else pq.write_table)(table, path)

    return save


def ids_in(path):
    return "".join(read_vectors(path).names)


def commit(number):
    return f"_delta_log/{number:020}.json"


@pytest.fixture
def delta(put):
    """Row b was deleted, and a writer that failed has left row z."""
    for name, ids in {"k=a b/1": "ab", "k=a b/2": "a", "k=c/3": "c", "k=c/4": "z"}.items():
        put(f"{name}.parquet", ids)
    put(
        commit(0), text=[{"add": {"path": "k=a%20b/1.parquet"}}, {"add": {"path": "k=c/3.parquet"}}]
    )
    changes = [{"add": {"path": "k=a%20b/2.parquet"}}, {"remove": {"path": "k=a%20b/1.parquet"}}]
    put(commit(1), text=changes)


def test_a_delta_log_is_followed_however_the_files_are_named(delta, tmp_path):
    assert ids_in(tmp_path) == ids_in(tmp_path / "**/*.parquet") == "ac"
    assert ids_in(tmp_path / "k=a b") == ids_in(tmp_path / "k=a b/*") == "a"
    assert "by the Delta log, 2 files passed over" in read_vectors(tmp_path).describe()


def test_a_delta_log_may_start_at_a_checkpoint(delta, tmp_path):
    (tmp_path / commit(0)).unlink()
    with pytest.raises(ValueError, match="gap in its log"):
        read_vectors(tmp_path)
    adds = [{"path": "k=a%20b/1.parquet"}, {"path": "k=c/3.parquet"}]
    pq.write_table(pa.table({"add": adds}), tmp_path / f"_delta_log/{0:020}.checkpoint.parquet")
    assert ids_in(tmp_path) == "ac"


@pytest.mark.parametrize(
    ("action", "words"),
    [
        ({"add": {"path": "k=c/3.parquet", "deletionVector": {"cardinality": 1}}}, "deletion vec"),
        ({"metaData": {"configuration": {"delta.columnMapping.mode": "name"}}}, "mapped columns"),
        ({"add": {"path": "k=c/5.parquet"}}, "5.parquet is missing"),
        ({"add": {"size": 1}}, "damaged"),
    ],
)
def test_a_delta_log_that_cannot_be_followed(delta, put, tmp_path, action, words):
    put(commit(2), text=[action])
    with pytest.raises(ValueError, match=words):
        read_vectors(tmp_path)


def test_an_iceberg_table_is_read_only_if_every_file_is_live(put, tmp_path):
    shot = {"snapshot-id": 7, "summary": {"total-data-files": "1", "total-delete-files": "0"}}
    about = {"last-updated-ms": 1, "current-snapshot-id": 7, "snapshots": [shot]}
    put("metadata/v1.metadata.json", text=[about]), put("metadata/m0.avro", text="Obj")
    put("data/1.parquet", "ab")
    assert ids_in(tmp_path) == "ab"
    put("data/2.parquet", "a")
    for path in tmp_path, tmp_path / "data", tmp_path / "data/*.parquet":
        with pytest.raises(ValueError, match=r"Iceberg.*export it"):
            read_vectors(path)


def test_other_tables_with_a_record(put, tmp_path):
    put("a.parquet", "a"), put("z.parquet", "z")
    put("_spark_metadata/0", text='v1\n{"path": "s3a://bucket/t/a.parquet", "action": "add"}')
    assert ids_in(tmp_path) == "a"
    put(".hoodie/hoodie.properties", text="")
    with pytest.raises(ValueError, match="Hudi"):
        read_vectors(tmp_path)


def test_a_saved_dataset_has_its_splits_and_not_its_caches(put, tmp_path):
    put("dataset_dict.json", text=[{"splits": ["old", "new"]}])
    for split in "old", "new":
        put(f"{split}/data-00000-of-00001.arrow", split[0]), put(f"{split}/mapped.arrow", "z")
        put(
            f"{split}/state.json",
            text=[{"_data_files": [{"filename": "data-00000-of-00001.arrow"}]}],
        )
    assert (ids_in(tmp_path), ids_in(tmp_path / "old")) == ("no", "o")
    assert "the splits new, old as one table" in read_vectors(tmp_path).describe()
    assert read_vectors(tmp_path, name_column="split").names == ["new", "old"]


@pytest.mark.parametrize("name", ["data/{}-00000-of-00001.parquet", "{}/0.csv", "set-{}.arrow"])
def test_splits_are_named(put, tmp_path, name):
    put(name.format("train"), "a"), put(name.format("test"), "b")
    put("cache-0123456789abcdef.arrow", "z")
    found = read_vectors(tmp_path)
    assert (found.names, "the splits test, train" in found.describe()) == (["b", "a"], True)


@pytest.mark.parametrize("kind", ["parquet", "csv", "txt"])
def test_parts_may_be_named_like_markers_and_what_is_passed_over_is_named(put, tmp_path, kind):
    for name in "article-2020", "done-1", "license.2020", "notice-2020", "_old", "_temporary/0":
        put(f"{name}.{kind}", name[0])
    for name in "README.txt", "LICENSE-APACHE", "manifest.csv", "_SUCCESS":
        put(name, text="some words")
    found = read_vectors(tmp_path)
    assert found.names == list("adln")
    assert all(name in found.describe() for name in ("_old", "_temporary", "manifest.csv"))


def test_a_linked_folder_is_read_once(put, tmp_path):
    put("t/v2/0.csv", "a"), put("elsewhere/0.csv", "b")
    for link, target in {"latest": "t/v2", "more": "elsewhere", "v2/loop": "t"}.items():
        (tmp_path / "t" / link).symlink_to(tmp_path / target)
    assert ids_in(tmp_path / "t") == "ba"


SAVERS = {
    "npy": np.save,
    "npz": lambda path, vector: np.savez(path, embedding=vector, size=3),
    "txt": np.savetxt,
    "csv": lambda path, vector: np.savetxt(path, [vector], delimiter=","),
    "json": lambda path, vector: path.write_text(json.dumps(vector.tolist())),
}


@pytest.mark.parametrize("kind", SAVERS)
def test_a_file_for_each_vector(tmp_path, kind):
    X = np.random.default_rng(0).normal(size=(11, 4))
    for row, vector in enumerate(X):
        SAVERS[kind](tmp_path / f"photo{row}.{kind}", vector)
    found = read_vectors(tmp_path)
    assert_array_equal(found.vectors, X)
    assert found.names == [f"photo{row}" for row in range(11)]


def test_a_mean_beside_a_matrix_is_no_row(tmp_path):
    np.save(tmp_path / "all.npy", np.eye(3)), np.save(tmp_path / "mean.npy", np.ones(3))
    with pytest.raises(ValueError, match=r"mean\.npy holds one bare vector"):
        read_vectors(tmp_path)


def test_a_folders_column_is_a_coordinate_only_by_name(put, tmp_path):
    put("year=2020/0.csv", "a")
    for columns in None, "x:", "[x-y]*", [-2, -1]:
        assert read_vectors(tmp_path, columns=columns).vectors.tolist() == [[0.5, 1.5]]
    assert read_vectors(tmp_path, columns="x,year").vectors.tolist() == [[0.5, 2020]]
