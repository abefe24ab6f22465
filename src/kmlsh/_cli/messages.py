"""Everything that goes to standard error, in the command line's words."""

import contextlib
import re
import sys
from collections.abc import Iterator
from typing import Any

from kmlsh import ResultTooLargeError
from kmlsh._files import ReadError

_FLAGS = {
    "k": "-k",
    "n_neighbors": "-k",
    "radius": "--radius",
    "eps": "--radius",
    "recall": "--recall",
    "n_tables": "--tables",
    "n_cells": "--cells",
    "n_probes": "--probes",
    "depth": "--depth",
    "min_samples": "--min-samples",
    "min_cluster_size": "--min-size",
    "sample": "--sample",
    "seed": "--seed",
    "threads": "--threads",
    "queries": "--queries",
    "workers": "--workers",
    "scheduler": "--scheduler",
    "memory_limit": "--memory-limit",
}
_NAMES = "|".join(_FLAGS)
# Some are plain words too. Those are arguments before "=", or as the subject of a message.
_ARGUMENT = re.compile(
    rf"(?<![\w/.-])({_NAMES})=|(?:^|(?<=\s)(?=\w+_))({_NAMES})(?=,| (?:is|must|fixes|from) )"
)


class Failure(Exception):
    """An error that is already worded for the command line."""

    status = 1


class Misuse(Failure):
    """Flags that are missing or do not go together."""

    status = 2


def in_flags(message: str) -> str:
    """A library's message, with `--tables 4` for `n_tables=4`."""
    return _ARGUMENT.sub(lambda at: f"{_FLAGS[at[1]]} " if at[1] else _FLAGS[at[2]], message)


@contextlib.contextmanager
def about(path: str) -> Iterator[None]:
    """Name the file in what the library, which saw only arrays, has to complain of."""
    try:
        yield
    except ReadError:
        raise
    except ResultTooLargeError as error:
        size = str(error).rpartition("; ")[0]  # the rest is advice for Python
        advice = "lower -k, or use kmlsh build and kmlsh search, which streams its results"
        raise Failure(f"{path}: {size}; {advice}") from error
    except ValueError as error:
        cause = in_flags(str(error))
        raise Failure(cause if cause.startswith(path) else f"{path}: {cause}") from error


def printable(text: str) -> str:
    """One line, in which nothing from a file or its name can steer the terminal."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)


def cut(text: str, length: int) -> str:
    text = " ".join(text.split())
    return text if len(text) <= length else text[: length - 3] + "..."


def say(line: str) -> None:
    with contextlib.suppress(OSError):
        print(printable(line), file=sys.stderr, flush=True)


def warn(message: str) -> None:
    say(f"kmlsh: warning: {message}")


def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    text = re.sub(r"^X ", "the file ", " ".join(str(message).split()))
    warn(in_flags(text.replace("rank by k_distance_", "use --score distance")))


def show_error(error: Exception) -> int:
    """Say what went wrong in one line, and give the exit status."""
    say(f"kmlsh: error: {cause_of(error)}")
    return int(getattr(error, "exit_code", error.status if isinstance(error, Failure) else 1))


def cause_of(error: Exception) -> str:
    if isinstance(error, ReadError):
        return error.with_flags()
    if hasattr(error, "format_message"):  # a usage error; its class moves between Typer releases
        return " ".join(error.format_message().split())
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    if isinstance(error, Failure | ValueError | OSError | ImportError):
        return str(error)
    if isinstance(error, MemoryError):
        return f"out of memory: {error}".removesuffix(": ")
    return f"unexpected {type(error).__name__}: {error} (KMLSH_TRACEBACK=1 shows where)"
