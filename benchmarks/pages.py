"""Prints a benchmark's tables, and keeps them as a page under docs/benchmarks/."""

from collections.abc import Iterable, Sequence
from pathlib import Path

from . import machine

FOLDER = Path(__file__).resolve().parents[1] / "docs" / "benchmarks"
NOT_SIFT1M = "`sift` and `sift10m` are made from wallpapers, and are not SIFT1M or part of SIFT1B."


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def write_page(module: str, title: str, parts: Sequence[str]) -> None:
    origin = f"Written by `python -m benchmarks.{module}` on: {machine.describe()}."
    text = "\n\n".join([f"# {title}", origin, *parts]) + "\n"
    text += f"\n{NOT_SIFT1M}\n" * ("sift" in text)
    FOLDER.mkdir(exist_ok=True)
    (FOLDER / f"{module.replace('_', '-').replace(' --', '-')}.md").write_text(text)
    print(text)
