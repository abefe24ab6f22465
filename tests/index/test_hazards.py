"""Ordinary inputs that break neighbour libraries, on the index and the joins alike."""

import itertools

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import kmlsh
from support import brute, entries, plans
from support.awkward import AWKWARD, NORMAL, ROWS, SMALL_INTEGERS
from support.data import blobs
from support.entries import INDEXES, KNN_ENTRIES, RANGE_ENTRIES


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_values_can_be_planned_for(name):
    with plans.approximate(pilot_tables=True):
        index = kmlsh.Index.build(AWKWARD[name], recall=0.9, k=4)
    assert index.measure_recall().value >= 0.85


@pytest.mark.parametrize("name", AWKWARD)
@pytest.mark.metrics_take_turns
def test_awkward_values_get_true_distances(name, metric):
    X = AWKWARD[name]
    radius = brute.radius_for(brute.true_distances(X, X, metric), 8)
    for entry in RANGE_ENTRIES:
        entries.check_within(entry, X, radius, metric)
    for entry in KNN_ENTRIES:
        entries.check_nearest(entry, X, 4, metric)


def test_the_planned_entries_are_approximate_and_the_pruned_ones_have_cells():
    index = entries.build("planned", NORMAL, k=4)
    assert index._snapshot.links is not None
    assert not index.recall.exact
    assert entries.build("pruned", NORMAL).n_cells > 1
    assert not entries.raw_within("join planned", NORMAL, 3.5)[0].recall.exact
    assert not entries.raw_nearest("join planned", NORMAL, 4)[0].recall.exact


@pytest.mark.parametrize("kind", INDEXES)
def test_a_distance_from_knn_search_is_inside_that_radius(kind, metric):
    index = entries.build(kind, NORMAL, metric)
    probes = {"n_probes": 1} if kind == "planned" else {}
    for query in NORMAL[:15] + 0.01:
        distances, ids = index.knn_search(query, 2, **probes)
        radius = distances[0, -1]
        reachable = kind in ("pruned", "brute") or ids[0, -1] in index.candidates(query).ids
        assert (ids[0, -1] in index.range_search(query, radius, **probes).ids) == reachable
        assert ids[0, -1] not in index.range_search(query, np.nextafter(radius, 0), **probes).ids


@pytest.mark.parametrize("entry", [e for e in RANGE_ENTRIES if e.endswith("pruned")])
def test_a_distance_from_knn_join_is_inside_that_radius(entry, metric):
    graph = kmlsh.knn_join(NORMAL, 1, metric=metric)
    for row in range(3):
        found = entries.check_within(entry, NORMAL, graph.distances[row, 0], metric)
        assert found[row, graph.ids[row, 0]]


@pytest.mark.parametrize("metric", ["euclidean", "chebyshev"])
@pytest.mark.parametrize("entry", RANGE_ENTRIES)
def test_an_integer_grid_with_radius_1(entry, metric):
    grid = np.array(list(itertools.product(range(13), repeat=2)))
    wanted = brute.true_distances(grid, grid, metric) == 1
    found = entries.check_within(entry, grid, 1, metric)
    assert found[wanted].mean() >= (1 if entry.endswith(("pruned", "brute")) else 0.6)


@pytest.mark.parametrize("entry", RANGE_ENTRIES)
def test_radius_0_gives_all_exact_duplicates_and_nothing_else(entry, metric):
    X = np.vstack([NORMAL[:60], NORMAL[:30], NORMAL[:10], NORMAL[:30] + 1e-12])
    found = entries.check_within(entry, X, 0, metric)
    assert np.array_equal(found, (X[:, None] == X).all(axis=2))


@pytest.mark.parametrize("kind", INDEXES)
def test_a_smaller_radius_gives_a_subset(kind, metric):
    truth = brute.true_distances(NORMAL, NORMAL, metric)
    radii = [brute.radius_for(truth, count) for count in (2, 4, 5, 9, 20)]
    index = entries.build(kind, NORMAL, metric, radius=radii[-1])
    found = [~np.isnan(brute.hits_matrix(index.range_search(NORMAL, r), ROWS)) for r in radii]
    for smaller, larger in itertools.pairwise(found):
        assert larger[smaller].all()
        assert larger.sum() > smaller.sum()


@pytest.mark.parametrize("entry", RANGE_ENTRIES)
def test_a_radius_far_wider_than_a_cell(entry, metric):
    truth = brute.true_distances(NORMAL, NORMAL, metric)
    for radius in (brute.radius_for(truth, ROWS / 2), 1e300):
        entries.check_within(entry, NORMAL, radius, metric)


