"""faiss: inverted files (flat, 8-bit and PQ fast-scan) and HNSW."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ...recall import Found
from ..jobs import Job
from ..store import Record
from .base import FOR_JOINS, Peer, RerankingPeer, hasty_trainings, ladder, root_of

TRAINING_ROWS_PER_LIST = 50  # faiss advises 30 to 256


class FaissPeer(Peer):
    module, distribution = "faiss", "faiss-cpu"

    def save(self, path: Path) -> None:
        import faiss

        faiss.write_index(self.index, str(path))

    def load(self, path: Path, base: np.ndarray) -> None:
        import faiss

        self.index = faiss.read_index(str(path))

    @property
    def inner_product(self) -> bool:
        return self.cosine and not self.parameters.get("l2")

    def convert(self, rows: np.ndarray) -> np.ndarray:
        self.holds_bytes = rows.dtype == np.uint8 and not self.cosine
        return super().convert(rows)

    def create(self, dimension: int, description: str) -> None:
        import faiss

        metric = faiss.METRIC_INNER_PRODUCT if self.inner_product else faiss.METRIC_L2
        self.index = faiss.index_factory(dimension, description, metric)

    def search(self, queries: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
        scores, ids = self.index.search(queries, k)
        return (2 - 2 * scores.clip(-2, 2) if self.inner_product else scores), ids


class InvertedFile(FaissPeer):
    def efforts(self, job: Job) -> Sequence[float]:
        return ladder(1, self.parameters["nlist"])

    def fill(self, base: np.ndarray) -> None:
        import faiss

        wanted = max(TRAINING_ROWS_PER_LIST * self.parameters["nlist"], 10_000)
        if "rounds" in self.parameters:
            wanted = self.parameters["training"] * self.parameters["nlist"]
            lists = faiss.downcast_index(faiss.extract_index_ivf(self.index))
            lists.cp.niter = getattr(lists, "pq", lists).cp.niter = self.parameters["rounds"]
        self.index.train(base[:: max(len(base) // wanted, 1)][:wanted])
        self.index.add(base)

    def probe(self, setting: Record) -> None:
        import faiss

        faiss.extract_index_ivf(self.index).nprobe = setting["effort"]

    def range_search(
        self, queries: np.ndarray, bound: float, setting: Record
    ) -> tuple[np.ndarray, Found]:
        self.probe(setting)
        threshold = 1 - bound / 2 if self.inner_product else bound
        offsets, scores, ids = self.index.range_search(queries, threshold)
        return (2 - 2 * scores if self.inner_product else scores), Found.from_offsets(offsets, ids)


class IVFFlat(InvertedFile):
    name, title = "faiss-ivfflat", "faiss IVFFlat"

    @staticmethod
    def builds(rows: int, dimension: int, metric: str) -> list[Record]:
        usual = [{"nlist": root_of(rows, factor)} for factor in (2, 4, 1, 8)]
        return usual + hasty_trainings(rows, "nlist")

    def build(self, base: np.ndarray) -> None:
        self.create(base.shape[1], f"IVF{self.parameters['nlist']},Flat")
        self.fill(base)

    def variants(self, job: Job) -> list[Record]:
        return [{}]

    def knn(self, queries: np.ndarray, k: int, setting: Record) -> tuple[np.ndarray, np.ndarray]:
        self.probe(setting)
        return self.search(queries, k)

    def within(self, queries: np.ndarray, bound: float, setting: Record, rows: int) -> Found:
        return self.range_search(queries, bound, setting)[1]


class IVFSQ8(IVFFlat):
    name, title = "faiss-ivfsq8", "faiss IVF-SQ8"

    @staticmethod
    def builds(rows: int, dimension: int, metric: str) -> list[Record]:
        usual = [{"nlist": root_of(rows, factor)} for factor in (2, 4)]
        return usual + hasty_trainings(rows, "nlist")

    def build(self, base: np.ndarray) -> None:
        import faiss

        dimension, nlist = base.shape[1], self.parameters["nlist"]
        if self.holds_bytes:  # These are stored as they are, and compared as integers.
            coarse, direct = faiss.IndexFlatL2(dimension), faiss.ScalarQuantizer.QT_8bit_direct
            self.index = faiss.IndexIVFScalarQuantizer(
                coarse, dimension, nlist, direct, faiss.METRIC_L2, False
            )
        else:
            self.create(dimension, f"IVF{nlist},SQ8")
        self.fill(base)


class FastScan(InvertedFile, RerankingPeer):
    name, title = "faiss-fastscan", "faiss IVF-PQ fast-scan"

    @staticmethod
    def builds(rows: int, dimension: int, metric: str) -> list[Record]:
        reduced = {"pca": 128} if dimension > 256 else {}
        other = {"l2": True} if metric == "cosine" else {"residual": True}
        narrower = [{"pca": width, "l2": True} for width in (64, 32) if width < dimension]
        hasty = hasty_trainings(rows, "nlist")
        return [
            {"nlist": root_of(rows, 1)} | reduced,
            *(training | reduced for training in hasty),
            {"nlist": root_of(rows, 2)} | reduced | other,
            {"nlist": root_of(rows, 4)} | reduced,
            *(training | width for width in narrower for training in hasty[:2]),
        ]

    def build(self, base: np.ndarray) -> None:
        coded = self.parameters.get("pca") or base.shape[1]
        reduction = f"PCAR{coded}," if "pca" in self.parameters else ""
        codes = f"PQ{coded // 2}x4fs{'r' if self.parameters.get('residual') else ''}"
        self.create(base.shape[1], f"{reduction}IVF{self.parameters['nlist']},{codes},RFlat")
        self.fill(base)

    def variants(self, job: Job) -> list[Record]:
        if job.k:
            return super().variants(job)
        factors = (0.4, 0.55, 0.7, 0.8, 0.9, 1, 1.05, 1.1, 1.15, 1.25, 1.4, 1.7, 2.2, 3, 5, 8, 13)
        return [{"widen": factor} for factor in factors]

    def first_variant(self, job: Job) -> Record:
        # A radius below the codes' own error is very slow.
        widened = {"widen": 3 if job.name == "join-near" else 1.15}
        return super().first_variant(job) if job.k else widened

    def knn(self, queries: np.ndarray, k: int, setting: Record) -> tuple[np.ndarray, np.ndarray]:
        self.probe(setting)
        self.index.k_factor = max(setting["shortlist"] / k, 1)
        return self.search(queries, k)

    def within(self, queries: np.ndarray, bound: float, setting: Record, rows: int) -> Found:
        """The codes are searched at a wider radius, and their hits measured exactly."""
        self.index.k_factor = 1  # faiss multiplies the threshold by it, inner products' too
        squares, found = self.range_search(queries, bound * setting["widen"], setting)
        return Found(found.rows[squares <= bound], found.ids[squares <= bound])


class HNSW(FaissPeer):
    name, title = "faiss-hnsw", "faiss HNSW"

    @staticmethod
    def builds(rows: int, dimension: int, metric: str) -> list[Record]:
        graphs = [{"M": 16, "efConstruction": 40}, {"M": 32, "efConstruction": 128}]
        hasty = FOR_JOINS | {"M": 12, "efConstruction": 20, "bits": 8}
        return [*(graph | {"bits": bits} for bits in (8, 32) for graph in graphs), hasty]

    def build(self, base: np.ndarray) -> None:
        import faiss

        dimension, links = base.shape[1], self.parameters["M"]
        if self.parameters["bits"] == 8 and self.holds_bytes:
            self.index = faiss.IndexHNSWSQ(dimension, faiss.ScalarQuantizer.QT_8bit_direct, links)
        else:
            self.create(
                dimension, f"HNSW{links},{'SQ8' if self.parameters['bits'] == 8 else 'Flat'}"
            )
        self.index.hnsw.efConstruction = self.parameters["efConstruction"]
        self.index.train(base)
        self.index.add(base)

    def efforts(self, job: Job) -> Sequence[float]:
        return ladder(job.k or 4, 4096)

    def knn(self, queries: np.ndarray, k: int, setting: Record) -> tuple[np.ndarray, np.ndarray]:
        self.index.hnsw.efSearch = max(setting["effort"], k)
        return self.search(queries, k)
