"""Every parameter of the estimator has the effect that its docstring promises.

A test's name starts with the parameter's, which the last test relies on.
"""

import copy

import joblib
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_iris
from sklearn.exceptions import ConvergenceWarning

from rieaa import DataWarning, RiemannianArchetypalAnalysis
from rieaa._learning import classical
from rieaa._learning.training.adam import Adam
from rieaa.datasets import make_curved_tree, make_tree
from rieaa.model_selection import explained_variance
from tests.helpers import Shear, blobs, quick, shared_fit, simplex
from tests.stand_in_gpu import DEVICE, stand_in

BLOBS, CLASSES = blobs()
MIXTURES, END_MEMBERS = simplex(200)
TREE = make_tree(200, random_state=0).data
IMAGES = np.random.default_rng(0).random((20, 64))
# A noisy half circle of radius 1, which no segment fits.
ANGLES = np.linspace(0, np.pi, 200)
ARC = np.c_[np.cos(ANGLES), np.sin(ANGLES)] + np.random.default_rng(0).normal(0, 0.02, (200, 2))
IRIS, SPECIES = load_iris(return_X_y=True)
BRIEF = {"max_iter": 1, "refine_steps": 3, "random_state": 0}


class RecordingShear(Shear):
    """A user's flow that notes what it is given. Its copies write to the same list."""

    inputs = []

    def forward(self, x):
        self.inputs.append((x.detach().clone(), torch.is_grad_enabled()))
        return super().forward(x)


def flow_inputs(X, **params):
    """Return the batches of a flow's first epoch of training, and those that then monitor it."""
    model = quick(flow=RecordingShear(), recipe="paper", max_iter=1, refine_steps=0, **params)
    RecordingShear.inputs.clear()
    model.fit(X)
    # The fit tries the flow on 8 samples, and takes its determinant at single ones.
    calls = [(x, training) for x, training in RecordingShear.inputs if len(x) > 8]
    trained_on = [x for x, training in calls if training]
    first_step = [training for _, training in calls].index(True)
    return trained_on, [x for x, _ in calls[:first_step]]


def curved_arc():
    params = {"max_iter": "auto", "flow_width": 32, "refine_steps": 100, "distortion_penalty": 0}
    return shared_fit(quick(2, hull="curved", **params), ARC)


def flow_of(model):
    return model.geometry_.diffeomorphism.flow


def star_of(X=TREE, **params):
    model = quick(4, recipe="paper", flow="identity", **params).fit(X)
    return model.geometry_.diffeomorphism.radial.star


def n_layers(model, name):
    return sum(type(layer).__name__ == name for layer in flow_of(model).modules())


@pytest.fixture
def learning_rates(monkeypatch):
    """The learning rates of each step that any optimiser takes."""
    taken = []
    step = Adam.step

    def recorded(self, loss, rates):
        taken.append(rates())
        step(self, loss, rates)

    monkeypatch.setattr(Adam, "step", recorded)
    return taken


def test_n_archetypes_counts_in_all_or_for_each_class():
    assert quick(4, hull="flat").fit(BLOBS).archetypes_.shape == (4, 5)
    assert_array_equal(
        quick(2, hull="flat").fit(BLOBS, CLASSES).archetype_classes_, [0, 0, 1, 1, 2, 2]
    )


def test_hull_decides_whether_paths_are_straight():
    flat = quick(2, hull="flat").fit(ARC)
    assert_allclose(
        flat.geodesic(*flat.archetypes_, 3)[1], flat.archetypes_.mean(axis=0), atol=1e-6
    )
    curved = curved_arc()
    assert np.linalg.norm(curved.geodesic(*curved.archetypes_, 3)[1]) == pytest.approx(1, abs=0.15)


def test_use_labels_false_ignores_y():
    model = quick(hull="flat", use_labels=False)
    assert_array_equal(model.fit_transform(BLOBS, CLASSES), model.fit_transform(BLOBS))


def test_weights_each_minimise_their_own_error():
    model = shared_fit(quick(4, hull="star", star_steps=0), TREE)
    diffeomorphism = model.geometry_.diffeomorphism
    in_data, after_phi = {}, {}
    for kind in ("ram", "relaxed"):
        points = model.set_params(weights=kind).project(TREE[:30])
        in_data[kind] = np.square(points - TREE[:30]).sum()
        residuals = diffeomorphism(torch.tensor(points)) - diffeomorphism(torch.tensor(TREE[:30]))
        after_phi[kind] = residuals.square().sum()
    assert in_data["ram"] < in_data["relaxed"]
    assert after_phi["relaxed"] < after_phi["ram"]


