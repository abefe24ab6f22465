"""A Monte Carlo check of the closed forms. It places cubes and uses none of the formulas."""

import math
from typing import NamedTuple

import numpy as np

from kmlsh._base.checks import check_integer, check_seed
from kmlsh._model.arguments import Number, positive_number, tables_and_votes

_COORDINATES_PER_BATCH = 2_000_000
_MAX_COORDINATES = 10_000_000_000
_MAX_DIMENSION = 4_096


class Simulation(NamedTuple):
    """Estimates of ``p(m, l, d, ratio)`` and ``u(m, d, l=l)``, each with its standard error."""

    p: float
    p_error: float
    u: float
    u_error: float


def simulate(
    m: int, l: int, d: int, ratio: Number = 1, *, draws: int = 100_000, seed: int = 0
) -> Simulation:
    """Estimate `p` and `u` from ``draws`` placements of ``m`` random unit cubes around a query."""
    m, l = tables_and_votes(m, l)
    d = check_integer("d", d, 1, _MAX_DIMENSION)
    side = float(positive_number("ratio", ratio))
    draws = check_integer("draws", draws, 2, _MAX_COORDINATES // (m * d))
    rng = np.random.default_rng(check_seed(seed))

    batch = max(1, _COORDINATES_PER_BATCH // (m * d))
    sums, squares = np.zeros(2), np.zeros(2)
    for start in range(0, draws, batch):
        size = min(batch, draws - start)
        centres = rng.uniform(-0.5, 0.5, (size, m, d))
        in_query = rng.uniform(-side / 2, side / 2, (size, 1, d))
        in_first_cell = centres[:, :1] + rng.uniform(-0.5, 0.5, (size, 1, d))
        query_votes, cell_votes = (
            (np.abs(point - centres) <= 0.5).all(axis=2).sum(axis=1)
            for point in (in_query, in_first_cell)
        )
        # Each of the m cells takes an equal part of the volume that it shares with others.
        # Points drawn from the union's bounding box would nearly all miss it in high dimensions.
        samples = np.stack([query_votes >= l, (cell_votes >= l) * m / np.maximum(cell_votes, 1)])
        sums += samples.sum(axis=1)
        squares += (samples**2).sum(axis=1)
    means = sums / draws
    errors = [math.sqrt(max(variance, 0) / (draws - 1)) for variance in squares / draws - means**2]
    return Simulation(float(means[0]), errors[0], float(means[1]), errors[1])
