"""Python and the extension mean the same by each metric, and neither guesses at an unknown one."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import kmlsh
from kmlsh._base.workers import Workers
from kmlsh._rows.metric import Metric
from kmlsh._rows.store import Store
from kmlsh._tables.searcher import Searcher
from support import brute
from support.data import blobs


@pytest.mark.parametrize("each", [each for each in Metric if each.meaning.in_sklearn])
def test_lengths_between_points_give_the_true_distances(kernel, each):
    X = blobs(60, 37, dtype=np.float64)
    graph = kmlsh.knn_join(X[:1], 59, X[1:], metric=each.value)
    truth = brute.true_distances(X[:1], X[1:], each.value)
    brute.assert_nearest(*graph, truth, each.value)
    points = each.points(X)
    lengths = each.lengths(each.keys(points[1:] - points[0]))
    assert each.distance_at(lengths) == pytest.approx(truth[0], rel=1e-12)
    assert each.length_at(truth[0]) == pytest.approx(lengths, rel=1e-12)
    assert each.keys(each.directions(1e300 * X)) == pytest.approx(1)


def test_an_unknown_metric_is_an_error_at_every_depth():
    with Workers(1) as workers:
        with pytest.raises(ValueError, match=r"'cosine', .* or 'jaccard'; got 'taxi'"):
            Store.of(blobs(50), "taxi", workers)
        store = Store.of(blobs(50), "cosine", workers)
    codec = SimpleNamespace(**vars(store.codec) | {"metric": "taxi"})
    with pytest.raises(ValueError, match="no metric taxi"):
        _ = Searcher.brute_force(replace(store, codec=codec)).native


def test_users_see_plain_names(metric):
    assert type(kmlsh.Index.build(blobs(50), metric=metric).metric) is str
