"""What a reader is asked, and what it gives back."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from kmlsh._base.frames import ReadRows
from kmlsh._files.errors import NoRows, counted, listing

if TYPE_CHECKING:
    from kmlsh._files.writing.copying import Copy

HASH_TYPES = ("hex", "uint64")


@dataclass(frozen=True)
class Options:
    """The options of `read_vectors`. None leaves the choice to the reader."""

    columns: str | Sequence[str | int] | None = None
    name_column: str | int | None = None
    key: str | None = None
    header: bool | None = None
    skip_lines: int | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    dtype: str | None = None
    skip_incomplete: bool = False
    quoting: str | None = None
    also: tuple[tuple[str, str], ...] = ()  # for the command: further columns, each after its flag
    # These say nothing of how a file is to be read.
    copy: "Copy | None" = field(default=None, compare=False)  # which is to get the whole table
    is_part: bool = field(default=False, compare=False)
    may_be_lone: bool = field(default=False, compare=False)  # a 1-d array is then one row
    bits: bool = field(default=False, compare=False)  # the command's metric takes them
    constants: Mapping[str, Any] = field(default_factory=dict, compare=False)  # a part's columns

    @property
    def wants_bits(self) -> bool:
        return self.bits or self.dtype in HASH_TYPES

    def holds_hashes(self, shape: tuple[int, ...], dtype: np.dtype[Any]) -> bool:
        """Whether such an array has a row in each value."""
        return self.bits and len(shape) == 1 and dtype.kind in "iu" and dtype.itemsize == 8

    def labels_asked(self) -> tuple[str, ...]:
        given = self.columns.split(",") if isinstance(self.columns, str) else self.columns
        named = [*(given if isinstance(given, Sequence) else ()), self.name_column]
        return (
            *(name for name in named if isinstance(name, str)),
            *(name for _, name in self.also),
        )


@dataclass(frozen=True, eq=False, repr=False)
class VectorFile(ReadRows):
    """The vectors in a file, and an account of how they were found.

    Any function that takes vectors takes this too. An index also takes its names.

    Attributes:
        vectors: (n, d) array. Binary formats keep their own type, and text gives float64.
        names: n strings, or None when the file has no names. They may repeat.
        format: The format that was read, such as "csv".
        columns: Labels of the table columns that hold the coordinates.
        name_column: Label of the column or array that holds the names.
        key: The array that was taken from an npz, HDF5, safetensors or JSON file.
        skipped: Labels of the columns or arrays that were not used.
        notes: What else was decided, such as which lines were titles.
        rows: Each vector's row number in the file, from 0, if incomplete rows were left out.
    """

    vectors: NDArray[Any]
    names: list[str] | None = None
    _: KW_ONLY
    format: str = ""
    columns: tuple[str, ...] = ()
    name_column: str | None = None
    key: str | None = None
    skipped: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    rows: NDArray[np.int64] | None = None
    _n_rows: int = 0  # in the file, if there are `rows`
    _others: tuple[Any, ...] = ()  # Arrow columns, for `Options.also`
    _is_lone: bool = False  # the file holds one bare vector, and no matrix
    _of_bits: bool = False  # it was read for a metric that takes them
    _beside: Mapping[str, NDArray[Any]] = field(default_factory=dict)  # arrays, a value a row

    def _among(self, complete: NDArray[np.bool_]) -> "VectorFile":
        """As the complete ones among the file's rows."""
        n_left = int((~complete).sum())
        if not n_left:
            return self
        if n_left == len(complete):
            raise NoRows(f"all {counted(n_left, 'row')} are incomplete", n_left)
        notes = (*self.notes, f"left out {counted(n_left, 'incomplete row')}")
        return replace(self, rows=np.flatnonzero(complete), _n_rows=len(complete), notes=notes)

    def _complete(self) -> NDArray[np.bool_]:
        if self.rows is None:
            return np.ones(len(self.vectors), bool)
        return np.bincount(self.rows, minlength=self._n_rows) > 0

    def _numbers(self, places: NDArray[Any]) -> NDArray[Any]:
        """The file's row numbers of these vectors."""
        return places if self.rows is None else self.rows[places]

    def describe(self) -> str:
        """One line that says what was used and what was left out."""
        rows, dimension = self.vectors.shape
        size = f"{counted(rows, 'vector')} of dimension {dimension:,}"
        if self._of_bits:
            each = 1 if self.vectors.dtype == bool else 8 * self.vectors.itemsize
            size = f"{counted(rows, 'vector')} of {counted(dimension * each, 'bit')}"
        if self.key is not None:
            size += f" from array {self.key!r}"
        if self.columns:
            size += f" from column{'s' * (len(self.columns) > 1)} {_labels(self.columns)}"
        parts = [size]
        if self.name_column is not None:
            holder = "column" if self.columns else "array"
            parts.append(f"names from {holder} {_labels([self.name_column])}")
        if self.skipped:
            parts.append(f"skipped {_labels(self.skipped)}")
        return "; ".join([*parts, *self.notes])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        return np.array(self.vectors, dtype, copy=copy)

    def __repr__(self) -> str:
        return f"<VectorFile, {self.format}: {self.describe()}>"


def _labels(labels: Sequence[str]) -> str:
    return listing(
        [
            label if label.isprintable() and "," not in label else repr(label)
            for label in (label or "(unnamed)" for label in labels)
        ]
    )
