import numpy as np
import pytest
from sklearn.datasets import load_digits
from threadpoolctl import threadpool_limits

from datasets import photo_patches


@pytest.fixture(autouse=True, scope="module")
def serial_references():
    """scikit-learn's OpenMP threads spin while they wait, which is very slow on a busy machine."""
    with threadpool_limits(1):
        yield


def jittered(rows):
    """Without tied distances, every exact search gives the same neighbours."""
    return rows + np.random.default_rng(0).uniform(-0.4, 0.4, rows.shape)


@pytest.fixture(scope="session")
def digits():
    X, y = load_digits(return_X_y=True)
    return jittered(X[:500]), y[:500]


@pytest.fixture(scope="session")
def patches():
    """Real rows, enough to be searched through tables and not by brute force."""
    return jittered(photo_patches(5_000, n_queries=0, side=3).base)


@pytest.fixture(scope="session")
def clouds():
    """Overlapping clusters, where pruning fails and so the planned search is approximate."""
    rng = np.random.default_rng(1)
    centres = rng.normal(size=(150, 32))
    spread = rng.uniform(0.4, 0.8, (16_000, 1))
    return centres[rng.integers(150, size=16_000)] + spread * rng.normal(size=(16_000, 32))
