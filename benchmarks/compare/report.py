"""Writing the page, the plots and the JSON."""

import json
import os
from collections.abc import Sequence
from pathlib import Path

from . import plots, store, tables
from .jobs import JOBS, Job
from .summary import summarise
from .workload import Workload


def write(workloads: Sequence[Workload], folder: Path, shown: Sequence[Job]) -> None:
    """Publish all that the cache holds into `folder`, and print the `shown` jobs' tables."""
    summary = summarise(workloads)
    folder.mkdir(parents=True, exist_ok=True)
    method = os.path.relpath(store.ROOT / "benchmarks/README.md", folder)
    (folder / "results.md").write_text(tables.page(summary, method), encoding="utf-8")
    figures = json.dumps({key: value for key, value in summary.items() if key != "curves"})
    rounded = json.loads(figures, parse_float=lambda text: float(f"{float(text):.4g}"))
    (folder / "results.json").write_text(json.dumps(rounded, separators=(",", ":")) + "\n")
    for job in JOBS.values():
        if any(curves.get(job.name) for curves in summary["curves"].values()):
            plots.draw(summary, job, folder / f"{job.name}.png")
    for job in shown:
        if table := tables.matches_table(summary, job):
            print(f"\n{job.title}\n{table}")
    print(f"\n{tables.headlines_table(summary)}\n\nWrote {folder / 'results.md'}")
