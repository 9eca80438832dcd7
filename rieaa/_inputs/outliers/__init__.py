"""The three rules of ``outliers="auto"``.

Archetypes are extremes, so being extreme does not make a value an outlier.

- ``codes``: an unmistakable fill value, such as −9999, counts as missing. No other value changes.
- ``isolation``: a sample that is far from all others is left out of the fit.
- ``far_values``: other values that lie far from their feature are used, and the user is told.

``removal`` applies them in that order. ``survey`` and ``jumps`` measure how isolated a sample is.
After the fit, ``lone`` finds any sample that has an archetype to itself all the same.
"""
