"""kmlsh leaves the process as it found it, and obeys the limits that it is given."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import sklearn
from scipy import sparse
from threadpoolctl import threadpool_info

import kmlsh
from kmlsh._base import limits
from kmlsh._base.workers import usable_cores
from kmlsh.estimators import KNeighborsTransformer
from support.data import blobs
from support.plans import approximate
from support.processes import run_python


def test_concurrent_calls_leave_blas_and_warnings_alone(tmp_path):
    X = blobs(400, 200)
    np.savez_compressed(tmp_path / "t.npz", X=X)

    def work(seed):
        kmlsh.radius_join(kmlsh.read_vectors(tmp_path / "t.npz").vectors, 15.0, seed=seed)
        kmlsh.Index.build(X, n_tables=1, seed=seed)

    def state():
        return [pool["num_threads"] for pool in threadpool_info()], list(warnings.filters)

    with approximate():
        work(0)
        before = state()
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(work, range(8)))
    assert state() == before


def test_a_stream_owns_its_input_and_its_batches():
    X = blobs(500)
    index, Q = kmlsh.Index.build(X), X.copy()
    streams = index.iter_range_search(Q, 3.0), kmlsh.iter_radius_join(Q, 3.0)
    Q += 1_000
    for stream, whole in zip(
        streams, (index.range_search(X, 3.0), kmlsh.radius_join(X, 3.0)), strict=True
    ):
        distances = []
        for batch in stream:
            distances.append(batch.distances.copy())
            batch.distances[:] = -1
        assert np.array_equal(np.sort(np.concatenate(distances)), np.sort(whole.distances))


@pytest.fixture
def control_groups(tmp_path, monkeypatch):
    def set_up(membership, files):
        for name, text in {"own": membership, **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)
        return limits.container_cores.__wrapped__(), limits.machine_memory.__wrapped__()

    monkeypatch.setattr(limits, "_GROUPS", tmp_path)
    monkeypatch.setattr(limits, "_MEMBERSHIP", tmp_path / "own")
    return set_up


def test_the_tightest_limit_of_version_2_holds(control_groups):
    files = {
        "pod/cpu.max": "250000 100000",
        "pod/job/cpu.max": "max 100000",
        "pod/memory.max": "max",
        "pod/job/memory.max": "5000000",
    }
    assert control_groups("0::/pod/job", files) == (3, 5_000_000)


def test_the_limits_of_version_1_hold(control_groups):
    files = {
        "cpu,cpuacct/cpu.cfs_quota_us": "-1",
        "cpu,cpuacct/cpu.cfs_period_us": "100000",
        "cpu,cpuacct/job/cpu.cfs_quota_us": "50000",
        "cpu,cpuacct/job/cpu.cfs_period_us": "100000",
        "memory/memory.limit_in_bytes": "7000000",
    }
    assert control_groups("3:cpu,cpuacct:/job\n2:memory:/job", files) == (1, 7_000_000)


@pytest.mark.parametrize(("setting", "is_limit"), [("1", True), ("1,4", True), ("many", False)])
def test_omp_num_threads(monkeypatch, setting, is_limit):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    free = usable_cores()
    monkeypatch.setenv("OMP_NUM_THREADS", setting)
    assert usable_cores() == (1 if is_limit else free)


def test_workers_of_joblib_and_multiprocessing():
    done = run_python(
        """
        import multiprocessing, os, warnings
        import numpy as np
        from joblib import Parallel, delayed
        from kmlsh._base.workers import usable_cores
        from kmlsh.estimators import DBSCAN

        def fit(jobs):
            with warnings.catch_warnings(action="error"):
                return int(DBSCAN(n_jobs=jobs, min_samples=1).fit(np.eye(3)).labels_.max())

        with multiprocessing.get_context("fork").Pool(1) as pool:
            print(pool.map(fit, [-1, None, 2]))
        os.environ.pop("OMP_NUM_THREADS", None)
        (share,) = Parallel(2)([delayed(usable_cores)()])
        print(share <= max(os.cpu_count() // 2, 1))
        """
    )
    assert (done.stdout, done.stderr) == ("[2, 2, 2]\nTrue\n", "")


@pytest.mark.skipif("sparse_interface" not in sklearn.get_config(), reason="a later scikit-learn's")
@pytest.mark.parametrize("interface", ["sparray", "spmatrix"])
def test_scikit_learns_sparse_interface(interface):
    with sklearn.config_context(sparse_interface=interface):
        graph = KNeighborsTransformer().fit_transform(blobs(20))
    assert isinstance(graph, getattr(sparse, interface))
