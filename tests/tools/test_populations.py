"""In the tools that describe a population, a sample of weight 2 counts as two samples."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import rieaa
from rieaa import DataWarning, plot
from rieaa.inspection import (
    archetype_table,
    describe_archetypes,
    enrichment,
    explain,
    segment_table,
)
from tests.helpers import quick, shared_fit, simplex, with_missing

NUMBERS = simplex(80)[0][:, :4]
IS_HIGH = NUMBERS[:, 0] > np.median(NUMBERS[:, 0])
WEIGHTS = np.where(IS_HIGH, 4, np.arange(80) % 3)
COPIES = np.repeat(np.arange(80), WEIGHTS)
OUTCOME = with_missing(NUMBERS[:, 1] ** 2)


@pytest.fixture
def model():
    return shared_fit(quick(hull="flat"), NUMBERS)


def test_the_segments():
    X = pd.DataFrame(with_missing(NUMBERS), columns=list("abcd")).assign(kind=IS_HIGH.astype(str))
    scale = make_column_transformer((StandardScaler(), list("abcd")))
    model = make_pipeline(scale, quick(hull="flat")).fit(X)
    weighted = segment_table(model, X, OUTCOME, sample_weight=WEIGHTS)
    copied = segment_table(model, X.iloc[COPIES], OUTCOME[COPIES])
    pd.testing.assert_frame_equal(weighted.drop(columns="size"), copied.drop(columns="size"))
    assert weighted.attrs["level_shares"] == copied.attrs["level_shares"]
    assert weighted["size"].sum() == np.count_nonzero(WEIGHTS)

    medians = X.iloc[COPIES, :4].groupby(model.predict(X)[COPIES]).median()
    assert_allclose(weighted[list("abcd")], medians)


def test_the_archetypes(model):
    shares = archetype_table(model, NUMBERS, sample_weight=WEIGHTS)["share"]
    assert_allclose(shares, model.transform(NUMBERS[COPIES]).mean(axis=0), atol=1e-3)
    z_scores = (model.archetypes_ - NUMBERS[COPIES].mean(axis=0)) / NUMBERS[COPIES].std(axis=0)
    descriptions = describe_archetypes(model, NUMBERS, sample_weight=WEIGHTS)
    assert_allclose([[own.features[f"x{j}"] for j in range(4)] for own in descriptions], z_scores)
    ax = plot.archetype_profiles(model, NUMBERS, sample_weight=WEIGHTS)
    assert_allclose(ax.images[0].get_array().T, z_scores.clip(-3, 3))


def test_the_blocks_of_stacked_weights(model):
    ax = plot.stacked_weights(model, NUMBERS, sample_weight=WEIGHTS)
    borders = [line[0, 0] for line in ax.collections[-1].get_segments()]
    assert_allclose(
        borders, 80 * np.bincount(model.predict(NUMBERS[COPIES])).cumsum() / len(COPIES)
    )


def test_the_baseline_of_an_explanation(model):
    result = explain(model, NUMBERS[0], NUMBERS, sample_weight=WEIGHTS)
    mean_weights = model.transform(NUMBERS[COPIES]).mean(axis=0)
    assert result.baseline == pytest.approx(mean_weights[result.label], abs=0.005)


def test_an_enrichment_is_weighted_but_gains_no_certainty_from_it(model):
    weighted = enrichment(model, NUMBERS, OUTCOME, sample_weight=WEIGHTS)
    copied = enrichment(model, NUMBERS[COPIES], OUTCOME[COPIES])
    assert_allclose(weighted.effects, copied.effects)
    assert (weighted.p_values >= copied.p_values).all()


def test_unrelated_variables_raise_no_more_false_alarms_under_weights(model):
    rng = np.random.default_rng(0)
    weights = rng.lognormal(0, 1, 80)
    results = [
        enrichment(model, NUMBERS, rng.normal(size=80), sample_weight=weights) for _ in range(100)
    ]
    assert sum(result.p_values.min() < 0.05 for result in results) <= 7
    assert sum(result.near_p_values.min() < 0.05 for result in results) <= 7


def test_a_saved_model_remembers_that_it_had_weights(tmp_path):
    quick(hull="flat").fit(NUMBERS, sample_weight=WEIGHTS).save(tmp_path / "model")
    model = rieaa.load(tmp_path / "model")
    with pytest.warns(DataWarning, match="fitted with sample weights"):
        segment_table(model, NUMBERS)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        segment_table(model, NUMBERS[:50])
        segment_table(model.fit(NUMBERS, sample_weight=np.full(80, 2)), NUMBERS)
