"""Sparse neighbour graphs in the form that scikit-learn takes with metric="precomputed"."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array
from sklearn import get_config
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin

from kmlsh._base.arrays import Doubles, Longs, csr_from_rows
from kmlsh._base.checks import check_integer, check_radius
from kmlsh._index.index import Index
from kmlsh._rows.groups import Distinct
from kmlsh.estimators._conventions import NeighbourEstimator, RandomState, Settings, check_choice
from kmlsh.estimators._lookup import Lookup


class _GraphTransformer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, NeighbourEstimator):  # type: ignore[misc]
    mode: str

    def _has_distances(self) -> bool:
        check_choice("mode", self.mode, ("distance", "connectivity"))
        return self.mode == "distance"

    def _record_fit(self, X: ArrayLike, settings: Settings, n_rows: int, index: Index) -> None:
        self._record_features(X, settings)
        self.n_samples_fit_ = self._n_features_out = n_rows
        self.recall_ = index.recall

    def _graph(self, offsets: Longs, ids: Longs, distances: Doubles) -> Any:
        values = distances if self._has_distances() else np.ones(len(ids))
        graph = csr_from_rows(offsets, ids, values, self.n_samples_fit_)
        return csr_array(graph) if get_config().get("sparse_interface") == "sparray" else graph


class KNeighborsTransformer(_GraphTransformer):
    """Turns rows into a CSR graph of their nearest training rows, each row ascending by distance.

    Parameters
    ----------
    mode : "distance" stores n_neighbors + 1 distances a row, since a training row finds itself;
        "connectivity" stores n_neighbors ones.
    n_neighbors : at least as many as the next step of the pipeline asks for.
    recall : the share of neighbours to find; 1.0 is exact.
    metric, and the parameters after it : as for `DBSCAN`.

    Attributes
    ----------
    n_samples_fit_ : the number of training rows, which are the graph's columns.
    recall_ : the `kmlsh.Recall` measured for rows like the training rows.
    """

    def __init__(
        self,
        *,
        mode: str = "distance",
        n_neighbors: int = 5,
        recall: float = 0.95,
        metric: str = "minkowski",
        p: float | None = 2,
        metric_params: dict[str, Any] | None = None,
        algorithm: str = "auto",
        leaf_size: int = 30,
        n_jobs: int | None = -1,
        random_state: RandomState = 0,
        progress: bool | None = None,
    ) -> None:
        self.mode = mode
        self.n_neighbors = n_neighbors
        self.recall = recall
        self.metric = metric
        self.p = p
        self.metric_params = metric_params
        self.algorithm = algorithm
        self.leaf_size = leaf_size
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.progress = progress

    def fit(self, X: ArrayLike, y: object = None) -> Self:
        """Index the (rows, dim) training vectors."""
        entries, settings = self._entries(), self._settings()
        vectors = self._training_rows(X)
        lookup = Lookup.build(Distinct.of(vectors), entries, settings)
        self._record_fit(X, settings, len(vectors), lookup.index)
        self._lookup = lookup
        return self

    def transform(self, X: ArrayLike) -> Any:
        """A (rows, n_samples_fit_) CSR matrix with explicit zeros."""
        return self._rectangular_graph(*self._nearest(X))

    def fit_transform(self, X: ArrayLike, y: object = None) -> Any:
        """As `fit` and then `transform`, but a row's copies never crowd the row itself out."""
        distances, ids = self.fit(X)._nearest(X)
        own = np.arange(len(ids))
        crowded = (ids != own[:, None]).all(axis=1)
        ids[crowded, -1] = own[crowded]  # every entry of such a row is at distance zero
        return self._rectangular_graph(distances, ids)

    def _entries(self) -> int:
        return check_integer("n_neighbors", self.n_neighbors, 1) + self._has_distances()

    def _nearest(self, X: ArrayLike) -> tuple[Doubles, Longs]:
        queries, entries = self._query_rows(X), self._entries()
        if entries > self.n_samples_fit_:
            raise ValueError(
                f"n_neighbors is {self.n_neighbors}, which in {self.mode} mode needs {entries} "
                f"training rows, but there are only {self.n_samples_fit_}"
            )
        return self._lookup.nearest(queries, entries, self._threads(), self.progress)

    def _rectangular_graph(self, distances: Doubles, ids: Longs) -> Any:
        return self._graph(np.arange(len(ids) + 1) * ids.shape[1], ids.ravel(), distances.ravel())


class RadiusNeighborsTransformer(_GraphTransformer):
    """Turns rows into a CSR graph of the training rows within a radius, ascending by distance.

    Parameters
    ----------
    mode : "distance" stores distances, and "connectivity" stores ones.
    radius : inclusive; at least as large as the next step of the pipeline asks for.
    recall : the share of neighbours to find; 1.0 is exact. Use 0.99 ahead of DBSCAN.
    metric, and the parameters after it : as for `DBSCAN`.

    Attributes
    ----------
    n_samples_fit_ : the number of training rows, which are the graph's columns.
    recall_ : the `kmlsh.Recall` measured for rows like the training rows.
    """

    def __init__(
        self,
        *,
        mode: str = "distance",
        radius: float = 1.0,
        recall: float = 0.95,
        metric: str = "minkowski",
        p: float | None = 2,
        metric_params: dict[str, Any] | None = None,
        algorithm: str = "auto",
        leaf_size: int = 30,
        n_jobs: int | None = -1,
        random_state: RandomState = 0,
        progress: bool | None = None,
    ) -> None:
        self.mode = mode
        self.radius = radius
        self.recall = recall
        self.metric = metric
        self.p = p
        self.metric_params = metric_params
        self.algorithm = algorithm
        self.leaf_size = leaf_size
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.progress = progress

    def fit(self, X: ArrayLike, y: object = None) -> Self:
        """Index the (rows, dim) training vectors."""
        self._has_distances()  # a misspelt mode fails now, and not after the work
        radius, settings = check_radius(self.radius), self._settings()
        vectors = self._training_rows(X)
        index = Index.build(vectors, radius=radius, **settings._asdict())
        self._record_fit(X, settings, len(vectors), index)
        self._index = index
        return self

    def transform(self, X: ArrayLike) -> Any:
        """A (rows, n_samples_fit_) CSR matrix with explicit zeros."""
        queries = self._query_rows(X)
        hits = self._index.range_search(
            queries, self.radius, threads=self._threads(), progress=self.progress
        )
        return self._graph(hits.offsets, hits.ids, hits.distances)
