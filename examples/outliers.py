"""Find the oddest handwritten digits, by two scores from one fit.

Usage: python examples/outliers.py [picture.png]
"""

import sys

import numpy as np
from matplotlib.figure import Figure
from sklearn.datasets import load_digits

from kmlsh.estimators import LocalOutlierFactor

SHOWN = 12

digits = load_digits()
model = LocalOutlierFactor(n_neighbors=20, contamination=0.01)
verdicts = model.fit_predict(digits.data)
print(f"{np.sum(verdicts < 0)} outliers among {len(verdicts)} rows; recall {model.recall_}")

rankings = {
    "Highest local outlier factor": np.argsort(model.negative_outlier_factor_),
    "Farthest from the 20th neighbour": np.argsort(-model.k_distance_),
    "Lowest local outlier factor": np.argsort(-model.negative_outlier_factor_),
}
figure = Figure(figsize=(8, 3.6), layout="constrained")
for strip, (title, rows) in zip(figure.subfigures(3), rankings.items(), strict=True):
    strip.suptitle(title)
    for axes, row in zip(strip.subplots(1, SHOWN), rows[:SHOWN], strict=True):
        axes.imshow(digits.images[row], cmap="gray_r")
        axes.set(xlabel=digits.target[row], xticks=[], yticks=[])
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "outliers.png")
