"""The commands that describe: a file, an index's recall and cost, and the model's predictions."""

import json
import os
from dataclasses import asdict, replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np

from kmlsh import Index, VectorFile
from kmlsh._cli import flags, indexing, inputs
from kmlsh._cli.flags import Run, ShapeFlags, flag
from kmlsh._cli.inputs import Reading
from kmlsh._cli.messages import Failure, Misuse, about, printable
from kmlsh._cli.outputs import Output, check_destination, show, writing
from kmlsh._cli.radii import NeighbourDistances
from kmlsh._files.errors import counted
from kmlsh._rows.metric import Metric

_REPORT_TABLES = 16  # enough for the models to be fitted on a few and tested on the rest
_REPORT_SAMPLE = 1_000
_MODEL_TABLES = 16
_MOST_MODEL_TABLES = 1_000


def info(
    file: flags.EitherPath,
    *,
    as_json: Annotated[bool, flag("--json", help="Write JSON, for programs.")] = False,
    metric: flags.MetricUnlessIndex = None,
    seed: flags.Seed = 0,
    reading: Reading,
    run: Run,
) -> None:
    """Describe a file or an index, and help to choose a radius.

    The table gives quantiles of the distance from a row to its k-th nearest neighbour, found by
    exact search on up to 1,000 rows.

    \b
    Examples:
      kmlsh info vectors.csv
      kmlsh info vectors.npy --metric cosine
      kmlsh info index.kmlsh --json
    """
    if inputs.is_index(file):
        if reading != Reading():
            raise Misuse(f"{file} is an index, which takes no reading flags")
        index = inputs.load(file, run, metric)
        vectors, metric = index._compacted().store.vectors[:], Metric.named(index.metric)
        facts, lines = _index_facts(index), _index_lines(index)
    else:
        found = inputs.read(file, reading, Run(quiet=True), metric=metric, may_be_empty=True)
        scaling = inputs.scaling_for(file, found, reading, Run(quiet=True))
        vectors, facts = inputs.scaled(found, scaling).vectors, _file_facts(found)
        lines = [
            f"{found.format}, {found.vectors.dtype}; {found.describe()}"
            if len(vectors)
            else "0 vectors",
            *(["Columns are standardized."] if scaling else inputs.uneven_scales(found)),
        ]
    with about(file):
        distances = NeighbourDistances.measure(vectors, None, metric or "euclidean", seed, run)
    if as_json:
        show(json.dumps(facts | {"neighbour_distances": distances.to_dict()}, indent=1))
    else:
        lines[0] = f"{file}: {lines[0]}"
        show("\n".join(map(printable, [*lines, "", *distances.lines()])))


def _file_facts(found: VectorFile) -> dict[str, Any]:
    return {
        "format": found.format,
        "rows": len(found.vectors),
        "dim": found.vectors.shape[1],
        "has_names": found.names is not None,
        "dtype": str(found.vectors.dtype),
        "columns": found.columns,
        "name_column": found.name_column,
        "key": found.key,
        "skipped": found.skipped,
        "notes": found.notes,
    }


def _index_facts(index: Index) -> dict[str, Any]:
    return {
        "format": "index",
        "rows": len(index),
        "dim": index.dim,
        "has_names": index.names([]) is not None,
        "metric": index.metric,
        "n_tables": index.n_tables,
        "n_cells": index.n_cells,
        "n_probes": index.n_probes,
        "built_for": inputs.built_for(index),
        "recall": None if index.recall is None else asdict(index.recall),
    }


def _index_lines(index: Index) -> list[str]:
    names = "no names" if index.names([]) is None else "with names"
    names += ", standardized" * (index._snapshot.scaling is not None)
    layout = inputs.layout_of(index)
    packing = index._snapshot.form.packing
    size = f"dimension {index.dim:,}" if packing is None else counted(packing.n_bits, "bit")
    lines = [f"an index of {counted(len(index), 'vector')} of {size}, {index.metric}, {names}"]
    if index.n_probes is not None:
        return [*lines, f"A fixed shape: {layout}, {counted(index.n_probes, 'probe')} a table"]
    goal = inputs.built_for(index)
    search = flags.as_flag(goal["radius"], goal["k"])
    return [
        *lines,
        f"Planned for --recall {goal['recall']:g} at {search}: {layout}",
        f"Recall when built: {index.recall}",
    ]


