"""What the benchmark needs from a peer, and what peers have in common."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from ...recall import Found
from ...truth import as_float32
from ..jobs import Job
from ..store import Record

# A join pays for its build, so it is also tried with builds that would be too hasty for queries.
FOR_JOINS = {"only": "joins"}


def ladder(first: int, last: int) -> list[int]:
    """Whole numbers from `first` to `last`, each about 1.4 times the one before."""
    steps = math.ceil(2 * math.log2(max(last / first, 1)))
    return sorted({min(round(first * 2 ** (step / 2)), last) for step in range(steps + 1)})


def root_of(rows: int, factor: float) -> int:
    """A number of clusters: `factor` times the square root of the rows."""
    return max(round(factor * math.sqrt(rows)), 2)


def hasty_trainings(rows: int, cells: str) -> list[Record]:
    """Few rounds of k-means, on few `training` rows a cell. `cells` names the peer's number."""
    return [
        FOR_JOINS | {cells: root_of(rows, factor), "rounds": rounds, "training": training}
        for factor, rounds, training in ((1, 2, 16), (0.5, 2, 16), (2, 2, 8), (1, 5, 32))
    ]


class Peer(ABC):
    """One build of one library's index. Libraries are imported only when they are used.

    Distances that a peer returns are squared Euclidean ones between `convert`ed rows.
    """

    name: ClassVar[str]
    title: ClassVar[str]
    module: ClassVar[str]
    distribution: ClassVar[str]
    most_rows: ClassVar[int] = 10**9  # to time it on
    takes_single_queries: ClassVar[bool] = True
    makes_graph = False  # whole, in one call

    def __init__(self, parameters: Record, metric: str) -> None:
        self.parameters = {name: v for name, v in parameters.items() if name not in FOR_JOINS}
        self.only_joins = self.parameters != parameters
        self.metric, self.cosine = metric, metric == "cosine"
        self.index: Any = None

    @staticmethod
    @abstractmethod
    def builds(rows: int, dimension: int, metric: str) -> list[Record]:
        """The build parameters to try, likeliest first."""

    @abstractmethod
    def build(self, base: np.ndarray) -> None: ...

    @abstractmethod
    def save(self, path: Path) -> None: ...

    @abstractmethod
    def load(self, path: Path, base: np.ndarray) -> None: ...

    @abstractmethod
    def efforts(self, job: Job) -> Sequence[float]:
        """Rising values of the search parameter that trades time for recall."""

    @abstractmethod
    def knn(self, queries: np.ndarray, k: int, setting: Record) -> tuple[np.ndarray, np.ndarray]:
        """(nq, k) distances and ids, nearest first. Padding has id -1."""

    def offers(self, job: Job) -> bool:
        return job.join or not self.only_joins

    def convert(self, rows: np.ndarray) -> np.ndarray:
        """Rows in the form that the library takes. This is never timed."""
        return as_float32(rows, self.metric)

    def warm_up(self, base: np.ndarray) -> None:
        """Import the library, and compile what it compiles at run time."""
        __import__(self.module)

    def variants(self, job: Job) -> list[Record]:
        """Values of the other search parameters, by rising accuracy."""
        return [{}] if job.k else [{"crowded": share} for share in (1.0, 0.5, 0.25, 0.12)]

    def graph(self, base: np.ndarray, k: int, setting: Record) -> np.ndarray:
        """For one that `makes_graph`: (n, k + 1) ids, each row and its neighbours."""
        raise NotImplementedError

    def first_variant(self, job: Job) -> Record:
        variants = self.variants(job)
        return variants[len(variants) // 2]

    def first_setting(self, job: Job) -> Record:
        efforts = self.efforts(job)
        return self.first_variant(job) | {"effort": efforts[len(efforts) // 4]}

    def within(self, queries: np.ndarray, bound: float, setting: Record, rows: int) -> Found:
        """Range search by kNN: ask again, with four times the k, where the answer was crowded."""
        k = min(setting["shortlist" if "shortlist" in setting else "effort"], rows)
        pending, parts = np.arange(len(queries)), []
        while len(pending):
            distances, ids = self.knn(queries[pending], k, setting)
            inside = (distances <= bound) & (ids >= 0)
            again = (inside.sum(axis=1) >= setting.get("crowded", 0.5) * k) & (k < rows)
            done, ranks = np.nonzero(inside & ~again[:, None])
            parts.append((pending[done], ids[done, ranks]))
            pending, k = pending[again], min(4 * k, rows)
        return Found(*map(np.concatenate, zip(*parts, strict=True)))


class RerankingPeer(Peer):
    """A peer that ranks by compressed codes, then measures a shortlist exactly."""

    def variants(self, job: Job) -> list[Record]:
        least = 1.4 * job.k if job.k else 5
        return [{"shortlist": round(least * 2**step)} for step in range(8)]

    def first_variant(self, job: Job) -> Record:
        return self.variants(job)[2]
