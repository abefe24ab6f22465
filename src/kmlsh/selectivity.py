"""What share of the neighbours an index finds, and at what cost: the model and its measurement.

*Coverage* is the share of a query's true neighbours that are candidates; `p` predicts it.
*Candidate fraction* is the share of the whole data set that are; `candidate_fraction` predicts it.
"""

from kmlsh._model.cubes import (
    candidate_fraction,
    combined_integral,
    gap_integral,
    intersection,
    max_integral,
    min_integral,
    orthant_sum,
    p,
    product_integral,
    tables_for,
    u,
)
from kmlsh._model.report.comparison import compare
from kmlsh._model.report.report import Report
from kmlsh._model.simulation import simulate

__all__ = [
    "Report",
    "candidate_fraction",
    "combined_integral",
    "compare",
    "gap_integral",
    "intersection",
    "max_integral",
    "min_integral",
    "orthant_sum",
    "p",
    "product_integral",
    "simulate",
    "tables_for",
    "u",
]
