"""
.. _example-moving-peaks:

Series with a peak that moves
=============================

A linear mixture of an early peak and a late peak has two low peaks, which no real series has. With
``series_shape``, the estimator learns to move one peak instead.

Do not use this for spectra that mix physically, where two low peaks are the right answer. Set
``hull="flat"`` for those.
"""

# %%
# Each of these series has one peak, of a random place and height. These data are simple, so we
# shorten the training with ``max_iter`` and ``refine_steps``.

import matplotlib.pyplot as plt

from rieaa import RiemannianArchetypalAnalysis, plot
from rieaa.datasets import make_moving_peaks

peaks = make_moving_peaks(200, n_timepoints=32, n_peaks=1, width=0.05, random_state=0)
X = peaks.data
model = RiemannianArchetypalAnalysis(
    n_archetypes=4, series_shape=32, max_iter=4, refine_steps=30, random_state=0
).fit(X)

# %%
# The four archetypes are the extremes of the family: an early and a late peak, each high and low.
# No archetype has a peak in the middle, because mixtures supply those.

plot.archetype_curves(model, X)

# %%
# Here are two paths from a series with an early peak to one with a late peak. In the upper row,
# their linear mixtures fade one peak out and the other in. In the lower row, the model's path,
# which is called a *geodesic*, moves the peak.

early = X[abs(peaks.places - 0.35).argmin()]
late = X[abs(peaks.places - 0.65).argmin()]
plot.geodesic_strip(model, early, late, n_points=7)
plt.show()
