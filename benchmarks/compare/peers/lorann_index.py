"""LoRANN: clusters scored by quantised low-rank regression."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..jobs import THREADS, Job
from ..store import Record
from .base import FOR_JOINS, RerankingPeer, ladder, root_of


class Lorann(RerankingPeer):
    name, title, module, distribution = "lorann", "LoRANN", "lorann", "lorann"

    @staticmethod
    def builds(rows: int, dimension: int, metric: str) -> list[Record]:
        full = dimension // 32 * 32
        advised = {
            "n_clusters": root_of(rows, 1),
            "global_dim": full if dimension < 200 else 128,
            "quantization_bits": 8,
            "train_size": 5,
        }
        wider = {"global_dim": min(full, 256)}
        hasty = advised | FOR_JOINS | {"train_size": 1}
        return [
            advised | {"train_size": 2},
            advised | wider | {"n_clusters": root_of(rows, 2), "quantization_bits": 4},
            advised | wider | {"rank": 64 if metric == "cosine" else 16, "train_size": 2},
            advised | {"n_clusters": root_of(rows, 4)},
            hasty,
            hasty | {"global_dim": 64},
            hasty | {"global_dim": 64, "rank": 16, "n_clusters": root_of(rows, 0.5)},
        ]

    def convert(self, rows: np.ndarray) -> np.ndarray:
        return rows if rows.dtype == np.uint8 and not self.cosine else super().convert(rows)

    def build(self, base: np.ndarray) -> None:
        import lorann

        distance = lorann.IP if self.cosine else lorann.L2
        self.index = lorann.LorannIndex(base, distance=distance, **self.parameters)
        self.index.build(n_threads=THREADS)

    def save(self, path: Path) -> None:
        self.index.save(str(path))

    def load(self, path: Path, base: np.ndarray) -> None:
        import lorann

        self.index = lorann.LorannIndex.load(str(path))

    def efforts(self, job: Job) -> Sequence[float]:
        return ladder(1, self.parameters["n_clusters"])

    def knn(self, queries: np.ndarray, k: int, setting: Record) -> tuple[np.ndarray, np.ndarray]:
        ids, distances = self.index.search(
            queries[0] if len(queries) == 1 else queries,
            k,
            clusters_to_search=setting["effort"],
            points_to_rerank=max(setting["shortlist"], k),
            return_distances=True,
            n_threads=THREADS,
        )
        distances, ids = distances.reshape(-1, k), ids.reshape(-1, k)
        return (2 + 2 * distances if self.cosine else distances), ids
