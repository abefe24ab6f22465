"""Works out a text table's delimiter, titles, header and column kinds from its first rows."""

import functools
import itertools
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from kmlsh._files.columns import spelling
from kmlsh._files.columns.spelling import NUMBERS, Cell, Kind, cell_type
from kmlsh._files.errors import FOR_HASHES, NoRows, ReadError, option, quote
from kmlsh._files.result import Options
from kmlsh._files.source import Bytes
from kmlsh._files.text.decoding import Record, lines
from kmlsh._files.text.first_rows import FirstRows, column_kinds
from kmlsh._files.text.quoting import QUOTINGS, Dialect, Evidence

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


@dataclass(frozen=True)
class Layout:
    dialect: Dialect
    decimal: str
    labels: list[str] | None  # None without a header
    kinds: list[Kind]
    sample: list[Record]  # the first rows of data
    notes: list[str]


def find_layout(data: Bytes, options: Options) -> Layout:
    _check(options)
    line, offset, declared = _start(data, options.skip_lines or 0)
    evidence = None if options.quoting else Evidence(data, offset)

    @functools.cache
    def split_at(delimiter: str) -> tuple[Dialect, FirstRows]:
        dialect = (
            evidence.dialect(delimiter) if evidence else Dialect(delimiter, str(options.quoting))
        )
        return dialect, FirstRows(data, dialect, offset, line, options)

    delimiter = options.delimiter or declared or _find_delimiter(data, offset, split_at)
    delimiter = _DELIMITER_NAMES.get(delimiter, delimiter)
    dialect, sample = split_at(delimiter)
    if evidence and delimiter in evidence.doubts:
        raise evidence.doubts[delimiter]
    if not sample.rows:
        raise NoRows("the file holds no rows")
    if not sample.value_columns and len(sample.rows) == 1:
        (only,) = sample.rows
        cells = max((split_at(mark)[1].rows[0].cells for mark in ",;\t|"), key=len)
        raise NoRows(f"line {only.line} holds no numbers, and no rows follow it", labels=cells)
    if not sample.value_columns:
        raise ReadError(
            f"no column holds numbers: line {sample.rows[-1].line} is "
            f"{quote(delimiter.join(sample.rows[-1].cells))}; if the fields are split wrongly, "
            f"pass {option('delimiter')}, or if the vectors are base64, {option('dtype')}"
            + f"; {FOR_HASHES}"
            * any(spelling.HASH.fullmatch(c.strip()) for c in sample.rows[-1].cells)
        )
    header, first = sample.find_header(options.header)
    above, body = sample.rows[:first], sample.rows[first:]
    if not body:
        raise NoRows("the file holds a header but no rows")
    labels = None if header is None else sample.labels(header, body)
    body = [body[0], *(row for row in body[1:] if not sample.is_comment(row))]
    width = max(sample.filled_width, len(labels or ()))
    if labels is not None:
        labels += [""] * (width - len(labels))
    kinds = column_kinds(body, labels, width)
    kinds = [Kind.TEXT if place in sample.packed else kind for place, kind in enumerate(kinds)]
    numbers = [
        (row.line, cell)
        for row in body
        for cell, kind in zip(row.cells, kinds, strict=False)
        if kind is Kind.NUMBER and cell_type(cell) in NUMBERS
    ]
    decimal = options.decimal or spelling.decimal_mark(numbers, delimiter)
    notes = skipped_note([row.line for row in above if row is not header], "above the data")
    if header and any(cell_type(cell) in NUMBERS for cell in header.cells):
        notes.append(f"line {header.line} taken as the header")
    if decimal == "," and any("," in cell for _, cell in numbers):
        notes.append("decimal commas")
    if dialect.quoting != "double" and evidence:
        notes.append("backslash escapes" if dialect.quoting == "backslash" else "quotes as text")
    return Layout(dialect, decimal, labels, kinds, body, notes)


def skipped_note(skipped: Sequence[int], why: str) -> list[str]:
    if len(skipped) > 1:
        return [f"skipped {len(skipped):,} lines {why}, from line {skipped[0]}"]
    return [f"skipped line {line} {why}" for line in skipped]


def _check(options: Options) -> None:
    delimiter, skip = options.delimiter, options.skip_lines
    if delimiter not in (None, *_DELIMITER_NAMES) and not re.fullmatch(
        r'(?!["0-9])[\x01-\t -~]', str(delimiter)
    ):
        raise ReadError(
            f"{option('delimiter')} must be one ASCII character such as ';', not {delimiter!r}"
        )
    if options.quoting not in (None, *QUOTINGS):
        raise ReadError(
            f"{option('quoting')} must be one of {', '.join(QUOTINGS)}, not {options.quoting!r}"
        )
    if options.decimal not in (None, ".", ","):
        raise ReadError(f"{option('decimal')} must be '.' or ',', not {options.decimal!r}")
    # pandas gives header=0 the opposite meaning to False, so numbers are refused.
    if not isinstance(options.header, bool | None):
        raise ReadError(f"{option('header')} must be True or False, not {options.header!r}")
    if skip is not None and (not isinstance(skip, int) or skip < 0):
        raise ReadError(f"{option('skip_lines')} must be a count of lines, not {skip!r}")


def _start(data: Bytes, skip_lines: int) -> tuple[int, int, str | None]:
    """The line and offset to start at, and the delimiter that Excel's "sep=;" line declares."""
    declared = None
    for line, offset, content in itertools.islice(lines(data), min(skip_lines, len(data)), None):
        if declared or not (match := re.fullmatch(rb'"?sep=([\t -/:-@|])"?[\s,;]*', content)):
            return line, offset, declared
        declared = match[1].decode()
    raise NoRows("the file holds no rows")


def _find_delimiter(
    data: Bytes, offset: int, split_at: Callable[[str], tuple[Dialect, FirstRows]]
) -> str:
    """The delimiter that splits most rows alike and leaves the most of them as numbers.

    Blanks come last, since names and vectors in cells are full of them.
    """
    splits = {}
    for delimiter in "\t;|, ":
        if data.find(delimiter.encode(), offset, offset + (1 << 20)) >= 0:
            _, sample = split_at(delimiter)
            if sample.width > 1 and sample.value_columns:
                splits[delimiter] = sample
    regular = [mark for mark, sample in splits.items() if mark != " " and sample.regularity > 0.5]
    best = max(regular, key=lambda mark: splits[mark].digits_in_a_row(), default=None)
    if best in (None, ",") and " " in splits and "," in splits:
        # "1,5 2,5" splits at commas too, but only into pieces of numbers.
        cells = [cell for cell in splits[" "].typical[-1].cells if "," in cell]
        if len(cells) > 1 and all(cell_type(cell) is Cell.REAL for cell in cells):
            return " "
    return best or max(splits, key=lambda delimiter: splits[delimiter].regularity, default=",")
