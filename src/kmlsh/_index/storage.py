"""A snapshot as plain settings and named arrays, for files and pickles. See docs/index-format.md.

Every field is spelt out here, so that renaming something in the code cannot change the format.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from kmlsh._base.arrays import Longs, Matrix, aligned
from kmlsh._base.checks import check_integer, check_radius, check_recall
from kmlsh._base.workers import Workers
from kmlsh._index.catalogue import Catalogue, Names
from kmlsh._index.container import Blockwise
from kmlsh._index.form import RowForm
from kmlsh._index.linking import N_ENTRIES
from kmlsh._index.snapshot import Promise, Snapshot
from kmlsh._recall.estimate import Recall
from kmlsh._rows.bits import KINDS, Packing
from kmlsh._rows.codec import Codec, Codes
from kmlsh._rows.metric import Metric
from kmlsh._rows.scaling import Scaling
from kmlsh._rows.small_codes import MOST_CENTROIDS, SmallCodec, centroid_bytes, code_bytes
from kmlsh._rows.store import Store, encode_store
from kmlsh._rows.vectors import Vectors
from kmlsh._tables.searcher import Probing, Question
from kmlsh._tables.table import CellLists, Level, Table, Tree
from kmlsh._tables.walker import LIST_WORDS, LinkLists, Links

Parts = tuple[dict[str, Any], dict[str, Blockwise]]
_RECALL_FIELDS = ("value", "low", "high", "pairs", "per_query", "n_queries", "exact")


def to_parts(snapshot: Snapshot) -> Parts:
    """The snapshot must be compacted."""
    probing, codec, links = snapshot.probing, snapshot.codec, snapshot.links
    settings = {
        "metric": codec.metric.value,
        "step": codec.step,
        "lattice": codec.lattice,
        "rotated": codec.rotated,
        "as_bytes": codec.as_bytes,
        "depths": [len(table.tree.levels) for table in snapshot.tables],
        "n_probes": probing.n_probes,
        "exact": probing.exact,
        "next_id": snapshot.next_id,
        "seed": snapshot.seed,
        "columns": list(snapshot.columns),
        "plan": None if snapshot.promise is None else _plan_settings(snapshot.promise),
    }
    arrays: dict[str, Blockwise | None] = {
        "centre": codec.centre,
        **_vector_arrays(snapshot.vectors),
        "ids": snapshot.ids,
    }
    if not snapshot.form.dim:
        settings["any_dim"] = True
    if packing := snapshot.form.packing:
        settings["packing"] = {"kind": packing.kind, "columns": packing.n_columns}
    if links is None:
        store, settings["rounding"] = snapshot.store, snapshot.store.rounding
        codes = None if codec.metric.takes_bits else store.codes.values
        arrays |= {"codes": codes, "bias": store.codes.bias, "clipped": store.clipped}
    else:
        settings["links"] = {
            "step": links.codec.step,
            "stretch": links.stretch,
            "usual_spans": links.usual_spans,
        }
        arrays |= {
            "links.centre": links.codec.centre,
            "links.centroids": links.codec.centroids,
            "links.codes": links.codes,
            "links.lists": links.lists.first,
            "links.entries": links.entries,
            "links.fingerprints": links.fingerprints,
            "links.spreads": links.codec.spreads,
            "links.long_rows": links.long_rows if codec.metric.is_product else None,
        }
    if snapshot.scaling is not None:
        arrays["scaling"] = np.stack(snapshot.scaling)
    if snapshot.names is not None:
        arrays |= {"names.text": snapshot.names.text, "names.offsets": snapshot.names.offsets}
    for number, table in enumerate(snapshot.tables):
        for depth, level in enumerate(table.tree.levels):
            arrays[f"table{number}.centroids{depth}"] = level.centroids.values
            arrays[f"table{number}.children{depth}"] = level.children
        listed = table.listed
        parts: dict[str, Matrix | None] = {"offsets": listed.offsets, "members": listed.members}
        if listed.codes is not None:
            parts |= {"codes": listed.codes.values, "bias": listed.codes.bias}
        arrays |= {f"table{number}.{name}": part for name, part in parts.items()}
    return settings, {name: array for name, array in arrays.items() if array is not None}


def _vector_arrays(vectors: Vectors) -> dict[str, Blockwise | None]:
    if vectors.dtype == vectors.given.dtype:
        return {"vectors": vectors}
    if vectors.borrowed:  # the caller's matrix still has the removed rows
        vectors = replace(vectors, borrowed=False).take(np.arange(len(vectors)), Workers(1))
    return {
        "vectors": vectors.given,
        "vectors.wide": vectors.added,
        "vectors.places": vectors.places,
    }


def _plan_settings(promise: Promise) -> dict[str, Any]:
    return {
        "target": promise.target,
        "radius": promise.question.radius,
        "k": promise.question.k,
        "few_rows": promise.few_rows,
        "n_rows": promise.n_rows,
        "n_changed": promise.n_changed,
        "recall": {name: getattr(promise.recall, name) for name in _RECALL_FIELDS},
    }


def from_parts(settings: Mapping[str, Any], arrays: Mapping[str, Matrix]) -> Snapshot:
    """Checks every shape, type and offset. Row numbers are checked where they are used."""
    vectors, codec = _vectors(arrays), _codec(settings, arrays)
    rows, promise = len(vectors), None if settings["plan"] is None else _promise(settings["plan"])
    store = links = None
    if "links" not in settings:
        store = _store(settings, arrays, vectors, codec)
    elif promise is None:
        raise ValueError("it has links, but no plan")
    else:
        links = _links(settings["links"], arrays, rows, codec, promise.target)
    names = None
    if "names.text" in arrays:
        text = _array(arrays, "names.text", np.uint8, arrays["names.text"].size)
        names = Names(text, _array(arrays, "names.offsets", np.int64, rows + 1))
    tables = tuple(
        _table(arrays, f"table{number}", check_integer("depth", depth, 1), rows, codec)
        for number, depth in enumerate(settings["depths"])
    )
    check_integer("the number of tables", len(tables), 1)
    n_probes = check_integer("n_probes", settings["n_probes"], 1)
    probing = Probing(n_probes, exact=bool(settings["exact"]))
    dim, packing = 0 if settings.get("any_dim") and not rows else codec.dim, None
    if dim and codec.metric.takes_bits:
        packing = _packing(settings["packing"], vectors)
    form = RowForm(
        codec.metric,
        packing.n_columns if packing else dim,
        tuple(map(str, settings.get("columns", ()))),
        _scaling(arrays, codec.dim) if "scaling" in arrays else None,
        packing,
    )
    return Snapshot(
        codec,
        vectors,
        store,
        tables,
        probing,
        Catalogue(_array(arrays, "ids", np.int64, rows), names),
        form,
        check_integer("next_id", settings["next_id"], 0),
        check_integer("seed", settings["seed"], 0),
        promise,
        links=links,
    )


def _vectors(arrays: Mapping[str, Matrix]) -> Vectors:
    given, wide = arrays["vectors"], arrays.get("vectors.wide")
    if wide is None:
        return Vectors(given)
    places = _array(arrays, "vectors.places", np.uint32, len(given) + len(wide))
    if wide.shape[1:] != given.shape[1:] or places.max() >= len(places):
        raise ValueError("its wide vectors are out of place")
    return Vectors(given, wide, places)


def _packing(settings: Mapping[str, Any], vectors: Vectors) -> Packing:
    packing = Packing(settings["kind"], check_integer("columns", settings["columns"], 1))
    if packing.kind not in KINDS or (packing.n_words, np.dtype(np.uint32)) != (
        vectors.shape[1],
        vectors.dtype,
    ):
        raise ValueError("its bits are not packed as it says")
    return packing


def _scaling(arrays: Mapping[str, Matrix], dim: int) -> Scaling:
    both = _array(arrays, "scaling", np.float64, 2, dim)
    if not (np.isfinite(both).all() and (both[1] > 0).all()):
        raise ValueError("the array 'scaling' is out of range")
    return Scaling(*both)


def _codec(settings: Mapping[str, Any], arrays: Mapping[str, Matrix]) -> Codec:
    _, dim = arrays["vectors"].shape
    as_bytes = arrays["codes"].dtype == np.int8 if "codes" in arrays else bool(settings["as_bytes"])
    codec = Codec(
        Metric.named(settings["metric"]),
        _array(arrays, "centre", np.float64, dim),
        _finite(settings, "step"),
        as_bytes,
        bool(settings["lattice"]),
        rotated=bool(settings.get("rotated")),
    )
    if not codec.step:
        raise ValueError("step is 0")
    return codec


def _store(
    settings: Mapping[str, Any], arrays: Mapping[str, Matrix], vectors: Vectors, codec: Codec
) -> Store:
    if codec.metric.takes_bits:
        return encode_store(vectors, codec, Workers(1))
    codes = _codes(arrays, "", rows := len(vectors), codec)
    clipped = _array(arrays, "clipped", np.uint8, rows) if "clipped" in arrays else None
    return Store(codec, vectors, codes, clipped, _finite(settings, "rounding"))


def _links(
    settings: Mapping[str, Any], arrays: Mapping[str, Matrix], rows: int, like: Codec, target: float
) -> Links:
    cells, width = arrays["links.entries"].shape
    size, step = len(arrays["links.fingerprints"]), _finite(settings, "step")
    if not (0 < cells <= MOST_CENTROIDS and width == N_ENTRIES and size and step and target < 1):
        raise ValueError("its links are out of range")
    entries = _array(arrays, "links.entries", np.uint32, cells, width)
    if entries.max() >= rows:
        raise ValueError("its entry rows do not exist")
    centre = _array(arrays, "links.centre", np.float64, like.dim)
    centroids = _array(
        arrays, "links.centroids", np.uint8, cells, centroid_bytes(like.metric, like.dim)
    )
    spreads, long_rows = None, np.empty(0, np.uint32)
    if like.metric.is_product:
        spreads = _array(arrays, "links.spreads", np.float64, like.dim)
        long_rows = _array(arrays, "links.long_rows", np.uint32, len(arrays["links.long_rows"]))
    return Links(
        SmallCodec(like.metric, centre, step, centroids, spreads),
        aligned(_array(arrays, "links.codes", np.uint8, rows, code_bytes(like.metric, like.dim))),
        LinkLists(rows, aligned(_array(arrays, "links.lists", np.uint32, rows, LIST_WORDS))),
        entries,
        _array(arrays, "links.fingerprints", np.uint64, size),
        target,
        _finite(settings, "stretch"),
        _finite(settings, "usual_spans"),
        long_rows,
    )


def _codes(arrays: Mapping[str, Matrix], prefix: str, rows: int, codec: Codec) -> Codes:
    blank = codec.blank(0)
    return Codes(
        _array(arrays, f"{prefix}codes", blank.dtype, rows, blank.shape[1]),
        _array(arrays, f"{prefix}bias", np.int32, rows) if codec.as_bytes else None,
    )


def _table(arrays: Mapping[str, Matrix], table: str, depth: int, rows: int, codec: Codec) -> Table:
    levels, nodes = [], 1
    like = codec.blank(0)
    for number in range(depth):
        name = f"{table}.centroids{number}"
        centroids = _array(arrays, name, like.dtype, len(arrays[name]), like.shape[1])
        children = _offsets(arrays, f"{table}.children{number}", nodes, len(centroids), least=1)
        levels.append(Level(Codes.of(centroids), children))
        nodes = len(centroids)
    members = codes = None
    if f"{table}.members" in arrays:
        members = _array(arrays, f"{table}.members", np.uint32, rows)
    if f"{table}.codes" in arrays:
        codes = _codes(arrays, f"{table}.", rows, codec)
    offsets = _offsets(arrays, f"{table}.offsets", nodes, rows)
    return Table(Tree(tuple(levels)), CellLists(offsets, members, codes))


def _promise(plan: Mapping[str, Any]) -> Promise:
    radius, k = plan["radius"], plan["k"]
    return Promise(
        check_recall(plan["target"]),
        Question(check_radius(radius)) if k is None else Question(k=check_integer("k", k, 1)),
        Recall(**{name: plan["recall"][name] for name in _RECALL_FIELDS}),
        check_integer("n_rows", plan["n_rows"], 0),
        check_integer("n_changed", plan["n_changed"], 0),
        check_integer("few_rows", plan.get("few_rows", 0), 0),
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
