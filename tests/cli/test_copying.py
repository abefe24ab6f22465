"""What goes into `prune` comes out, whatever the two formats."""

import csv
import json
import os
import threading
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyarrow import feather

from kmlsh import read_vectors
from kmlsh._files import source

ROWS = 4
VECTORS = [[row + 0.25, 0.1, -1e-7] for row in range(ROWS)]
OUTPUTS = ["parquet", "arrow", "csv", "tsv", "jsonl"]
DELIMITERS = {"csv": ",", "tsv": "\t"}
IDS = [
    ["2203.00010", "2203.00020", "1909.10000", "2203.00011"],
    ["007", "8", "9", "10"],
    ["+4917", "+4918", "+4919", "+4920"],
    ["12E3", "1e5", "3e2", "4E1"],
    ["1.9", "1.10", "1.1", "2.0"],
    ["NA", "null", "true", "nan"],
    ["1.250,5", "1,5", "-0", "1 000"],
    [str(10**25 + row) for row in range(ROWS)],
    [f"0.1234567890123456789{row}" for row in range(ROWS)],
]


def column_of(values):
    return st.lists(values, min_size=ROWS, max_size=ROWS)


COLUMNS = st.fixed_dictionaries(
    {
        "id": st.sampled_from([*IDS, [2**63 + 11, 1, 2, 3], [-5, 2**62 + 1, 0, 7]]),
        "paper": st.sampled_from(IDS),
        "about": column_of(st.text("ab1 ,;\t\"'\n\\é#=", max_size=6).map("t{}t".format)),
        "stars": column_of(st.integers(-(2**63), 2**63 - 1)),
        "score": column_of(st.floats(allow_nan=False, allow_infinity=False)),
        "embedding": st.just(VECTORS),
    }
)


def as_records(columns):
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def save(columns, path):
    kind = path.suffix[1:]
    arrays = {
        label: np.array(values, "u8" if 2**63 + 11 in values else None)
        for label, values in columns.items()
    }
    if kind in ("parquet", "arrow"):
        table = pa.table({label: list(a) if a.ndim > 1 else a for label, a in arrays.items()})
        (pq.write_table if kind == "parquet" else feather.write_feather)(table, path)
    elif kind in DELIMITERS:
        with path.open("w", newline="", encoding="utf-8") as file:
            rows = zip(*columns.values(), strict=True)
            csv.writer(file, delimiter=DELIMITERS[kind]).writerows([columns, *rows])
    elif kind == "jsonl":
        path.write_text("".join(json.dumps(record) + "\n" for record in as_records(columns)))
    elif kind == "json":
        path.write_text(json.dumps(columns))
    elif kind == "npz":
        np.savez(path, **arrays)
    else:
        with pytest.importorskip("h5py").File(path, "w") as file:
            for label, array in arrays.items():
                file[label] = array.astype(object) if array.dtype.kind == "U" else array


def load(path):
    """By other readers than kmlsh's."""
    kind = Path(path).suffix[1:]
    if kind in ("parquet", "arrow"):
        return (pq if kind == "parquet" else feather).read_table(path).to_pylist()
    with open(path, newline="", encoding="utf-8") as file:
        if kind == "jsonl":
            return [json.loads(line, parse_constant=pytest.fail) for line in file]
        return list(csv.DictReader(file, delimiter=DELIMITERS[kind]))


def column(path, label):
    return [record.get(label) for record in load(path)]


@pytest.mark.parametrize("output", OUTPUTS)
@pytest.mark.parametrize("kind", [*OUTPUTS, "json", "npz", "h5"])
@settings(max_examples=6)
@given(columns=COLUMNS, in_parts=st.booleans(), block_bytes=st.sampled_from([150, 1 << 20]))
def test_pruning_nothing_returns_every_value(
    kmlsh, monkeypatch, kind, output, columns, in_parts, block_bytes
):
    monkeypatch.setattr(source, "BLOCK_BYTES", block_bytes)
    save(columns, Path(f"0.{kind}"))
    save(columns | {"embedding": (-np.array(VECTORS)).tolist()}, Path(f"1.{kind}"))
    done = kmlsh(f"prune {'[01]' if in_parts else 0}.{kind} -r 0 -o out.{output}")
    assert (done.status, "warning" in done.err) == (0, False), done.err
    found = load(f"out.{output}")
    assert len(found) == ROWS * (1 + in_parts)
    own_labels = {"name": "id", "vector": "embedding"}  # of arrays, and of a JSON list of lists
    for record, expected in zip(found, as_records(columns), strict=False):
        record = {own_labels.get(label, label): value for label, value in record.items()}
        if output in DELIMITERS:
            expected = {label: str(value) for label, value in expected.items()}
        assert record == expected


