"""Turns JSON's rows into columns. An inner field is labelled with its path: "data.vector"."""

import dataclasses
import json
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from kmlsh._base.labels import is_vector_label
from kmlsh._base.limits import EXACT_INTEGERS
from kmlsh._files import source
from kmlsh._files.columns.assembling import Assembler
from kmlsh._files.columns.cells import Column, Notation
from kmlsh._files.columns.spelling import PLAIN_NUMBER, Kind
from kmlsh._files.columns.wrappings import typed_column
from kmlsh._files.errors import BadCell, ReadError
from kmlsh._files.result import Options, VectorFile
from kmlsh._files.source import Bytes
from kmlsh._files.text.decoding import encodable
from kmlsh._files.text.json_rows import JsonRows, find_rows, holds_vector
from kmlsh._files.writing.column_types import JSON, TEXT, as_cell, json_values, with_role
from kmlsh._files.writing.copying import Copy

_MOST_CELLS_FOR_EACH_VALUE = 64
_DEEPEST = 8
_ABSENT = object()

Fields = dict[tuple[str, bool], dict[int, Any]]  # by label and whether it is inner; then by row


def read_jsonl(data: Bytes, options: Options) -> VectorFile:
    rows, copy, count = find_rows(data, options.key), options.copy, 0
    if copy and rows.is_by_line and (lines := copy.take_lines("jsonl")):
        lines.add_each_line(0, len(data))
        copy = None
    beside = {encodable(label): json_values(values) for label, values in rows.beside.items()}
    assembler = Assembler(options, Notation(), beside)
    for fields, places, records in _blocks(rows, options.labels_asked(), keeping=bool(copy)):
        if choice := assembler.choice:
            used = {column.label for column in choice.used()}
            fields = {key: values for key, values in fields.items() if encodable(key[0]) in used}
        if len(fields) * len(places) > _MOST_CELLS_FOR_EACH_VALUE * sum(map(len, fields.values())):
            raise ReadError(
                f'the objects have {len(fields):,} different keys; write each as {{"name": ..., '
                '"vector": [...]}'
            )
        ordered = sorted(fields.items(), key=lambda field: field[0][1]) or [(("", False), {})]
        table = [
            _column(position, label, is_inner, [values.get(row) for row in range(len(places))])
            for position, ((label, is_inner), values) in enumerate(ordered)
        ]
        try:
            block = assembler.block(table)
        except BadCell as fault:
            raise fault.at(f"{rows.unit} {places[fault.row]}") from None
        own = {label: values[count : count + len(places)] for label, values in rows.beside.items()}
        assembler.keep(block, copy and _as_table(records, own, copy))
        count += len(places)
    return dataclasses.replace(assembler.result(), key=rows.key)


def _as_table(records: list[dict[str, Any]], beside: dict[str, list[Any]], copy: Copy) -> Any:
    """For text, each value is spelt at once, so that it needs no type in common with others."""
    labels = dict.fromkeys(label for record in records for label in record)
    given = [(label, [record.get(label, _ABSENT) for record in records]) for label in labels]
    fields, columns, copy.has_header = [], [], True
    for label, values in *given, *beside.items():
        if copy.format == "jsonl":
            column = pa.array([None if v is _ABSENT else copy.spelt(v) for v in values], TEXT)
        else:
            values = [None if value is _ABSENT else value for value in values]
            column = (
                pa.array(map(as_cell, values), TEXT)
                if copy.format == "csv"
                else json_values(values)
            )
        columns.append(column)
        role = JSON if copy.format == "jsonl" else None
        fields.append(with_role(encodable(label), column.type, role))
    return pa.table(columns, schema=pa.schema(fields))


def _blocks(
    rows: JsonRows, asked: tuple[str, ...], *, keeping: bool
) -> Iterator[tuple[Fields, list[int], list[dict[str, Any]]]]:
    fields: Fields = {}
    places, records, size = list[int](), list[dict[str, Any]](), 0
    for place, record in rows.records:
        for label, is_inner, value in _flattened(record, "", asked, 0):
            fields.setdefault((label, is_inner), {})[len(places)] = value
            size += 100 + (
                8 * len(value) if isinstance(value, np.ndarray | str | list | dict) else 0
            )
        places.append(place)
        records += [record] * keeping
        if size > 2 * source.BLOCK_BYTES:
            yield fields, places, records
            fields, places, records, size = {}, [], [], 0
    if places:
        yield fields, places, records


def _flattened(
    record: dict[str, Any], prefix: str, asked: tuple[str, ...], depth: int
) -> Iterator[tuple[str, bool, Any]]:
    for name, value in record.items():
        label = prefix + name
        while isinstance(value, list) and len(value) == 1 and isinstance(value[0], list | dict):
            value = value[0]
        opens = isinstance(value, dict) and "indices" not in value and depth < _DEEPEST
        if opens and (holds_vector(value) or any(a.startswith(f"{label}.") for a in asked)):
            yield label, bool(prefix), None
            yield from _flattened(value, f"{label}.", asked, depth + 1)
        else:
            yield label, bool(prefix), _packed(value)


def _packed(value: Any) -> Any:
    """A list of numbers as an array, which takes a quarter of the memory.

    Numbers in quotes become the text of a vector, which is parsed like a cell of a CSV.
    """
    if not isinstance(value, list) or not value:
        return value
    if all(isinstance(item, list) and len(item) == 1 for item in value):
        value = [item[0] for item in value]
    if all(isinstance(item, str) and PLAIN_NUMBER.fullmatch(item) for item in value):
        return f"[{', '.join(value)}]"
    if set(map(type, value)) <= {int, float}:
        packed = np.array(value)
        if packed.dtype == np.float64 or (
            packed.dtype == np.int64 and abs(packed).max() < EXACT_INTEGERS
        ):
            return packed.astype(np.float64, copy=False)
    return value


def _column(position: int, label: str, is_inner: bool, values: list[Any]) -> Column:
    column = _typed(position, encodable(label), values)
    return dataclasses.replace(column, is_inner=is_inner)


def _typed(position: int, label: str, values: list[Any]) -> Column:
    """Values of one type keep it. Mixed ones become text, where the odd one out can be named."""
    types = set(map(type, values)) - {type(None)}
    if types in ({np.ndarray}, {float}, {bool}):
        return typed_column(position, label, pa.chunked_array([pa.array(values)]))
    text = pa.chunked_array([pa.array(list(map(_as_text, values)), pa.large_string())])
    if np.ndarray in types:
        return Column(position, label, Kind.VECTOR, text)
    numbers = sum(isinstance(value, int | float) for value in values)
    if numbers and 2 * numbers >= sum(value is not None for value in values):
        return Column(position, label, Kind.NUMBER, text)
    if any(_hides_vector(value, label) for value in values[:100]):
        return Column(position, label, Kind.UNREAD, text)
    column = typed_column(position, label, text)
    if column.kind in (Kind.TEXT, Kind.UNREAD) and str not in types:
        return Column(position, label, Kind.OTHER, text)
    return column


def _hides_vector(value: Any, label: str) -> bool:
    if isinstance(value, dict) and all(type(inner) in (int, float) for inner in value.values()):
        return len(value) >= (1 if is_vector_label(label) else 4)
    nested = isinstance(value, dict) or (
        isinstance(value, list) and value and isinstance(value[0], list | dict)
    )
    return bool(nested) and holds_vector(value)


def _as_text(value: Any) -> str | None:
    if value is None:
        return None
    if isinstance(value, str):
        return encodable(value)
    return json.dumps(value.tolist() if isinstance(value, np.ndarray) else value)
