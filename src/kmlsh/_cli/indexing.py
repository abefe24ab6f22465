"""The commands that make and search an index."""

import warnings
from collections.abc import Iterator
from typing import Annotated, Any

import numpy as np
from typer import Argument

from kmlsh import Filter, Index, Recall, RecallWarning, VectorFile
from kmlsh._base.arrays import Doubles, Longs, owners, slices
from kmlsh._cli import flags, inputs, updating
from kmlsh._cli.flags import Run, ShapeFlags, flag
from kmlsh._cli.inputs import Reading
from kmlsh._cli.messages import Failure, Misuse, about, warn
from kmlsh._cli.outputs import Batch, Named, Output, check_destination, writing
from kmlsh._files.errors import counted, quote
from kmlsh._recall.estimate import EXACT, UNMEASURED
from kmlsh._rows.metric import Metric

_HITS_AT_A_TIME = 1 << 22
_LOW_RECALL = 0.9  # for an index that was promised none


def build(
    file: flags.VectorsPath,
    *,
    output: Annotated[str, flag("-o", "--output", value="INDEX", help="The file to write.")],
    k: Annotated[int | None, flags.k_flag("Plan for K nearest neighbours; 10 by default.")] = None,
    radius: Annotated[float | None, flags.radius_flag("Plan for searches within R.")] = None,
    similarity: flags.Similarity = None,
    recall: Annotated[
        float | None,
        flags.recall_flag("The share of true neighbours to find; 1 is exact.  [default: 0.95]"),
    ] = None,
    queries: flags.SampleQueries = None,
    metric: flags.MetricFlag = None,
    seed: flags.Seed = 0,
    shape: ShapeFlags,
    reading: Reading,
    read_second: flags.ReadSecond = None,
    run: Run,
) -> None:
    """Make an index that can be searched many times.

    It holds the vectors and their names. A row's id is its number in FILE, from 0. FILE may be
    empty, for an index that kmlsh add fills.

    \b
    Examples:
      kmlsh build vectors.npy -o index.kmlsh
      kmlsh build vectors.csv --radius 20 --recall 0.99 -o index.kmlsh
      kmlsh build vectors.npy --tables 8 --cells 64 -o index.kmlsh
    """
    radius, metric = flags.threshold(radius, similarity, metric, k)
    shape.refuse_with({"--recall": recall, "--radius": radius, "-k": k, "--queries": queries})
    check_destination(output, file, queries)
    found = inputs.read(file, reading, run, metric=metric, may_be_empty=True)
    if reading.standardize and not len(found.vectors):
        raise Misuse(f"{file} has no rows, from which --standardize would take the scales")
    sample = inputs.read_matching(file, found, queries, reading, read_second, run)
    goal = {"recall": recall, "radius": radius, "k": k, "metric": metric.value, "seed": seed}
    index = built(file, found, sample, reading, run, **goal, **shape.options())
    with about(file):
        recall_found = index.recall
        if recall_found is None and len(index) > 1 and not run.quiet:
            recall_found = index.measure_recall(seed=seed, progress=run.progress)
    with writing(output):
        index.save(output)
    layout = inputs.layout_of(index)
    search = flags.as_flag(*inputs.usual_search(index))
    run.finish(f"{output}: {counted(len(index), 'row')}, {layout}", recall_found, search)


def built(
    file: str,
    found: VectorFile,
    sample: VectorFile | None,
    reading: Reading,
    run: Run,
    **options: Any,
) -> Index:
    """With the file's row numbers, names, columns and scales. `options` are for `Index.build`."""
    scaling = inputs.scaling_for(file, found, reading, run) if len(found.vectors) else None
    with about(file):
        index = Index.build(
            inputs.scaled(found, scaling).vectors,
            queries=None if sample is None else inputs.scaled(sample, scaling).vectors,
            ids=found.rows,
            names=found.names,
            **options,
            **run.options(),
        )
    index._describe_columns(found.columns, scaling)
    return index


