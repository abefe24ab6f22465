import json
import math
import subprocess
import sys

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import datasets
from benchmarks.compare import curve, product, store, summary, sweep, tuning
from benchmarks.compare.jobs import JOBS, SETS, Headline
from benchmarks.compare.peers import PEERS
from benchmarks.compare.peers.base import Peer, ladder
from benchmarks.compare.trial import record_path
from benchmarks.compare.workload import Workload


def points(*pairs):
    return [{"recall": recall, "seconds": seconds} for recall, seconds in pairs]


def test_time_is_interpolated_along_the_frontier():
    measured = points((0.9, 1), (0.92, 500), (0.999, 100))
    assert curve.seconds_at(measured, 0.99) == pytest.approx(10)
    assert curve.seconds_at(measured, 0.5) == 1
    assert curve.seconds_at(measured, 0.9995) == math.inf


@pytest.mark.parametrize("first_shortlist", [10, 80, 640])
def test_tuning_finds_the_best_variant_without_trying_everything(first_shortlist):
    efforts, variants = ladder(1, 512), [{"shortlist": 10 * 2**step} for step in range(7)]
    tried = set()

    def measure(setting):
        effort, shortlist = setting["effort"], setting["shortlist"]
        tried.add((effort, shortlist))
        recall = (1 - 0.5 / effort) * (1 - 1 / shortlist)
        return {"setting": setting, "recall": recall, "seconds": effort + shortlist / 5}

    best = tuning.tune(
        measure, efforts, variants, {"effort": 4, "shortlist": first_shortlist}, 0.95
    )
    assert len(tried) < len(efforts) * len(variants) / 2
    grid = [[measure(v | {"effort": effort}) for effort in efforts] for v in variants]
    fastest = min(grid, key=lambda line: curve.seconds_at(line, 0.95))
    assert best == curve.cheapest_reaching(fastest, 0.95)["setting"]


def test_range_search_by_growing_k_misses_nothing_that_knn_can_find():
    data = datasets.photo_patches(600, n_queries=30)
    exact = PEERS["sklearn"]({}, "euclidean")
    exact.build(exact.convert(data.base))
    found = Peer.within(exact, exact.convert(data.queries), 20_000.5, {"effort": 2}, 600)
    inside = cdist(data.queries, data.base, "sqeuclidean") <= 20_000.5
    assert inside.sum(axis=1).max() > 32
    assert sorted(zip(*found, strict=True)) == list(zip(*np.nonzero(inside), strict=True))


def test_a_self_join_credits_both_ends_of_a_pair():
    found = product.pairs_of_sample(np.array([0, 0, 1]), np.array([2, 3, 3]), np.array([2, 0]), 4)
    assert sorted(zip(*found, strict=True)) == [(0, 0), (1, 2), (1, 3)]


def final(contender, *pairs):
    build = {"seconds": 1, "peak": 1}
    record = {
        "contender": contender,
        "parameters": {},
        "build": build,
        "other_load": 0,
        "job": "graph",
    }
    return record | {"points": points(*pairs)}


def test_peers_are_timed_at_the_level_and_show_their_own_recall():
    records = [
        final("kmlsh", (0.999, 2)),
        final("scann", (0.9, 1), (0.999, 100)),
        final("lorann", (0.995, 30)),
        final("faiss-hnsw", (0.8, 0.1)),
    ]
    match = summary.match(records, 0.99)
    assert summary.speed_up(match) == pytest.approx(5)
    assert summary.speed_up(match, ["lorann"]) == 15
    assert match["peers"]["lorann"]["recall"] == 0.995
    assert [peer["overshoots"] for peer in match["peers"].values()] == [False, True]
    assert summary.speed_up(match, ["faiss-hnsw"]) is None


def test_build_time_and_memory_are_those_of_the_fastest_peer():
    fast = final("scann", (0.95, 1)) | {"build": {"seconds": 8, "peak": 3}}
    match = summary.match([final("kmlsh", (0.95, 2)), final("lorann", (0.95, 4)), fast], 0.95)
    matches = [match | {"set": "sift", "job": "knn10", "level": 0.95}]
    line = summary.headline(Headline("queries", ("knn10",)), matches)
    assert [line["mean"], line["build"], line["memory"]] == pytest.approx([0.5, 8, 3])


@pytest.mark.parametrize("name", ["faiss-fastscan", "faiss-ivfsq8", "faiss-hnsw"])
def test_a_hasty_build_serves_only_joins_and_still_finds_the_neighbours(name):
    X = datasets.photo_patches(2_000, side=5).base
    peer = PEERS[name](PEERS[name].builds(*X.shape, "euclidean")[-1], "euclidean")
    assert peer.offers(JOBS["graph"])
    assert not peer.offers(JOBS["knn10"])
    rows = peer.convert(X)
    peer.build(rows)
    ids = peer.knn(rows[:50], 5, {"effort": 64, "shortlist": 500})[1]
    distances = cdist(X[:50], X)
    assert np.mean(np.take_along_axis(distances, ids, 1) <= np.sort(distances)[:, [4]]) > 0.9


