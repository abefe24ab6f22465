import faiss
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import kmlsh
from kmlsh._joins import pigeonholes, self_pairs
from support.bits import bit_rows, with_near_copies


@given(radius=st.integers(0, 12), words=st.sampled_from([1, 2, 5]), seed=st.integers(0, 99))
def test_rows_within_the_radius_share_a_cell_in_every_design(radius, words, seed):
    rng = np.random.default_rng(seed)
    rows = rng.integers(2**32, size=(300, words), dtype="u4")
    flips = rng.permuted(np.tile(np.arange(32 * words) < radius, (300, 1)), axis=1)
    moved = rows ^ np.packbits(flips, axis=1).view("u4")
    for masks in pigeonholes._designs(rows, radius):
        cells = [
            [pigeonholes._cells(side, mask, 2**20) for mask in masks] for side in (rows, moved)
        ]
        assert np.equal(*cells).any(axis=0).all()


@pytest.mark.parametrize(("n_bits", "radius"), [(64, 0), (64, 3.5), (70, 5), (256, 9)])
def test_a_small_radius_is_exact_without_a_sample(kernel, monkeypatch, n_bits, radius):
    monkeypatch.delattr(self_pairs, "join_sampler")
    X = with_near_copies(bit_rows(30_000, n_bits, latent=40), 0.3, flips=int(radius))
    packed, flat = np.packbits(X, axis=1), faiss.IndexBinaryFlat(-(-n_bits // 8) * 8)
    flat.add(packed)
    limits, _, right = flat.range_search(packed[:2_000], int(radius) + 1)
    left = np.repeat(np.arange(2_000), np.diff(limits).astype(int))
    pairs = kmlsh.radius_join(X, radius, metric="hamming", recall=0.9)
    found = np.c_[pairs.left, pairs.right][pairs.left < 2_000]
    assert pairs.recall.exact
    assert len(found) > 500
    assert sorted(found.tolist()) == sorted(np.c_[left, right][left < right].tolist())
