"""The local outlier factor as a scikit-learn estimator."""

import numbers
import warnings
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import OutlierMixin
from sklearn.utils.metaestimators import available_if

from kmlsh._base.arrays import Doubles, Longs, Matrix
from kmlsh._base.checks import check_integer
from kmlsh._base.limits import check_result_size
from kmlsh._rows.groups import Distinct
from kmlsh.estimators._conventions import NeighbourEstimator, RandomState
from kmlsh.estimators._lookup import Lookup
from kmlsh.estimators._outlier_scores import score_rows

_AUTO_OFFSET = -1.5
_DEGENERATE_FACTOR = 1e7


def _for_new_rows(estimator: "LocalOutlierFactor") -> bool:
    if not estimator.novelty:
        raise AttributeError(
            "scoring new rows needs novelty=True; for the training rows use fit_predict, "
            "negative_outlier_factor_ or k_distance_"
        )
    return True


def _for_training_rows(estimator: "LocalOutlierFactor") -> bool:
    if estimator.novelty:
        raise AttributeError("fit_predict needs novelty=False; for new rows use predict")
    return True


class LocalOutlierFactor(OutlierMixin, NeighbourEstimator):  # type: ignore[misc]
    """Scores each row by how much sparser its neighbourhood is than those of its neighbours.

    Outliers' neighbours are the hardest to find, so the highest-scored rows are searched exactly.

    Parameters
    ----------
    n_neighbors : the size of a neighbourhood.
    contamination : the share of training rows to call outliers; "auto" takes factors above 1.5.
    novelty : keep an index, for `predict`, `score_samples` and `k_distance` on new rows.
    recall : the share of neighbours to find; 1.0 is exact.
    metric, and the parameters after it : as for `DBSCAN`.

    Attributes
    ----------
    negative_outlier_factor_ : (rows,) about -1 for an inlier, and lower for an outlier.
    k_distance_ : (rows,) the distance to the k-th nearest other row; higher for an outlier.
    offset_ : rows whose negative factor is below this are outliers.
    n_neighbors_ : k, which is `n_neighbors` unless there are too few rows.
    recall_ : the measured `kmlsh.Recall` over all training rows.
    outlier_recall_ : that of the highest-scored rows, before they were searched exactly.
    """

    def __init__(
        self,
        n_neighbors: int = 20,
        *,
        contamination: float | str = "auto",
        novelty: bool = False,
        recall: float = 0.99,
        metric: str = "minkowski",
        p: float | None = 2,
        metric_params: dict[str, Any] | None = None,
        algorithm: str = "auto",
        leaf_size: int = 30,
        n_jobs: int | None = -1,
        random_state: RandomState = 0,
        progress: bool | None = None,
    ) -> None:
        self.n_neighbors = n_neighbors
        self.contamination = contamination
        self.novelty = novelty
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
        """Score the (rows, dim) training vectors."""
        wanted = check_integer("n_neighbors", self.n_neighbors, 1)
        share = _checked_contamination(self.contamination)
        if not isinstance(self.novelty, bool | np.bool_):
            raise TypeError(f"novelty must be True or False; got {self.novelty!r}")
        settings = self._settings()
        vectors = self._training_rows(X, at_least=2)
        k = min(wanted, len(vectors) - 1)
        if wanted > len(vectors):
            message = f"n_neighbors is {wanted}, but X has only {len(vectors)} rows; using {k}"
            warnings.warn(message, stacklevel=2)
        distinct = Distinct.of(vectors)
        check_result_size(len(distinct.vectors) * k, 24, f"lower n_neighbors from {wanted}")
        scores = score_rows(distinct, k, settings)
        if scores.factors.max() > _DEGENERATE_FACTOR and not self.novelty:
            warnings.warn(
                f"X has more than n_neighbors={k} duplicates of a row, which gives the rows near "
                "them huge factors; drop duplicates, raise n_neighbors, or rank by k_distance_",
                stacklevel=2,
            )
        lookup = Lookup.build(distinct, k, settings) if self.novelty else None
        self._record_features(X, settings)
        self._lookup, self._model, self._top = lookup, scores.model, scores.top
        self.n_neighbors_, self.n_samples_fit_ = k, len(vectors)
        self.negative_outlier_factor_ = -scores.factors[distinct.groups]
        self.k_distance_ = scores.model.k_distances[distinct.groups]
        self.recall_, self.outlier_recall_ = scores.recall, scores.top_recall
        self.offset_ = _AUTO_OFFSET
        if share is not None:
            self.offset_ = float(np.percentile(self.negative_outlier_factor_, 100 * share))
        return self

    @available_if(_for_training_rows)  # type: ignore[untyped-decorator]
    def fit_predict(self, X: ArrayLike, y: object = None) -> Longs:
        """Fit, and return (rows,) labels: -1 for an outlier and 1 for an inlier."""
        self.fit(X)
        return np.where(self.negative_outlier_factor_ < self.offset_, -1, 1)

    @available_if(_for_new_rows)  # type: ignore[untyped-decorator]
    def predict(self, X: ArrayLike) -> Longs:
        """(rows,) labels of new rows: -1 for an outlier and 1 for an inlier."""
        return np.where(self.decision_function(X) < 0, -1, 1)

    @available_if(_for_new_rows)  # type: ignore[untyped-decorator]
    def decision_function(self, X: ArrayLike) -> Doubles:
        """`score_samples` less `offset_`, so that outliers are negative."""
        return -self._new_scores(self._query_rows(X))[0] - self.offset_

    @available_if(_for_new_rows)  # type: ignore[untyped-decorator]
    def score_samples(self, X: ArrayLike) -> Doubles:
        """(rows,) negative outlier factors of new rows."""
        return -self._new_scores(self._query_rows(X))[0]

    @available_if(_for_new_rows)  # type: ignore[untyped-decorator]
    def k_distance(self, X: ArrayLike) -> Doubles:
        """(rows,) distances from new rows to their k-th nearest training rows."""
        return self._new_scores(self._query_rows(X))[1]

    def _new_scores(self, queries: Matrix) -> tuple[Doubles, Doubles]:
        """Factors and k-distances. The top was fixed by `fit`, so a row's batch has no say."""
        lookup = self._lookup
        if lookup is None:
            raise ValueError("this was fitted with novelty=False, which keeps no index; fit again")

        def scores(rows: Matrix, exact: bool) -> tuple[Doubles, Doubles]:
            distances, ids = lookup.nearest(
                rows, self.n_neighbors_, self._threads(), self.progress, exact=exact
            )
            groups = lookup.copies.groups[ids].astype(np.int64)
            return self._model.factors(distances, groups), distances[:, -1].copy()

        factors, k_distances = scores(queries, exact=False)
        if not (lookup.index.recall and lookup.index.recall.exact):
            high = self._top.holds(factors, k_distances)
            factors[high], k_distances[high] = scores(queries[high], exact=True)
        return factors, k_distances


def _checked_contamination(contamination: object) -> float | None:
    if isinstance(contamination, str) and contamination == "auto":
        return None
    if isinstance(contamination, numbers.Real) and 0 < float(contamination) <= 0.5:
        return float(contamination)
    raise ValueError(
        f"contamination must be 'auto', or above 0 and at most 0.5; got {contamination!r}"
    )
