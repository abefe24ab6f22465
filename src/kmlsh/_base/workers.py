"""Threads and a progress bar for one call. No thread outlives it, so a process may then fork."""

import os
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, Self, TypeVar

import numpy as np

from kmlsh._base.checks import check_threads
from kmlsh._base.limits import container_cores

Item = TypeVar("Item")
Result = TypeVar("Result")
_PATIENCE_SECONDS = 1.0
_BLAS_LOCKS: dict[int, threading.Lock] = {}
_THREAD_LIMITS = ("OMP_NUM_THREADS", "OMP_THREAD_LIMIT", "LOKY_MAX_CPU_COUNT")


def _someone_is_watching() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


class ProgressBar:
    """`wanted`: True shows it at once, False never, None on long work in a terminal or notebook."""

    def __init__(self, wanted: bool | None) -> None:
        if wanted is not None and not isinstance(wanted, bool):
            raise TypeError(f"progress must be True, False or None; got {wanted!r}")
        self._wanted = wanted
        self._started = time.monotonic()
        self._bar: Any = None

    def update(self, stage: str, done: int, total: int) -> None:
        if self._bar is None:
            if not self._due():
                return
            self._open()
        self._bar.update(self._task, description=stage, completed=done, total=total)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.stop()
            self._bar = None

    def _due(self) -> bool:
        if self._wanted is not None:
            return self._wanted
        return time.monotonic() - self._started > _PATIENCE_SECONDS and _someone_is_watching()

    def _open(self) -> None:
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeElapsedColumn

        # A notebook without widgets still redraws a line that is written as to a terminal.
        console = Console(
            stderr=True, force_jupyter=False, force_terminal="ipykernel" in sys.modules or None
        )
        self._bar = Progress(
            "{task.description}",
            BarColumn(),
            TaskProgressColumn(),
            TimeElapsedColumn(),
            console=console,
            transient=self._wanted is None,
            redirect_stdout=False,
            redirect_stderr=False,
        )
        self._task = self._bar.add_task("")
        self._bar.start()


def usable_cores() -> int:
    """The fewest that the scheduler, a container or the environment allows.

    joblib, Dask, Ray and batch systems tell their workers through these variables.
    """
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    settings = (os.environ.get(name, "").partition(",")[0].strip() for name in _THREAD_LIMITS)
    limits = (int(text) for text in settings if text.isdecimal() and int(text) > 0)
    return min(cores or 1, container_cores(), *limits)


class Workers:
    """Runs native loops off the main thread, which stays free to take Ctrl-C and draw progress."""

    def __init__(self, threads: int | None = None, progress: bool | None = False) -> None:
        self.threads = check_threads(threads) or usable_cores()
        self.cancelled = np.zeros(1, np.uint8)  # polled by the native loops
        self.stage = "Working"
        self._bar = ProgressBar(progress)
        self._pool: ThreadPoolExecutor | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.cancelled[0] = 1
        if self._pool is not None:
            self._pool.shutdown(cancel_futures=True)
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


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The setting is the whole process's, so callers take turns, and each puts it back."""
    # A lock for each process, since a forked child may inherit one whose holder it lacks.
    with _BLAS_LOCKS.setdefault(os.getpid(), threading.Lock()), _blas().limit(limits=1):
        yield


@cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")
