"""DBSCAN and LOF beside scikit-learn's, on all cores, with planning and auditing included.

Usage: python -m benchmarks.estimators [dbscan] [lof] [labelled] [dense] [--outliers FOLDER]
"""

import argparse
import re
import warnings
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import sklearn
from sklearn import cluster, neighbors
from sklearn.metrics import adjusted_rand_score, roc_auc_score

import datasets
import kmlsh
from kmlsh.estimators import DBSCAN, LocalOutlierFactor

from . import machine
from .pages import NOT_SIFT1M
from .timing import OtherLoad, Timed, median_of_three, peak_rss_bytes, timed

PAGE = Path(__file__).parents[1] / "docs" / "benchmarks" / "estimators.md"
MIN_SAMPLES, NEIGHBOURS, CORE_SHARE = 5, 20, 0.25


def table(rows: Sequence[dict[str, str]]) -> str:
    lines = [list(rows[0]), ["---"] * len(rows[0]), *(row.values() for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def speeds(ours: Timed, theirs: Timed) -> dict[str, str]:
    return {
        "kmlsh s (CPU s)": f"{ours.seconds:.2f} ({ours.cpu_seconds:.2f})",
        "scikit-learn s (CPU s)": f"{theirs.seconds:.2f} ({theirs.cpu_seconds:.2f})",
        "speed-up": f"{theirs.seconds / ours.seconds:.1f}x",
    }


def sift_rows(count: int) -> np.ndarray:
    """As float32 for both libraries: scikit-learn's fast search does not take bytes."""
    base = datasets.load("sift").base
    rows = np.random.default_rng(0).choice(len(base), count, replace=False)
    return base[np.sort(rows)].astype(np.float32)


def dbscan(options: argparse.Namespace) -> str:
    X = sift_rows(options.rows)
    sample = np.random.default_rng(1).permutation(len(X))[:2_000]
    core_distances = kmlsh.knn_join(X[sample], MIN_SAMPLES, X, recall=1.0).distances[:, -1]
    # Squared distances are whole numbers here, so none lies on the boundary.
    eps = float(np.floor(np.quantile(core_distances, CORE_SHARE)) + 0.5)
    ours = median_of_three(lambda: DBSCAN(eps, min_samples=MIN_SAMPLES).fit(X))
    theirs = timed(lambda: cluster.DBSCAN(eps, min_samples=MIN_SAMPLES, n_jobs=-1).fit(X))
    labels = theirs.result.labels_
    row = speeds(ours, theirs) | {
        "adjusted Rand index": f"{adjusted_rand_score(labels, ours.result.labels_):.4f}",
        "recall": str(ours.result.recall_),
    }
    return (
        f"{len(X):,} rows of sift, `min_samples={MIN_SAMPLES}`. `eps={eps}` is chosen to make "
        f"{CORE_SHARE:.0%} of a sample core rows. scikit-learn finds {labels.max() + 1} clusters, "
        f"the largest with {np.bincount(labels[labels >= 0]).max():,} rows, and "
        f"{np.mean(labels < 0):.0%} noise.\n\n{table([row])}"
    )


def fit_both(X: np.ndarray) -> tuple[Timed, Timed]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*uplicate")
        return (
            median_of_three(lambda: LocalOutlierFactor(NEIGHBOURS).fit(X)),
            median_of_three(lambda: neighbors.LocalOutlierFactor(NEIGHBOURS, n_jobs=-1).fit(X)),
        )


def lof(options: argparse.Namespace) -> str:
    ours, theirs = fit_both(sift_rows(options.rows))
    scores = [fit.result.negative_outlier_factor_ for fit in (ours, theirs)]
    tops = [np.argsort(score)[:100] for score in scores]
    row = speeds(ours, theirs) | {
        "score correlation": f"{np.corrcoef(*scores)[0, 1]:.4f}",
        "top 100 shared": str(len(np.intersect1d(*tops))),
        "recall": str(ours.result.recall_),
        "recall of the top before repair": str(ours.result.outlier_recall_),
    }
    return f"{options.rows:,} rows of sift, `n_neighbors={NEIGHBOURS}`.\n\n{table([row])}"


def labelled(options: argparse.Namespace) -> str:
    rows = []
    for path in sorted(options.outliers.glob("*.npz")):
        with np.load(path) as data:
            X, y = data["X"][: options.cap].astype(np.float64), data["y"][: options.cap]
        ours, theirs = fit_both(X)
        aucs = [roc_auc_score(y, -fit.result.negative_outlier_factor_) for fit in (ours, theirs)]
        rows.append(
            {"set": path.stem, "rows x dim": f"{len(X):,} x {X.shape[1]}"}
            | speeds(ours, theirs)
            | {"kmlsh AUC": f"{aucs[0]:.4f}", "scikit-learn AUC": f"{aucs[1]:.4f}"}
            | {"with ties broken": untied_aucs(X, y) if abs(aucs[0] - aucs[1]) > 0.005 else ""}
        )
    return (
        f"ROC AUC of LOF with `n_neighbors={NEIGHBOURS}` on sets from ADBench, with their authors' "
        "labels. Where the two differ by over 0.005, the last column has both again after each "
        "distinct row is moved by a millionth of the data's spread, which breaks ties between "
        f"distances and keeps copies together.\n\n{table(rows)}"
    )


def untied_aucs(X: np.ndarray, y: np.ndarray) -> str:
    distinct, groups = np.unique(X, axis=0, return_inverse=True)
    moved = distinct + np.random.default_rng(0).normal(0, 1e-6 * X.std(), distinct.shape)
    fits = fit_both(moved[groups.ravel()])
    return " and ".join(f"{roc_auc_score(y, -f.result.negative_outlier_factor_):.4f}" for f in fits)


def dense(options: argparse.Namespace) -> str:
    with ProcessPoolExecutor(1, get_context("spawn")) as fresh_process:
        row = fresh_process.submit(cluster_dense_blobs).result()
    return (
        "180,000 points in 12 Gaussian blobs of the plane. The peak is that of the whole process. "
        f"scikit-learn, which keeps 8 bytes for each neighbour, is not run.\n\n{table([row])}"
    )


def cluster_dense_blobs() -> dict[str, str]:
    rng, eps = np.random.default_rng(0), 2.4
    blobs = rng.permutation(180_000) % 12
    X = rng.normal(size=(len(blobs), 2)) + 50 * np.stack(np.divmod(blobs, 4), axis=1)
    fit = timed(lambda: DBSCAN(eps, min_samples=10).fit(X))
    peak = peak_rss_bytes()
    counts = [np.sum(np.hypot(*(X - point).T) <= eps) for point in X[:200]]
    return {
        "neighbours a row": f"{np.mean(counts):,.0f}",
        "seconds (CPU s)": f"{fit.seconds:.2f} ({fit.cpu_seconds:.2f})",
        "peak memory": f"{peak / 1e6:.0f} MB",
        "adjusted Rand index against the blobs": (
            f"{adjusted_rand_score(blobs, fit.result.labels_):.4f}"
        ),
    }


SECTIONS = {
    "dbscan": ("DBSCAN", dbscan),
    "lof": ("Local outlier factor", lof),
    "labelled": ("Labelled outliers", labelled),
    "dense": ("Dense blobs", dense),
}


def save_section(page: Path, title: str, text: str) -> None:
    """Sections that were not run keep their earlier results."""
    parts = re.split(r"^## (.*)\n", page.read_text() if page.exists() else "", flags=re.MULTILINE)
    texts = dict(zip(parts[1::2], parts[2::2], strict=True)) | {title: text}
    body = [f"## {name}\n\n{texts[name].strip()}" for name, _ in SECTIONS.values() if name in texts]
    head = (
        "# Estimators beside scikit-learn's\n\nMade by `python -m benchmarks.estimators --outliers "
        "FOLDER`. Both libraries use all cores, and kmlsh has its default recall of 0.99."
    )
    page.parent.mkdir(parents=True, exist_ok=True)
    page.write_text("\n\n".join([head, NOT_SIFT1M, *body]) + "\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; all by default")
    parser.add_argument("--rows", type=int, default=200_000, help="rows of sift")
    parser.add_argument("--outliers", type=Path, help="a folder of ADBench .npz files with X and y")
    parser.add_argument("--cap", type=int, help="at most this many rows of each labelled set")
    parser.add_argument("--page", type=Path, default=PAGE, help="the Markdown file to update")
    options = parser.parse_args()
    names = options.sections or [n for n in SECTIONS if n != "labelled" or options.outliers]
    if unknown := set(names) - set(SECTIONS):
        parser.error(f"unknown sections: {', '.join(sorted(unknown))}")
    if "labelled" in names and not (options.outliers and any(options.outliers.glob("*.npz"))):
        parser.error("the labelled section needs --outliers, a folder of .npz files")
    for name in names:
        title, run = SECTIONS[name]
        load = OtherLoad()
        text = f"{run(options)}\n\n{machine.describe()}; scikit-learn {sklearn.__version__}."
        if name != "dense" and load.cores() > 0.2:  # that section's own child counts as load
            text += f" Other programs kept {load.cores():.1f} cores busy, so times are unreliable."
        print(f"## {title}\n\n{text}\n", flush=True)
        save_section(options.page, title, text)


if __name__ == "__main__":
    main()
