"""A data set with its radii and exact answers, cut into the tasks that contenders run."""

import os
import zlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

import datasets

from ..recall import Expected, Found, measure_recall, with_other_ends
from ..truth import ExactNeighbours
from . import store
from .jobs import JOBS, NEAR_DUPLICATE_SHARE, SETS, WIDE_MEAN_NEIGHBOURS, Job

QUICK_ROWS = 20_000


@dataclass(frozen=True, eq=False)
class Task:
    """One job on the rows whose answer is known. The whole job has `size` rows."""

    job: Job
    base: np.ndarray
    queries: np.ndarray
    metric: str
    radius: float
    expected: Expected
    size: int

    def score(
        self, found: Found, search: Callable[[np.ndarray], Found] | None = None
    ) -> store.Record:
        """Both recalls, and as `recall` the lower. `search` asks from missed pairs' other ends."""
        recall = measure_recall(found, self.expected, self.queries, self.base, self.metric)
        pairs, rows = with_other_ends(recall, found, self.expected, search) if search else recall
        return {"recall": min(pairs, rows), "pair_recall": pairs, "row_recall": rows}


class Workload:
    """Results are kept in `folder`, which is named after the data's content."""

    def __init__(self, name: str, *, quick: bool) -> None:
        data = datasets.load(name)
        self.name, self.quick, self.metric, self.queries = name, quick, data.metric, data.queries
        self.base = data.base[:QUICK_ROWS].copy() if quick else data.base
        checksum = zlib.crc32(self.queries.data, zlib.crc32(self.base.data))
        self.folder = store.cache_folder() / f"{name}-{checksum:08x}"
        self._truth_path = self.folder / "truth.npz"

    def takes(self, job: Job) -> bool:
        return self.name in SETS or not job.join

    def task(self, job: Job, rows: int) -> Task:
        """The job on its first `rows` queries, or on that many randomly chosen base rows."""
        with np.load(self._truth_path) as truth:
            limits, counts = (truth[f"{job.tuned_as}.{part}"][:rows] for part in ("limit", "count"))
            own_ids = truth["sample"][:rows] if job.join else None
            pairs = (
                truth[f"{job.name}.pairs"].astype(int) if job.join else np.empty((2, 0), np.int64)
            )
        queries = self.queries[:rows] if own_ids is None else self.base[own_ids]
        size = len(self.base if job.join else self.queries)
        radius = float("nan") if job.k else float(limits[0])
        expected = Expected(limits, counts, own_ids, Found(*pairs[:, pairs[0] < rows]))
        return Task(job, self.base, queries, self.metric, radius, expected, size)

    def describe(self) -> store.Record:
        """The data's shape, and each radius with how unevenly its neighbours fall."""
        radii = {}
        for job in JOBS.values():
            if job.k is None and self.takes(job):
                task = self.task(job, job.final_rows)
                counts = task.expected.counts
                radii[job.name] = {
                    "radius": task.radius,
                    "mean": float(counts.mean()),
                    "most": int(counts.max()),
                    "share_with_any": float(np.mean(counts > 0)),
                }
        rows, dimension = self.base.shape
        return {
            "rows": rows,
            "dimension": dimension,
            "dtype": str(self.base.dtype),
            "metric": self.metric,
            "queries": len(self.queries),
            "radii": radii,
        }

    def swept(self) -> list[store.Record]:
        return store.read_all(self.folder / "sweep")

    def has_results(self) -> bool:
        return any((self.folder / phase).exists() for phase in ("sweep", "final"))

    def ensure_truth(self) -> None:
        if self._truth_path.exists():
            return
        print(f"{self.name}: finding exact neighbours", flush=True)
        sample = np.random.default_rng(0).permutation(len(self.base))
        sample = sample[: max(job.final_rows for job in JOBS.values())]
        held_out = ExactNeighbours(self.base, self.queries, self.metric, depth=100)
        own = ExactNeighbours(self.base, self.base[sample], self.metric, depth=64)
        # A base row's nearest row is itself, hence the offsets by one.
        near = float(np.quantile(own.nearest[:, 1], NEAR_DUPLICATE_SHARE))
        answers = {
            "knn10": _nearest(held_out, 10),
            "knn100": _nearest(held_out, 100),
            "graph": _nearest(own, 10, sample),
            "range": _within(held_out, held_out.radius_for_mean_count(WIDE_MEAN_NEIGHBOURS)),
            "join-near": _within(own, near, sample),
            "join-wide": _within(own, own.radius_for_mean_count(WIDE_MEAN_NEIGHBOURS + 1), sample),
        }
        arrays = {"sample": sample}
        for job, expected in answers.items():
            arrays |= {f"{job}.limit": expected.limits, f"{job}.count": expected.counts}
            if expected.pairs is not None:
                arrays[f"{job}.pairs"] = np.stack(expected.pairs)
        self.folder.mkdir(parents=True, exist_ok=True)
        unfinished = self.folder / f"truth.{os.getpid()}.npz"
        np.savez(unfinished, allow_pickle=False, **arrays)
        unfinished.replace(self._truth_path)


def _nearest(exact: ExactNeighbours, k: int, own_ids: np.ndarray | None = None) -> Expected:
    depth = k + (own_ids is not None)
    pairs = _others(Found.from_table(exact.ids[:, :depth]), own_ids)
    return Expected(exact.nearest[:, depth - 1], np.full(len(exact.nearest), k), own_ids, pairs)


def _within(exact: ExactNeighbours, radius: float, own_ids: np.ndarray | None = None) -> Expected:
    radius = float(f"{radius:.3g}")
    rows, _, ids = exact.within(radius)
    counts = np.bincount(rows, minlength=len(exact.nearest)) - (own_ids is not None)
    return Expected(
        np.full(len(counts), radius), counts, own_ids, _others(Found(rows, ids), own_ids)
    )


def _others(pairs: Found, own_ids: np.ndarray | None) -> Found | None:
    return None if own_ids is None else Found(*np.stack(pairs)[:, pairs.ids != own_ids[pairs.rows]])
