"""Do m tables with one probe beat one table with m probes?

python -m benchmarks.tables_or_probes
"""

import numpy as np

import datasets
import kmlsh

from .compare.jobs import SETS, THREADS
from .pages import table, write_page
from .timing import median_of_three

COUNTS = (4, 16, 32)
METHOD = """\
Both indexes have the default cells of about 250 rows, and scan m cells a query. Each entry gives
the 10-NN recall on 1,000 held-out queries, a query's distinct candidates, and queries a second in a
batch of 10,000."""


def entry(index: kmlsh.Index, queries: np.ndarray, limits: np.ndarray, n_probes: int) -> str:
    search = median_of_three(lambda: index.knn_search(queries, 10, n_probes=n_probes), short=0.3)
    recall = np.mean(search.result.distances[: len(limits)] <= limits)
    candidates = np.diff(index.candidates(queries[:200], n_probes=n_probes).offsets).mean()
    return f"{recall:.3f}; {candidates:,.0f}; {len(queries) / search.seconds:,.0f}/s"


def rows_for(name: str) -> list[list[object]]:
    data = datasets.load(name)
    queries = data.queries[np.random.default_rng(0).permutation(len(data.queries))]

    def build(**options) -> kmlsh.Index:
        return kmlsh.Index.build(data.base, metric=data.metric, threads=THREADS, **options)

    limits = build(recall=1.0).knn_search(queries[:1_000], 10).distances[:, -1:]
    one = build(n_tables=1, depth=2)
    return [
        [
            name,
            m,
            entry(build(n_tables=m, depth=2), queries, limits, 1),
            entry(one, queries, limits, m),
        ]
        for m in COUNTS
    ]


def main() -> None:
    header = ["set", "m", "m tables, one probe", "one table, m probes"]
    rows = [row for name in SETS for row in rows_for(name)]
    write_page("tables_or_probes", "Tables or probes", [METHOD, table(header, rows)])


if __name__ == "__main__":
    main()
