"""The sizes past which input is refused."""

import os
from contextlib import suppress
from functools import cache
from pathlib import Path

EXACT_INTEGERS = 2**53  # float64 holds every integer up to this
MAX_DIM = 65_536
MAX_ROWS = 2_000_000_000
MAX_TABLES = 1_024
MAX_THREADS = 1_024
MAX_MAGNITUDE = 1e150  # sums of squares must fit float64

_RESULT_LIMIT_VARIABLE = "KMLSH_MAX_RESULT_BYTES"
_GROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


class ResultTooLargeError(MemoryError, ValueError):
    """A result would not fit in memory. The message gives its size and the call that streams it."""


@cache
def machine_memory() -> int:
    """Bytes of memory, or the container's limit if that is lower."""
    try:
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        total = 16 << 30
    limits = (*_group_numbers("memory.max"), *_group_numbers("memory.limit_in_bytes"))
    return min([total, *(numbers[0] for numbers in limits)])


@cache
def container_cores() -> int:
    """The least quota of processor time that holds for this process, in whole cores."""
    quotas = _group_numbers("cpu.max")
    both = zip(
        _group_numbers("cpu.cfs_quota_us"), _group_numbers("cpu.cfs_period_us"), strict=False
    )
    quotas += [quota + period for quota, period in both]
    return min([MAX_THREADS, *(-(-quota // period) for quota, period in quotas if quota > 0)])


def _group_numbers(name: str) -> list[list[int]]:
    """This file of each control group that holds the process, and of those above. None is "max"."""
    folders, controller = {_GROUPS, _GROUPS / name.partition(".")[0]}, name.partition(".")[0]
    with suppress(OSError, ValueError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                own = Path(path.lstrip("/"))
                folders.update(_GROUPS / controllers / level for level in (own, *own.parents))
    found = []
    for folder in sorted(folders):
        with suppress(OSError, ValueError):
            found.append([int(word) for word in (folder / name).read_text().split()])
    return [numbers for numbers in found if numbers]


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
