"""What a plan costs, in rough nanoseconds of one core.

The constants are fixed, not timed, so that the same data and seed give the same plan anywhere.
Only their ratios matter.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kmlsh._base.arrays import Doubles, Matrix
from kmlsh._store.codec import Codec
from kmlsh._tables.batch import Batch
from kmlsh._tables.queries import Probing
from kmlsh._tables.training import Effort

# Each effort with the rows that a query then scans, relative to a pilot table's.
EFFORTS = {Effort(0, 0): 1.0, Effort(2, 32): 0.88, Effort(4, 48): 0.82, Effort(8, 96): 0.75}
_PROBE_GROWTH = 0.6  # probes beyond the home cell grow as this power of the number of cells
_GATHERING = 1.4  # rows lie in the first table's order, so the other tables scan more slowly
_MUTUAL_PROBES = 0.45  # of those beyond the home cell, when either row of a pair may find it
_TYPICAL_BATCH = 5_000


@dataclass(frozen=True)
class Workload:
    """What the tables are for."""

    n_queries: int  # over which building is paid off
    is_join: bool = False  # all queries come at once, and the plan is not kept
    self_join: bool = False  # they are the stored rows, whose homes are known
    later_only: bool = False  # each pair is sought from its earlier row alone
    mutual: bool = False  # each pair is found if either of its rows probes the other's cell
    max_tables: int = 8


class Visiting(NamedTuple):
    """What a query does in one table, on average."""

    n_cells: int
    probes: float
    rows: float

    @classmethod
    def measured(cls, batch: Batch, ball: Doubles, probing: Probing, sizes: Matrix) -> "Visiting":
        """In the batch's first table, whose cells hold `sizes` rows."""
        cells = np.concatenate([batch.homes[0], batch.reach_visits(0, ball, probing)[1]])
        return cls(len(sizes), len(cells) / len(ball), float(sizes[cells].sum()) / len(ball))

    def mutually(self) -> "Visiting":
        probes = 1 + _MUTUAL_PROBES * (self.probes - 1)
        return Visiting(self.n_cells, probes, self.rows / self.probes * probes)

    def with_cells(self, n_cells: int, quality: float = 1.0) -> "Visiting":
        finer = n_cells / self.n_cells
        probes = min(1 + quality * (self.probes - 1) * finer**_PROBE_GROWTH, n_cells)
        return Visiting(n_cells, probes, self.rows / self.probes / finer * probes)


@dataclass(frozen=True)
class CostModel:
    codec: Codec
    n_rows: int
    neighbours: float  # of a query, on average
    workload: Workload

    @property
    def _row_bytes(self) -> int:
        return self.codec.width * (1 if self.codec.as_bytes else 4)

    @property
    def _pair(self) -> float:
        return self.codec.pair_cost

    def query(self, n_tables: int, visiting: Visiting) -> float:
        work = self.workload
        routing = visiting.n_cells * (self._pair * (1 if work.self_join else 2) + 0.3)
        scanning = visiting.rows * self._pair + visiting.probes * (12 + self._row_bytes / 10)
        scanning *= (1 + _GATHERING * (n_tables - 1)) / n_tables
        if work.later_only:
            scanning /= 2
        # A cell's last panel has idle lanes, and its rows come from memory once for each batch.
        batch = _TYPICAL_BATCH * (4 if work.is_join else 1)
        rows_touched = min(self.n_rows / batch, visiting.rows)
        per_batch = rows_touched * (8 * self._pair + self._row_bytes / 25)
        repeats = (n_tables - 1) * (100 + 20 * self.neighbours)
        output = 300 + self.neighbours * self.codec.true_distance_cost
        return n_tables * (routing + scanning + per_batch) + repeats + output

    def checking_borders(self, n_cells: int) -> float:
        """What exact search with byte codes adds to a query: its home meets every centroid."""
        return n_cells * (self._pair + 1) if self.codec.as_bytes else 0

    def total(self, n_tables: int, visiting: Visiting, effort: Effort) -> float:
        """A query, with its share of the building."""
        routed = self.n_rows + effort.steps * min(effort.samples * visiting.n_cells, self.n_rows)
        seeding = 100 * visiting.n_cells * (64 * self._pair + 60)
        building = routed * (visiting.n_cells * self._pair + 100) + seeding
        return self.query(n_tables, visiting) + n_tables * building / self.workload.n_queries
