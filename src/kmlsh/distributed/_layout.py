"""Parts, and the bins of the shuffle: one for a part's members, and some for its visitors.

A query and a stored row meet in one bin at most, so no pair has to be de-duplicated.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from kmlsh._base.arrays import Doubles, Longs, offsets_from, owners, runs
from kmlsh._base.workers import Workers
from kmlsh.distributed._blocks import Rows
from kmlsh.distributed._job import Job
from kmlsh.distributed._regions import TOLERANCE, Reached, Regions
from kmlsh.distributed._shuffle import parcel

_ROW_BITS = 32
_GOLDEN = 0.6180339887498949  # its multiples spread any run of rows evenly over the bins


@dataclass(frozen=True)
class Layout:
    """Bin p has the members of part p. Its visitors are in the bins from visitor_bins[p] on."""

    job: Job
    regions: Regions
    starts: Longs  # of each part, as (region << _ROW_BITS) + first row, ascending
    visitor_bins: Longs
    visits: float = 0.0  # parts that a query visits on average, as a sample shows

    @property
    def n_parts(self) -> int:
        return len(self.starts)

    @property
    def n_bins(self) -> int:
        return int(self.visitor_bins[-1])

    @classmethod
    def cut(
        cls, job: Job, regions: Regions, sample: Rows, loads: Doubles, workers: Workers
    ) -> Self:
        """Cut the regions into parts. `loads` is as for `Regions.train`."""
        homes = regions.homes(sample.values, workers)
        rows, pairs = (np.bincount(homes, load, len(regions)) / TOLERANCE for load in loads.T)
        # With s parts, the pairs of a region are listed by about s * s tasks.
        counts = np.maximum(np.ceil(np.maximum(rows, np.sqrt(pairs))), 1).astype(np.int64)
        sizes = np.bincount(homes, minlength=len(regions))
        region = owners(offsets_from(counts))
        sibling = runs(np.zeros_like(counts), counts)
        places = offsets_from(sizes)[region] + sibling * sizes[region] // counts[region]
        keys = np.sort((homes << _ROW_BITS) + sample.numbers)
        starts = np.unique(np.where(sibling, keys.take(places, mode="clip"), region << _ROW_BITS))
        return cls(job, regions, starts, np.arange(len(starts), 2 * len(starts) + 1))

    def with_visitor_bins(
        self, sample: Rows, n_queries: int, neighbours: Doubles, workers: Workers
    ) -> Self:
        """Bound each bin's visitors and pairs, from a sample of queries and their neighbours."""
        visitors, parts = self._visits(sample, self.regions.reach(sample.values, workers))
        scale = n_queries / len(sample)
        region = self.starts >> _ROW_BITS
        rows = np.bincount(parts, minlength=self.n_parts) * scale / self.job.part_rows
        pairs = np.bincount(parts, neighbours[visitors], self.n_parts) * scale
        pairs = pairs / np.bincount(region)[region] / self.job.part_pairs
        counts = np.maximum(np.ceil(np.maximum(rows, pairs) / TOLERANCE), 1).astype(np.int64)
        bins = self.n_parts + offsets_from(counts)
        return replace(self, visitor_bins=bins, visits=len(parts) / len(sample))

    def send(self, block: Rows, piece: slice, *, as_members: bool, as_queries: bool) -> Any:
        """The parcel that takes a piece of a block into the shuffle."""
        block = block[piece]
        everyone = np.arange(len(block))
        with Workers(self.job.threads) as workers:
            if not as_queries:
                return parcel(self._parts(block, self.regions.homes(block.values, workers)), block)
            reached = self.regions.reach(block.values, workers)
        senders, parts = self._visits(block, reached)
        turns = block.numbers[senders] * _GOLDEN % 1 * np.diff(self.visitor_bins)[parts]
        bins = self.visitor_bins[parts] + turns.astype(np.int64)
        if as_members:
            senders = np.concatenate([everyone, senders])
            bins = np.concatenate([self._parts(block, reached.homes), bins])
        return parcel(bins, block[senders])

    def _parts(self, rows: Rows, homes: Longs) -> Longs:
        return np.searchsorted(self.starts, (homes << _ROW_BITS) + rows.numbers, side="right") - 1

    def _visits(self, rows: Rows, reached: Reached) -> tuple[Longs, Longs]:
        """Positions in `rows`, and the part that each visits. A member meets its own part there."""
        region_key = reached.regions << _ROW_BITS
        last_rows = np.minimum(reached.last_rows, (1 << _ROW_BITS) - 1)[reached.visitors]
        first = np.searchsorted(self.starts, region_key)
        counts = np.searchsorted(self.starts, region_key + last_rows, side="right") - first
        visitors, parts = np.repeat(reached.visitors, counts), runs(first, counts)
        if not self.job.self_join:
            return visitors, parts
        own = self._parts(rows, reached.homes)[visitors]
        away = parts > own if self.job.each_pair_once else parts != own
        return visitors[away], parts[away]