@pytest.mark.parametrize(
    ("delimiter", "cells", "values"),
    [
        (";", ["1.250,5", "30,25", "-7,5"], [1250.5, 30.25, -7.5]),
        (";", ["1\u00a0250,5", "30,25", "\u22127,5"], [1250.5, 30.25, -7.5]),
        ("\t", ["1,250.5", "30.25", "7"], [1250.5, 30.25, 7]),
        (",", ["19.90", "5.00", "120.25"], [19.9, 5, 120.25]),
        (",", ["1.500000000000000000e+00", "1.000000000000000056e-01", "2e-05"], [1.5, 0.1, 2e-5]),
    ],
)
@pytest.mark.parametrize("flags", ["", "--columns y,z"], ids=["coordinate", "bystander"])
def test_numbers_in_text_become_numbers(kmlsh, delimiter, cells, values, flags):
    rows = [["id", "x", "y", "z"], *([f"a{i}", cell, str(i), "0"] for i, cell in enumerate(cells))]
    Path("t.csv").write_text("".join(delimiter.join(row) + "\n" for row in rows), "utf-8")
    for output in "c.parquet", "c.jsonl":
        kmlsh(f"prune t.csv -r 0 -o {output} {flags}")
        assert column(output, "x") == values
        assert list(map(repr, column(output, "y"))) == ["0", "1", "2"]


@pytest.mark.parametrize("output", ["c.csv", "c.tsv", "c.parquet", "c.jsonl"])
@pytest.mark.parametrize("gap", ["", "e,,1.5\n"])
def test_a_total_does_not_become_a_row(kmlsh, output, gap):
    rows = f"a,1.5,2.5\nb,1.5,2.5\n# later\nc,4.5,1.5\n{gap}"
    Path("t.csv").write_text(f"id,x,y\n{rows}Total,7.5,{8 if gap else 6.5}\n")
    assert kmlsh(f"prune t.csv -r 0 --skip-incomplete -o {output}").status == 0
    assert [name for name in column(output, "id") if name != "# later"] == ["a", "c", *gap[:1]]


def test_json_keeps_what_no_column_type_holds(kmlsh, monkeypatch):
    monkeypatch.setattr(source, "BLOCK_BYTES", 300)
    columns = {
        "id": [1, 2, 3, 2**63 + 11],
        "big": [-1, 2, 3, 10**30],
        "empty": [{}] * 4,
        "meta": [{}, {"a": 1}, {"b": "x"}, {"b": "y", "a": 2}],
        "mixed": [True, 1.5, "x", [1]],
        "embedding": VECTORS,
    }
    records = as_records(columns)
    records[1]["only"] = None
    Path("t.json").write_text(json.dumps({"points": records}))
    for output in "c.jsonl", "c.parquet":
        assert kmlsh(f"prune t.json -r 0 -o {output}").status == 0
    assert load("c.jsonl") == records
    table = pq.read_table("c.parquet").to_pydict()
    assert (table["id"], table["big"], table["empty"]) == (
        columns["id"],
        columns["big"],
        ["{}"] * 4,
    )
    assert (table["meta"][3], table["mixed"]) == ({"a": 2, "b": "y"}, ["true", "1.5", "x", "[1]"])


def test_the_columns_of_a_frames_json_and_the_fields_of_a_map(kmlsh):
    pd.DataFrame({"shop": list("aabb"), "embedding": [VECTORS[0]] * 4}).to_json("t.json")
    kmlsh("prune t.json -r 0 --by shop -o c.csv")
    assert column("c.csv", "shop") == ["a", "b"]
    Path("t.json").write_text(json.dumps({"embeddings": VECTORS, "about": {"n": [5, 6, 7, 8]}}))
    kmlsh("prune t.json -r 0 -o c.jsonl")
    assert column("c.jsonl", "about.n") == [5, 6, 7, 8]
    by_key = {f"k{i}": {"name": f"n{i}", "vector": v} for i, v in enumerate(VECTORS)}
    Path("t.json").write_text(json.dumps(by_key))
    kmlsh("prune t.json -r 0 -o c.jsonl")
    assert load("c.jsonl")[0] == {"name": "k0", "name_1": "n0", "vector": VECTORS[0]}


def test_json_gets_null_for_nan_and_both_of_two_columns_with_one_label(kmlsh):
    table = pa.table([[np.nan, 1], [{"x": [np.inf]}] * 2, VECTORS[:2]], ["a", "a", "embedding"])
    feather.write_feather(table, "t.arrow")
    assert "null for 3 values" in kmlsh("prune t.arrow -r 0 -o c.jsonl").err
    assert load("c.jsonl")[0] == {"a": None, "a_1": {"x": [None]}, "embedding": VECTORS[0]}


