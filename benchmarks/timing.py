"""Clocks and memory gauges that every benchmark shares."""

import os
import resource
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Generic, NamedTuple, TypeVar

T = TypeVar("T")


class Timed(NamedTuple, Generic[T]):
    """A call's result and cost. CPU time far below threads x wall time means a busy machine."""

    result: T
    seconds: float
    cpu_seconds: float


def timed(call: Callable[[], T]) -> Timed[T]:
    wall, cpu = time.perf_counter(), time.process_time()
    result = call()
    return Timed(result, time.perf_counter() - wall, time.process_time() - cpu)


def median_of_three(
    call: Callable[[], T], *, short: float = 1.0, first: Timed[T] | None = None
) -> Timed[T]:
    """The median of three runs, or the only run if that took over `short` seconds.

    `first` is a run that the caller has already made.
    """
    first = first or timed(call)
    if first.seconds > short:
        return first
    # Later results are dropped at once, so that at most two are in memory.
    costs = sorted([first[1:], timed(call)[1:], timed(call)[1:]])
    return Timed(first.result, *costs[1])


def peak_rss_bytes(*, forget: bool = False) -> int:
    """The most memory that this process has held. On Linux, `forget` starts again from now."""
    status = Path("/proc/self/status")
    if status.exists():  # On Linux, ru_maxrss starts from the parent process's peak.
        if forget:
            Path("/proc/self/clear_refs").write_text("5")
        return 1024 * int(status.read_text().partition("VmHWM:")[2].split()[0])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else 1024 * peak


class OtherLoad:
    """Watches for other programs, which spoil wall-clock times. It sees none outside Linux."""

    def __init__(self) -> None:
        self._started, self._others = time.perf_counter(), self._others_cpu_seconds()

    def cores(self) -> float:
        """How many cores other programs have kept busy, on average, since this was made."""
        # The system counts in ticks, which is too coarse for less than a second.
        elapsed = max(time.perf_counter() - self._started, 1)
        return max(self._others_cpu_seconds() - self._others, 0) / elapsed

    @staticmethod
    def _others_cpu_seconds() -> float:
        stat = Path("/proc/stat")
        if not stat.exists():
            return 0
        user_nice_system = sum(map(int, stat.read_text().split()[1:4]))
        return user_nice_system / os.sysconf("SC_CLK_TCK") - time.process_time()
