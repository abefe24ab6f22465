"""Rows' names, as one block of UTF-8 that can be memory-mapped."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from kmlsh._base.arrays import Flags, Longs, Matrix, offsets_from, runs

_ERRORS = "surrogatepass"  # file names may hold lone surrogates


@dataclass(frozen=True)
class Names:
    """Row r is named text[offsets[r]:offsets[r + 1]]."""

    text: Flags
    offsets: Longs

    @classmethod
    def of(cls, names: Iterable[str], count: int) -> "Names":
        if isinstance(names, str | bytes):
            raise TypeError(f"names must be a sequence of strings; got {names!r:.60}")
        encoded = []
        for row, name in enumerate(names):
            if not isinstance(name, str):
                raise TypeError(f"names must be strings; got {name!r:.60} at row {row}")
            encoded.append(name.encode("utf-8", _ERRORS))
        if len(encoded) != count:
            raise ValueError(f"names has {len(encoded)} entries, but there are {count} rows")
        lengths = np.fromiter(map(len, encoded), np.int64, count)
        return cls(np.frombuffer(b"".join(encoded), np.uint8), offsets_from(lengths))

    @classmethod
    def blank(cls, count: int) -> "Names":
        return cls(np.empty(0, np.uint8), np.zeros(count + 1, np.int64))

    def take(self, rows: Matrix) -> "Names":
        lengths = np.diff(self.offsets)[rows]
        if lengths.min(initial=0) < 0 or lengths.max(initial=0) > len(self.text):
            raise ValueError("the index is damaged: its names are out of place")
        text = self.text.take(runs(self.offsets[rows], lengths), mode="clip")
        return Names(text, offsets_from(lengths))

    def decode(self, rows: Longs) -> list[str]:
        text = self.text.data
        spans = zip(self.offsets[rows].tolist(), self.offsets[rows + 1].tolist(), strict=True)
        return [str(text[start:end], "utf-8", _ERRORS) for start, end in spans]
