"""The rows that `kmlsh prune` compares: those of FILE, and the tables and indexes of --against."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from kmlsh import Index, Pruned, VectorFile
from kmlsh._base.arrays import Longs, Matrix
from kmlsh._cli import inputs
from kmlsh._cli.flags import Run
from kmlsh._cli.inputs import Also, Reading
from kmlsh._cli.messages import Misuse
from kmlsh._cli.outputs import Batch, Named
from kmlsh._files.stack import Stack
from kmlsh._rows.metric import Metric
from kmlsh._rows.scaling import Scaling


class Told(NamedTuple):
    """What a person is told of some rows."""

    files: list[str]
    numbers: Longs  # in those files; for an index, ids
    names: list[str] | None
    texts: list[str] | None  # for --show

    def shown(self, place: int) -> str:
        words = (column[place] for column in (self.texts, self.names) if column)
        return next(filter(None, words), f"row {self.numbers[place]}")


@dataclass(frozen=True)
class Side:
    """The rows of FILE, or those of every table of --against, in turn."""

    paths: list[str]
    rows: VectorFile
    files: Longs  # which of the paths each is from
    numbers: Longs  # in that file
    names: list[str] | None
    texts: list[str] | None
    labels: Matrix  # for --by; as text, since two files may give one label different types
    ranking: Any  # the column for --keep

    @classmethod
    def of(
        cls,
        found: dict[str, VectorFile],
        columns: tuple[str, ...],
        also: Also,
        scaling: Scaling | None,
    ) -> Self:
        """All have their coordinates in the order of `columns`, which an index need not."""
        vectors, names, texts, labels, ranking = Stack(), list[str](), list[str](), [], None
        tables = list(found.values())
        for one in filter(lambda one: len(one.vectors), tables):
            given = list(zip((name for name, _ in also), one._others, strict=True))
            vectors.add(inputs.scaled(one, scaling).vectors)
            names += one.names or [""] * len(one.vectors)
            if "show" in dict(given):
                texts += inputs.shown_names(one, dict(given)["show"]) or []
            by = [column.to_pylist() for name, column in given if name == "by"]
            labels += [
                repr([v if v is None else str(v) for v in row]) for row in zip(*by, strict=True)
            ]
            ranking = dict(given).get("keep")
        sizes = [len(one.vectors) for one in tables]
        return cls(
            list(found),
            VectorFile(vectors.rows, columns=columns),
            np.repeat(np.arange(len(tables)), sizes),
            np.concatenate([one._numbers(np.arange(len(one.vectors))) for one in tables]),
            names if any(one.names for one in tables) else None,
            texts if "show" in dict(also) else None,
            np.array(labels, object),
            ranking,
        )

    def told(self, rows: Longs) -> Told:
        def picked(values: list[str] | None, places: Longs) -> Any:
            return None if values is None else [values[place] for place in places.tolist()]

        files = picked(self.paths, self.files[rows])
        return Told(files, self.numbers[rows], picked(self.names, rows), picked(self.texts, rows))


class Saved(NamedTuple):
    """An index of --against. It is mapped, so that only the parts that are searched are read."""

    path: str
    rows: Index

    def told(self, ids: Longs) -> Told:
        snapshot, names = self.rows._snapshot, None
        if snapshot.names is not None:  # `Index.names` would sort all of its ids first
            rows = np.flatnonzero(np.isin(snapshot.ids, ids))
            by_id = dict(zip(snapshot.ids[rows].tolist(), snapshot.names.decode(rows), strict=True))
            names = [by_id[number] for number in ids.tolist()]
        return Told([self.path] * len(ids), ids, names, None)


def saved_indexes(paths: list[str], run: Run) -> list[Saved]:
    return [
        Saved(path, Index.load(path, mmap=True, threads=run.threads))
        for path in dict.fromkeys(paths)
        if inputs.is_index(path)
    ]


def shared_metric(indexes: list[Saved], metric: Metric | None) -> Metric | None:
    """An index has its own."""
    for path, index in indexes:
        if index.metric != (metric := metric or Metric.named(index.metric)):
            cause = f"rows are compared by {metric}"
            raise Misuse(f"{path} was built with --metric {index.metric}, but {cause}")
    return metric


class Compared(NamedTuple):
    ours: Side
    others: list[Side | Saved]  # the tables are joined as one

    @classmethod
    def read(
        cls,
        file: str,
        raw: VectorFile,
        against: list[str],
        indexes: list[Saved],
        also: Also,
        reading: Reading,
        own_flags: str | None,
        run: Run,
    ) -> Self:
        theirs = tuple((name, column) for name, column in also if name != "keep")
        paths = [path for path in dict.fromkeys(against) if path not in dict(indexes)]
        how: dict[str, Any] = {"also": theirs, "may_be_empty": True}
        if not paths:
            inputs.read_matching(file, raw, None, reading, own_flags, run)  # refuses such flags
        found = {
            p: inputs.read_matching(file, raw, p, reading, own_flags, run, **how) for p in paths
        }
        # Without rows of ours nothing is compared, and the tables need not fit each other.
        tables = {path: table for path, table in found.items() if table and len(raw.vectors)}
        for path, index in indexes:
            inputs.matched_to_index(file, raw, path, index, reading, run)
            run.note(f"{path}: an index of {len(index):,} rows")
        scaled_by_index = any(index._snapshot.scaling for _, index in indexes)
        scaling = None
        if len(raw.vectors) and not scaled_by_index:
            scaling = inputs.scaling_for(file, raw, reading, run)
        stacked = [Side.of(tables, raw.columns, theirs, scaling)] if tables else []
        ours = Side.of({file: raw}, raw.columns, also, scaling)
        return cls(ours, [*stacked, *indexes])

    def matches(self, result: Pruned, rows: Longs) -> Told:
        """Of these dropped rows."""
        files, names, texts = (np.full(len(rows), "", object) for _ in range(3))
        numbers, named, sources = np.empty(len(rows), np.int64), False, result.source[rows]
        for place, side in enumerate([self.ours, *self.others], -1):
            here = sources == place
            told = side.told(result.match[rows[here]])
            files[here], numbers[here] = told.files, told.numbers
            names[here], texts[here] = told.names or "", told.texts or ""
            named |= told.names is not None
        shown = None if self.ours.texts is None else texts.tolist()
        return Told(files.tolist(), numbers, names.tolist() if named else None, shown)

    def dropped(self, result: Pruned, with_files: bool) -> Batch:
        rows = np.flatnonzero(~result.keep)
        ours, theirs, each = self.ours.told(rows), self.matches(result, rows), np.arange(len(rows))
        return {
            "row": ours.numbers,
            "match": theirs.numbers,
            "distance": result.distances[rows],
            "match_file": Named(theirs.files if with_files else None, each),
            "name": Named(ours.names, each),
            "match_name": Named(theirs.names, each),
            "text": Named(ours.texts, each),
            "match_text": Named(theirs.texts, each),
        }
