"""The error that readers raise, worded for Python or for the command line."""

import contextlib
import re
import shlex
from collections.abc import Iterator, Sequence

# NUL is in no path, and `quote` and `cause_of` keep it out of text that comes from a file.
_OPTION = re.compile("\0([^\0]*)\0([^\0]*)\0")


class ReadError(ValueError):
    """A file cannot be read as vectors. `str(error)` names options as Python spells them."""

    def __str__(self) -> str:
        return _OPTION.sub(r"\1", self.args[0])

    def __repr__(self) -> str:
        return f"ReadError({str(self)!r})"

    def with_flags(self) -> str:
        """The same message, with `--name-column` in place of `name_column=`."""
        return _OPTION.sub(r"\2", self.args[0])


class NoRows(ReadError):
    """The file is whole, and has no row that can be used. Among parts, that is no fault."""

    def __init__(
        self, message: str, n_incomplete: int = 0, *, dim: int = 0, labels: Sequence[str] = ()
    ) -> None:
        super().__init__(message)
        self.n_incomplete, self.dim, self.labels = n_incomplete, dim, labels


class BadCell(Exception):
    """A fault in one cell, raised by code that does not know which line a row came from."""

    def __init__(self, row: int, column: str, cause: str) -> None:
        self.row, self.column, self.cause = row, column, cause

    def at(self, place: str) -> ReadError:
        return ReadError(f"{place}, column {self.column}: {self.cause}")


def option(name: str, value: str | int | None = None) -> str:
    """An option, with a value if given, to put into the message of a `ReadError`."""
    flag = name.replace("_", "-")
    if value is None:
        return f"\0{name}=\0--{flag}\0"
    if isinstance(value, bool):
        return f"\0{name}={value}\0--{'' if value else 'no-'}{flag}\0"
    return f"\0{name}={value!r}\0--{flag} {shlex.quote(_printable(str(value)))}\0"


def quote(text: str) -> str:
    """Text from a file, made short and safe for a one-line message."""
    return repr(text if len(text) <= 40 else text[:37] + "...")


def listing(items: Sequence[str]) -> str:
    """The items, or the two ends of a long run of them."""
    return ", ".join(items if len(items) <= 8 else [*items[:4], "...", *items[-2:]])


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def cause_of(error: BaseException) -> str:
    """A library's complaint, on one line."""
    return _printable(" ".join(str(error).split()))[:200] or type(error).__name__


def _printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else "?" for letter in text)


@contextlib.contextmanager
def library_faults(format: str) -> Iterator[None]:
    """Turn a library's failure on a damaged file, which may be of any type, into a `ReadError`."""
    try:
        yield
    except (ReadError, BadCell):
        raise
    except MemoryError:
        raise ReadError(f"the {format} data is too large for memory, or is damaged") from None
    except NotImplementedError as error:
        raise ReadError(f"it uses a part of {format} that is not read: {cause_of(error)}") from None
    except Exception as error:
        raise ReadError(f"the file is damaged, or is not {format}: {cause_of(error)}") from None


FOR_HASHES = "hashes and fingerprints need the metric hamming or jaccard"
SKIP_ADVICE = f"{option('skip_incomplete', True)} leaves out such rows"