def report(
    file: flags.EitherPath,
    *,
    k: Annotated[int | None, flags.k_flag("Measure on K nearest neighbours.")] = None,
    radius: Annotated[float | None, flags.radius_flag("Measure on neighbours within R.")] = None,
    similarity: flags.Similarity = None,
    output: Annotated[
        str | None,
        flag("-o", "--output", value="FILE", help="An .html page with plots, or .json or .csv."),
    ] = None,
    queries: flags.SampleQueries = None,
    sample: Annotated[
        int, flag("--sample", value="N", min=1, help="The most queries to measure on.")
    ] = _REPORT_SAMPLE,
    recall: Annotated[
        float | None, flags.recall_flag("Report on an index planned for this recall.")
    ] = None,
    metric: flags.MetricUnlessIndex = None,
    seed: flags.Seed = 0,
    shape: ShapeFlags,
    reading: Reading,
    read_second: flags.ReadSecond = None,
    run: Run,
) -> None:
    """Measure recall, time and memory, beside other recalls and the model.

    It builds an index for each of the recalls 0.9, 0.95 and 0.99, and trains tables to test the
    model, all on the side. For a file of vectors it reports on an index of 16 tables, unless told
    otherwise or the metric is inner_product. Without -k or --radius it measures the search that the
    index was built for, or else -k 10.

    \b
    Examples:
      kmlsh report vectors.npy -k 10 -o report.html
      kmlsh report index.kmlsh --queries queries.npy --radius 20
    """
    from kmlsh import selectivity
    from kmlsh._model.report import phrases

    shape.refuse_with({"--recall": recall})
    if output not in (None, "-"):
        if Path(output).suffix.lower() not in (".html", ".htm", ".json", ".csv"):
            raise Misuse(f"{output}: -o must end in .html, .json or .csv")
        check_destination(output, file, queries)
    if inputs.is_index(file):
        if recall is not None or shape != ShapeFlags():
            raise Misuse(f"{file} is an index already; --recall and a shape are for building one")
        index, asked = inputs.load(file, run, metric), None
        radius, metric = flags.threshold(radius, similarity, Metric.named(index.metric), k)
        if queries is not None:
            asked = inputs.read_second(queries, reading, read_second, run, bits=metric.takes_bits)
            asked = inputs.matched_to_index(queries, asked, file, index, reading, run)
    else:
        radius, metric = flags.threshold(radius, similarity, metric, k)
        found = inputs.read(file, reading, run, metric=metric)
        asked = inputs.read_matching(file, found, queries, reading, read_second, run)
        if recall is None and not (metric.is_product and shape == ShapeFlags()):
            tuning, plan = None, replace(shape, tables=shape.tables or _REPORT_TABLES).options()
        else:
            tuning, plan = asked, {"recall": recall, "radius": radius, "k": k}
        plan |= {"metric": metric.value, "seed": seed}
        index = indexing.built(file, found, tuning, reading, run, **plan)
    if radius is None and k is None:
        radius, k = inputs.usual_search(index)
    with about(file):
        result = selectivity.compare(
            index,
            asked,
            radius=radius,
            k=k,
            sample=sample,
            seed=seed,
            title=f"Recall and cost on {os.path.basename(file)}",
            **run.options(),
        )
    if output is None or output == "-":
        show(str(result))
    else:
        with writing(output):
            result.save(output)
    share = result._summary.search.recall
    measured = None if share is None else phrases.with_interval(share)
    run.finish(f"{output}: a report" if output else "a report", measured, flags.as_flag(radius, k))


def model(
    *,
    dim: Annotated[float, flag("--dim", value="D", help="The dimension; it may be fractional.")],
    tables: Annotated[
        int | None,
        flag(
            "--tables",
            value="N",
            min=1,
            max=_MOST_MODEL_TABLES,
            help="Go up to N tables; 16 by default.",
        ),
    ] = None,
    recall: Annotated[
        float | None, flags.recall_flag("Go up to the fewest tables that reach this coverage.")
    ] = None,
    ratio: Annotated[
        float, flag("--ratio", value="X", help="The query's width over a cell's width.")
    ] = 1.0,
    min_votes: Annotated[
        int, flag("--min-votes", value="N", min=1, help="Cells that a candidate must be in.")
    ] = 1,
    cells: Annotated[
        int | None,
        flag("--cells", value="N", min=1, help="Cells in each table, for the candidate fraction."),
    ] = None,
    output: Output,
) -> None:
    """Predict coverage and cost from the model alone.

    For each number of tables it writes the coverage (recall) and the candidates' volume in cells.
    The model takes cells to be cubes; kmlsh report shows how well that fits real data.

    \b
    Examples:
      kmlsh model --dim 3 --tables 8
      kmlsh model --dim 8 --ratio 0.5 --cells 1000 --recall 0.95
    """
    from kmlsh._model.arguments import MAX_DIMENSION, positive_number
    from kmlsh._model.cubes import tables_for
    from kmlsh._model.votes import volume_curve

    if tables is not None and recall is not None:
        raise Misuse("give --tables or --recall, not both")
    most = tables or (_MODEL_TABLES if recall is None else _MOST_MODEL_TABLES)
    if min_votes > most:
        raise Misuse(f"--min-votes is {min_votes}, but there are only {counted(most, 'table')}")
    try:
        d = positive_number("--dim", dim, most=MAX_DIMENSION)
        side = positive_number("--ratio", ratio)
    except ValueError as error:
        raise Misuse(str(error)) from None
    output.check()
    count = most if recall is None else tables_for(recall, d, side, l=min_votes, max_tables=most)
    if count is None:
        raise Failure(
            f"no number of tables up to {most:,} reaches --recall {recall:g} "
            f"at --dim {dim:g} and --ratio {ratio:g}; larger cells have a lower --ratio"
        )
    volumes = volume_curve(count, min_votes, d, None)
    columns = {
        "tables": np.arange(1, count + 1),
        "coverage": volume_curve(count, min_votes, d, side),
        "volume": volumes,
    }
    if cells is not None:
        columns["candidate_fraction"] = np.minimum(volumes / cells, 1)
    output.write(columns, Run(quiet=True))
