"""
From a mixed table to answers
=============================

Invented loan applications, with numbers and categories. The tools take the whole Pipeline, and
answer in the table's own columns.
"""

import numpy as np
import pandas as pd
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from rieaa import RiemannianArchetypalAnalysis, plot
from rieaa.inspection import archetype_table, explain, segment_table

random = np.random.default_rng(0)
age, debt = random.uniform(20, 70, 600).round(), random.gamma(2, 4000, 600).round(-2)
income = (age * random.lognormal(6.7, 0.25, 600)).round(-2)
home = np.where(age + random.normal(0, 8, 600) > 42, "owner", "tenant")
record = random.choice(["clean", "late payer"], 600, p=[0.85, 0.15])
loans = pd.DataFrame(
    {"age": age, "income": income, "debt": debt, "home": home, "record": record},
    index=[f"client {number}" for number in range(600)],
)
levels = OneHotEncoder(handle_unknown="ignore", sparse_output=False)
encode = make_column_transformer((levels, ["home", "record"]), remainder=StandardScaler())

# %%
# What are the archetypes? Read the table, and then give them names.

model = make_pipeline(encode, RiemannianArchetypalAnalysis(3, random_state=0)).fit(loans)
print(archetype_table(model, loans).to_string())

names = ["starting out", "in debt", "well off"]
plot.archetype_profiles(model, loans, names=names)
plot.simplex(model, loans, loans.home, names=names)
plot.stacked_weights(model, loans, names=names)

# %%
# How many clients does each archetype lead, what are they typically like, and how many default?

defaulted = random.random(600) < (debt / income).clip(max=1) / 2
print(segment_table(model, loans, {"defaulted": defaulted}, names=names).to_string())

# %%
# Why this class? Clients are refused for a high debt, or for having paid late.

risk = np.where((debt > 0.4 * income) | (record == "late payer"), "bad", "good")
model = make_pipeline(encode, RiemannianArchetypalAnalysis(2, random_state=0)).fit(loans, risk)
client = loans[risk == "bad"].iloc[0]
why = explain(model, client, loans)
print(why)
plot.explanation(why)
plot.class_weights(model, client)
