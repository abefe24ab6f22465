"""One file of named arrays and a JSON description, with checksums. See docs/index-format.md."""

import json
import math
import mmap
import os
import struct
import zlib
from collections.abc import Iterator, Mapping
from typing import Any, BinaryIO, Protocol

import numpy as np

from kmlsh._base.arrays import Matrix, aligned_empty, slices
from kmlsh._files.writing.atomic import replacing

MAGIC = b"\x89KMLSH\r\n"
FORMAT_VERSION = 3
# The magic, the version, the description's checksum and size, and the file's size.
_PREAMBLE = struct.Struct("<8sIIQQ")
_CHECKSUM = struct.Struct("<I")
_ALIGNMENT = 64
_BLOCK_BYTES = 1 << 24
_SMALL_ARRAY_BYTES = 1 << 20  # up to here an array is verified even when it is mapped
_TYPES = ("|u1", "|i1", "<u2", "<i2", "<u4", "<i4", "<u8", "<i8", "<f2", "<f4", "<f8")


class DamagedError(ValueError):
    def __init__(self, path: object, cause: str) -> None:
        super().__init__(path, cause)

    def __str__(self) -> str:
        return f"{self.args[0]} is damaged or has been altered: {self.args[1]}"


class Blockwise(Protocol):
    """An array, or something that gives its rows a block at a time."""

    @property
    def shape(self) -> tuple[int, ...]: ...
    @property
    def dtype(self) -> np.dtype[Any]: ...
    def __getitem__(self, rows: slice, /) -> Matrix: ...


def write_container(
    path: str | os.PathLike[str], settings: Mapping[str, Any], arrays: Mapping[str, Blockwise]
) -> None:
    listing = [
        {
            "name": name,
            "type": array.dtype.newbyteorder("<").str,
            "shape": array.shape,
            "crc32": _checksum(array),
        }
        for name, array in arrays.items()
    ]
    sizes = [_size_of(entry) for entry in listing]
    description = json.dumps({"settings": settings, "arrays": listing}).encode()
    start = _PREAMBLE.size + _CHECKSUM.size
    description += b" " * _padding(start + len(description))
    size = start + len(description) + sum(part + _padding(part) for part in sizes)
    preamble = _PREAMBLE.pack(
        MAGIC, FORMAT_VERSION, zlib.crc32(description), len(description), size
    )
    with replacing(path) as file:
        file.write(preamble + _CHECKSUM.pack(zlib.crc32(preamble)) + description)
        for array, part in zip(arrays.values(), sizes, strict=True):
            for block in _blocks(array):
                file.write(block)
            file.write(bytes(_padding(part)))


def read_container(
    path: str | os.PathLike[str], *, mapped: bool
) -> tuple[dict[str, Any], dict[str, Matrix]]:
    """Settings and arrays. Large arrays that are `mapped` are not read, and so not verified."""
    name = os.fspath(path)
    with open(path, "rb") as file:
        size = os.fstat(file.fileno()).st_size
        text = _read_description(file, name, size)
        try:
            description = json.loads(text)
            settings, listing = description["settings"], description["arrays"]
            sizes = [_size_of(entry) for entry in listing]
        except (ValueError, KeyError, TypeError, RecursionError) as error:
            raise DamagedError(name, f"its description cannot be read ({error})") from None
        if file.tell() + sum(part + _padding(part) for part in sizes) != size:
            raise DamagedError(name, "its arrays do not add up to its size")
        pages = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) if mapped else None
        arrays = {
            entry["name"]: _read_array(file, name, entry, part, pages)
            for entry, part in zip(listing, sizes, strict=True)
        }
    return settings, arrays


def _read_description(file: BinaryIO, name: str, size: int) -> bytes:
    start = file.read(_PREAMBLE.size + _CHECKSUM.size)
    if not start:
        raise ValueError(f"{name} is empty")
    if not MAGIC.startswith(start[: len(MAGIC)]):
        raise ValueError(f"{name} is not a kmlsh index: it starts with {start[:8]!r}")
    if len(start) < _PREAMBLE.size + _CHECKSUM.size:
        raise ValueError(f"{name} is truncated: it has only {size} bytes")
    _, version, checksum, length, full_size = _PREAMBLE.unpack_from(start)
    intact = _CHECKSUM.pack(zlib.crc32(start[: _PREAMBLE.size])) == start[_PREAMBLE.size :]
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{name} has the newer format version {version}{'' if intact else ', or is damaged'}; "
            f"this kmlsh reads up to version {FORMAT_VERSION}: upgrade it"
        )
    if not intact:
        raise DamagedError(name, "its header fails its checksum")
    if size < full_size:
        raise ValueError(f"{name} is truncated: it has {size:,} of its {full_size:,} bytes")
    if size > full_size:
        raise DamagedError(name, f"it has {size - full_size:,} bytes too many")
    text = file.read(min(length, size))
    if zlib.crc32(text) != checksum:
        raise DamagedError(name, "its description fails its checksum")
    return text


def _size_of(entry: Mapping[str, Any]) -> int:
    shape = entry["shape"]
    sound = len(shape) in (1, 2) and all(type(n) is int and 0 <= n < 2**48 for n in shape)
    if not (
        sound and entry["type"] in _TYPES and isinstance(entry["name"], str) and "crc32" in entry
    ):
        raise ValueError(f"the array {entry['name']!r} has an impossible type or shape")
    return int(math.prod(shape) * np.dtype(entry["type"]).itemsize)


def _read_array(
    file: BinaryIO, name: str, entry: Mapping[str, Any], size: int, pages: mmap.mmap | None
) -> Matrix:
    dtype, shape = np.dtype(entry["type"]), entry["shape"]
    if pages is not None and size > _SMALL_ARRAY_BYTES:
        array = np.frombuffer(pages, dtype, size // dtype.itemsize, file.tell()).reshape(shape)
        file.seek(size, os.SEEK_CUR)
    else:
        array, checksum = aligned_empty(shape, dtype), 0
        for block in _blocks(array):
            file.readinto(block)  # type: ignore[attr-defined]
            checksum = zlib.crc32(block, checksum)
        if checksum != entry["crc32"]:
            raise DamagedError(name, f"the array {entry['name']!r} fails its checksum")
    if any(file.read(_padding(size))):
        raise DamagedError(name, f"the padding after {entry['name']!r} is not blank")
    return array.astype(dtype.newbyteorder("="), copy=False)


def _padding(size: int) -> int:
    return -size % _ALIGNMENT


def _blocks(array: Blockwise) -> Iterator[memoryview]:
    """Little-endian bytes in pieces, so that Ctrl-C is heard between them."""
    dtype = array.dtype.newbyteorder("<")
    row_bytes = max(math.prod(array.shape[1:]) * dtype.itemsize, 1)
    for part in slices(array.shape[0], max(_BLOCK_BYTES // row_bytes, 1)):
        yield np.ascontiguousarray(array[part], dtype).reshape(-1).view(np.uint8).data


def _checksum(array: Blockwise) -> int:
    checksum = 0
    for block in _blocks(array):
        checksum = zlib.crc32(block, checksum)
    return checksum
