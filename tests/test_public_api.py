"""What is public keeps working for good, so a change to it has to be made on purpose."""

import ast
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


def parameters(line):
    """A line's name, its positional parameters, and its keyword-only ones, with their defaults."""
    name, bracket, rest = line.partition("(")
    if not bracket:
        return name, [], set()
    given = ast.parse(f"def f({rest}: pass").body[0].args
    positional = [a.arg for a in given.args]
    defaults = [None] * (len(positional) - len(given.defaults)) + [
        *map(ast.unparse, given.defaults)
    ]
    named = zip(given.kwonlyargs, given.kw_defaults, strict=True)
    return (
        name,
        list(zip(positional, defaults, strict=True)),
        {(a.arg, default and ast.unparse(default)) for a, default in named},
    )


def still_works(released, current):
    """Only optional keywords may have been added, and positional parameters made optional."""
    (name, old, old_named), (new_name, new, new_named) = parameters(released), parameters(current)
    required = {parameter for parameter, default in old if default is None}
    new = [(parameter, None if parameter in required else default) for parameter, default in new]
    return (
        (name, old) == (new_name, new)
        and old_named <= new_named
        and all(d for _, d in new_named - old_named)
    )


def test_everything_offered_is_pinned():
    assert set(offered()) <= set(PINNED.read_text().splitlines())


def test_everything_pinned_still_works():
    current = {line.partition("(")[0]: line for line in offered()}
    for line in PINNED.read_text().splitlines():
        assert line in current.values() or still_works(line, current[line.partition("(")[0]])


@pytest.mark.parametrize(
    ("current", "works"),
    [
        ("f(a, b=1, *, c=2, d=None)", True),
        ("f(a=None, b=1, *, c=2)", True),
        ("f(a, b, *, c=2)", False),
        ("f(a, b=1, *, c=2, d)", False),
        ("f(a, b=1, *, c=3)", False),
        ("f(b=1, a=0, *, c=2)", False),
        ("f(a, b=1)", False),
    ],
)
def test_only_new_optional_keywords_count_as_compatible(current, works):
    assert still_works("f(a, b=1, *, c=2)", current) == works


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
