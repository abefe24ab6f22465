"""Folders that record which files are their table. The others hold old or derived rows."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

from kmlsh._files.errors import ReadError, cause_of

_UNFOLLOWED = {  # by what marks each
    ".hoodie": "a Hudi table",
    "_versions/*.manifest": "a Lance table",
    "manifest/manifest-list-*": "a Paimon table",
}
_CHECKPOINT = re.compile(r"(\d{20})\.checkpoint(?:\.\d{10}\.(\d{10}))?\.parquet")


class Manifest(NamedTuple):
    name: str
    files: dict[Path, dict[str, str | None]]  # each with any columns that are recorded for it


def manifest_in(folder: Path) -> Manifest | None:
    for mark, table in _UNFOLLOWED.items():
        if any(path.exists() for path in folder.glob(mark)):
            raise _unfollowed(folder, table)
    try:
        for follow in _delta, _iceberg, _spark_stream, _saved_dataset:
            if manifest := follow(folder):
                return manifest
    except ReadError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        cause = f"its record of the table's files is damaged: {cause_of(error)}"
        raise ReadError(f"{folder}: {cause}") from None
    return None


def _unfollowed(folder: Path, table: str) -> ReadError:
    return ReadError(
        f"{folder}: this is {table}, whose files may hold deleted rows; export it to plain Parquet "
        "with its own library, and read that"
    )


def _delta(folder: Path) -> Manifest | None:
    if not (folder / "_delta_log").is_dir():
        return None
    live, settings = dict[str, Any](), dict[str, str]()
    for actions in _delta_versions(folder):
        # One version may remove a file and add it again, with a list of its deleted rows.
        for action in actions:
            if action.get("remove"):
                live.pop(unquote(action["remove"]["path"]), None)
            if action.get("metaData"):
                settings = dict(action["metaData"].get("configuration") or {})
            if action.get("sidecar"):
                raise _unfollowed(folder, "a Delta table with a checkpoint of version 2")
        live |= {unquote(a["add"]["path"]): a["add"] for a in actions if a.get("add")}
    if any(file.get("deletionVector") for file in live.values()):
        raise _unfollowed(folder, "a Delta table with deletion vectors")
    if settings.get("delta.columnMapping.mode", "none") != "none":
        raise _unfollowed(folder, "a Delta table with mapped columns")
    files = {folder / name: dict(file.get("partitionValues") or {}) for name, file in live.items()}
    return Manifest("the Delta log", files)


def _delta_versions(folder: Path) -> Iterator[list[dict[str, Any]]]:
    """The actions of the latest whole checkpoint, if there is one, and then of each commit."""
    log = folder / "_delta_log"
    names = sorted(path.name for path in log.iterdir())
    checkpoints: dict[tuple[int, int], list[Path]] = {}
    for match in filter(None, map(_CHECKPOINT.fullmatch, names)):
        checkpoints.setdefault((int(match[1]), int(match[2] or 1)), []).append(log / match[0])
    last = max((key for key, paths in checkpoints.items() if len(paths) == key[1]), default=(-1, 0))
    versions = [int(name[:20]) for name in names if re.fullmatch(r"\d{20}\.json", name)]
    versions = [version for version in versions if version > last[0]]
    if versions != list(range(last[0] + 1, last[0] + 1 + len(versions))):
        raise _unfollowed(folder, "a Delta table with a gap in its log")
    for path in checkpoints.get(last, ()):
        from pyarrow import parquet

        with parquet.ParquetFile(path) as file:
            yield file.read(["add", "metaData", "sidecar"]).to_pylist()
    for version in versions:
        lines = (log / f"{version:020}.json").read_bytes().splitlines()
        yield [json.loads(line) for line in lines if line.strip()]


def _iceberg(folder: Path) -> Manifest | None:
    """Its lists of files are Avro. But their count is in JSON, and tells whether all are live."""
    if not (versions := list(folder.glob("metadata/*.metadata.json"))):
        return None
    table = max((json.loads(p.read_bytes()) for p in versions), key=lambda t: t["last-updated-ms"])
    snapshots = {
        shot["snapshot-id"]: shot.get("summary", {}) for shot in table.get("snapshots", ())
    }
    totals = snapshots.get(table.get("current-snapshot-id"), {})
    files = list(folder.glob("data/**/[!.]*.parquet"))
    if (totals.get("total-data-files"), totals.get("total-delete-files")) != (str(len(files)), "0"):
        raise _unfollowed(folder, "an Iceberg table that has been changed")
    return Manifest("Iceberg's metadata", {file: {} for file in files})


def _spark_stream(folder: Path) -> Manifest | None:
    """A batch that failed leaves files too. The log's paths are of where the folder was written."""
    if not (batches := list(folder.glob("_spark_metadata/[0-9]*"))):
        return None
    lines = (line for batch in batches for line in batch.read_bytes().splitlines()[1:] if line)
    names = {unquote(json.loads(line)["path"]).rpartition("/")[2] for line in lines}
    return Manifest("Spark's log", {file: {} for file in folder.rglob("*") if file.name in names})


def _saved_dataset(folder: Path) -> Manifest | None:
    """Hugging Face's `save_to_disk`. Each later `map` leaves a copy of all rows in the folder."""
    state = folder / "state.json"
    if not state.is_file() or b'"_data_files"' not in (text := state.read_bytes()):
        return None
    files = json.loads(text)["_data_files"]
    return Manifest("state.json", {folder / file["filename"]: {} for file in files})
