"""The predictors set beside a tally, and the tables that each coverage needs."""

import math
from collections.abc import Iterable
from dataclasses import asdict, fields
from typing import Any

import numpy as np

from kmlsh._model.calibration import (
    BetaMixture,
    CubeCost,
    CubeCoverage,
    Floats,
    Group,
    GroupedCoverage,
    average_over_subsets,
)
from kmlsh._model.report.summary import Fit, Point, Predictions, Share, TablesNeeded
from kmlsh._model.report.tally import (
    RATIOS,
    Integers,
    Tally,
    mean_fraction,
    mean_share,
    pooled_share,
)

TARGETS = (0.9, 0.95, 0.99)
MAX_PREDICTED_TABLES = 1_000
_PREDICTORS = [field.name for field in fields(Predictions)]


class Predictors:
    """The nominal cubes, and the models fitted to counts of votes: (fit_tables + 1,) by ratio."""

    def __init__(self, nominal: CubeCoverage | CubeCost, vote_counts: Integers) -> None:
        self.models: dict[str, Any] = {"nominal": nominal}
        self.groups: list[Group] = []
        if not vote_counts[:, 1:].any():
            return
        curve = average_over_subsets(vote_counts.sum(axis=0))
        cubes = type(nominal).fit(curve)
        self.models |= {"fitted": cubes, "beta": BetaMixture.fit(curve), "cubes": cubes}
        if isinstance(nominal, CubeCoverage):
            self.models["fitted"] = GroupedCoverage.fit(vote_counts, RATIOS)
            self.groups = list(self.models["fitted"].groups)

    def curve(self, m: int, l: int) -> list[Predictions]:
        curves = [
            self.models[name].curve(m, l).tolist() if name in self.models else [None] * m
            for name in _PREDICTORS
        ]
        return [Predictions(*values) for values in zip(*curves, strict=True)]

    def parameters(self) -> dict[str, float] | None:
        if "cubes" not in self.models:
            return None
        return asdict(self.models["cubes"]) | asdict(self.models["beta"])


def curves_and_fit(tally: Tally, dim: int) -> tuple[list[Point], Fit]:
    _, max_votes, n_tables = tally.covered.shape
    neighbours, rows = tally.neighbour_votes.sum(axis=1), int(tally.early_row_votes[0].sum())
    n_cells = 1 / np.mean([1 / len(sizes) for sizes in tally.cell_sizes])
    coverage = Predictors(CubeCoverage(dim), tally.early_votes_by_ratio)
    cost = Predictors(CubeCost(dim, float(n_cells)), tally.early_row_votes)

    points = []
    for l in range(1, max_votes + 1):
        coverage_models, cost_models = coverage.curve(n_tables, l), cost.curve(n_tables, l)
        for m in range(l, n_tables + 1):
            covered = tally.covered[:, l - 1, m - 1]
            points.append(
                Point(
                    m=m,
                    l=l,
                    coverage=pooled_share(covered, neighbours),
                    coverage_per_query=mean_share(covered, neighbours),
                    coverage_model=coverage_models[m - 1],
                    candidate_fraction=mean_fraction(tally.candidates[:, l - 1, m - 1], rows),
                    candidate_fraction_model=cost_models[m - 1],
                )
            )
    held_out = points[tally.fit_tables : n_tables]
    return points, Fit(
        tables=tally.fit_tables,
        coverage_parameters=coverage.parameters(),
        coverage_error=worst_errors((x.coverage, x.coverage_model) for x in held_out),
        candidate_fraction_parameters=cost.parameters(),
        candidate_fraction_error=worst_errors(
            (x.candidate_fraction, x.candidate_fraction_model) for x in held_out
        ),
        groups=coverage.groups,
    )


def worst_errors(comparisons: Iterable[tuple[Share | None, Predictions]]) -> Predictions:
    errors: dict[str, list[float]] = {name: [] for name in _PREDICTORS}
    for measured, predictions in comparisons:
        for name, predicted in asdict(predictions).items():
            if measured is not None and predicted is not None:
                errors[name].append(abs(predicted - measured.value))
    return Predictions(**{name: max(found, default=None) for name, found in errors.items()})


def tables_needed(tally: Tally) -> list[TablesNeeded]:
    """The tables with which both the pairs' coverage and the mean per query reach each target."""
    neighbours = tally.neighbour_votes.sum(axis=1)
    if not neighbours.any():
        return []
    measures = []
    for weights in (np.ones(len(neighbours)), 1 / np.maximum(neighbours, 1)):
        curve = weights @ tally.covered[:, 0] / (weights @ neighbours)
        measures.append((curve, weights @ tally.neighbour_votes))
    return [
        max(
            (_tables_for(target, curve, vote_counts) for curve, vote_counts in measures),
            key=lambda needed: needed.tables or math.inf,
        )
        for target in TARGETS
    ]


def _tables_for(target: float, curve: Floats, vote_counts: Floats) -> TablesNeeded:
    n_tables = len(curve)
    reached = np.flatnonzero(curve >= target - 1e-12)  # a weighted sum may round to just under
    if reached.size:
        return TablesNeeded(target, int(reached[0]) + 1, "measured")
    if curve[-1] == 0:
        return TablesNeeded(target, None, "predicted")
    # Every table informs this fit, and it continues from the last measured value.
    limit = max(MAX_PREDICTED_TABLES, n_tables)
    missed = 1 - BetaMixture.fit(average_over_subsets(vote_counts)).curve(limit)
    reached = np.flatnonzero(missed * (1 - curve[-1]) <= missed[n_tables - 1] * (1 - target))
    tables = max(int(reached[0]), n_tables) + 1 if reached.size else None
    return TablesNeeded(target, tables, "predicted")
