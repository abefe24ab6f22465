"""ScaNN: a partitioning tree, anisotropic 4-bit codes and exact reordering."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..jobs import THREADS, Job
from ..store import Record
from .base import RerankingPeer, hasty_trainings, ladder, root_of


class Scann(RerankingPeer):
    name, title, module, distribution = "scann", "ScaNN", "scann", "scann"

    @staticmethod
    def builds(rows: int, dimension: int, metric: str) -> list[Record]:
        few, many = {"leaves": root_of(rows, 1)}, {"leaves": root_of(rows, 3)}
        if metric == "cosine":
            usual = [few | {"block": 2}, many | {"block": 2, "soar": True}, many | {"block": 2}]
        elif dimension > 256:
            usual = [few | {"block": 4}, few | {"block": 8}, few | {"block": 2}]
        else:
            usual = [few | {"block": 2}, many | {"block": 2}, few | {"block": 4}]
        hasty = [usual[0] | training for training in hasty_trainings(rows, "leaves")]
        if metric == "cosine":  # ScaNN's PCA fails to build with squared distances
            hasty.append(hasty[0] | {"pca": 128 if dimension > 256 else 64})
        return usual + hasty

    def build(self, base: np.ndarray) -> None:
        import scann

        leaves = self.parameters["leaves"]
        measure = "dot_product" if self.cosine else "squared_l2"
        builder = scann.scann_ops_pybind.builder(base, 10, measure)
        builder.set_n_training_threads(THREADS)
        if "pca" in self.parameters:
            builder.pca(self.parameters["pca"], None, None)
        training = min(len(base), self.parameters.get("training", 100) * leaves)
        rounds = {"training_iterations": self.parameters["rounds"]} if self.only_joins else {}
        builder.tree(
            leaves,
            num_leaves_to_search=1,
            training_sample_size=training,
            spherical=self.cosine,
            quantize_centroids=True,
            **({"soar_lambda": 1.5, "overretrieve_factor": 2} if "soar" in self.parameters else {}),
            **rounds,
        )
        builder.score_ah(
            self.parameters["block"],
            anisotropic_quantization_threshold=0.2 if self.cosine else math.nan,
            **(rounds and rounds | {"training_sample_size": training}),
        )
        self.index = builder.reorder(100).build()
        self.index.set_num_threads(THREADS)

    def save(self, path: Path) -> None:
        path.mkdir(exist_ok=True)
        self.index.serialize(str(path), relative_path=True)

    def load(self, path: Path, base: np.ndarray) -> None:
        import scann

        self.index = scann.scann_ops_pybind.load_searcher(str(path))
        self.index.set_num_threads(THREADS)

    def efforts(self, job: Job) -> Sequence[float]:
        return ladder(1, self.parameters["leaves"])

    def knn(self, queries: np.ndarray, k: int, setting: Record) -> tuple[np.ndarray, np.ndarray]:
        options = k, max(setting["shortlist"], k), setting["effort"]
        if len(queries) == 1:
            ids, scores = (part[None] for part in self.index.search(queries[0], *options))
        else:
            ids, scores = self.index.search_batched_parallel(queries, *options)
        ids = np.where(np.isnan(scores), -1, ids.astype(np.int64))
        return (2 - 2 * scores if self.cosine else scores), ids
