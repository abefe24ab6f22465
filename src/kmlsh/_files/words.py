"""Word vectors in text, as GloVe, fastText and word2vec write them.

Each line is a word and its numbers. There is no quoting and there are no comments, so `"`, `#`
and `1990` are words like any other. The last two formats start with a line "rows dimension".
"""

import contextlib
import itertools
import re
from collections.abc import Iterator
from typing import Any

from kmlsh._files.cells import Column, Notation, matrix
from kmlsh._files.delimited import may_be_rounded, read_clean, text_columns
from kmlsh._files.errors import BadCell, ReadError, counted
from kmlsh._files.result import VectorFile
from kmlsh._files.source import Bytes
from kmlsh._files.spelling import PLAIN_NUMBER, Cell, Kind, cell_type
from kmlsh._files.text import Record, lines, split_blanks

_SAMPLE_ROWS = 30
_SHAPE = re.compile("[0-9]{1,18} [0-9]{1,9}")


def format_of(data: Bytes) -> str | None:
    """The kind of word vectors that the text looks like, or None for any other table."""
    sample = list(itertools.islice(_rows(data), _SAMPLE_ROWS))
    if _claimed_shape(sample) is not None:
        return "word2vec"
    if not sample or any(b"\t" in line for _, _, line in itertools.islice(lines(data), 2)):
        return None
    first, *others = (row.cells for row in sample)
    words = [row.cells[0] for row in sample]
    is_row = len(first) > 2 and all(map(PLAIN_NUMBER.fullmatch, first[1:]))
    # Integers alone may be a header, such as "word 0 1 2", which the table reader looks into.
    if not is_row or "." not in "".join(first[1:]) or all(re.match('".', word) for word in words):
        return None
    if any(len(cells) != len(first) for cells in others[:1]):
        return None
    worded = sum(cell_type(word) is Cell.TEXT for word in words)
    return "glove" if 2 * worded > len(words) else None


def read_words(data: Bytes) -> VectorFile:
    sample = list(itertools.islice(_rows(data), _SAMPLE_ROWS))
    claimed = _claimed_shape(sample)
    body = sample if claimed is None else sample[1:]
    if not body or (claimed is None and not _starts_with_word(body[0])):
        raise ReadError("line 1 is neither a word and its numbers nor the shape of what follows")
    first = body[0]
    dimension = len(first.cells) - 1 if claimed is None else claimed[1]
    result = None
    if values := read_clean(data, first.offset, [False] + [True] * dimension, " "):
        with contextlib.suppress(BadCell):
            result = _assemble(values)
    if result is None or may_be_rounded(result):
        rows = (_fitted(row, dimension) for row in _rows(data, first.offset, first.line))
        values, line_of = text_columns(rows, dimension + 1)
        try:
            result = _assemble(values)
        except BadCell as fault:
            # The advice after the semicolon is about options that only tables have.
            fault.cause = re.sub(r"; (if the column|mend it).*", "", fault.cause)
            raise fault.at(f"line {line_of[fault.row]}") from None
    if claimed is not None and claimed[0] != len(result.vectors):
        raise ReadError(
            f"the first line claims {counted(claimed[0], 'row')} but the file holds "
            f"{len(result.vectors):,}; if it was cut on purpose, correct or delete that line"
        )
    return result


def _starts_with_word(row: Record) -> bool:
    return len(row.cells) > 1 and not _SHAPE.fullmatch(" ".join(row.cells))


def _rows(data: Bytes, offset: int = 0, line: int = 1) -> Iterator[Record]:
    for number, start, content in lines(data, offset, line):
        if cells := split_blanks(content.decode()):
            yield Record(number, start, cells)


def _claimed_shape(sample: list[Record]) -> tuple[int, int] | None:
    """The rows and dimension on the first line, if it is not just a row of two integers."""
    if len(sample) < 2 or not _SHAPE.fullmatch(" ".join(sample[0].cells)):
        return None
    rows, dimension = map(int, sample[0].cells)
    if dimension == 0 or all(len(row.cells) != dimension + 1 for row in sample[1:]):
        return None
    if dimension == 1 and cell_type(sample[1].cells[0]) is not Cell.TEXT:
        return None
    return rows, dimension


def _fitted(row: Record, dimension: int) -> Record:
    """The row as one word and its numbers. A few of GloVe's words hold spaces."""
    cells = row.cells
    if len(cells) == dimension + 1:
        return row
    word = cells[:-dimension]
    if len(cells) <= dimension or any(map(PLAIN_NUMBER.fullmatch, word[1:])):
        raise ReadError(
            f"line {row.line} has {counted(len(cells) - 1, 'value')} after its word, not "
            f"{dimension:,}"
        )
    return row._replace(cells=[" ".join(word), *cells[-dimension:]])


def _assemble(values: list[Any]) -> VectorFile:
    columns = [Column(i, None, Kind.NUMBER, cells) for i, cells in enumerate(values)]
    return VectorFile(matrix(columns[1:], Notation()), values[0].to_pylist())
