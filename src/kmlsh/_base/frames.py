"""Data frames of pandas, Polars and Arrow, told by their attributes so that none is imported."""

import numbers
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from kmlsh._base import labels as rules
from kmlsh._base.arrays import Doubles, Longs, Matrix
from kmlsh._base.cautions import caution

_HEAD = 20
_SPELT_NUMBERS = re.compile(r"\s*(\w*[\[({\s]+)?[-+]?\d*[.,]\d|\s*\[[-\d\s]|[\w+/]{100}", re.ASCII)


class ReadRows:
    """What `read_vectors` returns, as far as the layers below the readers know it."""

    vectors: Matrix
    names: list[str] | None
    columns: tuple[str, ...]
    rows: Longs | None


def _labels(data: Any) -> list[Any] | None:
    if isinstance(data, np.ndarray | list):
        return None
    labels = (
        getattr(data, "column_names", None)
        if hasattr(data, "num_rows")
        else getattr(data, "columns", None)
    )
    return None if labels is None else list(labels)


def has_no_rows(data: Any) -> bool:
    """An empty table's types cannot tell its coordinates, nor the length of its vectors."""
    rows = data.vectors if isinstance(data, ReadRows) else data
    return getattr(rows, "shape", ())[:1] == (0,) or (isinstance(rows, list | tuple) and not rows)


def _column(data: Any, labels: list[Any], place: int) -> Any:
    return data.iloc[:, place] if hasattr(data, "iloc") else data[labels[place]]


def _head(column: Any) -> Matrix:
    return np.asarray(column.iloc[:_HEAD] if hasattr(column, "iloc") else column[:_HEAD])


def _is_vector(cell: Any) -> bool:
    return (
        isinstance(cell, list | tuple | np.ndarray)
        and len(cell) > 0
        and isinstance(cell[0], numbers.Real)
    )


def _may_be_numbers(label: str, head: Matrix) -> bool:
    """Numbers or vectors in a form that is refused count too, so that no others stand in."""
    if head.dtype.kind not in "OUS":
        return head.dtype.kind not in "mM"
    if rules.ends_like_vectors(label) or rules.is_axis_label(label):
        return True
    return any(
        _SPELT_NUMBERS.match(cell)
        if isinstance(cell, str)
        else isinstance(cell, numbers.Number | np.bool_ | bytes) and cell == cell
        for cell in head
    )


def _chosen(
    name: str, data: Any, labels: list[Any], wanted: Sequence[str], dim: int | None
) -> tuple[list[int] | int, str]:
    """The places of the coordinates, or that of the column of vectors; and a doubt to be said."""
    texts, kinds = list(map(str, labels)), list(getattr(data, "dtypes", labels))
    if tuple(texts) == tuple(wanted) and len(texts) == dim:
        return list(range(len(texts))), ""
    heads = {
        place: _head(_column(data, labels, place))
        for place, kind in enumerate(kinds)
        if not (isinstance(kind, np.dtype) and kind.kind in "biuf")
    }
    lists = [place for place, head in heads.items() if any(map(_is_vector, head))]
    places = [
        place
        for place, text in enumerate(texts)
        if place not in lists and (place not in heads or _may_be_numbers(text, heads[place]))
    ]
    if lists:
        return _column_of_vectors(name, texts, lists, places, heads)
    if len(places) == dim and not wanted:
        return places, ""

    def wholes(place: int) -> Doubles | None:
        values = np.asarray(_column(data, labels, place))
        is_numeric = values.dtype.kind in "iuf"
        return rules.whole_numbers(values.astype(np.float64)) if is_numeric else None

    kept = [
        place
        for place in places
        if not rules.is_class_label(texts[place])
        and not rules.holds_ids(texts[place], lambda place=place: wholes(place))  # type: ignore[misc]
    ]
    kept = [kept[place] for place in rules.one_vector([texts[place] for place in kept])]
    if (asked := set(wanted)) and asked.issubset(texts):  # a few queries cannot tell what a key is
        spare = {place for place in kept if not rules.is_key_label(texts[place])}
        return [place for place, text in enumerate(texts) if text in asked or place in spare], ""
    if not kept or (len(kept) == 1 and len(places) < len(labels)):
        return list(range(len(labels))), ""  # one number beside text is hardly a vector
    doubts = []
    if left := [texts[place] for place in sorted({*range(len(texts))} - {*kept})]:
        doubts.append(
            f"{name}'s columns {left!r:.200} are left out, as they seem to be no coordinates; of "
            "an array, every column is used"
        )
    odd = rules.suspected_ids(
        [texts[place] for place in kept], lambda place: wholes(kept[place]), at_start=not kept[0]
    )
    if odd is not None:
        doubts.append(
            f"{name}'s column {texts[kept[odd]]!r} is taken as a coordinate, but its whole numbers "
            "may be ids; if they are, leave it out"
        )
    return kept, ". Also, ".join(doubts)


