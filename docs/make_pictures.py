"""Draws the manual's pictures: python -m docs.make_pictures"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle

import datasets
import kmlsh
from kmlsh import selectivity
from kmlsh._model.report import plots

IMAGES = Path(__file__).parent / "images"
QUERY, RADIUS = np.array([0.5, 0.5]), 0.13
COLOURS = ("#0072b2", "#e69f00", "#009e73")


def overlapping_cells():
    """One query's cells in three tables of a real 2-d index."""
    points = np.random.default_rng(0).random((1_500, 2))
    index = kmlsh.Index.build(points, n_tables=len(COLOURS), n_cells=14, seed=1)
    axis = np.linspace(0, 1, 600)
    grid = index.cells(np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2))
    grid, homes = grid.reshape(len(axis), len(axis), -1), index.cells(QUERY)[0]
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


def model_coverage():
    data = datasets.load("wordnet256")
    index = kmlsh.Index.build(data.base, n_tables=32, metric=data.metric)
    report = selectivity.compare(index, data.queries, k=10, sample=1_000)
    plots.MISSES.figure(report._summary).savefig(IMAGES / "model-coverage.png", dpi=120)


if __name__ == "__main__":
    overlapping_cells()
    model_coverage()
