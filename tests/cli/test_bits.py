import json
import os

import numpy as np
import pandas as pd
import pytest
from sklearn.cluster import DBSCAN
from sklearn.neighbors import LocalOutlierFactor

from kmlsh import read_vectors
from support.bits import bit_rows, scipy_distances, with_near_copies

BITS = with_near_copies(bit_rows(60, 64, latent=30), 0.3, flips=2)
BITS[:3, :9] = False  # leading zeros
BYTES = np.packbits(BITS, axis=1)
HASHES = BYTES.view(">u8").ravel().astype("u8")
PATHS = [f"img/{row}.jpg" for row in range(len(BITS))]
TRUTH = scipy_distances(BITS, BITS, "hamming")
CELLS = {
    "uint64": HASHES,
    "int64": HASHES.view("i8"),
    "hex": [f"{h:016x}" for h in HASHES],
    "0x": [hex(h) for h in HASHES],
    "upper": [f"{h:016X}" for h in HASHES],
    "long hex": [f"{h:016x}{0:048x}" for h in HASHES],
    "bit strings": [f"{h:064b}" for h in HASHES],
    "lists": BITS.astype(int).tolist(),
}


def save(frame, name):
    if name.endswith("jsonl"):
        with open(name, "w") as file:
            file.writelines(json.dumps(row) + "\n" for row in frame.to_dict("records"))
    else:
        getattr(frame, "to_" + name.rpartition(".")[2])(name, index=False)


def assert_pairs(done, radius=4):
    pairs = np.argwhere(np.triu(radius >= TRUTH, 1))
    found = zip(
        done.column("left"), done.column("right"), done.column("distance", float), strict=True
    )
    assert len(pairs) > 10
    assert sorted(found) == [(a, b, TRUTH[a, b]) for a, b in pairs.tolist()]


@pytest.mark.parametrize("suffix", ["csv", "parquet", "jsonl"])
@pytest.mark.parametrize("spelling", CELLS)
def test_hashes_however_they_are_saved(kmlsh, spelling, suffix):
    table = pd.DataFrame({"path": PATHS, "md5": [f"{7**90 + r:x}"[-32:] for r in range(60)]})
    save(table.assign(phash=CELLS[spelling], width=640), f"h.{suffix}")
    done = kmlsh(f"join h.{suffix} -r 4 --metric hamming")
    assert_pairs(done)
    assert done.column("left_name", str) == [PATHS[row] for row in done.column("left")]


def test_bytes_columns_and_arrays(kmlsh):
    save(pd.DataFrame({"code": map(bytes, BYTES)}), "bytes.parquet")
    save(pd.DataFrame(BITS).add_prefix("fp_"), "flags.csv")
    save(pd.DataFrame(BITS).add_prefix("b"), "flags.parquet")
    save(pd.DataFrame({"h": CELLS["hex"]}), "bare.csv")
    np.savetxt("bare.txt", HASHES, "%d")
    np.save("hashes.npy", HASHES), np.save("bytes.npy", BYTES), np.savez("h.npz", BITS * 1.0)
    for name in os.listdir():
        done = kmlsh(f"join {name} -r 4 --metric hamming")
        assert_pairs(done)
        assert "60 vectors of 64 bits" in done.err
    for sides in "flags.csv bytes.npy", "bare.csv hashes.npy":
        assert kmlsh(f"join {sides} -k 1 --metric hamming").column("distance", float) == [0] * 60
    assert "stored bits are" in kmlsh("join bytes.npy hashes.npy -k 1 --metric hamming").err


@pytest.mark.parametrize(
    ("columns", "cause", "flag"),
    [
        ({"phash": HASHES, "dhash": HASHES[::-1]}, "more than one", "--columns phash"),
        ({"vector": BYTES.tolist()}, "--dtype uint8", "--dtype uint8"),
        ({"phash": [f"{h % 10**16:016}" for h in HASHES]}, "hex or decimal", None),
        ({"phash": HASHES.astype(float)}, "last digits are lost", None),
        ({"phash": [*CELLS["hex"][:-1], "failed"]}, "line 61, column 2", None),
    ],
)
def test_doubtful_hashes_get_a_message(kmlsh, columns, cause, flag):
    save(pd.DataFrame({"path": PATHS, **columns}), "h.csv")
    done = kmlsh("join h.csv -r 4 --metric hamming")
    assert done.status
    assert cause in done.err
    if flag:
        assert_pairs(kmlsh(f"join h.csv -r 4 --metric hamming {flag}"))


