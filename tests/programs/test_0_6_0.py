import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

import rieaa
from rieaa import RiemannianArchetypalAnalysis, plot
from rieaa.datasets import make_moving_peaks, make_tree
from rieaa.inspection import bootstrap_stability, pseudotime, segment_table
from tests.helpers import simplex


def test_amounts_are_segmented_with_their_outcomes():
    amounts = pd.DataFrame(np.exp(simplex(150)[0]), columns=list("abcdefgh"))
    is_large = amounts.a > amounts.a.median()
    importance = np.linspace(1, 2, 150)
    estimator = RiemannianArchetypalAnalysis(hull="flat", random_state=0)
    model = make_pipeline(FunctionTransformer(np.log), StandardScaler(), estimator)
    model.fit(amounts, riemannianarchetypalanalysis__sample_weight=importance)

    table = segment_table(model, amounts, outcomes={"large": is_large}, names=["x", "y", "z"])
    segments = model.predict(amounts)
    assert list(table.index) == ["x", "y", "z"]
    assert list(table["size"]) == list(np.bincount(segments))
    assert_allclose(table["fraction"], table["size"] / 150)
    assert_allclose(table["b"], amounts.b.groupby(segments).median())
    assert_allclose(table["large"], is_large.groupby(segments).mean())

    stability = bootstrap_stability(
        model, amounts, n_resamples=2, sample_weight=importance, random_state=0
    )
    assert stability.mean > 0.8


def test_series_are_fitted_saved_and_drawn(tmp_path):
    X = make_moving_peaks(40, n_timepoints=24, random_state=0).data[:, None]
    short = {"max_iter": 1, "refine_steps": 2, "flow_steps": 1, "n_scales": 1, "batch_size": 4}
    model = RiemannianArchetypalAnalysis(series_shape=(1, -1), random_state=0, **short).fit(X)
    model.save(tmp_path / "series.rieaa")
    weights = rieaa.load(tmp_path / "series.rieaa").transform(X[:5, 0])
    assert_allclose(weights, model.transform(X[:5]))
    assert_allclose(model.geodesic(X[0], X[1], 4)[[0, -1]], X[:2, 0], atol=1e-6)
    assert len(plot.archetype_curves(model, X).lines) == 3


def test_time_starts_at_a_sample():
    X = make_tree(200, random_state=0).data
    model = RiemannianArchetypalAnalysis(4, hull="arms", refine_steps=0, random_state=0).fit(X)
    times = pseudotime(model, np.vstack([np.zeros(3), model.archetypes_]), root=np.zeros(3)).time
    assert times[0] < 0.01
    assert times[1:].min() > 0.7
