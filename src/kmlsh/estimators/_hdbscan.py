"""HDBSCAN as a scikit-learn estimator."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist
from sklearn.base import ClusterMixin
from sklearn.utils.validation import check_is_fitted

from kmlsh._base import frames
from kmlsh._base.arrays import Doubles, Longs, Mask, Matrix, slices
from kmlsh._base.checks import check_integer, check_radius, check_vectors
from kmlsh._base.limits import check_result_size
from kmlsh._base.workers import Workers
from kmlsh._joins.knn import nearest_graph
from kmlsh._joins.radius import numbered_by_first_row
from kmlsh.estimators._conventions import NeighbourEstimator, RandomState, check_choice
from kmlsh.estimators._hierarchy import NOISE, Hierarchy
from kmlsh.estimators._spanning_tree import spanning_tree

_INFINITE, _MISSING = -2, -3  # scikit-learn's labels for such rows
_MEDOID_RIVALS, _MEDOID_JUDGES = 300, 3_000


class HDBSCAN(ClusterMixin, NeighbourEstimator):  # type: ignore[misc]
    """Density-based clustering without a radius, from a kNN graph, in linear memory.

    Parameters
    ----------
    min_cluster_size : a smaller group is noise.
    min_samples : a row's density is told by so many rows, itself included; by default as above.
    cluster_selection_epsilon : clusters nearer to each other than this are merged.
    max_cluster_size : a larger cluster is split, with "eom".
    alpha : distances, but not core distances, are divided by it. Above 1 it needs a wider graph.
        With "cosine" or algorithm="brute" both are divided, as in scikit-learn.
    cluster_selection_method : "eom" takes the most lasting clusters, and "leaf" the smallest.
    allow_single_cluster : whether all rows may be one cluster.
    store_centers : "centroid", "medoid" or "both".
    copy : accepted as in scikit-learn; X is never changed.
    recall : the share of each row's neighbours to find.
    metric, and the other parameters : as for `DBSCAN`.

    Attributes
    ----------
    labels_ : (rows,) clusters, numbered in the order of their first rows. Noise is -1, a row with
        an infinity -2, and one with NaN -3.
    probabilities_ : (rows,) from 0 to 1: how long each row stays in its cluster.
    centroids_, medoids_ : (clusters, dim), with `store_centers`.
    recall_ : the measured `kmlsh.Recall` of the graph.
    """

    p = None

    def __init__(
        self,
        min_cluster_size: int = 5,
        min_samples: int | None = None,
        cluster_selection_epsilon: float = 0.0,
        max_cluster_size: int | None = None,
        metric: str = "euclidean",
        metric_params: dict[str, Any] | None = None,
        alpha: float = 1.0,
        algorithm: str = "auto",
        leaf_size: int = 40,
        n_jobs: int | None = -1,
        cluster_selection_method: str = "eom",
        allow_single_cluster: bool = False,
        store_centers: str | None = None,
        copy: bool = True,
        *,
        recall: float = 0.99,
        random_state: RandomState = 0,
        progress: bool | None = None,
    ) -> None:
        self.min_cluster_size = min_cluster_size
        self.min_samples = min_samples
        self.cluster_selection_epsilon = cluster_selection_epsilon
        self.max_cluster_size = max_cluster_size
        self.metric = metric
        self.metric_params = metric_params
        self.alpha = alpha
        self.algorithm = algorithm
        self.leaf_size = leaf_size
        self.n_jobs = n_jobs
        self.cluster_selection_method = cluster_selection_method
        self.allow_single_cluster = allow_single_cluster
        self.store_centers = store_centers
        self.copy = copy
        self.recall = recall
        self.random_state = random_state
        self.progress = progress

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def fit(self, X: ArrayLike, y: object = None) -> Self:
        """Cluster the (rows, dim) vectors."""
        min_size = check_integer("min_cluster_size", self.min_cluster_size, 2)
        min_samples = check_integer(
            "min_samples", min_size if self.min_samples is None else self.min_samples, 1
        )
        epsilon = check_radius(self.cluster_selection_epsilon, "cluster_selection_epsilon")
        most = self.max_cluster_size
        max_size = np.inf if most is None else check_integer("max_cluster_size", most, 1)
        if not (alpha := check_radius(self.alpha, "alpha")):
            raise ValueError("alpha must be above 0")
        check_choice("cluster_selection_method", self.cluster_selection_method, ("eom", "leaf"))
        if self.store_centers is not None:
            check_choice("store_centers", self.store_centers, ("centroid", "medoid", "both"))
        settings = self._settings()
        vectors, labels, finite = _finite_rows(self._as_array(frames.unwrapped("X", X), 2))
        if max(min_samples, 2) > len(vectors):
            raise ValueError(
                f"min_samples is {min_samples}, but X has only {len(vectors)} finite rows"
            )
        check_result_size(
            len(vectors) * min_samples, 40, "lower min_samples, which need not be min_cluster_size"
        )
        # Where scikit-learn compares all pairs, it divides the core distances too.
        scale = alpha if settings.metric == "cosine" or self.algorithm == "brute" else 1
        with Workers(settings.threads, settings.progress) as workers:
            goal = settings.goal
            edges, measured = spanning_tree(vectors, min_samples, alpha / scale, goal, workers)
        edges = edges._replace(lengths=edges.lengths / scale)
        tree = Hierarchy.condensed(edges, min_size)
        holders = tree.select(
            self.cluster_selection_method, epsilon, max_size, bool(self.allow_single_cluster)
        )
        held, strengths = tree.memberships(holders, epsilon)
        own = _numbered(held, held != NOISE)
        self._record_features(X, settings)
        labels[finite] = own
        self.labels_, self.recall_ = labels, measured
        self.probabilities_ = np.where(labels == _MISSING, np.nan, 0.0)
        self.probabilities_[finite] = strengths
        self._rows, self._finite, self._edges = vectors.copy(), finite, edges
        with np.errstate(divide="ignore"):
            self._reaches = 1 / np.where(tree.births[held] > 0, tree.births[held], tree.densities)
        if self.store_centers is not None:
            self._store_centres(own, strengths, settings.metric)
        return self

    def fit_predict(self, X: ArrayLike, y: object = None) -> Longs:
        """Fit, and return `labels_`."""
        return self.fit(X).labels_

    def predict(self, X: ArrayLike) -> Longs:
        """The label of each new row's nearest training row; noise if beyond that cluster."""
        queries, labels, finite = _finite_rows(self._as_fitted(X, 1))
        settings = self._settings()
        if len(queries):
            with Workers(settings.threads, settings.progress) as workers:
                distances, rows = nearest_graph(self._rows, queries, 1, settings.goal, workers)
            near = distances[:, 0] / self.alpha <= self._reaches[rows[:, 0]]
            labels[finite] = np.where(near, self.labels_[self._finite][rows[:, 0]], NOISE)
        return labels

    def dbscan_clustering(self, cut_distance: float, min_cluster_size: int = 5) -> Longs:
        """The labels of DBSCAN* at this distance, from the fitted tree."""
        check_is_fitted(self)
        (left, right, lengths), count = self._edges, len(self._rows)
        short = lengths < check_radius(cut_distance, "cut_distance")
        edges = coo_matrix((np.ones(short.sum()), (left[short], right[short])), (count, count))
        groups, labels = connected_components(edges, directed=False)[1], self.labels_.copy()
        labels[self._finite] = _numbered(groups, np.bincount(groups)[groups] >= min_cluster_size)
        return labels

    def _store_centres(self, labels: Longs, strengths: Doubles, metric: str) -> None:
        centroids, medoids = np.empty((2, labels.max() + 1, self._rows.shape[1]))
        for label, rows in enumerate(members_of(labels)):
            points, weights = self._rows[rows], strengths[rows]
            centroids[label] = np.average(points, axis=0, weights=weights)
            if self.store_centers != "centroid":
                medoids[label] = points[central_rows(points, weights, metric)[0]]
        if self.store_centers != "medoid":
            self.centroids_ = centroids
        if self.store_centers != "centroid":
            self.medoids_ = medoids


