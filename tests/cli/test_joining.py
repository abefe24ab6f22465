import json

import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist
from sklearn.cluster import DBSCAN
from sklearn.neighbors import LocalOutlierFactor

from kmlsh._cli import joining


@pytest.mark.parametrize("metric", ["euclidean", "cosine", "chebyshev"])
def test_nearest_neighbours_carry_their_names(kmlsh, files, metric):
    distances = cdist(files[0], files[0], metric)
    np.fill_diagonal(distances, np.inf)
    done = kmlsh(f"join x.csv -k 3 --recall 1 --metric {metric}")
    assert list(done.rows[0]) == ["left", "right", "distance", "left_name", "right_name"]
    assert done.column("left") == np.repeat(range(200), 3).tolist()
    assert done.column("right") == distances.argsort()[:, :3].ravel().tolist()
    assert done.column("distance", float) == pytest.approx(np.sort(distances)[:, :3].ravel())
    assert done.column("right_name", str) == [f"x{row}" for row in done.column("right")]
    assert "names from column name" in done.err
    assert "600 pairs" in done.err
    assert "recall 1 (exact)" in done.err


def test_a_radius_join_is_sorted_while_small_and_whole_when_streamed(kmlsh, files, monkeypatch):
    distances = cdist(files[0], files[0])
    pairs = np.argwhere(np.triu(distances <= 25, 1)).tolist()
    pairs.sort(key=lambda pair: (pair[0], distances[*pair]))

    def joined():
        done = kmlsh("join x.npy --radius 25 --recall 1")
        return np.transpose([done.column("left"), done.column("right")]).tolist()

    assert joined() == pairs
    monkeypatch.setattr(joining, "_SORTED_PAIRS", 10)
    assert sorted(joined()) == sorted(pairs)


def test_two_files_each_give_their_own_names(kmlsh, files):
    x, q = files
    done = kmlsh("join q.npy x.csv -k 1 --recall 1")
    assert list(done.rows[0]) == ["left", "right", "distance", "right_name"]
    assert done.column("right_name", str) == [f"x{row}" for row in cdist(q, x).argmin(axis=1)]
    assert list(kmlsh("join q.csv x.npy -r 30").rows[0])[3:] == ["left_name"]


def test_the_second_file_can_have_reading_flags_of_its_own(kmlsh, files):
    x, q = files
    np.savez("both.npz", train=x, test=q)
    expected = cdist(q, x).argmin(axis=1).tolist()
    for line in [
        "both.npz both.npz --key test --read-second '--key train'",
        "both.npz x.npy --key test --read-second ''",
    ]:
        assert kmlsh(f"join {line} -k 1 --recall 1").column("right") == expected
    assert "--read-second" in kmlsh("join both.npz x.npy --key test -k 1").err


def test_reading_flags_reach_the_reader(kmlsh, files, tmp_path):
    table = "title\nкод\tx\ty\tz\n7\t0,5\t0\t9\n8\t3,5\t4\t1\n"  # noqa: RUF001
    (tmp_path / "odd.dat").write_bytes(table.encode("cp1251"))
    done = kmlsh(
        r"join odd.dat -k 1 --format csv --encoding cp1251 --skip-lines 1 --header --delimiter '\t'"
        " --decimal , --columns x:y --name-column код"
    )
    assert done.out.splitlines()[1] == "0,1,5,7,8"
    assert "columns x, y; names from column код; skipped z" in done.err
    unnamed = kmlsh("join x.csv -k 1 --no-name-column")
    assert list(unnamed.rows[0]) == ["left", "right", "distance"]


def test_dedup_lists_connected_components(kmlsh, files):
    _, labels = connected_components(cdist(files[0], files[0]) <= 16)
    firsts = [labels.tolist().index(label) for label in labels]
    everything = kmlsh("dedup x.csv --radius 16 --recall 1 --all")
    assert everything.column("group") == firsts
    assert everything.column("size") == np.bincount(labels)[labels].tolist()
    assert [row["keep"] == "true" for row in everything.rows] == list(np.equal(firsts, range(200)))
    shared = [row for row in everything.rows if row["size"] != "1"]
    assert 0 < len(shared) < 200
    shared.sort(key=lambda row: int(row["group"]))
    assert kmlsh("dedup x.csv --radius 16 --recall 1").rows == shared


def test_radius_zero_finds_exact_copies_only(kmlsh):
    np.save("copies.npy", [[1.0, 2], [1, 2 + 1e-12], [1, 2], [5, 5]])
    assert kmlsh("dedup copies.npy -r 0").out == "row,group,size,keep\n0,0,2,true\n2,0,2,false\n"


