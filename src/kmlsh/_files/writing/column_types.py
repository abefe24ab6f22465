"""Gives each column of a copied table one type, which the format takes and which loses nothing."""

import base64
import contextlib
import json
import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kmlsh._files.columns.cells import Notation, respelt
from kmlsh._files.text.decoding import encodable

TEXT = pa.large_string()
UNNAMED_INDEX = "__index_level_0__"

# A reader may give a column of text a role, which says what else it could be.
NAMES, JSON, RANGE = b"names", b"json", b"range"
_ROLE = b"kmlsh"
_WHOLE_TYPES = (pa.int64(), pa.uint64())
_NUMBER_TYPES = (*_WHOLE_TYPES, pa.float64(), pa.null())
_WHOLE = r"^(0|-?[1-9]\d*)$"
_REAL = r"^-?((0|[1-9]\d*)(\.\d+)?|\d(\.\d+)?[eE][-+]\d+|\d\.\d+[eE]\d+)$"
_SAFE_DIGITS = 15
_LOSSES = (pa.ArrowException, ValueError, TypeError, OverflowError)

Key = tuple[str, int]  # a label, and how often it came before


def with_role(label: str, kind: Any, role: bytes | Notation | None) -> Any:
    if isinstance(role, Notation):
        role = f"{role.decimal}{'!' * role.is_given}".encode()
    return pa.field(label, kind, metadata=role and {_ROLE: role})


def role_of(field: Any) -> bytes | None:
    role: bytes | None = (field.metadata or {}).get(_ROLE)
    return role


def keys_of(schema: Any) -> list[Key]:
    keys, seen = [], Counter[str]()
    for label in schema.names:
        keys.append((label, seen[label]))
        seen[label] += 1
    return keys


def settled(
    tables: Callable[[], Iterator[Any]], schemas: Sequence[Any], format: str
) -> Iterator[Any]:
    """The tables with the same columns. For Parquet and Arrow, with the same types too."""
    fields: dict[Key, list[Any]] = {}
    for schema in schemas:
        for key, field in zip(keys_of(schema), schema, strict=True):
            known = fields.setdefault(key, [])
            known += [field] * (not any(field.equals(other, True) for other in known))
    types = {key: _candidates(found, format) for key, found in fields.items()}
    for table in tables() if any(len(kinds) > 1 for kinds in types.values()) else ():
        for key, (field, values) in _by_key(table).items():
            *better, last = types[key]
            types[key] = [*(kind for kind in better if _holds(kind, field, values)), last]
    is_same = all(schema.equals(schemas[0]) for schema in schemas)
    for table in tables():
        given = _by_key(table)
        columns, labelled = [], []
        for key, (kind, *_) in types.items():
            field, values = given.get(key, (fields[key][0], None))
            if values is None:
                values = pa.nulls(len(table), kind or pa.null())
            elif kind is not None and role_of(field) != JSON:
                values = _as(kind, field, values)
            columns.append(values)
            is_own = kind is None or role_of(field) == JSON or (is_same and kind == field.type)
            is_own &= role_of(field) in (None, JSON)
            labelled.append(
                field.with_type(values.type) if is_own else pa.field(key[0], values.type)
            )
        yield pa.table(
            columns, schema=pa.schema(labelled, schemas[0].metadata if is_same else None)
        )


def _by_key(table: Any) -> dict[Key, tuple[Any, Any]]:
    columns = zip(table.schema, table.columns, strict=True)
    return dict(zip(keys_of(table.schema), columns, strict=True))


def _candidates(fields: list[Any], format: str) -> list[Any]:
    """The types to try, best first. The last takes anything; None leaves the values as they are."""
    roles = set(map(role_of, fields)) - {None, JSON, RANGE}
    if format not in ("parquet", "arrow") and not roles:
        return [None]
    if roles:
        if not all(role_of(field) or field.type in _NUMBER_TYPES for field in fields):
            return [TEXT]  # another part has it typed as something else
        return [*_WHOLE_TYPES, *[pa.float64()] * (NAMES not in roles), TEXT]
    kinds = list(dict.fromkeys(field.type for field in fields))
    with contextlib.suppress(pa.ArrowException):
        schemas = [pa.schema([("", kind)]) for kind in kinds]
        kinds = pa.unify_schemas(schemas, promote_options="permissive").types
    if len(kinds) > 1:
        return [TEXT]
    if len(fields) == 1 and _can_store(kinds[0], format):
        return kinds
    wider = [pa.uint64(), pa.decimal128(38)] * pa.types.is_integer(kinds[0])
    return [*(k for k in (*kinds, _plainer(kinds[0]), *wider) if _can_store(k, format)), TEXT]


def _can_store(kind: Any, format: str) -> bool:
    """Parquet has no struct without fields, for one, and each PyArrow lacks something else."""
    from pyarrow import parquet

    if pa.types.is_primitive(kind) and not pa.types.is_interval(kind):
        return True
    try:
        table = pa.table([pa.chunked_array([pa.nulls(1, kind)] * 2)], [""])
        if format == "parquet":
            parquet.write_table(table, pa.BufferOutputStream())
        else:
            table.unify_dictionaries()
    except pa.ArrowException:
        return False
    return "view, indices" not in str(kind)  # which fails only once there are values


