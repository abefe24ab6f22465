"""A file of arrays as a table: its vectors, its names, and the arrays with a value for each row."""

import contextlib
import dataclasses
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from kmlsh._base.arrays import slices
from kmlsh._files import source
from kmlsh._files.columns.choosing import position_of
from kmlsh._files.errors import ReadError, option
from kmlsh._files.result import Options, VectorFile


def with_columns(found: VectorFile, options: Options) -> VectorFile:
    """Takes the columns of `Options.also`, and fills `Options.copy`."""
    count, beside = len(found.vectors), dict(found._beside)
    columns: dict[str, Any] = {}
    if found.names is not None:
        label = str(found.name_column) if {"name"} & beside.keys() - {found.name_column} else "name"
        own = beside.pop(str(found.name_column), None)
        if own is None or own.dtype.kind not in "iu":
            own = np.array(found.names, object)
        columns[label] = _as_arrow(own)
        columns.setdefault(found.name_column or label, columns[label])
    carried = list(columns)[:1]
    for label, values in beside.items():
        with contextlib.suppress(pa.ArrowException):  # complex numbers, for one
            columns[label] = _as_arrow(values)
            carried.append(label)
    for label, value in options.constants.items():
        carried += [label] * (label not in columns)
        columns.setdefault(label, pa.repeat(value, count))
    if options.also and not columns:
        flag = option(options.also[0][0])
        raise ReadError(f"{flag} names a column, and this file has nothing of the kind")
    labels = list(columns)
    others = [columns[labels[position_of(labels, label, flag)]] for flag, label in options.also]
    if (copy := options.copy) is not None:
        copy.has_header = True
        copy.left_out |= dict.fromkeys(label for label in found.skipped if label not in carried)
        place, size = int(found.names is not None), found.vectors[:1].nbytes
        size += sum(columns[label].nbytes for label in carried) // count
        for part in slices(count, max(1, source.BLOCK_BYTES // size)):
            table = [(label, columns[label][part]) for label in carried]
            table.insert(place, ("vector", _as_arrow(found.vectors[part])))
            copy.add(pa.table([values for _, values in table], [label for label, _ in table]))
    return dataclasses.replace(found, _others=tuple(pa.chunked_array([c]) for c in others))


def _as_arrow(values: NDArray[Any]) -> Any:
    if values.ndim > 1:
        inner = _as_arrow(values.reshape(len(values) * values.shape[1], *values.shape[2:]))
        return pa.FixedSizeListArray.from_arrays(inner, values.shape[1])
    if fields := values.dtype.names:
        return pa.StructArray.from_arrays([_as_arrow(values[field]) for field in fields], fields)
    if values.dtype.kind not in "OSU":
        return pa.array(np.ascontiguousarray(values, values.dtype.newbyteorder("=")))
    array = pa.array(values.tolist())
    with contextlib.suppress(pa.ArrowInvalid):  # HDF5 gives text as bytes
        return array.cast(pa.string()) if pa.types.is_binary(array.type) else array
    return array
