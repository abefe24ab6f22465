"""`kmlsh join` on a folder of parts, which a Dask cluster does."""

import contextlib
import logging
import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, Any

from kmlsh._cli.flags import Run, flag
from kmlsh._cli.inputs import Reading
from kmlsh._cli.messages import Misuse, about
from kmlsh._cli.outputs import Output
from kmlsh._files.errors import counted

_SECTION = "A folder of parts, joined on Dask into a folder of Parquet parts"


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


def join_parts(
    folder: str, output: Output, cluster: Cluster, reading: Reading, run: Run, **options: Any
) -> None:
    os.stat(folder)  # so that a misspelt name is reported as that
    if not os.path.isdir(folder):
        raise Misuse(f"{folder} is a file; --scheduler and --workers are for a folder of parts")
    if (cluster.scheduler is None) == (cluster.workers is None):
        raise Misuse(
            f"{folder} is a folder for a cluster; give either --workers N or --scheduler ADDRESS"
        )
    if cluster.scheduler is not None and cluster.memory_limit is not None:
        raise Misuse("--memory-limit goes with --workers; a running cluster has its own limits")
    if run.threads is not None:
        raise Misuse("--threads does not apply to a folder; the cluster's workers do the work")
    if reading.standardize or reading.skip_incomplete:
        raise Misuse(
            "--standardize and --skip-incomplete are for joins in memory, without a cluster"
        )
    as_text = output.path.lower().endswith((".csv", ".tsv", ".jsonl"))
    if output.path == "-" or as_text or output.output_format not in (None, "parquet"):
        raise Misuse(f"{folder} is joined into Parquet parts; name a new folder for them with -o")
    if options["radius"] is None and options["k"] is None:
        raise Misuse("join needs --radius R or -k K; kmlsh info on one part helps to choose R")

    from kmlsh.distributed._folders import join_folder

    with about(folder), _without_logs():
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
def _without_logs() -> Iterator[None]:
    """Dask logs a traceback for each connection that breaks. The error says it in a line."""
    before = logging.root.manager.disable
    logging.disable(before if os.environ.get("KMLSH_TRACEBACK") else logging.CRITICAL)
    try:
        yield
    finally:
        logging.disable(before)