def search(
    index_file: flags.IndexPath,
    queries: Annotated[
        str | None, Argument(metavar="[QUERIES]", help="A file of vectors to look for.")
    ] = None,
    *,
    names: Annotated[
        list[str] | None,
        flag(
            "--name",
            value="NAME",
            help="Or: look for the stored row of this name. May be repeated.",
        ),
    ] = None,
    k: Annotated[int | None, flags.k_flag("Find each query's K nearest rows.")] = None,
    radius: Annotated[float | None, flags.radius_flag("Find the rows within R.")] = None,
    similarity: flags.Similarity = None,
    allowed_names: Annotated[
        list[str] | None,
        flag("--allowed-names", value="FILE", help="Search only rows of these names, one a line."),
    ] = None,
    allowed_ids: Annotated[
        list[str] | None,
        flag("--allowed-ids", value="FILE", help="Or: only the rows with these ids, one a line."),
    ] = None,
    pad: Annotated[
        bool, flag("--pad", help="If there are fewer than K rows to search, give those.")
    ] = False,
    output: Output,
    reading: Reading,
    run: Run,
) -> None:
    """Find the neighbours of queries in an index.

    Writes query, id and distance, nearest first. Without -k or --radius it does the search that
    the index was built for. Recall is measured by exact search on up to 1,000 of the queries.
    With --name, query is the id of the named row, which is left out of its own results.

    \b
    Examples:
      kmlsh search index.kmlsh queries.npy -k 10
      kmlsh search index.kmlsh --name digit-7 -k 3
      kmlsh search index.kmlsh queries.npy --radius 20 -o hits.parquet
    """
    if (queries is None) == (not names):
        raise Misuse("give either a file of queries or --name")
    if allowed_names and allowed_ids:
        raise Misuse("give --allowed-names or --allowed-ids, not both")
    lists = allowed_names or allowed_ids or []
    if [queries, *lists].count("-") > 1:
        raise Misuse("standard input can be only one of the files")
    output.check(index_file, queries, *lists)
    index = inputs.load(index_file, run)
    radius, _ = flags.threshold(radius, similarity, Metric.named(index.metric), k)
    if queries is None:
        with about(index_file):
            own = np.array(updating.ids_named(index, names or []))
        asked = VectorFile(index.vectors(own), index.names(own), rows=own)
    else:
        asked = updating.read_for(index_file, index, queries, reading, run)
    allowed = _filter(index_file, index, allowed_names, allowed_ids)
    n_rows = len(index) if allowed is None else index._snapshot.scope_through(allowed).n_rows
    if not len(index):
        warn(f"{index_file}: the index is empty; add rows with kmlsh add")
    elif k is not None and k > n_rows and not pad and (queries or allowed):
        rows = counted(n_rows, "row" if allowed is None else "allowed row")
        raise Failure(f"{index_file}: -k is {k}, but there are only {rows}; --pad gives those")
    if radius is None and k is None:
        radius, k = inputs.usual_search(index)
    k = None if radius is not None else max(min(k or 1, n_rows), 1)
    with about(index_file), warnings.catch_warnings():
        # The library can only suspect a low recall. Here it is measured.
        warnings.simplefilter("ignore", RecallWarning)
        recall = index.recall
        if not (len(asked.vectors) and n_rows):
            recall = UNMEASURED
        elif recall is None or not recall.exact:
            recall = index.measure_recall(
                asked.vectors, radius=radius, k=k, allowed=allowed, progress=run.progress
            )
        elif recall.value is None:  # at the radius that it was built for, no row had a neighbour
            recall = EXACT
        progress = False if output.is_terminal else run.progress
        hits = _hits(index, asked, radius, k, queries is None, allowed, progress)
        count = output.stream(hits, run)
    question = flags.as_flag(radius, k)
    run.finish(
        f"{counted(count, 'hit')} for {counted(len(asked.vectors), 'row')}", recall, question
    )
    _warn_if_low(index_file, index, recall, question)


def _filter(
    path: str, index: Index, name_lists: list[str] | None, id_lists: list[str] | None
) -> Filter | None:
    if name_lists:
        if len(index) and index.names([]) is None:
            raise Failure(f"{path}: the index has no names; give its rows by --allowed-ids")
        names = updating.listed_names(None, name_lists)
        allowed, known, spelt = index.filter(names=names), index.contains(names=names), names
    elif id_lists:
        ids = updating.listed_ids(None, id_lists)
        updating.warn_if_names(index, ids, "--allowed-names")
        allowed, known, spelt = index.filter(ids=ids), index.contains(ids), list(map(str, ids))
    else:
        return None
    if not known.all():
        warn(
            f"{path} lacks {(~known).sum():,} of the {len(known):,} that are allowed, such as "
            f"{quote(spelt[known.argmin()])}"
        )
    return allowed


def _hits(
    index: Index,
    asked: VectorFile,
    radius: float | None,
    k: int | None,
    stored: bool,
    allowed: Filter | None,
    progress: bool | None,
) -> Iterator[Batch]:
    def batch(queries: Longs, ids: Longs, distances: Doubles) -> Batch:
        kept = distances < np.inf
        if stored:
            kept &= ids != asked._numbers(queries)
            if k is not None:  # its copies, or a filter, may have kept the row itself out
                lists = kept.reshape(-1, k + 1)
                lists[lists.all(axis=1), -1] = False
        if not kept.all():
            queries, ids, distances = queries[kept], ids[kept], distances[kept]
        distinct, places = np.unique(ids, return_inverse=True) if named else (ids[:0], ids)
        return {
            "query": asked._numbers(queries),
            "id": ids,
            "distance": distances,
            "query_name": Named(asked.names, queries),
            "name": Named(index.names(distinct), places),
        }

    named = index.names([]) is not None
    if not len(asked.vectors):
        yield batch(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))
        return
    if k is not None:
        for part in slices(len(asked.vectors), max(1, _HITS_AT_A_TIME // k)):
            count = k + stored
            distances, ids = index.knn_search(
                asked.vectors[part], count, allowed=allowed, pad=True, progress=progress
            )
            yield batch(np.arange(ids.size) // count + part.start, ids.ravel(), distances.ravel())
        return
    assert radius is not None
    first = 0
    for hits in index.iter_range_search(asked.vectors, radius, allowed=allowed, progress=progress):
        yield batch(owners(hits.offsets) + first, hits.ids, hits.distances)
        first += len(hits)


def _warn_if_low(path: str, index: Index, recall: Recall, question: str) -> None:
    if recall.value is not None and recall.high < (
        inputs.built_for(index)["recall"] or _LOW_RECALL
    ):
        warn(
            f"{path} finds only about {recall.value:.0%} of the true neighbours at {question}; "
            f"for more, build it with {question} and these queries as --queries"
        )
