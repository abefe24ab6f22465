"""The candidates of an index's own search, whose probes may differ from query to query."""

import numpy as np

from kmlsh._base.arrays import Longs, runs
from kmlsh._base.workers import Workers
from kmlsh._tables.batch import Batch, Target
from kmlsh._tables.queries import Queries, Question
from kmlsh._tables.search import each_batch


def count_candidates(
    target: Target, queries: Queries, question: Question, workers: Workers
) -> Longs:
    """The distinct rows in the cells that each query probes, its own row aside.

    A kNN search that has to widen before it has k rows scans a few more than are counted.
    """
    counts = np.empty(len(queries), np.int64)

    def count(batch: Batch, asked: Longs) -> None:
        ball = batch.ball_for(question)
        probed = []
        for number in range(len(target.tables)):
            visits = batch.fixed_visits(number) + batch.ball_visits(number, ball)
            visitors, cells = np.concatenate(visits, axis=1)
            ends = np.bincount(visitors, minlength=len(asked)).cumsum()
            probed.append(np.split(cells[np.argsort(visitors)], ends[:-1]))
        for position, query in enumerate(asked):
            seen = np.zeros(len(target.store), np.bool_)
            for table, cells_by_query in zip(target.tables, probed, strict=True):
                cells = cells_by_query[position]
                for offsets, members in table.lists:
                    places = runs(offsets[cells], offsets[cells + 1] - offsets[cells])
                    seen[places if members is None else members[places]] = True
            if queries.own_rows is not None:
                seen[queries.own_rows[query]] = False
            counts[query] = np.count_nonzero(seen)

    # A batch keeps its visits to all tables at once, so it is sized for every cell of them.
    all_cells = sum(table.tree.n_cells for table in target.tables)
    each_batch(count, target, queries, workers, entries=all_cells)
    return counts
