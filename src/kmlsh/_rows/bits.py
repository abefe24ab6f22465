"""Rows of bits. However they were given, they are held as 32-bit words, padded with zeros."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from kmlsh._base import frames
from kmlsh._base.arrays import Doubles, Matrix, Numbers, slices
from kmlsh._base.checks import check_bits
from kmlsh._base.limits import MAX_DIM

KINDS = ("bool", "uint8", "uint16", "uint32", "uint64", "int64")
_FEWEST_FLAGS = 65  # columns; so many unsigned ones that hold only 0 and 1 are no packed bits
_MOVED_ALIKE = 32  # rows, whose bits are flipped in the same order


class Packing(NamedTuple):
    """How a user's rows hold their bits: one in each column, or packed into integers."""

    kind: str
    n_columns: int

    @classmethod
    def of(cls, name: str, data: Any) -> tuple[Numbers, "Packing"]:
        """The rows as words, which may share memory with `data`, and the form that they had."""
        rows = check_bits(name, data)
        if rows.ndim == 1 and rows.dtype.kind in "iu" and rows.itemsize == 8:
            rows = rows[:, None]
        if rows.ndim != 2 or not rows.shape[1]:
            raise ValueError(
                f"{name} must have the shape (rows, columns), or be 64-bit hashes; got "
                f"{rows.shape} of {rows.dtype}"
            )
        kind, count = rows.dtype.name, rows.shape[1]
        if rows.dtype.kind == "u":
            kind = "bool" if count >= _FEWEST_FLAGS and rows.max(initial=0) == 1 else kind
        elif (kind, count) != ("int64", 1):
            kind = "bool"
        packing = cls(kind, count)
        if packing.n_bits > MAX_DIM:
            raise ValueError(f"{name} has {packing.n_bits:,} bits a row; the limit is {MAX_DIM:,}")
        return packing._words(name, rows), packing

    @property
    def n_bits(self) -> int:
        return self.n_columns * (1 if self.kind == "bool" else 8 * np.dtype(self.kind).itemsize)

    @property
    def n_words(self) -> int:
        return -(-self.n_bits // 32)

    def __str__(self) -> str:
        return f"(rows, {self.n_columns}) of {self.kind}"

    def words(self, name: str, data: Any, labels: Sequence[str] = ()) -> Numbers:
        """Of further rows, or of one bare row. `np.packbits` of bool columns is as good as they."""
        rows = check_bits(name, data, labels, self.n_columns)
        if rows.ndim < 2:
            lone = rows.size and self.n_columns > 1
            rows = rows.reshape(1, -1) if lone else rows.reshape(-1, self.n_columns)
        form, count = self, rows.shape[1]
        if rows.dtype == bool and self.kind == "uint8" and -(-count // 8) == self.n_columns:
            form = Packing("bool", count)
        elif rows.dtype == np.uint8 and self.kind == "bool" and -(-self.n_bits // 8) == count:
            spare = np.uint8((1 << -self.n_bits % 8) - 1)
            form = self if (rows[:, -1] & spare).any() else Packing("uint8", count)
        is_packed = rows.dtype.kind in "iu" or not len(rows)
        if rows.ndim > 2 or count != form.n_columns or not (is_packed or form.kind == "bool"):
            raise ValueError(
                f"{name} is {rows.shape} of {rows.dtype}, but the stored bits are {self}"
            )
        if labels:
            given = frames.coordinate_labels(data, labels, count)
            rows = frames.in_order(name, rows, given, labels)
        return form._words(name, rows)

    def rows(self, words: Numbers) -> Matrix:
        """The inverse of `words`."""
        packed = np.ascontiguousarray(words.view(np.uint8)[:, : -(-self.n_bits // 8)])
        if self.kind == "bool":
            return np.unpackbits(packed, axis=1, count=self.n_bits).view(bool)
        return packed.view(self.kind)

    def _words(self, name: str, rows: Matrix) -> Numbers:
        if self.kind == "bool":
            packed = np.empty((len(rows), -(-self.n_bits // 8)), np.uint8)
            for part in slices(len(rows), max(1, (1 << 20) // self.n_bits)):
                packed[part] = np.packbits(_flags(name, rows[part], part.start), axis=1)
        else:
            kind = np.dtype(self.kind)
            if rows.itemsize != kind.itemsize:
                narrow = rows.astype(kind)
                _refuse(name, rows, narrow != rows, 0, f"the stored bits are {self}")
                rows = narrow
            packed = np.ascontiguousarray(rows).view(np.uint8)
        if spare := -packed.shape[1] % 4:
            packed = np.pad(packed, ((0, 0), (0, spare)))
        return np.require(packed.view(np.uint32), requirements="A")


def _flags(name: str, rows: Matrix, first_row: int) -> Matrix:
    if rows.dtype == bool:
        return rows
    flags: Matrix = rows == 1
    rule = "bits must be 0 or 1, or else be packed into an unsigned type, as by .view(np.uint8)"
    _refuse(name, rows, ~flags & (rows != 0), first_row, rule)
    return flags


def _refuse(name: str, rows: Matrix, odd: Matrix, first_row: int, rule: str) -> None:
    if odd.any():
        row, column = np.argwhere(odd)[0]
        place = f"at row {first_row + row}, column {column}"
        raise ValueError(f"{name} has {rows[row, column]} {place}; {rule}")


def distances(a: Numbers, b: Numbers, of_union: bool) -> Doubles:
    """Between rows that broadcast: the bits that differ, or their share of those in either."""
    differing: Doubles = np.bitwise_count(a ^ b).sum(axis=-1, dtype=np.float64)
    return (
        differing / np.maximum(np.bitwise_count(a | b).sum(axis=-1), 1) if of_union else differing
    )


def moved(
    rows: Numbers, goals: Numbers, radius: float, of_union: bool, rng: np.random.Generator
) -> Numbers:
    """Each row with as many of its goal's bits as leave it within the radius."""
    result = np.empty_like(rows)
    for part in slices(len(rows), _MOVED_ALIKE):
        own, order = _unpacked(rows[part]), rng.permutation(32 * rows.shape[1])
        differing = _unpacked(rows[part] ^ goals[part])[:, order]
        gone = np.cumsum(differing, axis=1, dtype=np.float64)
        if of_union:
            gained = np.cumsum(differing & ~own[:, order], axis=1)
            gone /= np.maximum(own.sum(axis=1, keepdims=True) + gained, 1)
        own[:, order] ^= differing & (gone <= radius)
        result[part] = _packed(own)
    return result


def blended(parts: Sequence[Numbers], rng: np.random.Generator) -> Numbers:
    """Each bit comes from one of the parts, by lot."""
    result = parts[0]
    for count, part in enumerate(parts[1:], 2):
        taken = _packed(rng.integers(count, size=_unpacked(part).shape, dtype=np.uint8) == 0)
        result = result & ~taken | part & taken
    return result


def _unpacked(words: Numbers) -> Matrix:
    return np.unpackbits(words.view(np.uint8), axis=1).view(bool)


def _packed(flags: Matrix) -> Numbers:
    return np.packbits(flags, axis=1).view(np.uint32)
