"""The cost model's own choices, with nothing replaced. Its prices are constants, so they repeat."""

import numpy as np
import pytest
from sklearn.neighbors import NearestNeighbors

import kmlsh
from kmlsh._joins.probed_table import ProbedTable


def rows(count, inner, dim):
    rng = np.random.default_rng(0)
    return (rng.normal(size=(count, inner)) @ rng.normal(size=(inner, dim))).astype(np.float32)


@pytest.mark.parametrize(
    ("shape", "job", "way"),
    [
        ((30_000, 2, 2), "graph", "exact"),  # cells rule out nearly every row anyway
        ((30_000, 2, 2), "wide", "exact"),
        ((8_000, 128, 128), "wide", "exact"),  # no cell tells where the neighbours are
        ((30_000, 6, 64), "graph", "trees"),
        ((40_000, 16, 64), "graph", "probed"),
        ((40_000, 16, 64), "wide", "probed"),
        ((40_000, 16, 64), "near", "trees"),
    ],
)
def test_the_way_suits_the_data_and_keeps_the_promise(shape, job, way, monkeypatch):
    X, trained, train = rows(*shape), [], ProbedTable.train
    monkeypatch.setattr(ProbedTable, "train", lambda *a: trained.append(a) or train(*a))
    asked = 2_000 if job == "near" else 300
    exact = NearestNeighbors(n_neighbors=200, algorithm="brute").fit(X.astype(np.float64))
    truth = exact.kneighbors(X[:asked].astype(np.float64))[0][:, 1:]
    if job == "graph":
        result = kmlsh.knn_join(X, 10)
        recall = np.mean(result.distances[:asked] <= truth[:, 9:10] * (1 + 1e-6))
    else:
        radius = np.median(truth[:, 0]) if job == "wide" else np.quantile(truth[:, 0], 0.05)
        result = kmlsh.radius_join(X, radius * (1 + 1e-6))
        assert (truth[:, -1] > radius).all()
        found = np.count_nonzero(np.concatenate([result.left, result.right]) < asked)
        recall = found / np.count_nonzero(truth <= radius)
    assert way == ("exact" if result.recall.exact else "probed" if trained else "trees")
    assert recall == 1 if way == "exact" else 0.95 <= recall <= 1
