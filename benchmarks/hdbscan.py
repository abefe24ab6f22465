"""HDBSCAN beside scikit-learn's and fast-hdbscan, and on up to a million rows.

python -m benchmarks.hdbscan
"""

from importlib.metadata import version

import numpy as np
from sklearn import cluster
from sklearn.decomposition import PCA
from sklearn.metrics import adjusted_rand_score

import datasets
from kmlsh.estimators import HDBSCAN

from .pages import table, write_page
from .processes import in_new_process
from .timing import median_of_three, peak_rss_bytes, timed

ROWS, SIZE, SAMPLES = 25_000, 25, 5
AXES = {"fashion": 16, "glove100": 32, "sift": 64}
LARGE_ROWS, LARGE_AXES = (250_000, 1_000_000), 16


def reduced(name: str, rows: int, axes: int) -> np.ndarray:
    data = datasets.load(name)
    X = data.base[np.random.default_rng(0).permutation(len(data.base))[:rows]].astype(np.float32)
    if data.metric == "cosine":
        X /= np.linalg.norm(X, axis=1, keepdims=True)
    return PCA(axes, svd_solver="covariance_eigh").fit(X[:ROWS]).transform(X)


def side_by_side(name: str) -> list[str]:
    import fast_hdbscan

    X, options = reduced(name, ROWS, AXES[name]), {"min_cluster_size": SIZE, "min_samples": SAMPLES}
    # fast-hdbscan does not count a row among its own neighbours.
    fast = fast_hdbscan.HDBSCAN(min_cluster_size=SIZE, min_samples=SAMPLES - 1)
    fast.fit(X[:2_000])  # compiles it
    ours = median_of_three(lambda: HDBSCAN(**options).fit_predict(X), short=5)
    theirs = timed(lambda: cluster.HDBSCAN(**options, n_jobs=-1, copy=True).fit_predict(X))
    other, labels = timed(lambda: fast.fit_predict(X)), theirs.result
    return [
        f"{name}, {AXES[name]} axes",
        f"{labels.max() + 1}, {np.mean(labels < 0):.0%}",
        *(f"{run.seconds:.2f} s" for run in (ours, theirs, other)),
        *(f"{adjusted_rand_score(labels, run.result):.3f}" for run in (ours, other)),
    ]


def large(rows: int) -> list[str]:
    X = reduced("sift", rows, LARGE_AXES)
    before = peak_rss_bytes(forget=True)
    model, seconds, _ = timed(lambda: HDBSCAN(SIZE, SAMPLES).fit(X))
    grown = peak_rss_bytes() - before
    return [f"{rows:,}", f"{seconds:.0f} s", f"{grown / rows:,.0f}", f"{model.recall_.value:.3f}"]


def main() -> None:
    rivals = [f"{name} {version(name)}" for name in ("scikit-learn", "fast-hdbscan")]
    header = ["data", "clusters, noise", "kmlsh", *rivals, "kmlsh's index", "fast-hdbscan's"]
    parts = [
        f"{ROWS:,} rows on their principal axes, with `min_cluster_size={SIZE}` and "
        f"`min_samples={SAMPLES}`. Clusters and noise are scikit-learn's, and each adjusted Rand "
        "index is against its labels.",
        table(header, [in_new_process(side_by_side, name) for name in AXES]),
        f"kmlsh alone, on {LARGE_AXES} axes of sift:",
        table(
            ["rows", "time", "peak bytes a row, beside the input", "recall"],
            [in_new_process(large, rows) for rows in LARGE_ROWS],
        ),
    ]
    write_page("hdbscan", "HDBSCAN", parts)


if __name__ == "__main__":
    main()
