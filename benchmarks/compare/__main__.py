"""`python -m benchmarks.compare`: sweep the peers, time the finalists and kmlsh, and report."""

import argparse
import sys
from pathlib import Path

import datasets

from . import final, product, report, store, sweep
from .jobs import JOBS, LEVELS, MAIN_LEVEL, PILOT_SETS, QUERIED_SETS
from .launch import launch
from .peers import PEERS
from .workload import QUICK_ROWS, Workload

PHASES = ("sweep", "final", "report")
CONTENDERS = (product.NAME, *PEERS)
PUBLISHED = store.ROOT / "docs/benchmarks"


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.compare",
        description="Compare kmlsh with other libraries at equal measured recall.",
    )
    for option, choices in ("sets", QUERIED_SETS), ("jobs", JOBS), ("contenders", CONTENDERS):
        parser.add_argument(f"--{option}", nargs="+", choices=choices, help="default: all")
    parser.add_argument("--phases", nargs="+", choices=PHASES, default=PHASES, help="default: all")
    parser.add_argument(
        "--recall",
        nargs="+",
        type=float,
        choices=LEVELS,
        help=f"default: all, or {MAIN_LEVEL} with --quick",
    )
    parser.add_argument(
        "--quick",
        action="store_true",
        help=f"{QUICK_ROWS:,} rows of {' and '.join(PILOT_SETS)}, and one build of each peer",
    )
    parser.add_argument(
        "--builds",
        choices=("all", "piloted", "published"),
        default="piloted",
        help=f"of the peers, to sweep; default: those that do well on {' or '.join(PILOT_SETS)}",
    )
    parser.add_argument("--resume", action="store_true", help="keep the finals already timed")
    parser.add_argument(
        "--output", type=Path, help="default: docs/benchmarks, or the cache with --quick"
    )
    return parser.parse_args()


def main() -> None:
    arguments = parse_arguments()
    quick, contenders = arguments.quick, arguments.contenders or CONTENDERS
    jobs = [JOBS[name] for name in arguments.jobs or JOBS]
    levels = arguments.recall or ([MAIN_LEVEL] if quick else LEVELS)
    names = arguments.sets or (PILOT_SETS if quick else QUERIED_SETS)
    workloads = [Workload(name, quick=quick) for name in names]
    for workload in workloads:
        workload.ensure_truth()
    worked: list[bool] = []
    if "sweep" in arguments.phases:
        peers = [name for name in contenders if name in PEERS]
        piloted = arguments.builds == "piloted" and not (quick or set(names) <= set(PILOT_SETS))
        pilots = [Workload(name, quick=False) for name in PILOT_SETS if piloted]
        for pilot in pilots:
            pilot.ensure_truth()
            worked += map(launch, sweep.plan(pilot, peers, jobs, MAIN_LEVEL, None))
        wanted = sweep.qualified(pilots) if piloted else None
        # The main level comes first: it chooses the builds that are swept at the others.
        for level in dict.fromkeys([MAIN_LEVEL, *levels]):
            for workload in workloads:
                if arguments.builds == "published" and not quick:
                    wanted = sweep.published(workload, store.read(PUBLISHED / "results.json"))
                worked += map(launch, sweep.plan(workload, peers, jobs, level, wanted))
    if "final" in arguments.phases:
        runs = [(job, level) for job in jobs for level in levels if job.runs_at(level)]
        for workload in workloads:
            work = [(job, level) for job, level in runs if workload.takes(job)]
            worked += map(launch, final.plan(workload, contenders, work, arguments.resume))
    if "report" in arguments.phases:
        default = store.cache_folder() / "quick" if quick else PUBLISHED
        # A run on one set must not drop the others from the page.
        known = names if quick else [name for name in QUERIED_SETS if any(store.folders_of(name))]
        measured = [w for w in (Workload(name, quick=quick) for name in known) if w.has_results()]
        report.write(measured, arguments.output or default, jobs)
    if not all(worked):
        sys.exit(f"{worked.count(False)} of {len(worked)} runs failed; see above")


if __name__ == "__main__":
    try:
        main()
    except datasets.FetchError as error:
        sys.exit(str(error))
