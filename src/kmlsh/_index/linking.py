"""Gives an index's rows what walks need: entry cells, small codes and links."""

from dataclasses import replace

import numpy as np

from kmlsh import _native
from kmlsh._base.arrays import Flags, Matrix, Numbers, aligned_empty
from kmlsh._base.workers import Workers
from kmlsh._joins.cells import split_tables
from kmlsh._joins.links import Thinner, links_among, renumbered
from kmlsh._recall.planner import Sampler
from kmlsh._rows.small_codes import Fingerprints, SmallCodec
from kmlsh._rows.store import Store
from kmlsh._tables.table import CellLists, Table
from kmlsh._tables.training import Effort, train_table
from kmlsh._tables.walker import (
    COPY_SPAN,
    LIST_WORDS,
    NEXT_COPY,
    SPAN,
    LinkLists,
    Links,
    are_vertices,
    fingerprint_entries,
    fingerprint_table,
)

FIRST_ENTRIES, ADDED_ENTRIES = 6, 2  # of a cell
N_ENTRIES = FIRST_ENTRIES + ADDED_ENTRIES
_MOST_CELLS = 1_024
_EFFORT = Effort(3, 32)


def entry_table(store: Store, rng: np.random.Generator, workers: Workers) -> Table:
    """One flat table, with its rows as yet unlisted."""
    workers.stage = "Training the entry cells"
    n_cells = min(round(len(store) ** 0.5 * 0.75), _MOST_CELLS)
    tree = train_table(store, n_cells, _EFFORT, rng, workers)
    return replace(Table.unfilled(tree), recent=tree.route_all(store.codes, workers))


def laid_out(
    store: Store, table: Table, seed: int, workers: Workers
) -> tuple[Store, Table, Numbers]:
    """Rows go cell by cell, and in a cell along a tree, so that neighbours lie close in memory."""
    with Workers(1) as alone:  # more threads would each make a tree
        along = next(split_tables(store, 0, None, seed, alone)).members
    assert along is not None
    offsets, places = _native.group_rows(table.recent[along], table.tree.n_cells)
    order = along[places]
    return store.take(order, workers), Table(table.tree, CellLists(offsets)), order


def linked(
    store: Store,
    cells: Numbers,
    sampler: Sampler,
    workers: Workers,
    kept: tuple[Numbers, float] | None = None,
) -> tuple[Links, Numbers]:
    """Links, and the rows that are held out of them so far, to stand in for new queries.

    Lists that are `kept`, with the step of their spans, spare the joins.
    """
    workers.stage, held = "Encoding", np.empty(0, np.uint32)
    codec = SmallCodec.of(store, cells, sampler.rng)
    codes, _, fingerprints = codec.encode(store.vectors, workers, cells)
    if kept is None:
        lists, held = _new_lists(store, codec, fingerprints, sampler, workers)
    else:
        lists, spans = kept[0], kept[0][:, SPAN].view(np.float32)
        np.multiply(spans, np.clip(kept[1] / codec.step, 1e-8, 1e8), out=spans, where=spans > 0)
    vertices = np.flatnonzero(are_vertices(lists)).astype(np.uint32)
    entries, vertices = _entries(vertices, cells, len(codec.centroids)), np.append(vertices, held)
    table = fingerprint_table(fingerprint_entries(fingerprints[vertices], vertices))
    return Links(codec, codes, LinkLists(len(lists), lists), entries, table, sampler.recall), held


def thinner_for(
    store: Store, codec: SmallCodec, target: float, workers: Workers, alive: Flags | None = None
) -> Thinner:
    points = codec.inverted if codec.metric.is_product else None
    return Thinner(store, codec.step, target, workers, alive, points)


def chain_copies(fingerprints: Fingerprints) -> tuple[Matrix, Matrix]:
    """For each row, the first with its fingerprint, and the next one or else itself."""
    rows = np.arange(len(fingerprints), dtype=np.uint32)
    ordered = np.sort(fingerprints)
    shared = np.flatnonzero(np.isin(fingerprints, ordered[1:][ordered[1:] == ordered[:-1]]))
    shared = shared[np.argsort(fingerprints[shared], kind="stable")]
    follows = fingerprints[shared[1:]] == fingerprints[shared[:-1]]
    firsts, nexts = rows.copy(), rows
    nexts[shared[:-1][follows]] = shared[1:][follows]
    starts = np.maximum.accumulate(np.arange(1, len(shared)) * ~follows)
    firsts[shared[1:]] = shared[starts]
    return firsts, nexts


def copies_lists(rows: Matrix) -> Numbers:
    lists = aligned_empty((len(rows), LIST_WORDS), np.uint32)
    lists[:], lists[:, SPAN] = rows[:, None], COPY_SPAN
    return lists


def _new_lists(
    store: Store, codec: SmallCodec, fingerprints: Fingerprints, sampler: Sampler, workers: Workers
) -> tuple[Numbers, Numbers]:
    (firsts, nexts), rows = chain_copies(fingerprints), np.arange(len(store))
    linking = firsts == rows
    held, joined = np.empty(0, np.uint32), store
    if not codec.metric.is_product:  # where a row that is linked late has too few links to it
        held = sampler.hold_out(linking & (nexts == rows))
        joined = Store.of(store.vectors, store.codec.metric, workers, narrow=True)
    linking[held] = False
    thinner = thinner_for(joined, codec, sampler.recall, workers)
    of_vertices = links_among(thinner, np.flatnonzero(linking), sampler.rng)
    del joined, thinner
    lists = copies_lists(rows)
    lists[linking], lists[:, NEXT_COPY] = of_vertices, nexts
    return lists, held


def _entries(vertices: Numbers, cells: Numbers, n_cells: int) -> Numbers:
    """Spread evenly through each cell. The places for added rows repeat the first."""
    offsets, members = _native.group_rows(cells[vertices], n_cells)
    shares = (np.arange(N_ENTRIES) % FIRST_ENTRIES + 0.5) / FIRST_ENTRIES
    places = offsets[:-1, None] + (np.diff(offsets)[:, None] * shares).astype(np.int64)
    return np.asarray(vertices[members.take(places, mode="clip")])


def reordered_lists(lists: LinkLists, order: Matrix) -> Numbers:
    """For a store whose row r was row order[r], and that has all the rows."""
    numbers = np.empty(len(order), np.uint32)
    numbers[order] = np.arange(len(order))
    return renumbered(lists.of(order), numbers)
