"""Files that other programs wrote, each checked against a reader that shares no code with ours."""

import struct

import numpy as np
import pandas as pd
import pytest

from kmlsh._files import read_vectors


def by_struct_vecs(path):
    content = path.read_bytes()
    (dimension,) = struct.unpack_from("<i", content)
    return [row[1:] for row in struct.iter_unpack(f"<i{dimension}{path.suffix[1]}", content)], None


def by_struct_fbin(path):
    content = path.read_bytes()
    _, dimension = struct.unpack_from("<II", content)
    return list(struct.iter_unpack(f"<{dimension}f", content[8:])), None


def by_split(path):
    rows = [line.split() for line in path.read_text("utf-8").splitlines()]
    rows = rows[1:] if len(rows[0]) == 2 else rows
    return [[float(cell) for cell in row[1:]] for row in rows], [row[0] for row in rows]


def byte_by_byte(path):
    vectors, names = [], []
    with path.open("rb") as file:
        rows, dimension = map(int, file.readline().split())
        for _ in range(rows):
            names.append(b"".join(iter(lambda: file.read(1), b" ")).decode().strip())
            vectors.append(struct.unpack(f"<{dimension}f", file.read(4 * dimension)))
    return vectors, names


def by_h5py(path):
    with pytest.importorskip("h5py").File(path) as file:
        return file["train"][:], None


def by_pandas(path):
    frame = pd.read_parquet(path)
    return np.stack(frame["embedding"]), frame["text"].tolist()


@pytest.mark.parametrize(
    ("name", "reader"),
    [
        ("siftsmall_query.fvecs", by_struct_vecs),
        ("siftsmall_groundtruth.ivecs", by_struct_vecs),
        ("siftsmall_learn_256pts.fbin", by_struct_fbin),
        ("glove_sample.txt", by_split),
        ("lee_fasttext.vec", by_split),
        ("word2vec_sample.txt", by_split),
        ("word2vec_sample.bin", byte_by_byte),
        ("opensearch_data.hdf5", by_h5py),
        ("neuroghost_embeddings.parquet", by_pandas),
    ],
)
def test_real_files(shared_data, name, reader):
    path = shared_data / "formats" / name
    vectors, names = reader(path)
    result = read_vectors(path)
    np.testing.assert_array_equal(result.vectors, vectors)
    assert result.names == names


def test_ragged_lists_are_refused(shared_data):
    with pytest.raises(ValueError, match=r"list_columns\.parquet: row 1.*int64_list.*ragged"):
        read_vectors(shared_data / "formats" / "list_columns.parquet")