def test_archetypes_are_kept_as_they_are():
    assert_array_equal(quick(archetypes=END_MEMBERS).fit(MIXTURES).archetypes_, END_MEMBERS)


def test_image_shape_makes_the_class_head_convolutional():
    labels = np.arange(20) % 2
    as_images = quick(1, image_shape=(8, 8), max_iter=1).fit(IMAGES, labels)
    as_table = quick(1, max_iter=1).fit(IMAGES, labels)
    assert as_images._model.head.stem.grid[:3] == (1, 8, 8)
    assert as_table._model.head.stem is None


def test_series_shape_gives_the_flow_and_the_class_head_of_series():
    small = {"max_iter": 1, "batch_size": 2, "flow_steps": 1, "n_scales": 1}
    model = quick(1, series_shape=(4, -1), **small).fit(IMAGES, np.arange(20) % 2)
    assert n_layers(model, "EvenOddCoupling") == 1
    assert model._model.head.stem.grid[:3] == (4, 1, 16)


def test_recipe_paper_fits_the_star_by_likelihood():
    model = RiemannianArchetypalAnalysis(recipe="paper", max_iter=2, random_state=0).fit(BLOBS)
    assert model.hull_ == "star"
    assert model.geometry_.diffeomorphism.radial.contraction == 10
    # Refinement would add epochs to those of the likelihood.
    assert model.n_iter_ == 2


def test_distortion_penalty_trades_the_error_for_that_of_the_linear_mixture():
    X = make_curved_tree(200, n_arms=3, n_features=4, curvature=2, random_state=0).data
    errors, linear_errors = [], []
    for penalty in (0, 30):
        params = {"max_iter": "auto", "flow_width": 32, "refine_steps": 100}
        model = quick(hull="curved", distortion_penalty=penalty, **params).fit(X)
        errors.append(1 - explained_variance(model, X))
        linear_errors.append(np.square(model.transform(X) @ model.archetypes_ - X).mean())
    assert errors[0] < errors[1]
    assert linear_errors[1] < linear_errors[0]


def test_outliers_decides_whether_a_far_sample_becomes_an_archetype():
    X = np.vstack([MIXTURES, 300 + 100 * np.arange(8.0)])
    with pytest.warns(DataWarning):
        assert quick(hull="flat").fit(X).archetypes_.max() < 10
    assert quick(hull="flat", outliers="keep").fit(X).archetypes_.max() > 900


def test_class_weight_shifts_the_probabilities():
    X = np.random.default_rng(0).normal(size=(100, 2))
    y = np.arange(100) % 2
    # The features say nothing, so the probabilities are the priors.
    assert 0.8 < quick(1, class_weight={0: 1, 1: 9}).fit(X, y).predict_proba(X)[:, 1].mean() < 0.97


def test_n_jobs_shares_the_work_and_changes_no_result(monkeypatch):
    model = quick(hull="flat").fit(MIXTURES)
    expected = model.transform(MIXTURES)
    n_workers = []
    call = joblib.Parallel.__call__

    def recorded(self, tasks):
        n_workers.append(self.n_jobs)
        return call(self, tasks)

    monkeypatch.setattr(joblib.Parallel, "__call__", recorded)
    with joblib.parallel_config("threading"):
        assert_allclose(model.set_params(n_jobs=2).transform(MIXTURES), expected, atol=1e-9)
    assert n_workers == [2]


def test_random_state_repeats_a_fit():
    first, again, other = (quick(hull="curved", random_state=n).fit(BLOBS) for n in (1, 1, 2))
    assert_array_equal(first.project(BLOBS), again.project(BLOBS))
    assert not np.array_equal(first.project(BLOBS), other.project(BLOBS))


def test_flow_of_your_own_is_copied_and_trained():
    own = Shear()
    model = quick(2, flow=own).fit(ARC)
    (fitted,) = (layer for layer in flow_of(model).modules() if isinstance(layer, Shear))
    assert own.bend == 0
    assert fitted.bend != 0


def test_flow_steps_is_the_number_of_coupling_steps():
    assert n_layers(quick(hull="curved", flow_steps=3).fit(BLOBS), "CouplingPair") == 3


def test_flow_width_is_the_width_of_the_hidden_layers():
    model = quick(hull="curved", flow_width=13).fit(BLOBS)
    assert max(max(tensor.shape, default=0) for tensor in flow_of(model).parameters()) == 13


