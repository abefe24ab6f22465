"""Files of whole arrays: npy, npz and HDF5."""

import io
import math
import warnings
import zipfile
from collections.abc import Callable
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kmlsh._files.errors import ReadError, library_faults, listing, option, quote
from kmlsh._files.result import Options, VectorFile
from kmlsh._files.source import Source

_USUAL_KEYS = ("train", "vectors", "embeddings", "x")
_NAME_KEYS = ("names", "name", "ids", "id", "words", "keys")


class _Entry(NamedTuple):
    """What is known of an array before it is loaded."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    fortran_order: bool = False


def read_npy(source: Source, options: Options) -> VectorFile:
    _check_matrix("the array", _npy_header(io.BytesIO(source.data[:65536])))
    return VectorFile(_npy_array(source))


def read_npz(source: Source, options: Options) -> VectorFile:
    stream = source.mapped_path or io.BytesIO(source.data)
    with library_faults("npz"), zipfile.ZipFile(stream) as archive:
        entries = {}
        for name in archive.namelist():
            if name.endswith(".npy"):
                with archive.open(name) as member:
                    entries[name.removesuffix(".npy")] = _npy_header(member)
        if {"format", "shape", "data"} <= entries.keys():
            raise ReadError("this is a sparse matrix: save a dense one, from its .toarray()")
        return _choose(entries, lambda key: _npy_array(Source(archive.read(f"{key}.npy"))), options)


def read_hdf5(source: Source, options: Options) -> VectorFile:
    try:
        import h5py
    except ImportError:
        raise ReadError("reading HDF5 needs h5py: pip install 'kmlsh[hdf5]'") from None

    entries = {}

    def note(name: str, item: Any) -> None:
        if "pandas_type" in item.attrs:
            raise ReadError("this is a pandas store, which may hold pickles: save it as Parquet")
        if isinstance(item, h5py.Dataset) and item.shape is not None:
            is_text = h5py.check_string_dtype(item.dtype) is not None
            entries[name] = _Entry(item.shape, np.dtype("S") if is_text else item.dtype)

    stream = source.mapped_path or io.BytesIO(source.data)
    with library_faults("HDF5"), h5py.File(stream, "r") as file:
        file.visititems(note)
        return _choose(entries, lambda key: _hdf5_array(source, key, file[key]), options)


def _npy_header(stream: IO[bytes]) -> _Entry:
    # NumPy warns of headers in old spellings, which damage can produce too.
    with library_faults("npy"), warnings.catch_warnings(action="ignore"):
        if np.lib.format.read_magic(stream) == (1, 0):
            shape, fortran_order, dtype = np.lib.format.read_array_header_1_0(stream)
        else:
            shape, fortran_order, dtype = np.lib.format.read_array_header_2_0(stream)
    if any(size < 0 for size in shape):
        raise ReadError(f"the header is damaged: it claims the shape {shape}")
    return _Entry(shape, dtype, fortran_order)


def _npy_array(source: Source) -> NDArray[Any]:
    head = io.BytesIO(source.data[:65536])
    shape, dtype, fortran_order = _npy_header(head)
    source.check_size(shape, dtype.itemsize, head.tell())
    if fortran_order:
        return source.array(dtype, shape[::-1], head.tell()).T
    return source.array(dtype, shape, head.tell())


def _hdf5_array(source: Source, key: str, dataset: Any) -> NDArray[Any]:
    if dataset.external or dataset.is_virtual:
        raise ReadError(f"array {quote(key)} is kept in other files: read those")
    if dataset.chunks is None:
        stored = dataset.dtype.hasobject or dataset.id.get_storage_size() >= dataset.nbytes
    else:
        spans = zip(dataset.shape, dataset.chunks, strict=True)
        stored = dataset.id.get_num_chunks() >= math.prod(-(-size // step) for size, step in spans)
    if not stored:
        raise ReadError(
            f"array {quote(key)} claims the shape {dataset.shape} but not all of it was written"
        )
    offset = dataset.id.get_offset()
    if source.mapped_path and offset is not None and dataset.dtype.kind in "iuf":
        return source.array(dataset.dtype, dataset.shape, offset)
    return np.asarray(dataset[()])


def _check_matrix(what: str, entry: _Entry) -> None:
    if entry.dtype.hasobject:
        raise ReadError(
            f"{what} holds pickled objects, which are never loaded: save numbers, as from np.stack"
        )
    if entry.dtype.kind not in "biuf":
        raise ReadError(f"{what} holds {quote(str(entry.dtype))} values, not real numbers")
    if len(entry.shape) != 2:
        advice = "(1, -1) for one vector or (-1, 1) for one column"
        raise ReadError(
            f"{what} has the shape {entry.shape}, not (rows, dimension): reshape it to "
            + (advice if len(entry.shape) < 2 else f"({entry.shape[0]}, -1)")
        )
    if 0 in entry.shape:
        raise ReadError(f"{what} holds no vectors: its shape is {entry.shape}")


def _choose(
    entries: dict[str, _Entry], load: Callable[[str], NDArray[Any]], options: Options
) -> VectorFile:
    """Take the vectors, and their names if there are any, from a file of several arrays."""
    if not entries:
        raise ReadError("the file holds no arrays")
    key = _vectors_key(entries) if options.key is None else _known(entries, "key", options.key)
    _check_matrix(f"array {quote(key)}", entries[key])
    name_key = _names_key(entries, entries[key].shape[0], options.name_column)
    vectors = load(key)
    names = None
    if name_key is not None:
        names = [
            name.decode(errors="backslashreplace") if isinstance(name, bytes) else str(name)
            for name in load(name_key).tolist()
        ]
    skipped = tuple(other for other in entries if other not in (key, name_key))
    return VectorFile(vectors, names, key=key, name_column=name_key, skipped=skipped)


def _vectors_key(entries: dict[str, _Entry]) -> str:
    matrices = [
        key
        for key, entry in entries.items()
        if len(entry.shape) == 2 and entry.dtype.kind in "biuf"
    ]
    usual = [key for key in matrices if key.lower() in _USUAL_KEYS]
    for candidates in ([key for key in usual if key == "train"], usual, matrices, list(entries)):
        if len(candidates) == 1:
            return candidates[0]
    if not matrices:
        raise ReadError(f"no array is a matrix of numbers: {_contents(entries)}")
    raise ReadError(
        f"several arrays could be the vectors: {_contents(entries)}; choose with {option('key')}"
    )


def _names_key(entries: dict[str, _Entry], rows: int, asked: str | int | None) -> str | None:
    if asked is False:
        return None
    fitting = [
        key
        for key, entry in entries.items()
        if entry.shape == (rows,) and entry.dtype.kind in "USiu"
    ]
    if asked is None:
        usual = [key for key in fitting if key.lower() in _NAME_KEYS]
        texts = [key for key in fitting if entries[key].dtype.kind in "US"]
        texts = [key for key in texts if key.lower() not in ("y", "label", "labels", "classes")]
        return usual[0] if usual else texts[0] if len(texts) == 1 else None
    key = _known(entries, "name_column", str(asked))
    if key not in fitting:
        raise ReadError(
            f"{option('name_column', key)} must be {rows:,} strings or integers, not "
            f"{entries[key].shape} of {entries[key].dtype}"
        )
    return key


def _known(entries: dict[str, _Entry], name: str, key: str) -> str:
    key = str(key).removeprefix("/")
    if key not in entries:
        raise ReadError(f"{option(name, key)} is not among the arrays: {_contents(entries)}")
    return key


def _contents(entries: dict[str, _Entry]) -> str:
    return listing([f"{quote(str(key))} {entry.shape}" for key, entry in entries.items()])
