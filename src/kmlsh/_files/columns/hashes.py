"""Columns that hold a hash or a fingerprint in each cell, and how each spells its bits."""

import dataclasses
import re
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from kmlsh._base.labels import is_hash_label
from kmlsh._base.limits import EXACT_INTEGERS
from kmlsh._files.columns.cells import Column, incomplete_rows, is_text
from kmlsh._files.columns.spelling import HASH, Kind
from kmlsh._files.columns.wrappings import as_lists, is_binary, lists_of
from kmlsh._files.errors import FOR_HASHES, BadCell, ReadError, option, quote

_SAMPLE = 1_000
_HASH_DIGITS, _MOST_DECIMALS = 16, 20  # of 64 bits
_FLAGS = {"0", "1", "0.0", "1.0", "true", "false"}
_HEX, _DECIMAL = r"^(0[xX]|\\x)?[0-9a-fA-F]+$", r"^[-+]?[0-9]+$"


def _sample(column: Column) -> list[Any]:
    head = dataclasses.replace(column, kind=Kind.TEXT, values=column.values[:_SAMPLE])
    cells = head.only(~incomplete_rows([head])).values.to_pylist()
    return [cell.strip() if isinstance(cell, str) else cell for cell in cells]


def holds_hashes(column: Column) -> bool:
    """Whether most cells look like it. With a label that says so, short ones do too."""
    labelled, kind = is_hash_label(column.label or ""), column.values.type
    if pa.types.is_nested(kind) or not (cells := _sample(column)):
        return False
    if is_binary(kind):
        return len(set(map(len, cells))) == 1
    if is_text(column.values):
        spelt = re.compile(f"{_HEX}|{_DECIMAL}") if labelled else HASH
        cells = [cell for cell in cells if not cell.isdigit() or labelled or len(cell) > 14] or [""]
        return 2 * sum(spelt.fullmatch(cell) is not None for cell in cells) > len(cells)
    if pa.types.is_integer(kind) or pa.types.is_floating(kind):
        return labelled or max(map(abs, cells)) >= EXACT_INTEGERS
    return False


def refuse_hex(column: Column) -> None:
    """Hex digits are valid base64 too, where they would mean other bytes. Zeros are all A."""
    text = "".join(_sample(column)) if is_text(column.values) else ""
    if re.fullmatch("(?=.*[b-fB-F])(?=.*[0-9])[0-9a-fA-Fx]{16,}", text):
        raise ReadError(
            f"column {column.title} holds hex strings, and no coordinates; {FOR_HASHES}"
        )


def with_spelling(column: Column, dtype: str | None, *, is_lone: bool) -> Column:
    """A column that is chosen for its bits, marked with their spelling unless they are numbers."""
    kind = column.values.type
    if is_binary(kind):
        spelling = "bytes"
    elif pa.types.is_nested(kind) or column.kind in (Kind.VECTOR, Kind.RUN):
        return column
    elif dtype in ("hex", "uint64"):
        spelling = dtype
    elif dtype is not None or not (is_lone or (holds_hashes(column) and not _holds_flags(column))):
        return column
    else:
        spelling = _spelling_of(column) if is_text(column.values) else "uint64"
    return dataclasses.replace(column, kind=Kind.PACKED, spelling=spelling)


def _holds_flags(column: Column) -> bool:
    return {str(cell).lower() for cell in _sample(column)} <= _FLAGS


def _spelling_of(column: Column) -> str:
    cells = _sample(column)
    lengths, text = set(map(len, cells)), "".join(cells)
    if not re.fullmatch("[-+0-9]*", text):
        return "uint64" if "." in text or not re.search("[a-fA-F]", text) else "hex"
    if max(lengths, default=0) > _MOST_DECIMALS:
        return "hex" if text.strip("01") else "flags"
    if len(lengths) == 1 and 1 < lengths.pop() <= _HASH_DIGITS:
        raise ReadError(
            f"the hashes in column {column.title} may be hex or decimal; pass "
            f"{option('dtype', 'hex')} or {option('dtype', 'uint64')}"
        )
    return "uint64"


