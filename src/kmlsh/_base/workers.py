"""Threads for the length of one call. None outlives it, so a process may fork between calls."""

import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Self, TypeVar

import numpy as np

from kmlsh._base.checks import check_integer
from kmlsh._base.limits import MAX_THREADS
from kmlsh._base.progress import ProgressBar

Item = TypeVar("Item")
Result = TypeVar("Result")


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class Workers:
    """Runs native loops off the main thread, which stays free to take Ctrl-C and draw progress."""

    def __init__(self, threads: int | None = None, progress: bool | None = False) -> None:
        self.threads = (
            usable_cores() if threads is None else check_integer("threads", threads, 1, MAX_THREADS)
        )
        self.cancelled = np.zeros(1, np.uint8)  # polled by the native loops
        self.stage = "Working"
        self._bar = ProgressBar(progress)
        self._pool: ThreadPoolExecutor | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: object, *_: object) -> None:
        self.cancelled[0] = 1
        if self._pool is not None:
            self._pool.shutdown(wait=error is None, cancel_futures=True)
        self._bar.close()

    def stream(
        self, work: Callable[[Item], Result], items: Sequence[Item], *, brief: bool = False
    ) -> Iterator[Result]:
        """Yield `work(item)` in order, running only a few items ahead of the consumer.

        `brief` promises that one item takes well under a second: a lone one then needs no thread.
        """
        if brief and (len(items) == 1 or self.threads == 1):
            for done, item in enumerate(items, 1):
                yield work(item)
                self._bar.update(self.stage, done, len(items))
            return
        if self._pool is None:
            self._pool = ThreadPoolExecutor(self.threads, "kmlsh")
        running: deque[Future[Result]] = deque()
        for done in range(len(items)):
            for item in items[done + len(running) : done + 2 * self.threads + 1]:
                running.append(self._pool.submit(work, item))
            while not _finishes_soon(running[0]):
                self._bar.update(self.stage, done, len(items))
            self._bar.update(self.stage, done + 1, len(items))
            yield running.popleft().result()

    def map(
        self, work: Callable[[Item], Result], items: Sequence[Item], *, brief: bool = False
    ) -> list[Result]:
        return list(self.stream(work, items, brief=brief))


def _finishes_soon(future: Future[Result]) -> bool:
    try:
        future.exception(timeout=0.2)
    except TimeoutError:
        return False
    return True
