"""Where results go. A file appears whole or not at all, and never in place of an input."""

import contextlib
import errno
import os
import sys
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any, BinaryIO, NamedTuple

from kmlsh._base.arrays import Matrix, slices
from kmlsh._base.workers import Workers
from kmlsh._cli.flags import Run, flag
from kmlsh._cli.inputs import on_disk
from kmlsh._cli.messages import Failure, Misuse
from kmlsh._files.folders.listing import is_several, would_join
from kmlsh._files.writing.atomic import replacing

_ROWS_AT_A_TIME = 1 << 17
_EXTENSIONS = {"": "csv", "txt": "csv", "ndjson": "jsonl", "pq": "parquet"}


class Format(StrEnum):
    csv = "csv"
    tsv = "tsv"
    jsonl = "jsonl"
    parquet = "parquet"


class Named(NamedTuple):
    """A column that holds names[rows]. It is left out if there are no names."""

    names: list[str] | None
    rows: Matrix


Batch = Mapping[str, Matrix | Named]


@dataclass(frozen=True)
class Output:
    path: Annotated[
        str,
        flag(
            "-o",
            "--output",
            value="FILE",
            help="A .csv, .tsv, .jsonl or .parquet file, in place of standard output.",
            show_default=False,
        ),
    ] = "-"
    output_format: Annotated[
        Format | None,
        flag(
            "--output-format", value="NAME", help="csv, tsv, jsonl or parquet, whatever the name."
        ),
    ] = None

    @property
    def format(self) -> Format:
        extension = Path(self.path).suffix[1:].lower()
        try:
            return self.output_format or Format(_EXTENSIONS.get(extension, extension))
        except ValueError:
            raise Misuse(
                f"{self.path}: -o must end in .csv, .tsv, .jsonl or .parquet, "
                "unless --output-format names the format"
            ) from None

    @property
    def has_format(self) -> bool:
        try:
            return bool(self.format)
        except Misuse:
            return False

    @property
    def is_terminal(self) -> bool:
        return self.path == "-" and sys.stdout.isatty()

    def check(self, *inputs: str | None) -> None:
        """Refuse now what would otherwise fail after the work."""
        if self.format == "parquet" and self.is_terminal:
            raise Misuse("Parquet cannot be shown in a terminal; name a file with -o")
        if self.path != "-":
            check_destination(self.path, *inputs)

    def write(self, batch: Batch, run: Run) -> int:
        """Write a whole result, and count its rows."""
        return self._write([batch], run.threads, False if self.is_terminal else run.progress)

    def stream(self, batches: Iterable[Batch], run: Run) -> int:
        """As `write`, for one batch or more whose maker shows the progress."""
        return self._write(batches, run.threads, False)

    def _write(self, batches: Iterable[Batch], threads: int | None, progress: bool | None) -> int:
        with (
            self._opened() as file,
            Workers(threads, progress) as workers,
            contextlib.closing(_Writer(file, self.format, workers)) as writer,
        ):
            workers.stage = "Writing"
            return sum(map(writer.write, batches))

    @contextlib.contextmanager
    def _opened(self) -> Iterator[BinaryIO]:
        if self.path == "-":
            with writing("standard output"):
                yield sys.stdout.buffer
                sys.stdout.buffer.flush()
        else:
            with writing(self.path), replacing(self.path) as file:
                yield file


class _Writer:
    def __init__(self, file: BinaryIO, format: str, workers: Workers) -> None:
        self._file, self._format, self._workers = file, format, workers
        self._started = False
        self._parquet: Any = None
        self._spellings: dict[int, tuple[list[str], Any]] = {}

    def write(self, batch: Batch) -> int:
        import pyarrow as pa

        from kmlsh._cli import encoding

        self._spell_names(batch)
        count = len(next(iter(batch.values())))

        def columns(part: slice) -> dict[str, Any]:
            arrays = {}
            for label, column in batch.items():
                if not isinstance(column, Named):
                    arrays[label] = encoding.as_arrow(column[part])
                elif column.names is not None:
                    _, names = self._spellings[id(column.names)]
                    arrays[label] = names.take(encoding.as_arrow(column.rows[part]))
            return arrays

        def encode(part: slice) -> Any:
            if self._format == "parquet":
                return pa.RecordBatch.from_pydict(columns(part))
            return encoding.lines(columns(part), self._format)

        if not self._started:
            self._started = True
            if self._format == "parquet":
                self._start_parquet(encode(slice(0)).schema)
            else:
                self._put(encoding.header(columns(slice(0)), self._format))
        parts = list(slices(count, _ROWS_AT_A_TIME))
        for encoded in self._workers.stream(encode, parts, brief=True):
            (self._put if self._parquet is None else self._parquet.write_batch)(encoded)
        return count

    def _put(self, text: bytes | memoryview) -> None:
        rest = memoryview(text)
        while rest:  # under `python -u`, standard output may take only a part
            rest = rest[self._file.write(rest) :]

    def _start_parquet(self, schema: Any) -> None:
        from pyarrow.parquet import ParquetWriter

        # Dictionaries of numbers cost much time and save little room.
        names = [label for label in schema.names if label.endswith("name")]
        self._parquet = ParquetWriter(self._file, schema, use_dictionary=names or False)

    def _spell_names(self, batch: Batch) -> None:
        """Spell each list of names once, however many columns and batches in a row use it."""
        from kmlsh._cli.encoding import spelt

        lists = [column.names for column in batch.values() if isinstance(column, Named)]
        self._spellings = {
            key: self._spellings.get(key) or (names, spelt(names, self._format))
            for key, names in {id(names): names for names in lists if names is not None}.items()
        }

    def close(self) -> None:
        if self._parquet is not None:
            self._parquet.close()


def check_destination(path: str, *inputs: str | None) -> None:
    if path == "-":
        raise Misuse("this result cannot go to standard output; name a file with -o")
    exists = os.path.exists(path)
    for given in filter(None, inputs):
        source = on_disk(given)
        if is_several(source) and would_join(Path(path), source):
            raise Misuse(
                f"{path}: -o would be one of the input's parts in {source}; choose another place"
            )
        held = 0 if given == "-" else source  # its name needs /proc
        if os.path.isfile(path) and os.path.exists(held) and os.path.samefile(path, held):
            raise Misuse(f"{path}: -o would overwrite the input {source}; choose another name")
    target = os.path.realpath(path)
    folder = os.path.dirname(target)
    if os.path.isdir(target) or path.endswith(os.sep):
        raise Failure(f"{path}: {os.strerror(errno.EISDIR)}")
    if not exists and not os.path.isdir(folder):
        raise Failure(f"{path}: the folder {os.path.dirname(path) or folder} does not exist")
    needed = [path] * exists + [folder] * (not exists or os.path.isfile(path))
    if not path.startswith(("/dev/", "/proc/")) and not all(os.access(p, os.W_OK) for p in needed):
        raise Failure(f"{path}: {os.strerror(errno.EACCES)}")


@contextlib.contextmanager
def writing(path: str) -> Iterator[None]:
    """A full disk's error names no file, and others may name the temporary one."""
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise Failure(f"{path}: {error.strerror or error}") from error


def show(text: str) -> None:
    """Text for a person, on standard output."""
    with writing("standard output"):
        sys.stdout.buffer.write(f"{text}\n".encode(errors="backslashreplace"))
        sys.stdout.buffer.flush()