def as_bit_lists(column: Column) -> Column:
    """Lists of unsigned integers. A hash of up to 64 bits is one, however it is spelt."""
    if column.spelling == "bytes":
        return as_lists(column, "uint8")
    missing = incomplete_rows([column])
    present, read = column.only(~missing), _READERS[column.spelling]
    lengths = np.zeros(len(missing), np.int64)
    try:
        flat, lengths[~missing] = read(present)
    except BadCell as fault:
        fault.row = int(np.flatnonzero(~missing)[fault.row])
        raise
    return dataclasses.replace(column, kind=Kind.VECTOR, values=lists_of(lengths, flat, missing))


def _matching(column: Column, pattern: str, what: str) -> list[str]:
    cells = pc.utf8_trim_whitespace(column.values.cast(pa.large_string()))
    if (row := pc.index(pc.match_substring_regex(cells, pattern), False).as_py()) >= 0:
        raise BadCell(row, column.title, f"{quote(cells[row].as_py())} is not {what}")
    return list(pc.replace_substring_regex(cells, r"^(0[xX]|\\x)", "").to_pylist())


def _from_hex(column: Column) -> tuple[NDArray[Any], Any]:
    cells = _matching(column, _HEX, "hex")
    if 2 * sum(len(cell) <= _HASH_DIGITS for cell in cells) > len(cells):
        for row, cell in enumerate(cells):
            if len(cell) > _HASH_DIGITS:
                raise BadCell(row, column.title, f"{quote(cell)} is longer than the other hashes")
        return np.array([int(cell, 16) for cell in cells], np.uint64), 1
    even = [cell.zfill(len(cell) + len(cell) % 2) for cell in cells]
    return np.frombuffer(bytes.fromhex("".join(even)), np.uint8), [len(cell) // 2 for cell in even]


def _from_flags(column: Column) -> tuple[NDArray[Any], Any]:
    cells = _matching(column, "^[01]+$", "a string of 0 and 1")
    return np.frombuffer("".join(cells).encode(), np.uint8) & 1, list(map(len, cells))


def _from_integers(column: Column) -> tuple[NDArray[Any], Any]:
    """Databases have only signed integers, so a hash with its top bit set may be negative."""
    whole = "a whole hash; if it was saved as a float, its last digits are lost"
    if pa.types.is_integer(column.values.type):
        values = column.values.to_numpy()
        return values.view(f"u{values.itemsize}").astype(np.uint64), 1
    if pa.types.is_floating(column.values.type):
        values = column.values.to_numpy().astype(np.float64)
        if (odd := (values % 1 != 0) | (np.abs(values) >= EXACT_INTEGERS)).any():
            raise BadCell(int(odd.argmax()), column.title, f"{values[odd][0]:g} is not {whole}")
        return values.astype(np.int64).view(np.uint64), 1
    numbers = [int(cell[:40]) for cell in _matching(column, _DECIMAL, whole)]
    for row, number in enumerate(numbers):
        if not -(2**63) <= number < 2**64:
            raise BadCell(row, column.title, "it has more than 64 bits; save such hashes as hex")
    return np.array([number % 2**64 for number in numbers], np.uint64), 1


_READERS = {"hex": _from_hex, "flags": _from_flags, "uint64": _from_integers}


def as_bits(vectors: NDArray[Any], columns: list[Column], dtype: str | None) -> NDArray[Any]:
    """A table's values as bool columns or packed integers. Text has neither type of its own."""
    if not vectors.size or any(column.spelling not in ("", "flags") for column in columns):
        return vectors
    if dtype in ("uint8", "int8"):
        with np.errstate(invalid="ignore"):
            narrow = vectors.astype(dtype)
        odd, rule = narrow != vectors, f"is no {dtype}"
    else:
        narrow = vectors == 1
        odd = ~narrow & (vectors != 0)
        if vectors.dtype.kind == "u" and odd.any():
            return vectors
        rule = f"is no bit; if each value is 8 packed bits, pass {option('dtype', 'uint8')}"
    if odd.any():
        row, place = np.argwhere(odd)[0]
        title = columns[place if len(columns) == vectors.shape[1] else 0].title
        raise ReadError(f"row {row + 1}, column {title}: {vectors[row, place]:g} {rule}")
    return narrow if narrow.dtype == bool else narrow.view(np.uint8)
