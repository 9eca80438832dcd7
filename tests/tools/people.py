"""A table of people who are mixtures of three known ones, and a way to encode it."""

import numpy as np
import pandas as pd
from sklearn.compose import make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

RNG = np.random.default_rng(0)
CORNERS = pd.DataFrame({"age": [20, 45, 70], "pay": [1e4, 9e4, 3e4], "debt": [5.0, 1.0, 0.0]})
SHARES = RNG.dirichlet([0.3] * 3, 400)
PEOPLE = pd.DataFrame(SHARES @ CORNERS.to_numpy(), columns=CORNERS.columns).assign(
    town=np.array(["Ayr", "Bath", "Cork"])[SHARES.argmax(axis=1)],
    shop=RNG.choice([11, 12, 13], 400),
)
PEOPLE.index = [f"person {i}" for i in range(400)]
NUMBERS = ["age", "pay", "debt"]
LEVELS = ["town", "shop"]


def encoder(numbers=None, levels=None):
    numbers = numbers or make_pipeline(SimpleImputer(add_indicator=True), StandardScaler())
    levels = levels or OneHotEncoder(handle_unknown="ignore", sparse_output=False)
    return make_column_transformer((numbers, NUMBERS), (levels, LEVELS))
