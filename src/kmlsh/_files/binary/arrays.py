"""Files of whole arrays: npy, npz and safetensors."""

import io
import json
import math
import zipfile
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from kmlsh._base.checks import SPARSE
from kmlsh._files.binary.containers import Entry, check_matrix, choose
from kmlsh._files.binary.layouts import from_bfloat16
from kmlsh._files.errors import ReadError, library_faults, quote
from kmlsh._files.result import Options, VectorFile
from kmlsh._files.source import BLOCK_BYTES, Source, check_size, release
from kmlsh._files.stack import Stack

_TENSOR_TYPES = {"F64": "<f8", "F32": "<f4", "F16": "<f2", "BF16": "<u2", "BOOL": "?"} | {
    f"{kind}{8 * size}": f"<{kind.lower()}{size}" for kind in "IU" for size in (1, 2, 4, 8)
}


def read_npy(source: Source, options: Options) -> VectorFile:
    head = io.BytesIO(source.data[:65536])
    (shape, dtype, _), by_column = _npy_header(head)
    if options.holds_hashes(shape, dtype):
        shape = (*shape, 1)
    if is_lone := options.may_be_lone and len(shape) == 1:
        shape, by_column = (1, *shape), False
    check_matrix("the array", Entry(shape, dtype))
    source.check_size(shape, dtype.itemsize, head.tell())
    if by_column:
        return VectorFile(source.array(dtype, shape[::-1], head.tell()).T)
    return VectorFile(source.array(dtype, shape, head.tell()), _is_lone=is_lone)


def read_npz(source: Source, options: Options) -> VectorFile:
    def load(key: str) -> NDArray[Any]:
        with archive.open(f"{key}.npy") as member:
            (shape, dtype, _), _ = _npy_header(member)
            check_size(
                shape, dtype.itemsize, archive.getinfo(member.name).file_size - member.tell()
            )
            member.seek(0)
            return np.asarray(np.lib.format.read_array(member, allow_pickle=False))

    with library_faults("npz"), source.stream() as stream, zipfile.ZipFile(stream) as archive:
        entries = {}
        for name in archive.namelist():
            if name.endswith(".npy"):
                with archive.open(name) as member:
                    entries[name.removesuffix(".npy")], _ = _npy_header(member)
        if {"format", "shape", "data"} <= entries.keys():
            raise ReadError(f"this {SPARSE}")
        return choose(entries, load, options)


def read_safetensors(source: Source, options: Options) -> VectorFile:
    """The length of a JSON header, that header, and then each tensor's bytes."""
    start = 8 + int.from_bytes(source.data[:8], "little")
    if start > min(len(source.data), 100_000_000):
        raise ReadError(
            "the header is longer than the file: it is truncated, or is not safetensors"
        )

    def load(key: str) -> NDArray[Any]:
        (shape, dtype, _), (first, end) = entries[key], tensors[key]["data_offsets"]
        check_size(shape, dtype.itemsize, min(end, len(source.data) - start) - abs(first))
        if tensors[key]["dtype"] != "BF16":
            return source.array(dtype, shape, start + first)
        bits, rows = np.frombuffer(source.data, dtype, math.prod(shape), start + first), Stack()
        if len(shape) < 2:
            return from_bfloat16(bits).reshape(shape)
        for part in np.array_split(bits.reshape(shape), bits.nbytes // BLOCK_BYTES + 1):
            rows.add(from_bfloat16(part))
            release(source.data, len(source.data))
        return rows.rows

    with library_faults("safetensors"):
        tensors = json.loads(source.data[8:start])
        tensors.pop("__metadata__", None)
        entries = {key: _tensor_entry(tensor) for key, tensor in tensors.items()}
        return choose(entries, load, options)


def _tensor_entry(tensor: dict[str, Any]) -> Entry:
    shape, kind = tuple(map(abs, tensor["shape"])), tensor["dtype"]
    if kind in _TENSOR_TYPES:
        return Entry(shape, np.dtype(_TENSOR_TYPES[kind]))
    flaw = f"has the type {quote(kind)}, which is not read: save it as float16 or float32"
    return Entry(shape, np.dtype("V1"), flaw)


def _npy_header(stream: IO[bytes]) -> tuple[Entry, bool]:
    """With whether the values are stored column by column."""
    with library_faults("npy"):
        if np.lib.format.read_magic(stream) == (1, 0):
            shape, fortran_order, dtype = np.lib.format.read_array_header_1_0(stream)
        else:
            shape, fortran_order, dtype = np.lib.format.read_array_header_2_0(stream)
    if any(size < 0 for size in shape):
        raise ReadError(f"the header is damaged: it claims the shape {shape}")
    return Entry(shape, dtype), fortran_order
