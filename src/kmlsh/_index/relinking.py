"""Changes an index's links as rows come and go. Earlier snapshots keep seeing their own."""

from dataclasses import replace

import numpy as np

from kmlsh import _native
from kmlsh._base.arrays import (
    Flags,
    Longs,
    Matrix,
    Numbers,
    aligned_empty,
    offsets_from,
    slices,
)
from kmlsh._index.linking import ADDED_ENTRIES, FIRST_ENTRIES, chain_copies, copies_lists
from kmlsh._joins.links import Thinner, links_among
from kmlsh._rows.small_codes import Fingerprints
from kmlsh._rows.vectors import Vectors
from kmlsh._tables import search
from kmlsh._tables.searcher import Queries
from kmlsh._tables.walker import (
    LIST_WORDS,
    MOST_LINKS,
    NEXT_COPY,
    SPAN,
    LinkLists,
    Links,
    Room,
    Walker,
    are_vertices,
    fingerprint_entries,
    fingerprint_table,
)

_CANDIDATES = 40  # of a new row, at the least
_RETURNED_LINKS = 16  # of its links; the rows at the ends of the rest would seldom choose it
_ROOM_SHARE = 1 / 4  # of the rows; once so many lists have been replaced, all are written anew
_NO_ROW = np.iinfo(np.uint32).max
_MENDED_AT_ONCE = 1 << 16


def with_rows(old: Walker, vectors: Matrix, thinner: Thinner) -> tuple[Links, Flags]:
    """The links once these last rows of the thinner's store are in; and, apart, their codes."""
    links, workers, first = old.links, thinner.workers, len(old)
    added = np.arange(first, first + len(vectors), dtype=np.uint32)
    codes, cells, fingerprints = links.codec.encode(Vectors(vectors), workers)
    firsts, nexts = chain_copies(fingerprints)
    heads = np.flatnonzero(firsts == added - first)
    offsets, met, vertices = search.surroundings(old, Queries(vectors)[heads], _CANDIDATES, workers)
    is_new = vertices == _NO_ROW
    new, around = added[heads[is_new]], (np.append(offsets[:-1][is_new], offsets[-1]), met)
    linked, their_lists = _linked_in(links.lists, new, around, thinner)

    earlier = np.union1d(linked[linked < first], vertices[~is_new])
    rows, lists = (
        np.append(earlier, added),
        np.vstack([links.lists.of(earlier), copies_lists(added)]),
    )
    lists[np.searchsorted(rows, linked)] = their_lists
    lists[len(earlier) :, NEXT_COPY] = added[nexts]
    if not is_new.all():  # a batch's chain of copies goes between their vertex and its other copies
        tails = np.zeros(len(vectors), np.int64)
        np.maximum.at(tails, firsts, np.arange(len(vectors)))
        places, tails = (
            np.searchsorted(rows, vertices[~is_new]),
            len(earlier) + tails[heads[~is_new]],
        )
        others = lists[places, NEXT_COPY]
        lists[tails, NEXT_COPY] = np.where(others == rows[places], rows[tails], others)
        lists[places, NEXT_COPY] = added[heads[~is_new]]

    entries = links.entries.copy()
    entries[cells[new - first], FIRST_ENTRIES + new % ADDED_ENTRIES] = new
    entered = fingerprint_entries(fingerprints[new - first], new)
    long_rows = np.append(links.long_rows, added[links.codec.are_long(codes)])
    links = _changed(links, first + len(added), rows, lists, entered)
    return replace(links, entries=entries, long_rows=long_rows), codes


def link_held_rows(links: Links, held: Numbers, thinner: Thinner) -> None:
    """In place, for a new index: these ascending rows were left out of its links."""
    vectors, workers = thinner.store.vectors, thinner.workers
    walker = Walker(links, vectors, len(vectors))
    around = search.surroundings(walker, Queries(vectors, held), _CANDIDATES, workers)[:2]
    rows, lists = _linked_in(links.lists, held, around, thinner)
    links.lists.first[rows] = lists


