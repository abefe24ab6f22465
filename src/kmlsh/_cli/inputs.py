"""Opens the files that commands read: vectors, indexes and lists."""

import os
import shlex
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np

from kmlsh import Index, VectorFile, read_vectors
from kmlsh._base.checks import check_vectors
from kmlsh._cli.flags import READING, Metric, Run, flag, parse_group
from kmlsh._cli.messages import Failure, Misuse, cause_of
from kmlsh._files import FORMATS, ReadError
from kmlsh._files.container import MAGIC
from kmlsh._index.building import DEFAULT_K

_DOMINANT_SHARE = 0.99
_SCALE_ROWS = 2_000


def _reading(name: str, value: str | None, help: str, **more: Any) -> Any:
    return flag(name, value=value, help=help, section=READING, show_default=False, **more)


@dataclass(frozen=True)
class Reading:
    """The options of `read_vectors`."""

    format: Annotated[str | None, _reading("--format", "NAME", f"{', '.join(FORMATS)}.")] = None
    columns: Annotated[
        str | None,
        _reading("--columns", "LIST", "The coordinates' columns, such as x,y,z or x:z or 'dim_*'."),
    ] = None
    name_column: Annotated[
        str | None, _reading("--name-column", "LABEL", "The column or array that names the rows.")
    ] = None
    no_name_column: Annotated[
        bool, _reading("--no-name-column", None, "Take no column as names.")
    ] = False
    key: Annotated[
        str | None, _reading("--key", "NAME", "The array to take from an npz or HDF5 file.")
    ] = None
    header: Annotated[
        bool | None, _reading("--header/--no-header", None, "Whether a table has column labels.")
    ] = None
    skip_lines: Annotated[
        int | None, _reading("--skip-lines", "N", "Lines to pass over at the top.", min=0)
    ] = None
    delimiter: Annotated[
        str | None, _reading("--delimiter", "CHAR", "Between fields; '\\t' is a tab, ' ' blanks.")
    ] = None
    decimal: Annotated[str | None, _reading("--decimal", "CHAR", "The decimal mark: . or ,")] = None
    encoding: Annotated[
        str | None, _reading("--encoding", "NAME", "Of a text file, such as cp1251.")
    ] = None

    def options(self) -> dict[str, Any]:
        """The keywords for `read_vectors`, without those that are left to it."""
        given = {name: value for name, value in vars(self).items() if value is not None}
        if given.pop("no_name_column"):
            if self.name_column is not None:
                raise Misuse("give --name-column or --no-name-column, not both")
            given["name_column"] = False
        if self.delimiter == "\\t":
            given["delimiter"] = "\t"
        return given


def on_disk(path: str) -> str:
    return "/dev/stdin" if path == "-" else path


def read(path: str, reading: Reading, run: Run) -> VectorFile:
    if is_index(path):
        raise Failure(f"{path} is an index, but a file of vectors is needed here")
    found = read_vectors(on_disk(path), **reading.options())
    try:
        vectors = check_vectors(path, found.vectors)
    except ValueError as error:
        counting = " (rows and columns count from 0)" if " at row " in str(error) else ""
        raise Failure(f"{error}{counting}") from None
    run.note(f"{path}: {found.describe()}")
    return replace(found, vectors=vectors)


