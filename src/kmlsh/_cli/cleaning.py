"""`kmlsh prune` on a Dask cluster, which writes the cleaned table as a folder of parts."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from kmlsh import Pruned
from kmlsh._cli import inputs, ladder
from kmlsh._cli.compared import Told
from kmlsh._cli.flags import Run
from kmlsh._cli.folders import Cluster, without_logs
from kmlsh._cli.inputs import Also, Reading
from kmlsh._cli.messages import Failure, Misuse, about, warn
from kmlsh._cli.outputs import Batch, Named, Output
from kmlsh._files.errors import counted
from kmlsh._joins.planned import Goal
from kmlsh._rows.metric import Metric

if TYPE_CHECKING:
    from kmlsh._cli.pruning import Rule
    from kmlsh.distributed._cleaning import Cleaning, Dropped
    from kmlsh.distributed._pruning import Outcome


@dataclass(frozen=True)
class OnCluster:
    file: str
    rule: "Rule"
    also: Also
    goal: Goal
    reading: Reading
    read_second: str | None
    cluster: Cluster
    run: Run

    @property
    def against(self) -> list[str]:
        return list(dict.fromkeys(self.rule.against or ()))

    def prune(self, radius: float, output: str | None, dropped: str | None) -> None:
        from kmlsh._files.writing.copying import FORMATS, suffix_of

        if output is not None and (output == "-" or suffix_of(output) in FORMATS):
            raise Misuse(
                f"on a cluster, {self.file} is written as parts; name a new folder with -o"
            )
        if dropped is not None:
            if output is not None and Path(dropped).resolve().is_relative_to(
                Path(output).resolve()
            ):
                raise Misuse("--dropped must be outside the folder of -o, or it would be a part")
            Output(dropped).check(self.file, *self.against)
        with self._started(output) as (cleaning, paths, staging):
            outcome = cleaning.pruning.one(radius)
            if output is not None:
                cleaning.write(outcome, staging)
            if dropped is not None:
                files = [self.file, *paths] if len(self.against) + self.rule.within > 1 else None
                batches = (_batch(some, files) for some in cleaning.dropped(outcome))
                Output(dropped).stream(batches, self.run)
        n_kept = len(cleaning.ours) - outcome.n_dropped
        told = f"{counted(outcome.n_dropped, 'row')} dropped, {n_kept:,} kept"
        self.run.finish(
            f"{output}: {told}" if output else f"{told}; -o would write them", outcome.recall
        )

    def choices(self, title: str, sample: int) -> ladder.Ladder:
        with self._started(None) as (cleaning, _, _):
            nearest, rungs = cleaning.pruning.nearest(sample), []
            radii = ladder.radii_for(nearest)
            outcomes = cleaning.pruning.at(radii)
            for before, radius, outcome in zip([-1, *radii], radii, outcomes, strict=False):
                examples = _examples(cleaning.some_dropped(outcome, before), outcome)
                rungs.append(ladder.Rung(radius, outcome.n_dropped, examples))
        n_rows = len(cleaning.ours)
        return ladder.Ladder(title, self.goal.metric, n_rows, nearest, rungs, outcome.recall)

    @contextlib.contextmanager
    def _started(self, output: str | None) -> Iterator[tuple["Cleaning", list[str], Path]]:
        """With the tables of --against that have rows, and the folder that will be the output."""
        file, run = self.file, self.run
        if self.read_second is not None and not self.against:
            raise Misuse("--read-second is given, but there is no second file")
        second = inputs.second_reading(self.reading, self.read_second)
        for path in file, *self.against:
            self.cluster.check(path, self.reading if path is file else second, run)
            if inputs.is_index(path):
                raise Misuse(
                    f"{path} is an index, and a cluster compares only tables; a batch is pruned "
                    "against an index without --workers or --scheduler"
                )

        from kmlsh.distributed._cleaning import Cleaning
        from kmlsh.distributed._folders import staged
        from kmlsh.distributed._job import checked_goal
        from kmlsh.distributed._running import Runner, connected
        from kmlsh.distributed._spool import Spool

        with contextlib.ExitStack() as stack:
            stack.enter_context(about(file))
            options = checked_goal(*self.goal)._asdict()
            stack.enter_context(without_logs())
            staging = stack.enter_context(staged(output, [file, *self.against]))
            stack.enter_context(connected(**vars(self.cluster)))
            runner = stack.enter_context(Runner(run.progress))
            ours = Spool.of(
                file, self.reading.options() | {"also": self.also}, staging / ".0", runner
            )
            if ours is None:
                raise Failure(f"{file}: no file there holds a vector")
            if self.reading.columns is None:
                inputs.check_lone_column(file, ours.head, Metric.named(self.goal.metric))
            run.note(f"{file}: {ours.describe()}")
            theirs = second.options() | {"also": tuple(c for c in self.also if c[0] != "keep")}
            others = {}
            for place, path in enumerate(self.against, 1):
                if (other := Spool.of(path, theirs, staging / f".{place}", runner)) is None:
                    warn(f"{path}: no file there holds a vector")
                    continue
                dims = [table.head.vectors.shape[1] for table in (other, ours)]
                if dims[0] != dims[1]:
                    raise Failure(
                        f"{path} has vectors of dimension {dims[0]:,}, but those in {file} have "
                        f"dimension {dims[1]:,}"
                    )
                others[path] = other
                run.note(f"{path}: {other.describe()}")
            tables = list(others.values()) if self.against else None
            keep = self.rule.keep.partition(":")[0]
            cleaning = Cleaning.of(ours, tables, self.rule.within, keep, options, runner)
            yield cleaning, list(others), staging


def _batch(some: "Dropped", files: list[str] | None) -> Batch:
    each = np.arange(len(some.rows))
    columns = {"row": some.rows, "match": some.matches, "distance": some.distances}
    named = {"match_file": Named(files, some.sources + 1)}
    for label, (ours, theirs) in some.words.items():
        named |= {label: Named(ours, each), f"match_{label}": Named(theirs, each)}
    return {**columns, **named}


def _examples(sample: list["Dropped"], outcome: "Outcome") -> list[ladder.Example]:
    places = [(some, place) for some in sample for place in range(len(some.rows))]
    distances = np.concatenate([some.distances for some in sample])
    as_result = Pruned(
        np.zeros(len(places), bool), np.arange(len(places)), distances, outcome.recall
    )
    examples = []
    for some, place in (places[row] for row in ladder.examples_of(as_result, -1)):
        sides = zip((some.rows, some.matches), some.words["name"], some.words["text"], strict=True)
        shown = (Told([], *side).shown(place) for side in sides)
        examples.append(ladder.Example(float(some.distances[place]), *shown))
    return examples