@pytest.mark.parametrize("suffix", ["csv", "parquet", "jsonl"])
@pytest.mark.parametrize(
    ("spelling", "flags"),
    [
        ("uint64", "-r 4"),
        ("int64", "--similarity 0.9"),
        ("hex", "-r 4"),
        ("hex", "-r 4 --dtype uint8"),
        ("long hex", "-r 4 --dtype uint8 --columns code64"),
    ],
)
def test_under_another_metric_the_message_names_hamming(kmlsh, spelling, suffix, flags):
    save(pd.DataFrame({"path": PATHS, "code64": CELLS[spelling]}), f"h.{suffix}")
    done = kmlsh(f"dedup h.{suffix} {flags}")
    assert done.status
    assert "hamming" in done.err


@pytest.mark.parametrize("suffix", ["csv", "parquet", "jsonl"])
def test_prune_keeps_the_hashes_as_they_were_spelt(kmlsh, suffix):
    save(pd.DataFrame({"path": PATHS, "phash": [None, *CELLS["hex"][1:]]}), "h.csv")
    assert "line 2" in kmlsh(f"prune h.csv -r 4 --metric hamming -o out.{suffix}").err
    assert not kmlsh(f"prune h.csv -r 4 --metric hamming -o out.{suffix} --skip-incomplete").status
    kept = read_vectors(f"out.{suffix}", dtype="hex", skip_incomplete=True)
    rows = [PATHS.index(name) for name in kept.names]
    assert np.array_equal(kept.vectors.ravel(), HASHES[rows])
    assert (TRUTH[np.ix_(rows, rows)] <= 4).sum() == len(rows)
    assert (TRUTH[1:, rows].min(axis=1) <= 4).all()


@pytest.mark.parametrize(("metric", "radius"), [("hamming", 9), ("jaccard", 0.25)])
def test_clusters_and_outliers(kmlsh, metric, radius):
    X = np.repeat(bit_rows(4, 200, latent=30), 40, axis=0)
    X ^= np.random.default_rng(0).random(X.shape) < np.tile([0.015] * 39 + [0.3], 4)[:, None]
    np.save("x.npy", X)
    truth = scipy_distances(X, X, metric)
    labels = DBSCAN(radius, metric="precomputed").fit_predict(truth)
    assert kmlsh(f"cluster x.npy -r {radius} --metric {metric}").column("cluster") == list(labels)
    found = kmlsh(f"cluster x.npy --min-size 10 --metric {metric}").column("cluster")
    assert np.array_equal(np.reshape(found, (4, 40))[:, :39], np.tile(np.arange(4), (39, 1)).T)
    factors = LocalOutlierFactor(metric="precomputed").fit(truth).negative_outlier_factor_
    top = kmlsh(f"outliers x.npy --top 4 --metric {metric}").column("row")
    assert sorted(top) == sorted(factors.argsort()[:4])


@pytest.mark.parametrize("command", ["join", "dedup", "cluster"])
def test_a_similarity_is_one_less_the_radius(kmlsh, files, command):
    np.save("b.npy", BITS)
    for file, given, meant in ("x.npy", "", "cosine"), ("b.npy", "--metric jaccard", "jaccard"):
        done = kmlsh(f"{command} {file} --similarity 0.93 {given}")
        assert done.rows
        assert done.rows == kmlsh(f"{command} {file} -r 0.07 --metric {meant}").rows
    assert "not both" in kmlsh(f"{command} x.npy --similarity 0.9 -r 1").err
    assert (
        "the metric is euclidean" in kmlsh(f"{command} x.npy --similarity 1 --metric euclidean").err
    )


def test_an_index_of_hashes(kmlsh):
    save(pd.DataFrame({"path": PATHS, "phash": CELLS["hex"]})[:40], "old.csv")
    save(pd.DataFrame({"path": PATHS, "phash": HASHES})[40:], "new.parquet")
    assert not kmlsh("build old.csv --metric hamming -o i.kmlsh").status
    nearest = kmlsh("search i.kmlsh new.parquet -k 1").column("distance", float)
    assert nearest == TRUTH[40:, :40].min(axis=1).tolist()
    assert not kmlsh("prune new.parquet --against i.kmlsh -r 4 -o rest.parquet").status
    assert len(pd.read_parquet("rest.parquet")) == sum(distance > 4 for distance in nearest)
    assert not kmlsh("add i.kmlsh new.parquet --upsert").status
    found = kmlsh("search i.kmlsh --name img/50.jpg -k 3").column("distance", float)
    assert found == np.sort(TRUTH[50])[1:4].tolist()
    assert "The hamming radius" in kmlsh("info i.kmlsh").out
    assert "the metric is hamming" in kmlsh("search i.kmlsh new.parquet --similarity 0.9").err
