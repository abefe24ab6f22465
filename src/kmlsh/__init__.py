"""Neighbour search by multi-k-means hashing: ask for a recall, get it, and see it measured."""

from kmlsh._base.checks import apply_kernel_setting as _apply_kernel_setting
from kmlsh._base.limits import ResultTooLargeError
from kmlsh._base.moved import keep_old_names as _keep_old_names
from kmlsh._files import VectorFile, read_vectors
from kmlsh._index.filters import Filter
from kmlsh._index.index import Index
from kmlsh._index.joining import knn_join
from kmlsh._index.results import Candidates, Hits, Neighbours
from kmlsh._joins.radius import iter_radius_join, radius_groups, radius_join
from kmlsh._joins.results import Graph, Groups, Pairs, PairStream, Pruned
from kmlsh._pruning.api import prune
from kmlsh._recall.estimate import Recall, RecallWarning

__version__ = "0.1.0"
__all__ = [
    "Candidates",
    "Filter",
    "Graph",
    "Groups",
    "Hits",
    "Index",
    "Neighbours",
    "PairStream",
    "Pairs",
    "Pruned",
    "Recall",
    "RecallWarning",
    "ResultTooLargeError",
    "VectorFile",
    "iter_radius_join",
    "knn_join",
    "prune",
    "radius_groups",
    "radius_join",
    "read_vectors",
]

_apply_kernel_setting()
_keep_old_names()
