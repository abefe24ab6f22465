"""Exact neighbour distances, found without kmlsh.

A float32 brute-force pass by faiss makes a shortlist, wide enough to cover its rounding error.
Every distance that is kept is then computed again in float64 from the original values.
"""

import numpy as np

VALUES_PER_BLOCK = 2**15  # so that a block stays in the cache


def as_float32(rows: np.ndarray, metric: str) -> np.ndarray:
    """Rows whose Euclidean order is the metric's order: of unit length for cosine."""
    rows = np.ascontiguousarray(rows, np.float32)
    return _unit(rows) if metric == "cosine" else rows


def squared_radius(radius: float, metric: str) -> float:
    """The squared Euclidean distance between `as_float32` rows that are `radius` apart."""
    return 2 * radius if metric == "cosine" else radius**2


def pair_distances(
    queries: np.ndarray, base: np.ndarray, rows: np.ndarray, ids: np.ndarray, metric: str
) -> np.ndarray:
    """The float64 distance from each queries[rows[i]] to base[ids[i]]."""
    squares, step = np.empty(len(rows)), max(VALUES_PER_BLOCK // base.shape[1], 1)
    for start in range(0, len(rows), step):
        block = slice(start, start + step)
        left, right = queries[rows[block]].astype(np.float64), base[ids[block]].astype(np.float64)
        difference = _unit(left) - _unit(right) if metric == "cosine" else left - right
        squares[block] = np.einsum("ij,ij->i", difference, difference)
    return squares / 2 if metric == "cosine" else np.sqrt(squares)


class ExactNeighbours:
    """Distances from `queries` (nq, d) to `base` (n, d), euclidean or cosine.

    A query that is itself in the base counts itself. `nearest` is (nq, depth), ascending,
    and `ids` are those rows.
    """

    def __init__(self, base: np.ndarray, queries: np.ndarray, metric: str, depth: int) -> None:
        import faiss

        if metric not in ("euclidean", "cosine"):
            raise ValueError(f"metric must be euclidean or cosine; got {metric!r}")
        if not 1 <= depth <= len(base):
            raise ValueError(f"depth must be from 1 to the {len(base)} base rows; got {depth}")
        self._base, self._queries, self._metric = base, queries, metric
        base32, self._queries32 = as_float32(base, metric), as_float32(queries, metric)
        self._flat = faiss.IndexFlatL2(base.shape[1])
        self._flat.add(base32)
        # |x|^2 + |y|^2 - 2 x.y in float32 errs by less than (d + 8) eps (|x|^2 + |y|^2).
        norms = sum(float(np.einsum("ij,ij->i", x, x).max()) for x in (base32, self._queries32))
        self._error = (base.shape[1] + 8) * float(np.finfo(np.float32).eps) * norms
        self.nearest, self.ids = self._find_nearest(depth)

    def within(self, radius: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The query row, the distance and the base row of every pair within `radius`, inclusive."""
        crowded = self.nearest[:, -1] <= radius
        rows, ranks = np.nonzero((self.nearest <= radius) & ~crowded[:, None])
        listed = rows, self.nearest[rows, ranks], self.ids[rows, ranks]
        more = self._scan(np.flatnonzero(crowded), radius)
        rows, distances, ids = map(np.concatenate, zip(listed, more, strict=True))
        return rows, distances, ids

    def radius_for_mean_count(self, count: float) -> float:
        """The least radius within which a query has `count` (below depth) rows on average."""
        rank = max(round(count * len(self._queries)) - 1, 0)
        upper_bound = np.partition(self.nearest.ravel(), rank)[rank]
        return float(np.partition(self.within(upper_bound)[1], rank)[rank])

    def _find_nearest(self, depth: int) -> tuple[np.ndarray, np.ndarray]:
        width = min(depth + 32, len(self._base))
        squares, ids = self._flat.search(self._queries32, width)
        rows = np.repeat(np.arange(len(ids)), width)
        distances = pair_distances(self._queries, self._base, rows, ids.ravel(), self._metric)
        order = np.argsort(distances.reshape(ids.shape))[:, :depth]
        nearest, ids = (
            np.take_along_axis(a.reshape(ids.shape), order, 1) for a in (distances, ids)
        )
        bounds = squared_radius(nearest[:, -1], self._metric)
        doubtful = np.flatnonzero(squares[:, -1] - self._error <= bounds)
        doubtful = doubtful[np.argsort(bounds[doubtful])]
        for start in range(0, len(doubtful), 32):  # rows of like radii share a pass
            some = doubtful[start : start + 32]
            rows, distances, found = self._scan(some, nearest[some[-1], -1])
            for row in some:
                best = np.flatnonzero(rows == row)[np.argsort(distances[rows == row])[:depth]]
                nearest[row], ids[row] = distances[best], found[best]
        return nearest, ids

    def _scan(self, rows: np.ndarray, radius: float) -> tuple[np.ndarray, ...]:
        bound = squared_radius(radius, self._metric) + self._error
        offsets, _, ids = self._flat.range_search(self._queries32[rows], max(bound, 1e-30))
        rows = np.repeat(rows, np.diff(offsets).astype(np.int64))
        distances = pair_distances(self._queries, self._base, rows, ids, self._metric)
        return tuple(part[distances <= radius] for part in (rows, distances, ids))


def _unit(rows: np.ndarray) -> np.ndarray:
    lengths = np.sqrt(np.einsum("ij,ij->i", rows, rows))[:, None]
    if not lengths.all():
        raise ValueError("the cosine distance to a zero vector is undefined")
    unit: np.ndarray = rows / lengths
    return unit
