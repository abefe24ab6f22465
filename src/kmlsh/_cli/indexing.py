"""The commands that make, search and change an index."""

import contextlib
import os
import re
import sys
import warnings
from collections.abc import Iterator
from typing import Annotated

import numpy as np
from typer import Argument

from kmlsh import Index, Recall, RecallWarning, VectorFile
from kmlsh._base.arrays import Doubles, Longs, owners, slices
from kmlsh._cli import flags, inputs
from kmlsh._cli.flags import Run, ShapeFlags, flag
from kmlsh._cli.inputs import Reading
from kmlsh._cli.messages import Failure, Misuse, about, warn
from kmlsh._cli.outputs import Batch, Named, Output, check_destination, writing
from kmlsh._files.errors import counted, listing, quote
from kmlsh._recall.estimate import EXACT, UNMEASURED
from kmlsh._rows.metric import Metric

_HITS_AT_A_TIME = 1 << 22
_LOW_RECALL = 0.9  # for an index that was promised none

SaveAs = Annotated[
    str | None,
    flag("-o", "--output", value="FILE", help="Save the result here, and leave INDEX as it is."),
]


def build(
    file: flags.VectorsPath,
    *,
    output: Annotated[str, flag("-o", "--output", value="INDEX", help="The file to write.")],
    k: Annotated[int | None, flags.k_flag("Plan for K nearest neighbours; 10 by default.")] = None,
    radius: Annotated[float | None, flags.radius_flag("Plan for searches within R.")] = None,
    recall: Annotated[
        float | None,
        flags.recall_flag("The share of true neighbours to find; 1 is exact.  [default: 0.95]"),
    ] = None,
    queries: flags.SampleQueries = None,
    metric: Annotated[Metric, flags.metric_flag()] = Metric.euclidean,
    seed: flags.Seed = 0,
    shape: ShapeFlags,
    reading: Reading,
    read_second: flags.ReadSecond = None,
    run: Run,
) -> None:
    """Make an index that can be searched many times.

    It holds the vectors and their names. A row's id is its number in FILE, from 0.

    \b
    Examples:
      kmlsh build vectors.npy -o index.kmlsh
      kmlsh build vectors.csv --radius 20 --recall 0.99 -o index.kmlsh
      kmlsh build vectors.npy --tables 8 --cells 64 -o index.kmlsh
    """
    flags.refuse_both(radius, k)
    shape.refuse_with({"--recall": recall, "--radius": radius, "-k": k, "--queries": queries})
    check_destination(output, file, queries)
    found = inputs.read(file, reading, run, metric=metric)
    sample = inputs.read_matching(file, found, queries, reading, read_second, run)
    scaling = inputs.scaling_for(file, found, reading, run)
    with about(file):
        index = Index.build(
            inputs.scaled(found, scaling).vectors,
            recall=recall,
            radius=radius,
            k=k,
            queries=None if sample is None else inputs.scaled(sample, scaling).vectors,
            metric=metric.value,
            ids=found.rows,
            names=found.names,
            seed=seed,
            **shape.options(),
            **run.options(),
        )
        index._describe_columns(found.columns, scaling)
        recall_found = index.recall
        if recall_found is None and len(index) > 1 and not run.quiet:
            recall_found = index.measure_recall(seed=seed, progress=run.progress)
    with writing(output):
        index.save(output)
    layout = inputs.layout_of(index)
    search = flags.as_flag(*inputs.usual_search(index))
    run.finish(f"{output}: {counted(len(index), 'row')}, {layout}", recall_found, search)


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
    flags.refuse_both(radius, k)
    if (queries is None) == (not names):
        raise Misuse("give either a file of queries or --name")
    output.check(index_file, queries)
    index = inputs.load(index_file, run)
    if queries is None:
        with about(index_file):
            own = np.array(_ids_named(index, names or []))
        asked = VectorFile(index.vectors(own), index.names(own), rows=own)
    else:
        asked = inputs.read(queries, reading, run, may_be_empty=True, may_be_lone=True)
        asked = inputs.matched_to_index(queries, asked, index_file, index, reading, run)
    if not len(index):
        raise Failure(f"{index_file}: the index is empty; add rows with kmlsh add")
    if radius is None and k is None:
        radius, k = inputs.usual_search(index)
    with about(index_file), warnings.catch_warnings():
        # The library can only suspect a low recall. Here it is measured.
        warnings.simplefilter("ignore", RecallWarning)
        recall = index.recall
        if not len(asked.vectors):
            recall = UNMEASURED
        elif recall is None or not recall.exact:
            recall = index.measure_recall(asked.vectors, radius=radius, k=k, progress=run.progress)
        elif recall.value is None:  # at the radius that it was built for, no row had a neighbour
            recall = EXACT
        progress = False if output.is_terminal else run.progress
        count = output.stream(_hits(index, asked, radius, k, queries is None, progress), run)
    question = flags.as_flag(radius, k)
    run.finish(
        f"{counted(count, 'hit')} for {counted(len(asked.vectors), 'row')}", recall, question
    )
    _warn_if_low(index_file, index, recall, question)


