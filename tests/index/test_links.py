"""Links and walks, on the shapes that break graph indexes, and as rows come and go."""

import copy
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import kmlsh
from kmlsh import _native
from kmlsh._index import updates
from kmlsh._index.linking import chain_copies
from kmlsh._tables.searcher import Queries
from support import brute, plans
from support.data import topics

X, Q = topics(6_000)[0], topics(400, seed=1)[0]
MEANS = (Q + np.roll(Q, 1, axis=0)) / 2
FLOOR = 0.93  # 1.25 times the misses of 0.95, less the noise of a few hundred queries
pytestmark = pytest.mark.filterwarnings("error::kmlsh.RecallWarning")


def noise(count, seed=0):
    return np.random.default_rng(seed).normal(size=(count, 64)).astype(np.float32)


def linked(rows, **options):
    with plans.approximate():
        index = kmlsh.Index.build(rows, **options)
    assert index._snapshot.links is not None
    return index


@cache
def built():
    return linked(X)


def recall(index, queries, rows):
    truth = brute.true_distances(queries, rows, index.metric)
    return brute.knn_recall(index.knn_search(queries, 10).distances, truth, index.metric)


def work(index, queries, k=10, radius=None):
    """The mean hops and scored rows."""
    walks = index._snapshot.searcher.batch(Queries(queries), np.zeros(1, np.uint8))
    walks.nearest(k) if radius is None else walks.within(radius, 1, 1 << 30)
    return walks.work().mean(axis=0).tolist()


@pytest.mark.parametrize(
    ("call", "hops", "scored"),
    [({"k": 10}, 17, 240), ({"k": 100}, 131, 1_135), ({"radius": 36}, 54, 470)],
)
def test_the_work_of_a_walk_is_pinned(call, hops, scored):
    assert work(built(), Q, **call) == pytest.approx([hops, scored], rel=0.1)


@pytest.mark.parametrize("dim", [7, 64, 113, 300])
def test_every_kernel_makes_the_same_links_and_walks(dim, kernel):
    rows = topics(700, dim=dim)[0]
    queries = topics(30, seed=1, dim=dim)[0]

    def outcome():
        index = linked(rows[:650], metric="cosine")
        index.add(rows[650:])
        index.remove(range(20))
        links = index._compacted().links
        found = *index.knn_search(queries, 40), index.range_search(queries, 0.3).ids
        return links.codes, links.lists.first, links.stretch, *found, work(index, queries)

    own = outcome()
    _native.use_kernel("portable")
    for mine, portable in zip(own, outcome(), strict=True):
        assert np.array_equal(mine, portable)


def test_threads_and_batches_change_nothing():
    answers = []
    for threads in (1, 3):
        index = linked(X[:5_000], threads=threads)
        index.add(X[5_000:])
        index.remove(range(0, 6_000, 9))
        answers.append(index.knn_search(Q, 10))
    brute.assert_same(*answers)
    assert np.array_equal([index.knn_search(q, 10).ids[0] for q in Q], answers[0].ids)
    together = index.range_search(Q, 26)
    assert np.array_equal(np.concatenate([index.range_search(q, 26).ids for q in Q]), together.ids)


@pytest.mark.parametrize("dim", [16, 100, 128, 385])
def test_links_and_codes_take_half_a_byte_a_column_and_200_more(dim, tmp_path):
    rows = topics(4_500, dim=dim)[0]
    index = linked(rows)
    index.knn_search(rows[:5], 3), index.range_search(rows[0], 1)
    assert "store" not in vars(index._snapshot)
    arrays = index._parts()[1]
    assert "codes" not in arrays
    size = sum(array.nbytes for name, array in arrays.items() if name.startswith("links."))
    assert size <= len(rows) * (dim / 2 + 200)


def test_a_wider_radius_never_finds_less():
    found = [set() for _ in Q]
    for radius in np.linspace(22, 42, 25):
        hits = built().range_search(Q, radius)
        wider = [set(hits[i][1].tolist()) for i in range(len(Q))]
        assert all(a <= b for a, b in zip(found, wider, strict=True))
        found = wider


