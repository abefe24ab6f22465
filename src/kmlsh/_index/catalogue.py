"""The stored rows' ids and names, and the look-ups that lead back from those to rows."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from kmlsh._base.arrays import Flags, Longs, Matrix, Numbers, offsets_from, runs

_ERRORS = "surrogatepass"  # file names may hold lone surrogates
_RUN_RATIO = 16  # a run is merged into the one before, unless that is so many times as long
_HASHED_AT_ONCE = 1 << 16
_NO_ROW = np.iinfo(np.uint32).max


def checked_names(names: Iterable[str]) -> list[str]:
    if isinstance(names, str | bytes) or not isinstance(names, Iterable):
        raise TypeError(f"names must be a sequence of strings; got {names!r:.60}")
    listed = names.to_pylist() if hasattr(names, "to_pylist") else list(names)
    for row, name in enumerate(listed):
        if not isinstance(name, str):
            raise TypeError(f"names must be strings; got {name!r:.60} at row {row}")
    return listed


@dataclass(frozen=True)
class Names:
    """Row r is named text[offsets[r]:offsets[r + 1]]."""

    text: Flags
    offsets: Longs

    @classmethod
    def of(cls, names: Iterable[str], count: int) -> "Names":
        encoded = [name.encode("utf-8", _ERRORS) for name in checked_names(names)]
        if len(encoded) != count:
            raise ValueError(f"names has {len(encoded)} entries, but there are {count} rows")
        lengths = np.fromiter(map(len, encoded), np.int64, count)
        return cls(np.frombuffer(b"".join(encoded), np.uint8), offsets_from(lengths))

    @classmethod
    def blank(cls, count: int) -> "Names":
        return cls(np.empty(0, np.uint8), np.zeros(count + 1, np.int64))

    def take(self, rows: Matrix) -> "Names":
        starts = self.offsets[rows]
        lengths = self.offsets[1:][rows] - starts
        if lengths.min(initial=0) < 0 or lengths.max(initial=0) > len(self.text):
            raise ValueError("the index is damaged: its names are out of place")
        return Names(self.text.take(runs(starts, lengths), mode="clip"), offsets_from(lengths))

    def decode(self, rows: slice | Matrix) -> list[str]:
        text = self.text.data
        spans = zip(self.offsets[:-1][rows].tolist(), self.offsets[1:][rows].tolist(), strict=True)
        return [str(text[start:end], "utf-8", _ERRORS) for start, end in spans]

    def encoded(self, rows: slice) -> list[bytes]:
        """Of one or more rows. They are split at a byte that UTF-8 never has, for speed."""
        offsets = self.offsets[rows.start : rows.stop + 1]
        text = np.insert(self.text[offsets[0] : offsets[-1]], offsets[1:-1] - offsets[0], 0xFF)
        return text.tobytes().split(b"\xff")


class _Run(NamedTuple):
    keys: Longs  # ascending
    rows: Numbers

    @classmethod
    def of(cls, keys: Longs, rows: Numbers) -> "_Run":
        order = np.argsort(keys)
        return cls(keys[order], rows[order])

    def merged(self, other: "_Run") -> "_Run":
        keys, rows = np.append(self.keys, other.keys), np.append(self.rows, other.rows)
        order = keys.argsort(kind="stable")  # which merges two runs in one pass
        return _Run(keys[order], rows[order])


class Lookup:
    """Rows by an integer, in a few sorted runs, so that entering new rows costs what those cost.

    Catalogues that differ only in how many rows they have share one. Whichever is asked first
    enters the rows that are missing, and each passes over those that came after its time.
    """

    def __init__(self, runs: tuple[_Run, ...] = ()) -> None:
        self._runs = runs  # replaced and never changed, so threads need no lock

    def find(
        self, keys: Longs, n_rows: int, keys_of: Callable[[slice], Longs]
    ) -> tuple[Longs, Longs]:
        """A place in `keys`, and a row with that key, for all such among the first `n_rows`."""
        places, rows = [np.empty(0, np.int64)], [np.empty(0, np.int64)]
        self._runs = covering = self._covering(n_rows, keys_of)
        for run in covering:
            firsts = run.keys.searchsorted(keys)
            counts = run.keys.searchsorted(keys, "right") - firsts
            if counts.any():
                places.append(np.arange(len(keys)).repeat(counts))
                rows.append(run.rows[runs(firsts, counts)].astype(np.int64))
        found = np.concatenate(rows)
        return np.concatenate(places)[found < n_rows], found[found < n_rows]

    def _covering(self, n_rows: int, keys_of: Callable[[slice], Longs]) -> tuple[_Run, ...]:
        held = self._runs
        if (entered := sum(len(run.rows) for run in held)) >= n_rows:
            return held
        last = _Run.of(keys_of(slice(entered, n_rows)), np.arange(entered, n_rows, dtype=np.uint32))
        while held and len(held[-1].rows) < _RUN_RATIO * len(last.rows):
            held, last = held[:-1], held[-1].merged(last)
        return (*held, last)

    def taken(self, rows: Matrix, n_rows: int, keys_of: Callable[[slice], Longs]) -> "Lookup":
        """For the rows of which number r was rows[r]. One that was never asked stays unmade.

        This one stays as it is, since the update that brought the last rows may yet fail.
        """
        if not self._runs:
            return Lookup()
        whole, *others = self._covering(n_rows, keys_of)
        for run in others:
            whole = whole.merged(run)
        numbers = np.full(len(whole.rows), _NO_ROW, np.uint32)
        numbers[rows] = np.arange(len(rows))
        moved = numbers[whole.rows]
        return Lookup((_Run(whole.keys[moved != _NO_ROW], moved[moved != _NO_ROW]),))


@dataclass(frozen=True)
class Catalogue:
    """Of every stored row. A removed one stays, so an id may come again in a later row.

    Only the catalogue of a finished update may be asked, since its look-ups are shared.
    """

    ids: Longs
    names: Names | None = None
    by_id: Lookup = field(default_factory=Lookup)
    by_name: Lookup = field(default_factory=Lookup)  # by their hashes
    numbering: object = field(default_factory=object)  # the same while rows keep their numbers

    def taken(self, rows: Matrix) -> "Catalogue":
        return Catalogue(
            self.ids[rows],
            None if self.names is None else self.names.take(rows),
            self.by_id.taken(rows, len(self.ids), self.ids.__getitem__),
            Lookup()
            if self.names is None
            else self.by_name.taken(rows, len(self.ids), self._hashes),
        )

    def rows_with(self, ids: Longs) -> tuple[Longs, Longs]:
        """A place in `ids`, and a stored row with that id, for all such."""
        return self.by_id.find(ids, len(self.ids), self.ids.__getitem__)

    def newest_rows(self, ids: Longs) -> Longs:
        """The last row with each id, which is the only one that can be alive; or -1."""
        newest = np.full(len(ids), -1)
        np.maximum.at(newest, *self.rows_with(ids))
        return newest

    def rows_named(self, names: Sequence[str], alive: Flags | None) -> tuple[Longs, Longs]:
        """A place in `names`, and a live row of that name, for all such; by place and then id."""
        if self.names is None:
            return np.empty(0, np.int64), np.empty(0, np.int64)
        keys = _hashed([name.encode("utf-8", _ERRORS) for name in names])
        places, rows = self.by_name.find(keys, len(self.ids), self._hashes)
        if alive is not None:
            places, rows = places[alive[rows] > 0], rows[alive[rows] > 0]
        spelt = zip(places.tolist(), self.names.decode(rows), strict=True)
        same = np.array([names[place] == name for place, name in spelt], bool)
        places, rows = places[same], rows[same]
        order = np.lexsort((self.ids[rows], places))
        return places[order], rows[order]

    def _hashes(self, rows: slice) -> Longs:
        assert self.names is not None
        starts = range(rows.start, rows.stop, _HASHED_AT_ONCE)
        parts = (slice(start, min(start + _HASHED_AT_ONCE, rows.stop)) for start in starts)
        return np.concatenate([_hashed(self.names.encoded(part)) for part in parts])


def _hashed(names: list[bytes]) -> Longs:
    """Another process hashes differently, so these are never saved."""
    return np.fromiter(map(hash, names), np.int64, len(names))
