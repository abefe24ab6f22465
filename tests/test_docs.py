import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import kmlsh

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def examples_in(page):
    """Those that need UMAP or scanpy run in test_handoffs.py."""
    blocks = re.findall(r"^```python\n(.*?)^```", page.read_text(), re.S | re.M)
    return "\n".join(block for block in blocks if not re.search("import.*(umap|scanpy)", block))


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES[1:] if examples_in(page) and page.name != "scaling-out.md"],
    ids=lambda page: page.name,
)
@pytest.mark.filterwarnings("error::kmlsh.RecallWarning")
def test_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    rows = (f"p{row},{row},{row % 7},0.5,{row % 2}\n" for row in range(1_200))
    Path("products.csv").write_text("id,x,y,z,label\n" + "".join(rows))
    kmlsh.Index.build(np.eye(3)).save("index.kmlsh")
    exec(compile(examples_in(page), page, "exec"), {})
    shown = re.findall(r"^print.*\n# (.*)", examples_in(page), re.M)
    assert set(shown) <= set(capsys.readouterr().out.splitlines())


@pytest.mark.filterwarnings("error::kmlsh.RecallWarning")
def test_the_readme_says_what_its_examples_print(capsys):
    text = PAGES[0].read_text()
    exec(examples_in(PAGES[0]), {})
    *tables, recall = capsys.readouterr().out.splitlines()
    shown = re.search(r"# measured: (.*)", text)[1]
    figures = [[float(x) for x in re.findall(r"0\.\d+", line)] for line in (recall, shown)]
    assert figures[0] == pytest.approx(figures[1], abs=0.01)
    _, measured, predicted = np.loadtxt(tables).T
    said = re.search(r"The model gives (.*) of each", text)[1]
    *stated, error = map(float, re.findall(r"0\.\d+", said))
    assert stated == predicted.round(2).tolist()
    assert np.abs(measured - predicted).max() <= error


def test_the_example_on_a_cluster_runs(tmp_path):
    pytest.importorskip("distributed")
    script = tmp_path / "example.py"
    script.write_text(examples_in(ROOT / "docs/scaling-out.md"))
    printed = subprocess.check_output([sys.executable, script], text=True, timeout=300)
    assert float(printed.split()[0]) > 0.9
    assert re.search(r"left +right +distance", printed)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\(([^):\s]+)\)", page.read_text()):
        path, _, anchor = target.partition("#")
        linked = page.parent / path if path else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