def _column_of_vectors(
    name: str, labels: list[str], lists: list[int], numeric: list[int], heads: dict[int, Matrix]
) -> tuple[int, str]:
    labelled = [place for place in lists if rules.is_vector_label(labels[place])]
    surest = [place for place in labelled if rules.ends_like_vectors(labels[place])]
    place, *others = rivals = surest or labelled or lists
    if others:
        listed = " and ".join(repr(labels[place]) for place in rivals)
        raise ValueError(f"{name} has vectors in the columns {listed}; pass one of them")
    is_short = len(next(filter(_is_vector, heads[place]))) <= len(numeric)
    if labelled or not (is_short or any(rules.ends_like_vectors(labels[p]) for p in numeric)):
        return place, ""
    return place, f"{name}'s column {labels[place]!r} is taken as the vectors, and no other is used"


def unwrapped(
    name: str, data: Any, wanted: Sequence[str] = (), dim: int | None = None, *, quiet: bool = False
) -> Any:
    """A table's column of vectors, or the table with only its coordinates. Other data stays.

    Queries give the stored rows' labels as `wanted`, and their dimension.
    """
    if isinstance(data, ReadRows):
        return data.vectors
    if dim and not isinstance(data, np.ndarray) and has_no_rows(data):
        return np.empty((0, dim), np.float32)
    if (labels := _labels(data := _as_table(data, wanted))) is None:
        return _stacked(name, data, "") if _is_column_of_vectors(data) else data
    places, doubt = _chosen(name, data, labels, wanted, dim)
    if doubt and not quiet:
        caution(doubt)
    if isinstance(places, int):
        return _stacked(name, _column(data, labels, places), f", column {labels[places]!r}")
    if len(places) == len(labels):
        return data
    if hasattr(data, "iloc"):
        return data.iloc[:, places]
    kept = [labels[place] for place in places]
    return data.select(kept) if hasattr(data, "num_rows") else data[kept]


def _as_table(data: Any, wanted: Sequence[str]) -> Any:
    """One row of a pandas frame, if it has more than the coordinates. Other data stays."""
    is_row = bool(wanted) and hasattr(data, "iloc") and data.ndim == 1 and len(data) > len(wanted)
    return data.to_frame().T if is_row and set(wanted) < set(map(str, data.index)) else data


def _is_column_of_vectors(data: Any) -> bool:
    is_column = hasattr(data, "to_numpy") or getattr(data, "dtype", None) is np.dtype(object)
    is_flat = len(getattr(data, "shape", [0])) == 1
    return is_column and is_flat and any(map(_is_vector, _head(data)))


def _stacked(name: str, column: Any, where: str) -> Matrix:
    if (cells := np.asarray(column)).ndim == 2:
        return cells
    size = next(len(cell) for cell in cells if _is_vector(cell))
    for row, cell in enumerate(cells):
        if not isinstance(cell, list | tuple | np.ndarray) or len(cell) != size:
            raise ValueError(f"{name} has no vector of {size} values at row {row}{where}")
    return np.array(list(cells))


def coordinate_labels(
    data: Any, wanted: Sequence[str] = (), dim: int | None = None
) -> tuple[str, ...]:
    """Those of a table whose columns are the coordinates, or of one row of it."""
    if isinstance(data, ReadRows):
        return data.columns if len(data.columns) == data.vectors.shape[1] else ()
    if (labels := _labels(data := _as_table(data, wanted))) is not None:
        places, _ = _chosen("X", data, labels, wanted, dim)
        return () if isinstance(places, int) else tuple(str(labels[place]) for place in places)
    is_row = hasattr(data, "iloc") and getattr(data.dtype, "kind", "O") != "O"
    return tuple(map(str, data.index)) if is_row else ()


def own_names(data: Any, names: Any) -> Any:
    """Those that were given, or else those of the file that `data` was read from."""
    return data.names if names is None and isinstance(data, ReadRows) else names


def own_ids(data: Any, ids: Any) -> Any:
    """Likewise. Where incomplete rows were left out, the others keep their numbers."""
    return data.rows if ids is None and isinstance(data, ReadRows) else ids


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
