"""The report as HTML that needs no script, no network and no other file."""

import base64
import io
import math
import re
from collections.abc import Sequence
from html import escape
from typing import Any

from kmlsh._model.report import model_wording, wording
from kmlsh._model.report.phrases import Commands, Heading, Part
from kmlsh._model.report.summary import Summary

# Every rule is under one class, so that a notebook's own styles stay as they are.
_STYLE = """
.kmlsh-report { max-width: 64rem; margin: 0 auto; padding: 1rem; background: #fff; color: #1b1f24;
  font: 16px/1.5 system-ui, sans-serif; overflow-wrap: anywhere; }
.kmlsh-report h1 { font-size: 1.7em; line-height: 1.2; margin: .5em 0 .3em; }
.kmlsh-report h2 { font-size: 1.25em; margin: 1.6em 0 .6em; }
.kmlsh-report h3 { font-size: 1em; margin: 0 0 .3em; }
.kmlsh-report p { max-width: 48rem; margin: .6em 0; }
.kmlsh-report .note, .kmlsh-report figcaption { color: #555d68; font-size: .9em; }
.kmlsh-report .findings { border-left: 4px solid #0072b2; background: #f3f7fa; padding: .4em 1em;
  margin-top: 1em; }
.kmlsh-report .findings p { font-size: 1.15em; font-weight: 600; }
.kmlsh-report dfn { font-style: normal; font-weight: 600; }
.kmlsh-report .beside { display: flex; flex-wrap: wrap; gap: 1em 2em; align-items: start; }
.kmlsh-report .beside > div { flex: 1 1 26rem; min-width: 0; }
.kmlsh-report .beside > figure { flex: 0 1 20rem; }
.kmlsh-report .grid { display: grid; gap: 1.6em 2em; margin: 1em 0;
  grid-template-columns: repeat(auto-fill, minmax(min(26rem, 100%), 1fr)); }
.kmlsh-report figure { margin: 0; }
.kmlsh-report img { width: 100%; max-width: 36rem; height: auto; }
.kmlsh-report .scroll { overflow-x: auto; }
.kmlsh-report table { border-collapse: collapse; width: 100%; font-size: .85em;
  font-variant-numeric: tabular-nums; }
.kmlsh-report caption { text-align: left; font-weight: 600; font-size: 1.1em; color: inherit; }
.kmlsh-report th, .kmlsh-report td { padding: .25em .4em; text-align: right; white-space: nowrap;
  border-bottom: 1px solid #e6e8eb; }
.kmlsh-report .text { text-align: left; }
.kmlsh-report .text + .text { white-space: normal; overflow-wrap: anywhere; }
.kmlsh-report .first table { max-width: 48rem; font-size: 1em; }
.kmlsh-report pre { max-width: 48rem; box-sizing: border-box; margin: .6em 0; padding: .6em .8em;
  background: #f4f5f7; font-size: .85em; white-space: pre-wrap; }
.kmlsh-report summary { cursor: pointer; padding: .3em 0; }
@media (max-width: 30rem) {
  .kmlsh-report table, .kmlsh-report .first table { font-size: .7em; }
  .kmlsh-report th, .kmlsh-report td { padding: .25em; white-space: normal; overflow-wrap: normal; }
}
"""

_CELLS = ((22, 18, "#0072b2"), (88, 34, "#e69f00"), (44, 84, "#009e73"))  # corners and colours
_SIDE, _CENTRE, _RADIUS = 96, 104, 72


def document(summary: Summary) -> str:
    return (
        '<!doctype html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{escape(summary.title)}</title>\n</head>\n"
        f'<body style="margin: 0">\n{fragment(summary)}\n</body>\n</html>\n'
    )


def fragment(summary: Summary) -> str:
    from kmlsh._model.report import plots

    def figures(*wanted: plots.Plot) -> list[str]:
        shown = [plot for plot in wanted if summary.queries.neighbour_pairs or not plot.needs_pairs]
        return [_figure(plot.heading, plot.caption, plot.figure(summary)) for plot in shown]

    parts = [
        f"<h1>{escape(summary.title)}</h1>",
        f'<div class="findings">{_part(wording.answer(summary))}</div>',
        f'<p class="note">{escape(wording.setting(summary))}</p>',
        f'<div class="first">{"".join(map(_part, wording.delivered(summary)))}</div>',
    ]
    explained = [*map(_part, model_wording.explained(summary))]
    if summary.curves:
        parts += [
            explained[0],
            _beside(explained[1:], _drawing()),
            *map(_part, model_wording.predicted(summary)),
            _grid(figures(plots.MISSES, plots.COST)),
            _grid([*map(_part, model_wording.curve_tables(summary, 1))]),
            *map(_part, model_wording.memory_note(summary)),
            _grid([_part(model_wording.errors(summary))]),
            _folded("Votes and cell sizes", figures(plots.TRADE_OFF, plots.CELLS)),
        ]
        for l in range(2, summary.curves[-1].l + 1):
            tables = [*map(_part, model_wording.curve_tables(summary, l))]
            parts.append(_folded(f"At least {l} votes", tables))
    else:
        parts += explained
    if choice := wording.tables_or_links(summary):
        parts += [*map(_part, choice), _grid(figures(plots.BY_TIME, plots.BY_CANDIDATES))]
    worst = [*map(_part, wording.worst_served(summary))]
    if summary.worst_queries:
        worst[2:] = [_grid([*worst[2:], *figures(plots.SPREAD)])]
    return _styled(parts + worst)


