"""Joins a folder of vector files with itself, and writes the pairs as a folder of Parquet files."""

import errno
import os
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
from dask import delayed
from pyarrow import parquet

from kmlsh._base.arrays import Longs, Matrix, offsets_from, slices
from kmlsh._base.checks import (
    check_integer,
    check_radius,
    check_recall,
    check_seed,
)
from kmlsh._files import ReadError
from kmlsh._files.errors import NoRows, counted, listing
from kmlsh._files.folders.listing import Listing, Part, list_parts
from kmlsh._files.folders.parts import Schema, are_rows
from kmlsh._files.reading import PartReader
from kmlsh._files.result import Options
from kmlsh._files.writing.atomic import replacing
from kmlsh._recall.estimate import Recall
from kmlsh._rows.metric import check_metric
from kmlsh._tables.searcher import Question
from kmlsh.distributed._api import prepare
from kmlsh.distributed._joining import no_pairs
from kmlsh.distributed._running import Runner, Task, as_frame, as_tasks, connected

_SUFFIXES = (".parquet", ".pq", ".npy")
_MAPPED_CHUNK_BYTES = 1 << 24


class _File(NamedTuple):
    part: Part
    schema: Schema
    n_rows: int
    dtype: np.dtype[Any]
    mapped: bool


def _list_files(folder: Path) -> Listing:
    """Where there are Parquet or npy parts, any other files are not of the table."""
    parts, notes = list_parts(folder)
    others = [part.path.name for part in parts if part.path.suffix.lower() not in _SUFFIXES]
    if 0 < len(others) < len(parts):
        parts = [part for part in parts if part.path.suffix.lower() in _SUFFIXES]
        notes.append(f"passed over {listing(others)}")
    return Listing(parts, [counted(len(parts), "part"), *notes])


