"""Chooses which columns of a table are coordinates and which one names the rows."""

import dataclasses
import fnmatch
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kmlsh._base.arrays import Doubles
from kmlsh._base.labels import (
    ends_like_vectors,
    holds_ids,
    is_class_label,
    is_hash_label,
    is_key_label,
    is_vector_label,
    one_vector,
    suspected_ids,
    whole_numbers,
)
from kmlsh._files.columns import hashes
from kmlsh._files.columns.cells import Column, is_list, is_numeric, is_text
from kmlsh._files.columns.spelling import VECTOR_KINDS, Kind
from kmlsh._files.errors import BadCell, NoRows, ReadError, listing, option, quote
from kmlsh._files.result import Options

_NAME_LISTS = ("ids", "names", "words", "keys", "texts", "documents")
_FEWEST_BIT_COLUMNS = 8


class Choice(NamedTuple):
    coordinates: list[Column]
    names: Column | None
    others: list[Column]  # those that `Options.also` asks for
    skipped: tuple[str, ...]

    def used(self) -> list[Column]:
        return [*self.coordinates, *self.others, *([self.names] if self.names else [])]


def choose(table: list[Column], options: Options) -> Choice:
    if not table or not len(table[0].values):
        raise NoRows("the table holds no rows")
    asked, names = options.name_column, None
    if asked is not None and asked is not False:
        names = table[position_of(_labels_for(table, asked), asked, "name_column")]
    others = [
        table[position_of(_labels_for(table, label), label, flag)] for flag, label in options.also
    ]
    # The largest of a coordinate may be kept, but a label that groups rows is none.
    aside = [c for c, (flag, _) in zip(others, options.also, strict=True) if flag != "keep"]
    if options.columns is None:
        usable = [c for c in table if c is not names and c not in aside and not c.is_beside]
        chosen = (_hash_column(usable) if options.wants_bits else []) or _coordinates(usable)
        if asked is not False:
            _refuse_unlabelled_ids(table, chosen, has_names=names is not None)
    else:
        chosen = [
            _meant(table[place], table, options) for place in _positions(table, options.columns)
        ]
    if options.wants_bits:
        chosen = [hashes.with_spelling(c, options.dtype, is_lone=len(chosen) == 1) for c in chosen]
    elif len(chosen) == 1 and chosen[0].kind in (Kind.TEXT, Kind.PACKED):
        hashes.refuse_hex(chosen[0])
    is_packed = options.wants_bits or any(column.kind is Kind.PACKED for column in chosen)
    if options.dtype is not None and not is_packed:
        raise ReadError(
            f"{option('dtype')} is for packed bytes, which column {chosen[0].title} does not hold"
        )
    used = {column.position for column in chosen}
    holders = tuple(column.name for column in chosen if column.is_inner)
    rest = [c for c in table if c.position not in used and not c.is_inner]
    rest = [c for c in rest if not any(inner.startswith(f"{c.name}.") for inner in holders)]
    if asked is None:
        names = _name_column([c for c in rest if not c.is_beside and (c not in aside or _is_id(c))])
        names = names or _names_beside(rest)
    unused = [
        c for c in rest if c is not names and c not in others and c.label not in options.constants
    ]
    skipped = tuple(c.name for c in unused if c.label or c.kind is not Kind.EMPTY)

    def bare(columns: list[Column]) -> list[Column]:  # or the first block would stay in memory
        return [dataclasses.replace(column, values=None) for column in columns]

    return Choice(bare(chosen), names and bare([names])[0], bare(others), skipped)


def _labels_for(table: list[Column], wanted: str | int) -> list[str | None]:
    """A position, range or pattern is of the table's own columns. Those beside it come last."""
    is_beside = any(column.is_beside and column.label == wanted for column in table)
    return [column.label for column in table if is_beside or not column.is_beside]


