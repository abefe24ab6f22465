"""Cut a photograph into regions, by clustering its pixels on colour and position.

Usage: python examples/clustering.py [picture.png]
"""

import sys

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from sklearn.datasets import load_sample_image

from kmlsh.estimators import DBSCAN

photo = load_sample_image("china.jpg")
positions = np.indices(photo.shape[:2]).reshape(2, -1).T
pixels = np.hstack([photo.reshape(-1, 3), positions])

model = DBSCAN(eps=8, min_samples=40).fit(pixels)
labels = model.labels_.reshape(photo.shape[:2])
print(f"{labels.max() + 1} clusters among {len(pixels):,} pixels; recall {model.recall_}")
print(f"{np.mean(labels < 0):.0%} of the pixels are noise")

colours = colormaps["tab20"](labels % 20)
colours[labels < 0] = (0, 0, 0, 1)
figure = Figure(figsize=(8, 3), layout="constrained")
panels = {"Photograph": photo, "DBSCAN clusters; noise is black": colours}
for axes, (title, image) in zip(figure.subplots(1, 2), panels.items(), strict=True):
    axes.imshow(image)
    axes.set(title=title, xticks=[], yticks=[])
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "clustering.png")
