"""A table in pieces that are read and rewritten apart: Parquet's row groups, or whole files."""

import contextlib
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from kmlsh._base.arrays import Mask
from kmlsh._files.binary.columnar import ColumnarFile, columns_of, counts_rows, with_range
from kmlsh._files.columns.assembling import Assembler
from kmlsh._files.columns.cells import Notation
from kmlsh._files.columns.wrappings import typed_column
from kmlsh._files.errors import BadCell, NoRows, ReadError, library_faults
from kmlsh._files.folders.listing import Listing, Part, is_several, list_parts
from kmlsh._files.reading import PartReader, about_file, check_options, open_as
from kmlsh._files.result import Options, VectorFile
from kmlsh._files.writing.atomic import replacing
from kmlsh._files.writing.copying import FORMATS, Copy, suffix_of
from kmlsh._files.writing.rewriting import write

_PIECE_BYTES = 1 << 28


def parts_of(path: str | os.PathLike[str]) -> Listing:
    """One file is a table of one part."""
    if is_several(path):
        return list_parts(path)
    os.stat(path)  # so that a misspelt name is reported as that
    if not os.path.isfile(path):
        raise ReadError(f"{path}: a pipe cannot be read in pieces; save it as a file first")
    name = Path(Path(path).name.removesuffix(".gz")).stem.lstrip("._")  # those would hide a part
    return Listing([Part(Path(path), name or "part", {})], [])


def options_from(keywords: Mapping[str, Any]) -> tuple[str | None, Options]:
    """The format and the options, from the keywords of `read_vectors`."""
    return keywords.get("format"), Options(**{k: v for k, v in keywords.items() if k != "format"})


def size_of(path: str, keywords: Mapping[str, Any]) -> tuple[int, int]:
    """The rows of its Parquet and npy parts, and the memory that their vectors take once read.

    Only the first rows are read. Nothing is counted where those cannot be.
    """
    with contextlib.suppress(ReadError, OSError):
        parts, (format, options) = parts_of(path).parts, options_from(keywords)
        reader, n_rows, row_bytes = PartReader(format, options), 0, 0
        for part in (part for part in parts if suffix_of(part.path) in ("parquet", "pq", "npy")):
            for piece in Piece.all_of(part, format):
                if piece.groups is None or not row_bytes:
                    vectors = next(piece.blocks(reader, None), VectorFile(np.empty(0))).vectors
                    is_mapped = len(parts) == 1 and isinstance(vectors, np.memmap)
                    row_bytes = max(row_bytes, 0 if is_mapped else vectors[:1].nbytes)
                n_rows += len(vectors if piece.groups is None else piece.rows)
        return n_rows, n_rows * row_bytes
    return 0, 0