def test_a_row_that_nothing_links_to_finds_itself():
    index = copy.deepcopy(built())
    lists = index._snapshot.links.lists.first
    lists[:, :30] = np.arange(len(lists))[:, None] // 100  # every walk circles among 60 rows
    assert index.knn_search(X[::7], 1).ids.ravel().tolist() == [*range(0, len(X), 7)]
    assert recall(index, Q, X) < 0.5


SHAPES = {
    "an original and its noisy copies": lambda n, seed: X[7] + 0.01 * noise(n, seed),
    "a clump amid all the rows": lambda n, seed: X.mean(axis=0) + 0.1 * noise(n, seed),
    "a clump below float32": lambda n, seed: X[7] + 1e-9 * topics(n, seed=seed)[0].astype(float),
    "islands": lambda n, seed: (X[:15] + 3 * noise(15))[np.arange(n) % 15] + 0.2 * noise(n, seed),
    "a distant topic": lambda n, seed: 1e4 + topics(n, seed=seed)[0],
}


@pytest.mark.parametrize("how", ["built", "added"])
@pytest.mark.parametrize("shape", SHAPES)
def test_a_dense_minority_is_found_and_traps_nobody(shape, how):
    minority, inside = SHAPES[shape](900, 2), SHAPES[shape](150, 3)
    rows = np.vstack([X, minority])
    index = linked(rows) if how == "built" else copy.copy(built())
    for part in np.array_split(minority, 12) if how == "added" else ():
        index.add(part)
    for queries in (inside, Q):
        assert recall(index, queries, rows) > FLOOR
    assert work(index, Q)[1] < 3 * work(built(), Q)[1]


def test_noisy_copies_link_to_each_other_though_distant_rows_could_fill_their_lists():
    rows = noise(3_000)  # in so many dimensions, hardly a row stands for another
    copies, inside = (rows[7] + 0.03 * noise(count, count) for count in (700, 150))
    index = linked(rows)
    index.add(copies)
    assert recall(index, inside, np.vstack([rows, copies])) > FLOOR