@pytest.mark.parametrize("kind", INDEXES)
def test_an_infinite_radius(kind, metric):
    entries.check_within(kind, NORMAL, np.inf, metric)


@pytest.mark.parametrize("metric", ["euclidean", "chebyshev"])
@pytest.mark.parametrize(
    ("pair", "gap"),
    [
        (np.float32([[10000], [10001]]), 1),
        (np.float64([[1], [1 + 2**-40]]), 2**-40),
        (np.int64([[2**50], [2**50 + 1]]), 1),
    ],
)
def test_two_close_values_are_kept_apart(pair, gap, metric):
    for entry in KNN_ENTRIES:
        k = 1 if entry.startswith("join ") else 2
        assert entries.check_nearest(entry, pair, k, metric).distances[0, -1] == gap
    for entry in RANGE_ENTRIES:
        assert not entries.check_within(entry, pair, gap / 2, metric)[0, 1]


def test_one_row(metric):
    for entry in RANGE_ENTRIES:
        assert entries.check_within(entry, NORMAL[:1], 1, metric).tolist() == [[True]]
    for entry in KNN_ENTRIES:
        if not entry.startswith("join "):
            assert entries.check_nearest(entry, NORMAL[:1], 1, metric).ids.tolist() == [[0]]


@pytest.mark.parametrize("kind", INDEXES)
def test_no_query_and_no_hit(kind, metric):
    index = entries.build(kind, NORMAL, metric)
    for nothing in (np.empty((0, 12)), []):
        assert [a.shape for a in index.knn_search(nothing, 3)] == [(0, 3), (0, 3)]
        assert index.range_search(nothing, 0).offsets.tolist() == [0]
        assert index.range_search(nothing, 0).to_csr().shape == (0, ROWS)
        assert index.cells(nothing).shape == (0, index.n_tables)
        assert index.candidates(nothing).offsets.tolist() == [0]
        assert list(index.iter_range_search(nothing, 0)) == []
    hits = index.range_search(blobs(4, seed=1), 1e-9)
    assert hits.offsets.tolist() == [0] * 5
    assert (hits.ids.dtype, hits.distances.dtype, hits.to_csr().nnz) == (np.int64, np.float64, 0)


def test_joins_with_no_query_and_no_hit(metric):
    nothing = np.empty((0, 12))
    for Y in (NORMAL, AWKWARD["three distinct"]):
        assert kmlsh.knn_join(nothing, 3, Y, metric=metric).ids.shape == (0, 3)
        assert kmlsh.radius_join(nothing, 1, Y, metric=metric).to_csr().shape == (0, ROWS)
        assert list(kmlsh.iter_radius_join(nothing, 1, Y, metric=metric)) == []
    for entry in RANGE_ENTRIES:
        assert entries.check_within(entry, NORMAL, 1e-9, metric).sum() == ROWS


def test_the_zero_vector_under_cosine():
    X = np.array([[0.0, 0], [3, 4], [0, 0], [-3, -4]])
    distances, ids = kmlsh.Index.build(X, metric="cosine").knn_search(X[:2], 4)
    assert distances.tolist() == [[0, 0, 1, 1], [0, 1, 1, 2]]
    assert ids.tolist() == [[0, 2, 1, 3], [1, 0, 2, 3]]


@pytest.mark.parametrize("entry", KNN_ENTRIES)
def test_k_larger_than_the_cells_widens(entry, metric):
    for k in (20, 100, ROWS - entry.startswith("join ")):
        entries.check_nearest(entry, NORMAL, k, metric)


@pytest.mark.parametrize("entry", KNN_ENTRIES)
def test_k_larger_than_the_data_names_both_numbers(entry):
    with pytest.raises(ValueError, match=rf"k is 161.* {ROWS}"):
        entries.raw_nearest(entry, NORMAL, ROWS + 1)


