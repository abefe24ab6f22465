"""`kmlsh prune`: the user's own table, less its near-duplicates."""

import contextlib
import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any, Self

import numpy as np

from kmlsh import Pruned, VectorFile
from kmlsh._base import cautions
from kmlsh._base.arrays import Matrix
from kmlsh._base.workers import ProgressBar, Workers
from kmlsh._cli import flags, inputs, ladder
from kmlsh._cli.cleaning import OnCluster
from kmlsh._cli.compared import Compared, Side, saved_indexes, shared_metric
from kmlsh._cli.flags import Run, flag
from kmlsh._cli.folders import Cluster, naming_workers, refuse_too_large
from kmlsh._cli.inputs import Reading
from kmlsh._cli.messages import Failure, Misuse, about, warn
from kmlsh._cli.outputs import Output, check_destination, show, writing
from kmlsh._files.errors import counted, listing, quote
from kmlsh._files.writing.atomic import replacing
from kmlsh._joins.planned import Goal
from kmlsh._pruning.api import Pruning

if TYPE_CHECKING:
    from kmlsh._files.writing.copying import Copy

_SAMPLE = 2_000
_RULE = "Which rows are compared and kept"


@dataclass(frozen=True)
class Rule:
    keep: Annotated[
        str,
        flag(
            "--keep",
            value="RULE",
            help="Of near rows: first, last, largest:COLUMN or smallest:COLUMN.",
            section=_RULE,
        ),
    ] = "first"
    by: Annotated[
        list[str] | None,
        flag(
            "--by",
            value="COLUMN",
            help="Compare only rows that agree in this column. May be repeated.",
            section=_RULE,
        ),
    ] = None
    against: Annotated[
        list[str] | None,
        flag(
            "--against",
            value="FILE",
            help="Drop only the rows that are near a row of this table or saved index. May be "
            "repeated.",
            section=_RULE,
        ),
    ] = None
    within: Annotated[
        bool,
        flag("--within", help="With --against, drop FILE's own duplicates too.", section=_RULE),
    ] = False

    def __post_init__(self) -> None:
        kind, _, column = self.keep.partition(":")
        if (kind, bool(column)) not in [("first", 0), ("last", 0), ("largest", 1), ("smallest", 1)]:
            raise Misuse(
                f"--keep must be first, last, largest:COLUMN or smallest:COLUMN; got {self.keep!r}"
            )
        if self.against and self.keep != "first" and not self.within:
            raise Misuse(
                "--keep chooses among the rows of FILE, which --against compares only with --within"
            )


