"""A folder or a pattern of files, as one table."""

import dataclasses
import fnmatch
import glob
import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kmlsh._files.errors import NoRows, ReadError, counted, quote
from kmlsh._files.result import VectorFile
from kmlsh._files.stack import Stack

_MARKER = re.compile(
    r"(readme|licen[cs]e|notice|success|done|manifest|checksums?|(md5|sha\d+)sums)([.-].*)?|"
    r"(dataset_infos?|dataset_dict|state|config|metadata|schema|.*\.index)\.json|thumbs\.db|"
    r".*\.(crc|md|md5|sha\d+|ya?ml|toml|ini|log|lock|done|tmp|metadata|py|ipynb|sh)",
    re.IGNORECASE,
)


def is_several(path: str | os.PathLike[str]) -> bool:
    return os.path.isdir(path) or (not os.path.lexists(path) and glob.has_magic(os.fspath(path)))


def list_parts(path: str | os.PathLike[str]) -> list[Path]:
    """In natural order, so part.2 precedes part.10. Writers mark their own files with . or _."""
    if not is_several(path):
        return [Path(path)]
    if os.path.isdir(path):
        next(Path(path).iterdir(), None)  # fails with the reason if it cannot be read
        names = [found.relative_to(path) for found in Path(path).rglob("*")]
        paths = [Path(path, n) for n in names if not any(p.startswith((".", "_")) for p in n.parts)]
    else:
        paths = [Path(name) for name in glob.glob(os.fspath(path), recursive=True)]
    paths = [
        p for p in paths if not (p.is_dir() or p.name.startswith("_") or _MARKER.fullmatch(p.name))
    ]
    if not paths:
        raise ReadError(f"{path}: it holds or matches no file of vectors")
    return sorted(paths, key=lambda part: (list(map(_natural, part.parts)), part))


def would_join(new: Path, several: str) -> bool:
    """Whether a file of this name is, or would be, one of the parts."""
    if os.path.isdir(several):
        return new.resolve().is_relative_to(Path(several).resolve())
    return fnmatch.fnmatch(os.path.abspath(new), os.path.abspath(several))


def _natural(name: str) -> list[int | str]:
    return [int(piece) if i % 2 else piece for i, piece in enumerate(re.split("([0-9]+)", name))]


class Schema(NamedTuple):
    """What the parts of one table must have in common."""

    path: Path
    dim: int
    columns: tuple[str, ...]
    has_names: bool
    by_index: bool  # its names are a pandas index without a label, or it has none

    @classmethod
    def of(cls, path: Path, found: VectorFile) -> "Schema":
        named = found.names is not None
        by_index = not named or found.name_column in ("", "__index_level_0__")
        return cls(path, found.vectors.shape[1], found.columns, named, by_index)

    def check_like(self, first: "Schema") -> None:
        if self.dim != first.dim:
            difference = f"has dimension {self.dim}, but {first.path} has {first.dim}"
            if odd := sorted({*self.columns} ^ {*first.columns}):
                difference += f"; only one has the column {quote(odd[0])}"
        elif self.columns and first.columns and self.columns != first.columns:
            pairs = zip(self.columns, first.columns, strict=False)
            ours, theirs = next(pair for pair in pairs if pair[0] != pair[1])
            difference = f"has the column {ours!r} where {first.path} has {theirs!r}"
        elif self.has_names != first.has_names and not (self.by_index and first.by_index):
            verdict = (
                "has row names, but {} has none" if self.has_names else "lacks the row names of {}"
            )
            difference = verdict.format(first.path)
        else:
            return
        raise ReadError(f"{self.path} {difference}")


def read_parts(paths: Sequence[Path], read: Callable[[Path, str | None], VectorFile]) -> VectorFile:
    """`read` takes a part, and the column that named the rows of the first."""
    vectors, names, complete, others = Stack(), list[str](), [], []
    first: tuple[Schema, VectorFile] | None = None
    any_names = False
    for path in paths:
        try:
            found = read(path, None if first is None or first[0].by_index else first[1].name_column)
        except NoRows as empty:
            complete.append(np.zeros(empty.n_incomplete, bool))
            continue
        first = first or (
            Schema.of(path, found),
            dataclasses.replace(found, vectors=np.empty((0, 0))),
        )
        Schema.of(path, found).check_like(first[0])
        vectors.add(found.vectors)
        complete.append(found._complete())
        # pandas leaves out an index that counts from 0, as that of a frame's first slice does.
        names += found.names or (
            map(str, np.flatnonzero(complete[-1]).tolist()) if found.columns else ()
        )
        any_names |= found.names is not None
        others.append(found._others)
    if first is None:
        raise NoRows(f"{paths[0].parent}: no file there holds a vector")
    counts = first[0].by_index and all(name == str(row) for row, name in enumerate(names))
    result = dataclasses.replace(
        first[1],
        vectors=vectors.rows,
        names=names if any_names and not counts else None,
        notes=(counted(len(paths), "part"), *(n for n in first[1].notes if "incomplete" not in n)),
        rows=None,
    )
    if others[0]:
        from kmlsh._files.columns.assembling import joined

        result = dataclasses.replace(
            result, _others=tuple(joined(list(p)) for p in zip(*others, strict=True))
        )
    return result._among(np.concatenate(complete))
