"""`kmlsh prune` on a cluster, beside the same command in memory."""

import errno
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from kmlsh import read_vectors
from kmlsh._cli import folders
from kmlsh._files import pieces, source

distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def on():
    """Its worker is a thread of this process, and so sees what a test patches."""
    local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    local["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=1, processes=False, **local) as cluster:
        yield f"--scheduler {cluster.scheduler_address}"


@pytest.fixture
def table(kmlsh, monkeypatch):
    """In parts/, in folders by language, and as one file of several pieces."""
    monkeypatch.setattr(pieces, "_PIECE_BYTES", 12_000)
    monkeypatch.setattr(source, "BLOCK_BYTES", 4_000)
    monkeypatch.setattr("kmlsh.distributed._blocks._BLOCK_ROWS", 250)
    rng, count = np.random.default_rng(0), 600
    days = pd.Series(rng.integers(1, 28, count)).map("2024-02-{:02}".format)
    frame = pd.DataFrame(
        {
            "id": [f"doc{row}" for row in range(count)],
            "text": [f"näher {row % 7}, sagt er" for row in range(count)],
            "score": np.where(rng.random(count) < 0.2, np.nan, rng.integers(-5, 5, count)),
            "day": days.where(rng.random(count) < 0.9),
            "embedding": list(rng.integers(1, 5, size=(count, 5)).astype(np.float32)),
        }
    )
    frame.to_parquet("one.parquet", row_group_size=100)
    for lang, part in ("de", frame[:380]), ("en", frame[380:]), ("fr", frame[:0]):
        Path(f"parts/lang={lang}").mkdir(parents=True)
        part.to_parquet(f"parts/lang={lang}/0.parquet", index=False, compression="zstd")
    return frame


def both(kmlsh, on, line):
    """The rows that are listed as dropped, once they are the same as in memory."""
    here = kmlsh(f"prune {line} --recall 1 -o local.parquet --dropped local.csv")
    there = kmlsh(f"prune {line} --recall 1 -o clean/ --dropped dropped.csv {on}")
    assert (here.status, there.status) == (0, 0), there.err
    ours, theirs = pd.read_csv("dropped.csv"), pd.read_csv("local.csv")
    assert ours.columns.tolist() == theirs.columns.tolist()
    assert ours.row.tolist() == theirs.row.tolist() != []
    assert f"{len(ours):,} rows dropped" in there.err
    assert not list(Path().glob("**/.*"))
    return ours, theirs


@pytest.mark.parametrize("rule", ["last", "smallest:score", "largest:day"])
def test_parts_keep_their_folders_and_columns(kmlsh, on, table, rule):
    dropped, _ = both(kmlsh, on, f"parts -r 1 --keep {rule} --by lang --by text --show text")
    written = sorted(path.as_posix() for path in Path("clean").rglob("*.*"))
    assert written == ["clean/lang=de/0.parquet", "clean/lang=en/0.parquet"]
    assert pq.read_schema(written[0]) == pq.read_schema("parts/lang=de/0.parquet")
    assert pq.read_metadata(written[0]).row_group(0).column(0).compression == "ZSTD"
    kept = table.drop(dropped.row).reset_index(drop=True)
    pd.testing.assert_frame_equal(pd.read_parquet("clean").drop(columns="lang"), kept)
    assert dropped.name.tolist() == table.id[dropped.row].tolist()
    assert dropped.match_name.tolist() == table.id[dropped.match].tolist()
    assert dropped.match_text.tolist() == table.text[dropped.row].tolist()
    assert not dropped.match.isin(dropped.row).any()


def test_one_file_is_read_by_row_group_and_keeps_its_index(kmlsh, on, table):
    table.index = pd.RangeIndex(10, 1_210, 2, name="key")
    table.drop(columns="id").to_parquet("one.parquet", row_group_size=100)
    dropped, _ = both(kmlsh, on, "one.parquet --similarity 0.995")
    assert len(list(Path("clean").iterdir())) > 2
    pd.testing.assert_frame_equal(pd.read_parquet("clean"), pd.read_parquet("local.parquet"))
    assert dropped.name.tolist() == (10 + 2 * dropped.row).tolist()


def test_against_two_tables_and_within(kmlsh, on, table):
    vectors = np.stack(table.embedding)
    np.save("old.npy", vectors[:40] + 0.25)
    table[500:].assign(id=lambda frame: "old" + frame.id).to_parquet("old.parquet", index=False)
    ours, theirs = both(kmlsh, on, "parts -r 0.6 --against old.npy --against old.parquet --within")
    pd.testing.assert_frame_equal(ours, theirs)
    assert set(ours.match_file) == {"parts", "old.npy", "old.parquet"}


@pytest.mark.parametrize("suffix", ["npy", "csv"])
def test_other_formats_stay_what_they_are(kmlsh, on, table, suffix, monkeypatch):
    monkeypatch.setattr(source, "MAPPED_FROM_BYTES", 5_000)
    vectors = np.stack(table.embedding)
    Path("plain").mkdir()
    for name, part in ("a", vectors[:400]), ("b", vectors[400:].astype(np.int16)):
        if suffix == "npy":
            np.save(f"plain/{name}.npy", part)
        else:
            pd.DataFrame(part + 0.5).add_prefix("x").to_csv(f"plain/{name}.csv", index=False)
    dropped, _ = both(kmlsh, on, "plain -r 0")
    assert sorted(os.listdir("clean")) == [f"a.{suffix}", f"b.{suffix}"]
    expected = np.delete(read_vectors("plain").vectors, dropped.row, axis=0)
    np.testing.assert_array_equal(read_vectors("clean").vectors, expected)


def test_the_choice_of_radii(kmlsh, on, table):
    table[:300].assign(embedding=lambda f: f.embedding + f.index / 997).to_parquet("few.parquet")
    here, there = (kmlsh(f"prune few.parquet --recall 1 --show text {more}") for more in ("", on))
    assert there.status == 0, there.err
    assert there.out == here.out
    assert there.out.count("drops") > 3


@pytest.mark.parametrize("step", ["distributed._spool._Writer.add", "_files.pieces.write"])
def test_a_full_disk_leaves_nothing(kmlsh, on, table, monkeypatch, step):
    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    before = {path: path.read_bytes() for path in Path().rglob("*.parquet")}
    monkeypatch.setattr(f"kmlsh.{step}", full)
    done = kmlsh(f"prune parts -r 1 -o clean --dropped dropped.csv {on}")
    assert (done.status, done.err) == (1, "kmlsh: error: clean: No space left on device\n")
    assert {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()} == before
    assert sorted(os.listdir()) == ["one.parquet", "parts"]


def test_no_output_shows_before_the_end_and_a_stopped_run_leaves_none(
    kmlsh, on, table, monkeypatch
):
    def stopped(*_):
        assert len(list(Path().glob(".clean.*.tmp/lang=*/0.parquet"))) == 2
        # This is what a kill would leave.
        assert sorted(path.name for path in Path().glob("[!.]*")) == ["one.parquet", "parts"]
        raise SystemExit(143)

    before = {path: path.read_bytes() for path in Path().rglob("*.parquet")}
    monkeypatch.setattr("kmlsh._cli.cleaning._batch", stopped)
    with pytest.raises(SystemExit):
        kmlsh(f"prune parts -r 1 -o clean --dropped dropped.csv {on}")
    assert {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()} == before


def test_workers_that_keep_dying_are_one_line(kmlsh, on, table, monkeypatch):
    def die(*_):
        raise distributed.KilledWorker("send", None, 3)

    monkeypatch.setattr("kmlsh.distributed._running.Runner.persist", die)
    done = kmlsh(f"prune parts -r 1 -o clean {on}")
    (message,) = done.err.splitlines()
    assert (done.status, message.endswith("give each a higher memory limit")) == (1, True)
    assert sorted(os.listdir()) == ["one.parquet", "parts"]


def test_one_file_is_joined(kmlsh, on, table):
    assert kmlsh(f"join one.parquet -r 0 --recall 1 -o pairs {on}").status == 0
    pairs, vectors = pd.read_parquet("pairs"), np.stack(table.embedding)
    equal = np.argwhere(np.triu((vectors[:, None] == vectors).all(axis=2), 1))
    assert sorted(pairs[["left", "right"]].to_numpy().tolist()) == equal.tolist()


@pytest.mark.parametrize("line", ["prune -r 1 -o out", "prune", "join -k 1 -o out"])
@pytest.mark.parametrize("metric", ["hamming", "jaccard", "inner_product"])
def test_metrics_that_a_cluster_lacks(kmlsh, line, metric):
    np.save("bits.npy", np.arange(80, dtype=np.uint8).reshape(10, 8))
    done = kmlsh(f"{line} bits.npy --metric {metric} --workers 1")
    (message,) = done.err.splitlines()
    assert (done.status > 0, metric in message, os.listdir()) == (True, True, ["bits.npy"])
    assert ("on one machine" if metric == "inner_product" else "only in memory") in message


def test_a_part_that_changes_in_mid_run_is_refused(kmlsh, on, table, monkeypatch):
    from kmlsh.distributed._cleaning import Cleaning

    def after_a_change(*arguments):
        table[380:][::-1].to_parquet("parts/lang=en/0.parquet", index=False)
        write(*arguments)

    write = Cleaning.write
    monkeypatch.setattr(Cleaning, "write", after_a_change)
    done = kmlsh(f"prune parts -r 1 -o clean {on}")
    assert (done.status, "0.parquet has changed since it was first read" in done.err) == (1, True)
    assert not Path("clean").exists()


def test_a_bad_value_is_named_by_its_row_in_the_file(kmlsh, on, table):
    table.embedding[555][2] = np.inf
    table.to_parquet("one.parquet", row_group_size=100)
    here, there = (kmlsh(f"prune one.parquet -r 1 {more}") for more in ("", on))
    assert "row 556" in here.err
    assert (there.status, there.err.endswith(here.err.removeprefix("kmlsh: error: "))) == (1, True)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("-o clean.parquet", "name a new folder with -o"),
        ("-o parts/clean", "must be outside the input folder"),
        ("-o . ", "must be a new or empty folder"),
        ("-o clean --dropped clean/x.csv", "--dropped must be outside the folder of -o"),
        ("--dropped parts/x.csv", "would be one of the input's parts"),
        ("--overwrite-input", "leave out --overwrite-input"),
        ("--against old.kmlsh", "a cluster compares only tables"),
        ("--against wide.npy", "wide.npy has vectors of dimension 6"),
        ("--keep largest:text", "--keep needs numbers or ISO dates"),
        ("--standardize", "are for work in memory"),
        ("--workers 1", "give either --workers N or --scheduler ADDRESS"),
    ],
)
def test_refusals(kmlsh, on, table, line, message):
    Path("old.kmlsh").touch()
    np.save("wide.npy", np.ones((3, 6)))
    done = kmlsh(f"prune parts -r 1 {line} {on}")
    assert (done.status > 0, message in done.err) == (True, True), done.err
    assert sorted(os.listdir()) == ["old.kmlsh", "one.parquet", "parts", "wide.npy"]


@pytest.mark.parametrize("line", ["prune parts", "join one.parquet", "prune x.npy --against parts"])
def test_a_local_job_that_will_not_fit_says_so_before_reading(kmlsh, table, monkeypatch, line):
    np.save("x.npy", np.ones((2, 5)))
    monkeypatch.setattr(folders, "machine_memory", lambda: 80_000)
    assert kmlsh(f"{line} -r 0").status == 0
    monkeypatch.setattr(folders, "machine_memory", lambda: 70_000)
    monkeypatch.delattr("kmlsh._cli.inputs.read")
    done = kmlsh(f"{line} -r 0")
    assert (done.status, "of memory, and there is 70.0 kB; with --workers" in done.err) == (1, True)


def test_a_large_row_group_is_never_held_whole(table):
    pq.write_table(pa.Table.from_pandas(table), "one.parquet")
    (part,) = pieces.parts_of("one.parquet").parts
    (piece,) = pieces.Piece.all_of(part, None)
    blocks = list(piece.blocks(pieces.PartReader(None, pieces.Options()), None))
    assert max(len(block.vectors) for block in blocks) < len(table) / 2
    assert [name for block in blocks for name in block.names] == table.id.tolist()
