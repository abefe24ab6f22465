"""What is public keeps working for good, so a change to it has to be made on purpose."""

import importlib
import subprocess
import sys
from pathlib import Path

import pytest

from docs import make_api
from kmlsh._cli.app import _parser

PINNED = Path(__file__).with_name("public_api.txt")


def offered():
    lines = [path + rest for path, rest, _, _ in make_api.entries()]
    for name, command in _parser(None).commands.items():
        for parameter in command.params:
            lines += [
                f"kmlsh {name} {flag}" for flag in (*parameter.opts, *parameter.secondary_opts)
            ]
    return lines


def test_names_signatures_and_flags_are_the_pinned_ones():
    assert sorted(offered()) == sorted(PINNED.read_text().splitlines())


@pytest.mark.parametrize("name", make_api.MODULES)
def test_nothing_is_public_by_accident(name):
    module = importlib.import_module(name)
    visible = {attribute for attribute in vars(module) if not attribute.startswith("_")}
    submodules = {public.rpartition(".")[2] for public in make_api.MODULES[1:]}
    assert visible - submodules == set(module.__all__)


def test_the_reference_page_is_current():
    assert make_api.PAGE.read_text() == make_api.page()


def test_importing_loads_no_heavy_library():
    script = "import sys, kmlsh; print(*{name.partition('.')[0] for name in sys.modules})"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    heavy = {"scipy", "sklearn", "faiss", "pyarrow", "matplotlib", "mpmath", "rich", "dask", "h5py"}
    assert "numpy" in loaded
    assert not heavy.intersection(loaded)