@pytest.mark.parametrize("n_scales", [1, 2])
def test_n_scales_is_the_number_of_levels_of_the_image_flow(n_scales):
    params = {"recipe": "paper", "max_iter": 1, "flow_steps": 1, "refine_steps": 0}
    model = quick(2, image_shape=(8, 8), n_scales=n_scales, **params).fit(IMAGES)
    assert n_layers(model, "Level") == n_scales


def test_noise_floor_keeps_the_flow_from_whitening_weak_directions():
    X = np.random.default_rng(0).normal(size=(200, 2)) * [1, 0.1]
    aspect_ratios = []
    for floor in (0, 10):
        params = {"max_iter": "auto", "refine_steps": 0, "noise_floor": floor}
        latent = flow_of(quick(hull="curved", **params).fit(X))(torch.tensor(X))
        longest, shortest = torch.linalg.svdvals(latent - latent.mean(dim=0))
        aspect_ratios.append(float(longest / shortest))
    assert_allclose(aspect_ratios, [1, 10], rtol=0.15)


def test_max_iter_is_the_number_of_epochs():
    assert quick(recipe="paper", max_iter=4, refine_steps=0).fit(BLOBS).n_iter_ == 4


def test_refine_steps_bring_the_hull_to_the_samples(learning_rates):
    unrefined = quick(2, hull="curved", max_iter="auto", refine_steps=0).fit(ARC)
    assert not learning_rates
    quick(2, hull="curved", max_iter="auto", refine_steps=7).fit(ARC)
    assert len(learning_rates) == 7
    assert 1 - explained_variance(curved_arc(), ARC) < 0.75 * (
        1 - explained_variance(unrefined, ARC)
    )


@pytest.mark.slow
def test_class_separation_moves_the_classes_apart_in_latent_space():
    X = np.random.default_rng(0).normal(size=(300, 2))
    y = np.abs(X[:, 0]) > 0.7

    def distance_between_classes(separation):
        params = {"max_iter": 25, "refine_steps": 0, "flow_width": 32, "learning_rate": 0.01}
        model = quick(1, recipe="paper", class_separation=separation, **params).fit(X, y)
        latent = flow_of(model)(torch.tensor(X)).numpy()
        return np.linalg.norm(latent[y].mean(axis=0) - latent[~y].mean(axis=0)) / latent.std()

    assert distance_between_classes(3) > 2 * distance_between_classes(0)


@pytest.mark.parametrize("shift", [0, 1])
def test_image_shift_warps_the_images_that_training_sees(shift):
    RecordingShear.inputs.clear()
    params = {"image_shape": (8, 8), "noise_floor": 0, "hull": "curved", "max_iter": 1}
    quick(2, flow=RecordingShear(), image_shift=shift, **params).fit(IMAGES)
    last_step = [x for x, training in RecordingShear.inputs if training and len(x) > 20][-1]
    to_nearest_image = torch.cdist(last_step[:20].double(), torch.tensor(IMAGES)).amin(dim=1)
    assert (to_nearest_image.max() > 0.1) == (shift > 0)


def test_batch_size_is_the_number_of_samples_in_a_step():
    trained_on, _ = flow_inputs(MIXTURES, batch_size=32)
    assert [len(batch) for batch in trained_on] == [32] * 5


def test_learning_rate_is_the_step_size(learning_rates):
    quick(recipe="paper", learning_rate=0.004, refine_steps=0).fit(BLOBS)
    assert {rates[-1] for rates in learning_rates} == {0.004}


def test_validation_fraction_is_held_out_of_training():
    (trained_on,), (monitored,) = flow_inputs(MIXTURES, validation_fraction=0.3)
    assert (len(trained_on), len(monitored)) == (140, 60)
    assert torch.cdist(trained_on, monitored).min() > 1e-3


def test_n_iter_no_change_stops_training_that_does_not_improve():
    # At this rate no parameter moves, so no epoch is better than the start.
    params = {"max_iter": 50, "refine_steps": 0, "learning_rate": 1e-30}
    assert quick(recipe="paper", n_iter_no_change=3, **params).fit(BLOBS).n_iter_ == 3


@pytest.mark.parametrize(("labels", "n_restarts"), [(None, 5 * 2), (CLASSES, 3 * 2)])
def test_n_init_is_the_number_of_restarts(labels, n_restarts, monkeypatch):
    calls = []
    restart = classical._restart
    monkeypatch.setattr(classical, "_restart", lambda *args: calls.append(1) or restart(*args))
    quick(hull="flat", n_init=2).fit(BLOBS, labels)
    assert len(calls) == n_restarts


