"""SIFT descriptors of the desktop photographs in Debian."""

import re
from pathlib import Path

import numpy as np

from . import _fetch
from ._split import N_QUERIES, Split, first_occurrences

PACKAGES = [
    "mate-backgrounds",
    "plasma-workspace-wallpapers",
    "lomiri-wallpapers-16.04",
    "lomiri-wallpapers-20.04",
]
# Computer-drawn patterns, like the packages' PNG files. Each yields clumps of thousands of nearly
# equal descriptors, which would make up almost all the pairs within any radius.
DRAWINGS = ("Honeywave", "Infinite-Sea", "Shell")
N_BASE = 1_000_000
MOST_PER_PICTURE = 120_000
QUERY_PICTURE_STRIDE = 6
# A cap on each picture's share of the queries, so that one busy picture cannot supply them all.
MOST_QUERIES_PER_PICTURE = 2_500
N_DENSE_BASE = 10_000_000
GRID_STRIDE, GRID_SIZE = 7, 7 / 3  # windows of 14 pixels, which overlap by half
SMALLEST_SIDE = 256


def make(folder: Path) -> Split:
    return split_by_picture([describe(picture) for picture in _pictures(folder)])


def make_dense(folder: Path) -> Split:
    return split_by_picture([describe_grid(picture) for picture in _pictures(folder)], N_DENSE_BASE)


def _pictures(folder: Path) -> list[Path]:
    _fetch.require_modules("cv2")
    return one_resolution_each(_fetch.debian(PACKAGES, folder) / "usr/share")


def one_resolution_each(share: Path) -> list[Path]:
    """The largest file of each photograph under an unpacked /usr/share."""
    versions: dict[Path, list[Path]] = {}
    for path in [*share.glob("backgrounds/**/*"), *share.glob("wallpapers/*/contents/images/*")]:
        drawn = any(name in str(path.relative_to(share)) for name in DRAWINGS)
        if path.suffix == ".jpg" and not drawn and not path.is_symlink():
            # Versions differ only by a trailing size: 720x1440.jpg, Elephants_3840x2160.jpg.
            picture = path.parent / re.sub(r"_?\d+x\d+$", "", path.stem)
            versions.setdefault(picture, []).append(path)
    return sorted(max(paths, key=lambda path: path.stat().st_size) for paths in versions.values())


def describe(picture: Path) -> np.ndarray:
    """The picture's (n, 128) uint8 descriptors, sorted, as OpenCV's order depends on threads."""
    import cv2

    grey = cv2.imread(str(picture), cv2.IMREAD_GRAYSCALE)
    sift = cv2.SIFT.create(nfeatures=MOST_PER_PICTURE, contrastThreshold=0.01)
    descriptors = sift.detectAndCompute(grey, None)[1]
    if descriptors is None:
        return np.empty((0, 128), np.uint8)
    as_bytes = descriptors.astype(np.uint8).view("V128").ravel()
    return np.sort(as_bytes).view(np.uint8).reshape(-1, 128)


def describe_grid(picture: Path) -> np.ndarray:
    """Upright descriptors on a grid, at scales half an octave apart."""
    import cv2

    whole, sift, parts = cv2.imread(str(picture), cv2.IMREAD_GRAYSCALE), cv2.SIFT.create(), []
    scale = 1.0
    while min(whole.shape) * scale >= SMALLEST_SIDE:
        grey = cv2.resize(whole, None, fx=scale, fy=scale, interpolation=cv2.INTER_AREA)
        ys, xs = (range(GRID_STRIDE, side - GRID_STRIDE, GRID_STRIDE) for side in grey.shape)
        points = [cv2.KeyPoint(x, y, GRID_SIZE, 0) for y in ys for x in xs]
        parts.append(sift.compute(grey, points)[1].astype(np.uint8))
        scale /= 2**0.5
    return np.concatenate(parts)


def split_by_picture(
    pictures: list[np.ndarray], n_base: int = N_BASE, n_queries: int = N_QUERIES
) -> Split:
    """Distinct base and query rows, such that no picture gives rows to both."""
    rng = np.random.default_rng(0)
    base = np.concatenate([p for i, p in enumerate(pictures) if i % QUERY_PICTURE_STRIDE])
    queries = np.concatenate(
        [rng.permutation(p)[:MOST_QUERIES_PER_PICTURE] for p in pictures[::QUERY_PICTURE_STRIDE]]
    )
    rows = np.concatenate([base, queries])
    distinct = first_occurrences(rows)
    base_rows, query_rows = distinct[distinct < len(base)], distinct[distinct >= len(base)]
    if len(base_rows) < n_base or len(query_rows) < n_queries:
        raise _fetch.FetchError(
            f"the pictures gave {len(base_rows):,} base and {len(query_rows):,} query "
            f"descriptors, but {n_base:,} and {n_queries:,} are needed"
        )
    return rows[rng.permutation(base_rows)[:n_base]], rows[rng.permutation(query_rows)[:n_queries]]
