"""JSON Lines: an object or an array of numbers on each line.

PyArrow's JSON reader is not used, because it rounds long integers, turns names that look like
dates into times, and cannot take a line that is an array.
"""

import json
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from kmlsh._files.cells import EXACT_INTEGERS, Column, Notation
from kmlsh._files.columns import assemble, typed_column
from kmlsh._files.errors import BadCell, ReadError, cause_of, quote
from kmlsh._files.result import Options, VectorFile
from kmlsh._files.source import Bytes
from kmlsh._files.spelling import PLAIN_NUMBER, Kind
from kmlsh._files.text import lines

_MOST_CELLS_FOR_EACH_BYTE = 4


def read_jsonl(data: Bytes, options: Options) -> VectorFile:
    is_one_array = re.match(rb"\s*\[\s*[\[{]", data) is not None
    unit = "item" if is_one_array else "line"
    fields: dict[str, dict[int, Any]] = {}
    places: list[int] = []
    for place, item in enumerate(_loads(data[:], 1), 1) if is_one_array else _items(data):
        if not isinstance(item, dict | list):
            raise ReadError(f"{unit} {place} is {quote(json.dumps(item))}, not an object or array")
        for label, value in (item if isinstance(item, dict) else {"vector": item}).items():
            fields.setdefault(label, {})[len(places)] = _packed(value)
        places.append(place)
    if len(fields) * len(places) > _MOST_CELLS_FOR_EACH_BYTE * len(data):
        raise ReadError(
            f'the objects have {len(fields):,} different keys; write each as {{"name": ..., '
            '"vector": [...]}'
        )
    table = [
        _column(position, _encodable(label), [values.get(row) for row in range(len(places))])
        for position, (label, values) in enumerate(fields.items())
    ]
    try:
        return assemble(table, options, Notation())
    except BadCell as fault:
        raise fault.at(f"{unit} {places[fault.row]}") from None


def _items(data: Bytes) -> Iterator[tuple[int, Any]]:
    for line, _, content in lines(data):
        if content.strip():
            yield line, _loads(content, line)


def _loads(content: bytes, line: int) -> Any:
    try:
        return json.loads(content.decode())
    except json.JSONDecodeError as error:
        place = f"line {line + error.lineno - 1}, character {error.colno}"
        raise ReadError(f"{place}: not valid JSON ({error.msg})") from None
    except (ValueError, RecursionError) as error:
        raise ReadError(f"line {line}: not valid JSON ({cause_of(error)})") from None


def _packed(value: Any) -> Any:
    """A list of numbers as an array, which takes a quarter of the memory.

    Numbers in quotes become the text of a vector, which is parsed like a cell of a CSV.
    """
    if not isinstance(value, list) or not value:
        return value
    if all(isinstance(item, str) and PLAIN_NUMBER.fullmatch(item) for item in value):
        return f"[{', '.join(value)}]"
    if set(map(type, value)) <= {int, float}:
        packed = np.array(value)
        if packed.dtype == np.float64 or (
            packed.dtype == np.int64 and abs(packed).max() < EXACT_INTEGERS
        ):
            return packed.astype(np.float64, copy=False)
    return value


def _column(position: int, label: str, values: list[Any]) -> Column:
    """Values of one type keep it. Mixed ones become text, where the odd one out can be named."""
    types = set(map(type, values)) - {type(None)}
    if types in ({np.ndarray}, {float}, {bool}):
        return typed_column(position, label, pa.chunked_array([pa.array(values)]))
    text = pa.chunked_array([pa.array(list(map(_as_text, values)), pa.large_string())])
    if np.ndarray in types:
        return Column(position, label, Kind.VECTOR, text)
    numbers = sum(isinstance(value, int | float) for value in values)
    if numbers and 2 * numbers >= len(values) - values.count(None):
        return Column(position, label, Kind.NUMBER, text)
    column = typed_column(position, label, text)
    if column.kind is Kind.TEXT and str not in types:
        return Column(position, label, Kind.OTHER, text)
    return column


def _as_text(value: Any) -> str | None:
    if value is None:
        return None
    if isinstance(value, str):
        return _encodable(value)
    return json.dumps(value.tolist() if isinstance(value, np.ndarray) else value)


def _encodable(text: str) -> str:
    """JSON can spell half of a surrogate pair, which UTF-8 cannot."""
    return text if text.isascii() else text.encode(errors="backslashreplace").decode()
