"""A snapshot as plain settings and named arrays, for files and pickles. See docs/index-format.md.

Every field is spelt out here, so that renaming something in the code cannot change the format.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from kmlsh._base.arrays import Longs, Matrix
from kmlsh._base.checks import check_integer, check_metric, check_radius
from kmlsh._index.names import Names
from kmlsh._index.snapshot import Promise, Snapshot
from kmlsh._recall.estimate import Recall
from kmlsh._store.codec import Codec, Codes
from kmlsh._store.store import Store
from kmlsh._tables.queries import Probing, Question
from kmlsh._tables.table import Table
from kmlsh._tables.tree import Level, Tree

Parts = tuple[dict[str, Any], dict[str, Matrix]]
_RECALL_FIELDS = ("value", "low", "high", "pairs", "per_query", "n_queries", "exact")


def to_parts(snapshot: Snapshot) -> Parts:
    """The snapshot must be compacted."""
    store, probing, codec = snapshot.store, snapshot.probing, snapshot.store.codec
    settings = {
        "metric": codec.metric,
        "step": codec.step,
        "lattice": codec.lattice,
        "rounding": store.rounding,
        "depths": [len(table.tree.levels) for table in snapshot.tables],
        "n_probes": probing.n_probes,
        "reach": probing.reach,
        "exact": probing.exact,
        "lossy": probing.lossy,
        "next_id": snapshot.next_id,
        "seed": snapshot.seed,
        "columns": list(snapshot.columns),
        "plan": None if snapshot.promise is None else _plan_settings(snapshot.promise),
    }
    arrays = {
        "centre": codec.centre,
        "vectors": store.vectors,
        "codes": store.codes.values,
        "bias": store.codes.bias,
        "clipped": store.clipped,
        "ids": snapshot.ids,
    }
    if snapshot.names is not None:
        arrays |= {"names.text": snapshot.names.text, "names.offsets": snapshot.names.offsets}
    for number, table in enumerate(snapshot.tables):
        for depth, level in enumerate(table.tree.levels):
            arrays[f"table{number}.centroids{depth}"] = level.centroids.values
            arrays[f"table{number}.children{depth}"] = level.children
        arrays |= {f"table{number}.offsets": table.offsets, f"table{number}.members": table.members}
    return settings, {name: array for name, array in arrays.items() if array is not None}


def _plan_settings(promise: Promise) -> dict[str, Any]:
    return {
        "target": promise.target,
        "radius": promise.question.radius,
        "k": promise.question.k,
        "typical_radius": promise.typical_radius,
        "n_rows": promise.n_rows,
        "n_changed": promise.n_changed,
        "recall": {name: getattr(promise.recall, name) for name in _RECALL_FIELDS},
    }


def from_parts(settings: Mapping[str, Any], arrays: Mapping[str, Matrix]) -> Snapshot:
    """Checks every shape, type and offset. Row numbers are checked where they are used."""
    store = _store(settings, arrays)
    rows = len(store)
    names = None
    if "names.text" in arrays:
        text = _array(arrays, "names.text", np.uint8, arrays["names.text"].size)
        names = Names(text, _array(arrays, "names.offsets", np.int64, rows + 1))
    tables = tuple(
        _table(arrays, f"table{number}", check_integer("depth", depth, 1), store)
        for number, depth in enumerate(settings["depths"])
    )
    check_integer("the number of tables", len(tables), 1)
    probing = Probing(
        check_integer("n_probes", settings["n_probes"], 1),
        _finite(settings, "reach"),
        bool(settings["exact"]),
        bool(settings["lossy"]),
    )
    return Snapshot(
        store,
        tables,
        probing,
        _array(arrays, "ids", np.int64, rows),
        check_integer("next_id", settings["next_id"], 0),
        check_integer("seed", settings["seed"], 0),
        names,
        None if settings["plan"] is None else _promise(settings["plan"]),
        tuple(map(str, settings.get("columns", ()))),
    )


def _store(settings: Mapping[str, Any], arrays: Mapping[str, Matrix]) -> Store:
    rows, dim = arrays["vectors"].shape
    as_bytes = arrays["codes"].dtype == np.int8
    codec = Codec(
        check_metric(settings["metric"]),
        _array(arrays, "centre", np.float64, dim),
        _finite(settings, "step"),
        as_bytes,
        bool(settings["lattice"]),
    )
    if not codec.step:
        raise ValueError("step is 0")
    blank = codec.blank(0)
    codes = Codes(
        _array(arrays, "codes", blank.dtype, rows, blank.shape[1]),
        _array(arrays, "bias", np.int32, rows) if as_bytes else None,
    )
    clipped = _array(arrays, "clipped", np.uint8, rows) if "clipped" in arrays else None
    return Store(codec, arrays["vectors"], codes, clipped, _finite(settings, "rounding"))


def _table(arrays: Mapping[str, Matrix], table: str, depth: int, store: Store) -> Table:
    levels, nodes = [], 1
    like = store.codes.values
    for number in range(depth):
        name = f"{table}.centroids{number}"
        centroids = _array(arrays, name, like.dtype, len(arrays[name]), like.shape[1])
        children = _offsets(arrays, f"{table}.children{number}", nodes, len(centroids), least=1)
        levels.append(Level(Codes.of(centroids), children))
        nodes = len(centroids)
    members = None
    if f"{table}.members" in arrays:
        members = _array(arrays, f"{table}.members", np.uint32, len(store))
    return Table(
        Tree(tuple(levels)), _offsets(arrays, f"{table}.offsets", nodes, len(store)), members
    )


def _promise(plan: Mapping[str, Any]) -> Promise:
    radius, k, typical = plan["radius"], plan["k"], plan["typical_radius"]
    return Promise(
        _finite(plan, "target"),
        Question(radius=check_radius(radius))
        if k is None
        else Question(k=check_integer("k", k, 1)),
        None if typical is None else check_radius(typical, "typical_radius"),
        Recall(**{name: plan["recall"][name] for name in _RECALL_FIELDS}),
        check_integer("n_rows", plan["n_rows"], 1),
        check_integer("n_changed", plan["n_changed"], 0),
    )


def _finite(settings: Mapping[str, Any], name: str) -> float:
    value = float(settings[name])
    if not 0 <= value < math.inf:
        raise ValueError(f"{name} is {value}")
    return value


def _array(arrays: Mapping[str, Matrix], name: str, dtype: Any, *shape: int) -> Matrix:
    array = arrays[name]
    if array.dtype != dtype or array.shape != shape:
        raise ValueError(f"the array {name!r} has the wrong type or shape")
    return array


def _offsets(
    arrays: Mapping[str, Matrix], name: str, count: int, end: int, least: int = 0
) -> Longs:
    offsets = _array(arrays, name, np.int64, count + 1)
    in_range = offsets[0] == offsets.min() == 0 and offsets[-1] == offsets.max() == end
    if not in_range or (np.diff(offsets) < least).any():
        raise ValueError(f"the array {name!r} is out of order")
    return offsets
