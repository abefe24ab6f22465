"""Opens the files that commands read: vectors, indexes and lists."""

import os
import shlex
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np

from kmlsh import Index, VectorFile
from kmlsh._base.arrays import Matrix
from kmlsh._base.checks import check_vectors
from kmlsh._base.frames import in_order
from kmlsh._base.labels import is_axis_label, is_hash_label
from kmlsh._cli.flags import READING, Run, flag, parse_group
from kmlsh._cli.messages import Failure, Misuse, cause_of, warn
from kmlsh._files import FORMATS, ReadError
from kmlsh._files import reading as files
from kmlsh._files.errors import FOR_HASHES, NoRows, counted, quote
from kmlsh._files.result import HASH_TYPES, Options
from kmlsh._files.source import STANDARD_INPUT, opened
from kmlsh._index.building import DEFAULT_K
from kmlsh._index.container import MAGIC
from kmlsh._rows.bits import Packing
from kmlsh._rows.metric import Metric
from kmlsh._rows.scaling import Scaling

if TYPE_CHECKING:
    from kmlsh._files.writing.copying import Copy

_DOMINANT_SPREAD = 5  # times that of a usual column; with less, a large share may be chance
_SCALE_VALUES = 1 << 21
_HASH_SPREAD = 2**62  # times in nanoseconds would lie 146 years apart

Also = tuple[tuple[str, str], ...]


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
        str | None,
        _reading(
            "--key",
            "NAME",
            "The array to take from a file of several, or 'GROUP/*' for an array a row; in JSON, "
            "the path of the rows.",
        ),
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
    quoting: Annotated[
        str | None,
        _reading(
            "--quoting", "NAME", 'Of a quote in a cell: double (""), backslash (\\") or none.'
        ),
    ] = None
    encoding: Annotated[
        str | None, _reading("--encoding", "NAME", "Of a text file, such as cp1251.")
    ] = None
    dtype: Annotated[
        str | None,
        _reading(
            "--dtype",
            "TYPE",
            "Of vectors held as bytes or base64, such as float32; of hashes, hex or uint64.",
        ),
    ] = None
    skip_incomplete: Annotated[
        bool,
        _reading(
            "--skip-incomplete",
            None,
            "Leave out rows with missing values; the rest keep their numbers.",
        ),
    ] = False
    standardize: Annotated[
        bool,
        _reading(
            "--standardize", None, "Give every column mean 0 and deviation 1; for mixed units."
        ),
    ] = False

    def options(self) -> dict[str, Any]:
        """The keywords for `read_vectors`, without those that are left to it."""
        given = {name: value for name, value in vars(self).items() if value is not None}
        del given["standardize"]
        if given.pop("no_name_column"):
            if self.name_column is not None:
                raise Misuse("give --name-column or --no-name-column, not both")
            given["name_column"] = False
        if self.delimiter == "\\t":
            given["delimiter"] = "\t"
        return given


def on_disk(path: str) -> str:
    return str(STANDARD_INPUT) if path == "-" else path


def read(
    path: str,
    reading: Reading,
    run: Run,
    also: Also = (),
    *,
    metric: Metric | None = None,
    bits: bool = False,
    copy: "Copy | None" = None,
    may_be_empty: bool = False,
    may_be_lone: bool = False,
) -> VectorFile:
    """As it is in the file. `also` asks for further columns, each after its flag.

    Give `metric` for the rows that a command is about, and for others whether they are `bits`.
    `copy` gets the whole table. Where the dimension is known, the file `may_be_lone`: one bare
    vector.
    """
    if is_index(path):
        raise Failure(f"{path} is an index, but a file of vectors is needed here")
    bits |= metric is not None and metric.takes_bits
    if bits and reading.standardize:
        raise Misuse("--standardize is for numbers, and not for bits")
    if reading.dtype in HASH_TYPES and not bits:
        raise Misuse(f"--dtype {reading.dtype} is for hashes; {FOR_HASHES}")
    asked = {name: value for name, value in reading.options().items() if name != "format"}
    try:
        options = Options(**asked, also=also, copy=copy, may_be_lone=may_be_lone, bits=bits)
        found = files.read(on_disk(path), reading.format, options)
    except NoRows as empty:
        if not may_be_empty or empty.n_incomplete:
            raise
        warn(empty.with_flags())
        return VectorFile(np.empty((0, empty.dim), np.float32), _of_bits=bits)
    if metric is not None and reading.columns is None and not bits:
        check_lone_column(path, found, metric)
    try:
        vectors = _checked_bits(path, found) if bits else check_vectors(path, found.vectors)
    except ValueError as error:
        advice = " (counting from 0); --skip-incomplete leaves out such rows" * (
            "must be finite" in str(error)
        )
        raise Failure(f"{error}{advice}") from None
    found = replace(found, vectors=vectors, _of_bits=bits)
    run.note(f"{path}: {found.describe()}")
    return found


