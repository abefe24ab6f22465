"""Steers the planner, which would otherwise answer all small data by brute force.

Only this file knows the planner's internals.
"""

from contextlib import contextmanager
from unittest.mock import patch

from kmlsh._index import building
from kmlsh._joins import cells, self_graph, self_pairs
from kmlsh._joins.join_costs import JoinPlanner
from kmlsh._recall import planner
from kmlsh._recall.pilot import Pilot


@contextmanager
def approximate(n_tables=1, *, pilot_tables=False, way="trees"):
    """Recall targets below 1 get links, or in a join this many tables, from about 50 rows up.
    A self-join goes its `way`: by "trees" of small cells, or by one "probed" table.

    The pilot tables, whose advice is overruled, are skipped for speed unless they are asked for.
    """
    exact_shape, best_shape = Pilot.exact_shape, Pilot.best_shape

    def dear(pilot):
        return exact_shape(pilot)._replace(cost=float("inf"), n_cells=pilot.n_cells)

    def chosen(pilot, *arguments, **options):
        shape = best_shape(pilot, *arguments, **options) if pilot_tables else exact_shape(pilot)
        tables = 1 if pilot.costs.workload.self_join else n_tables
        return shape._replace(n_tables=tables, n_cells=pilot.n_cells)

    def cheapest(planner, trial, sample, clumped=False):
        return (
            way
            if way == "trees"
            else chosen(planner.pilot, sample, planner.question, planner.by_probing)
        )

    def probing(planner, shape, sample, k, original=JoinPlanner.probing_of_graph):
        with_waves = shape, planner.by_probing, planner.list_length(k)
        return original(planner, shape, sample, k) if pilot_tables else with_waves

    def affords(planner, cost):
        planner.n_tables = getattr(planner, "n_tables", 0) + 1
        if planner.n_tables < 300:
            return True
        # A few rows may have their recall, and be too few to show it. Exact search then takes over.
        assert seen[-1] <= 1 - planner.recall, "the join never reaches its target"
        return False

    seen = [1.0]

    def misses(gauge, *arguments, original=self_graph._Gauge.misses):
        seen.append((both := original(gauge, *arguments))[0])
        return both

    with (
        patch.object(cells, "CELL_ROWS", 60),
        patch.object(self_pairs, "_PATIENCE", 99 if way == "trees" else 0),
        patch.object(JoinPlanner, "cheapest", cheapest),
        patch.object(JoinPlanner, "probing_of_graph", probing),
        patch.object(JoinPlanner, "affords", affords),
        patch.object(self_graph._Gauge, "misses", misses),
        patch.object(planner, "SMALL_ROWS", 50),
        patch.object(building, "_FUTILE_SHARE", 1e9),
        patch.object(Pilot, "exact_shape", dear),
        patch.object(Pilot, "best_shape", chosen),
    ):
        yield


def pruned():
    """A recall of 1 gets cells that the triangle inequality prunes, rather than brute force."""
    return approximate()
