"""A folder of Parquet or npy files as one Dask array. Only workers read the vectors."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask import delayed
from pyarrow import parquet

from kmlsh._base.arrays import Longs, Matrix, offsets_from, slices
from kmlsh._files import ReadError, read_vectors
from kmlsh.distributed._running import Runner

_SUFFIXES = (".parquet", ".pq", ".npy")
_MAPPED_CHUNK_BYTES = 1 << 24


class _File(NamedTuple):
    path: Path
    n_rows: int
    dim: int
    dtype: np.dtype[Any]
    columns: tuple[str, ...]
    has_names: bool
    mapped: bool


def list_files(folder: Path) -> list[Path]:
    """In natural order, so part.2 precedes part.10. Writers mark their own files with . or _."""
    next(folder.iterdir(), None)  # fails with the reason if this is no readable folder
    paths = [
        path
        for path in folder.rglob("*")
        if path.suffix.lower() in _SUFFIXES
        and not path.is_dir()
        and not any(name.startswith((".", "_")) for name in path.relative_to(folder).parts)
    ]
    if not paths:
        raise ReadError(f"{folder}: the folder holds no .parquet or .npy file")
    return sorted(paths, key=lambda path: (list(map(_natural, path.parts)), path))


def _natural(name: str) -> list[int | str]:
    return [int(piece) if i % 2 else piece for i, piece in enumerate(re.split("([0-9]+)", name))]


@dataclass(frozen=True)
class Source:
    """File i holds the rows from offsets[i] up to offsets[i + 1]."""

    files: list[_File]
    offsets: Longs
    options: dict[str, Any]

    @classmethod
    def survey(cls, paths: list[Path], options: Mapping[str, Any], runner: Runner) -> "Source":
        options = dict(options)
        described = runner.compute("Reading", [delayed(_describe)(p, options) for p in paths])
        files = [file for file in described if file is not None]
        if not files:
            raise ReadError(f"{paths[0].parent}: no file of the folder holds a vector")
        for file in files:
            _check_alike(files[0], file)
        return cls(files, offsets_from(np.array([file.n_rows for file in files])), options)

    def vectors(self) -> Any:
        dtype = np.result_type(*{file.dtype for file in self.files})
        chunks = []
        for file in self.files:
            size = max(1, _MAPPED_CHUNK_BYTES // (file.dim * dtype.itemsize))
            for part in slices(file.n_rows, size if file.mapped else file.n_rows):
                task = delayed(_read)(file.path, self.options, part, dtype)
                chunks.append(da.from_delayed(task, (part.stop - part.start, file.dim), dtype))
        return da.concatenate(chunks)

    def names(self) -> Any:
        """A Dask DataFrame of `row` and `name`, or None if the files have no names."""
        if not self.files[0].has_names:
            return None
        tasks = [
            delayed(_read_names)(file.path, self.options, first)
            for file, first in zip(self.files, self.offsets.tolist(), strict=False)
        ]
        return dd.from_delayed(tasks, meta=_name_frame([], 0), verify_meta=False)


def _describe(path: Path, options: dict[str, Any]) -> _File | None:
    try:
        read = read_vectors(path, **options)
    except ReadError:
        if _has_no_rows(path):
            return None
        raise
    vectors, has_names = read.vectors, read.names is not None
    mapped = isinstance(vectors, np.memmap)
    return _File(
        path, len(vectors), vectors.shape[1], vectors.dtype, read.columns, has_names, mapped
    )


def _has_no_rows(path: Path) -> bool:
    try:
        if path.suffix.lower() == ".npy":
            return not len(np.load(path, mmap_mode="r"))
        return not parquet.read_metadata(path).num_rows
    except (ValueError, TypeError, OSError, EOFError):
        return False


def _check_alike(first: _File, other: _File) -> None:
    if other.dim != first.dim:
        difference = f"has dimension {other.dim}, but {first.path} has {first.dim}"
    elif other.columns and first.columns and other.columns != first.columns:
        ours, theirs = next(
            p for p in zip(other.columns, first.columns, strict=False) if p[0] != p[1]
        )
        difference = f"has the column {ours!r} where {first.path} has {theirs!r}"
    elif other.has_names != first.has_names:
        verdict = (
            "has row names, but {} has none" if other.has_names else "lacks the row names of {}"
        )
        difference = verdict.format(first.path)
    else:
        return
    raise ReadError(f"{other.path} {difference}")


def _read(path: Path, options: dict[str, Any], part: slice, dtype: np.dtype[Any]) -> Matrix:
    return np.asarray(read_vectors(path, **options).vectors[part], dtype)


def _read_names(path: Path, options: dict[str, Any], first: int) -> Any:
    return _name_frame(read_vectors(path, **options).names or [], first)


def _name_frame(names: list[str], first: int) -> Any:
    rows = np.arange(first, first + len(names))
    return pd.DataFrame({"row": rows, "name": pd.array(names, "string[pyarrow]")})
