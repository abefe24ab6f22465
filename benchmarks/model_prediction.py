"""Do models fitted on 4 tables predict the coverage of up to 32?

python -m benchmarks.model_prediction [--sets fashion cities] [--seeds 3] [--plot FILE.png]
"""

import argparse
import sys

import numpy as np

import datasets
import kmlsh
from benchmarks import machine
from kmlsh import selectivity
from kmlsh._report.plots import COVERAGE

N_TABLES = 32
N_QUERIES = 1_000
ROWS_PER_CELL = 250
K = 10
TOLERANCE = 0.03


def reports_for(data, seed):
    """A report for the K nearest, and one for the radius that holds them for half the queries."""
    index = kmlsh.Index.build(
        data.base,
        n_tables=N_TABLES,
        n_cells=len(data.base) // ROWS_PER_CELL,
        metric=data.metric,
        seed=seed,
    )
    radius = float(np.median(index.knn_search(data.queries[:N_QUERIES], K).distances[:, -1]))
    options = {"sample": N_QUERIES, "seed": seed, "max_votes": 1}
    return {
        f"{K}-NN": selectivity.compare(index, data.queries, k=K, **options),
        "range": selectivity.compare(index, data.queries, radius=radius, **options),
    }


def worst_error(runs, quantity, predictor):
    return max(run["fit"][f"{quantity}_error"][predictor] for run in runs)


def table_row(name, question, runs):
    coverage = np.mean([[x["coverage"]["value"] for x in run["curves"]] for run in runs], axis=0)
    cost = np.mean([run["search"]["candidate_fraction"]["value"] for run in runs])
    cells = [name, question, *(f"{coverage[m - 1]:.3f}" for m in (1, 4, N_TABLES))]
    cells += [f"{worst_error(runs, 'coverage', x):.3f}" for x in ("nominal", "fitted", "beta")]
    cells += [f"{cost:.2%}", f"{worst_error(runs, 'candidate_fraction', 'beta'):.2%}"]
    return "| " + " | ".join(cells) + " |"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sets", nargs="+", choices=datasets.NAMES, default=datasets.NAMES)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--plot", help="where to save the first report's coverage plot")
    arguments = parser.parse_args()

    print(machine.describe())
    print(f"Coverage is the mean, and errors the worst, of {arguments.seeds} seeds.\n")
    print(
        "| data | query | m=1 | m=4 | m=32 | nominal error | fitted error | Beta error "
        "| candidates, m=32 | their Beta error |\n|---|---|" + "--:|" * 8
    )
    all_runs, plot_path = [], arguments.plot
    for name in arguments.sets:
        data = datasets.load(name)
        by_seed = [reports_for(data, seed) for seed in range(arguments.seeds)]
        for question, first in by_seed[0].items():
            runs = [reports[question].to_dict() for reports in by_seed]
            print(table_row(name, question, runs), flush=True)
            all_runs += runs
            if plot_path:
                COVERAGE.figure(first._summary).savefig(plot_path, dpi=130)
                plot_path = None
    print(f"\nThe target is a coverage error within {TOLERANCE} in every run.")
    worst = {model: worst_error(all_runs, "coverage", model) for model in ("fitted", "beta")}
    for model, error in worst.items():
        met = sum(worst_error([run], "coverage", model) <= TOLERANCE for run in all_runs)
        print(f"{model}: met in {met} of {len(all_runs)} runs; the worst is {error:.3f}")
    return int(min(worst.values()) > TOLERANCE)


if __name__ == "__main__":
    sys.exit(main())
