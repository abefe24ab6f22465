"""In a file of several arrays, nothing else stands in for the vectors."""

import json
import struct
import sys

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from safetensors.numpy import save_file
from scipy.io import savemat
from scipy.sparse import csr_matrix

from kmlsh import read_vectors
from kmlsh._files import source

h5py = pytest.importorskip("h5py")

X = np.random.default_rng(0).normal(size=(12, 6))
NAMES = [f"P{row:03}" for row in range(12)]
PIECES = {piece: getattr(csr_matrix(X), piece) for piece in ("data", "indices", "indptr")}


def saved(path, arrays, attributes=None, **options):
    if path.suffix == ".npz":
        np.savez(path, **arrays)
    elif path.suffix == ".safetensors":
        save_file(arrays, path)
    else:
        with h5py.File(path, "w", **options) as file:
            file.update(arrays)
            for key, values in (attributes or {}).items():
                file[key].attrs.update(values)
    return path


@pytest.mark.parametrize(
    ("name", "arrays", "words"),
    [
        ("t.h5", {f"X/{piece}": v for piece, v in PIECES.items()}, "'X' is a sparse matrix"),
        ("t.npz", {f"counts_{piece}": v for piece, v in PIECES.items()}, r"'counts' \(sparse\)"),
        ("t.npz", {"X": np.array(csr_matrix(X), object)}, "'X' holds pickled"),
        ("t.npz", {"embeddings": X.ravel()}, r"'embeddings' has the shape \(72,\)"),
        ("t.npz", {"spectra": X * 1j}, "several arrays"),
        ("t.npz", {"hidden": X[:, None], "other": np.ones((12, 1), int)}, "several arrays"),
    ],
)
def test_an_array_that_cannot_be_read_is_not_replaced(tmp_path, name, arrays, words):
    path = saved(tmp_path / name, {"other": X[:, :2]} | arrays)
    with pytest.raises(ValueError, match=f"{words}.*key="):
        read_vectors(path)
    assert read_vectors(path, key="other").vectors.shape[1] < 3


@pytest.mark.parametrize("key", ["weight", "embeddings"])
def test_a_scale_does_not_replace_an_fp8_tensor(read, key):
    tensors = {
        key: {"dtype": "F8_E4M3", "shape": [2, 2], "data_offsets": [0, 4]},
        f"{key}_scale": {"dtype": "F32", "shape": [2, 1], "data_offsets": [4, 12]},
    }
    header = json.dumps(tensors).encode()
    with pytest.raises(ValueError, match=f"'{key}'.*key="):
        read(struct.pack("<Q", len(header)) + header + bytes(12), "t.safetensors")


def test_the_cells_of_anndata_are_named_by_their_index(tmp_path):
    arrays = {
        "obsm/X_pca": X,
        "obs/cell": NAMES,
        "obs/note": ["n"] * 12,
        "obs/kind/codes": np.arange(12) % 3 - 1,
        "obs/kind/categories": ["a", "b"],
        "var/_index": list("abcdef"),
        "varm/PCs": X[:6],
    }
    attributes = {"obs": {"_index": "cell"}, "obs/kind": {"encoding-type": "categorical"}}
    path = saved(tmp_path / "t.h5ad", arrays, attributes)
    found = read_vectors(path)
    assert (found.vectors.tolist(), found.names) == (X.tolist(), NAMES)
    assert read_vectors(path, name_column="obs/kind").names[:3] == ["", "a", "b"]


@pytest.mark.parametrize("mapped", [False, True])
def test_a_matlab_matrix_keeps_its_rows(tmp_path, monkeypatch, mapped):
    monkeypatch.setattr(source, "MAPPED_FROM_BYTES", 1 if mapped else 1 << 30)
    arrays = {"A": X.T, "ids": [np.arange(12) + 5], "k": [[3.0]], "about": np.ones((4, 2), "u2")}
    classes = {"A": "double", "ids": "int64", "k": "double", "about": "char"}
    attributes = {key: {"MATLAB_class": np.bytes_(name)} for key, name in classes.items()}
    path = saved(tmp_path / "t.mat", arrays, attributes, userblock_size=512)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    found = read_vectors(path)
    assert (found.vectors.tolist(), found.names[0]) == (X.tolist(), "5")
    savemat(tmp_path / "old.mat", {"A": X})
    with pytest.raises(ValueError, match=r"-v7\.3"):
        read_vectors(tmp_path / "old.mat")


@pytest.mark.parametrize(
    ("name", "key"),
    [
        ("t.h5", "{}"),
        ("t.h5", "a/{}"),
        ("t.h5", "{}/mean"),
        ("t.npz", "{}"),
        ("t.safetensors", "{}"),
    ],
)
@pytest.mark.parametrize("shape", [(6,), (1, 6)])
def test_an_array_for_each_row(tmp_path, name, key, shape):
    arrays = {key.format(NAMES[row]): X[row].reshape(shape) for row in range(12)}
    found = read_vectors(saved(tmp_path / name, arrays))
    assert (found.vectors.tolist(), found.names) == (X.tolist(), NAMES)
    with pytest.raises(ValueError, match=r"should be one vector.*P012"):
        read_vectors(saved(tmp_path / name, arrays | {key.format("P012"): X[0, :5]}))


@pytest.mark.parametrize("keys", [["x", "y", "z"], ["f0", "f1", "f2"]])
def test_arrays_that_may_be_columns_are_rows_only_on_request(tmp_path, keys):
    path = saved(tmp_path / "t.h5", dict(zip(keys, X, strict=False)))
    with pytest.raises(ValueError, match=r"key='\*'"):
        read_vectors(path)
    assert_array_equal(read_vectors(path, key="*").vectors, X[:3])


def test_a_missing_filter_is_no_damage(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "hdf5plugin", None)
    with h5py.File(tmp_path / "t.h5", "w") as file:
        unknown = {"compression": 400, "allow_unknown_filter": True, "chunks": X.shape}
        file.create_dataset("X", X.shape, X.dtype, **unknown).id.write_direct_chunk((0, 0), b"x")
    with pytest.raises(ValueError, match=r"needs the HDF5 filter 400.*hdf5plugin"):
        read_vectors(tmp_path / "t.h5")