INDEX = kmlsh.Index.build(SMALL_INTEGERS % 2, n_tables=2)
CALLS = {
    "build": lambda X, **o: kmlsh.Index.build(X, n_tables=2, **o).knn_search(SMALL_INTEGERS, 3),
    "plan": lambda X, **o: kmlsh.Index.build(X, recall=0.9, **o).knn_search(SMALL_INTEGERS, 3),
    "knn_search": lambda Q, **o: INDEX.knn_search(Q, 3, **o),
    "range_search": lambda Q, **o: INDEX.range_search(Q, 1.5, **o),
    "iter_range_search": lambda Q, **o: next(INDEX.iter_range_search(Q, 1.5, **o)),
    "candidates": lambda Q, **o: INDEX.candidates(Q, **o),
    "radius_join": lambda X, **o: kmlsh.radius_join(X, 1.5, **o),
    "radius_join X": lambda X, **o: kmlsh.radius_join(X, 1.5, SMALL_INTEGERS % 2, **o),
    "radius_join Y": lambda Y, **o: kmlsh.radius_join(SMALL_INTEGERS % 2, 1.5, Y, **o),
    "iter_radius_join": lambda X, **o: next(kmlsh.iter_radius_join(X, 1.5, **o)),
    "knn_join": lambda X, **o: kmlsh.knn_join(X, 3, **o),
    "knn_join X": lambda X, **o: kmlsh.knn_join(X, 3, SMALL_INTEGERS, **o),
    "knn_join Y": lambda Y, **o: kmlsh.knn_join(SMALL_INTEGERS, 3, Y, **o),
    "radius_groups": lambda X, **o: kmlsh.radius_groups(X, 1, **o),
}


def forms_of(clean, folder):
    np.save(folder / "rows.npy", clean)
    read_only = clean.copy()
    read_only.flags.writeable = False
    unaligned = np.frombuffer(b"\0" + clean.tobytes(), clean.dtype, offset=1).reshape(clean.shape)
    return [
        np.asfortranarray(clean),
        np.repeat(clean, 2, axis=1)[:, ::2],
        clean[::-1].copy()[::-1],
        read_only,
        unaligned,
        np.load(folder / "rows.npy", mmap_mode="r"),
        np.ma.masked_array(clean),
        *(clean.astype(dtype) for dtype in (">f4", ">i2", "f2", "?", "g", "O")),
        clean.tolist(),
        pd.DataFrame(clean),
        pd.DataFrame(clean).astype({0: "Int64", 1: bool}),
        pd.Series(list(clean)),
    ]


@pytest.mark.parametrize("call", CALLS)
def test_any_form_of_array_is_read_alike_and_left_unchanged(call, tmp_path):
    clean = (SMALL_INTEGERS % 2).astype(np.float64)
    expected = CALLS[call](clean.copy())
    for form in forms_of(clean, tmp_path):
        brute.assert_same(CALLS[call](form), expected)
        assert np.array_equal(list(form) if isinstance(form, pd.Series) else form, clean)


@pytest.mark.parametrize("call", CALLS)
def test_bad_arrays_and_options_are_named(call):
    for value, word in ((np.nan, "NaN"), (np.inf, "infinity"), (-np.inf, "-infinity")):
        bad = NORMAL.copy()
        bad[-1, 7] = value
        with pytest.raises(ValueError, match=f"{word} at row {ROWS - 1}, column 7"):
            CALLS[call](bad)
    with pytest.raises(TypeError, match="sparse"):
        CALLS[call](scipy.sparse.csr_array(NORMAL))
    with pytest.raises(ValueError, match=r"\(2, 80, 12\)"):
        CALLS[call](NORMAL.reshape(2, 80, 12))
    with pytest.raises(TypeError, match="treads"):
        CALLS[call](NORMAL, treads=2)
    with pytest.raises(ValueError, match="threads must be at least 1; got 0"):
        CALLS[call](NORMAL, threads=0)


@pytest.mark.parametrize("call", [c for c in CALLS if c.endswith(("search", "X", "Y", "dates"))])
def test_a_wrong_dimension_names_both(call):
    with pytest.raises(ValueError, match=r"11.*12|12.*11"):
        CALLS[call](NORMAL[:, :11])


@pytest.mark.parametrize("kind", INDEXES)
@pytest.mark.filterwarnings("ignore::kmlsh.RecallWarning")
def test_the_caller_may_change_its_arrays_afterwards(kind, metric):
    X, ids, more, more_ids = NORMAL.copy(), np.arange(ROWS), blobs(5, seed=1), np.arange(200, 205)
    index = entries.build(kind, X, metric, ids=ids)
    returned = index.add(more, ids=more_ids)
    before = index.knn_search(NORMAL, ROWS + 5)
    for array in (X, ids, more, more_ids, returned, index.ids):
        array[:] = 0
    brute.assert_same(index.knn_search(NORMAL, ROWS + 5), before)


@pytest.mark.parametrize("with_y", [False, True])
def test_the_caller_may_change_its_array_while_a_stream_is_read(with_y):
    X, Y = NORMAL.copy(), NORMAL.copy() if with_y else None
    expected = len(kmlsh.radius_join(X, 3.5, Y))
    stream = kmlsh.iter_radius_join(X, 3.5, Y)
    (Y if with_y else X)[:] = 0
    assert sum(map(len, stream)) == expected