def _folded(label: str, items: list[str]) -> str:
    return f"<details><summary>{label}</summary>{_grid(items)}</details>"


def _styled(parts: list[str]) -> str:
    body = "\n".join(parts)
    # The two other classes stop a notebook's MathJax from reading dollar signs in the title.
    classes = "kmlsh-report tex2jax_ignore mathjax_ignore"
    return f'<div class="{classes}">\n<style>{_STYLE}</style>\n{body}\n</div>'


def _part(part: Part) -> str:
    if isinstance(part, Heading):
        return f"<h2>{escape(part.text)}</h2>"
    if isinstance(part, Commands):
        return "<pre>" + escape("\n".join(part.lines)) + "</pre>"
    if isinstance(part, str):
        return "<p>" + re.sub(r"\*(.+?)\*", r"<dfn>\1</dfn>", escape(part)) + "</p>"
    classes = [' class="text"' * is_text for is_text in part.text_columns()]

    def row(tag: str, cells: list[str]) -> str:
        marked = zip(classes, map(escape, cells), strict=True)
        return "<tr>" + "".join(f"<{tag}{mark}>{cell}</{tag}>" for mark, cell in marked) + "</tr>"

    caption = part.caption and f"<caption>{escape(part.caption)}</caption>"
    return (
        f'<div class="scroll"><table>{caption}<thead>{row("th", part.header)}</thead>'
        f"<tbody>{''.join(row('td', cells) for cells in part.rows)}</tbody></table></div>"
    )


def _figure(heading: str, caption: str, figure: Any) -> str:
    import matplotlib

    svg = io.BytesIO()
    # With a fixed salt and no date, the same report gives the same bytes.
    with matplotlib.rc_context({"svg.hashsalt": "kmlsh"}):
        figure.savefig(svg, format="svg", metadata={"Date": None})
    source = "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()
    return (
        f'<figure><h3>{heading}</h3><img alt="Plot: {heading}" src="{source}">'
        f"<figcaption>{escape(caption)}</figcaption></figure>"
    )


def _drawing() -> str:
    """A ball whose rows are marked with their votes from three cells."""
    marks = [
        f'<rect x="{x}" y="{y}" width="{_SIDE}" height="{_SIDE}" fill="{colour}" '
        f'fill-opacity=".18" stroke="{colour}"/>'
        for x, y, colour in _CELLS
    ]
    marks.append(
        f'<circle cx="{_CENTRE}" cy="{_CENTRE}" r="{_RADIUS}" fill="none" stroke="#1b1f24" '
        f'stroke-dasharray="4 3"/><text x="{_CENTRE}" y="{_CENTRE + 5}" font-size="15">★</text>'
    )
    votes = []
    for row in range(1, 21):  # spread as a sunflower's seeds are
        reach, angle = 14.4 * math.sqrt(row), 2.4 * row
        x, y = _CENTRE + reach * math.cos(angle), _CENTRE + reach * math.sin(angle)
        votes.append(sum(a <= x <= a + _SIDE and b <= y <= b + _SIDE for a, b, _ in _CELLS))
        colour = "#1b1f24" if votes[-1] else "#d55e00"
        marks.append(f'<text x="{x:.0f}" y="{y + 3:.0f}" fill="{colour}">{votes[-1]}</text>')
    found = sum(map(bool, votes))
    return (
        '<figure><svg viewBox="0 10 208 178" role="img" aria-label="A ball and three cells" '
        f'font-size="10" font-weight="600" text-anchor="middle">{"".join(marks)}</svg>'
        "<figcaption>A query (★), its ball (dashed) and its cells in m = 3 tables. Each digit is a "
        f"neighbour's votes. {found} of {len(votes)} have one or more, so the coverage here is "
        f"{found / len(votes):g}.</figcaption></figure>"
    )


def _beside(texts: Sequence[str], figure: str) -> str:
    return f'<div class="beside"><div>{"".join(texts)}</div>{figure}</div>'


def _grid(items: list[str]) -> str:
    return '<div class="grid">\n' + "\n".join(items) + "\n</div>"
