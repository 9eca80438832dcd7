"""The three ways to fit a model. Each reads from top to bottom."""

from __future__ import annotations

import warnings
from dataclasses import replace

import numpy as np

from rieaa._fitted.star_density import StarDensity
from rieaa._learning import steps
from rieaa._learning.assembly import Outcome, assemble, embed, finish
from rieaa._learning.hulls.star import fit_star
from rieaa._learning.labels.head import train_class_head
from rieaa._learning.labels.joint import surest_rows
from rieaa._learning.problem import Problem
from rieaa._learning.selection import Trials, choose_hull
from rieaa._learning.steps import FittedHull
from rieaa.radial import RadialMaps


def fit(trials: Trials, recipe: str) -> Outcome:
    """Follow the recipe that suits the request, and remove its checkpoints."""
    problem = trials.problem
    weights = problem.settings.class_weights
    if weights is not None and np.ptp(weights) and problem.settings.head is None:
        warnings.warn(
            "class_weight has no effect, as this fit has no class head to shift: the flat hull and "
            "the paper's recipe classify by their archetypes alone.",
            stacklevel=4,
        )
    if recipe == "paper" and problem.settings.hull == "star":
        outcome = fit_as_published(problem)
    elif problem.settings.head is not None:
        outcome = fit_with_labels(problem)
    else:
        outcome = fit_without_labels(trials)
    problem.workspace.finish()
    return outcome


def fit_as_published(problem: Problem) -> Outcome:
    """Take the three steps of Diepeveen and Needell, Section 5.1."""
    settings, sample = problem.settings, problem.sample

    # Step 1: a flow that makes the rows likely under a Gaussian (Eq. 37).
    flow, losses = problem.fold.trained_flow()

    # Step 2: classical archetypes after the flow, and a branch for each row (Eqs. 39 to 41).
    vertices = steps.latent_archetypes(problem, flow, sample, settings.n_init)
    hull = FittedHull("star", flow, vertices, losses)
    # The paper has no refinement, so this only acts if the user has set refine_steps.
    latent = embed(problem, steps.refined(problem, hull, sample, settings.refining.n_steps))

    # Step 3: ellipsoids around each branch, whose soft union is the star (Section 5.2).
    star = fit_star(latent.rows, latent.branches, settings.star)
    radial = RadialMaps(star, settings.contractions["star"])
    return assemble(problem, latent, radial, StarDensity.fit(star, latent.rows))


def fit_without_labels(trials: Trials) -> Outcome:
    """Choose a hull on held-out rows, and fit it to the whole sample.

    A labelled fit that can have no class head comes here too, with archetypes for each class.
    """
    problem, settings = trials.problem, trials.problem.settings
    kind, scores = choose_hull(trials)
    if kind == "flat":
        hull = steps.flat_hull(problem, problem.sample, settings.final_n_init)
    elif kind == "arms":
        tree = steps.principal_tree(problem, problem.sample[0])
        hull = steps.straightened(problem, trials.curved, tree)
    else:
        hull = steps.starting_hull(problem, kind, problem.sample, settings.final_n_init)
        hull = steps.refined(problem, hull, problem.sample, settings.refining.n_steps)
    return finish(problem, replace(hull, scores=scores))


def fit_with_labels(problem: Problem) -> Outcome:
    """Train a class head, find archetypes where it is sure, and then train all together."""
    rows, settings = problem.rows, problem.settings
    assert settings.head is not None
    flow, losses = problem.fold.trained_flow()
    head = train_class_head(rows, problem.fold.order, settings.head, problem.workspace)
    head = head.with_priors_times(settings.class_weights)
    sure = surest_rows(head.head, rows, problem.sample, problem.count)
    vertices = steps.latent_archetypes(problem, flow, sure, settings.n_init)
    hull = FittedHull(settings.hull, flow, vertices, losses)
    return finish(problem, steps.trained_jointly(problem, hull, head))
