"""Record what a release's stored models give on rows that they were not fitted on.

Run it once for each release, with that release's package on the path:
python -m tests.stored.new_rows <folder>
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import rieaa
from tests.helpers import Shear

N_ROWS = 4


def new_rows(training_rows):
    """Return rows between and beside some training rows, and the same with missing values."""
    random = np.random.default_rng(0)
    X = random.dirichlet([0.3] * len(training_rows), N_ROWS) @ training_rows
    X += 0.3 * training_rows.std(axis=0) * random.standard_normal(X.shape)
    missing = (np.arange(X.shape[1]) + np.arange(N_ROWS)[:, None]) % 4 == 0
    return X, np.where(missing, np.nan, X)


def outputs_on_new_rows(model, training_rows):
    """Return the model's outputs by name. Version 0.1.0 took no missing values."""
    complete, incomplete = new_rows(training_rows)
    found = {"iso_geodesic": model.geodesic(*complete[:2], 5)}
    methods = ["transform", "project", "score_samples"] + ["predict_proba"] * model.use_labels
    tables = {"complete": (complete, methods)}
    if hasattr(model, "impute"):
        tables["incomplete"] = incomplete, [*methods, "impute"]
    for name, (X, called) in tables.items():
        if hasattr(model, "feature_names_in_"):
            X = pd.DataFrame(X, columns=model.feature_names_in_)
        found |= {f"{name} {method}": np.asarray(getattr(model, method)(X)) for method in called}
    return found


def main(folder):
    assert folder.name == rieaa.__version__, f"This is rieaa {rieaa.__version__}."
    recorded = {}
    for path in sorted(folder.glob("*.rieaa")):
        model = rieaa.load(path, flow=Shear() if path.stem == "own_flow" else None)
        found = outputs_on_new_rows(model, np.load(path.with_suffix(".npz"))["X"])
        recorded |= {f"{path.stem}/{k}": values.astype(np.float32) for k, values in found.items()}
    with (folder / "new_rows.npz").open("xb") as file:
        np.savez_compressed(file, **recorded)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
