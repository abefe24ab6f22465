import json
import re
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from kmlsh import Index
from kmlsh._cli import indexing, updating
from kmlsh._cli.flags import Run
from kmlsh._cli.inputs import Reading


def test_search_gives_ids_and_both_names(kmlsh, files, monkeypatch):
    x, q = files
    monkeypatch.setattr(indexing, "_HITS_AT_A_TIME", 40)
    assert kmlsh("build x.csv --recall 1 --metric cosine -o i.kmlsh").status == 0
    done = kmlsh("search i.kmlsh q.csv -k 4")
    expected = cdist(q, x, "cosine").argsort()[:, :4].ravel().tolist()
    assert done.column("query") == np.repeat(range(30), 4).tolist()
    assert done.column("id") == expected
    assert done.column("name", str) == [f"x{row}" for row in expected]
    assert done.column("query_name", str) == [f"q{row}" for row in done.column("query")]


def test_search_does_what_the_index_was_built_for(kmlsh, files):
    x, q = files
    kmlsh("build x.npy --radius 30 --recall 1 -o i.kmlsh")
    done = kmlsh("search i.kmlsh q.npy")
    found = sorted(zip(done.column("query"), done.column("id"), strict=True))
    assert found == list(map(tuple, np.argwhere(cdist(q, x) <= 30)))
    assert kmlsh("search i.kmlsh q.npy -r 0").out == "query,id,distance\n"
    facts = json.loads(kmlsh("info i.kmlsh --json").out)
    assert facts["built_for"] == {"recall": 1, "radius": 30, "k": None}


def test_a_printed_distance_is_a_radius_that_finds_its_row(kmlsh, files):
    kmlsh("build x.npy --recall 1 -o i.kmlsh")
    for hit in kmlsh("search i.kmlsh q.npy -k 1").rows[:5]:
        assert hit in kmlsh(f"search i.kmlsh q.npy --radius {hit['distance']}").rows


def test_a_wide_radius_on_a_fixed_index_shows_its_low_recall(kmlsh, files):
    x, q = files
    kmlsh("build x.npy --tables 1 --cells 20 -o i.kmlsh")
    done = kmlsh("search i.kmlsh q.npy --radius 60")
    true_recall = len(done.rows) / (cdist(q, x) <= 60).sum()
    assert true_recall < 0.2
    shown = float(re.search(r"recall at --radius 60: ([\d.]+)", done.err)[1])
    assert shown == pytest.approx(true_recall, abs=0.01)
    (warning,) = kmlsh("search i.kmlsh q.npy --radius 60 --quiet").err.splitlines()
    assert int(re.search(r"finds only about (\d+)%", warning)[1]) == pytest.approx(
        100 * shown, abs=0.6
    )
    assert kmlsh("search i.kmlsh x.npy --radius 0 --quiet").err == ""


def test_ids_never_shift_and_are_not_reused(kmlsh, files):
    kmlsh("build x.csv --tables 2 -o i.kmlsh")
    Path("ids.txt").write_text("3\r\n\r\n4\r\n")
    Path("names.txt").write_text("x5\nx6", encoding="utf-8-sig")
    done = kmlsh(
        "remove i.kmlsh 199 0 --name x1 --name x0 --ids-from ids.txt --names-from names.txt"
    )
    assert "removed 7 rows" in done.err
    assert "ids 200 to 229" in kmlsh("add i.kmlsh q.csv").err
    assert Index.load("i.kmlsh").ids.tolist() == [2, *range(7, 199), *range(200, 230)]
    found = kmlsh("search i.kmlsh q.npy -k 1")
    assert found.column("id") == list(range(200, 230))
    assert found.column("name", str) == [f"q{row}" for row in range(30)]


def test_a_change_can_be_saved_elsewhere(kmlsh, files):
    kmlsh("build x.npy -o i.kmlsh")
    kmlsh("add i.kmlsh q.npy -o more.kmlsh")
    kmlsh("remove i.kmlsh 1 -o less.kmlsh")
    assert [len(Index.load(f"{stem}.kmlsh")) for stem in ("i", "more", "less")] == [200, 230, 199]


def test_an_emptied_index_can_be_described_and_refilled(kmlsh, files):
    kmlsh("build q.npy -o i.kmlsh")
    kmlsh(f"remove i.kmlsh {' '.join(map(str, range(30)))}")
    assert "0 vectors" in kmlsh("info i.kmlsh").out
    assert "the index is empty" in kmlsh("search i.kmlsh q.npy").err
    kmlsh("add i.kmlsh q.npy")
    assert kmlsh("search i.kmlsh q.npy -k 1").column("id") == list(range(30, 60))


