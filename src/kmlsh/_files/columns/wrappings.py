"""The many ways in which a typed column can hold a vector in each row, and how each is unwrapped.

A column that looks like vectors but cannot be read has the kind UNREAD. It is never passed over
for plain numbers.
"""

import base64
import binascii
import contextlib
import dataclasses
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from kmlsh._base.labels import ends_like_vectors, is_name_label, is_vector_label
from kmlsh._base.limits import MAX_DIM, format_bytes, result_limit
from kmlsh._files.binary.layouts import from_bfloat16, seem_floats
from kmlsh._files.columns import spelling
from kmlsh._files.columns.cells import Column, is_list, is_numeric, is_text
from kmlsh._files.columns.spelling import Cell, Kind, cell_type
from kmlsh._files.errors import BadCell, ReadError, option

_SAMPLE = 100
_FEWEST_FIELDS, _FEWEST_BYTES = 4, 128  # that are taken for a vector though no label says so
_BASE64 = re.compile(r"[A-Za-z0-9+/]{11,}={0,2}")
_REAL = re.compile(r"\d\.\d")


def typed_columns(label: str, values: Any, wanted: tuple[str, ...] = ()) -> Iterator[Column]:
    """The column, then those inside it that may be vectors or are `wanted`. None has a position."""
    values = plain(values)
    while (simpler := _unwrapped(values)) is not None:
        values = plain(simpler)
    yield typed_column(-1, label, values)
    if not pa.types.is_struct(values.type) or _is_sparse(values.type):
        return
    for field, inner in zip(values.type, values.flatten(), strict=True):
        path = f"{label}.{field.name}"
        asked = any(name.startswith(f"{label}.") for name in wanted)
        if asked or not is_numeric(field.type):
            for found in typed_columns(path, inner, wanted):
                if asked or found.kind in spelling.VECTOR_KINDS:
                    yield dataclasses.replace(found, is_inner=True)


def typed_column(position: int, label: str, values: Any, *, is_index: bool = False) -> Column:
    """A column of a format that has types of its own. Text there may still spell vectors."""
    kind, labelled = Kind.OTHER, is_vector_label(label)
    if is_binary(values.type):
        sample = values[: 10 * _SAMPLE].drop_null()[:_SAMPLE].to_pylist()
        with contextlib.suppress(pa.ArrowException):  # some writers keep text as bytes
            text = values.cast(pa.large_string())
            if all(cell.decode().isprintable() for cell in sample):
                return typed_column(position, label, text, is_index=is_index)
        kind = Kind.PACKED if _seem_packed(sample, label) else Kind.OTHER
    elif values.null_count == len(values) and ends_like_vectors(label):
        kind = Kind.VECTOR
    elif is_numeric(values.type):
        kind = Kind.NUMBER
    elif is_text(values):
        sample = values.drop_null()[:_SAMPLE].to_pylist()
        kind = spelling.kind_of(sample, is_first=position == 0)
        if kind is Kind.NUMBER and all(cell_type(cell) is not Cell.REAL for cell in sample):
            kind = Kind.TEXT
        kind = kind_of_text(sample, label) if kind is Kind.TEXT else kind
    elif is_list(values.type):
        kind = _kind_of_lists(values, labelled)
    elif pa.types.is_map(values.type) and is_numeric(values.type.item_type):
        kind = Kind.UNREAD if labelled or pa.types.is_integer(values.type.key_type) else kind
    elif pa.types.is_struct(values.type) and _is_sparse(values.type):
        kind = Kind.VECTOR if values.type.get_field_index("size") >= 0 else Kind.UNREAD
    elif pa.types.is_struct(values.type) and _has_only_numbers(values.type):
        many = len(values.type) >= (2 if labelled else _FEWEST_FIELDS)
        return Column(position, label, Kind.FIELDS if many else kind, values, is_index)
    return Column(position, label, kind, values, is_index)


def kind_of_text(sample: list[str], label: str | None) -> Kind:
    """For cells that are not plainly numbers or vectors: whether they hide vectors all the same."""
    cells = [cell for cell in map(str.strip, sample) if cell_type(cell) is Cell.TEXT]
    if not cells or is_name_label(label or ""):
        return Kind.TEXT
    labelled = ends_like_vectors(label or "")
    if all(map(_BASE64.fullmatch, cells)) and len(set(map(len, cells))) == 1:
        with contextlib.suppress(binascii.Error):
            if _seem_packed([base64.b64decode(cell) for cell in cells], label or ""):
                return Kind.PACKED

    def is_dense(cell: str) -> bool:
        reals, escapes = len(_REAL.findall(cell[:2_000])), cell.count("\\x", 0, 2_000)
        dense = max(reals, escapes) * 30 > min(len(cell), 2_000)
        return dense and max(reals, escapes) >= (2 if labelled else 8)

    return Kind.UNREAD if 2 * sum(map(is_dense, cells)) > len(cells) else Kind.TEXT


