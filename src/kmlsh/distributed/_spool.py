"""A table of files, read once into plain arrays in a folder that the workers share.

Every later pass then costs no decoding, and any worker can look up any row's name.
"""

import contextlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, Self

import dask.array as da
import numpy as np
import pyarrow as pa
from dask import delayed

from kmlsh._base.arrays import Longs, Mask, Matrix, offsets_from, slices
from kmlsh._base.frames import in_order
from kmlsh._files import ReadError
from kmlsh._files.columns.assembling import joined
from kmlsh._files.columns.cells import is_text, sizes_in
from kmlsh._files.errors import counted, listing, quote
from kmlsh._files.folders.parts import Schema, are_rows
from kmlsh._files.pieces import Piece, options_from, parts_of
from kmlsh._files.reading import PartReader
from kmlsh._files.result import VectorFile
from kmlsh._files.source import BLOCK_BYTES
from kmlsh.distributed._blocks import block_sizes
from kmlsh.distributed._columns import as_dates, label_numbers, rising
from kmlsh.distributed._running import Runner, as_task

_SUFFIXES = (".parquet", ".pq", ".npy")
_HEAD_ROWS = 1_024
_LAST = np.iinfo(np.int64).max


class _Run(NamedTuple):
    """Rows of one type that follow each other in a file."""

    path: Path
    offset: int
    n_rows: int
    dtype: np.dtype[Any]


class _Runs:
    """Those of one column, as an array that Dask can slice."""

    def __init__(self, runs: Sequence[_Run], width: tuple[int, ...] = ()) -> None:
        self._runs, self._offsets = runs, offsets_from(np.array([run.n_rows for run in runs]))
        self.shape, self.ndim = (int(self._offsets[-1]), *width), 1 + len(width)
        self.dtype = np.result_type(*{run.dtype for run in runs})

    def __getitem__(self, key: tuple[slice, ...]) -> Matrix:
        start, stop, _ = key[0].indices(self.shape[0])
        width, parts = int(np.prod(self.shape[1:])), [np.empty(0, self.dtype)]
        for place in range(*np.searchsorted(self._offsets, [start + 1, stop]) - [1, 0]):
            run, first = self._runs[place], self._offsets[place]
            low, high = max(start - first, 0), min(stop - first, run.n_rows)
            offset = run.offset + low * width * run.dtype.itemsize
            parts.append(np.fromfile(run.path, run.dtype, (high - low) * width, offset=offset))
        values = parts[1] if len(parts) == 2 else np.concatenate(parts)
        return values.astype(self.dtype, copy=False).reshape(stop - start, *self.shape[1:])

    def array(self, sizes: tuple[int, ...]) -> Any:
        meta = np.empty((0,) * self.ndim, self.dtype)
        return da.from_array(self, (sizes, *self.shape[1:]), False, meta=meta, fancy=False)


class _Read(NamedTuple):
    """What became of a piece."""

    piece: Piece
    schema: Schema
    stem: Path  # of its files
    runs: dict[str, list[_Run]]
    has_dates: bool | None  # for --keep; None if it has no value

    @property
    def n_rows(self) -> int:
        return sum(run.n_rows for run in self.runs["vectors"])


