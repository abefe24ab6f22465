"""The public joins of Dask arrays, and their pruning."""

from dataclasses import dataclass
from typing import Any

import dask.dataframe as dd
import numpy as np
from dask import delayed

from kmlsh._base.checks import check_integer, check_radius
from kmlsh._recall.estimate import Recall
from kmlsh._tables.searcher import Question
from kmlsh.distributed._audit import Audit
from kmlsh.distributed._blocks import Blocks, with_sizes
from kmlsh.distributed._columns import labels_for, ranks_for
from kmlsh.distributed._job import Job, checked_goal
from kmlsh.distributed._joining import no_pairs, pair_tasks
from kmlsh.distributed._planning import Survey
from kmlsh.distributed._pruning import Pruning
from kmlsh.distributed._running import Runner, Task, as_array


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


@dataclass(frozen=True, eq=False)
class PruneResult:
    """As `kmlsh.Pruned`, with Dask arrays that the workers hold. `X[keep]` stays.

    Attributes
    ----------
    keep, match, distances, source : a value for each row of X.
    recall : measured on this result. It is that of the near pairs, or with `against`, of near rows.
    """

    keep: Any
    match: Any
    distances: Any
    source: Any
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


def prune(
    X: Any,
    radius: float,
    *,
    against: Any = None,
    within: bool = False,
    priority: Any = None,
    by: Any = None,
    recall: float = 0.99,
    metric: str = "euclidean",
    seed: int = 0,
    part_rows: int | None = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> PruneResult:
    """As `kmlsh.prune`, for a (rows, dim) Dask array; see `radius_join` for the options.

    `against` is such an array, or a list of them. `priority` and `by` are Dask arrays or Series,
    with a value for each row. With `recall=1.0`, it drops the same rows as `kmlsh.prune`.
    """
    radius, goal = check_radius(radius), checked_goal(recall, metric, seed)
    options = {**goal._asdict(), "part_rows": part_rows, "threads": threads}
    with Runner(progress) as runner:
        pruning = prepare_pruning(X, against, within, priority, by, options, runner)
        outcome = pruning.one(radius)
        verdicts = runner.persist("Choosing rows", outcome.verdicts)
    sizes, types = np.diff(pruning.rows.offsets), (bool, np.int64, np.float64, np.int64)
    keep, match, distances, source = (
        as_array([verdict[field] for verdict in verdicts], sizes, dtype)
        for field, dtype in enumerate(types)
    )
    return PruneResult(keep, match, distances, source, outcome.recall)


def prepare_pruning(
    X: Any,
    against: Any,
    within: bool,
    priority: Any,
    by: Any,
    options: dict[str, Any],
    runner: Runner,
) -> Pruning:
    if not isinstance(within, bool | np.bool_):
        raise TypeError(f"within must be True or False; got {within!r}")
    if against is not None and priority is not None and not within:
        raise ValueError(
            "priority chooses among the rows of X, which against compares only with within=True"
        )
    arrays = {"X": X}
    if isinstance(against, list | tuple):
        arrays |= {f"against[{place}]": given for place, given in enumerate(against)}
    elif against is not None:
        arrays["against"] = against
    arrays = {name: with_sizes(name, given) for name, given in arrays.items()}
    labels = dict.fromkeys(arrays)
    if by is not None and against is None:
        labels["X"] = labels_for("by", by, len(arrays["X"]))
    elif by is not None:
        if not isinstance(by, tuple) or len(by) != len(arrays):
            listed = ", ".join(f"labels of {name}" for name in arrays)
            raise ValueError(f"with against, by must be a tuple: ({listed})")
        for place, (name, array) in enumerate(arrays.items()):
            labels[name] = labels_for(f"by[{place}]", by[place], len(array))
    ranks = None if priority is None else ranks_for(priority, len(arrays["X"]))
    rows = Blocks.of("X", arrays.pop("X"), runner, ranks=ranks, labels=labels["X"])
    sources = [
        Blocks.of(name, array, runner, dim=rows.dim, labels=labels[name])
        for name, array in arrays.items()
    ]
    return Pruning(rows, None if against is None else sources, bool(within), options, runner)


def _join(X: Any, Y: Any, question: Question, progress: bool | None, **options: Any) -> JoinResult:
    checked_goal(options["recall"], options["metric"], options["seed"])  # before any reading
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
    plan = Survey.of(job, stored, queries, runner).plan(runner)
    return pair_tasks(plan, stored, queries, runner), Audit(job, plan.checking)
