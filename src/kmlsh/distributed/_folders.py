"""Joins a table of files with itself, and writes the pairs as a folder of Parquet files."""

import errno
import os
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pyarrow as pa
from dask import delayed
from pyarrow import parquet

from kmlsh._base.checks import check_integer, check_radius
from kmlsh._files import ReadError
from kmlsh._files.folders.listing import is_several, would_join
from kmlsh._files.writing.atomic import replacing
from kmlsh._recall.estimate import Recall
from kmlsh._tables.searcher import Question
from kmlsh.distributed._api import prepare
from kmlsh.distributed._job import checked_goal
from kmlsh.distributed._running import Runner, as_task, connected
from kmlsh.distributed._spool import Spool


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
    goal, path = checked_goal(recall, metric, seed), os.fspath(folder)
    with (
        staged(output, [path]) as staging,
        connected(scheduler, workers, memory_limit),
        Runner(progress) as runner,
    ):
        source = Spool.of(path, read_options or {}, staging / ".input", runner)
        if source is None:
            raise ReadError(f"{folder}: no file there holds a vector")
        frames, audit = prepare(source.vectors(), None, question, runner, **goal._asdict())
        digits, shared = max(5, len(str(len(frames)))), as_task(source)
        writes = [
            delayed(_write)(frame, shared, staging / f"part-{number:0{digits}}.parquet")
            for number, frame in enumerate(frames)
        ]
        done = runner.compute("Joining", [*writes, *audit.tasks(frames)])
        n_pairs, measured = sum(done[: len(writes)]), audit.recall(done[len(writes) :])
    return FolderJoin(len(source), n_pairs, measured, source.notes)


@contextmanager
def staged(output: str | os.PathLike[str] | None, inputs: list[str]) -> Iterator[Path]:
    """Yield a hidden folder, which takes the name `output` when the block ends well.

    What is hidden inside it is removed first. Without an output, it is in the current folder.
    """
    target = Path(output or "kmlsh").resolve()
    for source in inputs if output else ():
        if is_several(source) and any(
            would_join(p, source) for p in (target, target / "x.parquet")
        ):
            raise ValueError(f"the output {output} must be outside the input folder {source}")
    if output and target.exists() and (not target.is_dir() or any(target.iterdir())):
        reason = "The output must be a new or empty folder"
        raise FileExistsError(errno.EEXIST, reason, os.fspath(output))
    staging = target.with_name(f".{target.name[:40]}.{os.urandom(6).hex()}.tmp")
    try:
        staging.mkdir()
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(output or target.parent)) from None
    try:
        yield staging
        if output:
            for hidden in list(staging.rglob(".*")):  # and what a worker that died was writing
                shutil.rmtree(hidden) if hidden.is_dir() else hidden.unlink()
            os.replace(staging, target)
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG) or error.filename:
            raise
        raise OSError(error.errno, error.strerror, os.fspath(output or target.parent)) from error
    finally:
        shutil.rmtree(staging, ignore_errors=True)


def _write(frame: Any, source: Spool, path: Path) -> int:
    table = pa.Table.from_pandas(frame, preserve_index=False).replace_schema_metadata()
    for side in ("left", "right") if source.has_names else ():
        table = table.append_column(f"{side}_name", source.texts("names", frame[side].to_numpy()))
    with replacing(path) as file:
        parquet.write_table(table, file, use_dictionary=["left_name", "right_name"])
    return len(frame)