def _hits(
    index: Index,
    asked: VectorFile,
    radius: float | None,
    k: int | None,
    stored: bool,
    progress: bool | None,
) -> Iterator[Batch]:
    def batch(queries: Longs, ids: Longs, distances: Doubles) -> Batch:
        if stored:
            others = ids != asked._numbers(queries)
            if k is not None:  # its copies may have crowded the row itself out
                lists = others.reshape(-1, min(k + 1, len(index)))
                lists[lists.all(axis=1), -1] = False
            queries, ids, distances = queries[others], ids[others], distances[others]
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
            count = min(k + 1, len(index)) if stored else k
            distances, ids = index.knn_search(asked.vectors[part], count, progress=progress)
            yield batch(np.arange(ids.size) // count + part.start, ids.ravel(), distances.ravel())
        return
    assert radius is not None
    first = 0
    for hits in index.iter_range_search(asked.vectors, radius, progress=progress):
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


def add(
    index_file: flags.IndexPath,
    file: flags.VectorsPath,
    *,
    output: SaveAs = None,
    reading: Reading,
    run: Run,
) -> None:
    """Add a file's rows to an index.

    They get the next ids, in order. Ids never shift and are never used twice.

    \b
    Examples:
      kmlsh add index.kmlsh more.csv
      kmlsh add index.kmlsh more.csv -o larger.kmlsh
    """
    with _changing(index_file, output, [file], run) as index:
        found = inputs.read(file, reading, run, may_be_empty=True, may_be_lone=True)
        found = inputs.matched_to_index(file, found, index_file, index, reading, run)
        with about(file):
            ids = index.add(found.vectors, names=found.names, progress=run.progress)
    span = (
        "".join(f" (id {only})" for only in ids)
        if len(ids) < 2
        else f" (ids {ids[0]} to {ids[-1]})"
    )
    _finish_change(f"added {counted(len(ids), 'row')}{span}", output or index_file, index, run)


def remove(
    index_file: flags.IndexPath,
    ids: Annotated[list[int] | None, Argument(metavar="[ID]...", help="Ids to remove.")] = None,
    *,
    names: Annotated[
        list[str] | None,
        flag("--name", value="NAME", help="Remove every row of this name. May be repeated."),
    ] = None,
    ids_from: Annotated[
        list[str] | None,
        flag("--ids-from", value="FILE", help="Ids, one a line; - is standard input."),
    ] = None,
    names_from: Annotated[
        list[str] | None, flag("--names-from", value="FILE", help="Names, one a line.")
    ] = None,
    by_id: Annotated[
        bool, flag("--by-id", help="The numbers are ids, though rows have such numbers as names.")
    ] = False,
    output: SaveAs = None,
    run: Run,
) -> None:
    """Remove rows from an index, by id or by name.

    If any of them is not in the index, nothing is removed.

    \b
    Examples:
      kmlsh remove index.kmlsh 17 42
      kmlsh remove index.kmlsh --name digit-5
      kmlsh remove index.kmlsh --ids-from old.txt
    """
    if not (ids or names or ids_from or names_from):
        raise Misuse("say which rows to remove: ids, --name, --ids-from or --names-from")
    doomed = {*(ids or ()), *(number for path in ids_from or () for number in _listed_ids(path))}
    listed_names = [name for path in names_from or () for _, name in inputs.read_lines(path)]
    lists = [*(ids_from or ()), *(names_from or ())]
    with _changing(index_file, output, lists, run) as index, about(index_file):
        numbers = sorted(doomed)
        doomed.update(_ids_named(index, [*(names or ()), *listed_names]))
        if huge := [number for number in doomed if not -(2**63) <= number < 2**63]:
            raise ValueError(f"the id {huge[0]} is not in the index")
        _say_which(index, numbers, by_id, run)
        index.remove(sorted(doomed))
    _finish_change(f"removed {counted(len(doomed), 'row')}", output or index_file, index, run)


def _listed_ids(path: str) -> Iterator[int]:
    for number, line in inputs.read_lines(path):
        try:
            yield int(line)
        except ValueError:
            raise Failure(f"{path}: line {number}: {quote(line)} is not an id") from None


def _ids_named(index: Index, wanted: list[str]) -> list[int]:
    if wanted and index.names([]) is None:
        raise ValueError("the index has no names; give its rows by id")
    return [number for _, ids in index._snapshot.ids_named(wanted) for number in ids]


def _say_which(index: Index, ids: list[int], surely: bool, run: Run) -> None:
    """An id is a row's number, which is easily taken for a number in the table's own id column."""
    all_names = index.names(index.ids) if ids else None
    if all_names is None:
        return
    if unknown := np.setdiff1d(ids, index.ids).tolist():
        if str(unknown[0]) in all_names:
            raise ValueError(
                f"the id {unknown[0]} is not in the index; for the row of that name, give --name "
                f"{unknown[0]}"
            )
        return
    named = list(zip(ids, index.names(ids) or [], strict=True))
    spelt = {int(name) for name in all_names if re.fullmatch("0|[1-9][0-9]{0,18}", name)}
    # Where the names count like the ids, a number may also be that of a row which is gone.
    count_alike = all(map(str.isdigit, all_names)) and min(spelt, default=-1) in range(
        max(ids) + len(index)
    )
    for number, name in () if surely else named:
        if str(number) != name and (number in spelt or (count_alike and number)):
            raise ValueError(
                f"{number} may be a name, or the id of the row named {quote(name)}, as ids are row "
                f"numbers from 0; pass --name {number} (or --names-from), or else --by-id"
            )
    run.note(f"by id: {listing([f'{number} is named {quote(name)}' for number, name in named])}")


@contextlib.contextmanager
def _changing(path: str, output: str | None, sources: list[str], run: Run) -> Iterator[Index]:
    """Yield the index, and save it if the block ends well."""
    with _locked(path):
        check_destination(output or path, *sources)
        index = inputs.load(path, run)
        yield index
        with writing(output or path):
            index.save(output or path)


@contextlib.contextmanager
def _locked(path: str) -> Iterator[None]:
    """Make commands that change one index take turns, so that none undoes another's change."""
    if sys.platform == "win32":
        yield
        return
    import fcntl

    while True:
        with open(path, "rb") as file:
            with contextlib.suppress(OSError):  # some file systems have no locks
                fcntl.flock(file, fcntl.LOCK_EX)
            # Saving replaces the file, so the lock that was waited for may be on the old one.
            if os.path.samestat(os.fstat(file.fileno()), os.stat(path)):
                yield
                return


def _finish_change(change: str, path: str, index: Index, run: Run) -> None:
    run.finish(f"{path}: {change}, now {len(index):,} in all")
    if index.recall is not None and index.recall.stale:
        warn(
            f"{path} has changed much since its recall was measured; "
            "kmlsh search and kmlsh report measure it afresh"
        )
