"""An index at one moment. It never changes: searches need no lock, failed updates no undo."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kmlsh._base.arrays import Flags, Longs, Matrix, lazy, offsets_from, runs
from kmlsh._base.checks import check_ids
from kmlsh._base.workers import Workers
from kmlsh._recall.estimate import Recall
from kmlsh._rows.codec import Codec
from kmlsh._rows.scaling import Scaling
from kmlsh._rows.store import Store, encode_store
from kmlsh._rows.vectors import Vectors
from kmlsh._tables.search import AnySearcher
from kmlsh._tables.searcher import Probing, Question, Searcher
from kmlsh._tables.table import Table
from kmlsh._tables.walker import Links, Walker

_STALE_SHARE = 0.2  # of the planned rows, added or removed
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


@dataclass(frozen=True)
class Promise:
    """The recall that an index was built for, and what the audit measured."""

    target: float
    question: Question
    recall: Recall
    n_rows: int
    n_changed: int = 0
    few_rows: int = 0  # if a filter or removals leave no more, scanning them all costs no more

    def current_recall(self) -> Recall:
        stale = not self.recall.exact and self.n_changed > _STALE_SHARE * self.n_rows
        return replace(self.recall, stale=stale)


@dataclass(frozen=True)
class Snapshot:
    codec: Codec
    vectors: Vectors
    coded: Store | None  # walks need no byte codes, so a linked index makes them on first use
    tables: tuple[Table, ...]
    probing: Probing
    ids: Longs
    next_id: int  # above every id that the index has ever held
    seed: int
    names: Names | None = None
    promise: Promise | None = None
    columns: tuple[str, ...] = ()  # the coordinates' labels, if they came from a table
    scaling: Scaling | None = None  # that the stored rows have had, and that new ones get
    alive: Flags | None = None  # None if no removed row is still stored
    n_removed: int = 0
    links: Links | None = None

    def __len__(self) -> int:
        return len(self.ids) - self.n_removed

    @lazy
    def store(self) -> Store:
        if self.coded is not None:
            return self.coded
        return encode_store(self.vectors, self.codec, Workers(1))

    def with_store(self, store: Store) -> "Snapshot":
        return replace(self, codec=store.codec, vectors=store.vectors, coded=store)

    @lazy
    def searcher(self) -> AnySearcher:
        return self.among(self.alive, len(self))

    def among(self, allowed: Flags | None, n_rows: int) -> AnySearcher:
        """The index's own search of these rows."""
        promise = self.promise
        if promise is not None and n_rows <= promise.few_rows:
            return Searcher.brute_force(self.store, allowed, self.ids)
        if self.links is None:
            return self.probed(self.probing, allowed)
        guide = self.codec, self.tables[0].tree
        return Walker(self.links, self.vectors, n_rows, self.alive, allowed, self.ids, guide)

    def probed(self, probing: Probing, allowed: Flags | None) -> Searcher:
        return Searcher(self.store, self.tables, probing, allowed, self.ids)

    def live_rows(self) -> Longs:
        return np.arange(len(self.ids)) if self.alive is None else np.flatnonzero(self.alive)

    def rows_with(self, ids: Longs) -> Flags:
        """A mask of the live rows that have one of these ids."""
        mask = np.isin(self.ids, ids).view(np.uint8)
        return mask if self.alive is None else mask & self.alive

    def rows_of(self, given: Any) -> Longs:
        """The live row of each id, in the shape of the ids."""
        nested = isinstance(given, list | tuple) and given and not np.isscalar(given[0])
        if (nested or hasattr(given, "shape")) and np.ndim(given) > 1:
            return self.rows_of(np.ravel(given)).reshape(np.shape(given))
        ids = check_ids("ids", given)
        rows, sorted_ids = self._by_id
        places = np.searchsorted(sorted_ids, ids)
        known = places < len(rows)
        known[known] = sorted_ids[places[known]] == ids[known]
        if not known.all():
            raise UnknownIdError(ids[~known])
        return rows[places]

    def ids_named(self, names: list[str]) -> list[tuple[str, list[int]]]:
        if self.names is None and names:
            raise ValueError("the index has no names")
        if unknown := [name for name in names if name not in self._by_name]:
            raise UnknownNameError(f"no row is named {unknown[0]!r:.60}")
        return [(name, self._by_name[name]) for name in names]

    @lazy
    def _by_name(self) -> dict[str, list[int]]:
        assert self.names is not None
        (rows, ids), found = self._by_id, dict[str, list[int]]()
        for name, number in zip(self.names.decode(rows), ids.tolist(), strict=True):
            found.setdefault(name, []).append(number)
        return found

    @lazy
    def _by_id(self) -> tuple[Longs, Longs]:
        rows = self.live_rows()
        rows = rows[np.argsort(self.ids[rows])]
        return rows, self.ids[rows]


class UnknownNameError(KeyError, ValueError):
    def __str__(self) -> str:
        return str(self.args[0])


class UnknownIdError(KeyError, ValueError):
    def __init__(self, ids: Longs) -> None:
        super().__init__(ids)

    def __str__(self) -> str:
        ids = self.args[0]
        others = f" (nor are {len(ids) - 1} others of those given)" if len(ids) > 1 else ""
        return f"the id {ids[0]} is not in the index{others}"
