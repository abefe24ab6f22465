"""Tells a header that has numbers in it, such as pandas' 0,1,2, from a first row of data."""

import itertools

from kmlsh._files import spelling
from kmlsh._files.errors import ReadError, option, quote
from kmlsh._files.spelling import PLAIN_NUMBER, Cell, Kind, cell_type
from kmlsh._files.text import Record

_LONGEST_CHANCE_COUNT = 4  # a row of data may well be 0,1,2,3, but hardly counts any further


def is_numeric_header(row: Record, below: list[Record], kinds: list[Kind]) -> bool:
    """Whether `row` labels the rows below it. Raises `ReadError` if it could be either."""
    cells = [cell.strip() for cell in row.cells]
    types = [cell_type(cell) for cell in cells]
    numbers = _numbers(cells)
    words = [
        i
        for i, kind in enumerate(kinds[: len(types)])
        if (kind, types[i]) == (Kind.NUMBER, Cell.TEXT)
    ]
    has_corner = types[0] is Cell.BLANK and kinds[0] is not Kind.EMPTY
    is_labelled = has_corner or any(map(_is_usual_label, cells))
    rises = bool(numbers) and all(a < b for a, b in itertools.pairwise(numbers))
    if Cell.REAL in types or not rises:
        # Wavelengths and the like may label columns.
        is_doubtful = (has_corner and kinds[0] is Kind.TEXT) or (
            is_labelled and rises and len(numbers) > _LONGEST_CHANCE_COUNT
        )
    else:
        integers = [i for i, spelt in enumerate(types) if spelt is Cell.INTEGER]
        under = {cell_type(other.cells[i]) for other in below for i in integers}
        stands_out = under == {Cell.REAL}
        counts = numbers[-1] - numbers[0] == len(numbers) - 1
        is_long = len(numbers) > _LONGEST_CHANCE_COUNT
        if is_labelled and (len(numbers) > 1 or numbers == [0] or stands_out):
            return True
        if counts and _numbers(below[0].cells) == [number + len(numbers) for number in numbers]:
            is_doubtful = False  # the count runs on into the next row
        elif counts and numbers[0] == 0:
            if stands_out or is_long or (words and len(numbers) > 1):
                return True
            is_doubtful = len(numbers) > 1 or Cell.REAL in under
        else:
            is_unusual = len(numbers) > 3 or (len(numbers) > 1 and numbers[0] > 99)
            are_years = len(numbers) > 2 and 1800 < numbers[0] < 2100
            is_doubtful = (stands_out and is_unusual) or (counts and (is_long or are_years))
    if is_doubtful or words:
        odd = f" (column {words[0] + 1} has {quote(cells[words[0]])})" if words else ""
        raise ReadError(
            f"line {row.line}, {quote(', '.join(cells))}, may be a header or a row of data{odd}; "
            f"pass {option('header', True)} or {option('header', False)}"
        )
    return False


def _numbers(cells: list[str]) -> list[float]:
    plain = (cell.strip().replace(",", ".").replace("\u2212", "-") for cell in cells)
    return [float(cell) for cell in plain if PLAIN_NUMBER.fullmatch(cell)]


def _is_usual_label(cell: str) -> bool:
    """A word that heads columns. One with digits, such as "id_7", is more likely a name."""
    checks = (spelling.is_name_label, spelling.is_class_label, spelling.is_key_label)
    is_word = cell != "#" and not any(map(str.isdigit, cell))
    return spelling.is_index_label(cell) or (is_word and any(check(cell) for check in checks))
