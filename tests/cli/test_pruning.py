import datetime
import decimal
import gzip
import html
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyarrow import feather

from kmlsh import read_vectors
from kmlsh._files import source

# Rows 2 and 4 are near row 0, and row 5 is a copy of row 1.
VECTORS = [[1.5, 0.5], [5.5, 9.5], [1.5, 0.75], [20.5, 1.5], [1.75, 0.5], [5.5, 9.5]]
TITLES = ["=1+1", "<b>two</b>", "007", 'say "4",\nplease', "é", "NA"]
KEPT = [0, 1, 3]


@pytest.fixture
def table(kmlsh):
    days = [datetime.date(2024, month, 1) for month in (3, 1, 9, 1, 2, 2)]
    table = pa.table(
        {
            "title": TITLES,
            "embedding": pa.array(VECTORS, pa.list_(pa.float32(), 2)),
            "stars": pa.array([3, None, 1, 2, 5, 1], pa.int8()),
            "day": days,
            "shop": pa.array(list("aaabba")).dictionary_encode(),
            "price": [decimal.Decimal("1.10")] * 6,
            "extra": [{"tags": ["x"], "raw": b"\0"}] * 6,
        },
        metadata={"origin": "test"},
    )
    pq.write_table(table, "t.parquet", row_group_size=2)
    return pq.read_table("t.parquet")


@pytest.mark.parametrize("block_bytes", [1, 1 << 20])
@pytest.mark.parametrize("output", ["clean.parquet", "clean.arrow"])
@pytest.mark.parametrize("file", ["t.parquet", "t.arrow"])
def test_every_column_keeps_its_type(kmlsh, table, file, output, block_bytes, monkeypatch):
    monkeypatch.setattr(source, "BLOCK_BYTES", block_bytes)
    feather.write_feather(table.combine_chunks().unify_dictionaries(), "t.arrow", chunksize=2)
    done = kmlsh(f"prune {file} -r 0.3 -o {output}")
    assert "3 rows dropped, 3 kept" in done.err
    clean = (pq if output.endswith("parquet") else feather).read_table(output)
    assert clean.to_pylist() == table.take(KEPT).to_pylist()
    assert clean.schema.equals(table.schema)
    assert clean.schema.metadata[b"origin"] == b"test"


@pytest.mark.parametrize(
    ("flags", "kept"),
    [
        ("--keep last", [2, 3, 4, 5]),
        ("--keep largest:stars", [2, 3, 4, 5]),
        ("--keep smallest:stars", [2, 3, 4, 5]),
        ("--keep largest:day", [2, 3, 4, 5]),
        ("--by shop", [0, 1, 3, 4]),
    ],
)
def test_the_rules(kmlsh, table, flags, kept):
    """Rows 2 and 4 are not near each other."""
    assert kmlsh(f"prune t.parquet -r 0.3 {flags} -o c.parquet").status == 0
    assert pq.read_table("c.parquet")["title"].to_pylist() == [TITLES[row] for row in kept]


@pytest.mark.parametrize("output", ["c.csv", "c.tsv", "c.jsonl", "c.csv.gz", "c.npy"])
def test_another_format_reads_back_the_same(kmlsh, table, output):
    assert kmlsh(f"prune t.parquet -r 0.3 -o {output}").status == 0
    clean = read_vectors(output)
    assert clean.vectors.tolist() == [VECTORS[row] for row in KEPT]
    assert clean.names == (None if "npy" in output else [TITLES[row] for row in KEPT])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_text_is_copied_byte_for_byte(kmlsh, encoding):
    top = ["# prices\r\n", "name;x;y\r\n"]
    quoted = (title.replace('"', '""') for title in TITLES)
    rows = [
        f'"{title}";{x:.3f};{y}\r\n'.replace(".", ",")
        for title, (x, y) in zip(quoted, VECTORS, strict=True)
    ]
    Path("t.csv").write_bytes("".join(top + rows).encode(encoding))
    assert kmlsh("prune t.csv -r 0.3 -o c.csv").status == 0
    assert Path("c.csv").read_bytes() == "".join(top + [rows[i] for i in KEPT]).encode(encoding)
    assert kmlsh("prune t.csv -r 0.3 -o c.parquet").status == 0
    assert pq.read_table("c.parquet").to_pylist()[0] == {"name": "=1+1", "x": 1.5, "y": 0.5}


def test_json_lines_are_copied_byte_for_byte(kmlsh):
    lines = [f'{{"id": {10**20 + i},  "vector": {v}, "n": 1.10}}\n' for i, v in enumerate(VECTORS)]
    Path("t.jsonl.gz").write_bytes(gzip.compress("".join(lines).encode()))
    kmlsh("prune t.jsonl.gz -r 0.3 -o c.jsonl")
    assert Path("c.jsonl").read_text() == "".join(lines[row] for row in KEPT)


@pytest.mark.parametrize("index", [pd.RangeIndex(10, 22, 2), pd.Index(list("uvwxyz"), name="key")])
def test_a_frames_index_survives(kmlsh, index):
    frame = pd.DataFrame({"embedding": VECTORS}, index)
    frame.to_parquet("t.parquet")
    kmlsh("prune t.parquet -r 0.3 -o c.parquet")
    assert pd.read_parquet("c.parquet").index.tolist() == index[KEPT].tolist()


