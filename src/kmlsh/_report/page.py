"""The report as HTML that needs no script, no network and no other file."""

import base64
import io
from html import escape

from kmlsh._report import wording
from kmlsh._report.summary import Summary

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
.kmlsh-report .findings p:first-child { font-size: 1.15em; font-weight: 600; }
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
.kmlsh-report th:first-child, .kmlsh-report td:first-child { text-align: left; }
.kmlsh-report summary { cursor: pointer; padding: .3em 0; }
@media (max-width: 30rem) {
  .kmlsh-report table { font-size: .7em; }
  .kmlsh-report th, .kmlsh-report td { padding: .25em; white-space: normal; overflow-wrap: normal; }
}
"""

_KEY = (
    "Nominal is p(m, l, d) for coverage and u(m, d) / cells for the candidate fraction, at the "
    "data's own dimension. Fitted frees their parameters, which then describe the curve's shape "
    "and not the data. Beta gives each pair its own chance of sharing a cell. Intervals take "
    "the query as the unit of sampling."
)


def document(summary: Summary) -> str:
    return (
        '<!doctype html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{escape(summary.title)}</title>\n</head>\n"
        f'<body style="margin: 0">\n{fragment(summary)}\n</body>\n</html>\n'
    )


def fragment(summary: Summary) -> str:
    findings = "".join(f"<p>{escape(sentence)}</p>" for sentence in wording.findings(summary))
    parts = [
        f"<h1>{escape(summary.title)}</h1>",
        f'<p class="note">{escape(wording.setting(summary))}</p>',
        f'<div class="findings">{findings}</div>',
    ]
    if summary.curves:
        parts += ["<h2>Plots</h2>", _figures(summary), "<h2>Numbers</h2>", *_numbers(summary)]
    body = "\n".join(parts)
    # The two other classes stop a notebook's MathJax from reading dollar signs in the title.
    classes = "kmlsh-report tex2jax_ignore mathjax_ignore"
    return f'<div class="{classes}">\n<style>{_STYLE}</style>\n{body}\n</div>'


def _figures(summary: Summary) -> str:
    import matplotlib

    from kmlsh._report.plots import plots_for

    figures = []
    for plot in plots_for(summary):
        svg = io.BytesIO()
        # With a fixed salt and no date, the same report gives the same bytes.
        with matplotlib.rc_context({"svg.hashsalt": "kmlsh"}):
            plot.figure(summary).savefig(svg, format="svg", metadata={"Date": None})
        source = "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()
        figures.append(
            f'<figure><h3>{plot.heading}</h3><img alt="Plot: {plot.heading}" src="{source}">'
            f"<figcaption>{escape(plot.caption)}</figcaption></figure>"
        )
    return _grid(figures)


def _numbers(summary: Summary) -> list[str]:
    parts = [f'<p class="note">{escape(_KEY)}{_parameters(summary)}</p>']
    parts.append(_tables(wording.curve_tables(summary, 1) + wording.error_tables(summary)))
    for l in range(2, summary.curves[-1].l + 1):
        tables = _tables(wording.curve_tables(summary, l))
        parts.append(f"<details><summary>At least {l} votes</summary>{tables}</details>")
    return parts


def _parameters(summary: Summary) -> str:
    if summary.fit is None or summary.fit.coverage_parameters is None:
        return ""
    fitted = summary.fit.coverage_parameters.items()
    return f" Fitted to coverage: {', '.join(f'{name} = {value:.3g}' for name, value in fitted)}."


def _tables(tables: list[wording.Listing]) -> str:
    def row(tag: str, cells: list[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    return _grid(
        [
            f'<div class="scroll"><table><caption>{escape(table.caption)}</caption>'
            f"<thead>{row('th', table.header)}</thead>"
            f"<tbody>{''.join(row('td', cells) for cells in table.rows)}</tbody></table></div>"
            for table in tables
        ]
    )


def _grid(items: list[str]) -> str:
    return '<div class="grid">\n' + "\n".join(items) + "\n</div>"
