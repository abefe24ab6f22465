"""What a cell of text, a column of them, or a column's label appears to be."""

import enum
import re
from collections import Counter
from collections.abc import Sequence

from kmlsh._files.errors import ReadError, option, quote


class Cell(enum.Enum):
    BLANK = enum.auto()
    MISSING = enum.auto()  # NA, nan, #DIV/0! and the like
    INTEGER = enum.auto()
    REAL = enum.auto()
    FLAG = enum.auto()  # true or false
    QUANTITY = enum.auto()  # a number with something attached: 12 kg, $5, 7%, tensor(0.5)
    VECTOR = enum.auto()  # numbers in brackets
    RUN = enum.auto()  # numbers without brackets
    TEXT = enum.auto()


class Kind(enum.Enum):
    """What a column holds."""

    EMPTY = enum.auto()
    NUMBER = enum.auto()
    VECTOR = enum.auto()
    RUN = enum.auto()  # a vector, if the table has nothing better
    FIELDS = enum.auto()  # likewise: a struct of numbers
    PACKED = enum.auto()  # vectors as bytes or base64, or hashes
    UNREAD = enum.auto()  # vectors, it seems, but in no form that is read
    TEXT = enum.auto()
    OTHER = enum.auto()


VECTOR_KINDS = frozenset({Kind.VECTOR, Kind.FIELDS, Kind.PACKED, Kind.UNREAD})
NUMBERS = frozenset({Cell.INTEGER, Cell.REAL, Cell.FLAG})
VALUES = NUMBERS | {Cell.VECTOR, Cell.RUN}

_SIGN = "[-+\u2212]?"
_PLAIN = rf"{_SIGN}(?:\d++\.?\d*+|\.\d++)(?:e[-+]?\d+)?"
_QUOTED = rf"""["']{_SIGN}\d++\.\d++(?:e[-+]?\d+)?["']"""  # as in a list of strings
PLAIN_NUMBER = re.compile(_PLAIN, re.IGNORECASE)
HASH = re.compile(r"(?:0[xX]|\\x)?[0-9a-fA-F]{8,}|-[0-9]{8,}")  # in hex or decimal
GROUP_SPACES = " \u00a0\u202f'"
MISSING = r"[-+]?(?:nan|inf|infinity)|n/?a|<na>|null|none|\\n|#n/a|#[a-z/0]+[!?]|[-?.]"
_SPELLINGS = {
    Cell.INTEGER: rf"{_SIGN}\d+",
    Cell.REAL: (
        rf"{_PLAIN}|{_SIGN}\d*,\d+(?:e[-+]?\d+)?|{_SIGN}\d{{1,3}}"
        rf"(?:(?:,\d{{3}})+\.\d+|(?:[.{GROUP_SPACES}]\d{{3}})+,\d+|(?:[{GROUP_SPACES[1:]}]\d{{3}})+"
        r"(?:\.\d+)?)"
    ),
    Cell.MISSING: MISSING,
    Cell.FLAG: "true|false",
    Cell.QUANTITY: (
        rf"[$€£(<>]?{_SIGN}\d[\d.,]*+ ?(?:[%)$€£-]|[a-zµ°]{{1,3}})|[$€£<>] ?{_SIGN}\d[\d.,]*|"
        rf"(?:\d+:|\(|[a-z][\w.]*\()?{_SIGN}\d++\.\d++(?: ?[^\W\d]+|[-+d][-+\d.]+j?)?\)?"
    ),
    Cell.VECTOR: (
        rf"(?:array|tensor|c)?[\[({{]+\s*(?:np\.\w+\()?(?:{_PLAIN}|nan|null|{_QUOTED})"
        r"(?:[\s,;].*[\])}]|\].*|\)[,\]].*|\})"
    ),
    Cell.RUN: rf"{_PLAIN}(?:[\s,;]+{_PLAIN})++",
}
_CELL = re.compile(
    "|".join(f"(?P<{cell.name}>{pattern})" for cell, pattern in _SPELLINGS.items()),
    re.IGNORECASE | re.DOTALL,
)


def cell_type(text: str) -> Cell:
    text = text.strip()
    if not text:
        return Cell.BLANK
    match = _CELL.fullmatch(text)
    return Cell[match.lastgroup] if match and match.lastgroup else Cell.TEXT


def is_zero_padded(cells: Sequence[str]) -> bool:
    return any(re.fullmatch(r"0\d+", cell.strip()) for cell in cells)


def kind_of(cells: Sequence[str], *, is_first: bool) -> Kind:
    """What a sample of a column's cells holds.

    A doubtful column counts as numbers: its odd cells are then reported, whereas a column of
    text would be left out of the vectors. The first column, where names usually are, gets
    more of the benefit of the doubt.
    """
    counts = Counter(map(cell_type, cells))
    filled = len(cells) - counts[Cell.BLANK]
    present = filled - counts[Cell.MISSING]
    if not filled:
        return Kind.EMPTY
    if not present:
        return Kind.TEXT if is_first and len(set(cells)) > 1 else Kind.NUMBER
    if 2 * counts[Cell.VECTOR] >= present:
        return Kind.VECTOR
    if 2 * counts[Cell.RUN] > present:
        return Kind.RUN
    numbers = sum(counts[cell] for cell in NUMBERS)
    fractions = sum(
        cell_type(cell) is Cell.QUANTITY and re.search(r"\d[.,]\d", cell) is not None
        for cell in (cells if counts[Cell.QUANTITY] else ())
    )
    if is_first:
        is_numeric = 2 * numbers >= present or 3 * (counts[Cell.REAL] + fractions) >= present
    else:
        is_numeric = 4 * numbers >= present or 2 * counts[Cell.QUANTITY] > present
    return Kind.NUMBER if is_numeric else Kind.TEXT


def decimal_mark(cells: Sequence[tuple[int, str]], delimiter: str) -> str:
    """The decimal mark of a sample of numbers, each given with its line."""
    votes: Counter[str] = Counter()
    doubtful: dict[str, tuple[int, str]] = {}
    has_integers = False
    for line, cell in cells:
        mark = "," if cell.rfind(",") > cell.rfind(".") else "."
        if mark not in cell:
            has_integers = True
        elif re.fullmatch(rf"\s*{_SIGN}[1-9]\d{{0,2}}[.,]\d{{3}}\s*", cell):
            doubtful.setdefault(mark, (line, cell))
        else:
            votes[mark] += 1
    if votes:
        return votes.most_common(1)[0][0]
    # Semicolons go with decimal commas, so there it is the point that may group thousands.
    usual, other = (",", ".") if delimiter == ";" else (".", ",")
    if other not in doubtful:
        return usual
    if other == "." and not has_integers and usual not in doubtful:
        return other
    line, cell = doubtful[other]
    raise ReadError(
        f"line {line}: {quote(cell)} may have a decimal mark or a thousands separator; say which "
        f"mark is decimal with {option('decimal', '.')} or {option('decimal', ',')}"
    )
