from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from kmlsh import _native

pytest.register_assert_rewrite("support")

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared_data():
    """Other people's sample files, which are kept beside the checkout and never in it."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the folder of third-party sample files is absent")
    return folder


@pytest.fixture(params=_native.available_kernels())
def kernel(request):
    """Runs the test on each instruction set that this machine has."""
    before = _native.kernel()
    _native.use_kernel(request.param)
    yield request.param
    _native.use_kernel(before)


@pytest.fixture(params=["euclidean", "cosine", "chebyshev"])
def metric(request):
    return request.param
