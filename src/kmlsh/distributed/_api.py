"""The public joins of Dask arrays."""

from dataclasses import dataclass
from typing import Any

import dask.dataframe as dd
from dask import delayed

from kmlsh._base.checks import check_integer
from kmlsh._recall.estimate import Recall
from kmlsh._tables.searcher import Question
from kmlsh.distributed._audit import Audit
from kmlsh.distributed._blocks import Blocks
from kmlsh.distributed._job import Job
from kmlsh.distributed._joining import no_pairs, pair_tasks
from kmlsh.distributed._planning import plan
from kmlsh.distributed._running import Runner, Task


@dataclass(frozen=True, eq=False)
class JoinResult:
    """A finished join.

    Attributes
    ----------
    pairs : a Dask DataFrame with the columns `left`, `right` and `distance`. The workers hold it,
        on disk where memory is short, for as long as it is referred to. Its index has no meaning.
    recall : measured on these pairs.
    """

    pairs: Any
    recall: Recall


def radius_join(
    X: Any,
    radius: float,
    Y: Any = None,
    *,
    recall: float = 0.95,
    metric: str = "euclidean",
    seed: int = 0,
    part_rows: int | None = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> JoinResult:
    """As `kmlsh.radius_join`, for (rows, dim) Dask arrays. The pairs are in no particular order.

    It runs on the current `dask.distributed` client, and returns when the work is done.
    `part_rows` is about how many rows one task joins; by default it suits the workers' memory.
    `threads` is for each task, and 1 by default, because Dask runs many tasks at once.
    """
    options = {"recall": recall, "metric": metric, "seed": seed, "threads": threads}
    return _join(X, Y, Question(radius), progress, part_rows=part_rows, **options)


def knn_join(
    X: Any,
    k: int,
    Y: Any = None,
    *,
    recall: float = 0.95,
    metric: str = "euclidean",
    seed: int = 0,
    part_rows: int | None = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> JoinResult:
    """As `kmlsh.knn_join`, for (rows, dim) Dask arrays; see `radius_join` for the options.

    Every row of X is `left` in k pairs. They are sorted by left, then distance, then right.
    """
    options = {"recall": recall, "metric": metric, "seed": seed, "threads": threads}
    question = Question(k=check_integer("k", k, 1))
    return _join(X, Y, question, progress, part_rows=part_rows, **options)


def _join(X: Any, Y: Any, question: Question, progress: bool | None, **options: Any) -> JoinResult:
    with Runner(progress) as runner:
        frames, audit = prepare(X, Y, question, runner, **options)
        done = runner.persist("Joining", [*frames, *audit.tasks(frames)])
        recall = audit.recall(runner.gather(done[len(frames) :]))
    pairs = dd.from_delayed(done[: len(frames)], meta=no_pairs(), verify_meta=False)
    return JoinResult(pairs, recall)


def prepare(
    X: Any, Y: Any, question: Question, runner: Runner, **options: Any
) -> tuple[list[Task], Audit]:
    """Plan a join. Its tasks, which give frames of pairs, have not started."""
    stored = Blocks.of("X", X, runner) if Y is None else Blocks.of("Y", Y, runner)
    queries = stored if Y is None else Blocks.of("X", X, runner, dim=stored.dim)
    job = Job.checked(
        question,
        n_stored=len(stored),
        row_bytes=max(stored.row_bytes, queries.row_bytes),
        part_bytes=runner.part_bytes(),
        self_join=Y is None,
        **options,
    )
    if not len(queries):
        return [delayed(no_pairs)()], Audit(job, None)
    planned = plan(job, stored, queries, runner)
    return pair_tasks(planned, stored, queries), Audit(job, planned.checking)
