"""A file's bytes, whether they are mapped from disk, unzipped or drained from a pipe."""

import gzip
import io
import itertools
import math
import mmap
import os
import re
import stat
import tempfile
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import DTypeLike, NDArray

from kmlsh._files.errors import ReadError, cause_of

Bytes = bytes | mmap.mmap

MAPPED_FROM_BYTES = 16 << 20
BLOCK_BYTES = 8 << 20  # of a file, that are parsed at a time
STANDARD_INPUT = Path("/dev/stdin")

_LINE_END = re.compile(rb"\r\n?|\n")


class _MappedFile(mmap.mmap):
    path: Path


def opened(path: Path) -> BinaryIO:
    """Linux has no /dev/stdin where /proc is not mounted, but the descriptor is there."""
    if path == STANDARD_INPUT and not path.exists():
        return open(0, "rb", closefd=False)
    return path.open("rb")


def arrow_buffer(data: Bytes) -> Any:
    """The bytes in memory that PyArrow owns.

    Its threads may let go of a buffer after a read has returned. If that holds a Python object and
    the interpreter is exiting, the process aborts.
    """
    import pyarrow as pa

    buffer = pa.allocate_buffer(len(data))
    memoryview(buffer).cast("B")[:] = data
    return buffer


def spooled(pieces: Iterable[bytes]) -> Bytes:
    """The pieces joined: in memory if they are few, or else in a temporary file."""
    pieces, held, size = iter(pieces), [], 0
    for piece in pieces:
        held.append(piece)
        if (size := size + len(piece)) >= MAPPED_FROM_BYTES:
            with tempfile.TemporaryFile() as file:
                file.writelines(itertools.chain(held, pieces))
                file.flush()
                return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    return b"".join(held)


def release(data: Bytes, end: int) -> None:
    """Let go of a map's pages up to here, which would count as this process's memory."""
    if isinstance(data, mmap.mmap) and hasattr(mmap, "MADV_DONTNEED") and end > 0:
        data.madvise(mmap.MADV_DONTNEED, 0, min(end, len(data)))


def block_end(data: Bytes, start: int) -> int:
    """Where the block of whole lines from `start` ends."""
    found = _LINE_END.search(data, min(start + BLOCK_BYTES, len(data)))
    return found.end() if found else len(data)


def blocks(data: Bytes, start: int = 0, end: int | None = None) -> Iterator[bytes]:
    end = len(data) if end is None else end
    for first in range(start, end, BLOCK_BYTES):
        yield data[first : min(first + BLOCK_BYTES, end)]
        release(data, first + BLOCK_BYTES)


@dataclass(frozen=True)
class Source:
    data: Bytes

    @property
    def mapped_path(self) -> Path | None:
        """Set when the content is a large plain file on disk."""
        return self.data.path if isinstance(self.data, _MappedFile) else None

    @classmethod
    def open(cls, path: Path) -> "Source":
        with opened(path) as file:
            status = os.fstat(file.fileno())
            if status.st_size >= MAPPED_FROM_BYTES and path.is_file():
                mapped = _MappedFile(file.fileno(), 0, access=mmap.ACCESS_READ)
                mapped.path = path
                return cls(mapped)
            if stat.S_ISCHR(status.st_mode) and not file.isatty():
                raise ReadError("this is a device, not a file")
            return cls(spooled(iter(partial(file.read, BLOCK_BYTES), b"")))

    def stream(self) -> BinaryIO:
        """The content as a file, which holds none of a large one in memory."""
        if self.mapped_path is not None:
            return self.mapped_path.open("rb")
        return io.BufferedReader(_Reader(self.data))

    def arrow_stream(self) -> Any:
        import pyarrow as pa

        if self.mapped_path is not None:
            return pa.OSFile(os.fsencode(self.mapped_path))
        if isinstance(self.data, mmap.mmap):
            return pa.PythonFile(self.stream(), "r")
        return pa.BufferReader(arrow_buffer(self.data))

    def unzipped(self) -> "Source":
        """The content of a gzip file; any other file as it is."""
        if self.data[:3] != b"\x1f\x8b\x08":
            return self
        try:
            with self.stream() as stream, gzip.GzipFile(fileobj=stream) as file:
                return Source(spooled(iter(partial(file.read, BLOCK_BYTES), b"")))
        except (EOFError, gzip.BadGzipFile, zlib.error) as error:
            raise ReadError(f"the gzip data is truncated or damaged: {cause_of(error)}") from None

    def array(self, dtype: DTypeLike, shape: tuple[int, ...], offset: int) -> NDArray[Any]:
        """The values that start at `offset`: a read-only map if the file is large, or a copy."""
        if self.mapped_path is not None:
            return np.memmap(self.mapped_path, np.dtype(dtype), "r", offset, shape)
        values = np.frombuffer(self.data, dtype, math.prod(shape), offset).reshape(shape)
        return values if isinstance(self.data, mmap.mmap) else values.copy()

    def check_size(self, shape: tuple[int, ...], item_size: int, offset: int) -> None:
        check_size(shape, item_size, len(self.data) - offset)


def check_size(shape: tuple[int, ...], item_size: int, held: int) -> None:
    """Refuse a header whose shape is not what the bytes after it hold."""
    needed = math.prod(shape) * item_size
    if needed != held:
        verdict = "is truncated" if needed > held else "has bytes to spare"
        raise ReadError(
            f"the header claims {' x '.join(f'{size:,}' for size in shape)} values "
            f"({needed:,} bytes) but {held:,} bytes follow it: the file {verdict}, "
            "or is in another format"
        )


class _Reader(io.RawIOBase):
    def __init__(self, data: Bytes) -> None:
        self._data, self._place = data, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        self._place = max(offset + (0, self._place, len(self._data))[whence], 0)
        return self._place

    def readinto(self, buffer: Any) -> int:
        part = self._data[self._place : self._place + min(len(buffer), BLOCK_BYTES)]
        buffer[: len(part)] = part
        self._place += len(part)
        release(self._data, self._place)
        return len(part)
