"""Joins the parts of one table."""

import dataclasses
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kmlsh._files.errors import NoRows, ReadError, counted, quote
from kmlsh._files.folders.listing import Listing, Part
from kmlsh._files.result import Options, VectorFile
from kmlsh._files.stack import Stack

_MOST_NOTES = 3  # on later parts


class Schema(NamedTuple):
    """What the parts of one table must have in common."""

    path: Path
    dim: int
    columns: tuple[str, ...]
    has_names: bool
    by_index: bool  # its names are a pandas index without a label, or it has none
    is_lone: bool

    @classmethod
    def of(cls, path: Path, found: VectorFile) -> "Schema":
        named = found.names is not None
        by_index = not named or found.name_column in ("", "__index_level_0__")
        return cls(path, found.vectors.shape[1], found.columns, named, by_index, found._is_lone)

    def check_like(self, first: "Schema") -> None:
        if self.is_lone != first.is_lone:
            kinds = ("a matrix", "one bare vector")
            difference = f"holds {kinds[self.is_lone]}, but {first.path} {kinds[first.is_lone]}"
        elif self.dim != first.dim:
            difference = f"has dimension {self.dim}, but {first.path} has {first.dim}"
            if odd := sorted({*self.columns} ^ {*first.columns}):
                difference += f"; only one has the column {quote(odd[0])}"
        elif self.columns and first.columns and self.columns != first.columns:
            pairs = zip(self.columns, first.columns, strict=False)
            ours, theirs = next(pair for pair in pairs if pair[0] != pair[1])
            difference = f"has the column {ours!r} where {first.path} has {theirs!r}"
        elif self.has_names != first.has_names and not (self.by_index and first.by_index):
            verdict = (
                "has row names, but {} has none" if self.has_names else "lacks the row names of {}"
            )
            difference = verdict.format(first.path)
        else:
            return
        raise ReadError(f"{self.path} {difference}")


def are_rows(sizes: Sequence[int], first: Schema) -> bool:
    """Whether each of several parts is one row without a name, which its file's name then is."""
    return len(sizes) > 1 and set(sizes) == {1} and not first.has_names


def read_parts(
    listed: Listing, read: Callable[[Part, str | None], VectorFile], options: Options
) -> VectorFile:
    """`read` takes a part, and the column that named the rows of the first."""
    vectors, names, complete, others = Stack(), list[str](), [], []
    first: tuple[Schema, VectorFile] | None = None
    any_names, notes, n_empty = False, list[str](), 0
    for part in listed.parts:
        try:
            found = read(part, None if first is None or first[0].by_index else first[1].name_column)
        except NoRows as empty:
            complete.append(np.zeros(empty.n_incomplete, bool))
            n_empty += not empty.n_incomplete
            continue
        schema = Schema.of(part.path, found)
        first = first or (schema, dataclasses.replace(found, vectors=np.empty((0, 0))))
        schema.check_like(first[0])
        vectors.add(found.vectors)
        complete.append(found._complete())
        # pandas leaves out an index that counts from 0, as that of a frame's first slice does.
        names += found.names or (
            map(str, np.flatnonzero(complete[-1]).tolist()) if found.columns else ()
        )
        any_names |= found.names is not None
        others.append(found._others)
        notes += (f"in {part.name}, {n}" for n in _own_notes(found) if n not in first[1].notes)
    if first is None:
        folder, n_incomplete = listed.parts[0].path.parent, sum(map(len, complete))
        raise NoRows(f"{folder}: no file there holds a vector", n_incomplete)
    counts = first[0].by_index and all(name == str(row) for row, name in enumerate(names))
    notes[_MOST_NOTES:] = ["and more such"] * (len(notes) > _MOST_NOTES)
    count = counted(len(listed.parts), "part") + f", {n_empty:,} without rows" * bool(n_empty)
    notes = [count, *listed.notes, *_own_notes(first[1]), *notes]
    given = names if any_names and not counts else None
    filled = [(part, rows) for part, rows in zip(listed.parts, complete, strict=True) if len(rows)]
    if are_rows([len(rows) for _, rows in filled], first[0]) and options.name_column is not False:
        given = [part.name for part, rows in filled if rows[0]]
        notes.append("names from the files")
        if options.copy is not None:
            options.copy.file_names = [part.name for part, _ in filled]
    result = dataclasses.replace(
        first[1], vectors=vectors.rows, names=given, notes=tuple(notes), rows=None
    )
    if others[0]:
        from kmlsh._files.columns.assembling import joined

        result = dataclasses.replace(
            result, _others=tuple(joined(list(p)) for p in zip(*others, strict=True))
        )
    return result._among(np.concatenate(complete))


def _own_notes(found: VectorFile) -> list[str]:
    return [note for note in found.notes if "incomplete" not in note]
