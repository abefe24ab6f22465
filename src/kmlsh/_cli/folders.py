"""Tables beyond memory: the flags for a cluster, when one is needed, and `kmlsh join` on it."""

import contextlib
import logging
import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, Any

from kmlsh._base.limits import format_bytes, machine_memory
from kmlsh._cli.flags import Run, flag
from kmlsh._cli.inputs import Reading
from kmlsh._cli.messages import Failure, Misuse, about, cause_of
from kmlsh._cli.outputs import Output
from kmlsh._files.errors import ReadError, counted, listing
from kmlsh._files.folders.listing import is_several, list_parts
from kmlsh._files.result import HASH_TYPES

_SECTION = "Beyond memory: on Dask, into a folder of parts"
_ADVICE = "with --workers N, Parquet or npy files are worked through in parts"
_JOIN_BYTES = 100  # the least that a join holds for a row, beside its vector
_MOST_PACKED = 100  # times their size, that the rows of compressed files are thought to take


@dataclass(frozen=True)
class Cluster:
    scheduler: Annotated[
        str | None,
        flag("--scheduler", value="ADDRESS", help="Use this running cluster.", section=_SECTION),
    ] = None
    workers: Annotated[
        int | None,
        flag("--workers", value="N", min=1, help="Start N processes here.", section=_SECTION),
    ] = None
    memory_limit: Annotated[
        str | None,
        flag(
            "--memory-limit", value="SIZE", help="For each of those, as in 4GB.", section=_SECTION
        ),
    ] = None

    def check(self, path: str, reading: Reading, run: Run) -> None:
        if not is_several(path):
            os.stat(path)  # so that a misspelt name is reported as that
        if (self.scheduler is None) == (self.workers is None):
            raise Misuse(f"for {path} on a cluster, give either --workers N or --scheduler ADDRESS")
        if self.scheduler is not None and self.memory_limit is not None:
            raise Misuse("--memory-limit goes with --workers; a running cluster has its own limits")
        if reading.dtype in HASH_TYPES:
            raise Misuse(f"--dtype {reading.dtype} is for hashes, which a cluster does not compare")
        if run.threads is not None:
            raise Misuse("--threads does not apply to a cluster, whose workers do the work")
        if reading.standardize or reading.skip_incomplete:
            raise Misuse(
                "--standardize and --skip-incomplete are for work in memory, without a cluster"
            )


def refuse_too_large(paths: list[str], reading: Reading) -> None:
    """Before any of them is read whole."""
    if sum(map(_stored_bytes, paths)) * _MOST_PACKED <= machine_memory():
        return
    from kmlsh._files.pieces import size_of

    sizes = [size_of(path, reading.options()) for path in paths if _stored_bytes(path)]
    needed = sum(held + _JOIN_BYTES * n_rows for n_rows, held in sizes)
    if needed > machine_memory():
        raise Failure(
            f"{listing(paths)}: {counted(sum(n_rows for n_rows, _ in sizes), 'row')} need over "
            f"{format_bytes(needed)} of memory, and there is {format_bytes(machine_memory())}; "
            f"{_ADVICE}"
        )


@contextlib.contextmanager
def naming_workers() -> Iterator[None]:
    """For files whose size in memory shows only as they are read."""
    try:
        yield
    except MemoryError as error:
        raise Failure(f"{cause_of(error)}; {_ADVICE}") from error


def _stored_bytes(path: str) -> int:
    """0 where the real reading is to tell what is wrong."""
    with contextlib.suppress(OSError, ReadError):
        files = [part.path for part in list_parts(path).parts] if is_several(path) else [path]
        return sum(map(os.path.getsize, files))
    return 0


def join_parts(
    folder: str, output: Output, cluster: Cluster, reading: Reading, run: Run, **options: Any
) -> None:
    cluster.check(folder, reading, run)
    as_text = output.path.lower().endswith((".csv", ".tsv", ".jsonl"))
    if output.path == "-" or as_text or output.output_format not in (None, "parquet"):
        raise Misuse(f"{folder} is joined into Parquet parts; name a new folder for them with -o")
    if options["radius"] is None and options["k"] is None:
        raise Misuse("join needs --radius R or -k K; kmlsh info on one part helps to choose R")

    from kmlsh.distributed._folders import join_folder

    with about(folder), without_logs():
        joined = join_folder(
            folder,
            output.path,
            **options,
            **vars(cluster),
            progress=run.progress,
            read_options=reading.options(),
        )
    run.note(f"{folder}: {'; '.join(joined.notes)}")
    outcome = f"{counted(joined.n_pairs, 'pair')} among {counted(joined.n_rows, 'row')}"
    run.finish(f"{output.path}: {outcome}", joined.recall)


@contextlib.contextmanager
def without_logs() -> Iterator[None]:
    """Dask logs a traceback for each connection that breaks. The error says it in a line."""
    before = logging.root.manager.disable
    logging.disable(before if os.environ.get("KMLSH_TRACEBACK") else logging.CRITICAL)
    try:
        yield
    finally:
        logging.disable(before)
