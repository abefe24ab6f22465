import re
import runpy
import sys
from pathlib import Path

import pytest
from matplotlib.image import imread

EXAMPLES = sorted((Path(__file__).parents[1] / "examples").glob("*.py"))


@pytest.mark.parametrize("script", EXAMPLES, ids=lambda script: script.stem)
def test_example_finds_something_and_draws_it(script, tmp_path, monkeypatch, capsys):
    picture = tmp_path / "picture.png"
    monkeypatch.setattr(sys, "argv", [str(script), str(picture)])
    runpy.run_path(str(script), run_name="__main__")
    found = re.match(r"(\d+) (groups|clusters|outliers) .*; recall ", capsys.readouterr().out)
    assert int(found[1]) >= 10
    assert imread(picture)[..., :3].std() > 0.1