def _meant(column: Column, table: list[Column], options: Options) -> Column:
    """A struct that the user names stands for the only vector inside it."""
    inside = [c for c in _inside(column, table) if c.kind in VECTOR_KINDS]
    if len(inside) == 1:
        return inside[0]
    if len(inside) > 1:
        raise _undecided(inside)
    if options.dtype is not None and column.kind in (Kind.TEXT, Kind.OTHER):
        return dataclasses.replace(column, kind=Kind.PACKED)
    return column


def _inside(column: Column, table: list[Column]) -> list[Column]:
    return [c for c in table if c.is_inner and c.name.startswith(f"{column.name}.")]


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


def _positions(table: list[Column], wanted: str | Sequence[str | int]) -> list[int]:
    labels = [column.label for column in table]
    if isinstance(wanted, str):
        wanted = [wanted] if wanted in labels else wanted.split(",")
    elif isinstance(wanted, int):
        wanted = [wanted]
    positions = [
        position
        for item in wanted
        for position in _expand(_labels_for(table, item), item)
        if not table[position].is_inner or "." in str(item)
    ]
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
    outer = [column for column in table if not column.is_inner]
    numbers = [c for c in outer if c.kind is Kind.NUMBER and not _is_id(c) and not _is_class(c)]
    likely = [c for c in table if c.kind in VECTOR_KINDS and not c.is_index]
    likely = [c for c in likely if c.values.null_count < len(c.values) or not _inside(c, table)]
    runs = [c for c in outer if c.kind is Kind.RUN and not _is_id(c)]
    vectors = [c for c in likely if c.kind is Kind.VECTOR and not c.is_inner]
    labelled = [c for c in likely + runs if is_vector_label(c.label or "")]
    filled = [c for c in labelled if c.values.null_count < len(c.values)]
    for tier in [c for c in filled if c in vectors + runs], filled, labelled:
        surest = [c for c in tier if ends_like_vectors(c.name)] if len(tier) > 1 else tier
        if len(surest) == 1:
            return surest
        if tier:
            raise _undecided(tier)
    vectors += [c for c in runs if not numbers or _first_length(c) > 3]
    if not vectors or any(map(_may_be_no_vectors, vectors)):
        vectors += [column for column in likely if column not in vectors]
    if len(vectors) > 1 or (vectors and len(numbers) >= max(1, _first_length(vectors[0]))):
        raise _undecided(vectors + numbers)
    if not vectors and not numbers:
        for column in filter(lambda column: not _is_id(column), outer):
            hashes.refuse_hex(column)
        raise ReadError(
            f"none of the columns {listing([column.title for column in outer])} holds "
            f"coordinates; choose some with {option('columns')}"
        )
    return vectors or [numbers[place] for place in one_vector([c.label or "" for c in numbers])]


def _hash_column(table: list[Column]) -> list[Column]:
    """The one that holds hashes, if any does. An unlabelled one must have no rival for the bits."""
    others = [column for column in table if not column.is_inner and not _is_id(column)]
    found = [column for column in others if hashes.holds_hashes(column)]
    rivals = [c for c in others if c.kind in (Kind.VECTOR, Kind.RUN) and c not in found]
    numbers = [c for c in others if c.kind is Kind.NUMBER and c not in found]
    labelled = [column for column in found + rivals if is_hash_label(column.name)]
    if len(labelled) >= _FEWEST_BIT_COLUMNS or not (labelled or found):  # as in fp_0, fp_1, ...
        return []
    found = labelled or found + rivals + numbers * (len(numbers) >= _FEWEST_BIT_COLUMNS)
    if len(found) > 1:
        raise _undecided(found)
    return found


def _undecided(rivals: list[Column]) -> ReadError:
    return ReadError(
        f"the vectors could be in more than one of the columns "
        f"{listing([column.title for column in rivals])}; choose with {option('columns')}"
    )


