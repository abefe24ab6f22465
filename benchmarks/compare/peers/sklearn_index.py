"""scikit-learn's brute force, as the exact baseline."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ...recall import Found
from ..jobs import Job
from ..store import Record
from .base import Peer


class BruteForce(Peer):
    name, title = "sklearn", "scikit-learn, exact"
    module, distribution = "sklearn.neighbors", "scikit-learn"
    most_rows = 500
    takes_single_queries = False  # A thousand full scans, one at a time, would take minutes.

    @staticmethod
    def builds(rows: int, dimension: int, metric: str) -> list[Record]:
        return [{}]

    def build(self, base: np.ndarray) -> None:
        from sklearn.neighbors import NearestNeighbors

        self.index = NearestNeighbors(algorithm="brute").fit(base)

    def save(self, path: Path) -> None:
        """There is no index beyond the rows."""

    def load(self, path: Path, base: np.ndarray) -> None:
        self.build(base)

    def efforts(self, job: Job) -> Sequence[float]:
        return (1,)

    def variants(self, job: Job) -> list[Record]:
        return [{}]

    def knn(self, queries: np.ndarray, k: int, setting: Record) -> tuple[np.ndarray, np.ndarray]:
        distances, ids = self.index.kneighbors(queries, k)
        return distances**2, ids

    def within(self, queries: np.ndarray, bound: float, setting: Record, rows: int) -> Found:
        lists = self.index.radius_neighbors(queries, bound**0.5, return_distance=False)
        return Found.from_offsets(np.cumsum([0, *map(len, lists)]), np.concatenate(lists))
