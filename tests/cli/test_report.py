import json
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from support.plans import approximate


def reported(kmlsh, line):
    done = kmlsh(f"report {line} -o r.json")
    assert done.status == 0, done.err
    return json.loads(Path("r.json").read_text())


@pytest.mark.parametrize("flags", ["--metric cosine --seed 3", "--standardize --depth 2"])
def test_its_commands_build_the_indexes_that_it_measured(kmlsh, flags):
    rng = np.random.default_rng(0)
    x, q = (rng.normal(size=(count, 30)) * rng.uniform(1, 2, 30) for count in (1_000, 100))
    np.save("x.npy", x)
    np.save("q.npy", q)
    if "cosine" in flags:
        distances = cdist(q, x, "cosine")
    else:
        distances = cdist(q / x.std(axis=0), x / x.std(axis=0))
    nearest = np.argsort(distances)[:, :4]

    with approximate():
        figures = reported(kmlsh, f"x.npy --queries q.npy -k 4 --tables 2 --cells 16 {flags}")
        entries = figures["recall_costs"]
        for entry in figures["table_costs"][2::4]:
            command = figures["tables_command"].replace(" M ", f" {entry['m']} ")
            entries.append(entry | {"command": command})
        for entry in entries:
            assert kmlsh(entry["command"].replace("kmlsh build FILE", "build x.npy")).status == 0
            found = np.reshape(kmlsh("search index.kmlsh q.npy -k 4").column("id"), (-1, 4, 1))
            recall = (found == nearest[:, None]).sum() / nearest.size
            assert entry["recall"]["value"] == pytest.approx(recall), entry["command"]
            size = Path("index.kmlsh").stat().st_size
            assert entry["cost"]["bytes"] == pytest.approx(size, rel=0.06), entry["command"]


def test_the_worst_queries_have_their_files_names(kmlsh, files):
    for more, stem in ("", "x"), ("--queries q.csv", "q"):
        worst = reported(kmlsh, f"x.csv --tables 1 --cells 20 {more}")["worst_queries"]
        assert len(worst) == 10
        assert all(entry["name"] == f"{stem}{entry['query']}" for entry in worst)


@pytest.mark.parametrize("metric", ["inner_product", "hamming", "jaccard"])
def test_a_file_under_each_of_the_other_metrics(kmlsh, files, metric):
    for stem, rows in zip("xq", files, strict=True):
        np.save(f"{stem}.npy", rows if metric == "inner_product" else rows > 8)
    figures = reported(kmlsh, f"x.npy --queries q.npy --metric {metric}")
    assert figures["index"]["metric"] == metric
    assert figures["search"]["recall"]["value"] > 0.9
    assert bool(figures["curves"]) == (metric != "inner_product")