def _plainer(kind: Any) -> Any:
    """Without views and runs."""
    types = pa.types
    if types.is_dictionary(kind):
        return pa.dictionary(kind.index_type, _plainer(kind.value_type), kind.ordered)
    if types.is_struct(kind):
        return pa.struct([field.with_type(_plainer(field.type)) for field in kind])
    if types.is_run_end_encoded(kind):
        return _plainer(kind.value_type)
    if types.is_fixed_size_list(kind):
        return pa.list_(_plainer(kind.value_type), kind.list_size)
    if hasattr(kind, "value_field"):
        return pa.large_list(_plainer(kind.value_type))
    return {pa.string_view(): TEXT, pa.binary_view(): pa.large_binary()}.get(kind, kind)


def _holds(kind: Any, field: Any, values: Any) -> bool:
    try:
        _as(kind, field, values)
    except _LOSSES:
        return False
    return True


def _as(kind: Any, field: Any, values: Any) -> Any:
    """Raises one of `_LOSSES` if the type cannot hold the values."""
    if values.type == kind:
        return values
    if kind == TEXT:
        return pa.array(map(as_cell, values.to_pylist()), TEXT)
    if (role := role_of(field)) not in (None, RANGE):
        return _numbers(values, kind, role)
    if "list_view" not in str(values.type) and "struct" not in str(values.type):
        with contextlib.suppress(pa.ArrowNotImplementedError):
            return values.cast(kind)
    return pa.array(values.to_pylist(), kind)


def _numbers(cells: Any, kind: Any, role: bytes) -> Any:
    """Only where the text is a number's and nothing more, unlike 007, +49 or 12E3."""
    cells = pc.utf8_trim_whitespace(cells)
    cells = pc.if_else(pc.equal(cells, ""), pa.scalar(None, cells.type), cells)
    if role != NAMES and cells.null_count < len(cells):
        cells = respelt(cells, Notation(role[:1].decode(), role.endswith(b"!")))
    is_real = kind == pa.float64()
    fits = pc.all(pc.match_substring_regex(cells, _REAL if is_real else _WHOLE), min_count=0)
    if not fits.as_py() or (is_real and not _are_amounts(cells.drop_null())):
        raise ValueError
    return cells.cast(kind)


def _are_amounts(cells: Any) -> bool:
    """Zeros that end a fraction are padding in prices, but not in 1.9, 1.10 or 2203.00010."""
    for cell in cells.filter(pc.greater(pc.binary_length(cells), _SAFE_DIGITS)).to_pylist():
        exact = Decimal(cell)
        rounded = f"{float(cell):.{len(exact.as_tuple().digits) - 1}e}"
        if exact not in (Decimal(rounded), Decimal(repr(float(cell)))):
            return False
    if not pc.any(pc.match_substring_regex(cells, r"\.\d+0$")).as_py():
        return True
    places = pc.binary_length(pc.replace_substring_regex(cells, r"^[^.]*", ""))
    like_ids = pc.all(pc.match_substring_regex(cells, r"^\d{4,}\.\d{4,}$")).as_py()
    return bool(pc.count_distinct(places).as_py() == 1 and not like_ids)


def json_values(values: list[Any]) -> Any:
    """An array of a JSON field's values; of their text, if no type holds them all."""
    kinds = set(map(type, values)) - {type(None)}
    tried = [*_WHOLE_TYPES, pa.decimal128(38)] if kinds == {int} else [None]
    for kind in tried if len(kinds) < 2 or kinds == {int, float} else ():
        with contextlib.suppress(*_LOSSES):
            return pa.array(values, kind)
    return pa.array(map(as_cell, values), TEXT)


def as_cell(value: Any) -> str | None:
    if value is None or isinstance(value, str):
        return value and encodable(value)
    if isinstance(value, list | dict | bool):
        return encodable(json.dumps(value, default=_plain, ensure_ascii=False))
    return str(_plain(value))


def as_json(value: Any) -> tuple[str, int]:
    """With how many numbers became null, since JSON has no NaN or infinity."""
    count = 0

    def finite(value: Any) -> Any:
        nonlocal count
        if isinstance(value, dict):
            return {key: finite(inner) for key, inner in value.items()}
        if isinstance(value, list | tuple):
            return list(map(finite, value))
        is_lost = isinstance(value, float | np.floating) and not math.isfinite(value)
        count += is_lost
        return None if is_lost else value

    try:
        return encodable(_STRICT.encode(value)), 0
    except ValueError:
        return encodable(_STRICT.encode(finite(value))), count


def _plain(value: Any) -> Any:
    if isinstance(value, np.floating):
        return float(value)
    return base64.b64encode(value).decode() if isinstance(value, bytes) else str(value)


_STRICT = json.JSONEncoder(ensure_ascii=False, allow_nan=False, default=_plain)
