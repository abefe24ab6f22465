"""Saving and loading, and files that are cut short, altered or old."""

import json
import os
import pickle
import signal
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import kmlsh
from kmlsh._index import container
from support import brute, entries, plans
from support.data import blobs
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
        lambda: index.remove(index.ids[:20]),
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
    entries.build("planned", np.vstack([X, X[:30]])).save(folder / "copies")
    return folder


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@settings(max_examples=150)
@given(kind=st.sampled_from([*entries.INDEXES, "copies"]), seed=st.integers(0, 2**32))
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
    for key in options.get("links", ()):
        wrong = ("a", None, -1, 0, float("nan"), 1e300)
        variants += [(options | {"links": options["links"] | {key: v}}, arrays) for v in wrong]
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
    if index.recall and path.parent.name in ("v1", "v2"):  # so few rows are not worth linking
        assert np.array_equal(np.diff(hits.offsets), (truth <= radius).sum(axis=1))
        assert set(expected["hit_ids"]) <= set(hits.ids)
    else:
        assert np.array_equal(hits.offsets, expected["hit_offsets"])
        assert np.array_equal(hits.ids, expected["hit_ids"])
    if "nearest" in expected:
        assert np.array_equal(index.knn_search(queries, 5).ids, expected["nearest"])
        assert (index._snapshot.links is None) == (not index.recall or index.recall.exact)
    distances, nearest = index.knn_search(queries, 5, n_probes=index.n_cells)
    brute.assert_nearest(distances, np.searchsorted(ids, nearest), truth, index.metric)
    assert index.add(queries[0]).tolist() == [expected["next_id"]]


@pytest.mark.parametrize("version", ["v1", "v2"])
def test_an_earlier_planned_index_is_linked_as_it_loads(version, mmap, tmp_path):
    path = FIXTURES / version / "planned.kmlsh"
    expected = np.load(path.with_suffix(".npz"))
    with plans.approximate(), pytest.warns(UserWarning, match="linked on loading; save it again"):
        index = kmlsh.Index.load(path, mmap=mmap)
    assert np.array_equal(index.cells(expected["queries"]), expected["cells"])
    assert np.array_equal(index.vectors(expected["ids"]), expected["vectors"])
    queries = blobs(300, 10, seed=2)
    found = index.knn_search(queries, 10)
    truth = brute.true_distances(queries, expected["vectors"], "cosine")
    assert 0.88 < brute.knn_recall(found.distances, truth, "cosine") < 1
    index.save(tmp_path / "again")
    with plans.approximate(), warnings.catch_warnings(action="error"):
        again = kmlsh.Index.load(tmp_path / "again", mmap=mmap)
    brute.assert_same(again.knn_search(queries, 10), found)
    assert again.add(queries[0]).tolist() == again.knn_search(queries[0], 1).ids[0].tolist()


def test_the_current_format_has_fixtures():
    assert len(list(FIXTURES.glob(f"v{container.FORMAT_VERSION}/*.kmlsh"))) >= 4
