"""Measures recall on the join's real output, by looking up a sample's true neighbours in it."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from dask import delayed

from kmlsh._base.arrays import Longs
from kmlsh._recall.estimate import EXACT, UNMEASURED, Recall, RecallWarning, estimate
from kmlsh.distributed._job import Job
from kmlsh.distributed._running import Task
from kmlsh.distributed._truth import Truth


@dataclass(frozen=True)
class Audit:
    job: Job
    truth: Truth | None  # None if the join is exact

    def tasks(self, frames: Sequence[Task]) -> list[Task]:
        """For each frame of pairs, how many true neighbours of each sampled query it holds."""
        if self.truth is None or not len(self.truth.rows):
            return []
        shared = delayed(self, traverse=False)
        return [delayed(Audit._tally)(shared, frame) for frame in frames]

    def recall(self, tallies: Sequence[Longs]) -> Recall:
        if self.truth is None:
            return EXACT
        sample = self.truth.sample
        if not len(sample):
            return UNMEASURED
        sought = self.job.question.k or sample.kept.sum(axis=1)
        recall = estimate(np.sum(tallies, axis=0) / sought, sample.counts, sample.weights)
        if recall.high < self.job.recall:
            message = f"recall={self.job.recall} was asked for, but {recall} was measured"
            warnings.warn(message, RecallWarning, stacklevel=4)
        return recall

    def _tally(self, frame: Any) -> Longs:
        assert self.truth is not None
        rows, sample = self.truth.rows, self.truth.sample
        left, right = frame["left"].to_numpy(), frame["right"].to_numpy()
        if self.job.question.k is not None:  # tied rows count alike
            hits = np.flatnonzero(np.isin(left, rows))
            order = np.argsort(rows)
            queries = order[np.searchsorted(rows, left[hits], sorter=order)]
            near = frame["distance"].to_numpy()[hits] <= sample.radii[queries]
            return np.bincount(queries[near], minlength=len(rows))
        ends = np.broadcast_arrays(rows[:, None], sample.neighbours.astype(np.int64))
        lefts, rights = np.sort(ends, axis=0) if self.job.self_join else ends
        hits = np.flatnonzero(np.isin(left, lefts))
        hits = hits[np.isin(right[hits], rights)]
        found = np.isin((lefts << 32) + rights, (left[hits] << 32) + right[hits])
        tally: Longs = (found & sample.kept).sum(axis=1)
        return tally