def prune(
    file: Annotated[str, flags.vectors_argument("A file or folder of vectors.")],
    *,
    radius: Annotated[
        float | None, flags.radius_flag("Rows within R are duplicates; 0 for exact copies.")
    ] = None,
    similarity: flags.Similarity = None,
    output: Annotated[
        str | None,
        flag(
            "-o",
            "--output",
            value="FILE",
            help="The cleaned table: .parquet, .arrow, .csv, .tsv, .jsonl or .npy; on a "
            "cluster, a new folder. Without a radius, an .html page.",
        ),
    ] = None,
    dropped: Annotated[
        str | None,
        flag("--dropped", value="FILE", help="List the dropped rows, with match and distance."),
    ] = None,
    show_column: Annotated[
        str | None,
        flag("--show", value="COLUMN", help="Text to show rows by, also in --dropped."),
    ] = None,
    overwrite_input: Annotated[
        bool, flag("--overwrite-input", help="Let -o name FILE itself.")
    ] = False,
    rule: Rule,
    recall: Annotated[
        float, flags.recall_flag("The share of near pairs to find; 1 is exact.")
    ] = 0.99,
    metric: flags.MetricUnlessIndex = None,
    seed: flags.Seed = 0,
    cluster: Cluster,
    reading: Reading,
    read_second: flags.ReadSecond = None,
    run: Run,
) -> None:
    """Write a table without its near-duplicates.

    Every dropped row has a kept match within the radius. Without a radius this changes nothing, and
    shows what several radii would drop.

    \b
    Examples:
      kmlsh prune vectors.csv
      kmlsh prune vectors.csv --radius 10 -o clean.csv --dropped dropped.csv
      kmlsh prune vectors.csv --similarity 0.99 --keep largest:p20 -o clean.parquet
      kmlsh prune queries.npy --against vectors.npy --radius 15 -o unseen.npy
      kmlsh prune more.csv --against index.kmlsh --within --radius 15 -o new.csv
      kmlsh prune parts/ --radius 10 --workers 2 --memory-limit 1GB -o clean/
    """
    against, is_local = rule.against or [], cluster == Cluster()
    indexes = saved_indexes(against, run) if is_local else []
    radius, metric = flags.threshold(radius, similarity, shared_metric(indexes, metric))
    asked = [("keep", rule.keep.partition(":")[2]), ("show", show_column)]
    also = (*((n, c) for n, c in asked if c), *(("by", column) for column in rule.by or ()))
    if not is_local:
        if overwrite_input:
            raise Misuse("on a cluster, -o is always a new folder; leave out --overwrite-input")
        job = OnCluster(
            file, rule, also, Goal(recall, metric.value, seed), reading, read_second, cluster, run
        )
        if radius is not None:
            job.prune(radius, output, dropped)
        else:
            _check_outputs(file, radius, output, dropped, against, False)
            _present(job.choices(_title(file), _SAMPLE), output, run)
        return
    refuse_too_large([file, *(path for path in against if path not in dict(indexes))], reading)
    _check_outputs(file, radius, output, dropped, against, overwrite_input)
    if indexes and rule.by:
        raise Misuse(f"--by needs a column, but {indexes[0].path} is an index, which has none")
    with naming_workers(), _copying(file, None if radius is None else output) as copy:
        table = None if copy is None or copy.format == "npy" else copy
        raw = inputs.read(
            file, reading, run, also, metric=metric, copy=table, may_be_empty=radius is not None
        )
        sides = Compared.read(file, raw, against, indexes, also, reading, read_second, run)
        search = _Search.of(file, rule, sides, Goal(recall, metric.value, seed), run)
        if radius is None:
            _offer_radii(search, output)
            return
        (result,) = search.pruned([radius])
        cautions.of_pruning(raw.vectors, result.keep)
        rows = np.flatnonzero(~result.keep)
        keep = np.ones(len(raw._complete()), bool)
        keep[raw._numbers(rows)] = False
        if copy is not None:
            _write_table(copy, raw, keep, run)
    if dropped is not None:
        Output(dropped).write(sides.dropped(result, len(against) + rule.within > 1), run)
    unjudged = f", {len(keep) - len(result.keep):,} of them incomplete and not compared" * (
        raw.rows is not None
    )
    outcome = f"{counted(len(rows), 'row')} dropped, {int(keep.sum()):,} kept{unjudged}"
    run.finish(
        f"{output}: {outcome}" if output else f"{outcome}; -o would write them", result.recall
    )


@dataclass(frozen=True)
class _Search:
    file: str
    sides: Compared
    job: Pruning
    run: Run

    @classmethod
    def of(cls, file: str, rule: Rule, sides: Compared, goal: Goal, run: Run) -> Self:
        ours, others = sides
        labels = (ours.labels, *(side.labels for side in others if isinstance(side, Side)))
        with about(file):
            job = Pruning.checked(
                ours.rows,
                goal,
                against=[side.rows for side in others] or None,
                within=rule.within,
                priority=_priority(rule.keep, ours.ranking, len(ours.numbers), file),
                by=(labels if others else ours.labels) if rule.by else None,
            )
        return cls(file, sides, job, run)

    def pruned(self, radii: list[float]) -> list[Pruned]:
        with about(self.file), Workers(self.run.threads, self.run.progress) as workers:
            return self.job.at(radii, workers)


