"""Counts, query by query, of the neighbours and candidates that each further table brings.

Intervals take the query, not the pair, as the unit of sampling.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kmlsh._base.arrays import Matrix
from kmlsh._model.report.summary import Share
from kmlsh._recall.estimate import weighted_share

Integers = NDArray[np.integer[Any]]

_BINS = 1_024  # of ratio / (1 + ratio)
RATIOS = (np.arange(_BINS) + 0.5) / (_BINS - 0.5 - np.arange(_BINS))


class Tally:
    """Filled by one `count` for each query. Its working memory is that of the labels.

    Attributes
    ----------
    covered, candidates : (queries, max_votes, tables)
        ``[q, l - 1, m - 1]`` counts the true neighbours, or all rows, that share a cell with
        query q in at least l of the first m tables.
    early_row_votes : (queries, fit_tables + 1)
        ``[q, v]`` counts the rows that do so in exactly v of the first ``fit_tables`` tables.
    early_votes_by_ratio : (len(RATIOS), fit_tables + 1)
        The same for the true neighbours of all queries, by their distance over a cell's radius.
    neighbour_votes : (queries, tables + 1)
        The same for each query's neighbours, over all the tables.
    """

    def __init__(
        self,
        labels: Integers,
        n_cells: Sequence[int],
        n_queries: int,
        *,
        max_votes: int,
        fit_tables: int,
    ) -> None:
        n_rows, n_tables = labels.shape
        self.fit_tables = fit_tables
        self.covered = np.zeros((n_queries, max_votes, n_tables), np.int64)
        self.candidates = np.zeros_like(self.covered)
        self.early_row_votes = np.zeros((n_queries, fit_tables + 1), np.int64)
        self.early_votes_by_ratio = np.zeros((_BINS, fit_tables + 1), np.int64)
        self.neighbour_votes = np.zeros((n_queries, n_tables + 1), np.int64)
        self.cell_sizes = [
            np.bincount(labels[:, table], minlength=cells) for table, cells in enumerate(n_cells)
        ]
        self._starts = [np.concatenate([[0], np.cumsum(sizes)]) for sizes in self.cell_sizes]
        # NumPy's stable sort is a radix sort for labels of up to 16 bits.
        label_type, row_type = np.min_scalar_type(max(n_cells)), np.min_scalar_type(n_rows)
        self._rows_by_cell = [
            np.argsort(column.astype(label_type), kind="stable").astype(row_type)
            for column in labels.T
        ]
        self._votes = np.zeros(n_rows, np.int32)
        self._is_neighbour = np.zeros(n_rows, np.bool_)

    def count(
        self, query: int, cells: Integers, neighbours: Integers, ratios: Matrix, own_row: int | None
    ) -> None:
        """Record a query from its cell in each table and the row numbers of its neighbours."""
        votes, fit = self._votes, self.fit_tables
        n_tables = len(cells)
        # [t, v]: rows that table t lifted to exactly v votes
        lifted_rows = np.zeros((n_tables, max(self.covered.shape[1], fit) + 2), np.int64)
        lifted_neighbours = np.zeros_like(lifted_rows)
        width = lifted_rows.shape[1]

        self._is_neighbour[neighbours] = True
        visited = []
        for table, cell in enumerate(cells.tolist()):
            start, stop = self._starts[table][cell : cell + 2]
            members = self._rows_by_cell[table][start:stop]
            if own_row is not None:
                members = members[members != own_row]
            votes[members] += 1
            reached = np.minimum(votes[members], width - 1)
            lifted_rows[table] = np.bincount(reached, minlength=width)
            reached = reached[self._is_neighbour[members]]
            lifted_neighbours[table] = np.bincount(reached, minlength=width)
            visited.append(members)
            if table == fit - 1:
                bins = np.minimum(_BINS - _BINS / (1 + ratios), _BINS - 1).astype(int)
                np.add.at(self.early_votes_by_ratio, (bins, votes[neighbours]), 1)
        self.neighbour_votes[query] = np.bincount(votes[neighbours], minlength=n_tables + 1)
        self._is_neighbour[neighbours] = False
        for members in visited:
            votes[members] = 0

        for lifted, curves in (lifted_neighbours, self.covered), (lifted_rows, self.candidates):
            curves[query] = lifted.cumsum(axis=0).T[1 : curves.shape[1] + 1]
        at_least = lifted_rows[:fit, : fit + 2].sum(axis=0)
        at_least[0] = len(votes) - (own_row is not None)
        self.early_row_votes[query] = -np.diff(at_least)


def pooled_share(hits: Matrix, totals: Matrix) -> Share | None:
    """``sum(hits) / sum(totals)`` over queries, or None if there is nothing to find."""
    counted = totals > 0
    if not counted.any():
        return None
    _, low, high = weighted_share(hits[counted] / totals[counted], totals[counted] * 1.0)
    share = float(hits.sum() / totals.sum())  # not the weighted mean, which may round 1 down
    return Share(share, min(float(low), share), max(float(high), share))


def mean_share(hits: Matrix, totals: Matrix) -> Share | None:
    """The mean of ``hits / totals`` over the queries that have something to find."""
    return pooled_share(hits / np.maximum(totals, 1), np.minimum(totals, 1))


def mean_fraction(candidates: Matrix, n_rows: int) -> Share:
    """The mean candidate fraction, with Student's interval.

    A recall's interval allows for one unseen query that goes the other way. Here that would be a
    query that scans everything, and it would swamp fractions of a thousandth.
    """
    from scipy.special import stdtrit

    count, mean = len(candidates), float(candidates.mean() / n_rows)
    if count == 1:
        return Share(mean, 0.0, 1.0)
    half = float(stdtrit(count - 1, 0.975) * candidates.std(ddof=1) / math.sqrt(count) / n_rows)
    return Share(mean, max(mean - half, 0.0), min(mean + half, 1.0))
