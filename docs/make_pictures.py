"""Draws the manual's pictures: python -m docs.make_pictures"""

from itertools import pairwise
from pathlib import Path

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from scipy.spatial.distance import cdist

import datasets
import kmlsh
from kmlsh import selectivity
from kmlsh._model.report import plots

IMAGES = Path(__file__).parent / "images"
QUERY, RADIUS = np.array([0.5, 0.5]), 0.13
STORED, START, ASKING, NEAREST = (0.5, 0.5), (0.3, 0.36), (0.68, 0.68), 12
COLOURS = ("#0072b2", "#e69f00", "#009e73")


def cells_on_a_grid(index):
    axis = np.linspace(0, 1, 600)
    grid = index.cells(np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2))
    return axis, grid.reshape(len(axis), len(axis), -1)


def overlapping_cells():
    """One query's cells in three tables of a real 2-d index."""
    points = np.random.default_rng(0).random((1_500, 2))
    index = kmlsh.Index.build(points, n_tables=len(COLOURS), n_cells=14, seed=1)
    axis, grid = cells_on_a_grid(index)
    homes = index.cells(QUERY)[0]
    in_ball = np.linalg.norm(points - QUERY, axis=1) <= RADIUS
    shared = index.cells(points) == homes

    figure = Figure(figsize=(12, 3.45), layout="constrained")
    shown = [[table] for table in range(len(COLOURS))] + [list(range(len(COLOURS)))]
    for axes, tables in zip(figure.subplots(1, len(shown)), shown, strict=True):
        for table in tables:
            for cell in range(index.n_cells) if len(tables) == 1 else ():
                axes.contour(
                    axis, axis, grid[..., table] == cell, [0.5], colors="0.7", linewidths=0.6
                )
            home = grid[..., table] == homes[table]
            axes.contourf(axis, axis, home, [0.5, 1.5], colors=COLOURS[table], alpha=0.3)
        found = in_ball & shared[:, tables].any(axis=1)
        axes.plot(*points[~in_ball].T, ".", color="0.75", markersize=2)
        axes.plot(*points[found].T, ".", color="black", markersize=4, label="found")
        axes.plot(*points[in_ball & ~found].T, "x", color="#d55e00", markersize=4, label="missed")
        axes.plot(*QUERY, "*", color="white", markeredgecolor="black", markersize=13, label="query")
        axes.add_patch(Circle(tuple(QUERY), RADIUS, fill=False, linestyle="--"))
        name = f"Table {tables[0] + 1}" if len(tables) == 1 else "Their union"
        axes.set_title(f"{name}: {found.sum()} of {in_ball.sum()} found")
        axes.set(xticks=[], yticks=[], xlim=(0.12, 0.88), ylim=(0.12, 0.88), aspect="equal")
    axes.legend(loc="lower center", ncols=3, fontsize=9, handletextpad=0, columnspacing=0.8)
    figure.savefig(IMAGES / "overlapping-cells.png", dpi=100)


def sketched_links(points, cells):
    """Each row's nearest in its cells, and those that it keeps: the index's rule, in small."""
    distances = cdist(points, points)
    met = (cells[:, None] == cells).any(axis=2) & ~np.eye(len(points), dtype=bool)
    nearest = np.argsort(np.where(met, distances, np.inf))[:, :NEAREST]
    links = [[] for _ in points]
    for row, kept in enumerate(links):
        for other in nearest[row]:
            if (distances[kept, other] > distances[row, other]).all():
                kept.append(other)
    return nearest, links


def sketched_walk(points, links, row, query):
    distances, path = np.linalg.norm(points - query, axis=1), [row]
    while distances[best := min(links[path[-1]], key=distances.item)] < distances[path[-1]]:
        path.append(best)
    return path


def tables_to_links():
    """From one stored row's cells in three real tables to a query's walk."""
    points = np.random.default_rng(3).random((220, 2))
    index = kmlsh.Index.build(points, n_tables=len(COLOURS), n_cells=9, seed=1)
    cells, (axis, grid) = index.cells(points), cells_on_a_grid(index)
    nearest, links = sketched_links(points, cells)
    row = np.linalg.norm(points - STORED, axis=1).argmin()
    entry = np.linalg.norm(points - START, axis=1).argmin()
    path = points[sketched_walk(points, links, entry, ASKING)]

    figure = Figure(figsize=(12, 3.45), layout="constrained")
    panels = first, second, third, fourth = figure.subplots(1, 4)
    titles = "1. A row meets those in its cells", "2. It notes the nearest"
    titles += "3. It keeps one for each direction", "4. A query walks the links"
    for axes, title in zip(panels, titles, strict=True):
        axes.plot(*points.T, ".", color="0.7", markersize=4)
        axes.set_title(title)
        axes.set(xticks=[], yticks=[], aspect="equal")
        (left, low), (right, high) = points[row] - 0.33, points[row] + 0.33
        axes.set(xlim=(left, right), ylim=(low, high))

    def draw_links(axes, pairs, **style):
        axes.add_collection(LineCollection(points[np.array(pairs)], **style))

    for table, colour in enumerate(COLOURS):
        home = grid[..., table] == cells[row, table]
        for axes, alpha in (first, 0.3), (second, 0.1):
            axes.contourf(axis, axis, home, [0.5, 1.5], colors=colour, alpha=alpha)
    first.plot(*points[(cells == cells[row]).any(axis=1)].T, ".", color="black", markersize=5)
    every = [(start, end) for start, kept in enumerate(links) for end in kept]
    for axes in third, fourth:
        draw_links(axes, every, color="0.8", linewidth=0.8)
    for axes, others in (second, nearest[row]), (third, links[row]):
        draw_links(axes, [(row, other) for other in others], color="black", linewidth=1.3)
        axes.plot(*points[others].T, ".", color="black", markersize=5)
    for axes in first, second, third:
        axes.plot(*points[row], "o", color="white", markeredgecolor="black", markersize=8)
    for start, end in pairwise(path):
        fourth.annotate(
            "",
            end,
            start,
            arrowprops={
                "arrowstyle": "-|>",
                "color": "#d55e00",
                "lw": 1.6,
                "shrinkA": 0,
                "shrinkB": 0,
            },
        )
    fourth.plot(*path[0], "s", color="#d55e00", label="start")
    fourth.plot(*ASKING, "*", color="white", markeredgecolor="black", markersize=13, label="query")
    fourth.legend(loc="lower center", ncols=2, fontsize=9, handletextpad=0, columnspacing=0.8)
    figure.savefig(IMAGES / "tables-to-links.png", dpi=100)


def model_coverage():
    data = datasets.load("wordnet256")
    index = kmlsh.Index.build(data.base, n_tables=32, metric=data.metric)
    report = selectivity.compare(index, data.queries, k=10, sample=1_000)
    plots.MISSES.figure(report._summary).savefig(IMAGES / "model-coverage.png", dpi=120)


if __name__ == "__main__":
    overlapping_cells()
    tables_to_links()
    model_coverage()
