"""Files of whole arrays: npy, npz, safetensors and HDF5."""

import io
import itertools
import json
import math
import zipfile
from collections.abc import Callable, Iterator
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kmlsh._base.labels import ends_like_vectors, is_vector_label
from kmlsh._files.binary.layouts import from_bfloat16
from kmlsh._files.errors import NoRows, ReadError, library_faults, listing, option, quote
from kmlsh._files.result import Options, VectorFile
from kmlsh._files.source import BLOCK_BYTES, Source, check_size, release
from kmlsh._files.stack import Stack

_USUAL_KEYS = ("train", "vectors", "embeddings", "x")
_TENSOR_TYPES = {"F64": "<f8", "F32": "<f4", "F16": "<f2", "BF16": "<u2", "BOOL": "?"} | {
    f"{kind}{8 * size}": f"<{kind.lower()}{size}" for kind in "IU" for size in (1, 2, 4, 8)
}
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
    def load(key: str) -> NDArray[Any]:
        with archive.open(f"{key}.npy") as member:
            shape, dtype, _ = _npy_header(member)
            check_size(
                shape, dtype.itemsize, archive.getinfo(member.name).file_size - member.tell()
            )
            member.seek(0)
            return np.asarray(np.lib.format.read_array(member, allow_pickle=False))

    with library_faults("npz"), source.stream() as stream, zipfile.ZipFile(stream) as archive:
        entries = {}
        for name in archive.namelist():
            if name.endswith(".npy"):
                with archive.open(name) as member:
                    entries[name.removesuffix(".npy")] = _npy_header(member)
        if {"format", "shape", "data"} <= entries.keys():
            raise ReadError("this is a sparse matrix: save a dense one, from its .toarray()")
        return _choose(entries, load, options)


def read_safetensors(source: Source, options: Options) -> VectorFile:
    """The length of a JSON header, that header, and then each tensor's bytes."""
    start = 8 + int.from_bytes(source.data[:8], "little")
    if start > min(len(source.data), 100_000_000):
        raise ReadError(
            "the header is longer than the file: it is truncated, or is not safetensors"
        )

    def load(key: str) -> NDArray[Any]:
        (shape, dtype, _), (first, end) = entries[key], tensors[key]["data_offsets"]
        check_size(shape, dtype.itemsize, min(end, len(source.data) - start) - abs(first))
        if tensors[key]["dtype"] != "BF16":
            return source.array(dtype, shape, start + first)
        bits, rows = np.frombuffer(source.data, dtype, math.prod(shape), start + first), Stack()
        for part in np.array_split(bits.reshape(shape), bits.nbytes // BLOCK_BYTES + 1):
            rows.add(from_bfloat16(part))
            release(source.data, len(source.data))
        return rows.rows

    with library_faults("safetensors"):
        tensors = json.loads(source.data[8:start])
        tensors.pop("__metadata__", None)
        entries = {
            key: _Entry(
                tuple(map(abs, tensor["shape"])), np.dtype(_TENSOR_TYPES.get(tensor["dtype"], "V1"))
            )
            for key, tensor in tensors.items()
        }
        return _choose(entries, load, options)


def read_hdf5(source: Source, options: Options) -> VectorFile:
    try:
        import h5py
    except ImportError:
        raise ReadError("reading HDF5 needs h5py: pip install 'kmlsh[hdf5]'") from None

    def datasets(group: Any, prefix: str, seen: set[Any]) -> Iterator[tuple[str, Any, bool]]:
        """Each with its path, and whether that is a soft link. None is in another file."""
        for name in group:
            link = group.get(name, getlink=True)
            item = None if isinstance(link, h5py.ExternalLink) else group.get(name)
            if item is not None and "pandas_type" in item.attrs:
                raise ReadError(
                    "this is a pandas store, which may hold pickles: save it as Parquet"
                )
            if isinstance(link, h5py.ExternalLink) and str(name).lower() in (
                *_USUAL_KEYS,
                options.key,
            ):
                raise ReadError(f"array {quote(str(name))} is kept in other files: read those")
            if isinstance(item, h5py.Dataset) and item.shape is not None:
                yield f"{prefix}{name}", item, isinstance(link, h5py.SoftLink)
            elif isinstance(item, h5py.Group) and item.id not in seen and len(seen) < 8:
                yield from datasets(item, f"{prefix}{name}/", seen | {item.id})

    def entry(dataset: Any) -> _Entry:
        if dataset.id.get_type().get_class() == h5py.h5t.STRING:
            return _Entry(dataset.shape, np.dtype("S"))
        return _Entry(dataset.shape, _hdf5_type(dataset))

    with (
        library_faults("HDF5"),
        source.stream() as stream,
        h5py.File(source.mapped_path or stream, "r") as file,
    ):
        found = list(itertools.islice(datasets(file, "", {file["/"].id}), 100_000))
        linked = {dataset.id for _, dataset, is_link in found if not is_link}
        entries = {
            name: entry(dataset)
            for name, dataset, is_link in found
            # A link is no second array, but its name may be the one that tells.
            if not is_link
            or dataset.id not in linked
            or name.lower() in _USUAL_KEYS + _NAME_KEYS
            or name in (str(options.key).removeprefix("/"), options.name_column)
        }
        return _choose(entries, lambda key: _hdf5_array(source, key, file[key]), options)


def _hdf5_type(dataset: Any) -> np.dtype[Any]:
    """NumPy has no integer of 3 bytes, for one."""
    from h5py import h5t

    try:
        known: np.dtype[Any] = dataset.dtype
        return known
    except (TypeError, ValueError):
        return np.dtype(np.int64 if dataset.id.get_type().get_class() == h5t.INTEGER else "V1")


def _npy_header(stream: IO[bytes]) -> _Entry:
    with library_faults("npy"):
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
    from h5py import h5s, h5t

    dtype, stored_type = _hdf5_type(dataset), dataset.id.get_type()
    if dataset.external or dataset.is_virtual:
        raise ReadError(f"array {quote(key)} is kept in other files: read those")
    if dataset.chunks is None:
        stored = (
            dtype.hasobject
            or dataset.id.get_storage_size() >= dataset.size * stored_type.get_size()
        )
    else:
        spans = zip(dataset.shape, dataset.chunks, strict=True)
        stored = dataset.id.get_num_chunks() >= math.prod(-(-size // step) for size, step in spans)
    if not stored:
        raise ReadError(
            f"array {quote(key)} claims the shape {dataset.shape} but not all of it was written"
        )
    offset = dataset.id.get_offset()
    if dtype.kind not in "iuf":
        return np.asarray(dataset[()])
    # With an odd precision or offset, the bytes are not the numbers.
    if source.mapped_path and offset is not None and stored_type == h5t.py_create(dtype):
        return source.array(dtype, dataset.shape, offset)
    values = np.empty(dataset.shape, dtype)
    dataset.id.read(h5s.ALL, h5s.ALL, values)
    return values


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
        raise NoRows(f"{what} holds no vectors: its shape is {entry.shape}")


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
    for key, entry in entries.items():
        if (
            key not in matrices
            and not usual
            and not any(map(is_vector_label, matrices))
            and len(entry.shape) > 1
            and ends_like_vectors(key)
        ):
            return key  # and say what is wrong with it
    labelled = [key for key in matrices if is_vector_label(key)]
    for candidates in (
        [key for key in usual if key == "train"],
        usual,
        labelled,
        matrices,
        list(entries),
    ):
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
