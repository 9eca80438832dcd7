"""
Why this class?
===============

A prediction is a sum of weights. This flower is a mixture of archetypes from two species, and
gets the species whose archetypes weigh more.
"""

from sklearn.datasets import load_iris

from rieaa import RiemannianArchetypalAnalysis, plot

iris = load_iris(as_frame=True)
model = RiemannianArchetypalAnalysis(2, random_state=0)
model.fit(iris.data, iris.target_names[iris.target])
plot.class_weights(model, iris.data.iloc[83])