def test_parts_become_one_table(kmlsh, table):
    Path("parts").mkdir()
    for number, rows in (2, table[:4]), (10, table[4:]):
        pq.write_table(rows, f"parts/p{number}.parquet")
    kmlsh("prune parts -r 0.3 -o c.parquet")
    assert pq.read_table("c.parquet").to_pylist() == table.take(KEPT).to_pylist()


@pytest.mark.parametrize("name", ["t.csv", "t.jsonl", "t.parquet"])
def test_incomplete_rows_are_kept_and_numbered(kmlsh, name):
    frame = pd.DataFrame([[None, 1.5], *VECTORS], columns=["x", "y"])
    frame.to_csv("t.csv", index=False), frame.to_parquet("t.parquet")
    frame.to_json("t.jsonl", orient="records", lines=True)
    assert "--skip-incomplete" in kmlsh(f"prune {name} -r 0.3").err
    done = kmlsh(f"prune {name} -r 0.3 --skip-incomplete -o c{name} --dropped d.csv")
    assert "4 kept, 1 of them incomplete" in done.err
    assert pd.read_csv("d.csv")[["row", "match"]].to_numpy().tolist() == [[3, 1], [5, 1], [6, 2]]
    clean = read_vectors(f"c{name}", skip_incomplete=True)
    assert clean.vectors.tolist() == [VECTORS[row] for row in KEPT]
    assert clean.rows.tolist() == [1, 2, 3]


def test_against_and_the_list_of_dropped_rows(kmlsh, table):
    pq.write_table(table[:1], "train.parquet")
    kmlsh("prune t.parquet --against train.parquet -r 0.3 -o c.parquet --dropped d.csv")
    assert pq.read_table("c.parquet").to_pylist() == table.take([1, 3, 5]).to_pylist()
    assert Path("d.csv").read_text().splitlines()[2] == "2,0,0.25,007,'=1+1"


def test_a_similarity_is_a_cosine(kmlsh):
    np.save("x.npy", [[1, 0], [3, 4], [30, 41]])
    kmlsh("prune x.npy --similarity 0.61 -o c.npy --dropped d.jsonl")
    assert np.load("c.npy").tolist() == [[1, 0], [3, 4]]
    assert json.loads(Path("d.jsonl").read_text())["match"] == 1


def test_the_ladder_foretells_each_radius(kmlsh, files):
    rungs = [line.split() for line in kmlsh("prune x.csv").out.splitlines() if " drops " in line]
    assert len(rungs) >= 4
    for _, radius, _, count, *_ in rungs:
        assert f"{count} row" in kmlsh(f"prune x.csv -r {radius}").err.splitlines()[-1]
    assert int(rungs[-1][3]) > 10


def test_the_page_keeps_text_as_text(kmlsh, table):
    assert kmlsh("prune t.parquet --show title -o page.html").status == 0
    page = Path("page.html").read_text(encoding="utf-8")
    assert html.escape(TITLES[1]) in page
    assert not any(part in page for part in ("<b>", "<script", "http"))


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("-r 1 -o t.parquet", "t.parquet"),
        ("-r 1 -o c.xlsx", "must end in"),
        ("-r 1 -o c.csv --dropped d.xlsx", "d.xlsx: --dropped must end in"),
        ("-o c.parquet", "needs --radius"),
        ("-r 1 --similarity 0.9", "not both"),
        ("--similarity 95", "from -1 to 1"),
        ("-r 1 --keep best", "--keep must be"),
        ("-r 1 --keep largest:title", "needs numbers"),
        ("-r 1 --by nothing", "--by names 'nothing'"),
        ("-r 1 -o c.csv --dropped c.csv", "same file"),
    ],
)
def test_misuse_changes_nothing(kmlsh, table, flags, words):
    done = kmlsh(f"prune t.parquet {flags}")
    assert done.status in (1, 2)
    assert words in done.err.splitlines()[-1]
    assert [path.name for path in Path().iterdir()] == ["t.parquet"]
    assert pq.read_table("t.parquet") == table


def test_the_input_is_replaced_only_when_asked(kmlsh, table):
    kmlsh("prune t.parquet -r 0.3 -o t.parquet --overwrite-input")
    assert pq.read_table("t.parquet").to_pylist() == table.take(KEPT).to_pylist()


def test_every_against_and_by_counts(kmlsh, table):
    pq.write_table(table[:1], "a.parquet"), pq.write_table(table[2:4], "b.parquet")
    kmlsh("prune t.parquet --against a.parquet --against b.parquet -r 0 -o c.csv --dropped d.csv")
    assert read_vectors("c.csv").names == [TITLES[row] for row in (1, 4, 5)]
    matches = pd.read_csv("d.csv")[["row", "match", "match_file"]].to_numpy().tolist()
    assert matches == [[0, 0, "a.parquet"], [2, 0, "b.parquet"], [3, 1, "b.parquet"]]
    assert "0 rows dropped" in kmlsh("prune t.parquet -r 0.3 --by stars --by shop").err
    assert "2 rows dropped" in kmlsh("prune t.parquet -r 0.3 --by shop --by price").err


