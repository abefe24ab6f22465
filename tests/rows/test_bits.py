import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kmlsh._rows import bits
from kmlsh._rows.bits import Packing
from support.bits import bit_rows, scipy_distances

FLAGS = bit_rows(20, 70)


@given(st.sampled_from(bits.KINDS), st.integers(1, 40), st.integers(0, 9))
def test_rows_come_back_as_they_were_given(kind, columns, seed):
    shape = 5, 1 if kind == "int64" else columns
    noise = np.random.default_rng(seed).integers(2**64, size=shape, dtype="u8")
    rows = noise % 2 == 1 if kind == "bool" else noise.astype(kind)
    words, packing = Packing.of("X", np.asfortranarray(rows))
    assert words.nbytes < 5 * (packing.n_bits / 8 + 4)
    assert packing.rows(words).dtype == kind
    assert np.array_equal(packing.rows(words), rows)
    assert np.array_equal(packing.words("Q", rows[2]), words[2:3])
    assert np.array_equal(packing.words("Q", rows.tolist()), words)
    assert np.array_equal(packing.words("Q", rows.astype(rows.dtype.newbyteorder())), words)
    assert packing.words("Q", []).shape == (0, words.shape[1])


@pytest.mark.parametrize("kind", ["u1", "i1", "i8", "f4", object])
def test_columns_of_0_and_1_are_packed(kind):
    words, packing = Packing.of("X", FLAGS.astype(kind))
    assert packing == ("bool", 70)
    assert np.array_equal(words, Packing.of("X", pd.DataFrame(FLAGS))[0])


def test_packbits_of_the_columns_is_as_good_as_they():
    packed = np.packbits(FLAGS, axis=1)
    (words, of_flags), of_bytes = Packing.of("X", FLAGS), Packing.of("X", packed)[1]
    assert np.array_equal(of_flags.words("Q", packed), words)
    assert np.array_equal(of_bytes.words("Q", FLAGS), words)


def test_a_frames_columns_are_matched_by_label():
    frame = pd.DataFrame(FLAGS).add_prefix("b")
    words, packing = Packing.of("X", frame)
    assert np.array_equal(packing.words("Q", frame.iloc[:, ::-1], list(frame)), words)


def test_hashes_keep_every_bit():
    hashes = [2**63 + 511, 2**63, 1]
    for given_as in hashes, np.array(hashes, "u8"), pd.Series(hashes):
        words, packing = Packing.of("X", given_as)
        assert packing.rows(words).ravel().tolist() == hashes
    assert np.array_equal(packing.words("Q", hashes[0]), words[:1])
    assert np.array_equal(packing.words("Q", np.array(hashes, "u8").view("i8")), words)


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ([[0, 1], [1, 3]], r"3 at row 1, column 1.*view\(np.uint8\)"),
        ([[0.0, np.nan]], "nan at row 0, column 1"),
        (np.ones(4, bool), r"shape \(rows, columns\)"),
        (np.ones((2, 9_000), "u1") * 7, "72,000 bits a row"),
    ],
)
def test_what_is_no_bits_is_refused(rows, cause):
    with pytest.raises(ValueError, match=cause):
        Packing.of("X", rows)


@pytest.mark.parametrize(
    ("stored", "asked"),
    [
        (Packing("uint8", 8), np.ones((2, 1), "u8")),  # the order of its bytes would be a guess
        (Packing("uint8", 8), np.ones((2, 8), bool)),
        (Packing("uint8", 2), [[1, 256]]),
        (Packing("uint64", 1), np.ones((2, 1))),
        (Packing("bool", 70), np.full((2, 9), 255, "u1")),
        (Packing("bool", 70), FLAGS[:, :69]),
    ],
)
def test_bits_in_another_form_are_refused(stored, asked):
    with pytest.raises(ValueError, match="stored bits are"):
        stored.words("Q", asked)


@pytest.mark.parametrize(
    ("metric", "radius", "least"), [("hamming", 6.5, 6), ("jaccard", 0.2, 0.14)]
)
def test_moved_rows_end_just_within_the_radius(metric, radius, least):
    (rows, packing), rng = Packing.of("X", FLAGS), np.random.default_rng(0)
    moved = packing.rows(
        bits.moved(rows, packing.words("Y", ~FLAGS), radius, metric == "jaccard", rng)
    )
    gone = np.diag(scipy_distances(moved, FLAGS, metric))
    assert gone.max() <= radius
    assert gone.min() >= least
