"""Which files of a folder or pattern are the table's parts, and what their paths say."""

import fnmatch
import glob
import itertools
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

from kmlsh._files.errors import ReadError, counted, listing
from kmlsh._files.folders.manifests import manifest_in

_BINARY = "parquet pq arrow arrows feather npy npz h5 hdf5 safetensors fvecs ivecs bvecs fbin ibin"
_DATA = f"{_BINARY} u8bin i8bin csv tsv jsonl ndjson vec".split()
_MAYBE_DATA = ["txt", "json"]
_MARKER = re.compile(
    r"(readme|licen[cs]e|notice|success|done)(\.txt|\.json)?|thumbs\.db|"
    r"(manifest|checksums?|(md5|sha\d+)sums)(\.(txt|csv|tsv|jsonl?))?|"
    r"(dataset_infos?|dataset_dict|state|config|metadata|schema|.*\.index)\.json|"
    r"cache-[0-9a-f]{16}(_\d+_of_\d+)?\.arrow|"
    r".*\.(crc|md|md5|sha\d+|ya?ml|toml|ini|log|lock|done|tmp|metadata|py|ipynb|sh)",
    re.IGNORECASE,
)
_LIKE_A_MARKER = re.compile(
    r"(readme|licen[cs]e|notice|success|done|manifest|checksums?|(md5|sha\d+)sums)[.-].*",
    re.IGNORECASE,
)
_SPLIT = re.compile(
    r"(?<![a-z])(train|training|validation|valid|val|dev|test|testing|eval|evaluation)(?![a-z])|"
    r"(?:^|/)(?!data-|part-)(\w+)-\d{5}-of-\d{5}"
)
_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"
_WHOLE = re.compile(r"0|-?[1-9][0-9]{0,17}")

Value = str | int | None


class Part(NamedTuple):
    path: Path
    name: str  # its path from the folder, without the extension
    columns: dict[str, Value]  # that hold for all its rows, such as lang=en


class Listing(NamedTuple):
    parts: list[Part]
    notes: list[str]


def is_several(path: str | os.PathLike[str]) -> bool:
    return os.path.isdir(path) or (not os.path.lexists(path) and glob.has_magic(os.fspath(path)))


def would_join(new: Path, several: str) -> bool:
    """Whether a file of this name is, or would be, one of the parts."""
    if os.path.isdir(several):
        return new.resolve().is_relative_to(Path(several).resolve())
    return fnmatch.fnmatch(os.path.abspath(new), os.path.abspath(several))


def list_parts(several: str | os.PathLike[str]) -> Listing:
    """In natural order, so part.2 precedes part.10. The notes name what else might be data."""
    if is_folder := os.path.isdir(several):
        root = Path(several)
        files = list(_walk(root))
    else:
        root = Path(*itertools.takewhile(lambda s: not glob.has_magic(s), Path(several).parts))
        matches = map(Path, glob.glob(os.fspath(several), recursive=True))
        files = [file for file in matches if not file.is_dir()]
    files.sort(key=lambda file: (list(map(natural, file.parts)), file))
    recorded, notes = _recorded(root, files, is_whole=is_folder)
    names = {file: file.relative_to(root) for file in recorded}
    hidden = {file for file, name in names.items() if any(map(_is_hidden, name.parts))}
    if Path(several).name.startswith("_") and not is_folder:  # they are asked for
        hidden = {file for file in hidden if _extension(file) not in _DATA}
    markers = _markers([file for file in names if file not in hidden])
    if left := [
        str(name)
        for file, name in names.items()
        if (file in markers and file.suffix not in (".md", ".lock", ".crc"))
        or (file in hidden and _extension(file) in _DATA + _MAYBE_DATA)
    ]:
        notes.append(f"passed over {listing(left)}")
    parts = [
        Part(file, _bare(name), _partitions(name) | recorded[file])
        for file, name in names.items()
        if file not in hidden and file not in markers
    ]
    if not parts:
        raise ReadError("; ".join([f"{several}: it holds or matches no file of vectors", *notes]))
    return Listing(parts, [*notes, *_add_splits(root, parts), *_settle_columns(parts)])


