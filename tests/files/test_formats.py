"""Every format but delimited text, written by other code and read back."""

import gzip
import io
import json
import os
import pickle
import struct
import subprocess
import sys
import threading

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyarrow import feather, parquet
from safetensors.numpy import save as save_tensors

from kmlsh._files import ReadError, read_vectors, source

VALUES = np.arange(3, 43).reshape(8, 5)
FLOATS = (VALUES / 4).astype("<f4")
WORDS = ['"', "#", "1990", ",", "café", "nan", "a\u00a0b", "the"]


def saved(save):
    stream = io.BytesIO()
    save(stream)
    return stream.getvalue()


def npy(array):
    return saved(lambda stream: np.save(stream, array))


def npz(**arrays):
    return saved(lambda stream: np.savez_compressed(stream, **arrays))


def hdf5(**arrays):
    def save(stream):
        with pytest.importorskip("h5py").File(stream, "w") as file:
            for key, array in arrays.items():
                file.create_dataset(key, **(array if isinstance(array, dict) else {"data": array}))

    return saved(save)


def vecs(array):
    return b"".join(struct.pack("<i", len(row)) + row.tobytes() for row in array)


def bin_file(array):
    return struct.pack("<II", *array.shape) + array.tobytes()


def word_lines(end="\n"):
    rows = zip(WORDS, FLOATS, strict=True)
    return "".join(f"{word} {' '.join(map(str, row))}{end}" for word, row in rows).encode()


def word2vec(end=b"\n"):
    rows = zip(WORDS, FLOATS, strict=True)
    return b"8 5\n" + b"".join(word.encode() + b" " + row.tobytes() + end for word, row in rows)


def json_lines(items):
    return "".join(json.dumps(item) + "\n" for item in items).encode()


def as_parquet(**columns):
    return saved(lambda stream: parquet.write_table(pa.table(columns), stream))


def as_arrow(**columns):
    return saved(lambda stream: feather.write_feather(pa.table(columns), stream, "uncompressed"))


def arrow_stream(stream):
    table = pa.table({"v": pa.FixedShapeTensorArray.from_numpy_ndarray(FLOATS)})
    with pa.ipc.new_stream(stream, table.schema) as writer:
        writer.write_table(table, max_chunksize=3)


OBJECTS = [{"id": word, "v": row} for word, row in zip(WORDS, FLOATS.tolist(), strict=True)]
SPARSE = [{"size": 5, "indices": [*range(5)], "values": row} for row in FLOATS.tolist()]
# name: (a function that gives the bytes, vectors, names)
FILES = {
    "a.npy": (lambda: npy(FLOATS), FLOATS, None),
    "fortran.NPY": (lambda: npy(np.asfortranarray(FLOATS.astype(">f8"))), FLOATS, None),
    "a.npz": (lambda: npz(X=FLOATS, y=VALUES[:, 0], words=WORDS), FLOATS, WORDS),
    "a.hdf5": (lambda: hdf5(train=FLOATS, test=VALUES), FLOATS, None),
    "a.fvecs": (lambda: vecs(FLOATS), FLOATS, None),
    "a.ivecs": (lambda: vecs(-VALUES.astype("<i4")), -VALUES, None),
    "a.bvecs": (lambda: vecs((VALUES + 200).astype("u1")), VALUES + 200, None),
    "a.fbin": (lambda: bin_file(FLOATS), FLOATS, None),
    "a.ibin": (lambda: bin_file(-VALUES.astype("<i4")), -VALUES, None),
    "a.u8bin": (lambda: bin_file((VALUES + 200).astype("u1")), VALUES + 200, None),
    "a.i8bin": (lambda: bin_file(-VALUES.astype("i1")), -VALUES, None),
    "a.bin": (word2vec, FLOATS, WORDS),
    "packed.bin": (lambda: word2vec(b""), FLOATS, WORDS),
    "a.parquet": (lambda: as_parquet(word=WORDS, v=list(FLOATS)), FLOATS, WORDS),
    "a.arrow": (lambda: as_arrow(word=WORDS, v=list(FLOATS)), FLOATS, WORDS),
    "half.arrow": (lambda: as_arrow(v=list(FLOATS.astype("f2"))), FLOATS, None),
    "a.arrows": (lambda: saved(arrow_stream), FLOATS, None),
    "a.jsonl": (lambda: json_lines(OBJECTS), FLOATS, WORDS),
    "lists.ndjson": (lambda: json_lines(FLOATS.tolist()), FLOATS, None),
    "text.jsonl": (lambda: json_lines(FLOATS.astype(str).tolist()), FLOATS, None),
    "a.json": (lambda: json.dumps(OBJECTS, indent=1).encode(), FLOATS, WORDS),
    "glove.txt": (word_lines, FLOATS, WORDS),
    "a.vec": (lambda: b"8 5\n" + word_lines(" \n"), FLOATS, WORDS),
    "word2vec.txt": (lambda: b"8 5\r\n" + word_lines("\r\n"), FLOATS, WORDS),
    "a.safetensors": (lambda: save_tensors({"weight": FLOATS}), FLOATS, None),
    "map.json": (
        lambda: json.dumps(dict(zip(WORDS, FLOATS.tolist(), strict=True))).encode(),
        FLOATS,
        WORDS,
    ),
    "reply.json": (
        lambda: json.dumps({"data": OBJECTS, "usage": {"n": 8}}).encode(),
        FLOATS,
        WORDS,
    ),
    "spark.arrow": (lambda: as_arrow(v=SPARSE), FLOATS, None),
    "a.csv": (lambda: pd.DataFrame(FLOATS, WORDS).to_csv().encode(), FLOATS, WORDS),
}
MAPPED = [name for name in FILES if name.endswith(("npy", "NPY", "hdf5", "vecs", "8bin", "fbin"))]
# These state their own length, so that any cut can be noticed.
SIZED = ["a.npy", "a.npz", "a.hdf5", "a.fbin", "a.u8bin", "packed.bin", "a.parquet", "a.arrow"]


