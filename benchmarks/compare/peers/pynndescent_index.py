"""PyNNDescent: its own neighbour graph for the graph job, and its search index for the rest."""

import pickle
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..jobs import THREADS, Job
from ..store import Record
from .base import RerankingPeer

WARM_UP_ROWS = 5_000


class PyNNDescent(RerankingPeer):
    name, title = "pynndescent", "PyNNDescent"
    module = distribution = "pynndescent"
    takes_single_queries = False  # The index is built for batches, which slows single queries.

    @staticmethod
    def builds(rows: int, dimension: int, metric: str) -> list[Record]:
        # For a graph, the build is the whole job.
        graph = {"graph": True, "progressive_build": True}
        plain = graph | {"progressive_build": False}
        return [
            plain | {"n_trees": 4},  # its authors advise 2 to 4
            {"n_neighbors": 30, "n_trees": 4},
            plain | {"n_trees": 2, "leaf_size": 150, "delta": 0.02},
            graph | {"n_trees": 3},
            plain,
            graph,
            graph | {"leaf_size": 200, "n_trees": 16, "delta": 0.02},
        ]

    @property
    def makes_graph(self) -> bool:
        return "graph" in self.parameters

    def offers(self, job: Job) -> bool:
        return (job.name == "graph") == self.makes_graph

    def warm_up(self, base: np.ndarray) -> None:
        few = base[:WARM_UP_ROWS]
        if self.makes_graph:
            self.graph(few, 10, {"effort": 15})
        else:
            self.build(few)
            self.knn(few[:100], 10, {"effort": 0.1, "shortlist": 20})

    def build(self, base: np.ndarray) -> None:
        if not self.makes_graph:
            self.index = self._descend(base, quantization="sq8", parallel_batch_queries=True)
            self.index.prepare()

    def save(self, path: Path) -> None:
        path.write_bytes(pickle.dumps(self.index))

    def load(self, path: Path, base: np.ndarray) -> None:
        self.index = pickle.loads(path.read_bytes())

    def efforts(self, job: Job) -> Sequence[float]:
        if self.makes_graph:
            return (1, 2, 3, 4, 6, 11, 13, 16, 20, 25, 31, 39, 49, 61, 76, 95)
        return (0.0, 0.02, 0.04, 0.07, 0.1, 0.13, 0.16, 0.2, 0.25, 0.3)

    def variants(self, job: Job) -> list[Record]:
        return [{}] if self.makes_graph else super().variants(job)

    def first_setting(self, job: Job) -> Record:
        return {"effort": 20} if self.makes_graph else self.first_variant(job) | {"effort": 0.02}

    def knn(self, queries: np.ndarray, k: int, setting: Record) -> tuple[np.ndarray, np.ndarray]:
        ids, distances = self.index.query(
            queries, k, epsilon=setting["effort"], candidate_width=max(setting["shortlist"], k)
        )
        return (2 * distances if self.cosine else distances**2), ids

    def graph(self, base: np.ndarray, k: int, setting: Record) -> np.ndarray:
        """The effort is the lists' length. They cannot be under k + 1, so less counts rounds."""
        effort = setting["effort"]
        options = {"n_neighbors": max(effort, k + 1), "n_iters": effort if effort <= k else None}
        ids: np.ndarray = self._descend(base, **options).neighbor_graph[0]
        return ids[:, : k + 1]

    def _descend(self, base: np.ndarray, **options: Any) -> Any:
        from pynndescent import NNDescent

        options |= {name: value for name, value in self.parameters.items() if name != "graph"}
        # On rows of unit length, "dot" is the quick form of cosine.
        metric = "dot" if self.cosine else "euclidean"
        return NNDescent(base, metric=metric, low_memory=False, n_jobs=THREADS, **options)