@dataclass(frozen=True)
class Folder:
    """File i holds the rows from offsets[i] up to offsets[i + 1]."""

    files: list[_File]
    offsets: Longs
    reader: Task  # a PartReader

    @classmethod
    def survey(cls, parts: list[Part], options: Mapping[str, Any], runner: Runner) -> "Folder":
        asked = Options(**{name: value for name, value in options.items() if name != "format"})
        reader = delayed(PartReader.of(parts, options.get("format"), asked), traverse=False)
        tasks = [delayed(_describe)(reader, delayed(part, traverse=False)) for part in parts]
        files = [file for file in runner.compute("Reading", tasks) if file is not None]
        if not files:
            raise ReadError(f"{parts[0].path.parent}: no file of the folder holds a vector")
        for file in files:
            file.schema.check_like(files[0].schema)
        return cls(files, offsets_from(np.array([file.n_rows for file in files])), reader)

    def vectors(self) -> Any:
        dtype = np.result_type(*{file.dtype for file in self.files})
        chunks = []
        for file in self.files:
            size = max(1, _MAPPED_CHUNK_BYTES // (file.schema.dim * dtype.itemsize))
            for part in slices(file.n_rows, size if file.mapped else file.n_rows):
                task = delayed(_read)(self.reader, delayed(file.part, traverse=False), part, dtype)
                chunks.append(
                    da.from_delayed(task, (part.stop - part.start, file.schema.dim), dtype)
                )
        return da.concatenate(chunks)

    def names(self) -> Any:
        """A Dask DataFrame of `row` and `name`, or None if the files have no names."""
        if are_rows([file.n_rows for file in self.files], self.files[0].schema):
            return dd.from_pandas(_name_frame([file.part.name for file in self.files], 0), 1)
        if not any(file.schema.has_names for file in self.files):
            return None
        tasks = [
            delayed(_read_names)(self.reader, delayed(file.part, traverse=False), first)
            for file, first in zip(self.files, self.offsets.tolist(), strict=False)
        ]
        return dd.from_delayed(tasks, meta=_name_frame([], 0), verify_meta=False)


def _describe(reader: PartReader, part: Part) -> _File | None:
    try:
        read = reader.read(part)
    except NoRows:
        return None
    vectors, schema = read.vectors, Schema.of(part.path, read)
    return _File(part, schema, len(vectors), vectors.dtype, isinstance(vectors, np.memmap))


def _read(reader: PartReader, part: Part, rows: slice, dtype: np.dtype[Any]) -> Matrix:
    return np.asarray(reader.read(part).vectors[rows], dtype)


def _read_names(reader: PartReader, part: Part, first: int) -> Any:
    read = reader.read(part)
    return _name_frame(read.names or list(map(str, range(len(read.vectors)))), first)


def _name_frame(names: list[str], first: int) -> Any:
    rows = np.arange(first, first + len(names))
    return pd.DataFrame({"row": rows, "name": pd.array(names, "string[pyarrow]")})


@dataclass(frozen=True)
class FolderJoin:
    n_rows: int
    n_pairs: int
    recall: Recall
    notes: list[str]  # on which files were read


def join_folder(
    folder: str | os.PathLike[str],
    output: str | os.PathLike[str],
    *,
    radius: float | None = None,
    k: int | None = None,
    recall: float = 0.95,
    metric: str = "euclidean",
    seed: int = 0,
    scheduler: str | None = None,
    workers: int | None = None,
    memory_limit: int | str | None = None,
    progress: bool | None = None,
    read_options: Mapping[str, Any] | None = None,
) -> FolderJoin:
    """`output` must be new or an empty folder. It gets all its files at once, or none.

    Without `scheduler`, it starts `workers` processes (one a core) of `memory_limit` each.
    """
    if (radius is None) == (k is None):
        raise ValueError(f"give either radius or k; got radius={radius} and k={k}")
    question = Question(check_radius(radius)) if k is None else Question(k=check_integer("k", k, 1))
    recall, metric, seed = check_recall(recall), check_metric(metric), check_seed(seed)
    parts, notes = _list_files(Path(folder).absolute())
    with (
        _new_folder(output, Path(folder)) as staging,
        connected(scheduler, workers, memory_limit),
        Runner(progress) as runner,
    ):
        source = Folder.survey(parts, read_options or {}, runner)
        frames, audit = prepare(
            source.vectors(), None, question, runner, recall=recall, metric=metric, seed=seed
        )
        tallies = audit.tasks(frames)
        if (names := source.names()) is not None:
            frames = _with_names(frames, names)
        digits = max(5, len(str(len(frames))))
        paths = [staging / f"part-{i:0{digits}}.parquet" for i in range(len(frames))]
        writes = list(map(delayed(_write), frames, paths))
        done = runner.compute("Joining", [*writes, *tallies])
        if not all(path.exists() for path in paths):
            raise OSError(f"{output} is not on a file system that the workers share with this one")
        n_pairs, measured = sum(done[: len(writes)]), audit.recall(done[len(writes) :])
    return FolderJoin(int(source.offsets[-1]), n_pairs, measured, notes)


@contextmanager
def _new_folder(output: str | os.PathLike[str], source: Path) -> Iterator[Path]:
    """Yield a hidden folder, which takes the name `output` when the block ends well."""
    target = Path(output).resolve()
    if target.is_relative_to(source.resolve()):
        raise ValueError(f"the output {output} must be outside the input folder {source}")
    if target.exists() and (not target.is_dir() or any(target.iterdir())):
        reason = "The output must be a new or empty folder"
        raise FileExistsError(errno.EEXIST, reason, os.fspath(output))
    staging = target.with_name(f".{target.name[:40]}.{os.urandom(6).hex()}.tmp")
    try:
        staging.mkdir()
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(output)) from None
    try:
        yield staging
        for unfinished in staging.glob(".*"):  # of a worker that died while it wrote
            unfinished.unlink()
        os.replace(staging, target)
    except BaseException:
        shutil.rmtree(staging, ignore_errors=True)
        raise


def _with_names(frames: list[Task], names: Any) -> list[Task]:
    pairs = as_frame(frames, no_pairs())
    for side in ("right", "left"):
        side_names = names.rename(columns={"row": side, "name": f"{side}_name"})
        pairs = pairs.merge(side_names, on=side, broadcast=False)
    columns = [*no_pairs().columns, "left_name", "right_name"]
    return [delayed(_in_order)(frame) for frame in as_tasks(pairs[columns])]


def _in_order(frame: Any) -> Any:
    return frame.sort_values(["left", "distance", "right"])


def _write(frame: Any, path: Path) -> int:
    table = pa.Table.from_pandas(frame, preserve_index=False).replace_schema_metadata()
    with replacing(path) as file:
        parquet.write_table(table, file, use_dictionary=["left_name", "right_name"])
    return len(frame)