@pytest.mark.parametrize("how", ["plain", "gzipped", "mapped"])
@pytest.mark.parametrize("name", FILES)
def test_every_format(read, monkeypatch, name, how):
    make, vectors, names = FILES[name]
    if how == "mapped":
        monkeypatch.setattr(source, "MAPPED_FROM_BYTES", 1)
    result = read(gzip.compress(make()), name + ".gz") if how == "gzipped" else read(make(), name)
    np.testing.assert_array_equal(result.vectors, vectors)
    assert result.names == names
    if how == "mapped" and name in MAPPED:
        assert isinstance(result.vectors, np.memmap)
        assert not result.vectors.flags.writeable


@pytest.mark.parametrize("name", FILES)
@given(share=st.floats(0, 1, exclude_max=True))
def test_a_truncated_file_is_refused_or_gives_its_first_rows(read, name, share):
    make, vectors, _ = FILES[name]
    content = make()
    try:
        result = read(content[: int(share * len(content))], name)
    except ReadError:
        return
    assert name not in SIZED
    # Text may have been cut inside its last row.
    whole = len(result.vectors) - name.endswith(("txt", "vec", "csv"))
    if whole:
        np.testing.assert_array_equal(result.vectors[:whole], vectors[:whole])


@pytest.mark.parametrize("name", FILES)
@given(changes=st.lists(st.tuples(st.floats(0, 1), st.integers(1, 255)), min_size=1, max_size=3))
def test_an_altered_file_is_refused_in_one_line_or_gives_finite_vectors(read, name, changes):
    content = bytearray(FILES[name][0]())
    for share, mask in changes:
        content[int(share * (len(content) - 1))] ^= mask
    try:
        result = read(bytes(content), name)
    except ReadError as error:
        message = str(error)
    else:
        message = name + result.describe()
        assert np.isfinite(result.vectors).all()
        assert result.names is None or len(result.names) == len(result.vectors)
    assert name in message
    assert message.isprintable()


class Trap:
    def __reduce__(self):
        return pytest.fail, ("a pickle was loaded",)


