"""Reading times off measured points. A point has at least `recall` and `seconds`."""

import math
from collections.abc import Iterable

from .store import Record


def frontier(points: Iterable[Record]) -> list[Record]:
    """The points that no other beats in both recall and time, by rising recall."""
    best: list[Record] = []
    for point in sorted(points, key=lambda point: (point["seconds"], -point["recall"])):
        if not best or point["recall"] > best[-1]["recall"]:
            best.append(point)
    return best


def cheapest_reaching(points: Iterable[Record], recall: float) -> Record | None:
    return next((point for point in frontier(points) if point["recall"] >= recall), None)


def seconds_at(points: Iterable[Record], recall: float) -> float:
    """The time for exactly this recall, so that no contender pays for a coarse grid.

    Log time is interpolated against the log of the miss rate. Infinite if no point gets there.
    """
    below = None
    for point in frontier(points):
        if point["recall"] >= recall:
            if below is None:
                return float(point["seconds"])
            low, high, wanted = map(_log_misses, (below["recall"], point["recall"], recall))
            share = (wanted - low) / (high - low) if high != low else 0.0
            return float(below["seconds"] ** (1 - share) * point["seconds"] ** share)
        below = point
    return math.inf


def _log_misses(recall: float) -> float:
    return math.log(max(1 - recall, 1e-4))
