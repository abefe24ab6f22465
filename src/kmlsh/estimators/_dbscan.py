"""DBSCAN in three passes over a join: count, merge, attach. No pass holds the pairs."""

from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import ClusterMixin

from kmlsh._base.arrays import Doubles, Longs, Mask, Numbers
from kmlsh._base.checks import check_integer, check_radius, check_vectors
from kmlsh._base.workers import Workers
from kmlsh._joins.cells import CellPairs
from kmlsh._joins.planned import plan_pairs
from kmlsh._joins.radius import numbered_by_first_row
from kmlsh._rows.groups import Distinct
from kmlsh.estimators._conventions import NeighbourEstimator, RandomState

_NOISE = -1


class DBSCAN(ClusterMixin, NeighbourEstimator):  # type: ignore[misc]
    """Density-based clustering, in memory that is linear in the rows however dense they are.

    Parameters
    ----------
    eps : rows this far apart, or nearer, are neighbours.
    min_samples : a row is a core row if its neighbours, itself included, weigh this much.
    recall : the share of neighbours to find. With 1.0 the labels are scikit-learn's.
    metric, p : "euclidean", "cosine" or "chebyshev", or another scikit-learn name for one.
    metric_params, algorithm, leaf_size : accepted as in scikit-learn, and not used.
    n_jobs : threads; -1 is all cores, and None is one unless joblib is configured otherwise.
    random_state : seeds the tables.
    progress : show a bar: True always, False never, None on long work in a terminal.

    Attributes
    ----------
    labels_ : (rows,) clusters, numbered in the order of their first core rows; noise is -1.
    core_sample_indices_ : (core rows,) ascending row numbers.
    components_ : (core rows, dim) a copy of those rows.
    recall_ : the measured `kmlsh.Recall`.
    """

    def __init__(
        self,
        eps: float = 0.5,
        *,
        min_samples: int = 5,
        recall: float = 0.99,
        metric: str = "euclidean",
        p: float | None = None,
        metric_params: dict[str, Any] | None = None,
        algorithm: str = "auto",
        leaf_size: int = 30,
        n_jobs: int | None = -1,
        random_state: RandomState = 0,
        progress: bool | None = None,
    ) -> None:
        self.eps = eps
        self.min_samples = min_samples
        self.recall = recall
        self.metric = metric
        self.p = p
        self.metric_params = metric_params
        self.algorithm = algorithm
        self.leaf_size = leaf_size
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.progress = progress

    def fit(self, X: ArrayLike, y: object = None, sample_weight: ArrayLike | None = None) -> Self:
        """Cluster the (rows, dim) vectors. `sample_weight` is (rows,), and may be negative."""
        eps = check_radius(self.eps, "eps")
        min_samples = check_integer("min_samples", self.min_samples, 1)
        settings = self._settings()
        vectors = self._training_rows(X)
        row_weights = _checked_weights(sample_weight, len(vectors))
        distinct = Distinct.of(vectors)
        with Workers(settings.threads, settings.progress) as workers:
            planned = plan_pairs(distinct.vectors, eps, settings.goal, workers)
            join = planned.join.holding_guests(workers)
            weights = np.bincount(distinct.groups, row_weights).astype(np.float64)
            workers.stage = "Counting neighbours"
            core, attachable = _count(join, weights, min_samples, workers)
            workers.stage = "Merging core rows"
            labels = np.full(len(core), _NOISE, np.int64)
            labels[core] = numbered_by_first_row(join.merge(workers, core)[core])
            workers.stage = "Attaching border rows"
            _attach(join, core, attachable, labels, workers)
        self._record_features(X, settings)
        self.labels_ = labels[distinct.groups]
        self.core_sample_indices_ = np.flatnonzero(core[distinct.groups])
        self.components_ = vectors[self.core_sample_indices_]
        self.recall_ = planned.counted(partial(_borne_out, core, labels, weights, min_samples))
        return self

    def fit_predict(
        self, X: ArrayLike, y: object = None, sample_weight: ArrayLike | None = None
    ) -> Longs:
        """Fit, and return `labels_`."""
        return self.fit(X, sample_weight=sample_weight).labels_


def _checked_weights(sample_weight: ArrayLike | None, n_rows: int) -> Doubles:
    if sample_weight is None:
        return np.ones(n_rows)
    given = np.asarray(sample_weight)
    if given.shape not in ((), (n_rows,)):
        raise ValueError(f"sample_weight has the shape {given.shape}, but X has {n_rows} rows")
    weights = check_vectors("sample_weight", np.broadcast_to(given, n_rows)[:, None])
    if not weights.any():
        raise ValueError("sample_weight is zero for every row; at least one must be non-zero")
    return weights[:, 0].astype(np.float64)


def _count(
    join: CellPairs, weights: Doubles, min_samples: int, workers: Workers
) -> tuple[Mask, Mask]:
    """Whether each row is core, and whether it may be a border row."""
    lightest = weights.min()
    enough = min_samples if lightest >= 0 else np.inf  # a negative weight could undo an early stop
    others = join.count(weights, enough, workers)
    core = others + weights >= min_samples
    return core, ~core & ((others > 0) | (lightest <= 0))


def _borne_out(
    core: Mask, labels: Longs, weights: Doubles, min_samples: int, a: Numbers, b: Numbers
) -> Mask:
    """Whether a fit can have seen these pairs: they make rows core, merge them, or attach them."""
    ends = np.unique([a, b], axis=1)
    known = weights + np.bincount(ends.ravel(), weights[ends[::-1]].ravel(), len(core))
    counted = core | (known < min_samples) | (weights.min() < 0)
    attached = (labels[a] != _NOISE) & (labels[b] != _NOISE) | ~(core[a] | core[b])
    joined = np.where(core[a] & core[b], labels[a] == labels[b], attached)
    return np.asarray(counted[a] & counted[b] & joined)


def _attach(join: CellPairs, core: Mask, attachable: Mask, labels: Longs, workers: Workers) -> None:
    """A border row takes the lowest label within reach, as scikit-learn's order of visits does."""
    for border, reached, _ in join.pairs(workers, attachable, core):
        np.minimum.at(
            labels.view(np.uint64), border, labels[reached].view(np.uint64)
        )  # -1 is highest
