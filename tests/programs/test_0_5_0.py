import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from rieaa import RiemannianArchetypalAnalysis, plot
from rieaa.datasets import make_tree
from rieaa.inspection import bootstrap_stability, enrichment, explain, pseudotime
from tests.helpers import simplex


def test_spectra_get_real_archetypes_with_their_ranges():
    spectra = pd.DataFrame(simplex(150)[0], columns=np.arange(400, 800, 50))
    model = make_pipeline(
        StandardScaler(), RiemannianArchetypalAnalysis(hull="flat", random_state=0)
    )
    weights, names = model.fit_transform(spectra), ["clay", "sand", "chalk"]

    stability = bootstrap_stability(model, spectra, n_resamples=2, names=names, random_state=0)
    sand = stability.ranges.query("archetype == 'sand' and column != 'share'")
    assert_allclose(sand.value, (model[-1].archetype_sources_ @ spectra.to_numpy())[1], atol=0.01)
    # The noise in each column has a standard deviation of 0.1.
    assert 0.01 < (sand.high - sand.low).mean() < 0.5
    assert_allclose((sand.high + sand.low) / 2, sand.value, atol=0.3)
    assert stability.weight_errors.shape == weights.shape
    assert len(plot.archetype_curves(model, spectra, names=names, stability=stability).lines) == 3

    found = enrichment(model, spectra, {"sandy": weights[:, 1] > 0.5}, names=names)
    assert found.near[1, 0] > 0.5
    assert found.near_p_values[1, 0] < 0.05


def test_time_runs_from_one_tip_through_the_fork():
    X = make_tree(200, random_state=0).data
    model = RiemannianArchetypalAnalysis(4, hull="arms", refine_steps=0, random_state=0).fit(X)
    found = pseudotime(model, np.vstack([model.archetypes_[:2], np.zeros(3)]), root=0)
    assert_allclose(found.time, [0, 1, 0.5], atol=0.1)
    assert list(found.branch[:2]) == ["1, 2, 3", "1"]


def test_a_rare_class_is_weighted_up_and_explained():
    y = np.arange(200) % 10 == 0
    X = np.random.default_rng(0).normal(size=(200, 3)) + np.outer(y, [2, 0, 0])
    model = RiemannianArchetypalAnalysis(1, class_weight="balanced", random_state=0).fit(X, y)
    assert model.predict(X).mean() > y.mean()
    why = explain(model, [-2, 0, 0], X, label=True)
    assert why.probability < why.baseline
    assert next(iter(why.columns)) == "x0"
