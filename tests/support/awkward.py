"""Values that break neighbour libraries, for every entry point to be tried on."""

import numpy as np

from support.data import blobs

ROWS = 160
NORMAL = blobs(ROWS, dtype=np.float64)
SMALL_INTEGERS = np.random.default_rng(0).integers(0, 6, (ROWS, 12))
HALF = np.arange(ROWS)[:, None] % 2 == 0
AWKWARD = {
    "plain": NORMAL.astype(np.float32),
    "shifted": NORMAL + 1e6,
    "shifted float32": (NORMAL + 1e6).astype(np.float32),
    "two far groups": NORMAL + 1e9 * HALF,
    "one huge column": NORMAL * [1e6, *[1] * 11],
    "one far row": np.vstack([NORMAL, NORMAL[:1] * 1e30]),
    "tiny": NORMAL * 1e-200,
    "huge": NORMAL * 1e140,
    "close float64": 1 + NORMAL * 1e-10,
    "close int64": SMALL_INTEGERS + 2**45,
    "half identical": np.where(HALF, NORMAL[0], NORMAL),
    "three distinct": NORMAL[np.arange(ROWS) % 3],
    "all identical": np.ones((ROWS, 12)),
    "zero vectors": NORMAL * (np.arange(ROWS)[:, None] % 20 > 0),
    "one column": NORMAL[:, :1],
}
