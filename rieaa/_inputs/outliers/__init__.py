"""Find the cells and the samples that nothing else in the data supports.

Archetypes are extremes, so being extreme does not make a value an outlier. A *cell* is one feature
of one sample.

- ``jumps`` says what is *far*: it lies beyond a sudden jump in the sorted distances.
- ``survey`` measures the samples from the median, for ``cells`` and ``isolation``.
- ``codes`` knows the conventional no-data codes, and keeps those of a fit for later calls.
- ``cells`` finds no-data codes, and far cells in samples that are otherwise ordinary. These become
  missing values, unless the labels or another feature go with them.
- ``isolation`` finds the samples that are far from all others. These are left out.
- ``removal`` takes those steps in order, and reports what it did.
"""
