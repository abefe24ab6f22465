"""Prunes a table of files, and tells the outcome in its terms: kept parts, and dropped rows."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Self

import dask.array as da
import numpy as np
from dask import delayed

from kmlsh._base.arrays import Doubles, Longs, Mask
from kmlsh._files import ReadError
from kmlsh.distributed._api import prepare_pruning
from kmlsh.distributed._pruning import Outcome, Pruning, Verdict
from kmlsh.distributed._running import Runner, as_task
from kmlsh.distributed._spool import Spool

_SHOWN_FROM = 2_000  # dropped rows, among which examples are chosen


class Dropped(NamedTuple):
    rows: Longs
    matches: Longs
    distances: Doubles
    sources: Longs  # each match's place among the other tables, or -1
    words: dict[str, tuple[list[str] | None, list[str] | None]]  # of rows and matches, by column


@dataclass(frozen=True)
class Cleaning:
    ours: Spool
    others: list[Spool]
    pruning: Pruning

    @classmethod
    def of(
        cls,
        ours: Spool,
        others: list[Spool] | None,
        within: bool,
        keep: str,
        options: dict[str, Any],
        runner: Runner,
    ) -> Self:
        """`keep` is first, last, largest or smallest. `options` are those of `Job.checked`."""
        names = Counter(read.piece.name for read in ours.reads)
        if len(names) < len(ours.reads):
            raise ReadError(f"two parts would both be written as {names.most_common(1)[0][0]}")
        X, by, against, priority = ours.vectors(), ours.labels(), None, None
        if keep == "last":
            priority = da.arange(len(ours), chunks=X.chunks[:1])
        elif keep != "first":
            priority = ours.priority(keep == "largest")
        if others is not None:
            against = [other.vectors(ours.head.columns) for other in others]
            by = None if by is None else (by, *(other.labels() for other in others))
        pruning = prepare_pruning(X, against, within, priority, by, options, runner)
        return cls(ours, others or [], pruning)

    def write(self, outcome: Outcome, folder: Path) -> None:
        """A part for each piece of the input."""
        ours, bounds, tasks = self.ours, self.pruning.rows.bounds, []
        keeps = self.pruning.runner.persist("Counting", [v[0] for v in outcome.verdicts])
        shared = as_task(ours)
        for place, (start, stop) in enumerate(zip(ours.offsets, ours.offsets[1:], strict=False)):
            first, end = np.searchsorted(bounds, [start + 1, stop]) - [1, 0]
            rows = slice(start - bounds[first], stop - bounds[first])
            tasks.append(delayed(_rewrite)(shared, place, folder, rows, keeps[first:end]))
        self.pruning.runner.compute("Writing", tasks)

    def dropped(self, outcome: Outcome) -> Iterator[Dropped]:
        """All those rows, a block at a time."""
        return self._told(outcome, -np.inf, 1)

    def some_dropped(self, outcome: Outcome, beyond: float) -> list[Dropped]:
        """A sample of those whose match is farther than this."""
        counts = [delayed(_count_beyond)(verdict, beyond) for verdict in outcome.verdicts]
        count = sum(self.pruning.runner.compute("Choosing examples", counts))
        return list(self._told(outcome, beyond, count // _SHOWN_FROM + 1))

    def _told(self, outcome: Outcome, beyond: float, stride: int) -> Iterator[Dropped]:
        runner = self.pruning.runner
        (tables,) = runner.persist("Listing", [as_task([self.ours, *self.others])])
        tasks = [
            delayed(_dropped)(tables, verdict, span.start, beyond, stride)
            for verdict, span in zip(outcome.verdicts, self.pruning.rows.spans, strict=True)
        ]
        return runner.each("Listing", None, tasks)


def _rewrite(spool: Spool, place: int, folder: Path, rows: slice, keeps: list[Mask]) -> None:
    piece = spool.reads[place].piece
    piece.rewrite(spool.reader, spool.head, np.concatenate(keeps)[rows], folder / piece.name)


def _count_beyond(verdict: Verdict, beyond: float) -> int:
    return int(np.count_nonzero(~verdict.keep & (verdict.distances > beyond)))


def _dropped(
    tables: list[Spool], verdict: Verdict, first: int, beyond: float, stride: int
) -> Dropped:
    places = np.flatnonzero(~verdict.keep & (verdict.distances > beyond))[::stride]
    rows, matches, sources = first + places, verdict.match[places], verdict.source[places]

    def words(column: str, holders: list[bool]) -> tuple[list[str] | None, list[str] | None]:
        theirs = np.full(len(rows), "", object)
        for place, table in enumerate(tables):
            if holders[place]:
                here = sources == place - 1
                theirs[here] = table.texts(column, matches[here]).to_pylist()
        ours = tables[0].texts(column, rows).to_pylist() if holders[0] else None
        return ours, theirs.tolist() if any(holders) else None

    told = {
        "name": words("names", [table.has_names for table in tables]),
        "text": words("show", ["show" in table.reads[0].runs for table in tables]),
    }
    return Dropped(rows, matches, verdict.distances[places], sources, told)