def members_of(labels: Longs) -> list[Longs]:
    """The rows of each cluster."""
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.searchsorted(labels[order], np.arange(labels.max() + 1)))[1:]


def central_rows(points: Matrix, weights: Doubles, metric: str) -> Longs:
    """By weighted distance to the others. Of many, those near the mean are tried on a sample."""
    rivals, judges = np.arange(len(points)), slice(None, None, len(points) // _MEDOID_JUDGES + 1)
    if len(points) > _MEDOID_RIVALS:
        middle = np.average(points, axis=0, weights=weights)[None]
        gaps = [cdist(points[part], middle, metric)[:, 0] for part in slices(len(points), 8_192)]
        rivals = np.argsort(np.concatenate(gaps), kind="stable")[:_MEDOID_RIVALS]
    totals = np.nan_to_num(cdist(points[rivals], points[judges], metric), nan=1) @ weights[judges]
    return rivals[np.argsort(totals, kind="stable")]


def _numbered(groups: Matrix, clustered: Mask) -> Longs:
    labels = np.full(len(groups), NOISE)
    labels[clustered] = numbered_by_first_row(groups[clustered])
    return labels


def _finite_rows(array: Any) -> tuple[Matrix, Longs, Mask]:
    """Those rows; labels that mark the others; and which rows they are."""
    labels = np.full(len(array), NOISE)
    if array.dtype.kind == "f":
        labels[np.isinf(array).any(axis=1)] = _INFINITE
        labels[np.isnan(array).any(axis=1)] = _MISSING
    finite = labels == NOISE
    rows = array if finite.all() else array[finite]
    return check_vectors("X", rows) if len(rows) else rows, labels, finite