def _stamp(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns


@dataclass(frozen=True)
class Piece:
    part: Part
    stamp: tuple[int, int]  # of its file, when that was first seen
    groups: range | None = None  # for Parquet
    rows: range = range(0)  # those groups' rows
    number: int | None = None  # among its file's pieces, if there are several

    @classmethod
    def all_of(cls, part: Part, format: str | None) -> list["Piece"]:
        stamp = _stamp(part.path)
        try:
            with _parquet(part, format) as file:
                if file is None:
                    return [cls(part, stamp)]
                sizes = np.array([(0, 0), *map(file.group_size, file.groups)]).cumsum(axis=0)
        except NoRows:
            return []
        cuts = [*np.unique(sizes[:-1, 1] // _PIECE_BYTES, True)[1].tolist(), len(sizes) - 1]
        return [
            cls(part, stamp, range(a, b), range(*sizes[[a, b], 0]), n if len(cuts) > 2 else None)
            for n, (a, b) in enumerate(pairwise(cuts))
            if sizes[a, 0] < sizes[b, 0]
        ]

    @property
    def name(self) -> str:
        """Its path in a rewritten table, with the input's folders and if it can, its format."""
        suffix, zipped = suffix_of(self.part.path), self.part.path.suffix.lower() == ".gz"
        if self.groups is not None or suffix not in FORMATS:
            suffix, zipped = "parquet", False
        number = "" if self.number is None else f".{self.number:06}"
        return f"{self.part.name}{number}.{suffix}{'.gz' * zipped}"

    def blocks(self, reader: PartReader, name_column: str | None) -> Iterator[VectorFile]:
        """Its rows. However large a row group is, only a few of them are held at a time."""
        if self.groups is None:
            with contextlib.suppress(NoRows):
                yield reader.read(self.part, name_column)
            return
        options = reader.options_for(self.part, name_column)
        with _parquet(self.part, reader.format) as file:
            assert file is not None
            check_options("parquet", options)
            assembler = Assembler(options, Notation())
            if self.rows.start:  # the file's first rows decide which columns are used
                _block(file, next(_tables(file, file.groups, 0))[0], 0, assembler, options)
            for table, first in _tables(file, self.groups, self.rows.start):
                yield _block(file, table, first, assembler, options)

    def rewrite(self, reader: PartReader, head: VectorFile, keep: Mask, target: Path) -> None:
        """Less some rows. `head` says how the whole table's rows are named."""
        if _stamp(self.part.path) != self.stamp:
            raise ReadError(f"{self.part.path} has changed since it was first read")
        target.parent.mkdir(parents=True, exist_ok=True)
        with contextlib.ExitStack() as stack:
            copy = Copy(str(self.part.path), str(target))
            stack.enter_context(contextlib.closing(copy))
            if self.groups is not None:
                copy = _GroupsCopy(self, reader.format, str(target))
            else:
                options = replace(reader.options, copy=None if copy.format == "npy" else copy)
                head = replace(reader, options=options).read(self.part, head.name_column)
            write(stack.enter_context(replacing(target)), copy, head, keep, lambda _: None)


class _GroupsCopy(Copy):
    """Parquet can be read again, so nothing is collected."""

    def __init__(self, piece: Piece, format: str | None, target: str) -> None:
        super().__init__(str(piece.part.path), target)
        self._piece, self._format = piece, format
        with _parquet(piece.part, format) as file:
            assert file is not None
            self.compression = file.compression
            self.schemas = [_labelled(file, file.schema.empty_table(), 0).schema]

    def tables(self) -> Iterator[Any]:
        piece = self._piece
        with _parquet(piece.part, self._format) as file:
            assert file is not None
            assert piece.groups is not None
            yield from (table for table, _ in _tables(file, piece.groups, piece.rows.start))


@contextlib.contextmanager
def _parquet(part: Part, format: str | None) -> Iterator[ColumnarFile | None]:
    with about_file(part.path):
        found, content = open_as(part.path, format, is_part=True)
        with library_faults("Parquet"):
            yield ColumnarFile(content, found) if found == "parquet" else None


def _own_index(file: ColumnarFile) -> tuple[str, range] | None:
    index = file.index_range()
    return index if index is not None and len(index[1]) == file.n_rows else None


def _labelled(file: ColumnarFile, table: Any, first: int) -> Any:
    table, index = table.replace_schema_metadata(file.schema.metadata), _own_index(file)
    return table if index is None else with_range(table, index, first)


def _tables(file: ColumnarFile, groups: range, first: int) -> Iterator[tuple[Any, int]]:
    """Each with the number of its first row."""
    file.groups = groups
    for table in file.tables():
        yield _labelled(file, table, first), first
        first += len(table)


def _block(
    file: ColumnarFile, table: Any, first: int, assembler: Assembler, options: Options
) -> VectorFile:
    columns = columns_of(table.select(range(len(file.schema))), file.schema, options)
    if (index := _own_index(file)) is not None and not counts_rows(index):
        columns.append(typed_column(len(columns), index[0], table[-1], is_index=True))
    try:
        block = assembler.block(columns)
    except BadCell as fault:
        raise fault.at(f"row {first + fault.row + 1}") from None
    assembler.choice, alone = block.choice, Assembler(options, Notation())
    alone.keep(block)
    return replace(alone.result(), format="parquet")
