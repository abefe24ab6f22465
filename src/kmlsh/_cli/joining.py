"""The commands that compare all of a file's rows: join, dedup, cluster and outliers."""

import os
import warnings
from collections.abc import Iterator
from enum import StrEnum
from typing import Annotated, Any

import numpy as np
from typer import Argument

from kmlsh import VectorFile, iter_radius_join, knn_join, radius_groups
from kmlsh._base.arrays import owners
from kmlsh._base.checks import check_k
from kmlsh._base.workers import Workers
from kmlsh._cli import flags, inputs
from kmlsh._cli.flags import Metric, Run, flag
from kmlsh._cli.folders import Cluster, join_parts
from kmlsh._cli.inputs import Reading
from kmlsh._cli.messages import Misuse, about
from kmlsh._cli.outputs import Batch, Named, Output
from kmlsh._cli.radii import NeighbourDistances
from kmlsh._files.errors import counted
from kmlsh._joins.results import Pairs
from kmlsh._tables.search import Triples, sorted_rows

_SORTED_PAIRS = 2_000_000
_OUTLIER_K = 20

RecallFlag = Annotated[float, flags.recall_flag()]


class Score(StrEnum):
    lof = "lof"
    distance = "distance"


def join(
    file: Annotated[
        str,
        Argument(metavar="FILE", help="A file of vectors, or a folder of Parquet or npy parts."),
    ],
    other: Annotated[
        str | None, Argument(metavar="[OTHER]", help="Seek the neighbours here, and not in FILE.")
    ] = None,
    *,
    k: Annotated[int | None, flags.k_flag("Pair each row with its K nearest.")] = None,
    radius: Annotated[float | None, flags.radius_flag("Find the pairs within R.")] = None,
    output: Output,
    recall: RecallFlag = 0.95,
    metric: flags.MetricFlag = Metric.euclidean,
    seed: flags.Seed = 0,
    cluster: Cluster,
    reading: Reading,
    read_second: flags.ReadSecond = None,
    run: Run,
) -> None:
    """Find every row's neighbours, in its own file or in another.

    Writes left, right and distance, where left and right are row numbers from 0. Within one file a
    row is not its own neighbour, and --radius gives each pair once.

    \b
    Examples:
      kmlsh join vectors.csv -k 3
      kmlsh join vectors.npy --radius 20 -o pairs.parquet
      kmlsh join queries.npy vectors.npy -k 1 --metric cosine
      kmlsh join parts/ --radius 20 --workers 2 -o pairs/
    """
    flags.refuse_both(radius, k)
    options: dict[str, Any] = {"recall": recall, "metric": metric.value, "seed": seed}
    if os.path.isdir(file) or cluster != Cluster():
        if other is not None or read_second is not None:
            raise Misuse("a join on a cluster takes one folder, and no second file")
        join_parts(file, output, cluster, reading, run, radius=radius, k=k, **options)
        return
    output.check(file, other)
    left, right = inputs.read_both(file, other, reading, read_second, run)
    X, Y = left.vectors, None if right is None else right.vectors

    def batch(pairs: Triples) -> Batch:
        return {
            "left": pairs.left,
            "right": pairs.right,
            "distance": pairs.distances,
            "left_name": Named(left.names, pairs.left),
            "right_name": Named((right or left).names, pairs.right),
        }

    with about(other or file):
        if k is not None:
            _check_k(k, right or left, own_file=right is None)
            graph = knn_join(X, k, Y, **options, **run.options())
            rows = np.repeat(np.arange(len(X)), k)
            pairs = Triples(rows, graph.ids.ravel(), graph.distances.ravel())
            count, measured = output.write(batch(pairs), run), graph.recall
        elif radius is not None:
            stream = iter_radius_join(X, radius, Y, **options, **run.options())
            count = output.stream(map(batch, _sorted_if_few(stream, len(X))), run)
            measured = stream.recall
        else:
            distances = NeighbourDistances.measure(X, Y, metric.value, seed, run)
            distances.ask_for_radius("join needs --radius R or -k K", run)
    run.finish(counted(count, "pair"), measured)


def _check_k(k: int, found: VectorFile, *, own_file: bool) -> None:
    check_k(k, len(found.vectors) - own_file, "other rows" if own_file else "rows")


def _sorted_if_few(stream: Iterator[Pairs], n_rows: int) -> Iterator[Triples]:
    """One sorted batch, perhaps empty; or, for too many pairs to hold, the batches as they come."""
    batches = (Triples(pairs.left, pairs.right, pairs.distances) for pairs in stream)
    held, count = [], 0
    for batch in batches:
        held.append(batch)
        count += len(batch.left)
        if count > _SORTED_PAIRS:
            while held:
                yield held.pop(0)
            yield from batches
            return
    with Workers(1) as workers:
        offsets, right, distances = sorted_rows(held, n_rows, workers)
    yield Triples(owners(offsets), right, distances)


