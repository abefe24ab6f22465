"""rabitqlib: SymphonyQG, a graph whose edges carry RaBitQ codes, and an inverted file of them."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..jobs import THREADS, Job
from ..store import Record
from .base import Peer, hasty_trainings, ladder, root_of


class SymphonyQG(Peer):
    name, title, module, distribution = "symphonyqg", "SymphonyQG", "rabitqlib", "rabitqlib"

    @staticmethod
    def builds(rows: int, dimension: int, metric: str) -> list[Record]:
        return [
            {"max_degree": 32, "ef_construction": 40},
            {"max_degree": 32, "ef_construction": 200},
            {"max_degree": 64, "ef_construction": 200},
        ]

    def build(self, base: np.ndarray) -> None:
        from rabitqlib import SymqgIndex

        self.index = SymqgIndex(base.shape[1], seed=0, **self.parameters)
        self.index.add(base, num_threads=THREADS)

    def save(self, path: Path) -> None:
        self.index.save(path)

    def load(self, path: Path, base: np.ndarray) -> None:
        from rabitqlib import SymqgIndex

        self.index = SymqgIndex.load(path)

    def efforts(self, job: Job) -> Sequence[float]:
        return ladder(job.k or 4, 4096)

    def knn(self, queries: np.ndarray, k: int, setting: Record) -> tuple[np.ndarray, np.ndarray]:
        threads = min(THREADS, len(queries))
        ids, distances = self.index.search(queries, k, setting["effort"], num_threads=threads)
        return distances, ids


class RaBitQ(SymphonyQG):
    name, title = "rabitq-ivf", "RaBitQ IVF"

    @staticmethod
    def builds(rows: int, dimension: int, metric: str) -> list[Record]:
        usual = [{"num_clusters": root_of(rows, factor)} for factor in (1, 3)]
        return usual + hasty_trainings(rows, "num_clusters")

    def build(self, base: np.ndarray) -> None:
        from rabitqlib import IvfIndex

        metric, cells = "cosine" if self.cosine else "l2", self.parameters["num_clusters"]
        self.index = IvfIndex(base.shape[1], cells, nbits=32, metric=metric, seed=0)
        self.index.cp.niter = self.parameters.get("rounds", self.index.cp.niter)
        self.index.train(base[: self.parameters.get("training", 50) * cells], num_threads=THREADS)
        self.index.add(base, num_threads=THREADS, fast_quantization=True)

    def load(self, path: Path, base: np.ndarray) -> None:
        from rabitqlib import IvfIndex

        self.index = IvfIndex.load(path)

    def efforts(self, job: Job) -> Sequence[float]:
        return ladder(1, self.parameters["num_clusters"])

    def knn(self, queries: np.ndarray, k: int, setting: Record) -> tuple[np.ndarray, np.ndarray]:
        distances, ids = super().knn(queries, k, setting)
        return (2 * distances if self.cosine else distances), ids

    def variants(self, job: Job) -> list[Record]:
        return [{}] if job.k else [{"shortlist": 5 * 2**step} for step in range(7)]
