"""Real vectors for the benchmarks, examples and tests. See README.md beside this file."""

from ._catalogue import NAMES, Dataset, cache_folder, load
from ._fetch import FetchError
from ._patches import photo_patches

__all__ = ["NAMES", "Dataset", "FetchError", "cache_folder", "load", "photo_patches"]
