"""Help with choosing a radius: how far rows are from their neighbours."""

from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from kmlsh import knn_join
from kmlsh._base.arrays import Matrix
from kmlsh._cli.flags import Run
from kmlsh._cli.messages import Misuse, say
from kmlsh._rows.metric import Metric

_SAMPLE = 1_000
_QUANTILES = (0.01, 0.1, 0.25, 0.5, 0.75, 0.9, 0.99)
_RANKS = (1, 5, 10, 100)


@dataclass(frozen=True)
class NeighbourDistances:
    """by_rank[k] holds the quantiles of the distance to the k-th nearest neighbour."""

    metric: str
    n_sampled: int
    by_rank: dict[int, list[float]]

    @classmethod
    def measure(
        cls,
        vectors: Matrix,
        others: Matrix | None,
        metric: str,
        seed: int,
        run: Run,
        ranks: tuple[int, ...] = _RANKS,
    ) -> "NeighbourDistances":
        """By exact search from a sample of `vectors`, among `others` or else the other rows."""
        stored, own = (vectors, 1) if others is None else (others, 0)
        ranks = tuple(sorted({rank for rank in ranks if 1 <= rank <= len(stored) - own}))
        if not ranks or Metric.named(metric).is_product:
            return cls(metric, 0, {})
        rng = np.random.default_rng(seed)
        sample = vectors[np.sort(rng.choice(len(vectors), min(len(vectors), _SAMPLE), False))]
        graph = knn_join(sample, ranks[-1] + own, stored, recall=1, metric=metric, **run.options())
        columns = graph.distances[:, [rank - 1 + own for rank in ranks]]
        quantiles = np.quantile(columns, _QUANTILES, axis=0, method="inverted_cdf")
        return cls(metric, len(sample), dict(zip(ranks, quantiles.T.tolist(), strict=True)))

    def to_dict(self) -> dict[str, Any]:
        return {
            "metric": self.metric,
            "n_sampled": self.n_sampled,
            "quantiles": _QUANTILES,
            "by_rank": self.by_rank,
        }

    def lines(self) -> list[str]:
        if Metric.named(self.metric).is_product:
            return [f"{self.metric} has no radius; search by -k."]
        if not self.by_rank:
            return ["There are too few rows for any to have a neighbour."]
        rows = [["k", *(f"{share:.0%}" for share in _QUANTILES)]]
        rows += [[str(k), *map(_rounded, values)] for k, values in self.by_rank.items()]
        widths = [max(map(len, column)) + 2 for column in zip(*rows, strict=True)]
        return [
            f"The {self.metric} radius within which a share of the rows have k neighbours "
            f"({self.n_sampled:,} rows measured):",
            *("".join(map(str.rjust, row, widths)) for row in rows),
        ]

    def ask_for_radius(self, request: str, run: Run) -> NoReturn:
        run.release_notes()
        for line in () if run.quiet else self.lines():
            say(line)
        raise Misuse(request)


def _rounded(distance: float) -> str:
    return f"{distance:.0f}" if 1e3 <= distance < 1e7 else f"{distance:.4g}"
