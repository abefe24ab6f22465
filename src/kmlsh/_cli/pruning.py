"""`kmlsh prune`: the user's own table, less its near-duplicates."""

import contextlib
import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any, Self

import numpy as np

from kmlsh import Pruned, VectorFile, knn_join
from kmlsh._base import cautions
from kmlsh._base.arrays import Doubles, Longs, Matrix
from kmlsh._base.workers import ProgressBar, Workers
from kmlsh._cli import flags, inputs, ladder
from kmlsh._cli.flags import Run, flag
from kmlsh._cli.inputs import Also, Reading
from kmlsh._cli.messages import Failure, Misuse, about, warn
from kmlsh._cli.outputs import Batch, Named, Output, check_destination, show, writing
from kmlsh._files.errors import counted, listing, quote
from kmlsh._files.stack import Stack
from kmlsh._files.writing.atomic import replacing
from kmlsh._joins.planned import Goal
from kmlsh._joins.pruning import prune_at
from kmlsh._recall.estimate import EXACT
from kmlsh._rows.metric import Metric
from kmlsh._rows.scaling import Scaling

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
            help="Drop only the rows that are near a row of this file. May be repeated.",
            section=_RULE,
        ),
    ] = None

    def __post_init__(self) -> None:
        kind, _, column = self.keep.partition(":")
        if (kind, bool(column)) not in [("first", 0), ("last", 0), ("largest", 1), ("smallest", 1)]:
            raise Misuse(
                f"--keep must be first, last, largest:COLUMN or smallest:COLUMN; got {self.keep!r}"
            )
        if self.against and self.keep != "first":
            raise Misuse(
                "--keep chooses among the rows of one file, which --against does not compare"
            )


