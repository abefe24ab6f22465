"""Self-joins, cell by cell: each cell with itself, and with its guests. See cell_join.hpp."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import count, pairwise
from typing import NamedTuple

import numpy as np

from kmlsh import _native
from kmlsh._base.arrays import (
    Doubles,
    Flags,
    Mask,
    Matrix,
    Numbers,
    aligned_empty,
    roots_of,
    slices,
)
from kmlsh._base.workers import Workers
from kmlsh._rows.store import Store
from kmlsh._tables.search import BATCH_HITS, Triples, until_they_fit
from kmlsh._tables.searcher import Searcher
from kmlsh._tables.table import CellLists

CELL_ROWS = 400
_STEADY_TABLES = 24  # after these, cells grow, since the pairs that are left are hard ones
_MOST_AT_ONCE = 16  # tables that are made ahead, one a thread
_SHARE_ROWS, _CLUMP_SHARE_ROWS, _SHARES_A_THREAD = 32_768, 2_048, 6
_OFFERING_ROWS = 131_072  # their offers are held at once
_WATCHED_ROWS = 32_768
_VACANT = np.iinfo(np.uint64).max
FOR_GOOD = 2**31  # votes; no row gathers so many
_MET, _ASKS = 1, 2  # roles


def stored_rows(store: Store) -> _native.StoredRows:
    return Searcher.brute_force(store).native.rows


def split_table(
    store: Store, least_rows: int, radius: float | None, seed: int, number: int, workers: Workers
) -> CellLists:
    """A tree (see splitting.hpp). It depends only on the seed and its number."""
    growth = (1 + 1 / _STEADY_TABLES) ** min(max(number - _STEADY_TABLES, 0), 400)
    size = int(min(max(CELL_ROWS, least_rows) * growth, len(store) + 1))
    lot = int(np.random.SeedSequence([seed, number]).generate_state(1, np.uint64)[0])
    reach = -1.0 if radius is None else radius
    return CellLists(*_native.split_rows(stored_rows(store), size, reach, lot, workers.cancelled))


def split_tables(
    store: Store, least_rows: int, radius: float | None, seed: int, workers: Workers, start: int = 0
) -> Iterator[CellLists]:
    """Ever more of them."""
    at_once = min(workers.threads, _MOST_AT_ONCE)
    split = partial(split_table, store, least_rows, radius, seed, workers=workers)
    for first in count(start, at_once):
        yield from workers.map(split, range(first, first + at_once))


def pairs_a_row(table: CellLists) -> float:
    sizes = np.diff(table.offsets).astype(np.float64)
    return float((sizes * sizes).sum() / sizes.sum() / 2)


class _Share(NamedTuple):
    """The rows at some places of `table` meet their own cells, or those of the `hosts`."""

    table: CellLists
    hosts: CellLists | None
    start: int
    stop: int

    def native(
        self, rows: _native.StoredRows, roles: Flags | None, workers: Workers
    ) -> _native.Share:
        table, hosts = self.table, self.hosts
        assert table.members is not None
        starts, met = (None, None) if hosts is None else (hosts.offsets, hosts.members)
        cells, places = (table.offsets, table.members), (self.start, self.stop)
        return _native.Share(rows, *cells, starts, met, *places, roles, workers.cancelled)


def _shares(table: CellLists, hosts: CellLists | None, workers: Workers) -> list[_Share]:
    """Runs of whole cells. Each has less work than the last, so that the threads end together."""
    sizes = np.diff(table.offsets).astype(np.float64)
    work = np.cumsum(sizes * (np.diff((hosts or table).offsets) + CELL_ROWS))
    n_shares = max(int(sizes.sum()) // _SHARE_ROWS, _SHARES_A_THREAD * workers.threads)
    ends = np.searchsorted(work, work[-1] * (1 - np.linspace(0, 1, n_shares + 1)[1:-1] ** 2)) + 1
    cuts = np.unique([0, *table.offsets[ends], table.offsets[-1]]).tolist()
    return [_Share(table, hosts, *places) for places in pairwise(cuts)]


def list_length(k: int) -> int:
    """Rounding reorders near ties, so spare rows are kept. Lists fill cache lines."""
    return max(k + k // 4 + 2, 8) // 4 * 4 + 3


def wave_shift(length: int) -> int:
    """A wave has one row in two to this power. Longer lists overlap more, so fewer are needed."""
    return max(length.bit_length() - 2, 2)


class Ranking(NamedTuple):
    """Codes by which lists go. Keys under `trusted` are too coarse for that."""

    store: Store
    trusted: int


class NearestLists:
    """The nearest rows so far of every row; see nearest_lists.hpp.

    They are filled by one ranking, which may have short codes, and ranked again by the `full` one.
    """

    def __init__(self, filling: Ranking, full: Ranking, k: int, length: int = 0) -> None:
        self.length = max(length, list_length(k))
        self._rows = stored_rows(filling.store)
        self._full_rows = None if filling is full else stored_rows(full.store)
        self._filling, self._full, self._k = filling, full, k
        self._words = aligned_empty((len(full.store), 1 + self.length), np.uint64)
        self._words[:] = np.array([0] + [_VACANT] * self.length, np.uint64)
        self._shift, self._n_waves = wave_shift(self.length), 0
        self._enough_votes = FOR_GOOD
        self._roles: Flags | None = None

    def join_clump(self, rows: Numbers, workers: Workers) -> None:
        """All pairs of these rows. The cuts are fixed, since each share zooms in for itself."""
        cell = CellLists(np.array([0, len(rows)]), rows)
        parts = slices(len(rows), _CLUMP_SHARE_ROWS)
        self._run([_Share(cell, None, part.start, part.stop) for part in parts], workers)

    def finish(self, rows: Numbers) -> None:
        """These rows do not search again."""
        if self._roles is None:
            self._roles = np.full(len(self._words), _ASKS, np.uint8)
        self._roles[rows], self._words[rows, 0] = _MET, FOR_GOOD

    def join(self, table: CellLists, enough_votes: int, workers: Workers, depth: int = 0) -> None:
        """Rows with `enough_votes` are finished: they are still found, but do not search.

        With a `depth`, a list takes a row only among its first so many.
        """
        assert table.members is not None
        self._enough_votes, self._order = enough_votes, table.members
        self._run(_shares(table, None, workers), workers, min(depth or self.length, self.length))

    def join_guests(self, hosts: CellLists, waves: Iterable[CellLists], workers: Workers) -> None:
        for guests in waves:
            self._run(_shares(guests, hosts, workers), workers)

    def join_neighbourhoods(self, workers: Workers) -> None:
        """Those of the next wave of rows; see neighbourhoods.hpp."""
        n_rows, lists = len(self._words), (self._rows, self._native())
        wave = (*lists, self._n_waves, self._shift)
        self._n_waves += 1
        parts = slices(n_rows, _SHARE_ROWS)
        offsets = np.zeros((n_rows >> self._shift) + 2, np.int64)

        def find_listers(room: Numbers | None) -> None:
            workers.map(
                lambda part: _native.find_listers(*wave, part.start, part.stop, offsets, room),
                parts,
                brief=True,
            )

        def join(rows: Numbers) -> Numbers:
            return _native.join_neighbourhoods(*wave, rows, offsets, listers, workers.cancelled)

        find_listers(None)
        listers = np.empty(np.cumsum(offsets, out=offsets)[-1], np.uint32)
        find_listers(listers)
        for batch in slices(n_rows, _OFFERING_ROWS):  # cell by cell, for the cache
            offers = workers.map(join, np.array_split(self._order[batch], 4 * workers.threads))
            workers.map(lambda some: _native.take_offers(*lists, some), offers, brief=True)

    def watched(self) -> Matrix:
        """The k-th entries of some rows. One changes whenever its row finds a nearer one."""
        return self._words[:: len(self._words) // _WATCHED_ROWS + 1, self._k].copy()

    def _run(self, shares: list[_Share], workers: Workers, depth: int | None = None) -> None:
        """Without a `depth`, shares may have rows in common, and so lock their lists."""
        how = self._native(), depth or self.length, depth is None
        workers.map(lambda s: s.native(self._rows, self._roles, workers).nearest(*how), shares)

    def _native(self) -> _native.NearestLists:
        return _native.NearestLists(self._words, self._k, self._filling.trusted, self._enough_votes)

    def _finalists(self, rows: Numbers) -> Numbers:
        full = self._full_rows, self._full.trusted
        return _native.pick_finalists(self._rows, self._native(), rows, *full)

    def so_far(self, of: slice) -> tuple[Numbers, Matrix]:
        """Rows and their squared lengths. The row itself, at NaN, fills the room that is left."""
        halves = self._words[of, 1:].view(np.uint32)
        rows, squares = (halves[:, half::2] for half in (0, 1))
        own = np.arange(*of.indices(len(self._words)), dtype=np.uint32)[:, None]
        return np.where(rows == np.iinfo(np.uint32).max, own, rows), squares.view(np.float32)

    def balls(self) -> Doubles:
        """Each row's k-th distance so far, in steps; the largest of them for a row without one."""
        keys = (self._words[:, self._k] >> np.uint64(32)).astype(np.uint32).view(np.float32)
        balls = self._full.store.codec.metric.lengths(keys).astype(np.float64)
        return np.nan_to_num(balls, nan=float(np.fmax.reduce(balls, initial=0)))

    def try_out(self, rows: Numbers, workers: Workers) -> Doubles:
        """The distances that `graph` would give these rows."""

        def measure(part: Numbers) -> Doubles:
            return _native.measure_finalists(self._rows, part, self._finalists(part), self._k)[0]

        parts = np.array_split(rows, min(workers.threads, 8))
        return np.concatenate(workers.map(measure, parts, brief=True))

    def graph(self, workers: Workers) -> tuple[Doubles, Numbers]:
        """This ends the lists. A row that has met fewer than k others has infinite distances.

        Rows are numbered as their vectors are.
        """
        order, k = self._order, self._k  # cell by cell, so that their neighbours are in the cache
        parts = slices(len(order), max(1, 25_000 // k))
        finalists = np.empty((len(order), self.length), np.uint32)

        def pick(part: slice) -> None:
            finalists[part] = self._finalists(order[part])

        workers.map(pick, parts, brief=True)
        del self._words  # to make room for the result
        distances, ids = np.empty((len(order), k)), np.empty((len(order), k), np.uint32)

        def measure(part: slice) -> None:
            rows = order[part]
            found = _native.measure_finalists(self._rows, rows, finalists[part], k)
            places = self._full.store.vectors.places_of(rows)
            distances[places], ids[places] = found

        workers.map(measure, parts, brief=True)
        return distances, ids


# Waves of these rows, or of all, listed under the cells that they visit. One is held at a time.
Guests = Callable[[Flags | None, Workers], Iterator[CellLists]]


@dataclass(frozen=True)
class CellPairs:
    """The pairs within a radius that share a cell in some table, or meet as guest and host."""

    store: Store
    radius: float
    tables: Sequence[CellLists]
    labels: Numbers  # (rows, tables)
    guests: Guests | None  # in the cells of the only table

    @classmethod
    def of(
        cls, store: Store, radius: float, tables: Sequence[CellLists], guests: Guests | None = None
    ) -> "CellPairs":
        labels = np.empty((len(store), len(tables)), np.uint32)
        for part in slices(len(store), 16_384):
            labels[part] = np.transpose([table.labels[part] for table in tables])
        return cls(store, radius, [CellLists(t.offsets, t.members) for t in tables], labels, guests)

    def holding_guests(self, workers: Workers) -> "CellPairs":
        """For several passes: routes the guests once, unless they outweigh the vectors."""
        waves, room = [], self.store.vectors.given.nbytes
        for wave in self.guests(None, workers) if self.guests else ():
            if (room := room - 4 * int(wave.offsets[-1])) < 0:
                return self
            waves.append(wave)
        return replace(self, guests=lambda *_: iter(waves))

    def _turns(self, roles: Flags | None, workers: Workers) -> Iterator[tuple[int, list[_Share]]]:
        """Shares that may run at once, after how many tables."""
        yield from ((i, _shares(table, None, workers)) for i, table in enumerate(self.tables))
        for wave in self.guests(roles, workers) if self.guests else ():
            yield 0, _shares(wave, self.tables[0], workers)

    def pairs(
        self,
        workers: Workers,
        asking: Mask | None = None,
        met: Mask | None = None,
        batch_pairs: int = BATCH_HITS,
    ) -> Iterator[Triples]:
        """Each pair once, in batches: of all rows, of those `asking`, or of one with a `met`.

        Then the asking row is on the left, and otherwise the lower one.
        """
        rows, roles = stored_rows(self.store), _roles(asking, met)

        def search(task: tuple[int, _Share]) -> Triples | None:
            earlier, share = task
            most = batch_pairs if share.stop - share.start > 1 else 1 << 62
            try:
                a, b, distances = share.native(rows, roles, workers).within(
                    self.radius, self.labels, earlier, met is not None, most
                )
            except _native.TooManyHits:
                return None
            if met is None:
                return Triples(np.minimum(a, b), np.maximum(a, b), distances)
            return Triples(np.where(met[a], b, a), np.where(met[a], a, b), distances)

        def split(task: tuple[int, _Share]) -> list[tuple[int, _Share]]:
            earlier, share = task
            cuts = np.unique(np.linspace(share.start, share.stop, 9).astype(int)).tolist()
            return [(earlier, share._replace(start=a, stop=b)) for a, b in pairwise(cuts)]

        for earlier, shares in self._turns(roles, workers):
            tasks = [(earlier, share) for share in shares]
            yield from until_they_fit(partial(workers.stream, search), split, tasks)

    def count(self, weights: Doubles, enough: float, workers: Workers) -> Doubles:
        """The weight of each row's neighbours; it may stop short once that is `enough`."""
        totals, weights = np.zeros(len(self.store)), np.minimum(weights, enough)
        # Multiples of this add up exactly, in whatever order the threads come.
        grain = 2 * np.spacing(np.abs(weights).sum())
        how = np.ceil(weights / grain) * grain, enough, totals
        self._each(lambda share, i: share.count(self.radius, self.labels, i, *how), None, workers)
        return totals

    def merge(self, workers: Workers, among: Mask | None = None) -> Numbers:
        """For each row, one that stands for all which chains of pairs `among` these lead it to."""
        parents = np.arange(len(self.store), dtype=np.uint32)
        self._each(lambda share, _: share.merge(self.radius, parents), _roles(among, None), workers)
        return roots_of(parents)

    def _each(
        self, work: Callable[[_native.Share, int], None], roles: Flags | None, workers: Workers
    ) -> None:
        rows = stored_rows(self.store)
        for earlier, shares in self._turns(roles, workers):
            tasks = [(share.native(rows, roles, workers), earlier) for share in shares]
            workers.map(lambda task: work(*task), tasks)


def _roles(asking: Mask | None, met: Mask | None) -> Flags | None:
    if asking is None:
        return None
    return np.where(asking, _ASKS, 0 if met is None else met * _MET).astype(np.uint8)
