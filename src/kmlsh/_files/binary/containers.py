"""Chooses the vectors in a file of several arrays, and what belongs to their rows."""

import fnmatch
import glob
import itertools
import re
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kmlsh._base.checks import SPARSE
from kmlsh._base.labels import ends_like_vectors, is_vector_label
from kmlsh._files.errors import FOR_HASHES, NoRows, ReadError, listing, option, quote
from kmlsh._files.folders.listing import natural
from kmlsh._files.result import Options, VectorFile

USUAL_KEYS = ("train", "vectors", "embeddings", "x")
NAME_KEYS = ("names", "name", "ids", "id", "words", "keys")

_SPARSE_PIECES = (("indices", "indptr"), ("ir", "jc"), ("row", "col"))  # each beside "data"
_COLUMN_KEY = re.compile(
    r"([xyzfv]|pc|dim|col|column|feat|feature|var)[\W_]?\d+|\D*", re.IGNORECASE
)
_MOST_COLUMNS = 32  # that are kept as an array each, under words


class Entry(NamedTuple):
    """What is known of an array before it is loaded."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    flaw: str = ""  # why it cannot be read

    @property
    def is_real(self) -> bool:
        return self.dtype.kind in "biuf" and not self.flaw


Entries = dict[str, Entry]
Load = Callable[[str], NDArray[Any]]


def check_matrix(what: str, entry: Entry, advice: str = "") -> None:
    if entry.flaw:
        raise ReadError(f"{what} {entry.flaw}{advice}")
    if entry.dtype.hasobject:
        raise ReadError(
            f"{what} holds pickled objects, which are never loaded: save numbers, as from "
            f"np.stack{advice}"
        )
    if not entry.is_real:
        raise ReadError(f"{what} holds {quote(str(entry.dtype))} values, not real numbers{advice}")
    if len(entry.shape) != 2:
        shapes = "(1, -1) for one vector or (-1, 1) for one column"
        shapes += f"; {FOR_HASHES}" * (entry.dtype.kind in "iu" and entry.dtype.itemsize == 8)
        raise ReadError(
            f"{what} has the shape {entry.shape}, not (rows, dimension): reshape it to "
            + (shapes if len(entry.shape) < 2 else f"({entry.shape[0]}, -1)")
            + advice
        )
    if 0 in entry.shape:
        raise NoRows(f"{what} holds no vectors: its shape is {entry.shape}", dim=entry.shape[1])


def choose(
    entries: Entries,
    load: Load,
    options: Options,
    *,
    name_key: str | None = None,
    foreign: Collection[str] = (),
) -> VectorFile:
    """A format may know its `name_key`, and `foreign` arrays, which are not about the rows."""
    if not entries:
        raise ReadError("the file holds no arrays")
    entries = _with_sparse(entries)
    own = {key: entry for key, entry in entries.items() if key not in foreign} or entries
    if keys := _array_for_each_row(entries, options.key):
        return _stacked(keys, entries, load, options)
    key = _vectors_key(own) if options.key is None else _known(entries, "key", options.key)
    entry = entries[key]
    if options.holds_hashes(entry.shape, entry.dtype):
        entry = entry._replace(shape=(*entry.shape, 1))
    if is_lone := options.may_be_lone and len(entry.shape) == 1:
        entry = entry._replace(shape=(1, *entry.shape))
    others = {
        other: entries[other] for other in entries if other != key and _is_matrix(entries[other])
    }
    advice = f"; or choose with {option('key')} among {_contents(others)}" * bool(others)
    check_matrix(f"array {quote(key)}", entry, advice)
    rows = entry.shape[0]
    name_key = _names_key(entries, rows, options.name_column, name_key)
    asked = {name_key, *(label for _, label in options.also)}
    beside = {
        other: load(other)[None] if is_lone and other != name_key else load(other)
        for other, about in entries.items()
        if other in asked or (options.copy and other in own and other != key)
        if (is_lone or about.shape[:1] == (rows,)) and not (about.flaw or about.dtype.hasobject)
    }
    return VectorFile(
        load(key) if entry is entries[key] else load(key).reshape(entry.shape),
        None if name_key is None else list(map(_as_name, beside[name_key].tolist())),
        key=key,
        name_column=name_key,
        skipped=tuple(other for other in entries if other not in (key, name_key)),
        _beside=beside,
        _is_lone=is_lone,
    )


def _as_name(value: Any) -> str:
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    return "" if value is None else str(value)


def _with_sparse(entries: Entries) -> Entries:
    """The arrays that make up a sparse matrix, as one that cannot be read."""
    entries = dict(entries)
    for prefix in [key.removesuffix("data") for key in entries if key.endswith("data")]:
        for pieces in _SPARSE_PIECES:
            keys = [prefix + piece for piece in ("data", *pieces)]
            if all(key in entries and len(entries[key].shape) == 1 for key in keys):
                if not prefix:
                    raise ReadError(f"this {SPARSE}")
                kind, *_ = (entries.pop(key).dtype for key in keys)
                entries[prefix.rstrip("/_.")] = Entry((), kind, SPARSE)
    return entries


def _is_matrix(entry: Entry) -> bool:
    return len(entry.shape) == 2 and entry.is_real


def _vectors_key(entries: Entries) -> str:
    """An array that cannot be read competes too, so that no other stands in for it."""
    matrices = [key for key, entry in entries.items() if _is_matrix(entry)]
    has_floats = any(entries[key].dtype.kind == "f" for key in matrices)

    def is_rival(key: str, entry: Entry) -> bool:
        if key in matrices or entry.dtype.kind in "US":
            return key in matrices
        if entry.flaw or len(entry.shape) == 2:
            return True
        if ends_like_vectors(key) and (len(entry.shape) > 2 or not key.endswith("features")):
            return True
        if entry.dtype.hasobject:
            return key.lower() in USUAL_KEYS
        return len(entry.shape) > 2 and entry.dtype.kind == "f" and not has_floats

    rivals = [key for key, entry in entries.items() if is_rival(key, entry)]
    usual = [key for key in rivals if key.lower() in USUAL_KEYS]
    labelled = [key for key in rivals if is_vector_label(key)]
    numbers = [key for key, entry in entries.items() if entry.dtype.kind == "f" and entry.shape]
    for tier in (
        [key for key in usual if key == "train"],
        usual,
        [key for key in labelled if ends_like_vectors(key)],
        labelled,
        rivals or numbers or list(entries),
    ):
        if len(tier) == 1:
            return tier[0]
    if not rivals:
        raise ReadError(
            f"no array is a matrix of numbers: {_contents(entries)}; if each is one vector, pass "
            f"{option('key', '*')}"
        )
    raise ReadError(
        f"several arrays could be the vectors: {_contents(entries)}; choose with {option('key')}"
    )


def _array_for_each_row(entries: Entries, asked: str | None) -> list[str]:
    """Their keys, if `asked` is a pattern or a group, or if the file plainly has that layout."""
    if asked is not None:
        if (asked := str(asked).removeprefix("/")) in entries:
            return []
        pattern = asked if glob.has_magic(asked) else f"{asked.rstrip('/')}/*"
        return [key for key in entries if fnmatch.fnmatchcase(key, pattern)]
    numeric = {key: entry for key, entry in entries.items() if entry.is_real and entry.shape}
    keys = [key for key, entry in numeric.items() if entry.dtype.kind == "f"] or list(numeric)
    if len(keys) < 2 or any(entry.flaw for entry in entries.values()):
        return []
    if any(entry.shape[:-1] not in ((), (1,)) for entry in numeric.values()):
        return []
    names = _row_names(keys)
    # Arrays called x, y and z, or height and weight, are more likely columns.
    are_many = len(keys) > min(_MOST_COLUMNS, entries[keys[0]].shape[-1])
    are_named = not any(map(_COLUMN_KEY.fullmatch, names))
    are_words = not any(re.search(r"\d", name) and _COLUMN_KEY.fullmatch(name) for name in names)
    is_plain = are_named or (are_many and are_words)
    return keys if is_plain and not any("/" in name for name in names) else []


def _row_names(keys: list[str]) -> list[str]:
    """Less the groups, or the last step, that all have in common."""
    paths = [key.split("/") for key in keys]
    groups = zip(*(path[:-1] for path in paths), strict=False)
    start = len(list(itertools.takewhile(lambda steps: len(set(steps)) == 1, groups)))
    end = -1 if len({path[-1] for path in paths}) == 1 < len(keys) else None
    return ["/".join(path[start:end]) for path in paths]


def _stacked(keys: list[str], entries: Entries, load: Load, options: Options) -> VectorFile:
    if keys == sorted(keys):  # as HDF5 lists them, with 10 before 2
        keys = sorted(keys, key=natural)
    shape = entries[keys[0]].shape
    for key in keys:
        entry = entries[key]
        check_matrix(f"array {quote(key)}", entry._replace(shape=(1, 1)))
        if entry.shape[:-1] not in ((), (1,)) or not entry.shape or entry.shape[-1] != shape[-1]:
            raise ReadError(
                f"each array should be one vector, but {quote(key)} has the shape {entry.shape} "
                f"and {quote(keys[0])} has {shape}; choose some with {option('key')}"
            )
    vectors = np.empty((len(keys), shape[-1]), np.result_type(*{entries[k].dtype for k in keys}))
    for row, key in enumerate(keys):
        vectors[row] = load(key)
    names, used = None if options.name_column is False else _row_names(keys), set(keys)
    skipped = tuple(key for key in entries if key not in used)
    return VectorFile(vectors, names, skipped=skipped, notes=("an array for each row",))


def _names_key(entries: Entries, rows: int, asked: str | int | None, own: str | None) -> str | None:
    if asked is False:
        return None
    fitting = [
        key
        for key, entry in entries.items()
        if entry.shape == (rows,) and entry.dtype.kind in "USiu" and not entry.flaw
    ]
    if asked is None:
        usual = [key for key in fitting if key == own] + [
            key for key in fitting if key.lower() in NAME_KEYS
        ]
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


def _known(entries: Entries, name: str, key: str) -> str:
    key = str(key).removeprefix("/")
    if key not in entries:
        raise ReadError(f"{option(name, key)} is not among the arrays: {_contents(entries)}")
    return key


def _contents(entries: Entries) -> str:
    return listing(
        [
            f"{quote(key)} {'(sparse)' if e.flaw == SPARSE else e.shape}"
            for key, e in entries.items()
        ]
    )
