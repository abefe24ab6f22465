"""How far are real k-means cells from the model's cubes, on the data that the model assumes?

python -m benchmarks.model_cubes [--dims 1 2] [--plot FILE.png]

Points are uniform in the unit cube. Each query is a chebyshev ball with the volume of a mean
cell (s = b), away from the border. Tables are flat k-means.
"""

import argparse

import numpy as np
from matplotlib.figure import Figure

import kmlsh
from benchmarks import machine
from kmlsh import selectivity

CELLS_PER_SIDE = {1: 512, 2: 32, 3: 12, 4: 7, 8: 3}
ROWS_PER_CELL = 40
N_TABLES = 16
N_QUERIES = 2_000
LISTED_TABLES = (1, 2, 4, 16)


def measure(d, seed):
    """The curve at one vote, with candidate fractions that can be read in cell volumes."""
    rng = np.random.default_rng([seed, d])
    side, n_cells = 1 / CELLS_PER_SIDE[d], CELLS_PER_SIDE[d] ** d
    margin = min(2 * side, 1 / 3)
    points = rng.random((ROWS_PER_CELL * n_cells, d), dtype=np.float32)
    queries = rng.uniform(margin, 1 - margin, (N_QUERIES, d)).astype(np.float32)
    index = kmlsh.Index.build(
        points, n_tables=N_TABLES, n_cells=n_cells, metric="chebyshev", depth=1, seed=seed
    )
    return selectivity.compare(index, queries, radius=side / 2, max_votes=1).to_dict()["curves"]


def series(curve, quantity, scale=1):
    """Measured and modelled values, each of shape (N_TABLES,)."""
    pairs = [(x[quantity]["value"], x[f"{quantity}_model"]["nominal"]) for x in curve]
    return scale * np.array(pairs).T


def print_table(heading, by_dimension, digits):
    print(f"\n{heading}, measured / model\n")
    print("| d | " + " | ".join(f"m={m}" for m in LISTED_TABLES) + " |")
    print("|--:|" + "--:|" * len(LISTED_TABLES))
    for d, (measured, model) in by_dimension.items():
        cells = (f"{measured[m - 1]:.{digits}f} / {model[m - 1]:.{digits}f}" for m in LISTED_TABLES)
        print(f"| {d} | {' | '.join(cells)} |")


def plot(panels, path):
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    figure.suptitle("Dots: k-means cells on uniform points. Lines: the model's cubes.")
    tables = np.arange(1, N_TABLES + 1)
    for axes, (label, by_dimension) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        for shade, (d, (measured, model)) in enumerate(by_dimension.items()):
            axes.plot(tables, model, color=f"C{shade}", lw=1.2)
            axes.plot(tables, measured, "o", color=f"C{shade}", ms=4, label=f"d = {d}")
        axes.set(xlabel="tables, m", ylabel=label, ylim=(0, None), xticks=[1, 4, 8, 12, 16])
        axes.spines[["top", "right"]].set_visible(False)
    axes.legend()
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    dims = list(CELLS_PER_SIDE)
    parser.add_argument("--dims", nargs="+", type=int, choices=dims, default=dims)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--plot", help="where to save the picture")
    arguments = parser.parse_args()

    print(machine.describe())
    curves = {d: measure(d, arguments.seed) for d in arguments.dims}
    coverage = {d: series(curve, "coverage") for d, curve in curves.items()}
    union = {
        d: series(curve, "candidate_fraction", CELLS_PER_SIDE[d] ** d)
        for d, curve in curves.items()
    }
    print_table("Coverage", coverage, 3)
    print_table("Union of the cells, in cell volumes", union, 2)
    widest = max(x["coverage"]["high"] - x["coverage"]["low"] for c in curves.values() for x in c)
    print(f"\nThe widest 95% interval of a coverage spans {widest:.3f}.")
    if arguments.plot:
        plot({"coverage": coverage, "union, in cell volumes": union}, arguments.plot)


if __name__ == "__main__":
    main()