@dataclass(frozen=True)
class Spool:
    """Piece i holds the rows from offsets[i] up to offsets[i + 1]."""

    reader: PartReader
    head: VectorFile  # the first rows
    reads: list[_Read]
    offsets: Longs
    notes: list[str]  # on which files were read

    @classmethod
    def of(
        cls, path: str, keywords: Mapping[str, Any], folder: Path, runner: Runner
    ) -> Self | None:
        """None if the table has no rows. The `keywords` are those of `read_vectors`, and `also`."""
        format, options = options_from(keywords)
        parts, notes = parts_of(Path(path).absolute())
        others = [part.path.name for part in parts if part.path.suffix.lower() not in _SUFFIXES]
        if 0 < len(others) < len(parts):  # beside Parquet or npy, other files are not of the table
            parts = [part for part in parts if part.path.suffix.lower() in _SUFFIXES]
            notes.append(f"passed over {listing(others)}")
        reader = PartReader.of(parts, format, options)
        tasks = [delayed(Piece.all_of)(as_task(part), format) for part in parts]
        pieces = [as_task(p) for f in runner.compute("Reading", tasks) for p in f]
        shared = as_task(reader)
        heads = (runner.compute("Reading", [delayed(_head)(shared, piece)])[0] for piece in pieces)
        if (head := next(filter(None, heads), None)) is None:
            return None
        folder.mkdir()
        named_by = None if Schema.of(folder, head).by_index else head.name_column
        tasks = [
            delayed(_spool)(shared, piece, named_by, folder / str(number))
            for number, piece in enumerate(pieces)
        ]
        reads = [read for read in runner.compute("Reading", tasks) if read is not None]
        for read in reads:
            read.schema.check_like(reads[0].schema)
        if {True, False} <= {read.has_dates for read in reads}:
            raise ReadError(f"{path}: the column for --keep has dates in some parts only")
        if head.names is None and any(read.schema.has_names for read in reads):
            head = replace(head, names=[])
        offsets = offsets_from(np.array([read.n_rows for read in reads]))
        return cls(reader, head, reads, offsets, [counted(len(parts), "part"), *notes])

    def __len__(self) -> int:
        return int(self.offsets[-1])

    def describe(self) -> str:
        whole = np.broadcast_to(self.head.vectors[:1], (len(self), self.head.vectors.shape[1]))
        return replace(self.head, vectors=whole, notes=(*self.notes, *self.head.notes)).describe()

    def vectors(self, columns: Sequence[str] = ()) -> Any:
        """A Dask array, with the coordinates in the order of these `columns` if they are its."""
        array, path = self._column("vectors"), str(self.reads[0].piece.part.path)
        places = np.arange(array.shape[1])[None]
        order = in_order(path, places, self.head.columns, columns)
        return array if order is places else array[:, order[0]]

    def labels(self) -> Any:
        return self._column("labels") if "labels" in self.reads[0].runs else None

    def priority(self, is_largest: bool) -> Any:
        """A row without a value comes last."""
        columns = self._column("sizes"), self._column("gaps")
        return da.map_blocks(_priority, *columns, is_largest, meta=np.empty(0, np.int64))

    def _column(self, name: str) -> Any:
        dim = self.head.vectors.shape[1]
        runs = [run for read in self.reads for run in read.runs[name]]
        sizes = block_sizes(len(self), dim * self.head.vectors.itemsize)
        return _Runs(runs, (dim,) if name == "vectors" else ()).array(sizes)

    @property
    def has_names(self) -> bool:
        return self.head.names is not None or self._files_are_rows

    @property
    def _files_are_rows(self) -> bool:
        is_named = self.reader.options.name_column is not False
        return is_named and are_rows(np.diff(self.offsets).tolist(), self.reads[0].schema)

    def texts(self, column: str, rows: Longs) -> Any:
        """An Arrow array of these rows' "names", or of what they "show"."""
        order = np.argsort(rows, kind="stable")
        shares = np.split(rows[order], np.searchsorted(rows[order], self.offsets[1:-1]))
        found, by_file = [pa.array([], pa.large_string())], self._files_are_rows
        for read, share, first in zip(self.reads, shares, self.offsets, strict=False):
            if not len(share):
                continue
            if column != "names" or read.schema.has_names:
                found.append(_texts_in(read, column).take(share - first))
            else:  # pandas leaves out an index that counts from 0
                places = share - first + read.piece.rows.start
                names = [read.piece.part.name] * len(share) if by_file else places
                found.append(pa.array(names).cast(pa.large_string()))
        return pa.concat_arrays(found).take(np.argsort(order))


def _priority(sizes: Matrix, gaps: Mask, is_largest: bool) -> Longs:
    return np.where(gaps, ~_LAST, rising(sizes) if is_largest else ~rising(sizes))


def _head(reader: PartReader, piece: Piece) -> VectorFile | None:
    with contextlib.closing(piece.blocks(reader, None)) as blocks:  # type: ignore[type-var]
        if (found := next(blocks, None)) is None:
            return None
    vectors, names = np.array(found.vectors[:_HEAD_ROWS]), found.names and found.names[:_HEAD_ROWS]
    return replace(found, vectors=vectors, names=names, _others=())


