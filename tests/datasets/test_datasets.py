import gzip
import struct

import numpy as np
import pytest
from sklearn.datasets import load_sample_images

import datasets
from datasets import _catalogue, _fetch, _sift, _sources, _split


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("KMLSH_DATA_CACHE", str(tmp_path))
    return tmp_path


def use_maker(monkeypatch, make):
    monkeypatch.setitem(_catalogue.RECIPES, "cities", _catalogue.Recipe(make, "euclidean", "test"))


def as_set(rows):
    return {row.tobytes() for row in rows}


def test_a_set_is_made_once_and_leaves_only_its_two_files(cache, monkeypatch):
    calls = []

    def make(folder):
        calls.append(folder)
        (folder / "download.deb").touch()
        return np.eye(3), np.ones((1, 3))

    use_maker(monkeypatch, make)
    datasets.load("cities")
    data = datasets.load("cities")
    assert len(calls) == 1
    assert (data.base.tolist(), data.queries.tolist()) == (np.eye(3).tolist(), [[1, 1, 1]])
    assert sorted(p.name for p in cache.iterdir()) == ["cities.base.npy", "cities.queries.npy"]


@pytest.mark.parametrize(("name", "client"), [("fashion", "apt-get"), ("glove100", "npm")])
def test_a_missing_client_is_named_and_leaves_nothing(cache, monkeypatch, name, client):
    monkeypatch.setenv("PATH", str(cache))
    with pytest.raises(datasets.FetchError, match=f"`{client}`, which is not on PATH"):
        datasets.load(name)
    assert list(cache.iterdir()) == []


def test_a_failing_client_is_quoted(cache, tmp_path_factory, monkeypatch):
    client = tmp_path_factory.mktemp("bin") / "apt-get"
    client.write_text("#!/bin/sh\necho 'no such package' >&2\nexit 100\n")
    client.chmod(0o755)
    monkeypatch.setenv("PATH", str(client.parent))
    with pytest.raises(datasets.FetchError, match=r"no such package\nRun `apt-get update`"):
        datasets.load("fashion")


def test_a_missing_library_is_named():
    with pytest.raises(datasets.FetchError, match="needs not_a_module: run `pip install"):
        _fetch.require_modules("numpy", "not_a_module")


def test_an_unknown_name_lists_the_known():
    with pytest.raises(ValueError, match=r"fashion, sift.*got 'mnist'"):
        datasets.load("mnist")


def test_a_damaged_cache_file_says_what_to_do(cache):
    for part in ("base", "queries"):
        (cache / f"sift.{part}.npy").touch()
    with pytest.raises(ValueError, match=r"sift\.base\.npy is damaged.*delete it"):
        datasets.load("sift")


def test_holding_out_divides_the_rows():
    base, queries = _split.hold_out(np.arange(50)[:, None], n_queries=7)
    assert len(queries) == 7
    assert sorted([*base.ravel(), *queries.ravel()]) == list(range(50))


def test_idx_images_are_read_row_by_row(tmp_path):
    path = tmp_path / "images.gz"
    path.write_bytes(gzip.compress(struct.pack(">4I", 2051, 2, 1, 3) + bytes(range(6))))
    assert _sources.read_idx_images(path).tolist() == [[0, 1, 2], [3, 4, 5]]


def test_glosses_leave_out_the_licence(tmp_path):
    for part in ("noun", "verb", "adj", "adv"):
        (tmp_path / f"data.{part}").write_text(f"  1 Licence\n0001 03 n 01 x 0 | a {part}  \n")
    assert _sources.read_glosses(tmp_path) == ["a noun", "a verb", "a adj", "a adv"]


def test_only_the_largest_version_of_each_photograph_is_used(tmp_path):
    sizes = {
        "backgrounds/Lake.jpg": 1,
        "backgrounds/Lake_800x600.jpg": 9,
        "backgrounds/Logo.png": 9,
        "wallpapers/Hill/contents/images/10x10.jpg": 1,
        "wallpapers/Hill/contents/images/20x20.jpg": 4,
        "wallpapers/Hill/contents/screenshot.jpg": 9,
        "wallpapers/Shell/contents/images/20x20.jpg": 4,
    }
    for name, size in sizes.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_bytes(bytes(size))
    chosen = _sift.one_resolution_each(tmp_path)
    assert [path.name for path in chosen] == ["Lake_800x600.jpg", "20x20.jpg"]


def test_sift_queries_come_from_other_pictures_and_nothing_repeats():
    in_every_picture = [99, 99]
    pictures = [
        np.array([[picture, row] for row in range(5)] + [in_every_picture], np.uint8)
        for picture in range(12)
    ]
    base, queries = _sift.split_by_picture(pictures, n_base=51, n_queries=10)
    assert len(as_set(base) | as_set(queries)) == 61
    assert not set(base[:, 0]) & set(queries[:, 0])
    with pytest.raises(datasets.FetchError, match="gave 51 base and 10 query"):
        _sift.split_by_picture(pictures, n_base=52, n_queries=10)


def test_photo_patches_are_distinct_and_repeatable():
    data = datasets.photo_patches(3_000, n_queries=200)
    assert (data.base.shape, data.queries.shape) == ((3_000, 48), (200, 48))
    assert len(as_set(data.base) | as_set(data.queries)) == 3_200
    np.testing.assert_array_equal(data.base, datasets.photo_patches(3_000, n_queries=200).base)


def test_photo_patches_of_one_pixel_are_the_photographs_colours():
    colours = as_set(np.stack(load_sample_images().images).reshape(-1, 3))
    assert as_set(datasets.photo_patches(2_000, side=1).base) <= colours
    with pytest.raises(ValueError, match=f"only {len(colours):,} distinct patches"):
        datasets.photo_patches(600_000, side=1)