@pytest.mark.parametrize("copies", [4, 12, 60])
def test_means_of_two_islands_find_both_without_a_scan(copies):
    rows = np.repeat(topics(12_000 // copies)[0], copies, axis=0) + 0.3 * noise(12_000)
    index, means = linked(rows), (rows[::40] + rows[::-40]) / 2
    assert min(recall(index, queries, rows) for queries in (means, Q)) > FLOOR
    assert work(index, Q)[1] < len(rows) / 3


def test_copies_are_one_vertex_however_they_come_and_go():
    index = linked(np.vstack([X, np.repeat(X[:1], 1_000, axis=0)]))
    held = {0, *range(6_000, 7_000)}

    def check():
        assert set(index.range_search(X[0], 0).ids.tolist()) == held
        assert set(index.knn_search(X[0], len(held)).ids[0].tolist()) == held
        assert set(index.knn_search(X[0], 2, allowed=[*range(1, 6_000), max(held)]).ids[0]) & held
        assert work(index, X[:1] + 0.1)[1] < 1_000

    check()
    held |= {*index.add(np.vstack([X[0], Q[0], X[0].astype(float)]))[::2].tolist()}
    check()
    for doomed in ([0], [7_000, 7_002, 6_001], range(6_002, 6_990)):  # the vertex goes first
        index.remove(doomed)
        held -= set(doomed)
        check()
    index = pickle.loads(pickle.dumps(index))
    check()


@given(st.lists(st.integers(0, 6), min_size=1, max_size=30))
def test_chains_hold_each_rows_copies_in_order(values):
    firsts, nexts = chain_copies(np.array(values, np.uint64))
    for row, value in enumerate(values):
        assert firsts[row] == values.index(value)
        assert nexts[row] == (values.index(value, row + 1) if value in values[row + 1 :] else row)


def test_a_large_batch_keeps_its_ids_and_names():
    index, ids = copy.copy(built()), np.arange(400)[::-1] + 9_000
    assert np.array_equal(index.add(Q, ids=ids, names=map(str, ids)), ids)
    assert np.array_equal(index.knn_search(Q, 1).ids[:, 0], ids)
    assert index.names(ids) == [*map(str, ids)]


def test_removed_entry_rows_are_replaced():
    index = copy.copy(built())
    doomed = np.unique(index._snapshot.ids[index._snapshot.links.entries])
    index.remove(doomed)
    assert recall(index, Q, np.delete(X, doomed, axis=0)) > FLOOR
    assert work(index, Q)[1] < 1.2 * work(built(), Q)[1]


@pytest.mark.parametrize("step", [2, 100])  # for the first, only two hops around are mended
def test_a_turnover_of_all_rows_keeps_recall_and_cost_without_new_joins(step):
    count = 5_000 if step > 2 else 200
    rows, index = topics(5_000 + count, seed=3)[0], linked(topics(5_000 + count, seed=3)[0][:5_000])
    fresh = work(index, Q)[1]
    with plans.approximate(), patch("kmlsh._index.linking._new_lists", side_effect=AssertionError):
        for first in range(0, count, step):
            index.remove(range(first, first + step))
            index.add(rows[5_000 + first : 5_000 + first + step])
    assert recall(index, Q, rows[count:]) > 0.945
    assert recall(index, MEANS, rows[count:]) > FLOOR
    assert work(index, Q)[1] < 1.3 * fresh


def test_compacting_changes_no_answer():
    index = copy.copy(built())
    index.add(np.vstack([Q[:200], X[:50]]))
    index.remove([5])
    index.remove(range(20, 6_000, 11))
    twin = pickle.loads(pickle.dumps(index))
    brute.assert_same(twin.knn_search(MEANS, 12), index.knn_search(MEANS, 12))
    brute.assert_same(twin.range_search(MEANS, 24), index.range_search(MEANS, 24))


def test_a_stream_walks_the_links_as_they_were():
    index = copy.copy(built())
    index.add(MEANS[:1]), index.add(MEANS[1:2])  # from here on, updates write into shared arrays
    before, stream = index.range_search(Q[:16], 26), index.iter_range_search(Q[:16], 26)
    for query in Q[:16]:
        index.remove(index.knn_search(query, 1).ids[0]), index.add(query)
    brute.assert_same(next(stream), before)


def test_an_update_that_fails_at_the_last_moment_changes_nothing():
    index, twin = copy.copy(built()), copy.copy(built())
    for each in (index, twin):
        each.add(MEANS[:1]), each.add(MEANS[1:2])
    with patch.object(updates.Updater, "_kept_up", side_effect=KeyboardInterrupt):
        for update in (lambda: index.add(Q[:9]), lambda: index.remove(range(9))):
            with pytest.raises(KeyboardInterrupt):
                update()
    for each in (index, twin):
        each.add(Q[20:40])
    brute.assert_same(index.knn_search(Q, 10), twin.knn_search(Q, 10))


def test_searches_beside_updates_always_find_the_stored_rows():
    index, finished = copy.copy(built()), threading.Event()

    def search():
        while not finished.is_set():
            assert index.knn_search(X[:40], 1, threads=1).ids.ravel().tolist() == [*range(40)]

    with ThreadPoolExecutor(2) as pool:
        searchers = [pool.submit(search) for _ in range(2)]
        try:
            for step in range(100):
                index.add(X[step % 40] + 0.1 * noise(2, step))
                index.remove([1_000 + step])
        finally:
            finished.set()
        for searcher in searchers:
            searcher.result()


def test_cells_and_probes_work_beside_the_links():
    index = built()
    homes, candidates = index.cells(X)[:, 0], index.candidates(Q[:1])
    assert candidates.ids.tolist() == np.flatnonzero(homes == index.cells(Q[:1])[0, 0]).tolist()
    found = index.knn_search(Q, 10, n_probes=index.n_cells)
    brute.assert_nearest(*found, brute.true_distances(Q, X))
