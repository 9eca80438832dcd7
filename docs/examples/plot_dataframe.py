"""
From a table to named archetypes
================================

Distances are Euclidean, so columns in different units are standardised first. The tools
take the whole Pipeline, and report in the table's own units.
"""

from sklearn.datasets import load_wine
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from rieaa import RiemannianArchetypalAnalysis, plot
from rieaa.inspection import describe_archetypes

wine = load_wine(as_frame=True)
table = wine.data
model = make_pipeline(StandardScaler(), RiemannianArchetypalAnalysis(3, random_state=0)).fit(table)

for description in describe_archetypes(model, table, n_nearest=2, n_features=3):
    values = {name: round(value, 1) for name, value in description.values.items()}
    print(f"{description.label}: {values}; like rows {list(description.nearest)}")
plot.archetype_profiles(model, table)

# %%
# The fit saw no labels, yet each cultivar leans towards one archetype.

plot.simplex(model, table, wine.target_names[wine.target])
plot.stacked_weights(model, table)
