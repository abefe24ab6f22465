"""The examples in the manual and in the help pages do what they show."""

import inspect
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from kmlsh import __version__, read_vectors
from kmlsh._cli.app import _COMMANDS

ROOT = Path(__file__).parents[2]


def blocks(language, *pages):
    text = "".join((ROOT / page).read_text(encoding="utf-8") for page in pages)
    return "".join(re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL))


@pytest.fixture
def example_files(kmlsh):
    exec(blocks("python", "docs/tasks.md"), names := {})
    np.save("vectors.npy", names["X"][:1500])
    np.save("queries.npy", names["X"][1500:])
    np.savez("both.npz", train=names["X"][:1500], test=names["X"][1500:])


def test_the_readme(kmlsh, example_files):
    lines = re.findall(r"^kmlsh ([^#\n]*)", blocks("sh", "README.md"), re.MULTILINE)
    assert lines
    assert [kmlsh(line).status for line in lines] == [0] * len(lines)


def test_scaling_out(kmlsh, example_files):
    distributed = pytest.importorskip("distributed")
    Path("vectors").mkdir()
    Path("vectors.npy").rename("vectors/0.npy")
    local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    with distributed.LocalCluster(n_workers=1, processes=False, **local) as cluster:
        lines = re.sub(r"tcp://\S+", cluster.scheduler_address, blocks("sh", "docs/scaling-out.md"))
        for line in lines.splitlines():
            done = kmlsh(line.removeprefix("kmlsh "))
            assert done.status == 0, done.err
    assert len(pd.read_parquet("graph")) == 15_000


def test_the_manual(kmlsh, example_files):
    examples = blocks("console", "docs/tasks.md", "docs/command-line.md").split("$ kmlsh ")[1:]
    assert {example.split()[0] for example in examples} == set(_COMMANDS)
    for example in examples:
        line, _, shown = example.partition("\n")
        done = kmlsh(line)
        assert done.status == 0, done.err
        # Times, what k-means finds, and a float's last digits differ between machines.
        varying = r"[\d.]+ s\b.*|[\d,]+ hits|about \d+%|(?<=\.\d{8})\d+"
        printed = re.sub(varying, "#", done.out + done.err).splitlines()
        assert set(re.sub(varying, "#", shown).splitlines()) - {"..."} <= set(printed), line


@pytest.mark.parametrize("command", ["", *_COMMANDS])
def test_the_help_pages(kmlsh, example_files, command):
    Path("old.txt").write_text("7\n")
    kmlsh("build vectors.csv -o index.kmlsh")
    examples = re.findall(r"^    kmlsh (.*)", kmlsh(f"{command} --help").out, re.MULTILINE)
    assert len(examples) >= 2
    # These two are slow, and have tests of their own.
    for line in (line for line in examples if "--workers" not in line and ".html" not in line):
        done = kmlsh(line)
        assert done.status == 0, done.err


@pytest.mark.parametrize("command", sorted(set(_COMMANDS) - {"model", "remove", "contains"}))
def test_every_reading_option_is_a_flag(kmlsh, command):
    page = kmlsh(f"{command} --help").out
    for name in list(inspect.signature(read_vectors).parameters)[1:]:
        assert f"\n  --{name.replace('_', '-')} " in page


def test_the_version_and_the_bare_command(kmlsh):
    assert kmlsh("--version") == (0, f"kmlsh {__version__}\n", "")
    assert kmlsh("") == kmlsh("--help")
