"""Tables in which every pair within a small Hamming radius is sure to meet.

Deal the bits into r + s blocks. Rows that differ in at most r bits agree in s whole blocks, so a
table for each choice of s blocks misses nothing. That needs no training and no sample.
"""

import math
from itertools import combinations

import numpy as np

from kmlsh import _native
from kmlsh._base.arrays import Matrix, Numbers
from kmlsh._base.workers import Workers
from kmlsh._rows.store import Store
from kmlsh._rows.vectors import blocks
from kmlsh._tables.table import CellLists

_MOST_TABLES, _MOST_AGREEING = 64, 4
_CELL_ROWS = 48  # on average; in smaller cells the tile's lanes would idle
_SAMPLED_ROWS, _SAMPLED_TABLES = 8_192, 4
_TABLE_COST = 150  # nanoseconds a row, beside its pairs


def pigeonhole_tables(
    store: Store, radius: float, most_cost: float, workers: Workers
) -> list[CellLists] | None:
    """None if they would cost a row more than this, in the pilot's units."""
    rng, words = np.random.default_rng(0), store.codes.values.view(np.uint32)
    sample = words[rng.choice(len(words), min(len(words), _SAMPLED_ROWS), replace=False)]
    n_cells = len(words) // _CELL_ROWS + 1

    def cost(masks: Numbers) -> float:
        tried = masks[rng.permutation(len(masks))[:_SAMPLED_TABLES]]
        sizes = np.concatenate([np.bincount(_cells(sample, mask, n_cells)) for mask in tried])
        share = sizes @ (sizes - 1) / len(tried) / len(sample) ** 2
        return float(len(masks) * (share * len(words) / 2 * store.codec.pair_cost + _TABLE_COST))

    costs = {cost(masks): masks for masks in _designs(sample, int(min(radius, _MOST_TABLES)))}
    if min(costs, default=math.inf) > most_cost:
        return None

    def table(mask: Numbers) -> CellLists:
        cells = [_cells(words[part], mask, n_cells) for part in blocks(len(words), 16 * len(mask))]
        return CellLists(*_native.group_rows(np.concatenate(cells), n_cells))

    workers.stage = "Making tables"
    return workers.map(table, list(costs[min(costs)]))


def _designs(sample: Numbers, radius: int) -> list[Numbers]:
    """For each s, the mask of every table. Each block gets its share of the bits that vary most."""
    ones = np.unpackbits(sample.view(np.uint8), axis=1).sum(axis=0, dtype=np.int64)
    places, designs = np.argsort(np.argsort(np.abs(2 * ones - len(sample)), kind="stable")), []
    for agreeing in range(1, _MOST_AGREEING + 1):
        if math.comb(radius + agreeing, agreeing) <= _MOST_TABLES:
            chosen = combinations(range(radius + agreeing), agreeing)
            masks = [np.isin(places % (radius + agreeing), some) for some in chosen]
            designs.append(np.packbits(masks, axis=1).view(np.uint32))
    return designs


def _cells(words: Numbers, mask: Numbers, n_cells: int) -> Matrix:
    """By a hash of the masked bits. Two values that share a cell only add to its pairs."""
    hashes = np.zeros(len(words), np.uint64)
    for column, kept in zip(words.T, mask, strict=True):
        hashes ^= hashes >> np.uint64(32)
        hashes += column & kept
        hashes *= np.uint64(0x9E3779B97F4A7C15)
    return ((hashes >> np.uint64(32)) * np.uint64(n_cells) >> np.uint64(32)).astype(np.uint32)
