"""
Peaks that move
===============

Each series has one peak, which differs in place and height. A linear mixture of an early and a late
peak has two low ones. With ``series_shape``, the model moves one peak along its path instead.
"""

from rieaa import RiemannianArchetypalAnalysis, plot
from rieaa.datasets import make_moving_peaks

peaks = make_moving_peaks(300, n_timepoints=64, n_peaks=1, width=0.04, random_state=0)
# Half of the default training is enough for so simple a family.
model = RiemannianArchetypalAnalysis(
    n_archetypes=4, series_shape=64, max_iter=4, refine_steps=50, random_state=0
)
model.fit(peaks.data)
plot.archetype_curves(model, peaks.data)

# %%
# The upper row is the cross-fade between two series, and the lower row is the model's path.

early = peaks.data[abs(peaks.places - 0.35).argmin()]
late = peaks.data[abs(peaks.places - 0.65).argmin()]
plot.geodesic_strip(model, early, late, n_points=7)
