"""Chooses which columns of a table are coordinates and which one names the rows."""

import fnmatch
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kmlsh._files import spelling
from kmlsh._files.cells import Column, Notation, is_list, is_numeric, is_text, matrix
from kmlsh._files.errors import BadCell, ReadError, listing, option, quote
from kmlsh._files.result import Options, VectorFile
from kmlsh._files.spelling import Cell, Kind, cell_type

_VECTOR_LABEL = re.compile(r"embed|vector|(\b|_)(vec|emb|features)(\b|_)", re.IGNORECASE)
_COORDINATE_LABEL = re.compile(r"[a-z]|.*\d", re.IGNORECASE)
_FEWEST_ROWS_TO_SUSPECT_IDS = 5


def typed_column(position: int, label: str, values: Any, *, is_index: bool = False) -> Column:
    """A column of a format that has types of its own. Text there may still spell vectors."""
    if is_numeric(values.type):
        kind = Kind.NUMBER
    elif is_list(values.type):
        kind = Kind.VECTOR if is_numeric(values.type.value_type) else Kind.OTHER
    elif is_text(values):
        sample = values.drop_null()[:100].to_pylist()
        kind = spelling.kind_of(sample, is_first=position == 0)
        if kind is Kind.NUMBER and all(cell_type(cell) is not Cell.REAL for cell in sample):
            kind = Kind.TEXT
    else:
        kind = Kind.OTHER
    return Column(position, label, kind, values, is_index)


def assemble(table: list[Column], options: Options, notation: Notation) -> VectorFile:
    """The vectors and names in a table. Raises `BadCell` for the caller to locate."""
    if not table or not len(table[0].values):
        raise ReadError("the table holds no rows")
    labels = [column.label for column in table]
    asked, names = options.name_column, None
    if asked is not None and asked is not False:
        names = table[position_of(labels, asked, "name_column")]
    if options.columns is None:
        chosen = _coordinates([column for column in table if column is not names])
        if asked is None:
            _refuse_unlabelled_ids(table, chosen)
    else:
        chosen = [table[position] for position in _positions(labels, options.columns)]
    used = {column.position for column in chosen}
    rest = [column for column in table if column.position not in used]
    if asked is None:
        names = _name_column(rest)
    return VectorFile(
        matrix(chosen, notation),
        None if names is None else _names(names),
        columns=tuple(column.name for column in chosen),
        name_column=None if names is None else names.name,
        skipped=tuple(
            column.name
            for column in rest
            if column is not names and (column.label or column.kind is not Kind.EMPTY)
        ),
    )


def position_of(labels: Sequence[str | None], wanted: str | int, name: str) -> int:
    """The column that the option `name` means: a label, or a position from 0."""
    if isinstance(wanted, int | np.integer) and not isinstance(wanted, bool):
        if -len(labels) <= wanted < len(labels):
            return int(wanted) % len(labels)
    elif isinstance(wanted, str):
        folded = [None if label is None else label.casefold() for label in labels]
        for pool, text in ((labels, wanted), (folded, wanted.strip().casefold())):
            if pool.count(text) > 1:
                raise ReadError(f"{option(name)} names {quote(wanted)}, which labels two columns")
            if text in pool:
                return pool.index(text)
        # Where labels are numbers themselves, a second way of counting would mislead.
        if not any(label and label.isdigit() for label in labels):
            numbers = [str(position + 1) for position in range(len(labels))]
            if wanted.strip() in numbers:
                return numbers.index(wanted.strip())
    known = [quote(str(i + 1) if label is None else label) for i, label in enumerate(labels)]
    raise ReadError(f"{option(name)} names {wanted!r}, but the columns are {listing(known)}")


def _positions(labels: Sequence[str | None], wanted: str | Sequence[str | int]) -> list[int]:
    if isinstance(wanted, str):
        wanted = [wanted] if wanted in labels else wanted.split(",")
    elif isinstance(wanted, int):
        wanted = [wanted]
    positions = [position for item in wanted for position in _expand(labels, item)]
    if not positions or len(set(positions)) < len(positions):
        raise ReadError(f"{option('columns')} must name at least one column, and none twice")
    return positions


def _expand(labels: Sequence[str | None], item: str | int) -> Sequence[int]:
    if isinstance(item, str) and item not in labels:
        matches = [i for i, text in enumerate(labels) if text and fnmatch.fnmatchcase(text, item)]
        if matches:
            return matches
        if ":" in item:
            first, last = item.split(":", 1)
            start = position_of(labels, first, "columns") if first else 0
            end = position_of(labels, last, "columns") if last else len(labels) - 1
            if end < start:
                raise ReadError(f"the range in {option('columns', item)} runs backwards")
            return range(start, end + 1)
    return [position_of(labels, item, "columns")]


