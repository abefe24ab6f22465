"""A file's bytes, whether they are mapped from disk, unzipped or drained from a pipe."""

import gzip
import math
import mmap
import os
import stat
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from kmlsh._files.errors import ReadError, cause_of

Bytes = bytes | mmap.mmap

MAPPED_FROM_BYTES = 16 << 20


class _MappedFile(mmap.mmap):
    path: Path


def arrow_buffer(data: Bytes) -> Any:
    """The bytes in memory that PyArrow owns.

    Its threads may let go of a buffer after a read has returned. If that holds a Python object and
    the interpreter is exiting, the process aborts.
    """
    import pyarrow as pa

    if isinstance(data, _MappedFile):
        return pa.memory_map(os.fsencode(data.path)).read_buffer()
    buffer = pa.allocate_buffer(len(data))
    memoryview(buffer).cast("B")[:] = data
    return buffer


@dataclass(frozen=True)
class Source:
    data: Bytes

    @property
    def mapped_path(self) -> Path | None:
        """Set when the content is a large plain file on disk."""
        return self.data.path if isinstance(self.data, _MappedFile) else None

    @classmethod
    def open(cls, path: Path) -> "Source":
        with path.open("rb") as file:
            status = os.fstat(file.fileno())
            if stat.S_ISREG(status.st_mode) and status.st_size >= MAPPED_FROM_BYTES:
                mapped = _MappedFile(file.fileno(), 0, access=mmap.ACCESS_READ)
                mapped.path = path
                return cls(mapped)
            if stat.S_ISCHR(status.st_mode) and not file.isatty():
                raise ReadError("this is a device, not a file")
            return cls(file.read())

    def unzipped(self) -> "Source":
        """The content of a gzip file; any other file as it is."""
        if self.data[:3] != b"\x1f\x8b\x08":
            return self
        try:
            return Source(gzip.decompress(self.data))
        except (EOFError, OSError, zlib.error) as error:
            raise ReadError(f"the gzip data is truncated or damaged: {cause_of(error)}") from None

    def array(self, dtype: DTypeLike, shape: tuple[int, ...], offset: int) -> NDArray[Any]:
        """The values that start at `offset`: a read-only map if the file is large, or a copy."""
        if self.mapped_path is not None:
            return np.memmap(self.mapped_path, np.dtype(dtype), "r", offset, shape)
        return np.frombuffer(self.data, dtype, math.prod(shape), offset).reshape(shape).copy()

    def check_size(self, shape: tuple[int, ...], item_size: int, offset: int) -> None:
        """Refuse a header whose shape is not what the bytes after `offset` hold."""
        needed, held = math.prod(shape) * item_size, len(self.data) - offset
        if needed != held:
            verdict = "is truncated" if needed > held else "has bytes to spare"
            raise ReadError(
                f"the header claims {' x '.join(f'{size:,}' for size in shape)} values "
                f"({needed:,} bytes) but {held:,} bytes follow it: the file {verdict}, "
                "or is in another format"
            )
