"""Screening a wide table finds the columns that matter, at a cost that hardly grows."""

import numpy as np
from scipy.special import expit

from rieaa.inspection._shapley import shapley_values


def explained(n_columns):
    """Explain a known model with five strong columns. Also count the rows that it predicts."""
    rng = np.random.default_rng(0)
    strong = rng.choice(n_columns, 5, replace=False)
    coefficients = rng.normal(0, 0.002, n_columns)
    coefficients[strong] = [0.3, -0.3, 0.25, -0.25, 0.2]
    sample = rng.normal(size=n_columns)
    sample[strong] = 4
    n_predicted = []

    def predict(cells):
        n_predicted.append(len(cells))
        return expit(cells @ coefficients)

    effects = shapley_values(predict, sample, rng.normal(size=(48, n_columns)))
    return set(list(effects)[:5]) == set(strong), sum(n_predicted)


def test_ten_times_the_columns_cost_few_more_predictions():
    found_in_narrow, narrow_cost = explained(800)
    found_in_wide, wide_cost = explained(8000)
    assert found_in_narrow
    assert found_in_wide
    assert wide_cost < 1.4 * narrow_cost
