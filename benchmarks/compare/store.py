"""Where results are kept between runs, as JSON files that are replaced whole."""

import json
import os
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[2]

Record = dict[str, Any]


def cache_folder() -> Path:
    return Path(os.environ.get("KMLSH_BENCHMARK_CACHE") or ROOT / "benchmarks/cache").absolute()


def folders_of(name: str) -> list[Path]:
    """The result folders of a data set: one for each version of its content."""
    return list(cache_folder().glob(f"{name}-*"))


def label(parameters: Record) -> str:
    """Parameters as text that also serves as a file name."""
    return ",".join(f"{name}={value}" for name, value in sorted(parameters.items())) or "default"


def read(path: Path) -> Record:
    """The record at `path`, or an empty one."""
    record: Record = json.loads(path.read_text()) if path.exists() else {}
    return record


def read_all(folder: Path) -> list[Record]:
    return [read(path) for path in sorted(folder.glob("*/*.json"))]


def write(path: Path, record: Record) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    unfinished = path.with_suffix(f".{os.getpid()}.part")
    unfinished.write_text(json.dumps(record))
    unfinished.replace(path)
