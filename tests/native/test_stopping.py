"""The cells that a query chooses under a forecast, against its rules written out in float64."""

import itertools
import pickle
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

import kmlsh
from kmlsh._recall.forecasting import SIGNS
from kmlsh._tables.searcher import Queries
from support import brute, plans
from support.data import blobs


@cache
def built(dim):
    """With a shortlist so short that many queries have to extend it."""
    with plans.approximate(3):
        index = kmlsh.Index.build(blobs(5_000, dim))
    probing = index._snapshot.probing
    short = {n: replace(getattr(probing, n), shortlist=32) for n in ("for_nearest", "for_within")}
    index._snapshot = replace(index._snapshot, probing=replace(probing, **short))
    return index, blobs(70, dim, seed=1) * np.linspace(0.2, 2, 70, dtype=np.float32)[:, None]


@pytest.fixture(params=[7, 24, 170], ids=["floats", "bytes", "sketches"])
def dim(request):
    return request.param


def batch_of(searcher, queries):
    return searcher.batch(Queries(queries), np.zeros(1, np.uint8))


@pytest.mark.parametrize(("k", "radius"), [(1, 0), (300, 0), (0, 2), (0, 6)])
@pytest.mark.parametrize("filtered", [False, True])
def test_a_query_probes_its_nearest_occupied_cells_once_each(kernel, dim, k, radius, filtered):
    index, Q = built(dim)
    searcher = index._snapshot.searcher
    allowed = searcher.store.vectors[:][:, 0] > (0 if filtered else -np.inf)
    searcher = replace(searcher, allowed=allowed.view(np.uint8))
    centroids = np.vstack([table.tree.leaves.values for table in searcher.tables])
    distances = cdist(searcher.store.codec.encode(Q).codes.values, centroids)
    occupied = np.isin(np.arange(len(centroids)), searcher.cells_of(np.flatnonzero(allowed)))
    probed = np.zeros(distances.shape, int)
    np.add.at(probed, batch_of(searcher, Q).visits(k, float(radius), 0), 1)
    assert probed.max() == probed.max(axis=1).min() == 1
    assert not probed[:, ~occupied].any()
    farthest = np.where(probed, distances, 0).max(axis=1)
    assert (
        np.where(occupied & ~(probed > 0), distances, np.inf).min(axis=1) > farthest * 0.99999
    ).all()
    assert k != 300 or probed.sum(axis=1).max() > 32


def test_lone_votes_are_those_of_the_hits_cells(kernel, dim):
    index, Q = built(dim)
    searcher = replace(index._snapshot.searcher, ids=None)
    batch = batch_of(searcher, Q)
    visitors, order = batch.visits(10, 0.0, 12)
    queries, probes, signs = batch.trace()
    cells = searcher.cells_of(np.arange(len(index)))
    distances = brute.true_distances(Q, searcher.store.vectors[:])
    errors = []
    for query, count, seen in zip(queries, probes, signs, strict=True):
        if seen[SIGNS.index("ahead")] == 0:
            votes = np.isin(cells, order[visitors == query][:count]).sum(axis=0)
            hits = np.argsort(np.where(votes > 0, distances[query], np.inf))[:10]
            errors.append((np.sum(votes[hits] == 1) + 0.5) / 11 - seen[SIGNS.index("lone_votes")])
    assert len(errors) > len(Q)
    assert np.abs(errors).mean() < 0.02  # hits are ranked by their codes until the end
    assert signs[:, SIGNS.index("lone_votes")].std() > 0.1


def test_a_query_answers_alike_alone_in_any_batch_and_after_pickling(kernel, dim):
    index, Q = built(dim)
    for search, size in (
        (kmlsh.Index.knn_search, 10),
        (kmlsh.Index.knn_search, 400),
        (kmlsh.Index.range_search, 1.2 * dim**0.5),
    ):
        together = search(index, Q, size, threads=1)
        brute.assert_same(search(pickle.loads(pickle.dumps(index)), Q, size, threads=3), together)
        alone = [search(index, query, size).ids.ravel() for query in Q]
        assert np.array_equal(np.concatenate(alone), together.ids.ravel())


@given(st.sampled_from([7, 24]), st.floats(0, 9), st.floats(1.0001, 1.3))
def test_a_wider_radius_probes_every_cell_that_a_narrower_one_does(dim, radius, factor):
    index, Q = built(dim)
    probed = [
        set(
            zip(
                *batch_of(index._snapshot.searcher, Q).visits(0, radius * factor**n, 0), strict=True
            )
        )
        for n in range(3)
    ]
    assert all(narrow <= wide for narrow, wide in itertools.pairwise(probed))


def test_every_table_of_a_planned_index_is_contiguous():
    snapshot = built(24)[0]._snapshot
    first, *others = (table.listed for table in snapshot.tables)
    assert (first.members, len(others)) == (None, 2)
    for listed in others:
        assert np.array_equal(listed.codes.values, snapshot.store.codes.values[listed.members])
    assert all(table.listed.sketches is not None for table in built(170)[0]._snapshot.tables)
