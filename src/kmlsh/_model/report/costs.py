"""What an index costs in time and memory, and the other indexes that a report holds against it."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kmlsh._base.arrays import Matrix
from kmlsh._base.workers import Item, Result, Workers
from kmlsh._index import building, storage
from kmlsh._index.building import FixedShape
from kmlsh._index.snapshot import Snapshot
from kmlsh._model.report.measuring import Truth, answers, batches, count_candidates, found_by
from kmlsh._model.report.summary import Cost, RecallCost, Search, TableCost
from kmlsh._model.report.tally import mean_fraction, mean_share, pooled_share
from kmlsh._rows.store import Store
from kmlsh._tables.search import AnySearcher
from kmlsh._tables.searcher import Probing, Queries, Question, Searcher
from kmlsh._tables.table import TABLES_WITH_CODES, Tree, list_rows
from kmlsh._tables.walker import Walker

TIMED_QUERIES, _TRIAL_QUERIES = 1_000, 64
_MOST_SECONDS, _ENOUGH_SECONDS, _MOST_ROUNDS = 2.0, 0.3, 3  # of timing one search


class Trial(NamedTuple):
    """An index, and the report's queries as it numbers its rows."""

    snapshot: Snapshot
    truth: Truth

    @property
    def searcher(self) -> AnySearcher:
        return replace(self.snapshot.searcher, ids=None)

    @property
    def is_linked(self) -> bool:
        return isinstance(self.snapshot.searcher, Walker)

    @property
    def is_exact(self) -> bool:
        return self.snapshot.promise is not None and not self.is_linked

    def beside(self, built: building.Built, rows: Matrix) -> "Trial":
        """Another index, which was built from these rows of this one."""
        old, queries, order = self.snapshot, self.truth.queries, rows[built.order]
        if queries.own_rows is not None:
            moved = np.argsort(order)[queries.own_rows].astype(np.uint32)
            queries = replace(queries, own_rows=moved)
        new = building.snapshot_of(built._replace(order=order), old.catalogue, old.form, old.seed)
        return Trial(new, self.truth._replace(queries=queries))

    def search(self, workers: Workers) -> tuple[Search, Matrix]:
        """With the neighbours that each query found."""
        searcher, (queries, question, counts, _) = self.searcher, self.truth
        found = found_by(searcher, self.truth, workers)
        checked = count_candidates(searcher, queries, question, workers)
        fraction = mean_fraction(checked, len(self.snapshot) - (queries.own_rows is not None))
        return Search(pooled_share(found, counts), mean_share(found, counts), fraction), found

    @property
    def bytes(self) -> int:
        arrays = storage.to_parts(self.snapshot)[1].values()
        return sum(math.prod(array.shape) * array.dtype.itemsize for array in arrays)


def recall_cost(
    own: Trial, known: tuple[Search, Cost], target: float, workers: Workers
) -> RecallCost:
    """Of the very index that the command builds, which may turn out to be the `known` one."""
    snapshot, question = own.snapshot, own.truth.question
    rows = np.argsort(snapshot.ids)  # as they were in the file
    vectors = replace(snapshot.vectors, borrowed=False).take(rows, workers)
    store = Store.of(vectors, snapshot.codec.metric, workers)
    trial = own.beside(
        building.planned(store, question, target, None, snapshot.seed, workers), rows
    )
    del vectors, store
    search, size = trial.search(workers)[0], trial.bytes
    same = (search, size, trial.is_exact) == (known[0], known[1].bytes, own.is_exact)
    return RecallCost(
        target,
        search.recall,
        search.candidate_fraction,
        trial.is_exact,
        known[1] if same else costs_of([trial], workers)[0],
        _command(snapshot, f"--recall {target:g} {_as_flag(question)}"),
        same,
        search.recall_per_query,
    )


def _as_flag(question: Question) -> str:
    return f"-k {question.k}" if question.k else f"--radius {question.radius!r}".removesuffix(".0")


