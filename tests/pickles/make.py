"""Pickles one of every public object, with its answer, for later releases to load.

    python tests/pickles/make.py NAME

Run it with a release installed, once. The files of a release are never made again.
"""

import lzma
import pickle
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

import numpy as np

import kmlsh
from kmlsh import distributed, estimators, selectivity

X = np.random.RandomState(0).normal(size=(80, 4))
X[40:] = X[0]  # so many copies that the estimators set them aside
Q, NAMES = X[:5] + 0.1, [f"row {row}" for row in range(80)]


def answer(thing):
    """What a user would get from it, in plain values."""
    if isinstance(thing, Exception):
        return type(thing).__name__, str(thing)
    if isinstance(thing, kmlsh.Index):
        return answer(thing.knn_search(Q, 3)), thing.metric
    if isinstance(thing, getattr(kmlsh, "Filter", ())):
        return answer(kmlsh.Index.build(X, names=NAMES).knn_search(Q, 2, allowed=thing))
    if isinstance(thing, selectivity.Report):
        figures = thing.to_dict()
        assert "finds" in str(thing)
        assert "finds" in thing._repr_html_()
        return figures["search"], [point["coverage"] for point in figures["curves"]]
    if isinstance(thing, distributed.JoinResult):
        return answer(thing.recall)
    if hasattr(thing, "transform"):
        return thing.transform(Q).toarray().round(9).tolist()
    if hasattr(thing, "score_samples"):
        return thing.score_samples(Q).round(9).tolist()
    if hasattr(thing, "predict"):
        return thing.predict(Q).tolist()
    assert repr(thing)
    arrays = ("distances", "ids", "left", "labels", "labels_", "keep", "vectors", "value", "votes")
    held = [getattr(thing, name) for name in arrays if hasattr(thing, name)]
    assert held
    return [np.round(np.asarray(array, float), 9).tolist() for array in held]


def error_of(call, *arguments):
    try:
        call(*arguments)
    except Exception as error:
        return error
    raise AssertionError("the call did not fail")


def things(folder):
    index = kmlsh.Index.build(X, n_tables=5, n_cells=4)
    (folder / "a.csv").write_text("name,x,y\na,1.5,2\nb,3.5,4\n")
    (folder / "empty.csv").write_text("name,x,y\n")
    index.save(folder / "a.kmlsh")
    (folder / "a.kmlsh").write_bytes((folder / "a.kmlsh").read_bytes().replace(b"eucl", b"Eucl"))
    yield from (index, kmlsh.Index.build(X, metric="cosine"))
    yield from (index.knn_search(Q, 2), index.range_search(Q, 1), index.candidates(Q))
    yield from (kmlsh.knn_join(X, 2), kmlsh.radius_join(X[:40], 1), kmlsh.radius_groups(X, 1))
    yield from (kmlsh.knn_join(X, 2).recall, kmlsh.read_vectors(folder / "a.csv"))
    yield selectivity.compare(index, radius=1.5, max_votes=1)
    yield selectivity.compare(kmlsh.Index.build(X), k=2, max_votes=1)
    yield estimators.DBSCAN(1).fit(X)
    yield estimators.LocalOutlierFactor(45, novelty=True).fit(X)
    yield estimators.KNeighborsTransformer().fit(X)
    yield estimators.RadiusNeighborsTransformer().fit(X)
    yield distributed.JoinResult(None, kmlsh.knn_join(X, 2).recall)
    yield from (kmlsh.RecallWarning("low"), kmlsh.ResultTooLargeError("large"))
    yield from (error_of(index.remove, [999]), error_of(kmlsh.Index.load, folder / "a.kmlsh"))
    yield error_of(kmlsh.read_vectors, folder / "empty.csv")
    if hasattr(kmlsh, "prune"):
        yield from (kmlsh.prune(X, 1), estimators.HDBSCAN().fit(X))
    if hasattr(kmlsh, "Filter"):
        named = kmlsh.Index.build(X, names=NAMES)
        yield from (named.filter(ids=[1, 5, 9]), named.filter(names=NAMES[:9]))
        yield from (named.knn_search(Q, 2), named.range_search(Q, 1))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        cases = [(type(t).__name__, pickle.dumps(t), answer(t)) for t in things(Path())]
    with lzma.open(Path(__file__).with_name(f"{sys.argv[1]}.xz"), "xb") as file:
        pickle.dump(cases, file)