def _checked_bits(path: str, found: VectorFile) -> Matrix:
    words, packing = Packing.of(path, found.vectors)
    return found.vectors if found.vectors.dtype.name == packing.kind else packing.rows(words)


def check_lone_column(path: str, found: VectorFile, metric: Metric) -> None:
    """A table of texts that has no embeddings yet may well have one number, such as a length."""
    values = found.vectors
    if values.shape[1] > 1 or not found.columns:
        return
    lone = f"{path}: the only coordinate is the column {quote(found.columns[0])}"
    advice = f"if that is meant, pass --columns {shlex.quote(found.columns[0])}"
    is_spread = values.dtype.kind in "iu" and int(values.max()) - int(values.min()) > _HASH_SPREAD
    if is_spread or is_hash_label(found.columns[0]):
        raise Failure(f"{lone}, but {FOR_HASHES}; for {metric}, {advice}")
    if metric.unit_length:
        raise Failure(f"{lone}, and by {metric} all numbers of one sign are alike; {advice}")
    if (found.skipped or found.names) and not is_axis_label(found.columns[0]):
        warn(f"{lone}, so the other columns have no say; {advice}")


def uneven_scales(found: VectorFile) -> list[str]:
    """A line to say so, if one column holds most of the variance."""
    if found._of_bits or not len(found.vectors):
        return []
    sample = found.vectors[:: -(-found.vectors.size // _SCALE_VALUES)]
    variances = sample.var(axis=0, dtype=np.float64)
    top, others = variances.max(), np.delete(variances, variances.argmax())
    if not others.any() or top <= max(
        others.sum(), _DOMINANT_SPREAD**2 * np.median(others[others > 0])
    ):
        return []
    place = int(variances.argmax())
    label = found.columns[place] if len(found.columns) == len(variances) else place + 1
    percent = min(int(100 * top / variances.sum()), 99)
    return [
        f"column {label} has over {percent}% of the variance, so it largely decides the "
        "distances; --standardize puts all columns on one scale"
    ]


def scaling_for(path: str, found: VectorFile, reading: Reading, run: Run) -> Scaling | None:
    if reading.standardize and len(found.vectors):
        return Scaling.of(found.vectors)
    for line in uneven_scales(found):
        run.note(f"{path}: {line}")
    return None


def scaled(found: VectorFile, scaling: Scaling | None) -> VectorFile:
    return found if scaling is None else replace(found, vectors=scaling.applied(found.vectors))


def read_stored(
    path: str, reading: Reading, metric: Metric, run: Run, also: Also = ()
) -> VectorFile:
    """The rows that a command is about, standardized if that is asked for."""
    found = read(path, reading, run, also, metric=metric, may_be_empty=True)
    return scaled(found, scaling_for(path, found, reading, run))


def with_second(
    first: str,
    found: VectorFile,
    second: str | None,
    reading: Reading,
    own_flags: str | None,
    run: Run,
    *,
    scale_by_second: bool = False,
    may_be_empty: bool = False,
) -> tuple[VectorFile, VectorFile | None]:
    """Both files' rows on one scale, and with their columns in one order."""
    other = read_matching(first, found, second, reading, own_flags, run, may_be_empty=may_be_empty)
    if other is not None and not len(found.vectors):
        found = replace(found, vectors=other.vectors[:0])
    deciding = (second, other) if second and other and scale_by_second else (first, found)
    scaling = scaling_for(*deciding, reading, run)
    return scaled(found, scaling), other and scaled(other, scaling)


def read_matching(
    first: str,
    found: VectorFile,
    second: str | None,
    reading: Reading,
    own_flags: str | None,
    run: Run,
    **how: Any,
) -> VectorFile | None:
    """`how` is for `read`."""
    if second is None:
        if own_flags is not None:
            raise Misuse("--read-second is given, but there is no second file")
        return None
    other = read_second(second, reading, own_flags, run, bits=found._of_bits, **how)
    if not len(found.vectors):
        return other
    if found._of_bits and len(other.vectors):
        packing = Packing(found.vectors.dtype.name, found.vectors.shape[1])
        other = replace(other, vectors=packing.rows(packing.words(second, other.vectors)))
    return _matched(second, other, first, found.vectors.shape[1], found.columns, run)


def second_reading(reading: Reading, own_flags: str | None) -> Reading:
    if own_flags is not None:
        try:
            reading = parse_group(Reading, shlex.split(own_flags))
        except Exception as error:
            raise Misuse(f"in --read-second: {cause_of(error)}") from None
        if reading.standardize:
            raise Misuse("--standardize holds for both files, so it goes outside --read-second")
    return reading


def read_second(
    path: str, reading: Reading, own_flags: str | None, run: Run, **how: Any
) -> VectorFile:
    """A command's second file of vectors, which --read-second may give flags of its own."""
    reading = second_reading(reading, own_flags)
    try:
        return read(path, reading, run, **how)
    except ReadError as error:
        if own_flags is not None or reading == Reading():
            raise
        advice = "--read-second gives this file its own flags, or with '' none"
        raise Failure(f"{error.with_flags()} ({advice})") from None


def matched_to_index(
    path: str, found: VectorFile, index_path: str, index: Index, reading: Reading, run: Run
) -> VectorFile:
    """An index that was built with --standardize scales new rows itself."""
    if reading.standardize and index._snapshot.scaling is None:
        raise Misuse(f"{index_path} was built without --standardize, so its queries cannot have it")
    return _matched(path, found, index_path, index.dim, index._snapshot.columns, run)


def _matched(
    path: str, found: VectorFile, other: str, dim: int, columns: tuple[str, ...], run: Run
) -> VectorFile:
    """`found` as it compares with the vectors of `other`: the same columns go in the same order."""
    if not len(found.vectors):
        return replace(found, vectors=np.empty((0, dim), np.float32))
    if found.vectors.shape[1] != dim and not found._of_bits:  # which may be packed or not
        raise Failure(
            f"{path} has vectors of dimension {found.vectors.shape[1]:,}, "
            f"but those in {other} have dimension {dim:,}"
        )
    if (vectors := in_order(path, found.vectors, found.columns, columns)) is found.vectors:
        return found
    run.note(f"{path}: columns put in the order that they have in {other}")
    return replace(found, vectors=vectors, columns=columns)


def shown_names(found: VectorFile, column: Any = None) -> list[str] | None:
    """The text of the column that --show names, or else the rows' names."""
    return (
        found.names if column is None else ["" if v is None else str(v) for v in column.to_pylist()]
    )


def shown(found: VectorFile, names: list[str] | None, row: int) -> str:
    return (names[row] if names else "") or f"row {found._numbers(np.array(row))}"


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
    return None, min(goal["k"] or DEFAULT_K, len(index) or DEFAULT_K)


def read_lines(path: str) -> list[tuple[int, str]]:
    """The lines that are not empty, each with its number."""
    from kmlsh._files.text.decoding import as_utf8

    try:
        with opened(Path(on_disk(path))) as file:
            text = bytes(as_utf8(file.read(), None)[0]).decode()
    except ReadError as error:
        raise Failure(f"{path}: this is not a list in UTF-8, one entry a line") from error
    lines = text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
    return [(number, line) for number, line in enumerate(lines, 1) if line]


def layout_of(index: Index) -> str:
    tables = f"{counted(index.n_tables, 'table')} of {counted(index.n_cells, 'cell')}"
    return tables if index._snapshot.links is None else f"links, and {tables}"