def tables_command(like: Snapshot, tree: Tree) -> str:
    """For M tables like this one."""
    depth, usual = len(tree.levels), FixedShape.checked(len(like), 1, tree.n_cells, None, None)
    deep = f" --depth {depth}" * (depth != usual.depth)
    return _command(like, f"--tables M --cells {tree.n_cells}{deep}")


def _command(like: Snapshot, goal: str) -> str:
    metric = like.codec.metric
    words = ["kmlsh build FILE", goal]
    words += [f"--metric {metric}"] * (metric != "euclidean")
    words += ["--standardize"] * (like.scaling is not None)
    words += [f"--seed {like.seed}"] * bool(like.seed)
    return " ".join([*words, "-o index.kmlsh"])


def table_costs(
    own: Trial, trees: Sequence[Tree], labels: Matrix, counts: Sequence[int], workers: Workers
) -> Iterator[TableCost]:
    """Of indexes of the first m trees, for each m in `counts`. `labels` are the rows' cells."""
    store = own.snapshot.store
    store = replace(store, vectors=replace(store.vectors, borrowed=False))
    # A few tables are laid out otherwise than many.
    for few in True, False:
        if not (alike := [m for m in counts if (m <= TABLES_WITH_CODES) == few]):
            continue
        laid, tables, order = list_rows(
            store,
            trees[: max(alike)],
            lambda table: np.ascontiguousarray(labels[:, table]),
            workers,
        )
        whole = own.beside(
            building.Built(Searcher(laid, tables, Probing()), order), np.arange(len(store))
        )
        trials = [
            whole._replace(snapshot=replace(whole.snapshot, tables=tables[:m])) for m in alike
        ]
        for m, trial, cost in zip(alike, trials, costs_of(trials, workers), strict=True):
            found = found_by(trial.searcher, trial.truth, workers)
            yield TableCost(m, pooled_share(found, trial.truth.counts), cost)


def costs_of(trials: Sequence[Trial], workers: Workers) -> list[Cost]:
    """The trials must number their rows alike."""
    seconds = seconds_a_query([trial.searcher for trial in trials], trials[0].truth, workers)
    return [Cost(each, trial.bytes) for each, trial in zip(seconds, trials, strict=True)]


class _Inline(Workers):
    """Works on the calling thread, whose clock then sees all of the work and nothing else."""

    def stream(
        self, work: Callable[[Item], Result], items: Sequence[Item], *, brief: bool = False
    ) -> Iterator[Result]:
        return map(work, items)


def seconds_a_query(
    searchers: Sequence[AnySearcher], truth: Truth, workers: Workers
) -> list[float]:
    """CPU time on one thread, in a batch. A slow search is timed on fewer queries.

    The searchers take turns and each keeps its best round, so that a busy spell bends no curve.
    """
    inline, workers.stage = _Inline(1), "Timing"
    inline.cancelled = workers.cancelled

    def some(most: int) -> Queries:
        return truth.queries[:: -(-len(truth.queries) // most)].detached()

    def timed(searcher: AnySearcher, queries: Queries) -> float:
        start = time.thread_time()
        answers(searcher, queries, truth.question, inline)
        return time.thread_time() - start

    def batch_for(searcher: AnySearcher) -> Queries:
        few = some(
            min(_TRIAL_QUERIES, batches(truth.queries, truth.question, len(searcher))[0].stop)
        )
        affordable = _MOST_SECONDS * len(few) / max(timed(searcher, few), 1e-9)
        return some(int(np.clip(affordable, len(few), TIMED_QUERIES)))

    def best(_: object) -> list[float]:
        asked, rounds = [batch_for(searcher) for searcher in searchers], list[list[float]]()
        while len(rounds) < _MOST_ROUNDS and np.sum(rounds) < _ENOUGH_SECONDS * len(searchers):
            rounds.append(list(map(timed, searchers, asked)))
        return [min(runs) / len(batch) for *runs, batch in zip(*rounds, asked, strict=True)]

    return workers.map(best, [None])[0]  # off the main thread, which takes Ctrl-C
