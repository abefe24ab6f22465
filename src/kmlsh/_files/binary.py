"""The bare binary layouts: fvecs, fbin and their kin, and word2vec's."""

import re

import numpy as np

from kmlsh._files.errors import ReadError, counted
from kmlsh._files.result import Options, VectorFile
from kmlsh._files.source import Bytes, Source
from kmlsh._files.text import codec_named

VECS_TYPES = {"fvecs": "<f4", "ivecs": "<i4", "bvecs": "u1"}
BIN_TYPES = {"fbin": "<f4", "ibin": "<i4", "u8bin": "u1", "i8bin": "i1"}

_WORD2VEC_HEADER = re.compile(rb"(\d{1,18}) (\d{1,9}) ?\r?\n")
_CONTROL_BYTE = re.compile(rb"[\x00-\x08\x0e-\x1f]")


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
    return VectorFile(vectors if source.mapped_path else np.ascontiguousarray(vectors))


def read_bin(source: Source, format: str) -> VectorFile:
    """A uint32 row count and dimension, and then the values row by row."""
    if len(source.data) < 8:
        raise ReadError(f"the file is truncated: it is shorter than the 8-byte {format} header")
    dtype = np.dtype(BIN_TYPES[format])
    shape = tuple(np.frombuffer(source.data[:8], "<u4").tolist())
    source.check_size(shape, dtype.itemsize, 8)
    return VectorFile(source.array(dtype, shape, 8))


def is_word2vec(data: Bytes) -> bool:
    """Whether a word2vec header is followed by raw floats, and not by numbers in text."""
    header = _WORD2VEC_HEADER.match(data)
    if header is None:
        return False
    start = data.find(b" ", header.end()) + 1
    values = data[start : start + min(4 * int(header[2]), 4096)]
    if start == 0 or (re.match(rb"[-+.\deE \t]+([\r\n]|\Z)", values) and b"." in values):
        return False
    return not values.isascii() or _CONTROL_BYTE.search(values) is not None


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
        space = data.find(b" ", position)
        end = space + 1 + row_bytes
        if space < 0 or end > len(data):
            raise ReadError(f"the file is truncated: it ends in row {row + 1} of {rows:,}")
        # word2vec cuts long words at a byte count, which can split a character.
        names.append(data[position:space].lstrip(b"\n").decode(encoding, "backslashreplace"))
        values[row * row_bytes : (row + 1) * row_bytes] = data[space + 1 : end]
        position = end
    if data[position : position + 3] not in (b"", b"\n", b"\r\n"):
        raise ReadError(
            f"{counted(len(data) - position, 'byte')} follow the {counted(rows, 'row')} that "
            "the header claims: the file is damaged"
        )
    return VectorFile(np.frombuffer(values, "<f4").reshape(rows, dimension), names)
