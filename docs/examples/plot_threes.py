"""
Threes, beside the cross-fade
=============================

Small 8×8 threes are enlarged, turned and moved, so that they vary as handwriting does. Half-way
along a cross-fade there are two faint threes. Half-way along a geodesic there is one.
"""

import numpy as np
from scipy import ndimage
from scipy.spatial.distance import cdist
from sklearn.datasets import load_digits

from rieaa import RiemannianArchetypalAnalysis, plot

digits, random = load_digits(), np.random.default_rng(0)
large = [np.pad(ndimage.zoom(image, 2, order=1), 3) for image in digits.images[digits.target == 3]]
turned = [
    ndimage.rotate(image, random.uniform(-35, 35), reshape=False, order=1) for image in 5 * large
]
images = np.stack([ndimage.shift(image, (0, random.uniform(-3, 3)), order=1) for image in turned])

model = RiemannianArchetypalAnalysis(5, image_shape=(22, 22), random_state=0).fit(images)
distances = np.triu(cdist(model.archetypes_, model.archetypes_))
rows = {}
for i, j in np.transpose(np.unravel_index(distances.argsort(axis=None)[-3:], distances.shape)):
    rows[f"cross-fade, {i} to {j}"] = np.linspace(*model.archetypes_[[i, j]], 9)
    rows[f"geodesic, {i} to {j}"] = model.geodesic(*model.archetypes_[[i, j]], 9)
plot.image_rows(rows, (22, 22)).set_title(f"hull_ = {model.hull_!r}")
