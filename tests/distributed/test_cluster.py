"""Joins on real worker processes, which these tests start on loopback."""

import platform
import socket
import subprocess
import sys
import threading
from unittest.mock import patch

import dask
import dask.array as da
import numpy as np
import pandas as pd
import psutil
import pytest
from dask.distributed import Event
from scipy.spatial import KDTree

from kmlsh import distributed
from kmlsh.distributed import _choosing
from kmlsh.distributed._folders import join_folder
from kmlsh.distributed._running import local_client

K, RADIUS, RECALL = 5, 0.9, 0.9
X = np.random.default_rng(0).normal(size=(24_000, 7)).astype(np.float32)


@pytest.fixture(scope="module")
def client():
    with local_client(2, "2GB") as client:
        yield client


@pytest.fixture(scope="module")
def graph(client):
    result = distributed.knn_join(da.from_array(X, 5_000), K, recall=RECALL)
    return result.pairs.compute(), result.recall


def test_the_cluster_listens_on_loopback_only(client):
    processes = [
        psutil.Process(),
        *(psutil.Process(n.pid) for n in client.cluster.workers.values()),
    ]
    sockets = [s for p in processes for s in p.net_connections() if s.status == "LISTEN"]
    assert {s.laddr.ip for s in sockets} == {"127.0.0.1"}


def test_knn_recall(graph):
    pairs, recall = graph
    limits = KDTree(X).query(X, K + 1)[0][:, -1]
    distances = np.linalg.norm(X[pairs.left].astype(float) - X[pairs.right], axis=1)
    np.testing.assert_array_equal(pairs.left, np.repeat(np.arange(len(X)), K))
    np.testing.assert_allclose(pairs.distance, distances)
    assert not pairs.duplicated(["left", "right"]).any()
    assert (pairs.left != pairs.right).all()
    found = np.mean(distances <= limits[pairs.left] + 1e-12)
    assert RECALL <= found < 1
    assert recall.value == pytest.approx(found, abs=0.015)


def test_radius_recall(client):
    result = distributed.radius_join(da.from_array(X, 5_000), RADIUS, recall=RECALL)
    pairs = result.pairs.compute()[["left", "right"]].to_numpy()
    truth = KDTree(X).query_pairs(RADIUS, output_type="ndarray")
    assert len(np.intersect1d(pairs @ [len(X), 1], truth @ [len(X), 1])) == len(pairs)
    found, wanted = (np.bincount(p.ravel(), minlength=len(X)) for p in (pairs, truth))
    shares = len(pairs) / len(truth), np.mean(found[wanted > 0] / wanted[wanted > 0])
    assert RECALL <= min(shares) < 1
    assert result.recall.value == pytest.approx(min(shares), abs=0.02)


def write_parquet(folder, vectors, cuts):
    folder.mkdir()
    for number, rows in enumerate(np.split(np.arange(len(vectors)), cuts)):
        frame = pd.DataFrame(vectors[rows]).add_prefix("x").assign(id=[f"={i}" for i in rows])
        frame.to_parquet(folder / f"part.{5 * number}.parquet")
    (folder / "_SUCCESS").touch()


def on(client):
    return {"scheduler": client.scheduler.address}


def test_parquet_folder_with_names(client, graph, tmp_path):
    write_parquet(tmp_path / "in", X, [9_000, 9_000, 9_001])
    done = join_folder(tmp_path / "in", tmp_path / "out", k=K, recall=RECALL, **on(client))
    pairs = pd.read_parquet(tmp_path / "out").sort_values(["left", "distance", "right"])
    assert (done.n_rows, done.n_pairs, done.recall) == (len(X), len(X) * K, graph[1])
    np.testing.assert_array_equal(pairs[["left", "right", "distance"]], graph[0])
    assert pairs.left_name.tolist() == [f"={i}" for i in pairs.left]
    assert pairs.right_name.tolist() == [f"={i}" for i in pairs.right]
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in", "out"]


def write_npy(folder, *arrays):
    folder.mkdir()
    for number, array in enumerate(arrays):
        np.save(folder / f"{number}.npy", array)


def test_the_command_joins_on_a_running_scheduler(client, graph, tmp_path):
    (tmp_path / "parts").mkdir()
    for number, part in enumerate(np.array_split(X, 3)):
        np.save(tmp_path / f"parts/{number}.npy", part)
    line = f"join parts -k {K} --recall {RECALL} --scheduler {client.scheduler.address} -o out"
    subprocess.run([sys.executable, "-m", "kmlsh", *line.split()], cwd=tmp_path, check=True)
    pairs = pd.read_parquet(tmp_path / "out")
    pd.testing.assert_frame_equal(pairs, graph[0].reset_index(drop=True))


def test_npy_folder_of_mixed_types(client, tmp_path):
    write_npy(tmp_path / "in", np.uint8([[0, 0], [9, 9]]), np.ones((0, 2)), np.array([[0, 0.5]]))
    (tmp_path / "out").mkdir()
    join_folder(tmp_path / "in", tmp_path / "out", radius=1, **on(client))
    pairs = pd.read_parquet(tmp_path / "out").to_dict("list")
    assert pairs == {"left": [0], "right": [2], "distance": [0.5]}