def _offer_radii(search: _Search, output: str | None) -> None:
    job, run = search.job, search.run
    with about(search.file), Workers(run.threads, run.progress) as workers:
        nearest = job.nearest(_SAMPLE, workers)
    radii = ladder.radii_for(nearest)
    results = search.pruned(radii)
    cautions.of_zero_copies(search.sides.ours.rows.vectors, np.flatnonzero(~results[0].keep))
    rungs = [
        _rung(radius, before, result, search.sides)
        for before, radius, result in zip([-1, *radii], radii, results, strict=False)
    ]
    title, recall = _title(search.file), results[-1].recall
    choices = ladder.Ladder(title, job.goal.metric, len(job.rows), nearest, rungs, recall)
    _present(choices, output, run)


def _title(file: str) -> str:
    return f"What prune would drop from {os.path.basename(file.rstrip(os.sep))}"


@contextlib.contextmanager
def _copying(file: str, output: str | None) -> Iterator["Copy | None"]:
    if output is None:
        yield None
        return
    from kmlsh._files.writing.copying import FORMATS, Copy, suffix_of

    if suffix_of(output) not in FORMATS:
        raise Misuse(f"{output}: -o must end in .parquet, .arrow, .csv, .tsv, .jsonl or .npy")
    with contextlib.closing(Copy(file, output)) as copy:
        yield copy


def _check_outputs(
    file: str,
    radius: float | None,
    output: str | None,
    dropped: str | None,
    against: list[str],
    overwrite: bool,
) -> None:
    if radius is None and (dropped or (output and not output.lower().endswith((".html", ".htm")))):
        raise Misuse(
            "writing rows needs --radius R or --similarity S; without one, -o takes an .html "
            "page of choices"
        )
    if output is not None:
        check_destination(output, None if overwrite and os.path.isfile(file) else file, *against)
    if dropped is not None:
        if not Output(dropped).has_format:
            raise Misuse(f"{dropped}: --dropped must end in .csv, .tsv, .jsonl or .parquet")
        Output(dropped).check(file, *against)
        if output is not None and os.path.realpath(output) == os.path.realpath(dropped):
            raise Misuse("-o and --dropped name the same file")


def _priority(rule: str, column: Any, count: int, file: str) -> Matrix | None:
    """A row without a value is kept last."""
    if column is None:
        return np.arange(count) if rule == "last" else None
    from kmlsh._files.columns.cells import ranks_of

    kind, _, label = rule.partition(":")
    if (ranks := ranks_of(column)) is None:
        raise Failure(
            f"{file}: --keep needs numbers or ISO dates, which column {quote(label)} does not hold"
        )
    return np.where(ranks > 0, ranks if kind == "largest" else len(ranks) + 1 - ranks, 0)


def _rung(radius: float, before: float, result: Pruned, sides: Compared) -> ladder.Rung:
    rows = np.array(ladder.examples_of(result, before), np.int64)
    ours, theirs = sides.ours.told(rows), sides.matches(result, rows)
    examples = [
        ladder.Example(float(distance), ours.shown(place), theirs.shown(place))
        for place, distance in enumerate(result.distances[rows])
    ]
    return ladder.Rung(radius, int((~result.keep).sum()), examples)


def _present(choices: ladder.Ladder, output: str | None, run: Run) -> None:
    if output is None:
        show(str(choices))
    else:
        with writing(output), replacing(output) as page:
            page.write(choices.page().encode(errors="replace"))
    advice = "choose --radius R, and name the cleaned one with -o"
    run.finish(f"no table was written; {advice}", choices.recall)


def _write_table(copy: "Copy", raw: VectorFile, keep: Matrix, run: Run) -> None:
    from kmlsh._files.writing.rewriting import write

    output, bar = copy.target, ProgressBar(run.progress)
    with contextlib.closing(bar), writing(output), replacing(output) as file:
        write(file, copy, raw, keep, lambda done: bar.update("Writing", done, len(keep)))
    if copy.format == "npy" and (raw.names or raw.skipped or raw.rows is not None):
        run.note(f"{output}: npy holds only the complete vectors, and no other column")
    if copy.left_out:
        warn(
            f"{output} lacks {listing(list(copy.left_out))}, for want of a plain value for each row"
        )
    if copy.n_nulled:
        warn(
            f"{output} has null for {counted(copy.n_nulled, 'value')}: JSON has no NaN or infinity"
        )
