"""HDF5, with the conventions that AnnData, MATLAB and their kin lay over it."""

import contextlib
import math
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kmlsh._base.checks import SPARSE
from kmlsh._files.binary.containers import NAME_KEYS, USUAL_KEYS, Entry, choose
from kmlsh._files.errors import ReadError, library_faults, quote
from kmlsh._files.result import Options, VectorFile
from kmlsh._files.source import Source

_DEEPEST, _MOST_ARRAYS = 8, 2_000_000  # links can make a small file seem endless
_ELSEWHERE = "is kept in other files: read those"
_NOT_OF_CELLS = re.compile(r"(var[mp]?|obsp|raw|uns)(/.*)?")  # in AnnData
_CODED = {"categorical": "codes"} | {
    f"nullable-{kind}": "values" for kind in ("integer", "boolean", "string-array")
}


def read_hdf5(source: Source, options: Options) -> VectorFile:
    try:
        import h5py
    except ImportError:
        raise ReadError("reading HDF5 needs h5py: pip install 'kmlsh[hdf5]'") from None

    with (
        library_faults("HDF5"),
        source.stream() as stream,
        h5py.File(source.mapped_path or stream, "r") as file,
    ):
        contents = _Contents(source, file, options)
        entries = contents.entries()
        if not ("obs" in file and "var" in file):
            return choose(entries, contents.load, options)
        index = f"obs/{_text(file['obs'], '_index')}"
        foreign = set(filter(_NOT_OF_CELLS.fullmatch, entries))
        return choose(entries, contents.load, options, name_key=index, foreign=foreign)


class _Contents:
    def __init__(self, source: Source, file: Any, options: Options) -> None:
        self._source, self._file = source, file
        self._asked = (str(options.key).removeprefix("/"), options.name_column)
        self._is_by_column = re.match(rb"MATLAB|HDF5-based Julia", source.data[:32]) is not None

    def entries(self) -> dict[str, Entry]:
        """A link is no second array, but its name may be the one that tells."""
        found, linked = [], set()
        for key, item, is_link in self._items(self._file, "", {self._file["/"].id}):
            entry = Entry((), np.dtype("V1"), _ELSEWHERE) if item is None else self._entry(item)
            found.append((key, entry, hash(item) if is_link else None))
            linked |= set() if is_link else {hash(item)}
            if len(found) > _MOST_ARRAYS:
                raise ReadError(f"it holds over {_MOST_ARRAYS:,} arrays: save them as one matrix")
        return {
            key: entry
            for key, entry, target in found
            if target not in linked or key.lower() in USUAL_KEYS + NAME_KEYS or key in self._asked
        }

    def _items(self, group: Any, prefix: str, seen: set[Any]) -> Iterator[tuple[str, Any, bool]]:
        """Each with its path, and whether that is a soft link. None is in another file."""
        import h5py

        for name in group:
            link, key = group.get(name, getlink=True), f"{prefix}{name}"
            if isinstance(link, h5py.ExternalLink):
                if str(name).lower() in USUAL_KEYS or key in self._asked:
                    yield key, None, False
            elif (item := group.get(name)) is None or name in ("#refs#", "#subsystem#"):
                continue
            elif "pandas_type" in item.attrs:
                raise ReadError(
                    "this is a pandas store, which may hold pickles: save it as Parquet"
                )
            elif isinstance(item, h5py.Group) and _text(item, "encoding-type") not in _CODED:
                if item.id not in seen and len(seen) < _DEEPEST:
                    yield from self._items(item, f"{key}/", seen | {item.id})
            elif not isinstance(item, h5py.Datatype) and getattr(item, "shape", ()) is not None:
                yield key, item, isinstance(link, h5py.SoftLink)

    def _entry(self, item: Any) -> Entry:
        from h5py import h5t

        if coding := _CODED.get(_text(item, "encoding-type")):
            values = item["categories" if coding == "codes" else coding]
            return self._entry(values)._replace(shape=item[coding].shape)
        shape, dtype = self._shape(item), _type(item)
        if item.id.get_type().get_class() == h5t.STRING:
            return Entry(shape, np.dtype("S"))
        if (
            _text(item, "MATLAB_class") in ("char", "cell", "string")
            or "MATLAB_empty" in item.attrs
        ):
            return Entry((), np.dtype("O"))
        if self._is_by_column and "MATLAB_sparse" in item.parent.attrs:
            return Entry(shape, dtype, SPARSE)
        return Entry(shape, dtype)

    def _is_transposed(self, dataset: Any) -> bool:
        """MATLAB, Octave and Julia store a matrix column by column."""
        return (
            self._is_by_column
            or "MATLAB_class" in dataset.attrs
            or (dataset.ndim > 1 and "OCTAVE_NEW_FORMAT" in dataset.parent.attrs)
        )

    def _shape(self, dataset: Any) -> tuple[int, ...]:
        """There a list is a matrix of one row or column, and a number one of both."""
        shape: tuple[int, ...] = dataset.shape
        if not self._is_transposed(dataset):
            return shape
        is_list = len(shape) == 2 and dataset.name.removeprefix("/") != self._asked[0]
        return tuple(size for size in shape[::-1] if size != 1 or not is_list)

    def load(self, key: str) -> NDArray[Any]:
        item = self._file[key]
        if coding := _CODED.get(_text(item, "encoding-type")):
            values = self.load(f"{key}/{coding}")
            if coding == "codes":  # -1 is a missing value
                return np.array([*self.load(f"{key}/categories").tolist(), None], object).take(
                    values
                )
            return np.where(self.load(f"{key}/mask"), np.array(None), values)
        _check_readable(key, item)
        values = _values(self._source, item)
        return values.T.reshape(self._shape(item)) if self._is_transposed(item) else values


