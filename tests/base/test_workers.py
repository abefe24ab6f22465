"""Threads, forks, Ctrl-C and the progress bar."""

import os
import sys
import threading
import time

import pytest

import kmlsh
from kmlsh._base import workers as progress
from kmlsh._base.workers import Workers
from support.data import blobs
from support.processes import run_python

posix_only = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork and signals")


@pytest.mark.parametrize("threads", [1, 4])
def test_a_stream_keeps_its_order_and_runs_little_ahead(threads):
    started = []
    with Workers(threads) as workers:
        stream = workers.stream(lambda item: started.append(item) or item, range(100))
        for expected, item in enumerate(stream):
            assert item == expected
            assert len(started) <= expected + 20
    assert len(started) == 100


def test_no_thread_outlives_a_call():
    before = set(threading.enumerate())
    kmlsh.Index.build(blobs(300), n_tables=4, threads=4).knn_search(blobs(300), 3)
    assert set(threading.enumerate()) <= before


def test_no_thread_outlives_a_call_that_fails():
    before, busy = set(threading.enumerate()), threading.Event()

    def work(item):
        if item == 0:
            busy.wait()
            raise MemoryError
        busy.set()
        while not workers.cancelled[0]:
            time.sleep(0.001)
        time.sleep(0.05)

    with pytest.raises(MemoryError), Workers(2) as workers:
        workers.map(work, range(9))
    assert set(threading.enumerate()) <= before


@posix_only
def test_a_forked_child_searches_builds_and_adds():
    script = """
        import os, signal, threading, numpy as np, kmlsh
        X = np.random.default_rng(0).normal(size=(1500, 16))
        def work():
            index = kmlsh.Index.build(X, n_tables=2, n_cells=30, threads=2)
            return index, index.knn_search(X, 3).ids, kmlsh.knn_join(X, 3, threads=2).ids
        index, ids, graph = work()

        # Another thread is in the middle of an add as the process forks.
        inside, resume = threading.Event(), threading.Event()
        def slow_ids():
            inside.set()
            resume.wait()
            yield 5000
        adder = threading.Thread(target=lambda: index.add(X[:1], ids=slow_ids()))
        adder.start()
        inside.wait()
        if os.fork() == 0:
            signal.alarm(60)
            same = (index.knn_search(X, 3).ids == ids).all() and (work()[2] == graph).all()
            print(same, index.add(X[:1]), flush=True)
            os._exit(0)
        resume.set()
        os.wait()
    """
    done = run_python(script)
    assert done.stdout.strip() == "True [1500]", done.stderr


@posix_only
def test_ctrl_c_stops_long_work_and_changes_nothing():
    # Each call would take minutes. CPU time is the clock, so that a busy machine does not matter.
    script = """
        import signal, threading, time, numpy as np, kmlsh
        X = np.random.default_rng(0).random((300_000, 48), np.float32)
        index = kmlsh.Index.build(X, recall=1.0, metric="chebyshev")
        cells = kmlsh.Index.build(X[:20_000], n_tables=200, n_cells=2, depth=2)
        signal.signal(signal.SIGPROF, lambda *_: signal.raise_signal(signal.SIGINT))
        signal.signal(signal.SIGINT, signal.default_int_handler)
        for call in (
            lambda: index.knn_search(X, 5, threads=1),
            lambda: index.range_search(X, 0.3, threads=2),
            lambda: kmlsh.knn_join(X, 5, recall=1.0, metric="chebyshev", threads=2),
            lambda: kmlsh.radius_groups(X, 0.5, recall=1.0, metric="chebyshev", threads=1),
            lambda: kmlsh.Index.build(X, n_tables=1000, n_cells=5000, threads=2),
            lambda: cells.add(X, threads=2),
        ):
            start = time.process_time()
            signal.setitimer(signal.ITIMER_PROF, 0.4)
            try:
                call()
            except KeyboardInterrupt:
                for thread in set(threading.enumerate()) - {threading.main_thread()}:
                    thread.join()
                print(time.process_time() - start < 4, end=" ")
        print(len(cells), index.knn_search(X[7], 1).ids.item())
    """
    done = run_python(script)
    assert done.stdout.split() == ["True"] * 6 + ["20000", "7"], done.stderr


def test_progress_goes_to_standard_error_only_when_wanted(capsys):
    for wanted in (None, False, True):
        kmlsh.knn_join(blobs(300), 3, progress=wanted)
        shown = capsys.readouterr()
        assert shown.out == ""
        assert "100%" in shown.err if wanted else shown.err == ""


@pytest.mark.parametrize("terminal", [False, True])
def test_by_default_a_bar_appears_on_long_work_in_a_terminal(terminal, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(progress, "_PATIENCE_SECONDS", 0)
    with Workers(1, None) as workers:
        workers.stage = "Waiting"
        workers.map(time.sleep, [0.01, 0.01])
    assert ("Waiting" in capsys.readouterr().err) == terminal