def _walk(root: Path) -> Iterator[Path]:
    """Links to folders are followed, but no folder is listed twice."""

    def fail(error: OSError) -> None:
        if not _is_hidden(os.path.basename(error.filename)):
            raise error

    seen, own = set[str](), os.path.realpath(root)
    for folder, inner, names in os.walk(root, onerror=fail, followlinks=True):
        real = os.path.realpath(folder)
        if real in seen or (os.path.islink(folder) and seen and Path(real).is_relative_to(own)):
            inner.clear()
            continue
        seen.add(real)
        inner[:] = sorted(name for name in inner if name != ".git")
        yield from (Path(folder, name) for name in names)


def _recorded(
    root: Path, files: list[Path], *, is_whole: bool
) -> tuple[dict[Path, dict[str, Value]], list[str]]:
    """The files that no manifest above them disowns, with the columns that it gives them."""
    full = {Path(os.path.abspath(file)): file for file in files}
    start = top = Path(os.path.abspath(root))
    while "=" in top.name or top.name == "data":  # the table's own folder is further up
        top = top.parent
    homes = {file.parent for file in full}
    folders = {f for home in homes for f in (home, *home.parents) if f.is_relative_to(top)}
    recorded: dict[Path, dict[str, Value]] = {file: {} for file in files}
    notes = []
    for folder in sorted(folders):
        if (manifest := manifest_in(folder)) is None:
            continue
        for file in manifest.files if is_whole else ():
            if file.is_relative_to(start) and file not in full:
                raise ReadError(f"{file} is missing, though {manifest.name} lists it")
        left = []
        for file, given in full.items():
            if file in manifest.files:
                recorded[given] = dict(manifest.files[file])
            elif file.is_relative_to(folder) and recorded.pop(given, None) is not None:
                inside = file.relative_to(folder).parts
                left += [file.name] * (_extension(file) in _DATA and not _is_hidden(inside[0]))
        if left:
            notes.append(f"by {manifest.name}, {counted(len(left), 'file')} passed over: {left[0]}")
            notes[-1] += ", ..." * (len(left) > 1)
    return recorded, notes


def _is_hidden(name: str) -> bool:
    """Writers mark their own files and folders so."""
    return name.startswith(".") or (name.startswith("_") and "=" not in name)


def _markers(files: list[Path]) -> set[Path]:
    """A name such as notice-2020.txt is a marker's, unless the other parts are of its type."""
    markers = {file for file in files if _MARKER.fullmatch(file.name)}
    doubtful = {file for file in files if _LIKE_A_MARKER.fullmatch(file.name)} - markers
    usual = {_extension(file) for file in files if file not in markers and file not in doubtful}
    data = {*_BINARY.split(), *(usual or _DATA + _MAYBE_DATA)}
    return markers | {file for file in doubtful if _extension(file) not in data}


def _extension(file: Path) -> str:
    return Path(file.name.lower().removesuffix(".gz")).suffix[1:]


def _bare(name: Path) -> str:
    return os.path.splitext(name.as_posix().removesuffix(".gz"))[0]


def natural(name: str) -> list[int | str]:
    return [int(piece) if i % 2 else piece for i, piece in enumerate(re.split("([0-9]+)", name))]


def _partitions(name: Path) -> dict[str, Value]:
    pairs = (folder.partition("=") for folder in name.parts[:-1] if "=" in folder[1:])
    return {unquote(k): None if value == _NO_VALUE else unquote(value) for k, _, value in pairs}


def _add_splits(root: Path, parts: list[Part]) -> list[str]:
    """Where the paths tell training rows from test rows, a column does too."""
    is_saved = (root / "dataset_dict.json").exists()

    def split(part: Part) -> str | None:
        if is_saved:
            return part.name.partition("/")[0]
        found = _SPLIT.search(re.sub(r"[^/]*=[^/]*/", "", part.name.lower()))
        return found and (found[1] or found[2])

    splits = list(map(split, parts))
    if len(names := sorted(set(filter(None, splits)))) < 2 or (None in splits and not is_saved):
        return []
    for part, name in zip(parts, splits, strict=True):
        part.columns.setdefault("split", name)
    return [f"the splits {listing(names)} as one table"]


def _settle_columns(parts: list[Part]) -> list[str]:
    """Gives every part every column; as integers, if all its values are plain ones."""
    labels = list(dict.fromkeys(label for part in parts for label in part.columns))
    for label in labels:
        values = [part.columns.pop(label, None) for part in parts]
        are_whole = all(_WHOLE.fullmatch(str(value)) for value in values if value is not None)
        for part, value in zip(parts, values, strict=True):
            part.columns[label] = int(value) if are_whole and value is not None else value
    return [f"{listing(labels)} from the parts' paths"] * bool(labels)
