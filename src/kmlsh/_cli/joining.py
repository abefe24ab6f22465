"""The commands that compare all of a file's rows: join, dedup, cluster and outliers."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from enum import StrEnum
from typing import Annotated, Any

import numpy as np
from typer import Argument

from kmlsh import VectorFile, iter_radius_join, knn_join, radius_groups
from kmlsh._base import cautions
from kmlsh._base.arrays import Matrix, owners
from kmlsh._base.checks import check_k
from kmlsh._base.workers import Workers
from kmlsh._cli import flags, inputs
from kmlsh._cli.flags import Run, flag
from kmlsh._cli.folders import Cluster, join_parts, refuse_too_large
from kmlsh._cli.inputs import Reading
from kmlsh._cli.messages import Misuse, about, cut
from kmlsh._cli.outputs import Batch, Named, Output
from kmlsh._cli.radii import NeighbourDistances
from kmlsh._files.errors import counted
from kmlsh._joins.results import Pairs
from kmlsh._rows.metric import Metric
from kmlsh._tables.search import Triples, sorted_rows

_SORTED_PAIRS = 2_000_000
_OUTLIER_K = 20
_SHOWN_CLUSTERS, _MANY_COLUMNS = 20, 64
_NO_ROWS, _NO_VALUES, _NO_FLAGS = (np.empty(0, kind) for kind in (np.int64, np.float64, bool))

RecallFlag = Annotated[float, flags.recall_flag()]


class Score(StrEnum):
    lof = "lof"
    distance = "distance"


def join(
    file: Annotated[
        str,
        Argument(metavar="FILE", help="A file of vectors, or a folder or pattern of parts."),
    ],
    other: Annotated[
        str | None, Argument(metavar="[OTHER]", help="Seek the neighbours here, and not in FILE.")
    ] = None,
    *,
    k: Annotated[int | None, flags.k_flag("Pair each row with its K nearest.")] = None,
    radius: Annotated[float | None, flags.radius_flag("Find the pairs within R.")] = None,
    similarity: flags.Similarity = None,
    output: Output,
    recall: RecallFlag = 0.95,
    metric: flags.MetricFlag = None,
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
    radius, metric = flags.threshold(radius, similarity, metric, k)
    options: dict[str, Any] = {"recall": recall, "metric": metric.value, "seed": seed}
    if cluster != Cluster():
        if other is not None or read_second is not None:
            raise Misuse("a join on a cluster takes one file or folder, and no second file")
        join_parts(file, output, cluster, reading, run, radius=radius, k=k, **options)
        return
    output.check(file, other)
    if other is None:
        refuse_too_large([file], reading)
    left, right = inputs.with_second(
        file,
        inputs.read(file, reading, run, metric=metric, may_be_empty=True),
        other,
        reading,
        read_second,
        run,
        scale_by_second=True,
        may_be_empty=True,
    )
    X, Y = left.vectors, None if right is None else right.vectors

    def batch(pairs: Triples) -> Batch:
        return {
            "left": left._numbers(pairs.left),
            "right": (right or left)._numbers(pairs.right),
            "distance": pairs.distances,
            "left_name": Named(left.names, pairs.left),
            "right_name": Named((right or left).names, pairs.right),
        }

    if not (len(X) and (Y is None or len(Y))) and (k is not None or radius is not None):
        output.write(batch(Triples(_NO_ROWS, _NO_ROWS, _NO_VALUES)), run)
        run.finish("0 pairs")
        return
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
    similarity: flags.Similarity = None,
    every_row: Annotated[
        bool, flag("--all", help="List every row, in the file's order, and not only duplicates.")
    ] = False,
    output: Output,
    recall: RecallFlag = 0.95,
    metric: flags.MetricFlag = None,
    seed: flags.Seed = 0,
    reading: Reading,
    run: Run,
) -> None:
    """Find groups of duplicates and near-duplicates.

    Rows that are chained by pairs within the radius are one group. Writes row, group (the number
    of its first row), size, and keep, which is true for the first row of each group. Chains can
    connect distant rows, so to clean a table use kmlsh prune.

    \b
    Examples:
      kmlsh dedup vectors.csv --radius 0
      kmlsh dedup vectors.npy --similarity 0.99 --all -o groups.csv
    """
    radius, metric = flags.threshold(radius, similarity, metric)
    flags.refuse_products(metric)
    output.check(file)
    found = inputs.read_stored(file, reading, metric, run)
    if not len(found.vectors):
        _pass_on_no_rows(output, run, group=_NO_ROWS, size=_NO_ROWS, keep=_NO_FLAGS)
        return
    with about(file):
        if radius is None:
            distances = NeighbourDistances.measure(found.vectors, None, metric.value, seed, run)
            distances.ask_for_radius("dedup needs --radius R; 0 finds exact copies", run)
        groups = radius_groups(
            found.vectors, radius, recall=recall, metric=metric.value, seed=seed, **run.options()
        )
    firsts = np.unique(groups.labels, return_index=True)[1][groups.labels]
    sizes = groups.sizes[groups.labels]
    cautions.of_zero_copies(found.vectors, np.flatnonzero(firsts != np.arange(len(firsts))))
    rows = np.arange(len(sizes)) if every_row else np.flatnonzero(sizes > 1)
    if not every_row:
        rows = rows[np.argsort(firsts[rows], kind="stable")]
    columns = {
        "row": found._numbers(rows),
        "group": found._numbers(firsts[rows]),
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
        float | None, flags.radius_flag("Use DBSCAN, with rows within R as neighbours.", "--eps")
    ] = None,
    similarity: flags.Similarity = None,
    min_size: Annotated[
        int | None,
        flag(
            "--min-size",
            value="N",
            min=2,
            help="Of a cluster, without --radius; by default it grows with the rows.",
        ),
    ] = None,
    min_samples: Annotated[
        int,
        flag(
            "--min-samples",
            value="N",
            min=1,
            help="Rows that tell a row's density, itself included.",
        ),
    ] = 5,
    show_column: Annotated[
        str | None,
        flag(
            "--show",
            value="COLUMN",
            help="Text by which to show central rows, in place of their names.",
        ),
    ] = None,
    output: Output,
    recall: RecallFlag = 0.99,
    metric: flags.MetricFlag = None,
    seed: flags.Seed = 0,
    reading: Reading,
    run: Run,
) -> None:
    """Cluster the rows by density: with HDBSCAN, or with DBSCAN if there is a radius.

    Writes row and cluster (from 0; noise is -1), and then probability, or with a radius, core.
    Without one it also shows the largest clusters, with their most central rows.

    \b
    Examples:
      kmlsh cluster vectors.csv -o clusters.csv
      kmlsh cluster vectors.npy --radius 24 --min-samples 10 -o clusters.parquet
    """
    radius, metric = flags.threshold(radius, similarity, metric)
    flags.refuse_products(metric)
    if radius is not None and (min_size is not None or show_column is not None):
        raise Misuse("--min-size and --show are for clusters without a --radius")
    output.check(file)
    also = (("show", show_column),) if show_column else ()
    found = _for_estimators(inputs.read_stored(file, reading, metric, run, also), metric)
    if not len(found.vectors):
        strength = {"probability": _NO_VALUES} if radius is None else {"core": _NO_FLAGS}
        _pass_on_no_rows(output, run, cluster=_NO_ROWS, **strength)
        return
    from kmlsh.estimators import DBSCAN, HDBSCAN

    rows, settings = np.arange(len(found.vectors)), _estimator_options(recall, metric, seed, run)
    with about(file):
        if radius is None:
            size = min_size or int(np.clip(len(rows) ** 0.5 / 4, 5, 100))
            fitted: Any = HDBSCAN(size, min_samples, **settings).fit(found.vectors)
            strength = {"probability": fitted.probabilities_}
            _note_clusters(found, fitted, size, metric, run)
        else:
            fitted = DBSCAN(radius, min_samples=min_samples, **settings).fit(found.vectors)
            strength = {"core": np.isin(rows, fitted.core_sample_indices_)}
    labels = fitted.labels_
    output.write(
        {
            "row": found._numbers(rows),
            "cluster": labels,
            **strength,
            "name": Named(found.names, rows),
        },
        run,
    )
    clusters, noise = int(labels.max()) + 1, int((labels < 0).sum())
    run.finish(f"{counted(clusters, 'cluster')}, {counted(noise, 'row')} of noise", fitted.recall_)


def _note_clusters(found: VectorFile, fitted: Any, min_size: int, metric: Metric, run: Run) -> None:
    from kmlsh.estimators._hdbscan import central_rows, members_of

    texts, members = inputs.shown_names(found, *found._others), members_of(fitted.labels_)
    largest = sorted(range(len(members)), key=lambda label: -len(members[label]))[:_SHOWN_CLUSTERS]
    some = f"the {len(largest)} largest" if len(largest) < len(members) else "the"
    if largest:
        run.note(
            f"{some} clusters of at least {min_size} rows (--min-size), and their central rows:"
        )
    for label in () if run.quiet else largest:
        rows = members[label]
        central = rows[
            central_rows(found.vectors[rows], fitted.probabilities_[rows], metric.value)[:3]
        ]
        shown = " | ".join(cut(inputs.shown(found, texts, row), 50) for row in central)
        run.note(f"{label:>5} {counted(len(rows), 'row'):>12}  {shown}")
    if found.vectors.shape[1] > _MANY_COLUMNS and (fitted.labels_ < 0).mean() > 0.5:
        run.note("most rows are noise, as is usual in many dimensions; reducing them first helps")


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
    metric: flags.MetricFlag = None,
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
    flags.refuse_products(metric := metric or Metric.euclidean)
    found = _for_estimators(inputs.read_stored(file, reading, metric, run), metric)
    if not len(found.vectors):
        _pass_on_no_rows(output, run, score=_NO_VALUES)
        return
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
    output.write(
        {"row": found._numbers(rows), "score": scores[rows], "name": Named(found.names, rows)}, run
    )
    run.finish(f"{counted(len(scores), 'row')} scored", fitted.recall_, f"-k {k}")


def _pass_on_no_rows(output: Output, run: Run, **columns: Matrix) -> None:
    output.write({"row": _NO_ROWS, **columns}, run)
    run.finish("0 rows")


def _for_estimators(found: VectorFile, metric: Metric) -> VectorFile:
    """They know no bits of their own accord, but pass on words that come with a `Metric`."""
    if not (metric.takes_bits and len(found.vectors)):
        return found
    return replace(found, vectors=metric.checked_rows("X", found.vectors)[0])


def _estimator_options(recall: float, metric: Metric, seed: int, run: Run) -> dict[str, Any]:
    running = {"n_jobs": run.threads or -1, "progress": run.progress}
    return {"recall": recall, "metric": metric, "random_state": seed, **running}