def test_changes_at_the_same_time_are_all_kept(kmlsh, files):
    pytest.importorskip("fcntl")
    kmlsh("build x.npy -o i.kmlsh")

    def add(_):
        updating.add("i.kmlsh", "q.npy", reading=Reading(), run=Run(quiet=True))

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(add, range(8)))
    assert len(Index.load("i.kmlsh")) == 200 + 8 * 30


def test_a_report_measures_the_index_that_it_is_given(kmlsh, files):
    x, q = files
    kmlsh("build x.npy --tables 3 --cells 20 -o i.kmlsh")
    true_recall = len(kmlsh("search i.kmlsh q.npy -r 35").rows) / (cdist(q, x) <= 35).sum()
    for source in ["i.kmlsh", "x.npy --tables 3 --cells 20"]:
        done = kmlsh(f"report {source} --queries q.npy -r 35 -o r.json")
        figures = json.loads(Path("r.json").read_text())
        assert figures["search"]["recall"]["value"] == pytest.approx(true_recall)
        assert str(true_recall)[:5] in done.err
    assert "16 tables" in kmlsh("report x.npy").out
    assert kmlsh("report x.npy --recall 0.9 -k 3 --queries q.npy").status == 0


def test_the_model_gives_the_closed_forms(kmlsh):
    assert kmlsh("model --dim 1 --tables 2").column("coverage", float) == [3 / 4, 11 / 12]
    last = kmlsh("model --dim 2 --tables 4 --cells 100").rows[-1]
    assert float(last["volume"]) == pytest.approx(163 / 75)
    assert float(last["candidate_fraction"]) == pytest.approx(163 / 7500)
    voted = kmlsh("model --dim 2 --tables 8 --min-votes 3 --ratio 0.5").column("coverage", float)
    assert voted[-1] == pytest.approx(0.9913401859386198)
    assert kmlsh("model --dim 3 --recall 0.85").column("tables") == [1, 2, 3, 4]


def test_the_same_columns_in_another_order_are_matched_by_label(kmlsh):
    Path("a.csv").write_text("x,y,z\n1.5,2,3\n3,1.5,2\n2,3,1.5\n")
    Path("b.csv").write_text("z,x,y\n3,1.5,2\n")
    Path("c.csv").write_text("u,v,w\n3,1.5,2\n")
    kmlsh("build a.csv -o a.kmlsh")
    assert kmlsh("search a.kmlsh b.csv -k 1").column("id") == [0]
    assert kmlsh("search a.kmlsh c.csv -k 1").column("id") == [1]
    assert kmlsh("join a.csv b.csv -r 0").column("left") == [0]
    assert "put in the order" in kmlsh("add a.kmlsh b.csv").err
    assert kmlsh("search a.kmlsh b.csv -r 0").column("id") == [0, 3]


@pytest.mark.parametrize("line", ["info t.csv", "outliers t.csv -k 1", "build t.csv -o t.kmlsh"])
def test_a_column_that_decides_the_distances_is_named(kmlsh, line):
    for prices, is_named in (("100 900 5000", True), ("1 2 3", False)):
        rows = [f"0.{row},{price},{row * row}\n" for row, price in enumerate(prices.split())]
        Path("t.csv").write_text("carat,price,depth\n" + "".join(rows))
        done = kmlsh(line)
        said = done.out + done.err
        assert (done.status, "column price has" in said, "--standardize" in said) == (
            0,
            is_named,
            is_named,
        )


def test_inner_product(kmlsh, files):
    x, q = files
    best = np.argsort(-q @ x.T)[:, :3].ravel().tolist()
    assert not kmlsh("build x.csv --metric inner_product -o i.kmlsh").status
    assert kmlsh("search i.kmlsh q.csv -k 3").column("id") == best
    assert kmlsh("join q.csv x.csv -k 3 --metric inner_product").column("right") == best
    others = np.argsort(-x[5] @ x.T)
    assert kmlsh("search i.kmlsh --name x5 -k 3").column("id") == list(others[others != 5][:3])
    assert "no radius" in kmlsh("info i.kmlsh").out
    for line in "join x.csv -r 1", "dedup x.csv", "cluster x.csv", "outliers x.csv", "prune x.csv":
        assert "inner_product has no radius" in kmlsh(f"{line} --metric inner_product").err
    assert "inner_product has no radius" in kmlsh("search i.kmlsh q.csv -r 1").err


def test_a_similarity_plans_and_searches(kmlsh, files):
    assert not kmlsh("build x.csv --similarity 0.93 -o i.kmlsh").status
    wanted = kmlsh("join q.csv x.csv -r 0.07 --metric cosine").column("right")
    assert wanted == kmlsh("search i.kmlsh q.csv").column("id")
    assert wanted == kmlsh("search i.kmlsh q.csv --similarity 0.93").column("id")