def _spool(reader: PartReader, piece: Piece, name_column: str | None, stem: Path) -> _Read | None:
    if not stem.parent.exists():
        folder = stem.parents[2]
        raise OSError(f"{folder} is not on a file system that the workers share with this one")
    schema, ranking, has_dates = None, [], None
    with contextlib.closing(_Writer(stem)) as writer:
        for found in piece.blocks(reader, name_column):
            schema = schema or Schema.of(piece.part.path, found)
            Schema.of(piece.part.path, found).check_like(schema)
            vectors = found.vectors
            if (
                found.format == "npy"
                and isinstance(vectors, np.memmap)
                and vectors.flags.c_contiguous
            ):
                run = _Run(piece.part.path, vectors.offset, len(vectors), vectors.dtype)
                writer.runs["vectors"] = [run]
            else:
                for some in slices(len(vectors), max(1, BLOCK_BYTES // vectors[:1].nbytes)):
                    writer.add("vectors", vectors[some])
            if found.names is not None:
                writer.add_texts("names", found.names)
            given = list(zip((flag for flag, _ in reader.options.also), found._others, strict=True))
            ranking += [column for flag, column in given if flag == "keep"]
            if by := [map(_text, column.to_pylist()) for flag, column in given if flag == "by"]:
                labels = np.array(list(map(repr, zip(*by, strict=True))), object)
                writer.add("labels", label_numbers(labels))
            if "show" in dict(given):
                writer.add_texts("show", [_text(v) or "" for v in dict(given)["show"].to_pylist()])
        if ranking:
            gaps, sizes, has_dates = _sizes(
                joined(ranking), dict(reader.options.also)["keep"], piece
            )
            writer.add("gaps", gaps)
            writer.add("sizes", sizes)
    return schema and _Read(piece, schema, stem, writer.runs, has_dates)


def _text(value: Any) -> str | None:
    """Two files may give one label different types."""
    return None if value is None else str(value)


def _sizes(column: Any, label: str, piece: Piece) -> tuple[Mask, Matrix, bool | None]:
    """Where values are missing, the values as numbers, and whether they are dates."""
    if column.null_count == len(column):
        return np.ones(len(column), bool), np.zeros(len(column), bool), None
    refusal = ReadError(
        f"{piece.part.path}: --keep needs numbers or ISO dates, which column {quote(label)} "
        "does not hold"
    )
    if (found := sizes_in(column)) is None:
        raise refusal
    gaps, present = found
    kind, values = present.type, present.to_numpy()
    has_dates = is_text(present) or pa.types.is_date(kind) or pa.types.is_timestamp(kind)
    try:
        if has_dates:
            values = as_dates(values).astype(np.int64)
        elif pa.types.is_time(kind):
            values = present.cast(pa.time64("ns")).cast(pa.int64()).to_numpy()
        elif values.dtype.kind not in "biuf":
            values = values.astype(float)
    except ValueError:
        raise refusal from None
    sizes = np.zeros(len(gaps), values.dtype if len(values) else bool)
    sizes[~gaps] = values
    return gaps, sizes, has_dates if len(values) else None


class _Writer:
    """A task that is repeated, even while its first run goes on, writes the same bytes again."""

    def __init__(self, stem: Path) -> None:
        self.runs: dict[str, list[_Run]] = {}
        self._stem, self._files = stem, dict[str, Any]()

    def add(self, column: str, values: Matrix) -> None:
        path, runs = self._stem.with_suffix(f".{column}"), self.runs.setdefault(column, [])
        if column not in self._files:
            path.touch()
            self._files[column] = path.open("r+b")
        if not runs or runs[-1].dtype != values.dtype:
            runs.append(_Run(path, self._files[column].tell(), 0, values.dtype))
        runs[-1] = runs[-1]._replace(n_rows=runs[-1].n_rows + len(values))
        self._files[column].write(np.ascontiguousarray(values).reshape(-1).view(np.uint8))

    def add_texts(self, column: str, texts: Iterable[str]) -> None:
        array = pa.array(texts, pa.large_string())
        ends = np.frombuffer(array.buffers()[1], np.int64, len(array) + 1)
        before = self.runs[column][0].n_rows if column in self.runs else None
        self.add(f"{column}_ends", ends if before is None else ends[1:] + before)
        self.add(column, np.frombuffer(array.buffers()[2], np.uint8, ends[-1]))

    def close(self) -> None:
        with contextlib.ExitStack() as stack:
            for file in self._files.values():
                stack.enter_context(file)


def _texts_in(read: _Read, column: str) -> Any:
    paths = (read.stem.with_suffix(f".{name}") for name in (f"{column}_ends", column))
    buffers = []
    for path in paths:
        with pa.memory_map(str(path)) as file:
            buffers.append(file.read_buffer())
    return pa.Array.from_buffers(pa.large_string(), read.n_rows, [None, *buffers])