def dedup(
    file: flags.VectorsPath,
    *,
    radius: Annotated[
        float | None, flags.radius_flag("Rows within R are duplicates; 0 for exact copies.")
    ] = None,
    every_row: Annotated[
        bool, flag("--all", help="List every row, in the file's order, and not only duplicates.")
    ] = False,
    output: Output,
    recall: RecallFlag = 0.95,
    metric: flags.MetricFlag = Metric.euclidean,
    seed: flags.Seed = 0,
    reading: Reading,
    run: Run,
) -> None:
    """Find groups of duplicates and near-duplicates.

    Rows that a chain of pairs within the radius links are one group. Writes row, group (the number
    of its first row), size, and keep, which is true for the first row of each group.

    \b
    Examples:
      kmlsh dedup vectors.csv --radius 0
      kmlsh dedup vectors.npy --metric cosine --radius 0.01 --all -o groups.csv
    """
    output.check(file)
    found = inputs.read_stored(file, reading, run)
    with about(file):
        if radius is None:
            distances = NeighbourDistances.measure(found.vectors, None, metric.value, seed, run)
            distances.ask_for_radius("dedup needs --radius R; 0 finds exact copies", run)
        groups = radius_groups(
            found.vectors, radius, recall=recall, metric=metric.value, seed=seed, **run.options()
        )
    firsts = np.unique(groups.labels, return_index=True)[1][groups.labels]
    sizes = groups.sizes[groups.labels]
    rows = np.arange(len(sizes)) if every_row else np.flatnonzero(sizes > 1)
    if not every_row:
        rows = rows[np.argsort(firsts[rows], kind="stable")]
    columns = {
        "row": rows,
        "group": firsts[rows],
        "size": sizes[rows],
        "keep": firsts[rows] == rows,
    }
    output.write({**columns, "name": Named(found.names, rows)}, run)
    run.finish(
        f"{counted(int((groups.sizes > 1).sum()), 'group')} of duplicates, "
        f"{counted(len(sizes) - len(groups.sizes), 'row')} to drop",
        groups.recall,
    )


def cluster(
    file: flags.VectorsPath,
    *,
    radius: Annotated[
        float | None, flags.radius_flag("Rows within R are neighbours.", "--eps")
    ] = None,
    min_samples: Annotated[
        int,
        flag(
            "--min-samples", value="N", min=1, help="Rows within R of a core row, itself included."
        ),
    ] = 5,
    output: Output,
    recall: RecallFlag = 0.99,
    metric: flags.MetricFlag = Metric.euclidean,
    seed: flags.Seed = 0,
    reading: Reading,
    run: Run,
) -> None:
    """Cluster the rows by density, with DBSCAN.

    Writes row, cluster (from 0; noise is -1) and core for every row.

    \b
    Examples:
      kmlsh cluster vectors.csv --radius 20
      kmlsh cluster vectors.npy --radius 24 --min-samples 10 -o clusters.parquet
    """
    output.check(file)
    found = inputs.read_stored(file, reading, run)
    with about(file):
        if radius is None:
            k = max(min_samples - 1, 1)
            distances = NeighbourDistances.measure(
                found.vectors, None, metric.value, seed, run, (1, k, 10, 100)
            )
            request = f"cluster needs --radius R; a row with {counted(k, 'neighbour')} within it"
            distances.ask_for_radius(f"{request} is a core row", run)
        from kmlsh.estimators import DBSCAN

        settings = _estimator_options(recall, metric, seed, run)
        fitted = DBSCAN(radius, min_samples=min_samples, **settings).fit(found.vectors)
    labels = fitted.labels_
    rows, core = np.arange(len(labels)), np.zeros(len(labels), bool)
    core[fitted.core_sample_indices_] = True
    output.write(
        {"row": rows, "cluster": labels, "core": core, "name": Named(found.names, rows)}, run
    )
    clusters, noise = int(labels.max()) + 1, int((labels < 0).sum())
    run.finish(f"{counted(clusters, 'cluster')}, {counted(noise, 'row')} of noise", fitted.recall_)


def outliers(
    file: flags.VectorsPath,
    *,
    k: Annotated[int | None, flags.k_flag("Neighbours to judge a row by; 20 by default.")] = None,
    score: Annotated[
        Score,
        flag(
            "--score",
            value="NAME",
            help="lof, the local outlier factor, or distance, to the K-th neighbour.",
        ),
    ] = Score.lof,
    top: Annotated[
        int | None, flag("--top", value="N", min=1, help="List only the N highest scores.")
    ] = None,
    output: Output,
    recall: RecallFlag = 0.99,
    metric: flags.MetricFlag = Metric.euclidean,
    seed: flags.Seed = 0,
    reading: Reading,
    run: Run,
) -> None:
    """Rank the rows by how far they stand out.

    Writes row and score, highest first. A local outlier factor near 1 is ordinary.

    \b
    Examples:
      kmlsh outliers vectors.csv --top 10
      kmlsh outliers vectors.npy --score distance -k 5 -o scores.csv
    """
    output.check(file)
    found = inputs.read_stored(file, reading, run)
    k = k or max(1, min(_OUTLIER_K, len(found.vectors) - 1))
    with about(file), warnings.catch_warnings():
        _check_k(k, found, own_file=True)
        from kmlsh.estimators import LocalOutlierFactor

        if score is Score.distance:  # which duplicates do not inflate
            warnings.filterwarnings("ignore", ".* duplicates of a row")
        settings = _estimator_options(recall, metric, seed, run)
        fitted = LocalOutlierFactor(k, **settings).fit(found.vectors)
    scores = -fitted.negative_outlier_factor_ if score is Score.lof else fitted.k_distance_
    rows = np.argsort(-scores, kind="stable")[:top]
    output.write({"row": rows, "score": scores[rows], "name": Named(found.names, rows)}, run)
    run.finish(f"{counted(len(scores), 'row')} scored", fitted.recall_, f"-k {k}")


def _estimator_options(recall: float, metric: Metric, seed: int, run: Run) -> dict[str, Any]:
    running = {"n_jobs": run.threads or -1, "progress": run.progress}
    return {"recall": recall, "metric": metric.value, "random_state": seed, **running}
