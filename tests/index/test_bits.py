import pickle

import numpy as np
import pytest

import kmlsh
from kmlsh import Index
from support import brute
from support.bits import BIT_METRICS, bit_distances, bit_rows, scipy_distances, with_near_copies

ROWS, BITS = 20_000, 120


@pytest.fixture(scope="module", params=BIT_METRICS)
def built(request):
    density = 0.5 if request.param == "hamming" else 0.15
    X = bit_rows(ROWS + 2_400, BITS, density=density, latent=14)
    index = Index.build(X[:ROWS], metric=request.param)
    assert index._snapshot.links is not None
    return index, X[:ROWS], X[-400:], X[ROWS:-400]


@pytest.mark.parametrize("k", [1, 10, 100])
@pytest.mark.parametrize("noise", [0, 0.1])
def test_nearest_rows_have_the_recall(built, k, noise):
    index, X, Q, _ = built
    Q = Q ^ (np.random.default_rng(0).random(Q.shape) < noise)
    found, truth = index.knn_search(Q, k), bit_distances(Q, X, index.metric)
    brute.assert_nearest(*found, truth, owed=False)
    assert brute.knn_recall(found.distances, truth) >= 0.95


def test_a_radius_has_the_recall(built, kernel):
    index, X, Q, _ = built
    truth = bit_distances(Q, X, index.metric)
    radius = brute.radius_for(truth, 8)
    found = brute.hits_matrix(index.range_search(np.packbits(Q, axis=1), radius), ROWS)
    brute.assert_within(found, truth, radius, owed=False)
    assert brute.range_recall(found, truth, radius) >= 0.95
    assert (index.knn_search(X[:200], 1).distances == 0).all()


def test_updates_and_files(built, tmp_path):
    index, X, Q, more = built
    index = pickle.loads(pickle.dumps(index))
    index.add(more)
    index.upsert(X[500:1_000], ids=range(500))
    X = np.vstack([X[500:1_000], X[500:], more])
    index.save(tmp_path / "i.kmlsh")
    loaded, truth = Index.load(tmp_path / "i.kmlsh", mmap=True), bit_distances(Q, X, index.metric)
    assert brute.knn_recall(loaded.knn_search(Q, 10).distances, truth) >= 0.95
    assert loaded.dim == BITS
    assert np.array_equal(loaded.vectors(loaded.ids), X)
    assert (tmp_path / "i.kmlsh").stat().st_size < len(X) * (BITS / 8 + 160)


def test_a_batch_is_pruned_against_an_index(built):
    index, X, Q, _ = built
    batch = np.vstack([Q, X[:300] ^ (np.random.default_rng(0).random((300, BITS)) < 0.02)])
    radius = 4 if index.metric == "hamming" else 0.15
    near = bit_distances(batch, X, index.metric).min(axis=1) <= radius
    keep = kmlsh.prune(batch, radius, against=index, metric=index.metric).keep
    assert keep[~near].all()
    assert keep[near].mean() <= 0.01


@pytest.mark.parametrize("metric", BIT_METRICS)
@pytest.mark.parametrize("depth", [1, 2])
def test_a_fixed_shape_finds_exactly_the_rows_of_its_cells(kernel, metric, depth):
    X = with_near_copies(bit_rows(1_500, 70), 0.2, flips=3)
    index = Index.build(X[50:], n_tables=3, n_cells=16, depth=depth, metric=metric)
    index = pickle.loads(pickle.dumps(index))
    truth = scipy_distances(X[:50], X[50:], metric)
    radius, shared = brute.radius_for(truth, 40), brute.shared_cells(index, X[:50], X[50:]) > 0
    found = brute.hits_matrix(index.range_search(X[:50], radius), len(index))
    brute.assert_within(found, truth, radius, owed=shared, permitted=shared)


@pytest.mark.parametrize("start", [[], np.empty(0, "u8"), np.empty((0, 1), "u8")])
def test_hashes_may_come_one_by_one(start):
    index, hashes = Index.build(start, metric="hamming"), [2**63 + 511, 2**63, 6]
    index.add(hashes[:2])
    index = pickle.loads(pickle.dumps(index))
    index.add(hashes[2])
    assert index.knn_search(2**63 + 1, 3).distances.tolist() == [[1, 4, 8]]
    assert index.vectors([0, 1, 2]).ravel().tolist() == hashes
