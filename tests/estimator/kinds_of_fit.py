"""A small fit of every kind, for the tests on other devices."""

from tests.helpers import blobs, simplex, two_forks, with_missing

X, y = blobs(24, 36)
# Every kernel is slow on the stand-in, so flows have few layers and take few steps.
SMALL = {"max_iter": 1, "flow_steps": 1, "n_scales": 1, "batch_size": 4}
# The parameters, the rows and the labels of each kind of fit.
FITS = {
    "flat": ({"refine_steps": 5}, simplex(60)[0], None),
    "curved": ({"hull": "curved", "refine_steps": 10}, blobs(24, 4)[0], None),
    "forks": ({"n_archetypes": 4, "hull": "arms", "refine_steps": 10}, two_forks(150)[0], None),
    "auto": (
        {"n_archetypes": "auto", "refine_steps": 5, "n_init": 1, "flow_steps": 1},
        simplex(60)[0],
        None,
    ),
    "labelled table": ({"flow_steps": 1}, with_missing(X[:, :6]), y),
    "wide table": ({"max_iter": 1}, *blobs(12, 300)),
    "labelled images": ({"image_shape": (6, 6)}, X, y),
    "deformed images": ({"image_shape": (12, 13), **SMALL}, *blobs(24, 12 * 13)),
    "warped images": (
        {"image_shape": (6, 6), "hull": "curved", "image_shift": 1, "refine_steps": 5},
        X,
        None,
    ),
    "series": ({"series_shape": (2, 13), "refine_steps": 3, **SMALL}, X[:, :26], None),
    "labelled series": ({"series_shape": -1, **SMALL}, with_missing(X[:, :12]), y),
    "star": ({"hull": "star", "max_iter": 2, "refine_steps": 5, "flow_steps": 1}, X[:, :4], y),
    # Its batches have two sizes, which need a recording each.
    "paper": ({"recipe": "paper", "batch_size": 3, "max_iter": 3}, X[:, :4], None),
    "paper on images": ({"recipe": "paper", "image_shape": (6, 6), **SMALL}, X, None),
}
