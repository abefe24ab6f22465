"""scikit-learn estimators whose neighbours come from kmlsh, at a recall that is measured."""

from kmlsh.estimators._dbscan import DBSCAN
from kmlsh.estimators._hdbscan import HDBSCAN
from kmlsh.estimators._lof import LocalOutlierFactor
from kmlsh.estimators._transformers import KNeighborsTransformer, RadiusNeighborsTransformer

__all__ = [
    "DBSCAN",
    "HDBSCAN",
    "KNeighborsTransformer",
    "LocalOutlierFactor",
    "RadiusNeighborsTransformer",
]
