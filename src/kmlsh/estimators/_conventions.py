"""Translates scikit-learn's parameters and input rules into kmlsh's."""

import numbers
from typing import Any, NamedTuple

import numpy as np
from joblib.parallel import get_active_backend  # type: ignore[import-untyped]
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_array, check_is_fitted, check_random_state, validate_data

from kmlsh._base import frames
from kmlsh._base.arrays import Matrix
from kmlsh._base.checks import (
    check_integer,
    check_queries,
    check_recall,
    check_vectors,
    refuse_sparse,
)
from kmlsh._base.limits import MAX_THREADS
from kmlsh._base.workers import usable_cores
from kmlsh._joins.planned import Goal
from kmlsh._rows.metric import Metric

RandomState = int | np.random.RandomState | None

_ALGORITHMS = ("auto", "ball_tree", "kd_tree", "brute")


class Settings(NamedTuple):
    recall: float
    metric: str
    seed: int
    threads: int
    progress: bool | None

    @property
    def goal(self) -> Goal:
        return Goal(self.recall, self.metric, self.seed)


class NeighbourEstimator(BaseEstimator):  # type: ignore[misc]
    """The parameters that all the estimators have, and their checks of X."""

    recall: float
    metric: str
    p: float | None
    metric_params: dict[str, Any] | None
    algorithm: str
    leaf_size: int
    n_jobs: int | None
    random_state: RandomState
    progress: bool | None

    def _settings(self) -> Settings:
        # These two choose among exact searches, so ignoring them changes no answer.
        check_choice("algorithm", self.algorithm, _ALGORITHMS)
        check_integer("leaf_size", self.leaf_size, 1)
        if self.metric_params:
            raise ValueError(f"metric_params is not supported; got {self.metric_params!r}")
        metric = Metric.from_sklearn(self.metric, self.p).value
        recall, seed = check_recall(self.recall), _seed(self.random_state)
        return Settings(recall, metric, seed, self._threads(), self.progress)

    def _threads(self) -> int:
        if self.n_jobs is not None and not check_integer("n_jobs", self.n_jobs, -MAX_THREADS):
            raise ValueError("n_jobs must not be 0; -1 uses all cores")
        # joblib's own count is of processes, which it refuses, with a warning, inside a pool.
        jobs = int((get_active_backend()[1] or 1) if self.n_jobs is None else self.n_jobs)
        return min(jobs if jobs > 0 else max(usable_cores() + 1 + jobs, 1), MAX_THREADS)

    def _training_rows(self, X: ArrayLike, at_least: int = 1) -> Matrix:
        """This leaves the estimator as it was, so that a failed fit changes nothing."""
        vectors = check_vectors("X", self._as_array(frames.unwrapped("X", X), at_least))
        # This refuses mixed column names.
        validate_data(BaseEstimator(), frames.unwrapped("X", X, quiet=True), skip_check_array=True)
        return vectors

    def _record_features(self, X: ArrayLike, settings: Settings) -> None:
        validate_data(self, frames.unwrapped("X", X, quiet=True), skip_check_array=True)
        self._labels = frames.coordinate_labels(X)
        self.effective_metric_ = settings.metric

    def _query_rows(self, X: ArrayLike) -> Matrix:
        return check_queries("X", self._as_fitted(X, 0), self.n_features_in_)

    def _as_fitted(self, X: ArrayLike, at_least: int) -> Any:
        """An array with the features of the training rows."""
        check_is_fitted(self)
        labels = tuple(getattr(self, "_labels", getattr(self, "feature_names_in_", ())))
        table = frames.unwrapped("X", X, labels, self.n_features_in_)
        array = self._as_array(table, at_least)
        validate_data(self, table, skip_check_array=True, reset=False)
        # Which kinds of table scikit-learn sees the labels of depends on its release.
        given = frames.coordinate_labels(X, labels, self.n_features_in_)
        if given != labels and sorted(given) == sorted(labels):
            raise ValueError("X's feature names must be in the same order as they were in fit")
        return array

    def _as_array(self, X: ArrayLike, at_least: int) -> Any:
        refuse_sparse("X", X)
        if isinstance(X, np.ma.MaskedArray) and np.ma.is_masked(X):
            return X  # for kmlsh's check to refuse; scikit-learn's would drop the mask
        # kmlsh's own check of finite values names the row and column.
        return check_array(
            X, ensure_all_finite=False, ensure_min_samples=at_least, estimator=self, input_name="X"
        )


def check_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}")


def _seed(random_state: object) -> int:
    if isinstance(random_state, numbers.Integral):
        return check_integer("random_state", random_state, 0)
    if random_state is not None and not isinstance(random_state, np.random.RandomState):
        raise TypeError(
            f"random_state must be an integer, a RandomState or None; got {random_state!r}"
        )
    return int(check_random_state(random_state).randint(2**31 - 1))