@pytest.mark.parametrize(
    ("second", "message"),
    [
        (np.array([[0, 0], [0, np.inf]]), r"1\.npy: row 2, column 2 .* not a finite"),
        (np.ones((2, 3)), r"1\.npy has dimension 3, but .*0\.npy has 2"),
    ],
)
def test_a_bad_file_leaves_no_output(client, tmp_path, second, message):
    write_npy(tmp_path / "in", np.ones((5, 2)), second)
    with pytest.raises(ValueError, match=message):
        join_folder(tmp_path / "in", tmp_path / "out", k=1, **on(client))
    assert [path.name for path in tmp_path.iterdir()] == ["in"]


@pytest.mark.parametrize("output", ["in", "in/pairs", "in/0.npy", ".", "link"])
def test_nothing_is_overwritten(tmp_path, output):
    write_npy(tmp_path / "in", np.ones((5, 2)))
    (tmp_path / "link").symlink_to(tmp_path / "in")
    with pytest.raises((ValueError, FileExistsError), match=r"outside the input|new or empty"):
        join_folder(tmp_path / "in", tmp_path / output, k=1, workers=1)
    assert [path.name for path in (tmp_path / "in").iterdir()] == ["0.npy"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"k": 1, "radius": 1}, "either radius or k"),
        ({"k": 1, "workers": 0}, "workers must be at least 1"),
        ({"k": 1, "workers": 1, "memory_limit": "much"}, "a size such as '4GB'"),
        ({"k": 1, "workers": 1, "memory_limit": "4MB"}, "at least 500.0 MB"),
    ],
)
def test_bad_folder_options(tmp_path, options, message):
    write_npy(tmp_path / "in", np.ones((5, 2)))
    with pytest.raises(ValueError, match=message):
        join_folder(tmp_path / "in", tmp_path / "out", **options)


def test_an_unreachable_scheduler(tmp_path, monkeypatch):
    monkeypatch.setattr("kmlsh.distributed._running._CONNECT_SECONDS", 0.5)
    write_npy(tmp_path / "in", np.ones((5, 2)))
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        with pytest.raises(ConnectionError, match=f"no Dask scheduler answered at '{address}'"):
            join_folder(tmp_path / "in", tmp_path / "out", k=1, scheduler=address)
    assert [path.name for path in tmp_path.iterdir()] == ["in"]


def test_a_worker_killed_in_mid_run_changes_nothing(client, graph):
    def stall_in_the_first_local_join():
        from kmlsh.distributed import _joining

        def stall(*_, **__):
            Event("joining").set()
            threading.Event().wait()

        _joining.knn_join = stall

    nanny = next(iter(client.cluster.workers.values()))
    victim, joining = psutil.Process(nanny.pid), Event("joining", client)
    client.run(stall_in_the_first_local_join, workers=[nanny.worker_address])
    killer = threading.Thread(target=lambda: joining.wait(120) and victim.kill(), daemon=True)
    killer.start()
    result = distributed.knn_join(da.from_array(X, 7_000), K, recall=RECALL)
    assert joining.is_set()
    assert not victim.is_running()
    np.testing.assert_array_equal(result.pairs.compute(), graph[0])
    assert result.recall == graph[1]


def test_a_worker_killed_late_in_pruning_changes_nothing(client, monkeypatch):
    """By then it holds listed pairs and copies, which must be made again."""
    rows = np.vstack([X[:12_500], X[:300] + 0.01, X[:300]]).repeat(6, axis=1)
    array, settle, killed = da.from_array(rows, 5_000), _choosing._Round.settle, []

    def after_a_kill(*arguments):
        holders = {address for held in client.who_has().values() for address in held}
        nanny = next(n for n in client.cluster.workers.values() if n.worker_address in holders)
        killed.append(psutil.Process(nanny.pid))
        killed[-1].kill()
        settle(*arguments)

    whole = distributed.prune(array, 0.6, part_rows=4_500)
    expected, recall = dask.compute(whole.match, whole.distances), whole.recall
    del whole
    monkeypatch.setattr(_choosing._Round, "settle", after_a_kill)
    result = distributed.prune(array, 0.6, part_rows=4_500)
    np.testing.assert_array_equal(dask.compute(result.match, result.distances), expected)
    assert (result.recall, len(killed), killed[0].is_running()) == (recall, 1, False)
    assert not result.keep[12_500:].any().compute()


def test_a_scheduler_setting_goes_before_the_client(client):
    with dask.config.set(scheduler="threads"):
        pairs = distributed.knn_join(da.from_array(X[:100]), 1).pairs.compute()
    assert pairs.right.tolist() == KDTree(X[:100]).query(X[:100], 2)[1][:, 1].tolist()


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="other libraries have no malloc_trim")
def test_a_worker_gives_back_the_holes_in_its_heap(client):
    def given_back(dask_worker):
        blocks = [np.ones(1 << 17) for _ in range(400)]  # 400 MiB, of which every tenth stays
        _kept, before = blocks[9::10], psutil.Process().memory_info().rss
        del blocks
        with patch.object(dask_worker.memory_manager, "memory_limit", 1):
            dask_worker.periodic_callbacks["kmlsh-trim"].callback()
        return before - psutil.Process().memory_info().rss

    assert min(client.run(given_back).values()) > 300 << 20
