"""Real vectors that need no download: patches of scikit-learn's two sample photographs."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ._catalogue import Dataset
from ._split import first_occurrences

CREDIT = (
    "Patches of scikit-learn's sample photographs, from the Flickr pages of danielbuechele "
    "and vultilion (CC BY 2.0)"
)


def photo_patches(
    n_rows: int = 100_000, *, n_queries: int = 1_000, side: int = 4, seed: int = 0
) -> Dataset:
    """Distinct square colour patches, as uint8 rows of 3 * side * side values.

    Base and queries are disjoint random draws from the same two photographs, which hold about
    half a million distinct patches. `side=1` gives colours, of which there are fewer.
    """
    from sklearn.datasets import load_sample_images

    photos = np.stack(load_sample_images().images)
    if not 1 <= side <= 32:
        raise ValueError(f"side must be from 1 to 32; got {side}")
    if n_rows < 1 or n_queries < 0:
        raise ValueError(
            f"n_rows must be positive and n_queries not negative; got {n_rows} and {n_queries}"
        )
    windows = sliding_window_view(photos, (side, side), axis=(1, 2))
    places = np.random.default_rng(seed).permutation(np.prod(windows.shape[:3]))
    wanted = drawn = n_rows + n_queries
    while True:
        drawn *= 2
        patches = windows[np.unravel_index(places[:drawn], windows.shape[:3])]
        patches = patches.reshape(len(patches), -1)
        distinct = first_occurrences(patches)
        if len(distinct) >= wanted:
            rows = patches[distinct[:wanted]]
            return Dataset("photo_patches", rows[n_queries:], rows[:n_queries], "euclidean", CREDIT)
        if drawn >= len(places):
            raise ValueError(
                f"n_rows + n_queries is {wanted:,}, but the photographs hold only "
                f"{len(distinct):,} distinct patches of side {side}"
            )
