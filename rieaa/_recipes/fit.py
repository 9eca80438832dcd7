"""The order of the steps of a fit.

A *hull* is the set of all mixtures of the archetypes, and each ``Hull`` object knows how to fit one
shape of it. Two fits need more than that, and are written out here: the paper's, and the one with a
class head.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rieaa._fitted.model import Model
from rieaa._fitted.runner import ModelRunner
from rieaa._hulls import HULLS, Hull
from rieaa._learning.archetypes import search_archetypes
from rieaa._learning.assembly import FitResult, assemble, observed_subsample
from rieaa._learning.draft import Draft
from rieaa._learning.embedding import embed
from rieaa._learning.imputation import SOLVER, fit_hull_trust, n_samples_to_test
from rieaa._learning.labels.cross_fitting import cross_fit
from rieaa._learning.labels.head import confident_samples, train_class_head
from rieaa._learning.labels.joint import train_jointly
from rieaa._learning.problem import Problem
from rieaa._learning.refinement import refine
from rieaa._learning.scoring import HullScorer
from rieaa._learning.settings import Settings
from rieaa._learning.split import Split
from rieaa._numerics.arrays import evenly_spaced
from rieaa._numerics.tensors import without_gradients
from rieaa._recipes.hull_selection import choose_hull
from rieaa._runtime.warning import warn
from rieaa.radial import RadialMaps


class Fit(NamedTuple):
    """The result of a fit, the name of its hull, and the scores of the hulls that were compared."""

    result: FitResult
    hull: str
    hull_scores: dict[str, float]


def fit(problem: Problem, recipe: str, cross_fits: bool) -> Fit:
    """Choose the hull, fit it by the recipe that suits the problem, and remove the checkpoints.

    With ``cross_fits``, a fit with a class head also prepares the samples' out-of-fold weights.
    """
    _warn_if_class_weights_are_unused(problem.settings)
    name, hull_scores = choose_hull(problem)
    hull = HULLS[name]
    if recipe == "paper" and hull.is_published_model:
        result = fit_as_published(problem, hull)
    elif problem.settings.head is not None:
        result = fit_with_class_head(problem, hull, cross_fits)
    else:
        # This is every default fit without labels, and a labelled one that can have no class head.
        result = hull.fit(problem)
    model = _with_hull_trust(problem, hull, result.model)
    if not problem.settings.labelled:
        model = _with_separations(problem, hull, model)
    problem.workspace.finish()
    return Fit(result._replace(model=model), name, hull_scores)


def fit_as_published(problem: Problem, hull: Hull) -> FitResult:
    """Take the three steps of Diepeveen and Needell, Section 5.1."""
    settings = problem.settings

    # Step 1: a normalising flow that makes the samples likely under a Gaussian (Eq. 37).
    flow, losses = problem.fold.trained_flow()

    # Step 2: classical archetypes after the flow, and a branch for each sample (Eqs. 39 to 41).
    archetypes = search_archetypes(problem, flow, problem.subsample, settings.n_init)
    draft = Draft(flow, archetypes, losses)
    # The paper has no refinement, so this only acts if the user has set refine_steps.
    draft = refine(problem, draft, problem.subsample, settings.refinement_schedule.n_steps)
    embedding = embed(problem, draft)

    # Step 3: ellipsoids around each branch, whose soft union is the star (Section 5.2).
    radial = RadialMaps(embedding.star, hull.contraction(settings))
    return assemble(problem, embedding, radial)


def fit_with_class_head(problem: Problem, hull: Hull, cross_fits: bool) -> FitResult:
    """Fit a model whose weights, summed over each class's archetypes, classify."""
    samples = problem.samples
    settings = problem.settings
    assert settings.head is not None

    # The flow as it is before any archetypes. For images it is trained by now, and for a table it
    # only whitens the samples.
    flow, losses = problem.fold.trained_flow()

    # A supervised class head, which does nearly all the work of separating the classes.
    trained = train_class_head(
        samples, problem.fold.order, settings.head, problem.workspace, cross_fits
    )
    trained = trained.with_class_weights(settings.class_weights)

    # Each class's archetypes, among the samples that the head is confident about.
    confident = confident_samples(trained.head, samples, problem.subsample, problem.n_archetypes)
    archetypes = search_archetypes(problem, flow, confident, settings.n_init)

    # The head and the flow together, until the summed weights match the head's probabilities.
    draft = train_jointly(problem, Draft(flow, archetypes, losses), trained)
    result = hull.finish(problem, draft)
    if trained.out_of_fold is None:
        return result
    in_order = replace(draft.archetypes, mixtures=result.mixtures, classes=result.classes)
    return result._replace(
        cross_fit=cross_fit(result.model, in_order, samples, trained.out_of_fold)
    )


@without_gradients()
def _with_separations(problem: Problem, hull: Hull, model: Model) -> Model:
    """Measure how clearly each archetype stands apart, which the model's ``score`` needs."""
    samples = problem.samples
    everything = np.arange(len(samples))
    scorer = HullScorer.of_split(samples, Split(train=everything, validation=everything[:0]))
    return replace(model, separations=hull.separations(model, scorer))


@without_gradients()
def _with_hull_trust(problem: Problem, hull: Hull, model: Model) -> Model:
    """Find how far the model's ``impute`` should trust its projections."""
    observed = observed_subsample(problem)
    X = observed[evenly_spaced(len(observed), n_samples_to_test(observed.shape[1]))]
    runner = ModelRunner(model, "cpu", SOLVER)
    return replace(model, hull_trust=fit_hull_trust(hull.default_weights(runner), X))


def _warn_if_class_weights_are_unused(settings: Settings) -> None:
    are_unequal = settings.class_weights is not None and np.ptp(settings.class_weights) > 0
    if are_unequal and settings.head is None:
        warn(
            "class_weight has no effect, as this fit has no class head to shift: the flat hull and "
            "the paper's recipe classify by their archetypes alone."
        )
