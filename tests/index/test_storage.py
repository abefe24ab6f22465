"""Saving and loading, and files that are cut short, altered or old."""

import json
import os
import pickle
import signal
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import kmlsh
from kmlsh._index import container
from kmlsh._recall.forecasting import SIGNS
from support import brute, entries, plans
from support.data import blobs, topics
from support.processes import run_python

X, Q = blobs(200), blobs(20, seed=1)
NAMES = [f"rów\0{i}\udc80" for i in range(200)]
FIXTURES = Path(__file__).parent / "fixtures"
pytestmark = pytest.mark.filterwarnings("ignore::kmlsh.RecallWarning")


@pytest.fixture(params=[False, True], ids=["read", "mapped"])
def mmap(request, monkeypatch):
    monkeypatch.setattr(container, "_SMALL_ARRAY_BYTES", 0)  # as if every array were large
    return request.param


@pytest.mark.parametrize("kind", entries.INDEXES)
def test_a_loaded_or_unpickled_index_is_the_same(kind, metric, mmap, tmp_path):
    index = entries.build(kind, X, metric, ids=np.arange(200) * 7, names=NAMES)
    index.add(Q[:5] * 3)
    index.remove([7, 1398])
    index.save(tmp_path / "a")
    for twin in (kmlsh.Index.load(tmp_path / "a", mmap=mmap), pickle.loads(pickle.dumps(index))):
        assert (repr(twin), twin.recall, twin.n_probes) == (
            repr(index),
            index.recall,
            index.n_probes,
        )
        brute.assert_same(twin.knn_search(Q, 5), index.knn_search(Q, 5))
        radius = index.knn_search(Q, 5).distances.mean()
        brute.assert_same(twin.range_search(Q, radius), index.range_search(Q, radius))
        assert twin.names([14, 1394]) == [NAMES[2], ""]
        saved = (tmp_path / "a").read_bytes()
        twin.save(tmp_path / "a")  # over the file that may be mapped
        assert twin.add(Q[0]).tolist() == [1399]
        assert (tmp_path / "a").read_bytes() == saved


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs a limit on file size")
@pytest.mark.parametrize("ending", ["killed", "no room"])
def test_a_save_that_stops_halfway_leaves_the_old_file(ending, tmp_path):
    kmlsh.Index.build(X).save(tmp_path / "index")
    old = (tmp_path / "index").read_bytes()
    script = """
        import resource, signal, sys, numpy as np, kmlsh
        index = kmlsh.Index.build(np.ones((3000, 50)))
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_FSIZE, (500_000, 500_000))
        signal.signal(signal.SIGXFSZ, signal.SIG_DFL if sys.argv[2] == "killed" else signal.SIG_IGN)
        index.save(sys.argv[1])
    """
    done = run_python(script, tmp_path / "index", ending)
    if ending == "killed":
        assert done.returncode == -signal.SIGXFSZ
    else:
        assert "OSError" in done.stderr
        assert os.listdir(tmp_path) == ["index"]
    assert (tmp_path / "index").read_bytes() == old
    assert len(kmlsh.Index.load(tmp_path / "index")) == 200


def test_load_says_what_is_wrong_with_a_file(mmap, tmp_path):
    kmlsh.Index.build(X).save(tmp_path / "index")
    data = (tmp_path / "index").read_bytes()
    for content, cause in [
        (b"", "is empty"),
        (data[:-1], "is truncated"),
        (pickle.dumps(X), "not a kmlsh index"),
        (data[:8] + b"\x09" + data[9:], "newer format"),
        (data.replace(b"euclidean", b"chebyshev"), "has been altered"),
    ]:
        (tmp_path / "index").write_bytes(content)
        with pytest.raises(ValueError, match=cause):
            kmlsh.Index.load(tmp_path / "index", mmap=mmap)
    with pytest.raises(FileNotFoundError):
        kmlsh.Index.load(tmp_path / "absent", mmap=mmap)


