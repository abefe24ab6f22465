"""Gathers blocks of rows into one array, without ever holding them twice."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from kmlsh._base.limits import EXACT_INTEGERS
from kmlsh._files.errors import ReadError


class Stack:
    def __init__(self) -> None:
        self.rows: NDArray[Any] = np.empty((0, 0))
        self._own = False

    def add(self, block: NDArray[Any]) -> None:
        """It must have the width of the blocks before it."""
        if not len(self.rows):
            self.rows, self._own = block, False
            return
        if not self._own or block.dtype != self.rows.dtype:
            self.rows, self._own = (
                np.array(self.rows, _exact_type(self.rows, block), order="C"),
                True,
            )
        count = len(self.rows)
        # The system moves a large array's pages, and copies none.
        self.rows.resize((count + len(block), block.shape[1]), refcheck=False)
        self.rows[count:] = block


def _exact_type(*blocks: NDArray[Any]) -> np.dtype[Any]:
    common = np.result_type(*blocks)
    integers = [block for block in blocks if block.dtype.kind in "iu" and block.size]
    if common.kind != "f" or all(
        max(-int(b.min()), int(b.max())) <= EXACT_INTEGERS for b in integers
    ):
        return common
    if all(((block % 1 == 0) & (abs(block) < 2**63)).all() for block in blocks):
        return np.dtype(np.int64)
    raise ReadError("some rows hold integers too long for float64, and others hold fractions")
