"""The object that `compare` returns, and its forms as text, JSON, CSV and HTML."""

import csv
import io
import json
import os
import textwrap
from dataclasses import asdict
from pathlib import Path
from typing import Any

from kmlsh._base.cautions import caution
from kmlsh._files.writing.atomic import replacing
from kmlsh._model.report import model_wording, page, wording
from kmlsh._model.report.phrases import Commands, Heading, Part, printable
from kmlsh._model.report.summary import Summary

_LINE_WIDTH = 80
_SHARE_COLUMNS = {"": "value", "_low": "low", "_high": "high"}
_MODEL_COLUMNS = {"_nominal": "nominal", "_fitted": "fitted", "_beta": "beta"}
# CSV column: its keys in a point of the curves
_CSV_COLUMNS = {
    prefix + suffix: (field, key)
    for prefix, field, columns in [
        ("coverage", "coverage", _SHARE_COLUMNS),
        ("coverage_per_query", "coverage_per_query", _SHARE_COLUMNS),
        ("coverage", "coverage_model", _MODEL_COLUMNS),
        ("candidate_fraction", "candidate_fraction", _SHARE_COLUMNS),
        ("candidate_fraction", "candidate_fraction_model", _MODEL_COLUMNS),
        ("coverage", "coverage_model", {"_cubes": "cubes"}),
    ]
    for suffix, key in columns.items()
}


class Report:
    """An index's measured recall and cost beside the model's predictions; made by `compare`.

    Print it for tables, end a notebook cell with it for plots, or `save` it.
    """

    def __init__(self, summary: Summary) -> None:
        self._summary = summary

    def to_dict(self) -> dict[str, Any]:
        """Every figure, as plain values that JSON can hold. What was not measured is None.

        The same call gives the same figures, except for those whose key ends in ``seconds``.
        """
        summary = self._summary
        words = {"verdict": wording.verdict(summary), "findings": wording.findings(summary)}
        return asdict(summary) | words

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a self-contained ``.html`` page, `to_dict` as ``.json``, or the curves as ``.csv``.

        A file that is already there is replaced only once the new one is whole.
        """
        target = Path(path)
        formats = {".html": self._html, ".htm": self._html, ".json": self._json, ".csv": self._csv}
        if target.suffix.lower() not in formats:
            raise ValueError(f"path must end in .html, .json or .csv; got {str(target)!r}")
        # A title taken from a file name may hold bytes that are not UTF-8.
        content = formats[target.suffix.lower()]().encode(errors="replace")
        with replacing(target) as file:
            file.write(content)

    def __str__(self) -> str:
        summary = self._summary
        parts = [wording.answer(summary), wording.setting(summary), *wording.delivered(summary)]
        parts += model_wording.explained(summary)
        if summary.curves:
            parts += [*model_wording.predicted(summary), model_wording.errors(summary)]
            parts += [*model_wording.curve_tables(summary, 1), *model_wording.memory_note(summary)]
        parts += [*wording.tables_or_links(summary), *wording.worst_served(summary)]
        return "\n\n".join([printable(summary.title), *map(_as_text, parts)])

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return page.fragment(self._summary)

    def _html(self) -> str:
        return page.document(self._summary)

    def _json(self) -> str:
        return json.dumps(self.to_dict(), indent=1, allow_nan=False) + "\n"

    def _csv(self) -> str:
        """Numbers only, so that no text of the user's can become a spreadsheet formula."""
        summary, text = self._summary, io.StringIO()
        if not summary.curves:
            caution("this report has no curves of m tables for a .csv; save it as .json or .html")
        timed = {
            (x.m, 1): [x.recall and x.recall.value, x.cost.seconds, x.cost.bytes]
            for x in summary.table_costs
        }
        writer = csv.writer(text)
        writer.writerow(["m", "l", *_CSV_COLUMNS, "recall", "seconds", "bytes"])
        for point in map(asdict, summary.curves):
            values = (point[field] and point[field][key] for field, key in _CSV_COLUMNS.values())
            place = point["m"], point["l"]
            writer.writerow([*place, *values, *timed.get(place, [None] * 3)])
        return text.getvalue()


def _as_text(part: Part) -> str:
    if isinstance(part, Heading):
        return f"{part.text}\n{'-' * len(part.text)}"
    if isinstance(part, Commands):
        return "\n".join(f"  {line}" for line in part.lines)
    if isinstance(part, str):
        return textwrap.fill(part.replace("*", ""), _LINE_WIDTH)
    rows = [part.header, *part.rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    pads = [str.ljust if is_text else str.rjust for is_text in part.text_columns()]
    lines = (
        "  ".join(pad(cell, width) for pad, cell, width in zip(pads, row, widths, strict=True))
        for row in rows
    )
    return "\n".join(filter(None, [part.caption, *lines]))