def test_a_headline_has_the_geometric_mean_and_the_worst_set():
    matches = [
        {"set": name, "job": "graph", "level": 0.95}
        | summary.match([final("kmlsh", (0.95, 1)), final("scann", (0.95, seconds))], 0.95)
        for name, seconds in zip(SETS, (8, 2, 4), strict=False)
    ]
    line = summary.headline(Headline("graph", ("graph",)), matches)
    assert (line["n_sets"], line["mean"], line["worst"]) == (3, pytest.approx(4), (2, SETS[1]))


def test_a_run_that_misses_the_recall_is_named_and_earns_no_speed_up():
    matches = [
        {"set": name, "job": "graph", "level": 0.95}
        | summary.match([final("kmlsh", ours), final("scann", (0.95, 8))], 0.95)
        for name, ours in {"fashion": (0.96, 4), "sift": (0.92, 1)}.items()
    ]
    line = summary.headline(Headline("graph", ("graph",)), matches)
    assert (line["n_sets"], line["mean"], line["short"]) == (1, pytest.approx(2), ["sift"])


def test_other_sets_get_the_builds_that_did_well_on_a_pilot(tmp_path, monkeypatch):
    monkeypatch.setenv("KMLSH_BENCHMARK_CACHE", str(tmp_path))
    sizes = {"fashion": 400, "sift": 1_600}
    monkeypatch.setattr(datasets, "load", lambda name: datasets.photo_patches(sizes[name]))
    pilot, other = (Workload(name, quick=False) for name in sizes)
    seconds = {
        "faiss-ivfflat": [1.8, 1, 1.2, 1.9],  # the fastest, and one close behind
        "faiss-ivfsq8": [3, 1.9],  # its best is within twice that
        "faiss-hnsw": [9, 8],  # slow, but a headline names it
        "sklearn": [5],
    }
    for name, times in seconds.items():
        builds = PEERS[name].builds(*pilot.base.shape, pilot.metric)
        for parameters, time in zip(builds, times, strict=False):
            record = {"contender": name, "parameters": parameters}
            record["points"] = {"knn10": points((0.95, time))}
            store.write(record_path(pilot, "sweep", name, parameters), record)

    def planned(wanted):
        requests = sweep.plan(other, list(seconds), [JOBS["knn10"]], 0.95, wanted)
        return {(r["contender"], store.label(r["parameters"])) for r in requests}

    assert planned(sweep.qualified([pilot])) == {
        ("faiss-ivfflat", "nlist=80"),
        ("faiss-ivfflat", "nlist=160"),
        ("faiss-ivfflat", "nlist=40"),
        ("faiss-ivfsq8", "nlist=80"),
        ("faiss-ivfsq8", "nlist=160"),
        ("faiss-hnsw", "M=16,bits=8,efConstruction=40"),
        ("faiss-hnsw", "M=32,bits=8,efConstruction=128"),
    }
    assert len(planned(None)) == 4 + 2 + 4 + 1

    timed = [("sift", "single", 160), ("sift", "range", 80), ("fashion", "knn10", 40)]
    matches = [
        {"set": name, "job": job, "peers": {"faiss-ivfflat": {"parameters": {"nlist": nlist}}}}
        for name, job, nlist in timed
    ]
    assert planned(sweep.published(other, {"matches": matches})) == {("faiss-ivfflat", "nlist=160")}


def test_the_command_sweeps_times_reports_and_resumes(tmp_path, monkeypatch):
    data = datasets.photo_patches(800, n_queries=100)
    np.save(tmp_path / "fashion.base.npy", data.base)
    np.save(tmp_path / "fashion.queries.npy", data.queries)
    monkeypatch.setenv("KMLSH_DATA_CACHE", str(tmp_path))
    monkeypatch.setenv("KMLSH_BENCHMARK_CACHE", str(tmp_path))
    monkeypatch.setenv("OMP_WAIT_POLICY", "PASSIVE")
    command = [sys.executable, "-m", "benchmarks.compare", "--quick", "--sets", "fashion"]
    command += ["--contenders", "faiss-ivfflat", "--jobs", "join-wide"]

    def run(*more):
        return subprocess.check_output([*command, *more], cwd=store.ROOT, text=True)

    assert run().count("done in") == 2
    results = json.loads((tmp_path / "quick/results.json").read_text())
    wide = results["sets"]["fashion"]["radii"]["join-wide"]
    neighbours = (cdist(data.base, data.base) <= wide["radius"]).sum(axis=1) - 1
    assert neighbours.mean() == pytest.approx(wide["mean"], abs=0.01)
    assert neighbours.mean() == pytest.approx(30, abs=2)
    peer = results["matches"][0]["peers"]["faiss-ivfflat"]
    assert min(peer["pair_recall"], peer["row_recall"]) >= 0.95
    assert peer["seconds"] > peer["build_seconds"]
    assert "![Radius join, tens" in (tmp_path / "quick/results.md").read_text(encoding="utf-8")
    assert run("--resume", "--phases", "sweep", "final") == ""