def test_clusters_are_scikit_learns(kmlsh, files):
    expected = DBSCAN(22, min_samples=4).fit(files[0])
    done = kmlsh("cluster x.csv --eps 22 --min-samples 4 --recall 1")
    assert done.column("cluster") == expected.labels_.tolist()
    core = [int(row["row"]) for row in done.rows if row["core"] == "true"]
    assert core == expected.core_sample_indices_.tolist()
    assert f"{expected.labels_.max() + 1} clusters" in done.err


def test_outliers_come_highest_first(kmlsh, files):
    x = files[0]
    factors = -LocalOutlierFactor(20).fit(x).negative_outlier_factor_
    done = kmlsh("outliers x.csv --recall 1 --top 5")
    assert done.column("name", str) == [f"x{row}" for row in np.argsort(-factors)[:5]]
    assert done.column("score", float) == pytest.approx(np.sort(factors)[::-1][:5])
    scores = kmlsh("outliers x.npy --score distance -k 3 --recall 1").column("score", float)
    assert scores == pytest.approx(np.sort(np.sort(cdist(x, x))[:, 3])[::-1])


@pytest.mark.filterwarnings("default")
def test_a_library_warning_is_one_line_that_names_flags(kmlsh, files):
    np.save("copies.npy", np.vstack([files[0], *[files[0][:1]] * 9]))
    (warning,) = kmlsh("outliers copies.npy -k 3 -q").err.splitlines()
    assert warning.startswith("kmlsh: warning: the file has more than -k 3 duplicates")
    assert warning.endswith("raise -k, or use --score distance")
    assert kmlsh("outliers copies.npy -k 3 -q --score distance").err == ""


@pytest.mark.parametrize("command", ["join", "dedup"])
def test_a_missing_radius_brings_the_neighbour_distances(kmlsh, files, command):
    nearest = np.sort(np.sort(cdist(files[0], files[0]))[:, 1])
    done = kmlsh(f"{command} x.npy")
    assert (done.status, done.out) == (2, "")
    first_rank = next(line.split() for line in done.err.splitlines() if line.split()[0] == "1")
    assert float(first_rank[4]) == pytest.approx(nearest[99], rel=1e-3)
    assert "--radius" in done.err.splitlines()[-1]


def test_info_gives_quantiles_of_true_distances(kmlsh, files):
    facts = json.loads(kmlsh("info x.csv --json --metric cosine").out)
    assert (facts["rows"], facts["dim"], facts["name_column"]) == (200, 64, "name")
    ordered = np.sort(cdist(files[0], files[0], "cosine"))
    measured = facts["neighbour_distances"]
    assert list(measured["by_rank"]) == ["1", "5", "10", "100"]
    for rank, values in measured["by_rank"].items():
        places = [round(200 * share) - 1 for share in measured["quantiles"]]
        assert values == pytest.approx(np.sort(ordered[:, int(rank)])[places])


def test_one_row_is_enough_where_no_neighbour_is_needed(kmlsh):
    np.save("one.npy", [[1.0]])
    assert "too few rows" in kmlsh("info one.npy").out
    assert kmlsh("join one.npy -r 1").out == "left,right,distance\n"
    assert kmlsh("cluster one.npy -r 1").column("cluster") == [-1]
    assert kmlsh("build one.npy --tables 2 -o one.kmlsh").status == 0
    assert kmlsh("search one.kmlsh one.npy").column("id") == [0]


def test_other_peoples_files(kmlsh, shared_data):
    folder = shared_data / "formats"
    lines = (folder / "glove_sample.txt").read_text(encoding="utf-8").splitlines()
    words = [line.split(" ")[0] for line in lines]
    vectors = np.array([line.split()[1:] for line in lines], float)
    done = kmlsh(f"join {folder}/glove_sample.txt -k 1 --recall 1 --output-format jsonl")
    nearest = [json.loads(line)["right_name"] for line in done.out.splitlines()]
    assert nearest == [words[row] for row in cdist(vectors, vectors).argsort()[:, 1]]
    (refusal,) = kmlsh(f"info {folder}/list_columns.parquet").err.splitlines()
    assert "ragged" in refusal


@pytest.mark.parametrize(
    ("line", "stage"), [("cluster x.npy -r 20", "Attaching"), ("outliers x.npy", "Joining")]
)
def test_estimators_show_their_progress_when_asked(kmlsh, files, line, stage):
    assert stage in kmlsh(f"{line} --progress").err
    assert stage not in kmlsh(line).err
