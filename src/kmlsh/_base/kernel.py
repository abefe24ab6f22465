"""Lets the environment force an instruction set."""

import os

from kmlsh import _native


def apply_kernel_setting() -> None:
    name = os.environ.get("KMLSH_KERNEL")
    if not name:
        return
    available = _native.available_kernels()
    if name not in available:
        raise ValueError(f"KMLSH_KERNEL is {name!r}, but this machine runs: {', '.join(available)}")
    _native.use_kernel(name)
