"""
.. _tutorial-segmentation:

Segmenting a table of patients
==============================

This tutorial goes from a raw DataFrame to a table of named segments, with their sizes, their
typical members and an outcome.

Clustering describes groups by their centres. Archetypal analysis looks for a few extreme profiles
instead, the *archetypes*, and describes every sample as a mixture of them, such as 70% of one and
30% of another. These shares are the sample's *weights*. A *segment* is the set of samples whose
largest weight is on the same archetype. The steps are the same for customers or survey answers.
"""

# %%
# The data
# --------
# scikit-learn's diabetes data describe 442 patients. We load them unscaled, and keep eight columns:
# age, sex, body mass index (BMI), blood pressure (BP), total, LDL and HDL cholesterol, and blood
# sugar. The data set does not say which sex is which, so we call them A and B.
#
# The outcome is a measure of how far the disease had progressed one year later. The model will not
# see it.

import matplotlib.pyplot as plt
from sklearn.compose import make_column_transformer
from sklearn.datasets import load_diabetes
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from rieaa import RiemannianArchetypalAnalysis, plot
from rieaa.inspection import (
    archetype_table,
    bootstrap_stability,
    enrichment,
    segment_table,
    significance,
)
from rieaa.model_selection import explained_variance

raw, progression = load_diabetes(return_X_y=True, as_frame=True, scaled=False)
readable = {"bmi": "BMI", "bp": "BP", "s1": "cholesterol", "s2": "LDL", "s3": "HDL", "s6": "sugar"}
patients = raw[["age", "sex", *readable]].rename(columns=readable)
patients["sex"] = patients["sex"].map({1: "A", 2: "B"})
print(patients.head().to_string())

# %%
# Fit the model
# -------------
# The estimator takes numbers, and a feature with a large spread counts for more. So we one-hot
# encode the category and standardise the other columns, as we would for k-means.
#
# We ask for three archetypes. :ref:`example-n-archetypes` shows how to let the data choose.

encode = make_column_transformer(
    (OneHotEncoder(sparse_output=False), ["sex"]), remainder=StandardScaler()
)
estimator = RiemannianArchetypalAnalysis(n_archetypes=3, random_state=0)
model = Pipeline([("encode", encode), ("archetypes", estimator)]).fit(patients)

print("hull:", estimator.hull_)
print(f"variance explained: {explained_variance(model, patients):.0%}")
print("weights of the first three patients:")
print(model.transform(patients[:3]).round(2))

# %%
# The *hull* is the set of all mixtures of the archetypes. The fit compares a flat, a curved and a
# branching hull on held-out samples. Here it keeps the flat one, which is classical archetypal
# analysis. That is common for a small, noisy table. :ref:`example-branching` shows data on which
# it chooses otherwise.
#
# Read and name the archetypes
# ----------------------------
# The tools take the whole Pipeline and the raw DataFrame, and answer in its columns and units.
# ``share`` is an archetype's mean weight, and ``nearest rows`` are the patients most like it.

print(archetype_table(model, patients).to_string())

# %%
# One archetype is young and lean, one has a high BMI with high blood pressure and blood sugar, and
# one has very high cholesterol. We name them in the order of the table's rows.
# In the picture, red values lie above the average patient's, and blue ones below.

names = ["young, lean", "high BMI", "high cholesterol"]
plot.archetype_profiles(model, patients, names=names)

# %%
# Describe the segments
# ---------------------
# Archetypes are extremes, so few patients look just like them.
# :func:`~rieaa.inspection.segment_table` describes the typical members of each segment: the median
# of a numeric column, the most common level of a category, and the mean of each outcome.

outcomes = {"progression": progression}
print(segment_table(model, patients, outcomes, names=names).to_string())

# %%
# The disease progressed furthest in the segment with a high BMI.
# :func:`~rieaa.inspection.enrichment` confirms that this is more than chance. For each archetype,
# it lists the variables that are significantly higher in the samples near it. Each number is a rank
# correlation, such as that between the variable and the archetype's weight.

print(enrichment(model, patients, outcomes, names=names))

# %%
# Without labels, ``predict`` returns the number of each sample's segment, also for new samples.
# Such a label hides how mixed a patient is. The picture stacks the weights of the patients side by
# side, grouped by segment, and sorted by their largest weight.

print([names[segment] for segment in model.predict(patients[:3])])
plot.stacked_weights(model, patients, names=names)

# %%
# How far can the segments be trusted?
# ------------------------------------
# A fit returns archetypes for any data, so two checks are worth their time. The first refits the
# model on bootstrap resamples, to see whether the same archetypes come back. The second tests
# whether the data taper towards distinct extremes, or *corners*, or form a round cloud. Both run
# fewer repeats here than by default.

print(bootstrap_stability(model, patients, n_resamples=5, names=names, random_state=0))
print(significance(model, patients, n_permutations=19, random_state=0, verbose=False))

# %%
# The archetypes are stable, but the test finds the data no more triangular than shuffled data. In
# the picture, each dot is a patient, placed between the archetypes by its weights. Few patients lie
# near a corner, and no gap separates the segments. So these segments are a repeatable way to divide
# a continuum, and not three distinct kinds of patient. The weights keep that information, where a
# cluster label would hide it.

# sphinx_gallery_thumbnail_number = 3
plot.simplex(model, patients, names=names)
plt.show()
