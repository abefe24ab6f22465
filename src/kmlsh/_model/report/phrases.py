"""The parts of a report, and how its figures are written: never with an exponent.

A term is set between stars where it is defined. Recalls are rounded down, so that none seems to
reach a target that it misses.
"""

import math
from typing import NamedTuple

import numpy as np

from kmlsh._model.report.summary import Cost, Share

_LONGEST_NAME = 40


class Heading(NamedTuple):
    text: str


class Listing(NamedTuple):
    caption: str
    header: list[str]
    rows: list[list[str]]

    def text_columns(self) -> list[bool]:
        """Those that are set to the left."""
        return [not place or label == "name" for place, label in enumerate(self.header)]


class Commands(NamedTuple):
    lines: list[str]


Part = str | Heading | Listing | Commands


def floored(value: float) -> float:
    return math.floor(1_000 * value + 1e-8) / 1_000


def share(value: Share | float | None) -> str:
    if value is None:
        return "-"
    return f"{floored(value.value if isinstance(value, Share) else value):.3f}"


def with_interval(found: Share) -> str:
    return f"{share(found)} (95% interval {share(found.low)} to {share(found.high)})"


def digits(value: float, count: int = 3) -> str:
    return np.format_float_positional(value, count, fractional=False, trim="-")


def percent(fraction: float) -> str:
    if fraction == 1:
        return "100%"
    return f"{digits(100 * fraction, 2)}%" if fraction < 0.01 else f"{fraction:.1%}"


def duration(seconds: float) -> str:
    """Two digits are all that a timing is good for."""
    unit, size = ("µs", 1e-6) if seconds < 1e-3 else ("ms", 1e-3) if seconds < 1 else ("s", 1)
    return f"{digits(seconds / size, 2)} {unit}"


def memory(size: float) -> str:
    unit, power = ("kB", 1e3) if size < 1e6 else ("MB", 1e6) if size < 1e9 else ("GB", 1e9)
    return f"{digits(size / power)} {unit}"


def time_and_memory(cost: Cost | None) -> list[str]:
    return ["-", "-"] if cost is None else [duration(cost.seconds), memory(cost.bytes)]


def counted(count: int, noun: str, plural: str | None = None) -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def printable(text: str) -> str:
    return "".join(char if char.isprintable() else " " for char in text)


def shortened(name: str) -> str:
    return printable(name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 3] + "...")
