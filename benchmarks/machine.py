"""The hardware that a benchmark ran on, and the settings that give libraries a fair start."""

import os
import platform
from pathlib import Path

VECTOR_EXTENSIONS = ("avx2", "avx512f", "avx512_vnni", "asimd", "asimddp")


def describe() -> str:
    """One line: processor, cores, vector extensions, memory, system and Python."""
    processor = _cpu_field("model name") or platform.processor() or platform.machine()
    extensions = ", ".join(flag for flag in VECTOR_EXTENSIONS if flag in _cpu_flags())
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    return (
        f"{processor}, {os.cpu_count()} cores{f' ({extensions})' if extensions else ''}, "
        f"{memory:.0f} GiB, {platform.system()} {platform.machine()}, "
        f"Python {platform.python_version()}"
    )


def environment_for(threads: int) -> dict[str, str]:
    """Variables for a child process whose libraries all use `threads` threads and a proper BLAS."""
    environment = dict(os.environ)
    for library in ("OMP", "OPENBLAS", "MKL", "NUMBA"):
        environment[f"{library}_NUM_THREADS"] = str(threads)
    # The OpenBLAS in faiss's wheel predates recent processors and takes them for older ones.
    if {"avx512f", "avx512vl", "avx512bw", "avx512dq"} <= _cpu_flags():
        environment.setdefault("OPENBLAS_CORETYPE", "SkylakeX")
    return environment


def _cpu_flags() -> set[str]:
    return set((_cpu_field("flags") or _cpu_field("Features")).split())


def _cpu_field(name: str) -> str:
    cpuinfo = Path("/proc/cpuinfo")
    for line in cpuinfo.read_text().splitlines() if cpuinfo.exists() else []:
        key, _, value = line.partition(":")
        if key.strip() == name:
            return value.strip()
    return ""
