"""Data frames of pandas, Polars and Arrow, told by their attributes so that none is imported."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from kmlsh._base.arrays import Matrix


def _labels(data: Any) -> list[Any] | None:
    if isinstance(data, np.ndarray | list):
        return None
    labels = (
        getattr(data, "column_names", None)
        if hasattr(data, "num_rows")
        else getattr(data, "columns", None)
    )
    return None if labels is None else list(labels)


def _vector_columns(data: Any, labels: list[Any]) -> list[tuple[Any, Any]]:
    found = []
    kinds = list(getattr(data, "dtypes", labels))
    for place, label in enumerate(labels):
        if isinstance(kinds[place], np.dtype) and kinds[place].kind != "O":
            continue
        column = data.iloc[:, place] if hasattr(data, "iloc") else data[label]
        head = np.asarray(column.iloc[:20] if hasattr(column, "iloc") else column[:20])
        if any(map(_is_vector, head)):
            found.append((label, column))
    return found


def _is_vector(cell: Any) -> bool:
    return (
        isinstance(cell, list | tuple | np.ndarray)
        and len(cell) > 0
        and isinstance(cell[0], numbers.Real)
    )


def unwrapped(name: str, data: Any) -> Any:
    """A frame's column of vectors, if it has one; any other data as it is."""
    if (labels := _labels(data)) is None or not (found := _vector_columns(data, labels)):
        return data
    if len(found) > 1:
        rivals = " and ".join(repr(label) for label, _ in found)
        raise ValueError(f"{name} has vectors in the columns {rivals}; pass one of them")
    label, column = found[0]
    if (cells := np.asarray(column)).ndim == 2:
        return cells
    size = next(len(cell) for cell in cells if _is_vector(cell))
    for row, cell in enumerate(cells):
        if not isinstance(cell, list | tuple | np.ndarray) or len(cell) != size:
            raise ValueError(
                f"{name} has no vector of {size} values at row {row}, column {label!r}"
            )
    return np.array(list(cells))


def coordinate_labels(data: Any) -> tuple[str, ...]:
    """Those of a frame whose columns are the coordinates, or of one row of it."""
    if (labels := _labels(data)) is not None:
        return () if _vector_columns(data, labels) else tuple(map(str, labels))
    is_row = hasattr(data, "iloc") and getattr(data.dtype, "kind", "O") != "O"
    return tuple(map(str, data.index)) if is_row else ()


def in_order(name: str, rows: Matrix, labels: Sequence[str], wanted: Sequence[str]) -> Matrix:
    """With the columns in the `wanted` order. Unrelated labels are taken as they come."""
    if tuple(labels) == tuple(wanted) or not len(labels) == len(wanted) == rows.shape[1]:
        return rows
    places = {label: place for place, label in enumerate(labels)}
    if len(places) == len(labels) and places.keys() == set(wanted):
        return rows.take([places[label] for label in wanted], axis=1)
    for label, ours in zip(wanted, labels, strict=True):
        # Default labels that merely count from another number say nothing of an order.
        if label != ours and label in places and not (label + ours).isdigit():
            raise ValueError(
                f"{name} has the column {ours!r} where the stored rows have {label!r}, and not the "
                "same columns in all, so they cannot be matched"
            )
    return rows


def frame(**columns: Any) -> Any:
    try:
        import pandas as pd
    except ImportError:
        raise ImportError("to_frame needs pandas: pip install pandas") from None
    return pd.DataFrame(columns)