@pytest.mark.parametrize("kind", ["parquet", "arrow", "csv", "jsonl", "npy"])
def test_a_batch_without_rows_passes_through(kmlsh, table, kind):
    kmlsh("build t.parquet -o i.kmlsh")
    kmlsh(f"prune t.parquet --against t.parquet -r 0 -o none.{kind}")
    for line in (
        *(f"prune {{}} -r 0 --dropped d.csv -o again.{other}" for other in (kind, "pq", "tsv")),
        "prune {} -r 0 --against t.parquet --standardize",
        "prune t.parquet -r 0 --against {} -o all.csv",
        "add i.kmlsh {}",
        "search i.kmlsh {} -k 2",
        "search i.kmlsh {} -r 2",
        "join {} t.parquet -k 2",
        "join {} t.parquet -r 2",
    ):
        done = kmlsh(line.format(f"none.{kind}"))
        assert (done.rows, f"warning: none.{kind}" in done.err) == ([], True), line
    assert len(read_vectors("all.csv").vectors) == 6
    if kind in ("parquet", "arrow", "csv"):
        assert pq.read_schema("again.pq").names == table.column_names


def test_what_may_be_a_loss_is_said_even_when_quiet(kmlsh):
    np.save("x.npy", np.r_[np.zeros((3, 4)), np.eye(4)].repeat(2, axis=0))
    assert "zero vectors are 5 of" in kmlsh("prune x.npy --similarity 0.99 -q").err
    assert "zero vectors are 5 of" in kmlsh("dedup x.npy -r 0 -q").err
    assert "nearly all rows are dropped: 13 of 14" in kmlsh("prune x.npy -r 5 -q").err


@pytest.fixture
def weeks(kmlsh):
    Path("old.csv").write_text("id,y,x,note\no0,0,9,far\no1,0,1,one\n")
    Path("last.csv").write_text("id,x,y,note\nl0,2,0,two\n")
    rows = ["a,1,0,uno,1", "b,2,0,dos,1", "c,3,0,tres,1", "d,3,0,=drei,2", "e,0,1,new,1"]
    Path("new.csv").write_text("\n".join(["id,x,y,note,stars", *rows, ""]))
    assert kmlsh("build old.csv -o old.kmlsh").status == 0
    return "prune new.csv --columns x,y --against old.kmlsh --against last.csv"


def test_a_batch_is_cleaned_of_an_index_a_table_and_itself(kmlsh, weeks):
    kmlsh(f"{weeks} --within --keep largest:stars -r 0.1 --show note -o c.csv --dropped d.csv")
    assert pd.read_csv("c.csv")["id"].tolist() == ["d", "e"]
    assert Path("d.csv").read_text().splitlines() == [
        "row,match,distance,match_file,name,match_name,text,match_text",
        "0,1,0,old.kmlsh,a,o1,uno,",
        "1,0,0,last.csv,b,l0,dos,two",
        "2,3,0,new.csv,c,d,tres,'=drei",
    ]
    assert "2 rows dropped" in kmlsh(f"{weeks} -r 0.1").err
    preview = kmlsh(f"{weeks} --within").out
    assert "--radius 0 drops 3 of 5" in preview
    assert "keep o1" in preview


def test_an_index_gives_its_metric_and_its_scale(kmlsh, weeks):
    kmlsh("build old.csv --metric cosine -o cos.kmlsh")
    assert "4 rows dropped" in kmlsh("prune new.csv --columns x,y --against cos.kmlsh -r 0").err
    kmlsh("build old.csv --standardize -o old.kmlsh")  # x is divided by 4
    kmlsh(f"{weeks} -r 0.3 --dropped d.csv")
    assert pd.read_csv("d.csv")["distance"].tolist() == [0, 0, 0.25, 0.25]


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--similarity 0.9", "the metric is euclidean"),
        ("-r 1 --metric cosine", "old.kmlsh was built with --metric euclidean"),
        ("-r 1 --by note", "old.kmlsh is an index"),
        ("-r 1 --keep last", "only with --within"),
        ("-r 1 --standardize", "built without --standardize"),
        ("-r 1 --against std.kmlsh", "not standardized alike"),
        ("-r 1 --dropped last.csv", "would overwrite"),
    ],
)
def test_sources_that_do_not_fit_are_refused(kmlsh, weeks, flags, words):
    kmlsh("build old.csv --standardize -o std.kmlsh")
    done = kmlsh(f"{weeks} {flags}")
    assert done.status
    assert words in done.err


def test_an_empty_week_passes_an_index(kmlsh, weeks):
    Path("new.csv").write_text("id,x,y,note,stars\n")
    flags = "--within --keep largest:stars --show note -r 1 -o c.csv --dropped d.csv"
    assert kmlsh(f"{weeks} {flags}").status == 0
    assert Path("c.csv").read_text() == "id,x,y,note,stars\n"
    assert pd.read_csv("d.csv").empty
