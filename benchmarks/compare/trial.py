"""One build of one peer on one set, as it lives in a worker process."""

from functools import cached_property
from importlib.metadata import version
from pathlib import Path

import numpy as np

from ..timing import peak_rss_bytes, timed
from . import store
from .jobs import Job
from .peers import PEERS
from .workload import Task, Workload


def record_path(workload: Workload, phase: str, contender: str, parameters: store.Record) -> Path:
    return workload.folder / phase / contender / f"{store.label(parameters)}.json"


def request(
    phase: str,
    workload: Workload,
    contender: str,
    parameters: store.Record,
    work: list[tuple[str, float]],
) -> store.Record:
    """What a worker process is told to do. `work` pairs jobs with recall levels."""
    what = {"contender": contender, "parameters": parameters, "work": work}
    return {"phase": phase, "set": workload.name, "quick": workload.quick} | what


class Trial:
    """`swept` is the sweep's record: `build` costs, and a list of `points` for each job."""

    def __init__(self, workload: Workload, contender: str, parameters: store.Record) -> None:
        self.workload = workload
        self.peer = PEERS[contender](parameters, workload.metric)
        self.sweep_path = record_path(workload, "sweep", contender, parameters)
        self.identity: store.Record = {
            "contender": contender,
            "parameters": parameters,
            "version": version(self.peer.distribution),
        }
        self.swept: store.Record = self.identity | {"points": {}, "done": []}
        self.swept |= store.read(self.sweep_path)
        self._index_path = self.sweep_path.with_suffix(".index")

    @cached_property
    def base(self) -> np.ndarray:
        return self.peer.convert(self.workload.base)

    def task(self, job: Job, rows: int) -> Task:
        task = self.workload.task(job, min(rows, self.peer.most_rows))
        return task if task.expected.counts.any() else self.workload.task(job, job.final_rows)

    def build(self) -> store.Record:
        """Build the index afresh, and say what that cost."""
        self.peer.warm_up(self.base)
        run = timed(lambda: self.peer.build(self.base))
        return {"seconds": run.seconds, "cpu_seconds": run.cpu_seconds, "peak": peak_rss_bytes()}

    def load_or_build(self) -> None:
        if "build" in self.swept and self._index_path.exists():
            self.peer.warm_up(self.base)
            self.peer.load(self._index_path, self.base)
            return
        # The record vouches for the index file, so it must not outlive a half-written one.
        self.swept.pop("build", None)
        store.write(self.sweep_path, self.swept)
        self.swept["build"] = self.build()
        self.peer.save(self._index_path)
        store.write(self.sweep_path, self.swept)
