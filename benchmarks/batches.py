"""A new batch, pruned against ever larger corpora: as a saved index, and as a table.

python -m benchmarks.batches
"""

import tempfile
from pathlib import Path

import numpy as np

import datasets
import kmlsh

from .pages import table, write_page
from .timing import timed

SET, SIZES, BATCH, COPIED, RADIUS = "sift", (60_000, 240_000, 960_000), 10_000, 1_000, 120


def measured(base: np.ndarray, size: int, path: Path) -> list[str]:
    rng = np.random.default_rng(0)
    corpus, batch = base[:size], base[-BATCH:].astype(np.float32)
    noise = rng.normal(size=(COPIED, base.shape[1]))
    noise *= RADIUS * rng.random((COPIED, 1)) / np.linalg.norm(noise, axis=1, keepdims=True)
    batch[:COPIED] = corpus[rng.choice(size, COPIED, replace=False)] + noise
    kmlsh.Index.build(corpus).save(path)
    near = ~kmlsh.prune(batch, RADIUS, against=corpus, recall=1).keep
    line = [f"{size:,}", f"{near.sum():,}"]
    for opened in lambda: kmlsh.Index.load(path, mmap=True), lambda: corpus:
        run = timed(lambda opened=opened: kmlsh.prune(batch, RADIUS, against=opened(), threads=1))
        dropped = ~run.result.keep
        if (dropped & ~near).any():
            raise SystemExit("a row without a match was dropped")
        recalls = f"{dropped[near].mean():.3f} ({run.result.recall.value:.3f})"
        line += [f"{run.cpu_seconds:.2f} s", recalls]
    return line


def main() -> None:
    base = datasets.load(SET).base
    base = base[np.random.default_rng(0).permutation(len(base))]
    with tempfile.TemporaryDirectory() as folder:
        lines = [measured(base, size, Path(folder, "corpus.kmlsh")) for size in SIZES]
    recall = "true recall (reported)"
    parts = [
        f"{BATCH:,} new rows of {SET}, of which {COPIED:,} are stored rows with noise, at the "
        f"radius {RADIUS} and the default recall of 0.99. Times are CPU seconds of one run on one "
        "thread. They include opening the index, whose file is in the page cache. The true recall "
        "is the share dropped of the rows that exact search matches.",
        table(["corpus", "rows with a match", "as an index", recall, "as a table", recall], lines),
    ]
    write_page("batches", "New batches", parts)


if __name__ == "__main__":
    main()