def _may_be_no_vectors(column: Column) -> bool:
    """Lists of whole numbers may be tokens or tags, and short ones a box or a place."""
    if _first_length(column) <= 4:
        return True
    if not is_list(column.values.type):
        return False
    head = pc.list_flatten(column.values[:100]).drop_null().to_numpy()
    return head.dtype.kind != "f" or bool((head == np.floor(head)).all())


def _first_length(column: Column) -> int:
    """0 where it cannot be told, so that any number is a rival."""
    first: Any = next(iter(column.values.drop_null()[:1].to_pylist()), [])
    if column.kind not in (Kind.VECTOR, Kind.RUN):
        return 0
    if isinstance(first, dict):
        return int(first["size"] or len(first["values"] or ()))
    return len(re.findall(r"[^\s,;\[\]]+", first) if isinstance(first, str) else first)


def _is_id(column: Column) -> bool:
    label = column.label or ""
    if column.is_index or (column.kind is Kind.TEXT and is_key_label(label)):
        return True
    if column.label == "" and not column.position:  # pandas' index, by way of a CSV
        return column.kind is Kind.TEXT or _wholes(column) is not None
    return holds_ids(label, lambda: _wholes(column))


def _is_class(column: Column) -> bool:
    return is_class_label(column.label or "")


def _wholes(column: Column) -> Doubles | None:
    values = column.values.drop_null()
    if is_text(values):
        values = pc.utf8_trim_whitespace(values)
        values = values.filter(pc.not_equal(values, ""))
        if not pc.all(pc.match_substring_regex(values, r"^-?\d+(\.0*)?$")).as_py():
            return None
    elif not is_numeric(values.type) or pa.types.is_boolean(values.type):
        return None
    return whole_numbers(values.cast(pa.float64(), safe=False).to_numpy())


def _distinct_share(column: Column) -> float:
    return float(pc.count_distinct(column.values).as_py()) / len(column.values)


def _counts_rows(column: Column) -> bool:
    values = _wholes(column)
    return values is not None and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _refuse_unlabelled_ids(table: list[Column], chosen: list[Column], *, has_names: bool) -> None:
    """A column that looks like row ids, with no label to say so, is the user's to settle."""
    labels = [column.label or "" for column in chosen]
    place = suspected_ids(labels, lambda at: _wholes(chosen[at]), at_start=chosen[0] is table[0])
    if place is None:
        return
    is_run = chosen[-1].position - chosen[0].position == len(chosen) - 1
    every = f"{chosen[0].name}:{chosen[-1].name}" if is_run else None
    advice = (
        f"pass {option('name_column', chosen[place].name)} for ids or "
        f"{option('columns', every)} for coordinates"
    )
    raise ReadError(
        f"column {chosen[place].title} holds distinct integers, which may be ids or coordinates; "
        + (f"choose the coordinates with {option('columns')}" if has_names else advice)
    )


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
    counters = [column for column in indexes if _counts_rows(column)]
    ids = [column for column in usable if _is_id(column) and not column.is_index]
    ids.sort(key=lambda column: column.name.lower() != "id")
    texts = [column for column in usable if column.kind is Kind.TEXT and not column.is_index]
    # A column such as "zip" is less likely to be the name than any text before it.
    keys = [column for column in ids if is_key_label(column.name) and column.position]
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


def _names_beside(rest: list[Column]) -> Column | None:
    """Some services give the ids or texts in a list of their own."""
    usable = {c.label: c for c in rest if c.is_beside and c.kind in (Kind.TEXT, Kind.NUMBER)}
    return next((usable[label] for label in _NAME_LISTS if label in usable), None)


def _as_text(column: Column) -> Any:
    try:
        return column.values if is_text(column.values) else column.values.cast(pa.string())
    except pa.ArrowException:
        kind = quote(str(column.values.type))
        raise BadCell(0, column.title, f"{kind} values cannot serve as names") from None


def names_in(column: Column) -> list[str]:
    names: list[str] = _as_text(column).fill_null("").to_pylist()
    return names
