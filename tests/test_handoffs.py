"""The manual's recipes for other libraries. `make test-heavy` installs the heavy ones."""

import importlib
import re
from pathlib import Path

import numpy as np
import pytest
from sklearn.datasets import load_digits, make_blobs
from sklearn.metrics import adjusted_rand_score
from sklearn.model_selection import cross_val_score
from sklearn.neighbors import KNeighborsClassifier

from kmlsh.estimators import HDBSCAN, KNeighborsTransformer

PAGE = (Path(__file__).parents[1] / "docs/estimators.md").read_text(encoding="utf-8")
PIXELS, DIGITS = load_digits(return_X_y=True)
X = (PIXELS + np.random.default_rng(0).random(PIXELS.shape) / 8).astype(np.float32)  # no ties


def run_recipe(library):
    module = importlib.import_module(library)
    (recipe,) = (b for b in re.findall(r"```python\n(.*?)```", PAGE, re.S) if f"{library}." in b)
    exec(recipe, names := {"X": X, "KNeighborsTransformer": KNeighborsTransformer})
    return module, names


@pytest.mark.heavy
@pytest.mark.filterwarnings("ignore:precomputed_knn.2.")
def test_umap():
    umap, made = run_recipe("umap")
    assert cross_val_score(KNeighborsClassifier(), made["reduced"], DIGITS).mean() > 0.95
    given, own = (
        umap.UMAP(n_neighbors=15, transform_mode="graph", **options).fit(X).graph_
        for options in ({"precomputed_knn": made["knn"]}, {})
    )
    assert abs(given - own).sum() < 0.01 * own.sum()


@pytest.mark.heavy
def test_scanpy():
    scanpy, made = run_recipe("scanpy")
    own = scanpy.AnnData(X)
    scanpy.pp.neighbors(own, use_rep="X")
    given, own = made["cells"].obsp["connectivities"], own.obsp["connectivities"]
    assert abs(given - own).sum() < 0.01 * own.sum()


def test_the_calls_that_bertopic_makes_of_its_clusterer():
    reduced, topics = make_blobs(600, 5, centers=4, random_state=0)
    model = eval(re.search(r"hdbscan_model=(.*?\))", PAGE)[1], {"HDBSCAN": HDBSCAN})
    model.fit(reduced[:500].astype(np.float32), y=None)
    assert adjusted_rand_score(topics[:500], model.labels_) > 0.95
    assert model.probabilities_.shape == (500,)
    assert adjusted_rand_score(topics[500:], model.predict(reduced[500:])) > 0.9
