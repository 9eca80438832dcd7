"""Store a small model of every hull and flow kind, with its outputs.

Run it once for each release, from that release's checkout: python -m tests.stored.make <folder>
"""

import sys
from pathlib import Path

import joblib
import numpy as np
import pandas as pd

import rieaa
from rieaa.datasets import make_curved_tree
from tests.helpers import Shear, blobs, quick, two_forks

IMAGE = {"image_shape": (2, 2, 2), "flow_steps": 1, "n_scales": 2}
SMALL_SERIES_FLOW = {"flow_steps": 1, "n_scales": 2}
KINDS = {
    "flat": {"hull": "flat", "use_labels": False},
    "curved": {"hull": "curved", "use_labels": False},
    "arms": {"hull": "arms", "use_labels": False, "weights": "iso"},
    "star": {"recipe": "paper"},
    "classes": {},
    "frame": {"weights": "relaxed"},
    "identity": {"flow": "identity", "recipe": "paper"},
    "image": {"image_shape": (2, 4)},
    "convolutions": {"image_shape": (5, 5)},
    "multiscale": {"flow": "multiscale", **IMAGE},
    "forks": {"hull": "arms", "use_labels": False},
    "wide": {},
    "channels_last": {"image_shape": (5, 5, 3)},
    "own_flow": {"flow": Shear()},
    "deformed": {"image_shape": (13, 12), "use_labels": False},
    "class_weight": {"class_weight": {0: 1, 1: 5, 2: 0.5}},
    "series": {"series_shape": (2, -1), "use_labels": False, **SMALL_SERIES_FLOW},
    "labelled_series": {"series_shape": 16, **SMALL_SERIES_FLOW},
    "partly_known": {"hull": "curved", "use_labels": False},
}
WIDTHS = {"convolutions": 25, "wide": 310, "channels_last": 75, "deformed": 156}
WIDTHS |= {"series": 26, "labelled_series": 16}
COUNTS = {"arms": 3, "forks": 4, "partly_known": 3}


def outputs(model, X):
    """Return what a user can get from a model, by name."""
    weights, ends = np.asarray(model.transform(X)), np.asarray(X)[:2]
    found = {
        "transform": weights,
        "inverse_transform": model.inverse_transform(np.eye(weights.shape[1])),
        "project": model.project(X),
        "predict": model.predict(X).astype(str),
        "score_samples": model.score_samples(X),
        "sample": model.sample(3),
        "geodesic": model.geodesic(*ends, 5, iso=False),
        "archetypes": model.archetypes_,
        "sources": model.archetype_sources_.toarray(),
    }
    return found | ({"predict_proba": model.predict_proba(X)} if model.use_labels else {})


def main(folder):
    folder.mkdir()
    for kind, params in KINDS.items():
        X, y = blobs(60, WIDTHS.get(kind, 8))
        if kind == "arms":
            X = make_curved_tree(120, n_arms=3, n_features=8, random_state=0).data
        if kind == "forks":
            X = two_forks(300)[0]
        if kind == "frame":
            X, y = pd.DataFrame(X, columns=list("abcdefgh")), pd.Series(y).map("class {}".format)
        model = quick(COUNTS.get(kind, 2), **params)
        sample_weight = None
        if kind == "partly_known":
            model.set_params(archetypes=np.vstack([X[0], np.full((2, 8), np.nan)]))
            sample_weight = np.linspace(1, 2, len(X))
        model.fit(X, y, sample_weight=sample_weight)
        model.save(folder / f"{kind}.rieaa")
        joblib.dump(model, folder / f"{kind}.joblib", compress=3)
        np.savez_compressed(folder / f"{kind}.npz", X=np.asarray(X)[:6], **outputs(model, X[:6]))
    print(f"stored rieaa {rieaa.__version__} from {Path(rieaa.__file__).parent}")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