HUGE = 4_000_000_000
REFUSED = [
    ("a.npy", lambda: npy(np.array([[Trap()]])), "pickled objects"),
    ("a.npz", lambda: npz(X=np.array([[Trap()]])), "pickled objects"),
    ("a.pkl", lambda: pickle.dumps(Trap()), "never loaded"),
    ("a.npy", lambda: pickle.dumps(Trap()), "is not npy"),
    ("a.npy", lambda: npy(FLOATS[0]), r"shape \(5,\).*reshape"),
    ("a.npy", lambda: npy(FLOATS[:0]), "no vectors"),
    ("a.npy", lambda: npy(FLOATS * 1j), "not real numbers"),
    ("a.npy", lambda: npy(np.where(VALUES == 41, np.nan, FLOATS)), "row 8, column 4"),
    ("a.npy", lambda: npy(FLOATS).replace(b"(8, 5), }" + b" " * 9, b"(%d, 5), }" % HUGE), "claims"),
    ("a.fbin", lambda: struct.pack("<II", HUGE, HUGE), "claims 4,000,000,000 x.*truncated"),
    ("a.fbin", lambda: bin_file(FLOATS) + b"1234", "bytes to spare"),
    ("a.fbin", lambda: struct.pack("<II", 0, 5), "no vectors"),
    ("a.fvecs", lambda: vecs(FLOATS)[:-1], "truncated: row 8"),
    ("a.fvecs", lambda: vecs([FLOATS[0], FLOATS[1, :4], *FLOATS]), "row 2 claims dimension 4"),
    ("a.bin", lambda: b"%d" % HUGE + word2vec()[1:], "claims 4,000,000,000 x 5"),
    ("a.bin", lambda: b"7" + word2vec()[1:], "follow the 7 rows"),
    ("a.bin", lambda: bin_file(FLOATS), "format="),
    ("a.vec", lambda: b"9 5\n" + word_lines(), "claims 9 rows but the file holds 8"),
    ("a.vec", lambda: b"8 %d\n" % (HUGE // 9) + word_lines(), "nor the shape"),
    ("a.txt", lambda: word_lines() + b"x 1 2\n", "line 9 has 2 values"),
    ("a.txt", lambda: word_lines() + b"x 1 2 3 4 5 6\n", "line 9 has 6 values"),
    ("a.txt", lambda: word_lines() + b"x 1 2 y 4 5\n", "line 9, column 4: 'y' is not a number$"),
    ("a.npz", lambda: npz(a=FLOATS, b=FLOATS), r"'a' \(8, 5\), 'b'.*key="),
    ("a.h5", lambda: hdf5(train={"shape": (HUGE, 99), "dtype": "f4"}), "not all of it"),
    ("a.h5", lambda: hdf5(x={"shape": (HUGE, 9), "dtype": "f4", "chunks": True}), "not all of it"),
    ("a.parquet", lambda: as_parquet(v=[[1, 2], [3], [4, 5]]), "row 2, column 1.*ragged"),
    ("a.parquet", lambda: as_parquet(v=[[1, 2], None]), "row 2.*vector is missing"),
    ("a.parquet", lambda: as_parquet(v=[[1, 2], [3, None]]), "row 2.*value 2.*missing"),
    ("a.parquet", lambda: as_parquet(x=[1, None], y=[1, 2]), r"row 2, column 1 \('x'\)"),
    ("a.parquet", lambda: as_parquet(u=[[1, 2]], v=[[3, 4]]), "columns="),
    ("a.parquet", lambda: as_parquet(x=[2**53 + 1], y=[0.5]), "too many digits"),
    ("a.jsonl", lambda: b'{"v": [1, 2]}\n\n{"v": [1, "x"]}\n', "line 3.*value 2"),
    ("a.jsonl", lambda: b'{"v": [1, 2]}\n{"w": 1}\n', "line 2.*missing"),
    ("a.jsonl", lambda: b'{"x": 1, "y": 2}\n{"x": 1, "y": "n/a"}\n', r"line 2, column 2 \('y'\)"),
    ("a.jsonl", lambda: b"[1, 2]\n[1, NaN]\n", "line 2.*not a finite"),
    ("a.jsonl", lambda: b"[1, 2]\n[1, 2\n", "line 2, character 6: not valid JSON"),
    ("a.jsonl", lambda: b"[" * 100_000, "not valid JSON"),
    ("a.csv.gz", lambda: gzip.compress(b"1,2\n" * 99)[:-5], "gzip data is truncated"),
    ("a.xlsx", lambda: npz(a=FLOATS), "save the sheet as CSV"),
]


@pytest.mark.parametrize(("name", "make", "message"), REFUSED)
def test_refusals_name_the_file_and_cause(read, name, make, message):
    with pytest.raises(ReadError, match=f"{name}: .*{message}"):
        read(make(), name)


@pytest.mark.parametrize("pack", [npz, hdf5])
def test_arrays_can_be_chosen(read, pack):
    content = pack(train=FLOATS, test=VALUES + 2**60, tags=VALUES[:, 0])
    result = read(content, "arrays", key="test", name_column="tags")
    assert result.vectors.tolist() == (VALUES + 2**60).tolist()
    assert result.names == [str(tag) for tag in VALUES[:, 0]]
    assert (result.key, result.skipped) == ("test", ("train",))
    with pytest.raises(ReadError, match="key='base' is not among"):
        read(content, "arrays", key="base")


def test_hdf5_names(read):
    names = np.array([word.encode() for word in WORDS], dtype=object)
    assert read(hdf5(train=FLOATS, names=names), "a.h5").names == WORDS


@pytest.mark.parametrize(
    ("index", "names"),
    [
        (None, None),
        (range(10, 26, 2), [str(i) for i in range(10, 26, 2)]),
        ([2**60 + i * i for i in range(8)], [str(2**60 + i * i) for i in range(8)]),
        (pd.Index(VALUES[:, 0] ** 2, name="who"), [str(i * i) for i in VALUES[:, 0]]),
        (pd.CategoricalIndex(WORDS), WORDS),
    ],
)
def test_a_pandas_index_gives_names_and_never_a_coordinate(read, index, names):
    result = read(pd.DataFrame(FLOATS, index, list("abcde")).to_parquet(), "a.parquet")
    np.testing.assert_array_equal(result.vectors, FLOATS, strict=True)
    assert result.names == names


def test_mixed_column_types_lose_nothing(read):
    content = as_parquet(x=np.float32([0.5, 1]), y=np.int32([2**24 + 1, 0]), z=[True, False])
    assert read(content, "a.parquet").vectors.tolist() == [[0.5, 2**24 + 1, 1], [1, 0, 0]]


def test_json_keeps_long_integers_and_dates(read):
    items = [{"id": 10**30 + i, "day": f"2024-01-0{i}", "v": [2**60 + i, 1]} for i in (1, 2)]
    result = read(json_lines(items), "a.jsonl")
    assert result.vectors.tolist() == [item["v"] for item in items]
    assert result.names == [str(item["id"]) for item in items]
    assert read(json_lines(items), "a.jsonl", name_column="day").names[1] == "2024-01-02"


def test_words_may_hold_spaces_or_all_be_numbers(read):
    assert read(word_lines() + b". . . 1 2 3 4 5\n", "a.txt").names == [*WORDS, ". . ."]
    nodes = read("2 2\n07 0.5 1.5\n3 2.5 3.5\n", "nodes.emb")
    assert (nodes.vectors.tolist(), nodes.names) == ([[0.5, 1.5], [2.5, 3.5]], ["07", "3"])


def test_the_format_can_be_given(read):
    np.testing.assert_array_equal(read(bin_file(FLOATS), "a.bin", format="fbin").vectors, FLOATS)


def test_a_pipe(tmp_path):
    pipe = tmp_path / "pipe"
    os.mkfifo(pipe)
    writer = threading.Thread(target=pipe.write_bytes, args=[npy(FLOATS)])
    writer.start()
    np.testing.assert_array_equal(read_vectors(pipe).vectors, FLOATS)
    writer.join()


def test_importing_loads_no_heavy_library():
    code = "import sys, kmlsh._files; sys.exit(bool({'pyarrow', 'h5py'} & sys.modules.keys()))"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.parametrize("mapped", [False, True])
def test_pyarrow_is_given_no_python_object_to_release_at_exit(mapped, tmp_path, monkeypatch):
    monkeypatch.setattr(source, "MAPPED_FROM_BYTES", 1 if mapped else 1 << 30)
    path = tmp_path / os.fsdecode(b"caf\xe9.csv" if sys.platform == "linux" else b"cafe.csv")
    path.write_bytes(b"x,y\n1,2\n")
    data = source.Source.open(path).data
    holders = sys.getrefcount(data)
    buffer = source.arrow_buffer(data)
    assert (buffer.to_pybytes(), sys.getrefcount(data)) == (b"x,y\n1,2\n", holders)
