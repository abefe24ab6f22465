"""The user's table, collected by the one reading that also finds its vectors.

Readers hand over each block of rows, which waits in a temporary file until it is known which
rows stay. Text that stays in its format is not collected: only where each row lies is noted.
"""

import codecs
import itertools
import os
import tempfile
from array import array
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from kmlsh._base.arrays import Mask
from kmlsh._files.errors import ReadError, cause_of
from kmlsh._files.source import Bytes, blocks
from kmlsh._files.text import decoding
from kmlsh._files.writing.column_types import as_json

FORMATS = {"parquet": "parquet", "pq": "parquet", "arrow": "arrow", "feather": "arrow"}
FORMATS |= {"csv": "csv", "tsv": "csv", "txt": "csv", "jsonl": "jsonl", "ndjson": "jsonl"}
FORMATS["npy"] = "npy"


def suffix_of(path: str | os.PathLike[str]) -> str:
    return Path(os.fspath(path).lower().removesuffix(".gz")).suffix[1:]


class Lines:
    """Text, and the bytes that each of its rows spans."""

    def __init__(self, raw: Bytes, utf8: Bytes, encoding: str | None) -> None:
        self._raw, self._data, self._encoding = raw, utf8, encoding
        self.starts, self.ends = array("q"), array("q")

    def add(self, starts: Iterable[int], ends: Iterable[int]) -> None:
        self.starts.extend(starts)
        self.ends.extend(ends)

    def add_each_line(self, start: int, end: int) -> None:
        """A row for each line between these offsets that is not blank."""
        found = itertools.takewhile(lambda line: line[1] < end, decoding.lines(self._data, start))
        starts = [offset for _, offset, content in found if content.strip()]
        self.add(starts, [*starts[1:], end][: len(starts)])

    def kept(self, keep: Mask) -> Iterator[bytes]:
        """A total after the rows of `keep` goes with any of them, as it would be wrong."""
        gone = np.r_[~keep, np.full(len(self.starts) - len(keep), not keep.all())]
        firsts = [0, *np.asarray(self.ends)[gone].tolist()]
        lasts = [*np.asarray(self.starts)[gone].tolist(), len(self._data)]
        pieces: Iterator[bytes] = itertools.chain.from_iterable(
            blocks(self._data, first, last) for first, last in zip(firsts, lasts, strict=True)
        )
        encoding, mark = decoding.encoding_with_mark(self._raw, self._encoding)
        if encoding != "utf-8":
            pieces = codecs.iterencode(codecs.iterdecode(pieces, "utf-8"), encoding)
        return itertools.chain([mark], pieces)


class Copy:
    """Of the table in `source`, for the file `target`."""

    def __init__(self, source: str, target: str) -> None:
        self.target, self.format = target, FORMATS[suffix_of(target)]
        self.text: Lines | None = None  # of the file, if it is the only one
        self.lines: Lines | None = None
        self.has_header, self.compression = False, "snappy"
        self.file_names: list[str] = []  # where each row is a file, and has no other name
        self.left_out: dict[str, None] = {}  # labels of what no table can hold
        self.n_nulled = 0  # values that JSON cannot spell
        self.schemas: list[Any] = []
        self._own_suffix = suffix_of(source)
        self._spans: list[tuple[int, int]] = []  # each block's offset and rows
        self._folder: tempfile.TemporaryDirectory[str] | None = None
        self._file: Any = None

    @property
    def delimiter(self) -> str:
        return "\t" if suffix_of(self.target) == "tsv" else ","

    def take_lines(self, format: str, delimiter: str | None = None) -> Lines | None:
        """Those of `text`, if it can be copied as it is. The reader then adds no tables."""
        suffix = suffix_of(self.target)
        fits = delimiter in (None, self.delimiter) or suffix in ("txt", self._own_suffix)
        self.lines = self.text if format == self.format and fits else None
        return self.lines

    def spelt(self, value: Any) -> str:
        text, n_nulled = as_json(value)
        self.n_nulled += n_nulled
        return text

    def add(self, table: Any) -> None:
        if (
            len(table) and self._spans and not self._spans[0][1]
        ):  # an empty part's types are guesses
            self._spans, self.schemas = self._spans[1:], self.schemas[1:]
        try:
            self._file = self._file or self._new_file()
            self._spans.append((self._file.tell(), len(table)))
            with pa.ipc.new_stream(self._file, table.schema) as writer:
                writer.write_table(table)
        except OSError as error:  # or a reader would take a full disk for damage
            raise ReadError(
                f"its rows cannot be held beside {self.target}: {cause_of(error)}"
            ) from None
        self.schemas.append(table.schema)

    def _new_file(self) -> Any:
        """The result needs room beside the target anyway, and the usual place may be in memory."""
        is_file = os.path.isfile(self.target) or not os.path.exists(self.target)
        beside = os.path.dirname(os.path.realpath(self.target)) if is_file else None
        self._folder = tempfile.TemporaryDirectory(".tmp", ".kmlsh.", beside)
        return pa.OSFile(os.fsencode(Path(self._folder.name, "blocks")), "w")

    def forget_last_row(self) -> None:
        if self.lines is None:
            offset, rows = self._spans.pop()
            self._spans.append((offset, rows - 1))

    def tables(self) -> Iterator[Any]:
        if self._folder is None:
            return
        self._file.close()
        with pa.OSFile(os.fsencode(Path(self._folder.name, "blocks"))) as file:
            for offset, rows in self._spans:
                file.seek(offset)
                yield pa.ipc.open_stream(file).read_all()[:rows]

    def close(self) -> None:
        if self._file is not None:
            self._file.close()
        if self._folder is not None:
            self._folder.cleanup()
