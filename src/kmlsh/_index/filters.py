"""Sets of ids or names, by which a search is kept to some of the rows."""

from typing import Any, Self

import numpy as np

from kmlsh._base.arrays import Flags, Longs, Mask
from kmlsh._index.catalogue import Catalogue

_LOOKED_UP_SHARE = 1 / 32  # of the rows; for more ids than that, one pass over all costs less


class Filter:
    """Ids or names for `allowed=`, from `Index.filter`. Searches that reuse it pay for it once.

    It allows whichever rows have those at the time of a search, so updates never outdate it. It
    can be pickled, and used with a copy of the index.
    """

    _wanted: Longs | frozenset[str]  # ids are ascending
    _known: tuple[object, Mask] | None = None  # a catalogue's numbering, and which rows match

    def __init__(self, *_: object, **__: object) -> None:
        raise TypeError("make a filter with index.filter(ids=...), or with names= or mask=")

    @classmethod
    def _of(cls, wanted: Longs | frozenset[str]) -> Self:
        made = cls.__new__(cls)
        made._wanted = wanted
        return made

    def __repr__(self) -> str:
        kind = "names" if isinstance(self._wanted, frozenset) else "ids"
        return f"<kmlsh.Filter: {len(self._wanted):,} {kind}>"

    def __getstate__(self) -> dict[str, Any]:
        return {"_wanted": self._wanted}

    def _matching(self, catalogue: Catalogue) -> Flags:
        """By stored row, removed ones included. Rows that it has seen are not tested again."""
        known, n_rows = self._known, len(catalogue.ids)
        if known is None or known[0] is not catalogue.numbering:
            matches = self._among_all(catalogue)
        elif len(known[1]) < n_rows:
            matches = np.append(known[1], self._among(catalogue, slice(len(known[1]), n_rows)))
        else:
            matches = known[1]
        self._known = catalogue.numbering, matches
        return matches[:n_rows].view(np.uint8)

    def _among_all(self, catalogue: Catalogue) -> Mask:
        if not isinstance(self._wanted, frozenset):
            return rows_with(catalogue, self._wanted)
        matches = np.zeros(len(catalogue.ids), bool)
        matches[catalogue.rows_named(list(self._wanted), None)[1]] = True
        return matches

    def _among(self, catalogue: Catalogue, rows: slice) -> Mask:
        wanted, ids = self._wanted, catalogue.ids[rows]
        if not isinstance(wanted, frozenset):
            return np.asarray(wanted.searchsorted(ids) < wanted.searchsorted(ids, "right"))
        if catalogue.names is None:
            return np.zeros(len(ids), bool)
        return np.array([name in wanted for name in catalogue.names.decode(rows)], bool)


def rows_with(catalogue: Catalogue, ids: Longs) -> Mask:
    """Which stored rows have one of these ids, removed ones included."""
    if len(ids) > _LOOKED_UP_SHARE * len(catalogue.ids):
        return np.isin(catalogue.ids, ids)
    matches = np.zeros(len(catalogue.ids), bool)
    matches[catalogue.rows_with(ids)[1]] = True
    return matches


def checked_mask(mask: Any, n_rows: int) -> Mask:
    flags = np.asarray(mask)
    if flags.shape != (n_rows,):
        raise ValueError(
            f"mask has the shape {flags.shape}, but needs an entry for each of the {n_rows:,} "
            "index.ids"
        )
    if flags.dtype != bool:
        for place, flag in enumerate(flags.tolist()):
            if not isinstance(flag, int | float) or flag not in (0, 1):
                raise ValueError(
                    f"mask must hold True and False, or 1 and 0; got {flag!r:.60} at {place}"
                )
    return flags.astype(bool)
