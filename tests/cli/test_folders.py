from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy.spatial.distance import cdist

pytest.importorskip("distributed")


@pytest.fixture
def parts(kmlsh, files):
    Path("parts").mkdir()
    for number, rows in enumerate([range(70), range(70, 200)]):
        table = {
            "label": [f"x{row}" for row in rows],
            "good": files[0][rows].tolist(),
            "other": [[0.0, 1.0]] * len(rows),
        }
        pq.write_table(pa.table(table), f"parts/{number}.parquet")
    return files[0]


def test_a_folder_is_joined_on_a_local_cluster(kmlsh, parts):
    Path("parts/notes.csv").write_text("x,y\n1,2\n")
    done = kmlsh("join parts/ -r 0.1 --metric cosine --recall 1 --columns good --workers 1 -o out/")
    assert done.status == 0, done.err
    pairs = pq.read_table("out").to_pydict()
    expected = np.argwhere(np.triu(cdist(parts, parts, "cosine") <= 0.1, 1))
    assert sorted(zip(pairs["left"], pairs["right"], strict=True)) == list(map(tuple, expected))
    assert pairs["right_name"] == [f"x{row}" for row in pairs["right"]]
    assert "2 parts; passed over notes.csv" in done.err
    assert f"{len(expected):,} pairs among 200 rows" in done.err


def test_the_output_cannot_land_among_the_parts(kmlsh, parts):
    done = kmlsh("join parts -k 1 --workers 1 -o parts")
    (message,) = done.err.splitlines()
    assert (done.status, "outside the input folder" in message) == (1, True)
    assert sorted(path.name for path in Path("parts").iterdir()) == ["0.parquet", "1.parquet"]


def test_a_lost_scheduler_is_one_line(kmlsh, parts, monkeypatch):
    import dask

    from distributed import LocalCluster
    from kmlsh.distributed import _running

    local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    with (
        dask.config.set({"distributed.comm.timeouts.connect": "1s"}),
        LocalCluster(n_workers=0, processes=False, **local) as cluster,
    ):
        graph_of = _running.one_graph
        monkeypatch.setattr(_running, "_CONNECT_SECONDS", 2)

        def after_the_loss(tasks):
            cluster.sync(cluster.scheduler.close)
            return graph_of(tasks)

        monkeypatch.setattr(_running, "one_graph", after_the_loss)
        done = kmlsh(
            f"join parts -k 1 --columns good --scheduler {cluster.scheduler_address} -o out"
        )
    (message,) = (line for line in done.err.splitlines() if line.startswith("kmlsh"))
    assert (done.status, "was lost" in message, "Traceback" in done.err) == (1, True, False)
    assert not Path("out").exists()