def _linked_in(
    old: LinkLists, new: Numbers, around: tuple[Longs, Numbers], thinner: Thinner
) -> tuple[Numbers, Numbers]:
    """The rows whose lists change as these vertices come in, and those lists.

    Each chooses among what its walk met and the other new ones, and is then offered to the rows
    that it chose. All walked the old links, so threads change nothing.
    """
    among = links_among(thinner, new, np.random.default_rng(old.n_rows))[:, :MOST_LINKS]
    own = thinner.lists(new, among, around)
    targets = own[:, :_RETURNED_LINKS].ravel()
    rows = np.union1d(targets, new)
    lists = old.of(np.minimum(rows, old.n_rows - 1))
    lists[np.searchsorted(rows, new)] = own
    offsets, places = _native.group_rows(
        np.searchsorted(rows, targets).astype(np.uint32), len(rows)
    )
    return rows, _rethinned(thinner, rows, lists, (offsets, new[places // _RETURNED_LINKS]))


def without_rows(links: Links, doomed: Numbers, thinner: Thinner) -> Links:
    """The rows that linked to a removed vertex choose again, among its links too.

    Its first copy that is alive takes its place. Walks pass over any link to it that is overlooked.
    """
    alive, lists = thinner.alive, links.lists
    assert alive is not None
    offers = lists.of(doomed)
    gone, offers = doomed[are_vertices(offers)], offers[are_vertices(offers), :SPAN]
    offers[:, NEXT_COPY] = heirs = lists.native.next_alive(gone, alive)
    inherited = heirs != gone
    heirs = heirs[inherited]
    rows = np.concatenate([heirs, _linking_to(gone, lists, offers, alive)])
    changed = lists.of(rows)
    changed[: len(heirs), :MOST_LINKS] = offers[inherited, :MOST_LINKS]
    is_gone = np.zeros(lists.n_rows, bool)
    is_gone[gone] = True
    for part in slices(len(rows), _MENDED_AT_ONCE):
        lost = is_gone[changed[part, :MOST_LINKS]]
        offered = offers[np.searchsorted(gone, changed[part, :MOST_LINKS][lost])]
        more = offsets_from(lost.sum(axis=1) * SPAN), offered.ravel()
        changed[part] = _rethinned(thinner, rows[part], changed[part], more)
    fingerprints = links.codec.encode(Vectors(thinner.store.vectors[heirs]), thinner.workers)[2]
    links = _changed(links, lists.n_rows, rows, changed, fingerprint_entries(fingerprints, heirs))
    return replace(links, entries=_live_entries(links, gone, offers, alive))


def _linking_to(gone: Numbers, lists: LinkLists, offers: Numbers, alive: Flags) -> Numbers:
    """Links are mostly mutual, so for a few removed rows it is enough to look two hops around."""
    if len(gone) * MOST_LINKS**2 < lists.n_rows:
        near = np.unique(offers[:, :MOST_LINKS])
        suspects = np.union1d(near, lists.of(near)[:, :MOST_LINKS])
    else:
        suspects = np.arange(lists.n_rows, dtype=np.uint32)
    suspects, is_gone = suspects[alive[suspects] > 0], np.zeros(lists.n_rows, bool)
    is_gone[gone] = True
    linking = np.empty(len(suspects), bool)
    for part in slices(len(suspects), _MENDED_AT_ONCE):
        linking[part] = is_gone[lists.of(suspects[part])[:, :MOST_LINKS]].any(axis=1)
    return suspects[linking]


def _live_entries(links: Links, gone: Numbers, offers: Numbers, alive: Flags) -> Numbers:
    """A removed entry row gives way to one of its links, or else to any vertex."""
    entries, lost = links.entries.copy(), alive[links.entries] == 0
    offered = offers[np.searchsorted(gone, entries[lost]), ::-1]
    entries[lost] = offered[np.arange(len(offered)), alive[offered].argmax(axis=1)]
    if (lost := alive[entries] == 0).any():
        rows = np.flatnonzero(alive)
        entries[lost] = (
            rows[are_vertices(links.lists.of(rows)).argmax()] if lost.all() else entries[~lost][0]
        )
    return entries


def _rethinned(
    thinner: Thinner, rows: Numbers, lists: Numbers, more: tuple[Longs, Numbers]
) -> Numbers:
    new = thinner.lists(rows, lists[:, :MOST_LINKS], more)
    new[:, NEXT_COPY] = lists[:, NEXT_COPY]
    return new


def _changed(
    links: Links, n_rows: int, rows: Numbers, lists: Numbers, entered: Fingerprints
) -> Links:
    """With these lists for these rows, among which are all the new ones."""
    old, room = links.lists, links.lists.room
    end = old.n_later + len(rows)
    if room is not None and room.used == old.n_later and end <= len(room.lists):
        room.used = end  # first, so that after a failure nobody writes here again
        room.lists[old.n_later : end] = lists
        _native.publish_lists(rows, old.n_later, room.newest, room.older)
        _native.enter_fingerprints(entered, links.fingerprints)
        return replace(links, lists=LinkLists(n_rows, old.first, room, end))
    first = old.of(np.arange(old.n_rows), n_rows - old.n_rows)
    first[rows], size = lists, int(_ROOM_SHARE * n_rows)
    later, older = aligned_empty((size, LIST_WORDS), np.uint32), np.empty(size, np.uint32)
    room = Room(later, older, np.zeros(n_rows + size, np.uint32))
    held = links.fingerprints[links.fingerprints.astype(np.uint32) < old.n_rows]
    table = fingerprint_table(np.concatenate([held, entered]), size)
    return replace(links, lists=LinkLists(n_rows, first, room), fingerprints=table)


def taken(links: Links, rows: Matrix, alive: Flags | None) -> Links:
    """For a store whose row r was rows[r], and that has all live rows. Walks stay as they were."""
    numbers = np.full(links.lists.n_rows + 1, _NO_ROW, np.uint32)
    numbers[rows] = np.arange(len(rows))
    lists, codes = links.lists.of(rows), aligned_empty((len(rows), links.codes.shape[1]), np.uint8)
    if alive is not None:
        lists[:, NEXT_COPY] = links.lists.native.next_alive(rows.astype(np.uint32), alive)
    for part in slices(len(rows), 1 << 14):
        moved, own = numbers.take(lists[part, :SPAN], mode="clip"), numbers[rows[part], None]
        lists[part, :SPAN], codes[part] = (
            np.where(moved == _NO_ROW, own, moved),
            links.codes[rows[part]],
        )
    moved = numbers.take(links.fingerprints.astype(np.uint32), mode="clip")
    entered = fingerprint_entries(links.fingerprints, moved)[moved != _NO_ROW]
    entries, long_rows = (
        numbers.take(some, mode="clip") for some in (links.entries, links.long_rows)
    )
    return replace(
        links,
        codes=codes,
        lists=LinkLists(len(rows), lists),
        entries=entries,
        long_rows=long_rows[long_rows != _NO_ROW],
        fingerprints=fingerprint_table(entered),
    )
