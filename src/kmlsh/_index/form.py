"""The one way from a caller's rows to those that an index stores, and the one way back."""

import numbers
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kmlsh._base import frames
from kmlsh._base.arrays import Matrix
from kmlsh._base.checks import check_queries
from kmlsh._rows.bits import Packing
from kmlsh._rows.metric import Metric
from kmlsh._rows.scaling import Scaling


@dataclass(frozen=True)
class RowForm:
    """What the caller's rows look like."""

    metric: Metric
    dim: int = 0  # 0 until rows have been seen: an empty table does not tell
    columns: tuple[str, ...] = ()  # the coordinates' labels, if they came from a table
    scaling: Scaling | None = None  # that the stored rows have had, and that new ones get
    packing: Packing | None = None  # under a metric of bits

    def settled_by(self, name: str, data: Any, *, may_be_lone: bool) -> tuple["RowForm", Matrix]:
        """The form of the first rows that an index sees, and those rows as they are stored."""
        if frames.has_no_rows(data):
            if isinstance(data, np.ndarray) and data.ndim == 2 and data.shape[1]:
                form, rows = self.settled_by(name, _one_row_like(data), may_be_lone=False)
                return form, rows[:0]
            return self, np.empty((0, 1), np.uint32 if self.metric.takes_bits else np.float32)
        is_lone = may_be_lone and _is_lone(data) and not self._holds_hashes(data)
        rows, packing = self.metric.checked_rows(name, [data] if is_lone else data)
        dim, columns = (
            packing.n_columns if packing else rows.shape[1],
            frames.coordinate_labels(data),
        )
        return replace(self, dim=dim, columns=columns, packing=packing), rows

    def _holds_hashes(self, flat: Any) -> bool:
        """Bare integers of 64 bits are a row each, unless all are 0 or 1."""
        return self.metric.takes_bits and np.asarray(flat).itemsize == 8 and max(map(abs, flat)) > 1

    def stored(self, name: str, data: Any) -> Matrix:
        """Further rows or queries, once the form is settled."""
        if self.packing is not None:
            return self.packing.words(name, data, self.columns)
        rows = check_queries(name, data, self.dim, self.columns)
        return rows if self.scaling is None else self.scaling.applied(rows)

    def given(self, rows: Matrix) -> Matrix:
        """The inverse of `stored`."""
        if not self.dim:
            return rows[:, :0]
        if self.packing is not None:
            return self.packing.rows(rows)
        return rows if self.scaling is None else self.scaling.undone(rows)


def _one_row_like(empty: Matrix) -> Matrix:
    return np.broadcast_to(np.zeros(1, empty.dtype), (1, empty.shape[1]))


def _is_lone(data: Any) -> bool:
    is_flat = isinstance(data, list | tuple) or getattr(data, "ndim", None) == 1
    return is_flat and isinstance(next(iter(data)), numbers.Real | np.bool_)
