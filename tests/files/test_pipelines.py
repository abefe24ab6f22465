"""What embedding pipelines write, by the real library where there is one."""

import base64
import json
import struct

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from pyarrow import feather
from safetensors.numpy import save_file

from kmlsh import read_vectors

X = np.random.default_rng(0).normal(size=(30, 8)).astype("f4")
ROWS, N = X.tolist(), len(X)
FLOATS = pa.float32()


def spark(row, values):
    if row % 2:
        return {"type": 1, "size": None, "indices": None, "values": values}
    return {"type": 0, "size": 8, "indices": list(range(7, -1, -1)), "values": values[::-1]}


READ = {
    "list": pa.array(ROWS, pa.list_(FLOATS)),
    "large list": pa.array(ROWS, pa.large_list(FLOATS)),
    "fixed list": pa.array(ROWS, pa.list_(FLOATS, 8)),
    "list view": pa.array(ROWS, pa.list_view(FLOATS)),
    "large list view": pa.array(ROWS, pa.large_list_view(FLOATS)),
    "tensor": pa.FixedShapeTensorArray.from_numpy_ndarray(X),
    "one row": pa.array([[v] for v in ROWS]),
    "one column": pa.array(X[:, :, None].tolist()),
    "spark": pa.array([spark(*pair) for pair in enumerate(ROWS)]),
    "struct": pa.array([{"model": "m", "tokens": 3, "values": v} for v in ROWS]),
    "reply": pa.array([{"data": [{"index": 0, "embedding": v}]} for v in ROWS]),
    "fields": pa.array([{f"d{i}": x for i, x in enumerate(v)} for v in ROWS]),
    "json text": pa.array(map(json.dumps, ROWS)),
    "texts": pa.array([list(map(repr, v)) for v in ROWS]),
}
PACKED = {
    "bytes": pa.array([v.tobytes() for v in X]),
    "fixed bytes": pa.array([v.tobytes() for v in X], pa.binary(32)),
    "base64": pa.array([base64.b64encode(v.tobytes()).decode() for v in X]),
}
UNREAD = {
    "token vectors": pa.array([[v, v] for v in ROWS]),
    "map": pa.array([list(enumerate(v)) for v in ROWS], pa.map_(pa.int32(), FLOATS)),
    "no size": pa.array([{"indices": list(range(8)), "values": v} for v in ROWS]),
    "tensor's repr": pa.array([f"tensor({v})" for v in ROWS]),
}
BYSTANDERS = {
    "rating": pa.array(np.arange(N) % 5 + 1.0),
    "year": pa.array(np.arange(N) + 1990),
    "title": pa.array([f"title {row}" for row in range(N)]),
    "kind": pa.array(["a", None, "b"] * 10).dictionary_encode(),
    "seen": pa.array(np.arange(N), pa.timestamp("ms")),
    "tags": pa.array([["x"] * (row % 3) for row in range(N)]),
    "input_ids": pa.array([[101, row, 102] for row in range(N)]),
    "hash": pa.array([bytes([200 + row]) * 16 for row in range(N)]),
    "place": pa.array([{"lat": 1.5, "lon": 2.5}] * N),
    "box": pa.array([[0.5, 1.5, 2.5, row] for row in range(N)]),
    "nothing": pa.nulls(N),
}


def saved(folder, table, kind="parquet"):
    path = folder / f"t.{kind}"
    if kind == "jsonl":
        path.write_text("".join(json.dumps(row, default=str) + "\n" for row in table.to_pylist()))
    else:
        (pq.write_table if kind == "parquet" else feather.write_feather)(table, path)
    return path


@pytest.mark.parametrize("label", ["embedding", "output"])
@pytest.mark.parametrize("layout", READ)
def test_wrapped_vectors_are_read_and_a_rating_is_not(tmp_path, layout, label):
    table = pa.table({"rating": BYSTANDERS["rating"], label: READ[layout]})
    kinds = ["arrow", "parquet", "jsonl"]
    for kind in kinds[: 1 if "view" in layout else 2 if layout in ("spark", "fields") else 3]:
        path = saved(tmp_path, table, kind)
        assert_array_equal(read_vectors(path, columns=label).vectors, X)
        try:
            assert_array_equal(read_vectors(path).vectors, X)
        except ValueError as error:
            assert (label, "output" in str(error)) == ("output", True)  # noqa: PT017


