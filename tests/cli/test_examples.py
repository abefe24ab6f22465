"""The examples in the manual and in the help pages do what they show."""

import inspect
import re
from pathlib import Path

import pytest

from kmlsh import __version__, read_vectors
from kmlsh._cli.app import _COMMANDS

MANUAL = (Path(__file__).parents[2] / "docs" / "command-line.md").read_text(encoding="utf-8")


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", MANUAL, re.DOTALL)


@pytest.fixture
def example_files(kmlsh):
    exec(blocks("python")[0], {})


def test_the_manual(kmlsh, example_files):
    examples = "".join(blocks("console")).split("$ kmlsh ")[1:]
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


@pytest.mark.parametrize("command", sorted(set(_COMMANDS) - {"model", "remove"}))
def test_every_reading_option_is_a_flag(kmlsh, command):
    page = kmlsh(f"{command} --help").out
    for name in list(inspect.signature(read_vectors).parameters)[1:]:
        assert f"\n  --{name.replace('_', '-')} " in page


def test_the_version_and_the_bare_command(kmlsh):
    assert kmlsh("--version") == (0, f"kmlsh {__version__}\n", "")
    assert kmlsh("") == kmlsh("--help")
