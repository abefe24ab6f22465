"""The bare binary layouts: fvecs, fbin and their kin, and word2vec's."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kmlsh._files.errors import ReadError, counted, option
from kmlsh._files.result import Options, VectorFile
from kmlsh._files.source import Bytes, Source, release
from kmlsh._files.text.decoding import codec_named

VECS_TYPES = {"fvecs": "<f4", "ivecs": "<i4", "bvecs": "u1"}
BIN_TYPES = {"fbin": "<f4", "ibin": "<i4", "u8bin": "u1", "i8bin": "i1"}

_WORD2VEC_HEADER = re.compile(rb"(\d{1,18}) (\d{1,9}) ?\r?\n")
_NEXT_WORD = re.compile(rb"[^\x00-\x20]{1,60} ")
_CONTROL_BYTE = re.compile(rb"[\x00-\x08\x0e-\x1f]")


def from_bfloat16(bits: NDArray[Any]) -> NDArray[np.float32]:
    """They are the high halves of float32."""
    wide = bits.astype(np.uint32)
    wide <<= 16
    return wide.view(np.float32)


def seem_floats(values: NDArray[Any]) -> bool:
    """Other bytes, read as floats, give some absurd sizes."""
    with np.errstate(invalid="ignore"):
        sizes = np.abs(values).astype(np.float64)
        return bool(((sizes == 0) | ((sizes > 1e-12) & (sizes < 1e4))).all())


def read_vecs(source: Source, format: str) -> VectorFile:
    """Each row is an int32 dimension and then that many values."""
    dtype, size = np.dtype(VECS_TYPES[format]), len(source.data)
    dimension = int.from_bytes(source.data[:4], "little", signed=True)
    row_bytes = 4 + dimension * dtype.itemsize
    if dimension < 1 or row_bytes > size:
        raise ReadError(
            f"the first row claims dimension {dimension:,} in a file of {counted(size, 'byte')}: "
            f"it is truncated, or is not {format}"
        )
    rows = source.array(np.uint8, (size // row_bytes, row_bytes), 0)
    dimensions = rows[:, :4].view("<i4")[:, 0]
    if (odd := np.flatnonzero(dimensions != dimension)).size:
        raise ReadError(
            f"row {odd[0] + 1} claims dimension {dimensions[odd[0]]:,} but row 1 has "
            f"{dimension:,}: the file is damaged, or is not {format}"
        )
    if size % row_bytes:
        raise ReadError(
            f"the file is truncated: row {len(rows) + 1} has {size % row_bytes:,} of its "
            f"{row_bytes:,} bytes"
        )
    vectors = rows[:, 4:].view(dtype)
    return VectorFile(vectors if not vectors.flags.writeable else np.ascontiguousarray(vectors))


def read_bin(source: Source, format: str, options: Options) -> VectorFile:
    """A uint32 row count and dimension, and then the values row by row.

    A file of true neighbours may go on with as many float32 distances.
    """
    if len(source.data) < 8:
        raise ReadError(f"the file is truncated: it is shorter than the 8-byte {format} header")
    dtype = np.dtype(BIN_TYPES[format])
    shape = tuple(np.frombuffer(source.data[:8], "<u4").tolist())
    size = 4 * shape[0] * shape[1]
    if format == "ibin" and size > 0 and len(source.data) == 8 + 2 * size:
        if options.key == "distances":
            return VectorFile(
                source.array("<f4", shape, 8 + size), key="distances", skipped=("ids",)
            )
        if options.key in (None, "ids"):
            return VectorFile(source.array(dtype, shape, 8), key="ids", skipped=("distances",))
    if options.key is not None:
        raise ReadError(f"{option('key')} is 'ids' or 'distances', in a file that has both")
    source.check_size(shape, dtype.itemsize, 8)
    return VectorFile(source.array(dtype, shape, 8))


def is_word2vec(data: Bytes) -> bool:
    """Whether a word2vec header is followed by raw floats, and not by numbers in text."""
    header = _WORD2VEC_HEADER.match(data)
    if header is None:
        return False
    start = _values_start(data, header.end(), 4 * int(header[2]))
    values = data[start : start + min(4 * int(header[2]), 4096)]
    if start == 0 or (re.match(rb"[-+.\deE \t]+([\r\n]|\Z)", values) and b"." in values):
        return False
    return not values.isascii() or _CONTROL_BYTE.search(values) is not None


def _values_start(data: Bytes, word: int, row_bytes: int) -> int:
    """After the word's space; or a later space, if only the bytes after that seem to be floats."""

    def floats_at(start: int) -> bool:
        values = data[start : start + min(row_bytes, 1_024)]
        return len(values) % 4 == 0 and seem_floats(np.frombuffer(values, "<f4"))

    first = start = data.find(b" ", word) + 1
    if not first or not _NEXT_WORD.match(data, first) or floats_at(first):
        return first
    while start - first < 200 and (more := _NEXT_WORD.match(data, start)):
        if floats_at(start := more.end()) and not data[start : start + row_bytes].isascii():
            return start
    return first


def read_word2vec(data: Bytes, options: Options) -> VectorFile:
    """A line "rows dimension"; then each word, a space, its float32s and perhaps a newline."""
    header = _WORD2VEC_HEADER.match(data)
    if header is None:
        raise ReadError("a word2vec file starts with its row count and dimension; this does not")
    rows, dimension, position = int(header[1]), int(header[2]), header.end()
    row_bytes = 4 * dimension
    if rows * (row_bytes + 1) > len(data) - position:
        raise ReadError(
            f"the header claims {rows:,} x {dimension:,} values but only "
            f"{len(data) - position:,} bytes follow it: the file is truncated"
        )
    encoding = codec_named(options.encoding or "utf-8")
    values, names = bytearray(rows * row_bytes), []
    for row in range(rows):
        space = _values_start(data, position, row_bytes) - 1
        end = space + 1 + row_bytes
        if space < 0 or end > len(data):
            raise ReadError(f"the file is truncated: it ends in row {row + 1} of {rows:,}")
        # word2vec cuts long words at a byte count, which can split a character.
        names.append(data[position:space].lstrip(b"\n").decode(encoding, "backslashreplace"))
        values[row * row_bytes : (row + 1) * row_bytes] = data[space + 1 : end]
        position = end
        if row % 4_096 == 0:
            release(data, position)
    if data[position : position + 3] not in (b"", b"\n", b"\r\n"):
        raise ReadError(
            f"{counted(len(data) - position, 'byte')} follow the {counted(rows, 'row')} that "
            "the header claims: the file is damaged"
        )
    return VectorFile(np.frombuffer(values, "<f4").reshape(rows, dimension), names)
