"""`kmlsh prune`: the user's own table, less its near-duplicates."""

import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np

from kmlsh import Pruned, VectorFile, knn_join
from kmlsh._base.arrays import Doubles, Matrix
from kmlsh._base.workers import ProgressBar, Workers
from kmlsh._cli import flags, inputs, ladder
from kmlsh._cli.flags import Run, flag
from kmlsh._cli.inputs import Reading
from kmlsh._cli.messages import Failure, Misuse, about
from kmlsh._cli.outputs import Named, Output, check_destination, show, writing
from kmlsh._files.errors import counted, quote
from kmlsh._files.writing.atomic import replacing
from kmlsh._joins.planned import Goal
from kmlsh._joins.pruning import prune_at
from kmlsh._rows.metric import Metric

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
        str | None,
        flag(
            "--by",
            value="COLUMN",
            help="Compare only rows that agree in this column.",
            section=_RULE,
        ),
    ] = None
    against: Annotated[
        str | None,
        flag(
            "--against",
            value="FILE",
            help="Drop only the rows that are near a row of this file.",
            section=_RULE,
        ),
    ] = None

    def __post_init__(self) -> None:
        kind, _, column = self.keep.partition(":")
        if (kind, bool(column)) not in [("first", 0), ("last", 0), ("largest", 1), ("smallest", 1)]:
            raise Misuse(
                f"--keep must be first, last, largest:COLUMN or smallest:COLUMN; got {self.keep!r}"
            )
        if self.against is not None and self.keep != "first":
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
    _check_outputs(file, radius, output, dropped, rule.against, overwrite_input)
    asked = {"keep": rule.keep.partition(":")[2] or None, "by": rule.by, "show": show_column}
    also = tuple((name, column) for name, column in asked.items() if column is not None)
    raw = inputs.read(file, reading, run, also)
    found, other = inputs.with_second(file, raw, rule.against, reading, read_second, run, also)
    columns = [dict(zip(dict(also), side._others, strict=True)) for side in (found, other or found)]
    texts = [
        inputs.shown_names(side, given.get("show"))
        for side, given in zip((found, other or found), columns, strict=True)
    ]
    labels = rule.by and tuple(_values(given["by"]) for given in columns)
    priority = _priority(rule.keep, columns[0].get("keep"), found, file)
    goal, Y = Goal(recall, metric.value, seed), None if other is None else other.vectors
    with about(file):
        nearest = _nearest(found.vectors, Y, goal, run) if radius is None else None
        radii = [radius or 0.0] if nearest is None else ladder.radii_for(nearest)
        with Workers(run.threads, run.progress) as workers:
            by = (labels if other else labels[0]) if labels else None
            results = prune_at(radii, found.vectors, Y, priority, by, goal, workers)
    if nearest is not None:
        rungs = _rungs(radii, results, (found, other or found), texts)
        title = f"What prune would drop from {os.path.basename(file.rstrip(os.sep))}"
        _present(
            ladder.Ladder(
                title, metric.value, len(found.vectors), nearest, rungs, results[-1].recall
            ),
            output,
        )
        run.finish(
            "no table was written; choose --radius R, and name the cleaned one with -o",
            results[-1].recall,
        )
        return
    (result,) = results
    rows = np.flatnonzero(~result.keep)
    if dropped is not None:
        batch = {
            "row": found._numbers(rows),
            "match": (other or found)._numbers(result.match[rows]),
            "distance": result.distances[rows],
            "name": Named(texts[0], rows),
            "match_name": Named(texts[1], result.match[rows]),
        }
        Output(dropped).write(batch, run)  # type: ignore[arg-type]
    keep = np.ones(len(found._complete()), bool)
    keep[found._numbers(rows)] = False
    if output is not None:
        _write_table(file, raw, reading, output, keep, run)
    unjudged = f", {len(keep) - len(result.keep):,} of them incomplete and not compared" * (
        found.rows is not None
    )
    outcome = f"{counted(len(rows), 'row')} dropped, {int(keep.sum()):,} kept{unjudged}"
    run.finish(
        f"{output}: {outcome}" if output else f"{outcome}; -o would write them", result.recall
    )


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


def _table_format(path: str) -> str:
    from kmlsh._files.writing.rewriting import FORMATS

    if format := FORMATS.get(Path(path.lower().removesuffix(".gz")).suffix[1:]):
        return format
    raise Misuse(f"{path}: -o must end in .parquet, .arrow, .csv, .tsv, .jsonl or .npy")


def _check_outputs(
    file: str,
    radius: float | None,
    output: str | None,
    dropped: str | None,
    against: str | None,
    overwrite: bool,
) -> None:
    if radius is None and (dropped or (output and not output.lower().endswith((".html", ".htm")))):
        raise Misuse(
            "writing rows needs --radius R or --similarity S; without one, -o takes an .html "
            "page of choices"
        )
    if output is not None:
        check_destination(output, None if overwrite and os.path.isfile(file) else file, against)
        if (
            radius is not None
            and _table_format(output) != "npy"
            and not inputs.can_be_read_twice(file)
        ):
            raise Misuse("the table is read again to be copied, so it cannot come through a pipe")
    if dropped is not None:
        Output(dropped).check(file, against)
        if output is not None and os.path.realpath(output) == os.path.realpath(dropped):
            raise Misuse("-o and --dropped name the same file")


def _values(column: Any) -> Matrix:
    """As text, since two files may give one label different types."""
    return np.array([None if value is None else str(value) for value in column.to_pylist()], object)


def _priority(rule: str, column: Any, found: VectorFile, file: str) -> Matrix | None:
    """A row without a value is kept last."""
    if column is None:
        return np.arange(len(found.vectors)) if rule == "last" else None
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
    radii: list[float],
    results: list[Pruned],
    sides: tuple[VectorFile, VectorFile],
    texts: list[list[str] | None],
) -> list[ladder.Rung]:
    def shown(side: int, row: int) -> str:
        return inputs.shown(sides[side], texts[side], row)

    return [
        ladder.Rung(
            radius,
            int((~result.keep).sum()),
            [
                ladder.Example(
                    float(result.distances[row]), shown(0, row), shown(1, result.match[row])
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


def _write_table(
    file: str, raw: VectorFile, reading: Reading, output: str, keep: Matrix, run: Run
) -> None:
    from kmlsh._files.writing.rewriting import Original

    format, bar = _table_format(output), ProgressBar(run.progress)
    if format == "npy" and (raw.names or raw.skipped or raw.rows is not None):
        run.note(f"{output}: npy holds only the complete vectors, and no other column")
    original = Original(inputs.on_disk(file), replace(raw, _others=()), reading.checked())
    try:
        with writing(output), replacing(output) as written:
            original.write(
                written, output, format, keep, lambda done: bar.update("Writing", done, len(keep))
            )
    finally:
        bar.close()
