"""What an x86-64 machine builds and answers, held against the same on ARM. See `make test-arm`."""

import os
import pickle
import platform
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import kmlsh
from kmlsh._base.workers import Workers
from kmlsh._rows.metric import Metric
from kmlsh._rows.projection import Axes
from kmlsh._rows.store import Store
from support import entries

X86_PYTHON = os.environ.get("KMLSH_X86_PYTHON")
pytestmark = pytest.mark.skipif(not X86_PYTHON, reason="left to make test-arm")


@pytest.fixture(params=Metric)
def metric(request):
    return request.param


def rows(count, dim, seed=0):
    """Made without BLAS or libm, whose last bits differ between machines."""
    centres = np.random.default_rng(dim).random((12, dim))
    rng = np.random.default_rng(seed)
    return centres[rng.integers(12, size=count)] + rng.random((count, dim)) - 1


def rows_for(metric, count=300, seed=0):
    if metric.takes_bits:
        return rows(count, 333, seed) > 0
    return rows(count, 37, seed).astype(np.float32)


def index_of(metric):
    index = entries.build("planned", rows_for(metric), metric, threads=1)
    assert index._snapshot.links is not None
    return index


def answers(index):
    metric, links = Metric(index.metric), index._snapshot.links
    Q = rows_for(metric, 20, seed=1)
    distances, ids = index.knn_search(Q, 10)
    if metric.is_product:  # which has no radius
        return links.lists.first, distances, ids
    hits = index.range_search(Q, distances[0, -1])
    return links.lists.first, distances, ids, hits.offsets, hits.ids, hits.distances


def joins(metric):
    X = rows_for(metric)
    graph, _ = entries.raw_nearest("join planned", X, 5, metric, threads=1)
    if metric.is_product:
        return graph.ids, graph.distances
    pairs, _ = entries.raw_within("join planned", X, graph.distances[0, -1], metric, threads=1)
    return graph.ids, graph.distances, pairs.left, pairs.right, pairs.distances


def axes():
    """One width is solved directly, and the other by iteration."""
    with Workers(1) as workers:
        store = Store.of(np.tile(rows(512, 64), (24, 1)), "euclidean", workers)
    return [Axes.of(store.codec, store.vectors, n).codec(n).basis.values for n in (16, 32)]


def write(folder):
    found = {"machine": platform.machine(), "axes": axes()}
    for metric in Metric:
        index = index_of(metric)
        index.save(folder / metric)
        found[metric] = {"answers": answers(index), "joins": joins(metric)}
    (folder / "found").write_bytes(pickle.dumps(found))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, root = tmp_path_factory.mktemp("x86"), Path(__file__).parents[2]
    paths = {"PYTHONPATH": f"{root}:{root / 'tests'}"}
    subprocess.run([X86_PYTHON, __file__, folder], env=os.environ | paths, check=True)
    return folder


@pytest.fixture(scope="module")
def x86(folder):
    found = pickle.loads((folder / "found").read_bytes())
    assert (found["machine"], platform.machine()) == ("x86_64", "aarch64")
    return found


def assert_same(ours, theirs):
    for our, their in zip(ours, theirs, strict=True):
        assert their.size
        np.testing.assert_array_equal(our, their, strict=True)


@pytest.mark.parametrize("mmap", [False, True])
def test_an_index_saved_there_answers_alike_here(x86, folder, kernel, metric, mmap):
    assert_same(answers(kmlsh.Index.load(folder / metric, mmap=mmap)), x86[metric]["answers"])


def test_the_same_index_is_built(x86, kernel, metric):
    assert_same(answers(index_of(metric)), x86[metric]["answers"])


def test_joins_find_the_same_neighbours(x86, kernel, metric):
    assert_same(joins(metric), x86[metric]["joins"])


def test_the_principal_axes_are_the_same(x86, kernel):
    assert_same(axes(), x86["axes"])


if __name__ == "__main__":
    write(Path(sys.argv[1]))
