import importlib.util
import os
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

if build := os.environ.get("KMLSH_BUILD"):  # see the Makefile
    (library,) = Path(build, "kmlsh").glob("_native*.so")
    spec = importlib.util.spec_from_file_location("kmlsh._native", library.absolute())
    sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(sys.modules[spec.name])

from kmlsh import _native

assert not build or Path(_native.__file__).samefile(library)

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

METRICS = ("euclidean", "cosine", "chebyshev")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Of a test whose metrics take turns, each case is quick with one and heavy with the rest."""
    turns = {}
    for item in items:
        if item.get_closest_marker("metrics_take_turns"):
            metric = item.callspec.params["metric"]
            turn = turns.setdefault(item.nodeid.replace(metric, ""), len(turns))
            if metric != METRICS[turn % len(METRICS)]:
                item.add_marker("heavy")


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


@pytest.fixture(params=METRICS)
def metric(request):
    return request.param