def _coordinates(table: list[Column]) -> list[Column]:
    """One column of whole vectors, or else every column of numbers that is no id or class."""
    numbers = [c for c in table if c.kind is Kind.NUMBER and not _is_id(c) and not _is_class(c)]
    vectors = [c for c in table if c.kind is Kind.VECTOR and not c.is_index]
    runs = [c for c in table if c.kind is Kind.RUN and not _is_id(c)]
    labelled = [c for c in vectors + runs if _VECTOR_LABEL.search(c.label or "")]
    if len(labelled) == 1:
        return labelled
    vectors += [c for c in runs if not numbers or _first_length(c) > 3]
    if len(vectors) > 1 or (vectors and len(numbers) >= max(1, _first_length(vectors[0]))):
        rivals = [column.title for column in vectors + numbers]
        raise ReadError(
            f"the vectors could be in more than one of the columns {listing(rivals)}; choose "
            f"with {option('columns')}"
        )
    if not vectors and not numbers:
        raise ReadError(
            f"none of the columns {listing([column.title for column in table])} holds "
            f"coordinates; choose some with {option('columns')}"
        )
    return vectors or numbers


def _first_length(column: Column) -> int:
    first: Any = next(iter(column.values.drop_null()[:1].to_pylist()), [])
    return len(re.findall(r"[^\s,;\[\]]+", first) if isinstance(first, str) else first)


def _is_id(column: Column) -> bool:
    label = column.label or ""
    if column.is_index or spelling.is_name_label(label):
        return True
    if not spelling.is_key_label(label):
        return False
    return column.kind is Kind.TEXT or (_is_integral(column) and _distinct_share(column) == 1)


def _is_class(column: Column) -> bool:
    return spelling.is_class_label(column.label or "")


def _is_integral(column: Column) -> bool:
    if is_text(column.values):
        return bool(pc.all(pc.match_substring_regex(column.values, r"^\s*-?\d+\s*$")).as_py())
    return bool(pa.types.is_integer(column.values.type))


def _distinct_share(column: Column) -> float:
    return float(pc.count_distinct(column.values).as_py()) / len(column.values)


def _counts_rows(column: Column, starts: Sequence[int]) -> bool:
    if not _is_integral(column):
        return False
    text, rows = _as_text(column), len(column.values)
    counters = (pa.array(np.arange(start, start + rows)).cast(text.type) for start in starts)
    return any(pc.all(pc.equal(text, counter), skip_nulls=False).as_py() for counter in counters)


def _refuse_unlabelled_ids(table: list[Column], chosen: list[Column]) -> None:
    """A first column that looks like row ids, with no label to say so, is the user's to settle."""
    first = table[0]
    if (
        chosen[0] is not first
        or len(chosen) < 2
        or len(first.values) < _FEWEST_ROWS_TO_SUSPECT_IDS
        or _COORDINATE_LABEL.fullmatch(first.label or "")
        or not _is_integral(first)
    ):
        return
    stands_out = first.label is None and not any(map(_has_only_whole_numbers, chosen[1:]))
    if _counts_rows(first, (0, 1)) or (stands_out and _distinct_share(first) == 1):
        raise ReadError(
            f"column {first.title} holds distinct integers, which may be ids or coordinates; pass "
            f"{option('name_column', first.name)} for ids or "
            f"{option('columns', f'{first.name}:{chosen[-1].name}')} for coordinates"
        )


def _has_only_whole_numbers(column: Column) -> bool:
    if pa.types.is_float64(column.values.type):
        head = column.values[:100].to_numpy()
        return bool((head == np.floor(head)).all())
    return _is_integral(column)


def _name_column(rest: list[Column]) -> Column | None:
    """The best of the unused columns: an index, an id or text, and distinct before repeated."""
    usable = [
        column
        for column in rest
        if column.kind in (Kind.TEXT, Kind.NUMBER)
        or (column.is_index and column.kind is Kind.OTHER)
        if not pa.types.is_nested(column.values.type)
        and not pa.types.is_float16(column.values.type)
    ]
    indexes = [column for column in usable if column.is_index]
    # An index that only numbers the rows says less than any other name.
    counters = [column for column in indexes if _counts_rows(column, (0, 1))]
    ids = [column for column in usable if _is_id(column) and not column.is_index]
    ids.sort(key=lambda column: column.name.lower() != "id")
    texts = [column for column in usable if column.kind is Kind.TEXT and not column.is_index]
    # A column such as "zip" is less likely to be the name than any text before it.
    keys = [column for column in ids if spelling.is_key_label(column.name) and column.position]
    ranked = [column for column in indexes + ids if column not in counters + keys]
    ranked += texts + keys + counters
    for column in ranked:
        if _distinct_share(column) == 1:
            return column
    for column in ranked:
        is_leading = column.position == 0 and not _is_class(column)
        if (
            is_leading
            or _is_id(column)
            or (_distinct_share(column) > 0.5 and not _is_class(column))
        ):
            return column
    return None


def _as_text(column: Column) -> Any:
    try:
        return column.values if is_text(column.values) else column.values.cast(pa.string())
    except pa.ArrowException:
        kind = quote(str(column.values.type))
        raise BadCell(0, column.title, f"{kind} values cannot serve as names") from None


def _names(column: Column) -> list[str]:
    names: list[str] = _as_text(column).fill_null("").to_pylist()
    return names
