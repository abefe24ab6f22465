"""Everything that a report says, as plain values. None stands for what could not be measured."""

from dataclasses import dataclass
from typing import Any

from kmlsh._model.calibration import Group


@dataclass(frozen=True)
class Share:
    """A measured share with its 95% interval."""

    value: float
    low: float
    high: float


@dataclass(frozen=True)
class IndexFacts:
    rows: int
    dim: int
    metric: str
    exact: bool
    n_tables: int
    n_cells: int
    n_probes: int | None  # None where a plan sets the probes query by query
    recall_at_build: Share | None
    bits: int | None = None  # of a row, under a metric of bits

    @property
    def coordinates(self) -> int:
        return self.bits or self.dim

    @property
    def is_linked(self) -> bool:
        return self.n_probes is None and not self.exact


@dataclass(frozen=True)
class QueryFacts:
    count: int
    stored_rows: bool
    radius: float | None
    k: int | None
    with_neighbours: int
    neighbour_pairs: int
    median_distance: float | None = None  # to the k-th neighbour


@dataclass(frozen=True)
class Search:
    """What the index's own search does, with all its tables and probes."""

    recall: Share | None
    recall_per_query: Share | None
    candidate_fraction: Share


@dataclass(frozen=True)
class Predictions:
    """The plain formula, the fitted model, and the two simpler fits that it is held against."""

    nominal: float | None
    fitted: float | None
    beta: float | None
    cubes: float | None


@dataclass(frozen=True)
class Point:
    """The first m tables, with one probe each, keeping the rows that have l votes."""

    m: int
    l: int
    coverage: Share | None
    coverage_per_query: Share | None
    coverage_model: Predictions
    candidate_fraction: Share
    candidate_fraction_model: Predictions


@dataclass(frozen=True)
class Fit:
    """Parameters fitted on the first ``tables``, and the worst errors on the rest at l = 1."""

    tables: int
    coverage_parameters: dict[str, float] | None
    coverage_error: Predictions
    candidate_fraction_parameters: dict[str, float] | None
    candidate_fraction_error: Predictions
    groups: list[Group]

    @classmethod
    def of_nothing(cls) -> "Fit":
        unknown = Predictions(None, None, None, None)
        return cls(0, None, unknown, None, unknown, [])


@dataclass(frozen=True)
class ModelTables:
    """The tables of the curves: the index's `own`, and then others trained on the side."""

    count: int
    own: int
    n_cells: int


@dataclass(frozen=True)
class Cost:
    """A query's CPU time on one thread, and the size of the index with its vectors."""

    seconds: float
    bytes: int


@dataclass(frozen=True)
class RecallCost:
    """What the index that `command` builds for `target` does, on the report's queries."""

    target: float
    recall: Share | None
    candidate_fraction: Share
    exact: bool
    cost: Cost | None = None
    command: str | None = None
    is_this_index: bool = False
    recall_per_query: Share | None = None


@dataclass(frozen=True)
class TableCost:
    """The real search of the first m tables. Unlike coverage, its recall counts tied rows."""

    m: int
    recall: Share | None
    cost: Cost


@dataclass(frozen=True)
class WorstQuery:
    """`query` is a stored row's id, or a row number of the given queries."""

    query: int
    name: str | None
    found: int
    neighbours: int
    distance: float | None  # to the k-th neighbour


@dataclass(frozen=True)
class TablesNeeded:
    """``basis`` is "measured" or "predicted"; ``tables`` is None if out of reach."""

    coverage: float
    tables: int | None
    basis: str


@dataclass(frozen=True)
class Histogram:
    edges: list[float]
    counts: list[int]


@dataclass(frozen=True)
class Summary:
    title: str
    index: IndexFacts
    queries: QueryFacts
    search: Search
    recall_costs: list[RecallCost]
    model_tables: ModelTables
    tables_needed: list[TablesNeeded]
    fit: Fit
    curves: list[Point]
    recall_spread: Histogram | None
    cell_sizes: Histogram | None
    cost: Cost | None
    brute_force_seconds: float | None
    table_costs: list[TableCost]
    tables_command: str | None
    worst_queries: list[WorstQuery]

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Earlier releases timed nothing. The first had no side tables, and fitted only `cubes`."""
        untimed = dict.fromkeys(["cost", "brute_force_seconds", "tables_command"])
        vars(self).update(untimed | {"table_costs": [], "worst_queries": []} | state)
        if "model_tables" in state:
            return
        fit, count = self.fit or Fit.of_nothing(), len(self.curve())
        vars(fit).update(groups=[])
        for model in (
            fit.candidate_fraction_error,
            *(x.candidate_fraction_model for x in self.curves),
        ):
            vars(model).update(cubes=model.fitted)
        for model in fit.coverage_error, *(x.coverage_model for x in self.curves):
            vars(model).update(cubes=model.fitted, fitted=model.beta)
        tables = ModelTables(count, count, self.index.n_cells)
        vars(self).update(fit=fit, recall_costs=[], model_tables=tables)

    def curve(self, l: int = 1) -> list[Point]:
        return [point for point in self.curves if point.l == l]
