"""pipnn: a graph from overlapping leaves, finished by a beam search. It is timed on graphs only.

The package on PyPI follows the PiPNN paper, but is not its authors' code.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..jobs import THREADS, Job
from ..store import Record
from .base import Peer, ladder


class PiPNN(Peer):
    name = module = distribution = "pipnn"
    title = "pipnn (unofficial)"
    makes_graph = True

    @staticmethod
    def builds(rows: int, dimension: int, metric: str) -> list[Record]:
        # More runs repeat the whole build, and one already takes longer than other peers' graphs.
        return [{"runs": 1}, {"runs": 1, "c_min": 64, "c_max": 512, "fanout": 3}]

    def build(self, base: np.ndarray) -> None:
        """Making the graph is the whole job."""

    def save(self, path: Path) -> None:
        path.touch()

    def load(self, path: Path, base: np.ndarray) -> None: ...

    def offers(self, job: Job) -> bool:
        return job.name == "graph"

    def efforts(self, job: Job) -> Sequence[float]:
        return ladder(12, 768)

    def first_setting(self, job: Job) -> Record:
        return {"effort": 24}

    def knn(self, queries: np.ndarray, k: int, setting: Record) -> tuple[np.ndarray, np.ndarray]:
        raise NotImplementedError

    def graph(self, base: np.ndarray, k: int, setting: Record) -> np.ndarray:
        from pipnn import self_knn_graph

        # Cosine rows have unit length already, and so the same order under its default metric.
        return self_knn_graph(base, k, beam_L=setting["effort"], n_jobs=THREADS, **self.parameters)[
            0
        ]