def use_everything(path, mmap):
    """A damaged index may answer wrongly or raise ValueError, but nothing else."""
    try:
        index = kmlsh.Index.load(path, mmap=mmap)
    except ValueError:
        return
    queries = np.resize(Q, (20, index.dim))
    for step in (
        lambda: repr(index),
        lambda: index.knn_search(queries, 30),
        lambda: index.knn_search(queries[:2], 3, n_probes=3, allowed=range(50)),
        lambda: index.range_search(queries, 5),
        lambda: index.candidates(queries),
        lambda: index.measure_recall(queries[:3]),
        lambda: index.names(index.ids),
        lambda: index.add(np.tile(queries, (2, 1))),
        lambda: index.remove(index.ids[::2]),
        lambda: pickle.dumps(index),
    ):
        with suppress(ValueError):
            step()


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("saved")
    for kind, metric in zip(
        entries.INDEXES, ["euclidean", "cosine", "chebyshev"] * 2, strict=False
    ):
        index = entries.build(kind, X, metric, names=NAMES)
        index.add(Q[:2] * 9)
        index.save(folder / kind)
    with plans.approximate(2, sketches=True):
        kmlsh.Index.build(X, names=NAMES).save(folder / "sketched")
    return folder


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@settings(max_examples=150)
@given(kind=st.sampled_from([*entries.INDEXES, "sketched"]), seed=st.integers(0, 2**32))
def test_altered_arrays_are_refused_when_read_and_harmless_when_mapped(saved, kind, seed):
    rng = np.random.default_rng(seed)
    data = bytearray((saved / kind).read_bytes())
    start = 36 + int.from_bytes(data[16:24], "little")
    listing = json.loads(data[36:start])["arrays"]
    sizes = [int(np.prod(entry["shape"])) * int(entry["type"][2:]) for entry in listing]
    chosen = rng.integers(len(listing))
    start += sum(-(-size // 64) * 64 for size in sizes[:chosen])
    for place in set(start + rng.integers(sizes[chosen], size=rng.choice([1, 3, 500]))):
        data[place] ^= int(rng.choice([1, 0x40, 0x80, 0xFF]))
    path = saved / f"altered {kind} {seed}"
    path.write_bytes(data)
    with pytest.raises(ValueError, match="fails its checksum"):
        kmlsh.Index.load(path)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(container, "_SMALL_ARRAY_BYTES", 0)
        use_everything(path, mmap=True)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("kind", ["tree", "planned"])
def test_parts_that_do_not_fit_are_harmless_even_with_good_checksums(saved, kind, tmp_path):
    options, arrays = container.read_container(saved / kind, mapped=False)
    variants = [
        (options | {key: value}, arrays) for key in options for value in (None, -1, "a", [])
    ]
    for key in options["plan"] or ():
        variants += [(options | {"plan": options["plan"] | {key: v}}, arrays) for v in ("a", None)]
    for key in options["for_within"] or ():
        wrong = ("a", None, -1, [], [float("nan")] * len(SIGNS), 1e300)
        variants += [
            (options | {"for_within": options["for_within"] | {key: v}}, arrays) for v in wrong
        ]
    for name, array in arrays.items():
        variants.append((options, {key: a for key, a in arrays.items() if key != name}))
        for wrong in (array[:-1], array[:0], array.astype(np.uint16), array.reshape(-1, 1)):
            variants.append((options, arrays | {name: wrong}))
    for variant in variants:
        container.write_container(tmp_path / "index", *variant)
        use_everything(tmp_path / "index", mmap=False)


@pytest.mark.parametrize(
    "path", sorted(FIXTURES.glob("*/*.kmlsh")), ids=lambda path: f"{path.parent.name} {path.stem}"
)
def test_files_from_earlier_releases_still_open(path, mmap, kernel):
    expected = np.load(path.with_suffix(".npz"))
    index = kmlsh.Index.load(path, mmap=mmap)
    ids, queries, radius = expected["ids"], expected["queries"], float(expected["radius"])
    assert (index.metric, index.ids.tolist()) == (expected["metric"], ids.tolist())
    assert (index.names(ids) or []) == expected["names"].tolist()
    assert (index.recall.value if index.recall else -1) == expected["recall"]
    assert np.array_equal(index.cells(queries), expected["cells"])
    hits = index.range_search(queries, radius)
    truth = brute.true_distances(queries, expected["vectors"], index.metric)
    if path.match("v1/planned*"):  # it has gained the promise; with so few rows, by exact search
        assert np.array_equal(np.diff(hits.offsets), (truth <= radius).sum(axis=1))
        assert set(expected["hit_ids"]) <= set(hits.ids)
    else:
        assert np.array_equal(hits.offsets, expected["hit_offsets"])
        assert np.array_equal(hits.ids, expected["hit_ids"])
    distances, nearest = index.knn_search(queries, 5, n_probes=index.n_cells)
    brute.assert_nearest(distances, np.searchsorted(ids, nearest), truth, index.metric)
    assert index.add(queries[0]).tolist() == [expected["next_id"]]


def test_a_planned_index_of_version_1_gains_the_promise_for_every_call(mmap, tmp_path, monkeypatch):
    rows, queries = topics(8_000, dim=160)[0], topics(800, seed=1, dim=160)[0]
    with plans.approximate():
        index = kmlsh.Index.build(rows)
    options, arrays = index._parts()
    del options["for_nearest"], options["for_within"], options["margin"], arrays["table0.sketches"]
    options["plan"]["typical_radius"] = options["plan"].pop("few_rows")
    with monkeypatch.context() as patch:
        patch.setattr(container, "FORMAT_VERSION", 1)
        container.write_container(tmp_path / "old", options | {"reach": 0.01}, arrays)
    loaded = kmlsh.Index.load(tmp_path / "old", mmap=mmap)
    assert np.array_equal(loaded.cells(queries), index.cells(queries))
    assert (loaded.recall.exact, loaded.recall.low > 0.92) == (False, True)
    for asked in (queries, (queries + queries[::-1]) / 2):
        found = loaded.knn_search(asked, 10).distances
        assert 0.93 < brute.knn_recall(found, brute.true_distances(asked, rows)) < 1


def test_the_current_format_has_fixtures():
    assert len(list(FIXTURES.glob(f"v{container.FORMAT_VERSION}/*.kmlsh"))) >= 4
