import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pyarrow.parquet import read_table
from scipy.spatial.distance import cdist

from kmlsh import Index


def table(path, names, vectors):
    pd.DataFrame({"id": names, "embedding": list(vectors)}).to_parquet(path)


def test_an_upsert_replaces_by_name_and_may_be_run_again(kmlsh, files):
    _, q = files
    kmlsh("build x.csv -o i.kmlsh"), table("new.parquet", ["x5", "fresh"], q[:2])
    done = kmlsh("add i.kmlsh new.parquet --upsert")
    assert "added 1 row (id 200), brought 1 up to date, now 201" in done.err
    assert np.array_equal(Index.load("i.kmlsh").vectors([5, 200]), q[:2])
    saved = Path("i.kmlsh").read_bytes()
    assert "nothing to change" in kmlsh("add i.kmlsh new.parquet --upsert").err
    kmlsh("add i.kmlsh new.parquet --upsert -o copy.kmlsh")
    assert Path("i.kmlsh").read_bytes() == Path("copy.kmlsh").read_bytes() == saved


def test_a_plain_add_says_when_names_repeat(kmlsh, files):
    kmlsh("build x.csv -o i.kmlsh"), table("twice.parquet", ["a", "a"], files[1][:2])
    assert "warning" not in kmlsh("add i.kmlsh q.csv").err
    assert "already had the names of 30 rows, such as 'q0'" in kmlsh("add i.kmlsh q.csv -q").err
    assert "share a name" in kmlsh("add i.kmlsh twice.parquet -q").err


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("add named.kmlsh q.npy --upsert", "q.npy has no names"),
        ("add bare.kmlsh q.csv --upsert", "bare.kmlsh has no names"),
        ("add named.kmlsh twice.parquet --upsert", "2 rows are named 'a'"),
        ("search bare.kmlsh q.npy --allowed-names names.txt", "has no names"),
        ("search named.kmlsh q.npy --allowed-ids names.txt", "line 1: 'x1' is not an id"),
        ("search named.kmlsh q.npy -k 2 --allowed-names names.txt", "only 1 allowed row; --pad"),
        ("search named.kmlsh - --allowed-ids -", "standard input"),
        ("contains named.kmlsh 1 --name x1", "either"),
    ],
)
def test_refusals(kmlsh, files, line, words):
    kmlsh("build x.csv -o named.kmlsh"), kmlsh("build x.npy -o bare.kmlsh")
    table("twice.parquet", ["a", "a"], files[1][:2]), Path("names.txt").write_text("x1\n")
    done = kmlsh(line)
    assert (done.status > 0, words in done.err, done.out) == (True, True, "")


def test_a_search_keeps_to_the_allowed_rows(kmlsh, files):
    (x, q), ids = files, np.arange(0, 200, 7)
    kmlsh("build x.csv -o i.kmlsh")
    Path("ids.txt").write_text("\r\n".join(map(str, ids)))
    Path("names.txt").write_text("".join(f"x{i}\n" for i in ids) + "nobody\n")
    truth = cdist(q, x[ids])
    for flag in "--allowed-ids ids.txt", "--allowed-names names.txt":
        done = kmlsh(f"search i.kmlsh q.npy -k 99 --pad {flag}")
        assert done.column("id") == ids[truth.argsort()].ravel().tolist()
        assert ("lacks 1 of the 30" in done.err) == ("names" in flag)
        within = kmlsh(f"search i.kmlsh q.npy -r 35 {flag}").column("id")
        assert sorted(within) == sorted(ids[np.nonzero(truth <= 35)[1]])
        nearest = ids[cdist(x[7:9], x[ids]).argsort()]
        stored = kmlsh(f"search i.kmlsh --name x7 --name x8 -k 2 {flag}").column("id")
        assert stored == [*nearest[0, 1:3], *nearest[1, :2]]


def test_an_empty_list_allows_no_row_and_is_pointed_out(kmlsh, files):
    kmlsh("build x.csv -o i.kmlsh"), Path("none.txt").touch()
    for flags in "--allowed-names none.txt", "--allowed-ids none.txt -r 99":
        done = kmlsh(f"search i.kmlsh q.npy -q {flags}")
        assert (done.rows, "none.txt: the list is empty" in done.err) == ([], True)


def test_what_is_missing_can_be_asked_and_passed_over(kmlsh, files):
    kmlsh("build x.csv -o i.kmlsh")
    done = kmlsh("remove i.kmlsh 3 999 --name x4 --name nobody --ignore-missing")
    assert "removed 2 rows, passed over 2" in done.err
    assert kmlsh("contains i.kmlsh 3 2").out == "id,contained\n3,false\n2,true\n"
    assert kmlsh("contains i.kmlsh --name x5 --name x4").column("contained", str) == [
        "true",
        "false",
    ]


def test_numbers_that_are_names_are_not_taken_for_ids_unsaid(kmlsh, files):
    table("t.parquet", np.arange(200) + 100, files[0]), Path("some.txt").write_text("150\n")
    kmlsh("build t.parquet -o i.kmlsh")
    assert "--allowed-names" in kmlsh("search i.kmlsh q.npy -k 1 --allowed-ids some.txt").err
    assert "pass --name" in kmlsh("contains i.kmlsh 150").err
    for numbers in "250", "150 999":
        assert kmlsh(f"remove i.kmlsh {numbers} --ignore-missing").status == 1


@pytest.fixture(params=["none.csv", "none.npy", "none.parquet"])
def no_rows(request, kmlsh, files):
    Path("none.csv").write_text(Path("x.csv").read_text().partition("\n")[0] + "\n")
    np.save("none.npy", files[0][:0]), table("one.parquet", ["a"], files[0][:1])
    pd.read_parquet("one.parquet")[:0].to_parquet("none.parquet")
    return request.param


def test_an_index_starts_from_a_table_without_rows(kmlsh, no_rows):
    assert kmlsh(f"build {no_rows} -o i.kmlsh").status == 0
    assert "0 vectors" in kmlsh("info i.kmlsh").out
    for line in f"add i.kmlsh {no_rows} --upsert", f"search i.kmlsh {no_rows}":
        assert kmlsh(line).rows == []
    for question in "", "-k 3", "-r 9":
        assert kmlsh(f"search i.kmlsh q.csv {question}").rows == []
    assert kmlsh("add i.kmlsh x.csv --upsert").status == 0
    assert kmlsh("search i.kmlsh x.csv -k 1").column("name", str) == [f"x{i}" for i in range(200)]


@pytest.mark.parametrize(
    "line",
    [
        "join {} -k 1",
        "join {} -r 9 --standardize",
        "join {} x.npy -k 1",
        "join x.npy {} -k 1",
        "join x.npy {} -r 9",
        "dedup {} -r 9 --all",
        "cluster {}",
        "cluster {} -r 9",
        "outliers {}",
    ],
)
def test_a_table_without_rows_gives_the_usual_columns(kmlsh, no_rows, line):
    kmlsh(f"{line.format('q.npy')} -o usual.parquet")
    done = kmlsh(f"{line.format(no_rows)} -o out.parquet")
    assert (done.status, f"warning: {no_rows}" in done.err) == (0, True)
    assert read_table("out.parquet").equals(read_table("usual.parquet")[:0])


def test_a_table_without_rows_can_be_described(kmlsh, no_rows):
    assert "0 vectors" in kmlsh(f"info {no_rows}").out
    assert json.loads(kmlsh(f"info {no_rows} --json").out)["rows"] == 0