def prune(
    file: Annotated[str, flags.vectors_argument("A file or folder of vectors.")],
    *,
    radius: Annotated[
        float | None, flags.radius_flag("Rows within R are duplicates; 0 for exact copies.")
    ] = None,
    similarity: Annotated[
        float | None,
        flag(
            "--similarity",
            value="S",
            help="Or: rows with a cosine similarity of S or more, such as 0.95.",
        ),
    ] = None,
    output: Annotated[
        str | None,
        flag(
            "-o",
            "--output",
            value="FILE",
            help="The cleaned table: .parquet, .arrow, .csv, .tsv, .jsonl or .npy. Without a "
            "radius, an .html page.",
        ),
    ] = None,
    dropped: Annotated[
        str | None,
        flag("--dropped", value="FILE", help="List the dropped rows, with match and distance."),
    ] = None,
    show_column: Annotated[
        str | None,
        flag("--show", value="COLUMN", help="Text by which to show rows, in place of their names."),
    ] = None,
    overwrite_input: Annotated[
        bool, flag("--overwrite-input", help="Let -o name FILE itself.")
    ] = False,
    rule: Rule,
    recall: Annotated[
        float, flags.recall_flag("The share of near pairs to find; 1 is exact.")
    ] = 0.99,
    metric: Annotated[Metric | None, flags.metric_flag("  [default: euclidean]")] = None,
    seed: flags.Seed = 0,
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
    """
    radius, metric = _threshold(radius, similarity, metric)
    _check_outputs(file, radius, output, dropped, rule.against or [], overwrite_input)
    asked = [("keep", rule.keep.partition(":")[2]), ("show", show_column)]
    also = (*((n, c) for n, c in asked if c), *(("by", column) for column in rule.by or ()))
    with _copying(file, None if radius is None else output) as copy:
        table = None if copy is None or copy.format == "npy" else copy
        raw = inputs.read(
            file, reading, run, also, metric=metric, copy=table, may_be_empty=radius is not None
        )
        others = [
            inputs.read_matching(
                file,
                raw,
                path,
                reading,
                read_second,
                run,
                also=also,
                may_be_empty=radius is not None,
            )
            for path in rule.against or (None,)
        ]
        scaling = inputs.scaling_for(file, raw, reading, run) if len(raw.vectors) else None
        ours = _Side.of([raw], also, scaling)
        theirs = _Side.of(list(filter(None, others)), also, scaling) if rule.against else None
        search = _Search(file, rule, ours, theirs, Goal(recall, metric.value, seed), run)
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
        Output(dropped).write(search.dropped(result), run)
    unjudged = f", {len(keep) - len(result.keep):,} of them incomplete and not compared" * (
        raw.rows is not None
    )
    outcome = f"{counted(len(rows), 'row')} dropped, {int(keep.sum()):,} kept{unjudged}"
    run.finish(
        f"{output}: {outcome}" if output else f"{outcome}; -o would write them", result.recall
    )


@dataclass(frozen=True)
class _Side:
    """The rows of FILE, or those of every --against, in turn."""

    vectors: Matrix
    files: Longs  # which of the files each is from
    numbers: Longs  # in that file
    texts: list[str] | None
    labels: Matrix  # for --by; as text, since two files may give one label different types
    ranking: Any  # the column for --keep

    @classmethod
    def of(cls, found: list[VectorFile], also: Also, scaling: Scaling | None) -> Self:
        vectors, texts, labels, ranking = Stack(), list[str](), list[str](), None
        for one in filter(lambda one: len(one.vectors), found):
            given = list(zip((name for name, _ in also), one._others, strict=True))
            vectors.add(inputs.scaled(one, scaling).vectors)
            texts += inputs.shown_names(one, dict(given).get("show")) or [""] * len(one.vectors)
            by = [column.to_pylist() for name, column in given if name == "by"]
            labels += (
                repr([v if v is None else str(v) for v in row]) for row in zip(*by, strict=True)
            )
            ranking = dict(given).get("keep")
        sizes = [len(one.vectors) for one in found]
        return cls(
            vectors.rows,
            np.repeat(np.arange(len(found)), sizes),
            np.concatenate([one._numbers(np.arange(len(one.vectors))) for one in found]),
            texts if "show" in dict(also) or any(one.names for one in found) else None,
            np.array(labels, object),
            ranking,
        )

    def shown(self, row: int) -> str:
        return (self.texts[row] if self.texts else "") or f"row {self.numbers[row]}"


@dataclass(frozen=True)
class _Search:
    file: str
    rule: Rule
    ours: _Side
    theirs: _Side | None
    goal: Goal
    run: Run

    def pruned(self, radii: list[float]) -> list[Pruned]:
        X, count = self.ours.vectors, len(self.ours.vectors)
        Y = None if self.theirs is None else self.theirs.vectors
        if not count or (Y is not None and not len(Y)):
            return [Pruned(np.ones(count, bool), np.full(count, -1), np.full(count, np.inf), EXACT)]
        by = self.ours.labels if self.theirs is None else (self.ours.labels, self.theirs.labels)
        priority = _priority(self.rule.keep, self.ours.ranking, count, self.file)
        with about(self.file), Workers(self.run.threads, self.run.progress) as workers:
            return prune_at(radii, X, Y, priority, by if self.rule.by else None, self.goal, workers)

    def dropped(self, result: Pruned) -> Batch:
        rows, theirs = np.flatnonzero(~result.keep), self.theirs or self.ours
        matches, files = result.match[rows], self.rule.against or []
        return {
            "row": self.ours.numbers[rows],
            "match": theirs.numbers[matches],
            "distance": result.distances[rows],
            "match_file": Named(files if len(files) > 1 else None, theirs.files[matches]),
            "name": Named(self.ours.texts, rows),
            "match_name": Named(theirs.texts, matches),
        }


def _offer_radii(search: _Search, output: str | None) -> None:
    ours, theirs, goal, run = search.ours, search.theirs, search.goal, search.run
    with about(search.file):
        nearest = _nearest(ours.vectors, None if theirs is None else theirs.vectors, goal, run)
    radii = ladder.radii_for(nearest)
    results = search.pruned(radii)
    cautions.of_zero_copies(ours.vectors, np.flatnonzero(~results[0].keep))
    rungs = _rungs(radii, results, ours, theirs or ours)
    title = f"What prune would drop from {os.path.basename(search.file.rstrip(os.sep))}"
    recall = results[-1].recall
    _present(ladder.Ladder(title, goal.metric, len(ours.vectors), nearest, rungs, recall), output)
    run.finish("no table was written; choose --radius R, and name the cleaned one with -o", recall)


def _threshold(
    radius: float | None, similarity: float | None, metric: Metric | None
) -> tuple[float | None, Metric]:
    if similarity is None:
        return radius, metric or Metric.euclidean
    if radius is not None:
        raise Misuse("give --radius or --similarity, not both")
    if metric not in (None, Metric.cosine):
        raise Misuse(f"--similarity is a cosine, and does not go with --metric {metric}")
    if not -1 <= similarity <= 1:
        raise Misuse(f"--similarity must be from -1 to 1; got {similarity:g}")
    return round(1 - similarity, 15), Metric.cosine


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


def _nearest(X: Matrix, Y: Matrix | None, goal: Goal, run: Run) -> Doubles:
    """By exact search, for a sample of the rows."""
    if Y is None and len(X) < 2:
        return np.zeros(1)
    rows = np.sort(np.random.default_rng(goal.seed).choice(len(X), min(len(X), _SAMPLE), False))
    graph = knn_join(
        X[rows],
        1 + (Y is None),
        X if Y is None else Y,
        recall=1,
        metric=goal.metric,
        **run.options(),
    )
    return graph.distances[:, -1]


def _rungs(
    radii: list[float], results: list[Pruned], ours: _Side, theirs: _Side
) -> list[ladder.Rung]:
    return [
        ladder.Rung(
            radius,
            int((~result.keep).sum()),
            [
                ladder.Example(
                    float(result.distances[row]), ours.shown(row), theirs.shown(result.match[row])
                )
                for row in ladder.examples_of(result, before)
            ],
        )
        for before, radius, result in zip([-1, *radii], radii, results, strict=False)
    ]


def _present(choices: ladder.Ladder, output: str | None) -> None:
    if output is None:
        show(str(choices))
        return
    with writing(output), replacing(output) as page:
        page.write(choices.page().encode(errors="replace"))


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
