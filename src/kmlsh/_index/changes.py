"""Works out which rows an add, an upsert or a removal takes away, and which it brings."""

from collections import Counter
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from kmlsh._base.arrays import Longs, Matrix
from kmlsh._base.cautions import caution
from kmlsh._base.checks import check_id_set, check_ids
from kmlsh._index.catalogue import Names, checked_names
from kmlsh._index.snapshot import Snapshot
from kmlsh._rows.vectors import blocks

_LARGEST_ID = 2**63 - 1


class Change(NamedTuple):
    doomed: Longs  # live rows, ascending
    vectors: Matrix
    ids: Longs
    names: Names | None


# Each also gives the id of every row that it was handed.
Changing = Callable[[Snapshot, Matrix, object, list[str] | None], tuple[Change, Longs]]


def check_one_of(**options: object) -> None:
    if len(given := [name for name, value in options.items() if value is not None]) != 1:
        got = " and ".join(given) or "none"
        raise TypeError(f"give one of {', '.join(f'{name}=' for name in options)}; got {got}")


def names_given(names: Iterable[str] | str) -> list[str]:
    return [names] if isinstance(names, str) else checked_names(names)


def checked_ids(ids: object, count: int) -> Longs:
    """A different one for each of so many rows."""
    given = check_ids("ids", ids)
    if len(given) != count:
        raise ValueError(f"ids has {len(given)} entries, but there are {count} rows")
    ordered = np.sort(given)
    repeated = ordered[1:][ordered[1:] == ordered[:-1]]
    if len(repeated):
        raise ValueError(f"ids must be unique; {repeated[0]} is given more than once")
    return given


def adding(
    old: Snapshot, vectors: Matrix, ids: object, names: list[str] | None
) -> tuple[Change, Longs]:
    count = len(vectors)
    new_ids = _automatic_ids(old, count) if ids is None else checked_ids(ids, count)
    earlier = new_ids[new_ids < old.next_id]
    if len(earlier) and len(taken := earlier[old.rows_or_none(earlier) >= 0]):
        raise ValueError(f"ids holds {taken[0]}, which is in the index already; upsert replaces it")
    new_names = None if names is None else Names.of(names, count)
    return Change(np.empty(0, np.int64), vectors, new_ids, new_names), new_ids


def upserting(
    old: Snapshot, vectors: Matrix, ids: object, names: list[str] | None
) -> tuple[Change, Longs]:
    count, surplus = len(vectors), np.empty(0, np.int64)
    new_names = None if names is None else Names.of(names, count)
    if ids is not None or not count:
        new_ids = checked_ids(() if ids is None else ids, count)
        rows = old.rows_or_none(new_ids)
    elif names is not None:
        rows, surplus = _rows_to_replace(old, names)
        new_ids = np.empty(count, np.int64)
        new_ids[rows >= 0] = old.ids[rows[rows >= 0]]
        new_ids[rows < 0] = _automatic_ids(old, int((rows < 0).sum()))
    else:
        raise TypeError("upsert needs names= or ids=, by which to tell the rows that it replaces")

    present = np.flatnonzero(rows >= 0)
    before = np.full(count, "", object)
    if old.names is not None:
        before[present] = np.array(old.names.decode(rows[present]), object)
        new_names = new_names or Names.of(before, count)
    same = np.zeros(count, bool)
    for part in blocks(len(present), vectors.shape[1]):
        some = present[part]
        same[some] = (old.vectors[rows[some]] == vectors[some]).all(axis=1)
    if names is not None:
        same &= before == np.array(names, object)

    fresh = np.flatnonzero(~same)
    doomed = np.union1d(rows[fresh][rows[fresh] >= 0], surplus)
    vectors = vectors[fresh] if same.any() else vectors
    return Change(doomed, vectors, new_ids[fresh], new_names and new_names.take(fresh)), new_ids


def _rows_to_replace(old: Snapshot, names: list[str]) -> tuple[Longs, Longs]:
    """The row with the lowest id for each name, or -1; and any further rows of those names."""
    counts = Counter(names)
    if "" in counts:
        raise ValueError(f"row {names.index('')} has an empty name, which tells no row to replace")
    if len(counts) < len(names):
        name, count = counts.most_common(1)[0]
        raise ValueError(f"an upsert's names must be unique; {count:,} rows are named {name!r:.60}")
    places, named = old.rows_named(names)
    is_first = np.diff(places, prepend=-1) > 0
    rows = np.full(len(names), -1)
    rows[places[is_first]] = named[is_first]
    if not is_first.all():
        shared = places[~is_first][0]
        caution(
            f"{(places == shared).sum():,} rows were named {names[shared]!r:.60}; an upsert leaves "
            f"one row of each name, and so removes {(~is_first).sum():,} besides those it replaces"
        )
    return rows, named[~is_first]


def removing(
    old: Snapshot, ids: object, names: Iterable[str] | str | None, missing: object
) -> Change:
    if not isinstance(missing, str) or missing not in ("raise", "ignore"):
        raise ValueError(f"missing must be 'raise' or 'ignore'; got {missing!r}")
    if names is not None:
        rows = old.rows_named(names_given(names), must_exist=missing == "raise")[1]
    else:
        wanted = np.unique(check_id_set("ids", ids))
        rows = old.rows_of(wanted) if missing == "raise" else old.rows_or_none(wanted)
    return Change(np.unique(rows[rows >= 0]), old.vectors.given[:0], np.empty(0, np.int64), None)


def _automatic_ids(old: Snapshot, count: int) -> Longs:
    if old.next_id + count - 1 > _LARGEST_ID:
        raise ValueError(f"automatic ids would pass {_LARGEST_ID}; give ids=")
    return np.arange(count, dtype=np.int64) + min(old.next_id, _LARGEST_ID)
