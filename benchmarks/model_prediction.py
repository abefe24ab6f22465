"""How well do models fitted on 4 tables predict the coverage of up to 32?

python -m benchmarks.model_prediction [--sets fashion sift] [--seeds 3]
"""

import argparse

import numpy as np

import datasets
import kmlsh
from benchmarks.compare.jobs import SETS
from benchmarks.pages import table, write_page
from kmlsh._base.workers import Workers
from kmlsh._model.calibration import average_over_subsets
from kmlsh._model.report import measuring
from kmlsh._model.report.predictions import curves_and_fit
from kmlsh._model.report.tally import Tally
from kmlsh._tables.searcher import Queries, Question

N_TABLES, FIT_TABLES = 32, 4
N_QUERIES = 1_000
ROWS_PER_CELL = 250
K = 10


def runs_for(data, seed):
    """The figures for the K nearest, and for the radius that holds them for half the queries."""
    cells = len(data.base) // ROWS_PER_CELL
    index = kmlsh.Index.build(
        data.base, n_tables=N_TABLES, n_cells=cells, metric=data.metric, seed=seed
    )
    snapshot, rng = index._snapshot, np.random.default_rng(seed)
    queries = Queries(rng.choice(data.queries, N_QUERIES, replace=False))
    question, runs = Question(k=K), {}
    with Workers() as workers:
        shape = measuring.model_tables(snapshot, FIT_TABLES)
        trees, labels = measuring.with_side_tables(snapshot, shape, workers)
        for name in f"{K}-NN", "range":
            tally = Tally(labels, [cells] * N_TABLES, N_QUERIES, max_votes=1, fit_tables=FIT_TABLES)
            truth = measuring.follow(snapshot.store, trees, queries, question, tally, rng, workers)
            runs[name] = figures(tally, index.dim)
            question = Question(radius=float(np.median(truth.radii)))
    return runs


def figures(tally, dim):
    points, fit = curves_and_fit(tally, dim)
    coverage, errors = np.array([point.coverage.value for point in points]), fit.coverage_error
    hindsight = average_over_subsets(tally.neighbour_votes.sum(axis=0))
    chance = np.abs(hindsight - coverage)[FIT_TABLES:].max()
    shares = [*coverage[[0, FIT_TABLES - 1, -1]], points[-1].candidate_fraction.value]
    return shares, [
        errors.cubes,
        errors.beta,
        errors.fitted,
        chance,
        fit.candidate_fraction_error.fitted,
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sets", nargs="+", choices=datasets.NAMES, default=SETS)
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    rows = []
    for name in arguments.sets:
        data = datasets.load(name)
        by_seed = [runs_for(data, seed) for seed in range(arguments.seeds)]
        for question in by_seed[0]:
            shares, errors = zip(*(runs[question] for runs in by_seed), strict=True)
            values = [*np.mean(shares, axis=0), *np.max(errors, axis=0)]
            rows.append([name, question, *(f"{value:.3f}" for value in values)])
            print(*rows[-1], flush=True)
    method = (
        f"{N_TABLES} tables of {ROWS_PER_CELL} rows a cell, and {N_QUERIES:,} held-out queries. "
        f"The radius is the median distance to the {K}th neighbour, and its coverage is over "
        f"pairs. Shares are the mean of {arguments.seeds} seeds. An error is the worst over those "
        f"seeds and m = {FIT_TABLES + 1} to {N_TABLES}, after fitting on {FIT_TABLES} tables. "
        f"*Hindsight* is the error of the mean curve of all {N_TABLES} tables, which only the luck "
        "of their order causes."
    )
    header = ["set", "query", "coverage, m=1", "m=4", "m=32", "candidate fraction, m=32"]
    header += ["error: cubes", "one Beta", "fitted", "hindsight", "fitted candidate fraction"]
    write_page("model_prediction", "The model on real data", [method, table(header, rows)])


if __name__ == "__main__":
    main()
