"""The sizes past which input is refused."""

import os
from contextlib import suppress
from functools import cache
from pathlib import Path

MAX_DIM = 65_536
MAX_ROWS = 2_000_000_000
MAX_TABLES = 1_024
MAX_THREADS = 1_024
MAX_MAGNITUDE = 1e150  # sums of squares must fit float64

_RESULT_LIMIT_VARIABLE = "KMLSH_MAX_RESULT_BYTES"
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


class ResultTooLargeError(MemoryError, ValueError):
    """A result would not fit in memory. The message gives its size and the call that streams it."""


@cache
def machine_memory() -> int:
    """Bytes of memory, or the container's limit if that is lower."""
    try:
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        total = 16 << 30
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            total = min(total, int(Path(path).read_text()))
    return total


def result_limit() -> int:
    """The most bytes that one result may take. Assembling it takes about as much again."""
    setting = os.environ.get(_RESULT_LIMIT_VARIABLE)
    if not setting:
        return machine_memory() // 3
    try:
        return int(float(setting))
    except (ValueError, OverflowError):
        raise ValueError(f"{_RESULT_LIMIT_VARIABLE} must be a number; got {setting!r}") from None


def format_bytes(size: float) -> str:
    for unit, scale in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6)):
        if size >= scale:
            return f"{size / scale:,.1f} {unit}"
    return f"{size / 1e3:.1f} kB"


def check_result_size(entries: float, bytes_each: int, instead: str) -> None:
    """Refuse a result of about this many entries if it is over the limit."""
    limit = result_limit()
    if entries * bytes_each > limit:
        raise ResultTooLargeError(
            f"the result would hold about {entries:,.0f} entries "
            f"({format_bytes(entries * bytes_each)}), over the limit of {format_bytes(limit)} "
            f"({_RESULT_LIMIT_VARIABLE} sets it); {instead}"
        )
