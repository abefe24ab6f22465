"""Find handwritten digits that are almost the same picture.

Usage: python examples/near_duplicates.py [picture.png]
"""

import sys

import numpy as np
from matplotlib.figure import Figure
from sklearn.datasets import load_digits

import kmlsh

RADIUS, SHOWN = 11, 12

digits = load_digits()
groups = kmlsh.radius_groups(digits.data, RADIUS)
print(f"{np.sum(groups.sizes > 1)} groups of near-duplicates; recall {groups.recall}")
print(f"one row from each group keeps {len(groups.sizes)} of {len(digits.data)} rows")

figure = Figure(figsize=(8, 3.2), layout="constrained")
figure.suptitle(f"The {SHOWN} largest groups at radius {RADIUS}: up to four rows of each")
largest = np.argsort(-groups.sizes, kind="stable")[:SHOWN]
for column, group in zip(figure.subplots(4, SHOWN).T, largest, strict=True):
    column[0].set_title(f"{groups.sizes[group]} rows", fontsize=9)
    for axes, image in zip(column, digits.images[groups.labels == group], strict=False):
        axes.imshow(image, cmap="gray_r")
    for axes in column:
        axes.set_axis_off()
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "near_duplicates.png")
