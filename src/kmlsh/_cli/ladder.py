"""Help with prune's radius: what would go at each of several, in words or as a page."""

import html
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kmlsh import Pruned, Recall
from kmlsh._base.arrays import Doubles
from kmlsh._cli.messages import cut, printable
from kmlsh._rows.metric import Metric

_SHARES = (0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2)  # of the rows have a neighbour within a rung
_EXAMPLES, _BINS = 3, 40
_STYLE = """
body{font:16px/1.5 system-ui,sans-serif;max-width:56rem;margin:2rem auto;padding:0 1rem}
h1{font-size:1.5rem;overflow-wrap:anywhere}h2{font-size:1.1rem;margin:1.8rem 0 .3rem}
svg{width:100%;max-width:40rem}code{background:#eef1f5;padding:.1rem .3rem;border-radius:3px}
table{border-collapse:collapse;width:100%;table-layout:fixed}th:first-child{width:5.5rem}
td,th{text-align:left;vertical-align:top;padding:.3rem .5rem;border-top:1px solid #d8dde5}
td{overflow-wrap:anywhere}
"""


def radii_for(nearest: Doubles) -> list[float]:
    """Round radii, from a sample's distances to the nearest other row. Exact copies are at 0."""
    apart = nearest[nearest > 0]
    steps = np.quantile(apart, _SHARES, method="inverted_cdf") if len(apart) else apart
    radii = sorted({float(f"{step:.2g}") for step in steps})
    if radii and radii[0] > 0.8 * radii[-1]:  # the sample holds no near-duplicate, but the file may
        radii = [float(f"{radii[0] * share:.1g}") for share in (0.25, 0.5)] + radii[:2]
    return sorted({0.0, *radii})


class Example(NamedTuple):
    distance: float
    dropped: str
    kept: str


class Rung(NamedTuple):
    radius: float
    n_dropped: int
    examples: list[Example]


@dataclass(frozen=True)
class Ladder:
    title: str
    metric: str
    n_rows: int
    nearest: Doubles
    rungs: list[Rung]
    recall: Recall

    def _heading(self, rung: Rung) -> tuple[str, str]:
        flag = f"--radius {rung.radius:g}"
        if Metric.named(self.metric).meaning.least_similarity is not None:
            flag += f" (--similarity {1 - rung.radius:.10g})"
        return (
            flag,
            f"drops {rung.n_dropped:,} of {self.n_rows:,} rows "
            f"({rung.n_dropped / self.n_rows:.1%})",
        )

    def __str__(self) -> str:
        lines = [
            f"{self.title}. Examples are from the farthest pairs at each {self.metric} radius."
        ]
        for rung in self.rungs:
            lines += ["", " ".join(self._heading(rung))]
            for distance, dropped, kept in rung.examples:
                lines += [
                    f"  {distance:<9.3g} drop {cut(dropped, 90)}",
                    f"  {'':9} keep {cut(kept, 90)}",
                ]
        return "\n".join(map(printable, lines))

    def page(self) -> str:
        parts = [
            f"<h1>{html.escape(self.title)}</h1>",
            "<p>Read down until the examples stop being duplicates, and take the radius "
            "before that. "
            "They are from the farthest pairs at each radius. Recall at the widest: "
            f"{self.recall}.</p>",
            self._histogram(),
        ]
        for rung in self.rungs:
            parts.append("<h2><code>{}</code> {}</h2>".format(*self._heading(rung)))
            rows = "".join(
                f"<tr><td>{distance:.3g}<td>{html.escape(cut(dropped, 400))}"
                f"<td>{html.escape(cut(kept, 400))}"
                for distance, dropped, kept in rung.examples
            )
            parts.append(rows and f"<table><tr><th>distance<th>dropped<th>kept{rows}</table>")
        return (
            '<!doctype html><html lang="en"><meta charset="utf-8">'
            '<meta name="viewport" content="width=device-width,initial-scale=1">'
            f"<title>{html.escape(self.title)}</title><style>{_STYLE}</style>\n"
            + "\n".join(parts)
            + "\n"
        )

    def _histogram(self) -> str:
        widest = max(float(np.quantile(self.nearest, 0.99)), self.rungs[-1].radius) or 1.0
        counts = np.histogram(self.nearest, _BINS, (0, widest))[0]
        marks = [
            f'<rect x="{20 + 11 * i}" y="{130 - height:.1f}" width="10" height="{height:.1f}" '
            'fill="#5b84b1"/>'
            for i, height in enumerate(120 * np.sqrt(counts / max(counts.max(), 1)))
        ]
        for rung in self.rungs:
            marks.append(
                f'<path d="M{20 + 440 * rung.radius / widest:.1f} 5V130" stroke="#c8452c" '
                'stroke-dasharray="3 3"/>'
            )
        step = 10 ** math.floor(math.log10(widest / 2))
        step *= next(factor for factor in (1, 2, 5) if widest / step / factor <= 6)
        for tick in np.arange(0, widest * 1.001, step):
            marks.append(f'<text x="{20 + 440 * tick / widest:.1f}" y="146">{tick:.4g}</text>')
        return (
            '<svg viewBox="0 0 480 152" role="img" aria-label="Histogram of nearest distances" '
            f'font-size="13" text-anchor="middle">{"".join(marks)}</svg>'
            f"<p>The {self.metric} distance to the nearest other row, for {len(self.nearest):,} "
            "sampled rows. "
            "Heights go by the square root of the count, and dashed lines are the radii below.</p>"
        )


def examples_of(result: Pruned, beyond: float) -> list[int]:
    """Dropped rows from the farthest fifth of those whose match lies beyond the last radius."""
    rows = np.flatnonzero(~result.keep & (result.distances > beyond))
    rows = rows[np.argsort(-result.distances[rows], kind="stable")]
    farthest = rows[: max(len(rows) // 5, _EXAMPLES)]
    return [int(part[0]) for part in np.array_split(farthest, _EXAMPLES) if len(part)]
