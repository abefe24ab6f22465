import os
from pathlib import Path

import numpy as np
import pytest

from kmlsh import Index
from kmlsh._cli import joining
from kmlsh._cli.app import run
from kmlsh._files import source


@pytest.fixture
def bad_files(kmlsh, files):
    x = files[0]
    Index.build(x, recall=1).save("i.kmlsh")
    Index.build(x, recall=1, names=map(str, range(200))).save("named.kmlsh")
    Path("cut.kmlsh").write_bytes(Path("i.kmlsh").read_bytes()[:-100])
    Path("cut.npy").write_bytes(Path("x.npy").read_bytes()[:-100])
    Path("empty.kmlsh").touch(), Path("zero.parquet").touch()
    Path("cell.csv").write_text("x,y\n1,2\n3,4\n5,6\n7,oops\n")
    Path("ids.txt").write_text("1\nseven\n")
    Path("link.csv").symlink_to("x.csv")
    Path("parts").mkdir()
    np.save("narrow.npy", x[:, :3])
    np.savez("two.npz", a=x, b=x)


def contents():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


@pytest.mark.parametrize(
    ("line", "status", "words"),
    [
        ("join absent.csv -k 1 -o out.csv", 1, "absent.csv: No such file"),
        ("join 'a\nb\x1b.csv' -k 1", 1, r"a\nb\x1b.csv: No such file"),
        ("join cut.npy -k 1 -o out.csv", 1, "cut.npy: the header claims"),
        ("dedup cell.csv -r 1 -o out.csv", 1, "cell.csv: line 5"),
        ("info two.npz", 1, "--key"),
        ("join x.npy -k 200 -o out.csv", 1, "x.npy: -k is 200, but there are only 199 other rows"),
        ("outliers q.npy -k 30", 1, "q.npy: -k is 30"),
        ("search i.kmlsh q.npy -k 201", 1, "i.kmlsh: -k is 201"),
        ("join x.npy narrow.npy -k 1", 1, "narrow.npy has vectors of dimension 3"),
        ("search i.kmlsh narrow.npy", 1, "those in i.kmlsh have dimension 64"),
        ("add i.kmlsh narrow.npy", 1, "narrow.npy has vectors of dimension 3"),
        ("search cut.kmlsh q.npy -o out.csv", 1, "cut.kmlsh is truncated"),
        ("info empty.kmlsh", 1, "empty.kmlsh is empty"),
        ("search x.npy q.npy", 1, "x.npy is not a kmlsh index"),
        ("cluster i.kmlsh -r 1", 1, "i.kmlsh is an index"),
        ("remove i.kmlsh 1 200", 1, "i.kmlsh: the id 200 is not in the index"),
        (f"remove i.kmlsh {2**70}", 1, f"i.kmlsh: the id {2**70} is not in the index"),
        ("remove i.kmlsh --name 1", 1, "i.kmlsh: the index has no names"),
        ("remove named.kmlsh 1 --name nobody", 1, "named.kmlsh: no row is named 'nobody'"),
        ("remove i.kmlsh --ids-from ids.txt", 1, "ids.txt: line 2: 'seven' is not an id"),
        ("join x.npy -k 1 -o absent/out.csv", 1, "absent/out.csv: the folder absent does not"),
        ("build x.npy -o parts", 1, "parts: Is a directory"),
        ("model --dim 100 --recall 0.95", 1, "no number of tables"),
        ("join x.csv -k 1 -o ./x.csv", 2, "would overwrite the input x.csv"),
        ("join q.csv x.csv -k 1 -o link.csv", 2, "would overwrite the input x.csv"),
        ("build x.npy --queries q.npy -o q.npy", 2, "would overwrite the input q.npy"),
        ("report x.csv -o x.csv", 2, "would overwrite the input"),
        ("add i.kmlsh q.npy -o q.npy", 2, "would overwrite the input"),
        ("search i.kmlsh q.npy --output-format csv -o i.kmlsh", 2, "would overwrite the input"),
        ("join x.npy -k 1 -o out.xlsx", 2, "out.xlsx: -o must end in"),
        ("report x.npy -o out.pdf", 2, "out.pdf: -o must end in"),
        ("join x.npy -k 1 -r 1", 2, "--radius or -k, not both"),
        ("join x.npy -k 0", 2, "-k must be at least 1; got 0"),
        ("join x.npy -r nan", 2, "--radius must be zero or more; got nan"),
        ("join x.npy -k 1 --recall 95", 2, "--recall must be above 0 and at most 1; got 95"),
        ("join x.npy -k 1 --metric manhattan", 2, "manhattan"),
        ("join x.npy --raduis 1", 2, "--raduis"),
        ("join x.npy q.npy -k 1 --read-second --kye", 2, "--kye"),
        ("build x.npy --tables 2 --recall 0.9 -o j.kmlsh", 2, "--tables fixes"),
        ("build x.npy", 2, "-o"),
        ("report i.kmlsh --metric cosine", 2, "i.kmlsh was built with --metric euclidean"),
        ("report i.kmlsh --tables 3", 2, "i.kmlsh is an index already"),
        ("remove i.kmlsh", 2, "which rows"),
        ("model --dim 0", 2, "--dim must be greater than 0"),
        ("join parts -k 1 --memory-limit 1GB -o out", 2, "--workers N"),
        ("join parts -k 1 --workers 1", 2, "with -o"),
        ("join parts -k 1 --workers 1 -o out.csv", 2, "Parquet parts"),
        ("join parts --workers 1 -o out", 2, "--radius R or -k K"),
        ("join x.npy q.npy -k 1 --workers 1 -o out", 2, "no second file"),
        ("join absent.npy -k 1 --workers 1 -o out", 1, "absent.npy: No such file"),
        ("join x.csv -k 1 --columns p1 --columns p2", 2, "--columns can be given only once"),
        ("join x.csv -k 1 --quoting single", 1, "--quoting must be one of"),
        ("prune zero.parquet -r 0 -o out.parquet", 1, "zero.parquet: the file is empty"),
        ("jion", 2, "jion"),
    ],
)
def test_bad_input_is_one_line_and_changes_nothing(kmlsh, bad_files, line, status, words):
    before = contents()
    done = kmlsh(line)
    (message,) = done.err.splitlines()
    assert message.startswith("kmlsh: error: ")
    assert words in message
    assert (done.status, done.out) == (status, "")
    assert contents() == before


