"""What is asked of one join, and the sizes into which its work is cut."""

from dataclasses import dataclass

from kmlsh._base.checks import check_integer, check_k, check_radius
from kmlsh._base.limits import MAX_THREADS
from kmlsh._joins.planned import Goal
from kmlsh._rows.metric import Metric
from kmlsh._tables.searcher import Question

_METRICS = (Metric.euclidean, Metric.cosine, Metric.chebyshev)
_FEWEST_PARTS = 4
_SMALL_PART = 8_192  # rows; fewer are not worth cutting up
_ROW_OVERHEAD = 64  # bytes that a local join keeps for each row, beside its vector
_PAIRS_PER_ROW = 16  # that a task may list for each row that a part may hold


def checked_goal(recall: object, metric: object, seed: object) -> Goal:
    goal = Goal.checked(recall, metric, seed)
    if goal.metric not in _METRICS:
        raise ValueError(
            f"a cluster compares rows by {', '.join(_METRICS[:-1])} or {_METRICS[-1]} distance; "
            f"{goal.metric} works only in memory"
        )
    return goal


@dataclass(frozen=True)
class Job:
    question: Question
    self_join: bool
    recall: float
    metric: str
    seed: int
    threads: int  # of one task
    part_rows: int
    lists_all: bool = True  # the pairs; a pruning task thins them where they are too many

    @classmethod
    def checked(
        cls,
        question: Question,
        *,
        n_stored: int,
        row_bytes: int,
        part_bytes: int,
        self_join: bool,
        recall: float,
        metric: str,
        seed: int,
        threads: int | None = None,
        part_rows: int | None = None,
    ) -> "Job":
        if question.k is None:
            question = Question(check_radius(question.radius))
        elif self_join:
            others = f"other rows for each of the {n_stored} in X"
            question = Question(k=check_k(question.k, n_stored - 1, others))
        else:
            question = Question(k=check_k(question.k, n_stored, "rows in Y"))
        if part_rows is None:
            fitting = part_bytes // (row_bytes + _ROW_OVERHEAD + 16 * (question.k or 0))
            part_rows = max(1, min(fitting, max(-(-n_stored // _FEWEST_PARTS), _SMALL_PART)))
        return cls(
            question,
            self_join,
            *checked_goal(recall, metric, seed),
            1 if threads is None else check_integer("threads", threads, 1, MAX_THREADS),
            check_integer("part_rows", part_rows, 1),
        )

    @property
    def radius(self) -> float:
        assert self.question.radius is not None
        return self.question.radius

    @property
    def goal(self) -> Goal:
        return Goal(self.recall, self.metric, self.seed)

    @property
    def each_pair_once(self) -> bool:
        return self.self_join and self.question.k is None

    @property
    def part_pairs(self) -> int:
        """The pairs that one task should list: half among its members, and half with visitors."""
        return max(_PAIRS_PER_ROW * self.part_rows, 1 << 16)

    @property
    def most_pairs(self) -> int:
        """A task that can do without some pairs gives up listing them here."""
        return 2 * self.part_pairs