def _seem_packed(cells: list[bytes], label: str) -> bool:
    if ends_like_vectors(label):
        return True
    sizes = set(map(len, cells))
    if len(sizes) != 1 or (size := sizes.pop()) < 8 or is_name_label(label):
        return False
    content = b"".join(cells)
    types = [kind for kind in ("<f2", "<f4", "<f8") if size % np.dtype(kind).itemsize == 0]
    floats = len(content) >= 256 and any(seem_floats(np.frombuffer(content, t)) for t in types)
    return floats or size >= _FEWEST_BYTES


def _kind_of_lists(values: Any, labelled: bool) -> Kind:
    inner = values.type.value_type
    if is_numeric(inner):
        return Kind.VECTOR
    flat = plain(pc.list_flatten(values[:_SAMPLE]))
    if is_numeric(flat.type) or (
        is_text(flat) and _spell_reals(flat.drop_null()[:_SAMPLE].to_pylist())
    ):
        return Kind.VECTOR
    if not pa.types.is_nested(flat.type):
        return Kind.UNREAD if labelled and is_binary(flat.type) else Kind.OTHER
    inside = any(column.kind in spelling.VECTOR_KINDS for column in typed_columns("", flat))
    sparse = labelled and pa.types.is_struct(flat.type) and _has_only_numbers(flat.type)
    return Kind.UNREAD if inside or sparse else Kind.OTHER


def _spell_reals(cells: list[str]) -> bool:
    return all(map(spelling.PLAIN_NUMBER.fullmatch, cells)) and any("." in cell for cell in cells)


def is_binary(kind: Any) -> bool:
    types = pa.types
    checks = (
        types.is_binary,
        types.is_large_binary,
        types.is_fixed_size_binary,
        types.is_binary_view,
    )
    return any(check(kind) for check in checks)


def _is_sparse(kind: Any) -> bool:
    """Spark's vector, whose rows are each dense or sparse, or any other indices with values."""
    lists = {field.name for field in kind if is_list(field.type) or pa.types.is_null(field.type)}
    return {"indices", "values"} <= lists


def _has_only_numbers(kind: Any) -> bool:
    return len(kind) > 0 and all(is_numeric(field.type) for field in kind)


def plain(values: Any) -> Any:
    """The values without an encoding: an extension type, a dictionary, runs or a view."""
    if isinstance(values.type, pa.BaseExtensionType):
        if values.type.extension_name == "arrow.uuid":
            ids = [None if value is None else str(value) for value in values.to_pylist()]
            return pa.chunked_array([ids], pa.string())
        chunks = [chunk.storage for chunk in values.chunks]
        return plain(pa.chunked_array(chunks, values.type.storage_type))
    if pa.types.is_dictionary(values.type):
        chunks = [plain(pa.chunked_array([c.dictionary])).take(c.indices) for c in values.chunks]
        return pa.chunked_array([part for c in chunks for part in c.chunks]) if chunks else values
    if pa.types.is_run_end_encoded(values.type):
        return plain(pc.run_end_decode(values))
    if pa.types.is_string_view(values.type):
        return values.cast(pa.large_string())
    return values.cast(pa.large_binary()) if pa.types.is_binary_view(values.type) else values


def _lengths(lists: Any) -> NDArray[np.int64]:
    return np.asarray(pc.list_value_length(lists).fill_null(0).to_numpy(), np.int64)


def lists_of(lengths: NDArray[Any], flat: Any, missing: NDArray[np.bool_]) -> Any:
    offsets = np.concatenate([[0], np.cumsum(lengths)])
    flat = flat.combine_chunks() if isinstance(flat, pa.ChunkedArray) else flat
    return pa.chunked_array([pa.LargeListArray.from_arrays(offsets, flat, mask=pa.array(missing))])


