import csv
import io
import json
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kmlsh import knn_join
from kmlsh._cli import outputs
from kmlsh._cli.flags import Run
from kmlsh._cli.outputs import Named, Output

FORMATS = ["csv", "tsv", "jsonl", "parquet"]


def read_back(path):
    path = Path(path)
    if path.suffix == ".parquet":
        return pq.read_table(path).to_pylist()
    text = path.read_bytes().decode()
    if path.suffix == ".jsonl":
        return [json.loads(line) for line in text.split("\n")[:-1]]
    delimiter = "," if path.suffix == ".csv" else "\t"
    return list(csv.DictReader(io.StringIO(text, newline=""), delimiter=delimiter))


@pytest.mark.parametrize("extension", FORMATS)
def test_every_format_holds_the_librarys_answer_to_the_bit(kmlsh, files, monkeypatch, extension):
    monkeypatch.setattr(outputs, "_ROWS_AT_A_TIME", 64)
    graph = knn_join(files[0], 2)
    assert kmlsh(f"join x.csv -k 2 -o out.{extension}").out == ""
    rows = read_back(f"out.{extension}")
    assert [float(row["distance"]) for row in rows] == graph.distances.ravel().tolist()
    assert [row["right_name"] for row in rows] == [f"x{row}" for row in graph.ids.ravel()]
    assert kmlsh(f"join x.csv -r 0 -o out.{extension}").status == 0
    assert read_back(f"out.{extension}") == []


def test_the_format_can_be_named(kmlsh, files):
    assert json.loads(kmlsh("outliers x.npy --top 1 --output-format jsonl").out).keys() == {
        "row",
        "score",
    }
    kmlsh("join x.npy -k 1 --output-format parquet -o pairs.out")
    kmlsh("join x.npy -k 1 -o PAIRS.PARQUET")
    assert pq.read_table("pairs.out") == pq.read_table("PAIRS.PARQUET")


@pytest.mark.parametrize("extension", FORMATS)
@given(st.lists(st.tuples(st.floats(allow_nan=False, allow_infinity=False), st.text())))
def test_any_number_and_name_reads_back(tmp_path, extension, rows):
    values, names = np.array([value for value, _ in rows]), [f"n{name}" for _, name in rows]
    path = tmp_path / f"out.{extension}"
    Output(str(path)).write({"value": values, "name": Named(names, np.arange(len(rows)))}, Run())
    written = read_back(path)
    assert [float(row["value"]) for row in written] == values.tolist()
    assert [row["name"] for row in written] == names


@pytest.mark.parametrize("extension", FORMATS)
def test_formulas_stay_text_in_spreadsheets_and_are_kept_elsewhere(kmlsh, extension):
    risky = ["=1+1", "+A1", "-2+3", "@SUM(A1)", "\t=1", "\r=1", " =1", '=HYPERLINK("a","b")']
    harmless = ["-1.5", "a=b", "a;=1", "a\n=1"]
    np.savez("n.npz", vectors=np.eye(12), names=risky + harmless)
    assert kmlsh(f"dedup n.npz --name-column names -r 0 --all -o out.{extension}").status == 0
    mark = "'" if extension in ("csv", "tsv") else ""
    names = [row["name"] for row in read_back(f"out.{extension}")]
    assert names == [mark + name for name in risky] + harmless
    if mark:
        assert b'"a;=1"' in Path(f"out.{extension}").read_bytes()


@pytest.mark.parametrize("extension", FORMATS)
def test_a_failure_in_mid_stream_leaves_the_old_file(tmp_path, extension):
    def batches():
        yield {"row": np.arange(5)}
        raise KeyboardInterrupt

    path = tmp_path / f"out.{extension}"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt):
        Output(str(path)).stream(batches(), Run())
    assert [entry.read_text() for entry in tmp_path.iterdir()] == ["old"]
