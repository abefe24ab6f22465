import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from benchmarks.recall import Expected, Found, Recall, measure_recall, with_other_ends
from benchmarks.truth import ExactNeighbours


@given(st.integers(0, 99), st.sampled_from(["euclidean", "cosine"]), st.sampled_from([0, 1e4]))
def test_exact_neighbours_agree_with_scipy_even_where_float32_cannot(seed, metric, offset):
    rng = np.random.default_rng(seed)
    base, queries = rng.normal(offset, size=(150, 6)), rng.normal(offset, size=(9, 6))
    distances = cdist(queries, base, metric)
    exact = ExactNeighbours(base, queries, metric, depth=5)
    np.testing.assert_allclose(exact.nearest, np.sort(distances)[:, :5], atol=1e-14)
    np.testing.assert_allclose(
        np.take_along_axis(distances, exact.ids, 1), exact.nearest, atol=1e-14
    )
    ordered = np.sort(distances.ravel())
    assert exact.radius_for_mean_count(4) == pytest.approx(ordered[35], abs=1e-14)
    radius = ordered[60:62].mean()
    counts = np.bincount(exact.within(radius)[0], minlength=9)
    np.testing.assert_array_equal(counts, (distances <= radius).sum(axis=1))


LINE = np.array([[0], [1], [-1], [5], [6]])


def recall_of(ids, expected, queries=LINE[:1]):
    return measure_recall(Found.from_table(np.array(ids)), expected, queries, LINE, "euclidean")


@pytest.mark.parametrize(
    ("ids", "recall"), [([0, 1], 1), ([0, 2], 1), ([0, 1, 2], 1), ([1, 1], 0.5), ([3, -1], 0)]
)
def test_ties_count_alike_and_repeats_and_padding_do_not(ids, recall):
    assert recall_of([ids], Expected(np.array([1.0]), np.array([2]))).pairs == recall


def test_a_row_is_not_its_own_neighbour():
    expected = Expected(np.array([1.0]), np.array([2]), own_ids=np.array([0]))
    assert recall_of([[0, 1]], expected).pairs == 0.5


def test_pair_recall_weighs_rows_by_their_neighbours_and_row_recall_does_not():
    queries = np.array([[0], [7], [50]])
    expected = Expected(np.ones(3), np.array([3, 1, 0]))
    assert recall_of([[3], [4], [4]], expected, queries) == (0.25, 0.5)


def test_a_self_join_is_credited_with_pairs_that_only_the_other_row_finds():
    pairs = Found(np.array([0, 0, 0, 1]), np.array([5, 6, 7, 8]))
    expected = Expected(np.ones(2), np.array([3, 1]), np.array([20, 21]), pairs)
    found = Found(np.array([0]), np.array([5]))

    def search(ids):  # of the three that were missed, row 8 alone finds its pair
        return Found.from_table(np.where(ids == 8, 21, 99)[:, None])

    credited = with_other_ends(Recall(1 / 4, 1 / 6), found, expected, search)
    assert credited == pytest.approx((2 / 4, 2 / 3), abs=0.04)