@pytest.mark.parametrize("layout", PACKED)
def test_bytes_are_read_once_their_type_is_given(tmp_path, layout):
    path = saved(tmp_path, pa.table({"rating": BYSTANDERS["rating"], "vector": PACKED[layout]}))
    with pytest.raises(ValueError, match=r"'vector'.*dtype="):
        read_vectors(path)
    assert_array_equal(read_vectors(path, dtype="float32").vectors, X)


@settings(max_examples=150)
@given(
    layout=st.sampled_from([*READ, *PACKED, *UNREAD]),
    label=st.sampled_from(["embedding", "features", "vec", "text_emb", "output", "c7"]),
    others=st.lists(st.sampled_from(list(BYSTANDERS)), unique=True, max_size=5),
    place=st.integers(0, 5),
    kind=st.sampled_from(["parquet", "arrow", "jsonl"]),
)
def test_any_schema_gives_the_planted_vectors_or_names_their_column(
    tmp_path, layout, label, others, place, kind
):
    columns = [(name, BYSTANDERS[name]) for name in others]
    columns.insert(place, (label, (READ | PACKED | UNREAD)[layout]))
    path = saved(tmp_path, pa.table(dict(columns)), "arrow" if "view" in layout else kind)
    try:
        outcome = read_vectors(path).vectors
    except ValueError as error:
        outcome = str(error)
    assert f"'{label}" in outcome if isinstance(outcome, str) else np.array_equal(outcome, X)


@pytest.mark.parametrize(
    ("document", "names"),
    [
        ({"data": [{"object": "e", "index": i, "embedding": v} for i, v in enumerate(ROWS)]}, None),
        ({"id": "r", "embeddings": {"float": ROWS}, "meta": {"units": [1, 2]}}, None),
        ({"model": "m", "embeddings": ROWS, "total_duration": 5}, None),
        ({"embeddings": [{"values": v} for v in ROWS]}, None),
        (
            {"predictions": [{"embeddings": {"statistics": {"n": 4}, "values": v}} for v in ROWS]},
            None,
        ),
        ({"ids": [f"w{i}" for i in range(N)], "embeddings": ROWS}, "w7"),
        ({f"w{i}": v for i, v in enumerate(ROWS)}, "w7"),
        ({f"w{i}": {"vector": v, "n": 1} for i, v in enumerate(ROWS)}, "w7"),
    ],
    ids=["openai", "cohere", "ollama", "gemini", "vertex", "chroma", "map", "map of objects"],
)
@pytest.mark.parametrize("indent", [None, 2])
def test_json_documents(read, document, names, indent):
    found = read(json.dumps(document, indent=indent), "t.json")
    assert_array_equal(found.vectors, X)
    assert names is None or found.names[7] == names


def test_json_paths(read):
    results = [{"id": f"r{i}", "body": {"data": [{"embedding": v}]}} for i, v in enumerate(ROWS)]
    assert_array_equal(read("\n".join(map(json.dumps, results)), "t.jsonl").vectors, X)
    rivals = json.dumps({"a": {"rows": ROWS}, "b": {"rows": ROWS[:3], "n": 3}})
    with pytest.raises(ValueError, match=r"'a.rows'.*key="):
        read(rivals, "t.json")
    assert_array_equal(read(rivals, "t.json", key="b.rows").vectors, X[:3])


def test_safetensors(tmp_path, read):
    for kind in "f4", "f2":
        save_file({"embedding.weight": X.astype(kind), "bias": X[0]}, tmp_path / "t.safetensors")
        assert_array_equal(read_vectors(tmp_path / "t.safetensors").vectors, X.astype(kind))
    header = json.dumps({"w": {"dtype": "BF16", "shape": [1, 2], "data_offsets": [0, 4]}}).encode()
    content = struct.pack("<Q", len(header)) + header + struct.pack("<2H", 0x3FC0, 0xC020)
    assert read(content, "t.safetensors").vectors.tolist() == [[1.5, -2.5]]


def test_ground_truth_with_distances(read):
    ids = np.arange(N * 8, dtype="<i4").reshape(N, 8)
    content = struct.pack("<2I", N, 8) + ids.tobytes() + X.tobytes()
    assert_array_equal(read(content, "gt.ibin").vectors, ids)
    assert_array_equal(read(content, "gt.ibin", key="distances").vectors, X)


