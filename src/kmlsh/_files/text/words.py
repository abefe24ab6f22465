"""Word vectors in text, as GloVe, fastText and word2vec write them.

Each line is a word and its numbers. There is no quoting and there are no comments, so `"`, `#`
and `1990` are words like any other. The last two formats start with a line "rows dimension".
"""

import itertools
import re
from collections import Counter
from collections.abc import Iterator

from kmlsh._files.columns.assembling import Assembler
from kmlsh._files.columns.cells import Column, Notation
from kmlsh._files.columns.spelling import PLAIN_NUMBER, Cell, Kind, cell_type
from kmlsh._files.errors import ReadError, counted
from kmlsh._files.result import Options, VectorFile
from kmlsh._files.source import Bytes
from kmlsh._files.text.decoding import Record, lines, split_blanks
from kmlsh._files.text.delimited import Syntax, read_blocks, read_clean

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
    if len({len(row.cells) for row in sample}) > 1:  # some words may hold spaces
        dimension = _dimension(sample)
        if all(_word_of(row.cells, dimension) for row in sample):
            first, *others = (_fitted(row, dimension).cells for row in sample)
    words = [row.cells[0] for row in sample]
    is_row = len(first) > 2 and all(map(PLAIN_NUMBER.fullmatch, first[1:]))
    # Integers alone may be a header, such as "word 0 1 2", which the table reader looks into.
    if not is_row or "." not in "".join(first[1:]) or all(re.match('".', word) for word in words):
        return None
    if any(len(cells) != len(first) for cells in others[:1]):
        return None
    worded = sum(cell_type(word) is Cell.TEXT for word in words)
    return "glove" if 2 * worded > len(words) else None


def read_words(data: Bytes, options: Options) -> VectorFile:
    sample = list(itertools.islice(_rows(data), _SAMPLE_ROWS))
    claimed = _claimed_shape(sample)
    body = sample if claimed is None else sample[1:]
    if not body or (claimed is None and not _starts_with_word(body[0])):
        raise ReadError("line 1 is neither a word and its numbers nor the shape of what follows")
    dimension = _dimension(body) if claimed is None else claimed[1]
    syntax = Syntax(
        dimension + 1,
        lambda text: read_clean(text, [False] + [True] * dimension, " "),
        lambda offset, line: _rows(data, offset, line),
        lambda rows: (_fitted(row, dimension) for row in rows),
        lambda values: [Column(i, None, Kind.NUMBER, cells) for i, cells in enumerate(values)],
    )
    fixed = Options(range(1, dimension + 1), 0, skip_incomplete=options.skip_incomplete)
    try:
        table = read_blocks(data, body[0], syntax, Assembler(fixed, Notation()))
    except ReadError as error:  # the advice is about options that only tables have
        error.args = (re.sub(r"(; if the column|; mend it|, and \0columns).*", "", error.args[0]),)
        raise
    result = VectorFile(table.vectors, table.names)._among(table._complete())
    if claimed is not None and claimed[0] != len(table._complete()):
        raise ReadError(
            f"the first line claims {counted(claimed[0], 'row')} but the file holds "
            f"{len(table._complete()):,}; if it was cut on purpose, correct or delete that line"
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
    if dimension == 0 or not any(
        len(row.cells) == dimension + 1 or _word_of(row.cells, dimension) for row in sample[1:]
    ):
        return None
    if dimension == 1 and cell_type(sample[1].cells[0]) is not Cell.TEXT:
        return None
    return rows, dimension


def _dimension(rows: list[Record]) -> int:
    """How many numbers end most rows, after a word. A tie goes to the fewer."""

    def ending(cells: list[str]) -> int:
        return sum(1 for _ in itertools.takewhile(_is_value, reversed(cells[1:]))) or len(cells) - 1

    counts = Counter(ending(row.cells) for row in rows)
    return max(counts, key=lambda count: (counts[count], count == len(rows[0].cells) - 1, -count))


def _is_value(cell: str) -> bool:
    return cell_type(cell) in (Cell.INTEGER, Cell.REAL, Cell.MISSING) and cell not in "-?."


def _word_of(cells: list[str], dimension: int) -> list[str] | None:
    """The parts of a row's word, which may hold spaces, as in "new york" or "windows 10"."""
    word, values = cells[: len(cells) - dimension], cells[len(cells) - dimension :]
    if len(cells) <= dimension or not all(map(_is_value, values[:3])):
        return None
    numbers = list(filter(PLAIN_NUMBER.fullmatch, word[1:]))
    among_fractions = all(map(str.isdigit, numbers)) and not any(map(str.isdigit, values[:50]))
    return word if not numbers or (among_fractions and "0" not in numbers) else None


def _fitted(row: Record, dimension: int) -> Record:
    """The row as one word and its numbers."""
    cells = row.cells
    if len(cells) == dimension + 1:
        return row
    if (word := _word_of(cells, dimension)) is None:
        raise ReadError(
            f"line {row.line} has {counted(len(cells) - 1, 'value')} after its word, not "
            f"{dimension:,}"
        )
    return row._replace(cells=[" ".join(word), *cells[-dimension:]])