def test_max_samples_bounds_the_samples_among_which_archetypes_are_sought():
    # Archetypes of noise in many dimensions draw on many samples.
    X = np.random.default_rng(0).normal(size=(200, 20))
    unbounded, bounded = (quick(6, hull="flat", max_samples=n).fit(X) for n in ("auto", 10))
    assert len(set(bounded.archetype_sources_.indices)) <= 10
    assert len(set(unbounded.archetype_sources_.indices)) > 20


def test_star_margin_is_the_least_eigenvalue_along_a_branch():
    assert_allclose(star_of(TREE / 100, star_margin=7).centred_lengths, 7)


def test_star_floor_is_the_least_eigenvalue_across_a_branch():
    assert_allclose(star_of(star_floor=50).floors, 50)


def test_star_rank_bounds_the_directions_across_a_branch():
    assert star_of(MIXTURES, star_floor=1e-6, star_rank=2).across.shape[1] == 2
    assert star_of(MIXTURES, star_floor=1e-6, star_rank=None).across.shape[1] == 7


def test_star_steps_raise_the_likelihood():
    params = {"recipe": "paper", "flow": "identity"}
    untuned, tuned = (quick(4, star_steps=n, **params).fit(TREE) for n in (0, 15))
    assert tuned.score_samples(TREE).mean() > untuned.score_samples(TREE).mean() + 0.2


def test_contraction_draws_geodesics_towards_the_centre():
    distances = []
    for contraction in (0, 10, 1000):
        model = quick(4, recipe="paper", flow="identity", contraction=contraction).fit(TREE)
        distances.append(np.linalg.norm(model.geodesic(*model.archetypes_[:2], 3, iso=False)[1]))
    assert distances[0] > 1.2 * distances[1] > 1.2**2 * distances[2]


def test_solver_pgd_takes_another_way_to_the_same_weights():
    model = quick(hull="flat").fit(MIXTURES)
    expected = model.transform(MIXTURES[:20])
    found = model.set_params(solver="pgd").transform(MIXTURES[:20])
    assert 1e-8 < np.abs(found - expected).max() < 1e-2


def test_solver_max_iter_stops_the_solver_with_a_warning():
    model = shared_fit(quick(4, hull="star", star_steps=0), TREE)
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        cut_short = explained_variance(copy.copy(model).set_params(solver_max_iter=1), TREE[:30])
    assert cut_short < explained_variance(model, TREE[:30])


def test_solver_tol_trades_accuracy_for_iterations():
    model = shared_fit(quick(4, hull="star", star_steps=0), TREE)
    exact, fine, rough = (
        explained_variance(model.set_params(solver_tol=t), TREE[:30]) for t in (1e-10, 1e-7, 1)
    )
    assert exact - rough > 100 * abs(exact - fine)


def test_device_is_where_the_flow_runs():
    model = quick(hull="curved").fit(BLOBS)
    with stand_in() as log:
        model.set_params(device="cpu").transform(BLOBS[:2])
        assert log["kernels"] == 0
        model.set_params(device=DEVICE).transform(BLOBS[:2])
        assert log["kernels"] > 0


def test_memory_saves_the_training_of_a_repeated_fit(learning_rates, tmp_path):
    first = quick(hull="curved", memory=tmp_path).fit(BLOBS)
    assert learning_rates
    learning_rates.clear()
    second = quick(hull="curved", memory=tmp_path).fit(BLOBS)
    assert not learning_rates
    assert_array_equal(first.project(BLOBS), second.project(BLOBS))


def test_checkpoint_resumes_after_the_last_whole_epoch(learning_rates, tmp_path, monkeypatch):
    model = quick(hull="curved", max_iter="auto", refine_steps=60, checkpoint=tmp_path)
    step = Adam.step

    def interrupted(*args):
        if len(learning_rates) == 55:
            raise KeyboardInterrupt
        step(*args)

    with monkeypatch.context() as patch:
        patch.setattr(Adam, "step", interrupted)
        with pytest.raises(KeyboardInterrupt):
            model.fit(BLOBS)
    learning_rates.clear()
    model.fit(BLOBS)
    assert len(learning_rates) == 10


@pytest.mark.parametrize("verbose", [0, 1])
def test_verbose_shows_progress_bars(verbose, capsys):
    quick(hull="curved", verbose=verbose).fit(BLOBS)
    assert ("Refinement" in capsys.readouterr().err) == (verbose == 1)


def test_a_huge_batch_size_is_the_full_batch():
    huge, full = (RiemannianArchetypalAnalysis(batch_size=n, **BRIEF) for n in (10**12, 150))
    for labels in (SPECIES, None):
        assert_array_equal(huge.fit(IRIS, labels).archetypes_, full.fit(IRIS, labels).archetypes_)
