"""A tour on real vectors, with no download: `make demo`."""

from pathlib import Path

import numpy as np

import datasets
import kmlsh
from kmlsh import selectivity
from kmlsh._model.report.phrases import share

from .timing import Timed, timed

K = 10
REPORT = Path("build/demo-report.html")
COLUMNS = "recall", "rows checked", "time a query", "memory"
ROW = "{:>5}{:>9}{:>14}{:>14}{:>9}{:>13}{:>14}"


def main() -> None:
    data = datasets.photo_patches(200_000, n_queries=1_000, side=6)
    X, Q = data.base, data.queries
    print(f"{len(X):,} colour patches of {X.shape[1]} values, from scikit-learn's two photographs.")
    print(f"{len(Q):,} other patches ask for their {K} nearest.\n\nMeasuring...", flush=True)
    build = timed(lambda: kmlsh.Index.build(X, recall=0.95, k=K))
    report = selectivity.compare(build.result, Q, k=K, title="Photograph patches")
    show_the_union_of_cells(report.to_dict())
    show_the_linked_indexes(report.to_dict())
    hold_against_brute_force(X, Q, build)
    REPORT.parent.mkdir(exist_ok=True)
    report.save(REPORT)
    print(f"\nThe report, with plots: {REPORT.resolve()}")


def show_the_union_of_cells(figures: dict) -> None:
    cells, dim = figures["model_tables"]["n_cells"], figures["index"]["dim"]
    print(f"\n1. The union of a query's m cells, one from each k-means table of {cells} cells.\n")
    print(ROW.format("m", *COLUMNS, f"p(m,1,{dim})", "fitted model"))
    for m in 1, 2, 4, 8, 16:
        point, cost = figures["curves"][m - 1], figures["table_costs"][m - 1]["cost"]
        model = (share(point["coverage_model"][name]) for name in ("nominal", "fitted"))
        print(
            ROW.format(m, *measured(point["coverage"], point["candidate_fraction"], cost), *model)
        )
    print(f"\nThe model's cubes cut along all {dim} axes and k-means along a few, so p predicts")
    print("nothing here. Fitted on the first 4 tables, the model predicts the rest.")


def show_the_linked_indexes(figures: dict) -> None:
    print("\n2. Ask for a recall, and the tables are used once, to link each row to near ones.")
    print("   A query walks those links.\n")
    print(ROW.format("asked", *COLUMNS, "", "").rstrip())
    for entry in figures["recall_costs"]:
        found = measured(entry["recall"], entry["candidate_fraction"], entry["cost"])
        print(ROW.format(entry["target"], *found, "", "").rstrip())


def measured(recall: dict, fraction: dict, cost: dict) -> list[str]:
    shares = [share(recall["value"]), f"{fraction['value']:.2%}"]
    return [*shares, f"{1e6 * cost['seconds']:.0f} us", f"{cost['bytes'] / 1e6:.0f} MB"]


def brute_force(X: np.ndarray, Q: np.ndarray) -> tuple[dict, float]:
    """Exact answers from scikit-learn, and a radius that gives many queries a few neighbours."""
    from sklearn.neighbors import NearestNeighbors

    Q = Q.astype(np.float64)  # scikit-learn takes a far slower path if the two types differ
    exact = NearestNeighbors(algorithm="brute", n_jobs=-1).fit(X.astype(np.float64))
    nearest = timed(lambda: exact.kneighbors(Q, K)[0])
    # Squared distances between bytes are whole numbers, so no pair lies on this boundary.
    radius = float(np.sqrt(np.floor(np.quantile(nearest.result[:, -1], 0.25) ** 2) + 0.5))
    within = timed(lambda: np.array([len(row) for row in exact.radius_neighbors(Q, radius, False)]))
    return {"nearest": nearest, "within": within}, radius


def hold_against_brute_force(X: np.ndarray, Q: np.ndarray, build: Timed) -> None:
    print("\n3. Indexes for 0.95, checked by scikit-learn's brute force, on all cores.\n")
    truth, radius = brute_force(X, Q)
    print(f"{'':<12}{'build':>7}{'queries/s':>11}{'brute force':>13}{'recall':>8}  own estimate")

    def show(name, build, search, exact, recall):
        speeds = f"{len(Q) / search.seconds:>11,.0f}{len(Q) / exact.seconds:>13,.0f}"
        own = build.result.recall
        estimate = "exact" if own.exact else share(own.value)
        print(f"{name:<12}{build.seconds:>6.1f}s{speeds}{share(recall):>8}{estimate:>14}")

    search = timed(lambda: build.result.knn_search(Q, K))
    found = search.result.distances <= truth["nearest"].result[:, -1:] + 1e-6
    show(f"{K} nearest", build, search, truth["nearest"], found.mean())

    build = timed(lambda: kmlsh.Index.build(X, recall=0.95, radius=radius))
    search = timed(lambda: build.result.range_search(Q, radius))
    found, counts = np.diff(search.result.offsets), truth["within"].result
    recall = min(found.sum() / counts.sum(), np.mean(found[counts > 0] / counts[counts > 0]))
    show(f"within {radius:.1f}", build, search, truth["within"], recall)


if __name__ == "__main__":
    main()