def _unwrapped(values: Any) -> Any:
    """Lists with one wrapping less, as of a (1, d) or (d, 1) output; None if they have none."""
    if not is_list(values.type) or is_numeric(values.type.value_type):
        return None
    lengths, flat = _lengths(values), plain(pc.list_flatten(values))
    missing = values.is_null().to_numpy()
    if pa.types.is_nested(flat.type) and lengths.max(initial=0) == 1:
        return (
            flat
            if lengths.all()
            else flat.take(pa.array(np.cumsum(lengths) - 1, mask=lengths == 0))
        )
    if is_list(flat.type) and (_lengths(flat) == 1).all():
        return lists_of(lengths, pc.list_flatten(flat), missing)
    if (
        pa.types.is_struct(flat.type) and len(flat.type) == 1
    ):  # as old Parquet writers wrap each value
        return lists_of(lengths, flat.flatten()[0], missing)
    return lists_of(lengths, flat, missing) if flat.type != values.type.value_type else None


def as_lists(column: Column, dtype: str | None) -> Column:
    """A chosen column, with any vectors in structs or bytes made into lists."""
    values = column.values
    if column.kind is Kind.UNREAD:
        raise ReadError(
            f"column {column.title} seems to hold the vectors, but not one plain list "
            "of numbers in "
            f"each row; save them as such, or choose others with {option('columns')}"
        )
    if column.kind is Kind.PACKED:
        values = _unpacked(column, dtype)
    elif pa.types.is_struct(values.type) and _is_sparse(values.type):
        values = _dense(column)
    elif pa.types.is_struct(values.type) and _has_only_numbers(values.type):
        fields = [
            f.cast(pa.float64()) if pa.types.is_decimal(f.type) else f for f in values.flatten()
        ]
        rows = np.column_stack([field.to_numpy() for field in fields])
        rows = rows.astype(np.float64) if rows.dtype == object else rows
        values = lists_of(
            np.full(len(rows), rows.shape[1]), rows.ravel(), values.is_null().to_numpy()
        )
    else:
        return column
    return dataclasses.replace(column, kind=Kind.VECTOR, values=values)


def _unpacked(column: Column, dtype: str | None) -> Any:
    if dtype is None:
        raise ReadError(
            f"column {column.title} seems to hold the vectors as packed bytes, which do "
            "not say their "
            f"type; name it, as in {option('dtype', 'float32')}, or choose others with "
            f"{option('columns')}"
        )
    kind, cells = np.dtype("<u2" if dtype == "bfloat16" else dtype).newbyteorder("<"), []
    for row, cell in enumerate(column.values.to_pylist()):
        try:
            cells.append(
                base64.b64decode(cell, validate=True)
                if isinstance(cell, str)
                else bytes(cell or b"")
            )
        except (ValueError, TypeError):
            raise BadCell(row, column.title, "it is neither bytes nor base64") from None
        if len(cells[-1]) % kind.itemsize:
            raise BadCell(
                row, column.title, f"{len(cells[-1]):,} bytes are no whole number of {dtype}"
            )
    flat = np.frombuffer(b"".join(cells), kind)
    lengths = np.fromiter(map(len, cells), np.int64, len(cells)) // kind.itemsize
    return lists_of(lengths, from_bfloat16(flat) if dtype == "bfloat16" else flat, lengths == 0)


def _dense(column: Column) -> Any:
    fields = dict(zip((f.name for f in column.values.type), column.values.flatten(), strict=True))
    values, indices = fields["values"], fields["indices"]
    if indices.null_count == len(indices):
        return values
    sparse, counts = ~indices.is_null().to_numpy(), _lengths(values)
    sizes = np.where(sparse, fields["size"].cast(pa.int64()).fill_null(0).to_numpy(), counts)
    faulty = (sizes < 0) | (sizes > MAX_DIM) | (sparse & (_lengths(indices) != counts))
    rows = np.repeat(np.arange(len(counts)), counts)
    places = np.arange(len(rows)) - np.repeat(np.cumsum(counts) - counts, counts)
    if not faulty.any():
        places[sparse[rows]] = pc.list_flatten(indices).cast(pa.int64()).fill_null(-1).to_numpy()
        faulty[rows[(places < 0) | (places >= sizes[rows])]] = True
    if faulty.any():
        cause = f"the sparse vector's indices do not fit its size, or that is over {MAX_DIM:,}"
        raise BadCell(int(faulty.argmax()), column.title, cause)
    if 8 * sizes.sum() > result_limit():
        raise BadCell(
            0, column.title, f"made dense, these vectors take {format_bytes(8 * sizes.sum())}"
        )
    flat = np.zeros(sizes.sum())
    flat[(np.cumsum(sizes) - sizes)[rows] + places] = pc.list_flatten(values).to_numpy()
    return lists_of(sizes, flat, values.is_null().to_numpy())
