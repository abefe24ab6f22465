"""Chooses each row's links: its nearest rows in the cells of m tables, thinned.

The same is done within nested samples of the rows. Their longer links lead from one group of
near-copies, or one topic, to the next. See thinning.hpp, and search/links.hpp for a list's layout.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from kmlsh import _native
from kmlsh._base.arrays import Flags, Longs, Matrix, Numbers, aligned_empty, lazy, slices
from kmlsh._base.workers import Workers
from kmlsh._joins.cells import NearestLists, Ranking, split_tables, stored_rows
from kmlsh._rows.codec import float_codec
from kmlsh._rows.metric import Metric
from kmlsh._rows.store import Store, encode_store
from kmlsh._rows.vectors import Vectors
from kmlsh._tables.walker import LIST_WORDS, MOST_LINKS, SPAN

_NEAREST = 22  # so that a row and its list fill one panel of the tile
# A row first chooses among its nearest, and then among those and the rows that chose it.
_FIRST_LINKS, _FIRST_WIDEST, _WIDEST = 20, 1.1, 1.44
_LONGER_LINKS, _RIVALS = 20, 7  # from the level above, which has one row in eight
_GROUP_ROWS, _TIGHT = 4, 0.3  # a group has so many within this share of their distance from a row
_SWAMPED, _FEW_SWAMPED, _WATCHED_FOR_GROUPS = 1 / 3, 0.005, 8_192  # of a list; of the rows
_ALL_PAIRS = 128  # rows; so few are all each other's candidates
_MISSING = 0.22  # of the nearest rows may be, for a recall of up to 0.95
_WATCHED_ROWS, _MOST_TABLES = 512, 64
_ENOUGH_VOTES = 10  # for the rows of a list, since it last changed; its row then asks no more
_THINNED_AT_ONCE = 2_048


@dataclass(frozen=True)
class Thinner:
    """Chooses links among stored rows that are `alive`, for walks with this recall `target`."""

    store: Store
    span_step: float  # the unit of the lists' spans
    target: float
    workers: Workers
    alive: Flags | None = None
    points: Callable[[Vectors, Matrix], Matrix] | None = (
        None  # of some rows, to link in their place
    )

    def of_points(self, rows: Matrix, *, many: bool) -> "Thinner":
        """For the points of these rows, numbered from 0. Bytes pay only for `many`."""
        assert self.points is not None
        points, metric = Vectors(self.points(self.store.vectors, rows)), Metric.euclidean
        if many:
            store = Store.of(points, metric, self.workers, narrow=True)
        else:
            store = encode_store(points, float_codec(metric, points.given), self.workers)
        alive = None if self.alive is None else self.alive[rows]
        return Thinner(store, 1.0, self.target, self.workers, alive)

    @lazy
    def _rows(self) -> _native.StoredRows:
        return stored_rows(self.store)

    def lists(
        self,
        rows: Numbers,
        near: Numbers,
        more: tuple[Longs, Numbers] | None = None,
        most: int = MOST_LINKS,
        widest: float = _WIDEST,
    ) -> Numbers:
        """Row rows[i] chooses among near[i], and among run i of the offsets and rows in `more`."""
        offsets, others = more or (None, None)
        if self.points is not None and len(rows):
            met = np.concatenate([rows, near.ravel(), rows[:0] if others is None else others])
            used, places = np.unique(met, return_inverse=True)
            own, nearby, rest = np.split(
                places.astype(np.uint32), [len(rows), len(rows) + near.size]
            )
            how = own, nearby.reshape(near.shape), more and (more[0], rest), most, widest
            return renumbered(self.of_points(used, many=False).lists(*how), used)
        lists = aligned_empty((len(rows), LIST_WORDS), np.uint32)
        rule = self.alive, most, widest, self.span_step, self.workers.cancelled

        def thin(part: slice) -> None:
            runs = None if offsets is None else offsets[part.start : part.stop + 1]
            lists[part] = _native.thin_links(
                self._rows, rows[part], np.ascontiguousarray(near[part]), runs, others, *rule
            )

        self.workers.map(thin, slices(len(rows), _THINNED_AT_ONCE), brief=True)
        return lists


def renumbered(lists: Numbers, numbers: Matrix) -> Numbers:
    """In place: row r becomes numbers[r]."""
    for part in slices(len(lists), 1 << 14):
        lists[part, :SPAN] = numbers.take(lists[part, :SPAN])
    return lists


def links_among(
    thinner: Thinner, rows: Matrix, rng: np.random.Generator, most: int = MOST_LINKS
) -> Numbers:
    """A list for each of these ascending rows, of which none is a copy of another."""
    store, workers = thinner.store, thinner.workers
    if len(rows) <= _ALL_PAIRS:
        rows = rows.astype(np.uint32)
        return thinner.lists(rows, np.tile(rows, (len(rows), 1)), most=most)
    if thinner.points is not None:
        return renumbered(_links(thinner.of_points(rows, many=True), rng, most), rows)
    if len(rows) == len(store):
        return _links(thinner, rng, most)
    some = store.take_codes(rows, workers)
    return renumbered(_links(replace(thinner, store=some, alive=None), rng, most), rows)


def _links(thinner: Thinner, rng: np.random.Generator, most: int) -> Numbers:
    count, workers = len(thinner.store), thinner.workers
    rows = np.arange(count, dtype=np.uint32)
    nearest, squares = _nearest_rows(thinner, int(rng.integers(2**32)))
    workers.stage = f"Linking {count:,} rows"
    fewer = _one_of_each_group(nearest, squares)
    del squares
    if fewer is None:
        fewer = _sample(nearest, rng)
    near = np.empty((count, _FIRST_LINKS + _LONGER_LINKS), np.uint32)
    near[:, :_FIRST_LINKS] = thinner.lists(rows, nearest, None, _FIRST_LINKS, _FIRST_WIDEST)[
        :, :_FIRST_LINKS
    ]
    near[:, _FIRST_LINKS:] = rows[:, None]
    del nearest
    near[fewer, _FIRST_LINKS:] = links_among(thinner, fewer, rng, _LONGER_LINKS)[:, :_LONGER_LINKS]
    workers.stage = f"Linking {count:,} rows"
    return thinner.lists(rows, near, _native.reverse_links(near), most)


def _sample(nearest: Numbers, rng: np.random.Generator) -> Longs:
    """The rows that draw a higher lot than their few nearest, so that every island has one."""
    lots = rng.permutation(len(nearest)).astype(np.uint32)
    beaten = nearest[:, 0] == np.arange(len(nearest))  # one that met nobody would stay for ever
    beaten &= lots % 2 == 0
    for column in nearest.T[:_RIVALS]:
        beaten |= lots.take(column) > lots
    return np.flatnonzero(~beaten)


def _one_of_each_group(nearest: Numbers, squares: Matrix) -> Longs | None:
    """Where groups of near-copies fill many lists: one row of each group, and all other rows.

    The rest of a group then leave those lists. None if few rows are swamped so.
    """
    count, widths = len(nearest), squares[:, _GROUP_ROWS - 2] / _TIGHT**2
    watched = slice(None, None, count // _WATCHED_FOR_GROUPS + 1)
    into_groups = widths.take(nearest[watched]) < squares[watched]
    if np.mean(into_groups.mean(axis=1) >= _SWAMPED) < _FEW_SWAMPED:
        return None
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    tight = squares[:, :_RIVALS] < _TIGHT**2 * np.median(squares[watched][into_groups])
    ends = np.nonzero(tight)[0], nearest[:, :_RIVALS][tight]
    pairs = coo_array((np.ones(len(ends[0]), bool), ends), (count, count))
    groups = connected_components(pairs, directed=False)[1]
    firsts = np.sort(np.unique(groups, return_index=True)[1])
    if len(firsts) == count:
        return None
    widths[firsts] = np.inf
    for part in slices(count, 1 << 16):
        listed, own = nearest[part], np.arange(part.start, part.stop, dtype=np.uint32)[:, None]
        leaving = (widths.take(listed) < squares[part]) & (
            groups.take(listed) != groups[part, None]
        )
        np.copyto(listed, own, where=leaving)
    return firsts


def _nearest_rows(thinner: Thinner, seed: int) -> tuple[Numbers, Matrix]:
    """Until a table changes little. That change times the tables so far is about what they miss."""
    store, workers = thinner.store, thinner.workers
    settled = _MISSING * min((1 - thinner.target) / 0.05, 1) ** 0.5
    ranking = Ranking(store, store.codec.dim + 100 if store.rounding else 0)
    lists = NearestLists(ranking, ranking, _NEAREST)
    watched = slice(None, None, len(store) // _WATCHED_ROWS + 1)
    before = lists.so_far(watched)[0]
    for number, table in enumerate(split_tables(store, 0, None, seed, workers), 1):
        workers.stage = f"Joining table {number} of {len(store):,} rows"
        lists.join(table, _ENOUGH_VOTES, workers)
        after = lists.so_far(watched)[0]
        changed = 1 - (after[:, :, None] == before[:, None, :]).any(axis=2).mean()
        if changed * number < settled or number == _MOST_TABLES or len(table.offsets) == 2:
            break
        before = after
    return lists.so_far(slice(None))