def test_a_nan_in_a_mapped_file_is_named_by_file_row_and_column(kmlsh, files, monkeypatch):
    monkeypatch.setattr(source, "MAPPED_FROM_BYTES", 1)
    vectors = files[0].copy()
    vectors[-1, 7] = np.nan
    np.save("nan.npy", vectors)
    assert "nan.npy has NaN at row 199, column 7" in kmlsh("join x.npy nan.npy -k 1").err


def test_a_result_too_large_is_refused_but_a_radius_join_streams(kmlsh, files, monkeypatch):
    monkeypatch.setenv("KMLSH_MAX_RESULT_BYTES", "100000")
    (message,) = kmlsh("join x.npy -k 100").err.splitlines()
    assert "x.npy: the result would hold about 20,000 entries" in message
    assert "kmlsh search" in message
    assert len(kmlsh("join x.npy -r 1000").rows) == 200 * 199 // 2


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
@pytest.mark.parametrize(
    "line", ["join x.npy -k 1", "join x.npy -k 9 --output-format parquet", "build x.npy"]
)
def test_a_full_disk_is_named(kmlsh, files, line):
    done = kmlsh(f"{line} -o /dev/full")
    assert (done.status, done.err) == (1, "kmlsh: error: /dev/full: No space left on device\n")


def test_a_traceback_is_shown_only_on_request(kmlsh, files, monkeypatch):
    monkeypatch.setattr(joining, "knn_join", lambda *_, **__: 1 / 0)
    (message,) = kmlsh("join x.npy -k 1").err.splitlines()
    assert "ZeroDivisionError" in message
    monkeypatch.setenv("KMLSH_TRACEBACK", "1")
    with pytest.raises(ZeroDivisionError):
        run(["join", "x.npy", "-k", "1"])
