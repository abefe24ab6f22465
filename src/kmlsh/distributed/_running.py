"""Runs tasks on the current Dask client, or on Dask's own scheduler if there is none."""

import math
import time
from collections.abc import Callable, Sequence
from typing import Any, Self, TypeAlias

import dask
from dask import delayed
from dask.distributed import futures_of, get_client

from kmlsh._base.arrays import slices
from kmlsh._base.progress import ProgressBar

Task: TypeAlias = Any  # a dask.delayed value

_LARGEST_PART, _SMALLEST_PART = 1 << 27, 1 << 23  # bytes
IDLE_WORKER = 1 << 28  # bytes of Python, its libraries and the shuffle's buffers
_WORKING_COPIES = 16  # of a part: its visitors, their codes, and the shuffle's copies of both
_FAN_IN = 8


class Runner:
    """If the block that it guards fails or is interrupted, the cluster drops the work."""

    def __init__(self, progress: bool | None) -> None:
        self._bar = ProgressBar(progress)
        self._running: list[Any] = []
        try:
            self._client: Any = get_client()
        except ValueError:
            self._client = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: object, *_: object) -> None:
        self._bar.close()
        if error is not None and self._client is not None and self._client.status == "running":
            self._client.cancel(self._running)

    def part_bytes(self) -> int:
        """The size of a part that fits on every worker. A power of two, so few setups differ."""
        size = _LARGEST_PART
        if self._client is None:
            return size
        for worker in self._client.sync(self._client.scheduler.identity)["workers"].values():
            room = ((worker["memory_limit"] or math.inf) - IDLE_WORKER) / worker["nthreads"]
            while size > _SMALLEST_PART and size * _WORKING_COPIES > room:
                size //= 2
        return size

    def persist(self, stage: str, tasks: Sequence[Task]) -> Sequence[Task]:
        """Run the tasks to their end, and leave the results where they are."""
        if self._client is None:
            self._bar.update(stage, 0, 1)
            return list(dask.persist(*tasks))
        started: list[Task] = self._client.persist(list(tasks))
        waiting = self._running = futures_of(started)
        pause = 0.005
        while waiting:
            self._bar.update(stage, len(self._running) - len(waiting), len(self._running))
            time.sleep(pause := min(1.2 * pause, 0.2))
            for future in waiting:
                if future.status in ("error", "cancelled"):
                    future.result()
            waiting = [future for future in waiting if future.status != "finished"]
        return started

    def gather(self, finished: Sequence[Task]) -> list[Any]:
        return list(dask.compute(*finished))

    def compute(self, stage: str, tasks: Sequence[Task]) -> list[Any]:
        return self.gather(self.persist(stage, tasks))


def reduced(merge: Callable[..., Any], tasks: Sequence[Task]) -> Task:
    """`merge(*results)`, a few results at a time."""
    while len(tasks) > 1:
        tasks = [delayed(merge)(*tasks[part]) for part in slices(len(tasks), _FAN_IN)]
    return tasks[0]