def uneven_scales(found: VectorFile) -> list[str]:
    """A line to say so, if one column of a table all but decides the distances."""
    if not 2 < len(found.columns) == found.vectors.shape[1]:
        return []
    sample = found.vectors[:: -(-len(found.vectors) // _SCALE_ROWS)]
    variances = sample.var(axis=0, dtype=np.float64)
    if variances.max() <= _DOMINANT_SHARE * variances.sum():
        return []
    label = found.columns[variances.argmax()]
    return [
        f"column {label} has over {_DOMINANT_SHARE:.0%} of the variance, so it all but decides "
        "the distances; rescale the columns, or choose others with --columns"
    ]


def read_stored(path: str, reading: Reading, run: Run) -> VectorFile:
    """As `read`, for the rows that a command is about."""
    found = read(path, reading, run)
    for line in uneven_scales(found):
        run.note(f"{path}: {line}")
    return found


def read_both(
    first: str, second: str | None, reading: Reading, own_flags: str | None, run: Run
) -> tuple[VectorFile, VectorFile | None]:
    if second is None:
        if own_flags is not None:
            raise Misuse("--read-second is given, but there is no second file")
        return read_stored(first, reading, run), None
    found = read_stored(first, reading, run)
    other = read_second(second, reading, own_flags, run)
    return found, _matched(second, other, first, found.vectors.shape[1], found.columns, run)


def read_second(path: str, reading: Reading, own_flags: str | None, run: Run) -> VectorFile:
    """A command's second file of vectors, which --read-second may give flags of its own."""
    if own_flags is not None:
        try:
            reading = parse_group(Reading, shlex.split(own_flags))
        except Exception as error:
            raise Misuse(f"in --read-second: {cause_of(error)}") from None
    try:
        return read(path, reading, run)
    except ReadError as error:
        if own_flags is not None or reading == Reading():
            raise
        advice = "--read-second gives this file its own flags, or with '' none"
        raise Failure(f"{error.with_flags()} ({advice})") from None


def matched_to_index(
    path: str, found: VectorFile, index_path: str, index: Index, run: Run
) -> VectorFile:
    return _matched(path, found, index_path, index.dim, index._snapshot.columns, run)


def _matched(
    path: str, found: VectorFile, other: str, dim: int, columns: tuple[str, ...], run: Run
) -> VectorFile:
    """`found` as it compares with the vectors of `other`: the same columns go in the same order."""
    if found.vectors.shape[1] != dim:
        raise Failure(
            f"{path} has vectors of dimension {found.vectors.shape[1]:,}, "
            f"but those in {other} have dimension {dim:,}"
        )
    places = {label: place for place, label in enumerate(found.columns)}
    if found.columns == columns or len(places) != dim or sorted(places) != sorted(columns):
        return found
    run.note(f"{path}: columns put in the order that they have in {other}")
    vectors = found.vectors.take([places[label] for label in columns], axis=1)
    return replace(found, vectors=vectors, columns=columns)


def is_index(path: str) -> bool:
    if not os.path.isfile(path):  # what is read from a pipe is gone
        return False
    with open(path, "rb") as file:
        return file.read(len(MAGIC)) == MAGIC or path.lower().endswith(".kmlsh")


def load(path: str, run: Run, metric: Metric | None = None) -> Index:
    """The index, fully verified. `metric` is what the user takes it to have."""
    index = Index.load(path, threads=run.threads)
    if metric not in (None, index.metric):
        raise Misuse(f"{path} was built with --metric {index.metric}, not {metric}")
    return index


def built_for(index: Index) -> dict[str, Any]:
    """The recall, radius and k that an index was planned for; None where it was not."""
    promise = index._snapshot.promise
    if promise is None:
        return dict.fromkeys(["recall", "radius", "k"])
    return {"recall": promise.target, "radius": promise.question.radius, "k": promise.question.k}


def usual_search(index: Index) -> tuple[float | None, int | None]:
    """The radius or k to use when neither is given."""
    goal = built_for(index)
    if goal["radius"] is not None:
        return goal["radius"], None
    return None, min(goal["k"] or DEFAULT_K, len(index))


def read_lines(path: str) -> list[tuple[int, str]]:
    """The lines that are not empty, each with its number."""
    from kmlsh._files.text import as_utf8

    try:
        text = bytes(as_utf8(Path(on_disk(path)).read_bytes(), None)[0]).decode()
    except ReadError as error:
        raise Failure(f"{path}: this is not a list in UTF-8, one entry a line") from error
    lines = text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
    return [(number, line) for number, line in enumerate(lines, 1) if line]