def test_hdf5_links_and_odd_integers(tmp_path):
    h5py = pytest.importorskip("h5py")
    with h5py.File(tmp_path / "t.h5", "w") as file:
        file["runs/a"], file["runs/b"], file["train"] = X, X[:5], h5py.SoftLink("/runs/a")
        file["broken"], file["loop"] = h5py.SoftLink("/none"), h5py.SoftLink("/")
        for name, size in ("twelve", 2), ("three", 3):
            kind = h5py.h5t.STD_I16LE.copy()
            kind.set_precision(12), kind.set_offset(2), kind.set_size(size)
            odd = h5py.h5d.create(file.id, name.encode(), kind, h5py.h5s.create_simple((1, 2)))
            odd.write(h5py.h5s.ALL, h5py.h5s.ALL, np.array([[-5, 700]]))
    assert_array_equal(read_vectors(tmp_path / "t.h5").vectors, X)
    for name in "twelve", "three":
        assert read_vectors(tmp_path / "t.h5", key=name).vectors.tolist() == [[-5, 700]]


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
def test_feather_version_1(tmp_path):
    feather.write_feather(pd.DataFrame(X).add_prefix("f"), tmp_path / "t.feather", version=1)
    assert_array_equal(read_vectors(tmp_path / "t.feather").vectors, X)


@pytest.mark.parametrize("kind", ["parquet", "arrow"])
def test_unrelated_columns_of_any_type(tmp_path, kind):
    path = tmp_path / f"t.{kind}"
    frame = pl.DataFrame({"embedding": X}).with_columns(
        kind=pl.Series(["a", None, "b"] * 10, dtype=pl.Categorical),
        level=pl.Series(["x"] * N, dtype=pl.Enum(["x"])),
        wait=pl.duration(days=1),
    )
    (frame.write_parquet if kind == "parquet" else frame.write_ipc)(path)
    assert_array_equal(read_vectors(path).vectors, X)
    frame = pd.DataFrame(X).add_prefix("f")
    frame["month"] = pd.period_range("2020-01", periods=N, freq="M")
    frame["band"] = pd.cut(np.arange(N), 3).astype("interval")
    (frame.to_parquet if kind == "parquet" else frame.to_feather)(path)
    assert_array_equal(read_vectors(path).vectors, X)
    pa.unregister_extension_type("pandas.period")
    try:
        assert_array_equal(read_vectors(path).vectors, X)
    finally:
        pa.register_extension_type(pa.array(frame["month"]).type)


@pytest.mark.parametrize("rows", [slice(10, 20), slice(3, None, 4), slice(None, None, -1)])
def test_a_sliced_frame_is_named_by_its_index(tmp_path, rows):
    pd.DataFrame({"embedding": list(X)})[rows].to_parquet(tmp_path / "t.parquet")
    assert read_vectors(tmp_path / "t.parquet").names == list(map(str, range(N)[rows]))


@pytest.fixture
def parts(tmp_path):
    frame = pd.DataFrame({"id": [f"r{row}" for row in range(N)], "embedding": list(X)})
    for number, rows in {1: slice(8), 2: slice(8, 8), 9: slice(8, 20), 10: slice(20, N)}.items():
        frame[rows].to_parquet(tmp_path / f"part-{number}.parquet")
    for marker in "_SUCCESS", ".part-1.parquet.crc", "README.md", "_metadata":
        (tmp_path / marker).write_text("")
    return tmp_path


def test_parts_are_one_table_in_natural_order(parts):
    for path in parts, parts / "part-*.parquet":
        found = read_vectors(path)
        assert_array_equal(found.vectors, X)
        assert found.names == [f"r{row}" for row in range(N)]


@pytest.mark.parametrize(
    ("columns", "words"),
    [
        ({"id": ["a"], "embedding": [[1.5, 2.5]]}, "has dimension 2, but"),
        ({"id": ["a"], "other": ROWS[:1]}, "'other' where"),
        ({"embedding": ROWS[:1]}, "'id'"),
    ],
)
def test_a_part_with_another_schema_is_named(parts, columns, words):
    pq.write_table(pa.table(columns), parts / "part-11.parquet")
    with pytest.raises(ValueError, match=f"part-11.parquet.*{words}"):
        read_vectors(parts)


def test_a_folder_without_vectors(tmp_path):
    with pytest.raises(ValueError, match="no file of vectors"):
        read_vectors(tmp_path)
