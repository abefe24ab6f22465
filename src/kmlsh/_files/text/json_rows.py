"""Finds the rows in JSON: a value on each line, or somewhere inside one document.

PyArrow's JSON reader is not used, because it rounds long integers, turns names that look like
dates into times, and cannot take a line that is an array.
"""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

from kmlsh._base.labels import ends_like_vectors, is_vector_label
from kmlsh._files import source
from kmlsh._files.errors import ReadError, listing, option, quote
from kmlsh._files.source import Bytes, release
from kmlsh._files.text.decoding import lines
from kmlsh._files.text.json_values import document, is_array, is_object, items, length, loads, whole

_LOOKED_AT, _DEEPEST = 64, 6


@dataclass
class JsonRows:
    """`records` gives each row's number in `unit`s, and the row as an object."""

    records: Iterator[tuple[int, dict[str, Any]]]
    unit: str = "item"
    key: str | None = None
    beside: dict[str, list[Any]] = field(default_factory=dict)  # with a value for each row
    is_by_line: bool = False


def find_rows(data: Bytes, key: str | None) -> JsonRows:
    if key is None and _is_by_line(data):
        return JsonRows(_by_line(data), "line", is_by_line=True)
    root = document(data)
    path = _rows_path(root) if key is None else _path_named(root, key)
    if path is None:
        return JsonRows(iter([(1, _as_record(whole(root), "line 1"))]), "line")
    node, siblings = root, dict[str, Any]()
    for step in path:
        if is_object(node):
            siblings |= {name: v for name, v in islice(items(node), _LOOKED_AT) if name != step}
        node = next(value for name, value in items(node) if name == step)
    beside = dict(_beside(siblings, node, ()))
    return JsonRows(_members(node), key=".".join(map(str, path)) or None, beside=beside)


def _beside(node: Any, rows: Any, path: tuple[str, ...]) -> Iterator[tuple[str, list[Any]]]:
    for name, inner in islice(items(node), _LOOKED_AT):
        if values := _one_a_row(inner, rows):
            yield ".".join((*path, name)), values
        elif is_object(inner) and len(path) < _DEEPEST:
            yield from _beside(inner, rows, (*path, name))


def _one_a_row(values: Any, rows: Any) -> list[Any] | None:
    """A list as long as the rows; or an object with their keys, as pandas writes a column."""
    if is_array(values) and is_array(rows):
        return whole(values) if length(values) == length(rows) else None
    if not (is_object(values) and is_object(rows) and length(values) == length(rows)):
        return None
    values, keys = whole(values), [key for key, _ in items(rows)]
    return [values[key] for key in keys] if values.keys() == set(keys) else None


def _is_by_line(data: Bytes) -> bool:
    """Whether the first line is a whole value, and more follows it."""
    head = data[: 8 * source.BLOCK_BYTES]
    found = re.match(rb"\s*+([^\r\n]*+)\s++\S", head)
    if found is None:
        return False
    try:
        loads(found[1], 1)
    except ReadError:
        return False
    return True


def _by_line(data: Bytes) -> Iterator[tuple[int, dict[str, Any]]]:
    released = 0
    for line, offset, content in lines(data):
        if content.strip():
            yield line, _as_record(loads(content, line), f"line {line}")
        if offset - released > source.BLOCK_BYTES:
            release(data, released := offset)


def _members(node: Any) -> Iterator[tuple[int, dict[str, Any]]]:
    for place, (name, value) in enumerate(items(node), 1):
        record = _as_record(whole(value), f"item {place}")
        if is_object(node) and record.get("name", name) != name:
            record = {"name_1" if key == "name" else key: inner for key, inner in record.items()}
        yield place, record if is_array(node) else {"name": name} | record


def _as_record(value: Any, place: str) -> dict[str, Any]:
    if not isinstance(value, dict | list | None):
        raise ReadError(f"{place} is {quote(json.dumps(value))}, not an object or array")
    return value if isinstance(value, dict) else {"vector": value}


def _first(node: Any) -> Any:
    return next((value for _, value in islice(items(node), _LOOKED_AT) if value is not None), None)


def is_vector(value: Any) -> bool:
    return is_array(value) and type(_first(value)) in (int, float)


def holds_vector(value: Any, depth: int = 0) -> bool:
    """Whether it is a list of numbers, or has one inside it, or has text labelled as one."""
    if depth > _DEEPEST:
        return False
    if is_array(value):
        return is_vector(value) or holds_vector(_first(value), depth + 1)
    return is_object(value) and any(
        holds_vector(inner, depth + 1) or (isinstance(inner, str) and ends_like_vectors(name))
        for name, inner in islice(items(value), _LOOKED_AT)
    )


def _is_map(values: list[Any]) -> bool:
    """Whether an object's values are rows, and not the fields of one."""
    values = [value for value in values if value is not None]
    if len(values) < 2 or not all(map(holds_vector, values)):
        return False
    if all(isinstance(value, dict) for value in values):
        return len(values) > 8 or all(value.keys() == values[0].keys() for value in values)
    plain = all(isinstance(v, list) and (is_vector(v) or len(v) == 1) for v in values)
    return plain and (len(values) > 8 or len(set(map(len, values))) == 1)


def _tables(node: Any, path: tuple[str, ...]) -> Iterator[tuple[str, ...]]:
    if is_array(node):
        if not is_vector(node) and (not path or holds_vector(node)):
            yield path
    elif is_object(node) and len(path) < _DEEPEST:
        head = dict(islice(items(node), _LOOKED_AT))
        if _is_map(list(head.values())):
            yield path
        elif not any(is_vector(v) and ends_like_vectors(k) for k, v in head.items()):
            for name, value in head.items():
                yield from _tables(value, (*path, name))


def _rows_path(root: Any) -> tuple[str, ...] | None:
    paths = list(_tables(root, ()))
    labelled = [path for path in paths if is_vector_label(".".join(path))]
    if len(labelled or paths) > 1:
        names = [quote(".".join(path)) for path in labelled or paths]
        raise ReadError(f"the vectors could be under {listing(names)}; choose with {option('key')}")
    return next(iter(labelled or paths), None)


def _path_named(root: Any, key: str) -> tuple[Any, ...]:
    node, path = root, []
    for step in key.split("."):
        children = items(node) if is_array(node) or is_object(node) else ()
        name, node = next(((n, v) for n, v in children if str(n) == step), (None, None))
        path.append(name)
    if not (is_array(node) or is_object(node)):
        known = [quote(".".join(path)) for path in _tables(root, ())] or ["none"]
        raise ReadError(f"{option('key', key)} is no array or object; these are: {listing(known)}")
    return tuple(path)
