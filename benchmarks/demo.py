"""A tour on real vectors, with no download: `make demo`."""

from pathlib import Path

import numpy as np

import datasets
import kmlsh
from kmlsh import selectivity

from .timing import timed

K = 10
REPORT = Path("build/demo-report.html")


def main() -> None:
    data = datasets.photo_patches(200_000, n_queries=1_000, side=6)
    X, Q = data.base, data.queries
    print(f"{len(X):,} colour patches of {X.shape[1]} values, from scikit-learn's two photographs.")
    print(f"{len(Q):,} other patches are the queries.\n")
    truth, radius = brute_force(X, Q)
    ask_for_a_recall(X, Q, truth, radius)
    hold_tables_against_the_model(X, Q)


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


def ask_for_a_recall(X: np.ndarray, Q: np.ndarray, truth: dict, radius: float) -> None:
    print(f"{'Asked for recall 0.95':<22}{'build':>7}{'queries/s':>12}{'brute force':>13}", end="")
    print(f"{'recall':>8}  the index's own estimate")

    def show(name, build, search, exact, recall):
        speeds = f"{len(Q) / search.seconds:>12,.0f}{len(Q) / exact.seconds:>13,.0f}"
        print(f"{name:<22}{build.seconds:>6.1f}s{speeds}{recall:>8.3f}  {build.result.recall}")

    build = timed(lambda: kmlsh.Index.build(X, recall=0.95, k=K))
    search = timed(lambda: build.result.knn_search(Q, K))
    found = search.result.distances <= truth["nearest"].result[:, -1:] + 1e-6
    show(f"{K} nearest", build, search, truth["nearest"], found.mean())

    build = timed(lambda: kmlsh.Index.build(X, recall=0.95, radius=radius))
    search = timed(lambda: build.result.range_search(Q, radius))
    found, counts = np.diff(search.result.offsets), truth["within"].result
    recall = min(found.sum() / counts.sum(), np.mean(found[counts > 0] / counts[counts > 0]))
    show(f"within {radius:.1f}", build, search, truth["within"], recall)


def hold_tables_against_the_model(X: np.ndarray, Q: np.ndarray) -> None:
    index = kmlsh.Index.build(X, n_tables=16)
    report = selectivity.compare(index, Q, k=K, title="Photograph patches, 16 tables")
    print(f"\nThe union of m cells, one from each table of {index.n_cells} cells:")
    print(f"{'m':>3}{'coverage':>10}{'candidate fraction':>20}{f'p(m,1,{index.dim})':>13}", end="")
    print(f"{'fitted model':>15}")
    for point in report.to_dict()["curves"]:
        if point["l"] == 1 and point["m"] in (1, 2, 4, 8, 16):
            print(
                f"{point['m']:>3}{point['coverage']['value']:>10.3f}"
                f"{point['candidate_fraction']['value']:>20.3%}"
                f"{selectivity.p(point['m'], 1, index.dim):>13.1e}"
                f"{point['coverage_model']['fitted']:>15.3f}"
            )
    print("At the nominal dimension the model fails; fitted on 4 tables, it predicts the rest.")
    REPORT.parent.mkdir(exist_ok=True)
    report.save(REPORT)
    print(f"\nThe report: {REPORT.resolve()}")


if __name__ == "__main__":
    main()
