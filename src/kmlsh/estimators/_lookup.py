"""Finds the nearest training rows of new rows."""

from dataclasses import dataclass, replace

import numpy as np

from kmlsh._base.arrays import Doubles, Longs, Matrix
from kmlsh._base.limits import check_result_size
from kmlsh._base.workers import Workers
from kmlsh._index.index import Index
from kmlsh._rows.groups import Distinct
from kmlsh._tables.search import nearest
from kmlsh._tables.searcher import Queries
from kmlsh.estimators._conventions import Settings


@dataclass(frozen=True)
class Lookup:
    """An index of the distinct rows only, so that no query scans a group of copies."""

    index: Index
    copies: Distinct

    @classmethod
    def build(cls, distinct: Distinct, k: int, settings: Settings) -> "Lookup":
        count = len(distinct.vectors)
        index = Index.build(distinct.vectors, k=min(k, count), **settings._asdict())
        # The index has its own copy of the vectors; only their number is needed here.
        return cls(index, replace(distinct, vectors=np.empty((count, 0))))

    def nearest(
        self, queries: Matrix, k: int, threads: int, progress: bool | None, *, exact: bool = False
    ) -> tuple[Doubles, Longs]:
        """(queries, k) distances and training rows."""
        check_result_size(len(queries) * k, 16, "pass fewer rows at a time")
        count = min(k, len(self.index))
        if exact:
            brute = self.index._brute_force()
            with Workers(threads, progress) as workers:
                distances, groups = nearest(brute, Queries(queries), count, workers)
        else:
            distances, groups = self.index.knn_search(
                queries, count, threads=threads, progress=progress
            )
        if self.copies.has_copies:
            return self.copies.expand(distances, groups, k)
        return distances, groups