@pytest.mark.parametrize("output", OUTPUTS)
def test_the_types_of_polars(kmlsh, output):
    kinds = list("abba")
    pl.DataFrame(
        {
            "embedding": [*VECTORS[:3], VECTORS[0]],
            "kind": pl.Series(kinds, dtype=pl.Categorical),
            "level": pl.Series(kinds, dtype=pl.Enum(["a", "b"])),
            "tags": pl.Series([[kind] for kind in kinds], dtype=pl.List(pl.Categorical)),
            "inner": [{"text": kind, "raw": b"\0"} for kind in kinds],
        }
    ).write_ipc("t.arrow")
    done = kmlsh(f"prune t.arrow -r 0 --by kind -o c.{output}")
    assert done.status == 0, done.err
    assert column(f"c.{output}", "kind") == column(f"c.{output}", "level") == kinds[:3]
    assert column(f"c.{output}", "tags")[1] in (["b"], '["b"]')


def test_arrays_beside_the_vectors_serve_the_rules_or_are_missed(kmlsh):
    rows = np.array([[np.nan, 1], [1, 2], [1, 2], [1, 2]])
    np.savez("t.npz", X=rows, y=[0, 0, 0, 1], score=[1.5, 1, 2, 0], mean=[0.5, 0.5])
    done = kmlsh("prune t.npz -r 0 --by y --keep largest:score --skip-incomplete -o c.parquet")
    assert "warning: c.parquet lacks mean" in done.err
    assert column("c.parquet", "score") == [1.5, 2, 0]


def test_a_table_without_a_header_gets_none(kmlsh):
    for number in 0, 1:
        np.savetxt(f"{number}.csv", np.array(VECTORS) + 9 * number, delimiter=",")
    kmlsh("prune [01].csv -r 0 -o c.tsv")
    assert np.loadtxt("c.tsv")[:ROWS].tolist() == VECTORS


@pytest.mark.parametrize("kind", ["csv", "parquet"])
def test_a_table_can_come_through_a_pipe(kmlsh, kind):
    save({"id": list("abcd"), "embedding": VECTORS}, path := Path(f"t.{kind}"))
    os.mkfifo("pipe")
    writer = threading.Thread(target=Path("pipe").write_bytes, args=[path.read_bytes()])
    writer.start()
    kmlsh("prune pipe -r 1 -o c.jsonl")
    writer.join()
    assert column("c.jsonl", "id") == ["a", "c"]
    assert sorted(os.listdir()) == ["c.jsonl", "pipe", path.name]


@pytest.mark.parametrize("kind", ["parquet", "csv", "npy"])
def test_the_columns_in_folder_names(kmlsh, kind):
    for folder in (
        "lang=en/year=2020",
        "lang=a%2Fb/year=2021",
        "lang=en/year=__HIVE_DEFAULT_PARTITION__",
    ):
        Path("t", folder).mkdir(parents=True)
        path = Path("t", folder, f"part.{kind}")
        np.save(path, VECTORS[:2]) if kind == "npy" else save(
            {"x": [0.5, 1.5], "y": [0.5] * 2}, path
        )
    assert read_vectors("t").vectors.shape[1] == (3 if kind == "npy" else 2)
    assert kmlsh("prune t -r 0 --by lang --keep largest:year -o c.parquet").status == 0
    assert column("c.parquet", "lang") == ["a/b", "a/b", "en", "en"]
    assert column("c.parquet", "year") == [2021, 2021, 2020, 2020]


def test_the_names_of_files_and_the_index_of_slices_are_kept(kmlsh):
    frame = pd.DataFrame({"embedding": VECTORS})
    for row, vector in enumerate(VECTORS):
        np.save(f"photo{row}.npy", vector)
    frame[:2].to_parquet("0.parquet"), frame[3:].to_parquet("1.parquet")
    kmlsh("prune 'photo*.npy' -r 1 -o c.csv"), kmlsh("prune [01].parquet -r 1 -o c.pq")
    assert column("c.csv", "name") == ["photo0", "photo2"]
    assert pd.read_parquet("c.pq").index.tolist() == [0, 3]


@pytest.mark.parametrize("output", ["c.parquet", "c.jsonl"])
def test_a_frames_index_and_versions_come_through_a_csv(kmlsh, output):
    versions = ["1.10", "1.11", "1.20", "1.21"]
    pd.DataFrame({"version": versions, "x": 0.5, "y": [1.5, 2, 3, 4]}).to_csv("t.csv")
    kmlsh(f"prune t.csv --columns x,y -r 0 -o {output}")
    assert column(output, "version") == versions
    assert "" not in read_vectors(output).columns
