"""What a column's label says of it, and which columns of numbers are coordinates.

Files and data frames share these rules, so that one table gives the same vectors either way.
"""

import re
from collections.abc import Callable, Sequence

import numpy as np

from kmlsh._base.arrays import Doubles

Wholes = Callable[[int], Doubles | None]  # a column's values by its place, if all are whole numbers

_NAME = re.compile(
    r"(.*[\W_])?(ids?|uu?id|guid|names?)|id[\W_].*|id\d+|.*(?-i:[a-z](Id|ID|Name))|"
    r"identifier|filename|rownames?|word|token|title|path|file|url|text",
    re.IGNORECASE,
)
_JOINED_ID = re.compile(r".*[a-z]id", re.IGNORECASE)
_WORD_IN_ID = re.compile(
    r".*(ac|lip|val|pa|gr|hybr|hum|sol|liqu|flu|rap|cov|[^e]o)id|(.*[\W_])?[abkm]id", re.IGNORECASE
)
_KEY = re.compile(
    r"index|idx|level_0|row|key|no\.?|nr\.?|number|#|code|zip|sku|isbn|ean|item|sample|user",
    re.IGNORECASE,
)
_VECTOR = re.compile(r"embed|vector|(\b|_)(vec|emb|features)(\b|_)", re.IGNORECASE)
_VECTOR_ENDING = re.compile(
    r"(embed(ding)?s?|vectors?|(\b|_)(vecs?|embs?|features))([._]?(bytes|blob|b64|base64|values))?$",
    re.IGNORECASE,
)
_HASH = re.compile(
    r"hash(?!tag)|fingerprint|(\b|_)(fps?|bits|pdq|maccs)(\b|_)|[ef]cfp|morgan", re.IGNORECASE
)
_CLASS = re.compile(r"labels?|class|target|cluster|category|digit", re.IGNORECASE)
_INDEX = re.compile(r"Unnamed: \d+(\.\d+)?|__index_level_\d+__|__null_dask_index__|\.\.\.1")
_AXIS = re.compile(r"[a-z]|.*\d", re.IGNORECASE)
_NUMBERED = re.compile(r"(.*(?:embed(?:ding)?s?|vec(?:tor)?|emb))[\W_]?\d+\]?", re.IGNORECASE)
_MEASURE = re.compile(
    r"(?:(?<![a-z])|(?-i:(?<=[a-z])(?=[A-Z])))"
    r"(n|num|age|year|time|count|total|sum|size|length|width|height|weight|mass|area|"
    r"volume|distance|duration|pop|population|income|salary|wage|price|cost|amount|revenue|sale|"
    r"profit|balance|budget|gdp|value|score|view|vote|byte|mileage|easting|northing)s?"
    r"(?:(?![a-z])|(?-i:(?<=[a-z])(?=[A-Z])))",
    re.IGNORECASE,
)
_FEWEST_ROWS_TO_SUSPECT = 5
_LARGE = 10_000
_APART = 100  # times the other columns' whole numbers


def is_name_label(label: str) -> bool:
    """A label such as "id" or "user_id", whose column names the rows even if it holds numbers."""
    return _NAME.fullmatch(label) is not None


def is_key_label(label: str) -> bool:
    """A label such as "key", whose column names the rows if it holds distinct integers."""
    return _KEY.fullmatch(label) is not None


def is_vector_label(label: str) -> bool:
    return _VECTOR.search(label) is not None


def ends_like_vectors(label: str) -> bool:
    """A label such as "text_embedding", unlike "embedding_model", promises the vectors."""
    return _VECTOR_ENDING.search(label[-40:]) is not None


def is_hash_label(label: str) -> bool:
    return _HASH.search(label) is not None


def is_class_label(label: str) -> bool:
    return _CLASS.fullmatch(label) is not None


def is_index_label(label: str) -> bool:
    """What pandas, Dask and readr call an index that had no name."""
    return _INDEX.fullmatch(label) is not None


def is_axis_label(label: str) -> bool:
    """A label such as "x" or "PC2"."""
    return _AXIS.fullmatch(label) is not None


def holds_ids(label: str, wholes: Callable[[], Doubles | None]) -> bool:
    """Whether a column of numbers does. Labels such as "pmid" and "key" need whole ones."""
    if is_name_label(label) or is_index_label(label):
        return True
    if _JOINED_ID.fullmatch(label) and not _WORD_IN_ID.fullmatch(label):
        return wholes() is not None
    return is_key_label(label) and (values := wholes()) is not None and _distinct(values) == 1


def one_vector(labels: Sequence[str]) -> list[int]:
    """The places of labels such as emb_0, emb_1 and so on, beside which a price is no coordinate.

    Without such a run, all places.
    """
    stems = {place: m[1] for place, label in enumerate(labels) if (m := _NUMBERED.fullmatch(label))}
    is_run = len(stems) > 3 and len(set(stems.values())) == 1
    return list(stems if is_run else range(len(labels)))


def suspected_ids(labels: Sequence[str], wholes: Wholes, *, at_start: bool) -> int | None:
    """The place of a coordinate that may as well be ids, though no label says so.

    `at_start` is whether the first coordinate is the table's first column.
    """
    suspects: dict[int, Doubles] = {}
    for place, label in enumerate(labels if len(labels) > 1 else ()):
        is_passed = is_axis_label(label) if label else len(suspects) < place
        if is_passed or (values := wholes(place)) is None:
            continue
        if len(values) < _FEWEST_ROWS_TO_SUSPECT:
            return None
        counts = values[0] in (0, 1) and (np.diff(values) == 1).all()
        is_no_chance = len(values) >= 2 * _FEWEST_ROWS_TO_SUSPECT and not _MEASURE.search(label)
        if counts and ((at_start and not place) or (label and is_no_chance)):
            return place
        if _is_large(values):
            is_distinct = _distinct(values) >= 0.5
        else:
            is_distinct = _distinct(values) == 1 and bool(label or not place)
        if is_distinct and not _MEASURE.search(label):
            suspects[place] = values
    others = [place for place in range(len(labels)) if place not in suspects]
    if not suspects or not others:
        return None
    sizes = [np.abs(values).max() for values in map(wholes, others) if values is not None]
    among_axes = all(is_axis_label(labels[place]) for place in others)
    for place, values in suspects.items():
        leads, rises = place < others[0], bool((np.diff(values) > 0).all())
        if _is_large(values):
            is_apart = float(np.median(values)) > _APART * max(sizes, default=0)
            is_odd = is_apart and (leads or among_axes or rises)
        else:
            is_odd = not sizes and (among_axes if labels[place] else at_start)
        if is_odd:
            return place
    return None


def whole_numbers(values: Doubles) -> Doubles | None:
    """Missing values are left out."""
    for some in values[:100], values:
        present = some[np.isfinite(some)]
        if (present != np.floor(present)).any():
            return None
    return present if len(present) else None


def _is_large(values: Doubles) -> bool:
    return bool(np.median(values) >= _LARGE)


def _distinct(values: Doubles) -> float:
    return len(np.unique(values)) / len(values)