def _text(item: Any, attribute: str) -> str:
    value = item.attrs.get(attribute, "")
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _type(dataset: Any) -> np.dtype[Any]:
    """NumPy has no integer of 3 bytes, for one."""
    from h5py import h5t

    try:
        known: np.dtype[Any] = dataset.dtype
        return known
    except (TypeError, ValueError):
        return np.dtype(np.int64 if dataset.id.get_type().get_class() == h5t.INTEGER else "V1")


def _check_readable(key: str, dataset: Any) -> None:
    from h5py import h5z

    if dataset.external or dataset.is_virtual:
        raise ReadError(f"array {quote(key)} {_ELSEWHERE}")
    if dataset.chunks is None:
        size = dataset.size * dataset.id.get_type().get_size()
        stored = _type(dataset).hasobject or dataset.id.get_storage_size() >= size
    else:
        spans = zip(dataset.shape, dataset.chunks, strict=True)
        stored = dataset.id.get_num_chunks() >= math.prod(-(-size // step) for size, step in spans)
    if not stored:
        raise ReadError(
            f"array {quote(key)} claims the shape {dataset.shape} but not all of it was written"
        )
    settings = dataset.id.get_create_plist()
    for number, *_, name in map(settings.get_filter, range(settings.get_nfilters())):
        if not h5z.filter_avail(number):
            with contextlib.suppress(ImportError):
                import hdf5plugin  # noqa: F401  (importing it registers its filters)
        if not h5z.filter_avail(number):
            raise ReadError(
                f"array {quote(key)} needs the HDF5 filter {number} "
                f"({quote(name.decode(errors='replace'))}), which is not installed; pip install "
                "hdf5plugin brings the usual ones"
            )


def _values(source: Source, dataset: Any) -> NDArray[Any]:
    from h5py import h5s, h5t

    dtype, offset = _type(dataset), dataset.id.get_offset()
    if dtype.kind not in "iuf":
        return np.asarray(dataset[()])
    # With an odd precision or offset, the bytes are not the numbers.
    is_plain = offset is not None and dataset.id.get_type() == h5t.py_create(dtype)
    if source.mapped_path and is_plain and dataset.ndim > 1:
        return source.array(dtype, dataset.shape, offset)
    values = np.empty(dataset.shape, dtype)
    dataset.id.read(h5s.ALL, h5s.ALL, values)
    return values
