"""Tables of mixed units and with gaps, clusters without a radius, and rows by name."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import make_blobs
from sklearn.metrics import adjusted_rand_score
from sklearn.preprocessing import StandardScaler

from kmlsh import Index


@pytest.fixture
def people(kmlsh):
    """Row 7 is 17 metres tall, which the incomes drown."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal([1.7, 70, 5e4], [0.1, 10, 1e4], (300, 3)))
    frame = frame.set_axis(["height", "weight", "income"], axis=1).assign(legs=2.0)
    frame.loc[7, ["height", "income"]] = 17, 5e4
    frame.to_csv("t.csv", index=False)
    np.save("scaled.npy", StandardScaler().fit_transform(frame))
    return frame


def test_an_outlier_in_a_small_unit(kmlsh, people):
    plain = kmlsh("outliers t.csv --top 1")
    assert plain.column("row") != [7]
    assert "column income has over 99%" in plain.err
    assert kmlsh("outliers t.csv --top 1 --standardize").column("row") == [7]


@pytest.mark.parametrize("line", ["join {} -k 2", "dedup {} -r 0.1", "cluster {}", "outliers {}"])
def test_standardizing_is_scikit_learns(kmlsh, people, line):
    ours, theirs = (kmlsh(line.format(file)).rows for file in ("t.csv --standardize", "scaled.npy"))
    assert len(ours) > 5
    for label in {"row", "right", "cluster"} & ours[0].keys():
        assert [row[label] for row in ours] == [row[label] for row in theirs]


def test_an_index_standardizes_its_queries_and_new_rows(kmlsh, people):
    people[5:8].to_csv("q.csv", index=False)
    kmlsh("build t.csv --standardize -o i.kmlsh")
    assert kmlsh("search i.kmlsh q.csv -r 0").column("id") == [5, 6, 7]
    kmlsh("add i.kmlsh q.csv")
    assert Index.load("i.kmlsh").range_search(people[7:8], 0).ids.tolist() == [7, 302]
    assert Index.load("i.kmlsh").vectors([7])[0] == pytest.approx(people.loc[7].tolist())


@pytest.mark.parametrize(
    ("line", "label"),
    [
        ("join t.csv -k 1", "left"),
        ("dedup t.csv -r 0 --all", "row"),
        ("outliers t.csv -k 1", "row"),
    ],
)
def test_complete_rows_keep_their_numbers(kmlsh, line, label):
    Path("t.csv").write_text("x,y\n1.5,2\n,3\n4.5,NA\n7.5,1\n2.5,2\n")
    assert "--skip-incomplete" in kmlsh(line).err
    done = kmlsh(f"{line} --skip-incomplete")
    assert sorted(done.column(label)) == [0, 3, 4]
    assert "2 incomplete rows" in done.err
    kmlsh("build t.csv --skip-incomplete -o i.kmlsh")
    assert kmlsh("search i.kmlsh t.csv -k 1 --skip-incomplete").column("id") == [0, 3, 4]


def test_clusters_need_no_radius(kmlsh):
    X, truth = make_blobs([150, 100, 50], 4, cluster_std=0.3, random_state=0)
    pd.DataFrame({"text": [f"topic {t}" for t in truth], "embedding": list(X)}).to_parquet("t.pq")
    done = kmlsh("cluster t.pq --show text --min-size 20")
    assert adjusted_rand_score(truth, done.column("cluster")) == 1
    assert "150 rows  topic 0 | topic 0 | topic 0" in done.err


def test_a_file_of_one_bare_vector_can_be_sought_and_added(kmlsh, files):
    kmlsh("build x.npy -o i.kmlsh")
    np.save("one.npy", files[0][7])
    assert "added 1 row (id 200)" in kmlsh("add i.kmlsh one.npy").err
    assert kmlsh("search i.kmlsh one.npy -r 0").column("id") == [7, 200]


def test_search_by_name(kmlsh, files):
    kmlsh("build x.csv -o i.kmlsh")
    done = kmlsh("search i.kmlsh --name x7 -k 3")
    nearest = np.argsort(np.linalg.norm(files[0] - files[0][7], axis=1))[1:4]
    assert done.column("name", str) == [f"x{row}" for row in nearest]
    assert "'nobody'" in kmlsh("search i.kmlsh --name nobody").err


def test_remove_asks_whether_a_number_is_a_name_or_an_id(kmlsh):
    Path("t.csv").write_text("id,x,y\n1,0.5,1\n2,1.5,2\n3,2.5,3\n")
    kmlsh("build t.csv -o i.kmlsh")
    for _ in "while a row is named 2", "and once it is gone":
        asked = kmlsh("remove i.kmlsh 2")
        assert (asked.status, "--name 2" in asked.err, "--by-id" in asked.err) == (1, True, True)
        kmlsh("remove i.kmlsh --name 2")
    assert "0 is named '1'" in kmlsh("remove i.kmlsh 0").err
    assert "2 is named '3'" in kmlsh("remove i.kmlsh 2 --by-id").err


def test_every_list_of_rows_to_remove_counts(kmlsh, files):
    kmlsh("build x.csv -o i.kmlsh")
    for name, text in {"a": "1", "b": "2", "c": "x3", "d": "x4"}.items():
        Path(name).write_text(text)
    kmlsh("remove i.kmlsh --ids-from a --ids-from b --names-from c --names-from d")
    assert Index.load("i.kmlsh").ids[:2].tolist() == [0, 5]


@pytest.mark.parametrize("command", ["prune -r 0.1", "dedup -r 0.1", "join -k 1", "build -o i"])
def test_a_lone_number_beside_text_is_no_embedding(kmlsh, command):
    Path("t.csv").write_text("text,length\ncats,4\ntax law,7\nrain in Spain,13\n")
    refused = kmlsh(f"{command} t.csv --metric cosine")
    assert (refused.status, "--columns length" in refused.err) == (1, True)
    assert "warning: t.csv: the only coordinate" in kmlsh(f"{command} t.csv -q").err
    assert kmlsh(f"{command} t.csv --columns length -q").err == ""
