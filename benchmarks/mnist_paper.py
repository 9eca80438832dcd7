"""The paper's two MNIST experiments, with its figures."""

import matplotlib.pyplot as plt
import numpy as np
import torch

from benchmarks import data
from benchmarks.common import header, options, published_model, row, timed
from rieaa import plot
from rieaa.geometry import PullbackGeometry

N_SHOWN = 10


def interpolations(model, x, y):
    """Return the straight line, the flow's geodesic, the star's, and its iso version."""
    times = np.linspace(0, 1, N_SHOWN)
    flow_only = PullbackGeometry(model.geometry_.diffeomorphism.flow)
    return {
        "linear": x + times[:, None] * (y - x),
        "flow": flow_only.geodesic(torch.tensor(x), torch.tensor(y), torch.tensor(times)).numpy(),
        "star": model.geodesic(x, y, N_SHOWN, iso=False),
        "iso": model.geodesic(x, y, N_SHOWN),
    }


def draw(model, shown, path, solvers=("pgd", "auto")):
    labelled = len(model.classes_) < len(model.archetypes_)
    figure, axes = plt.subplot_mosaic(
        [["archetypes", "first"], ["archetypes", "second"], ["projections", "projections"]]
        if labelled
        else [["archetypes"], ["first"], ["projections"]],
        figsize=(11, 9) if labelled else (7, 8),
        height_ratios=None if labelled else [1.3, 4, 4],
        layout="constrained",
    )
    shape = data.MNIST_SHAPE
    plot.archetype_images(model, n_columns=10, ax=axes["archetypes"])
    for name, (start, end) in {"first": (2, 7), "second": (4, 0)}.items():
        if name in axes:
            plot.image_rows(interpolations(model, shown[start], shown[end]), shape, ax=axes[name])
            axes[name].set_title("Interpolations")
    projections = {"test": shown, "relaxed": model.set_params(weights="relaxed").project(shown)}
    for solver in solvers:
        projections[f"full, {solver}"] = model.set_params(weights="ram", solver=solver).project(
            shown
        )
    plot.image_rows(projections, shape, ax=axes["projections"]).set_title("Projections")
    figure.savefig(path.with_suffix(".png"), dpi=90)

    if labelled:
        figure, axes = plt.subplots(2, 5, figsize=(13, 5), sharey=True, layout="constrained")
        for digit, ax in enumerate(axes.flat):
            plot.class_weights(model, shown[digit], ax=ax).set_title(f"A test {digit}")
            if digit:
                ax.get_legend().remove()
        figure.savefig(path.with_name(f"{path.name}_class_weights.png"), dpi=80)


def one_of_each(X, y):
    return X[[np.flatnonzero(y == digit)[0] for digit in range(10)]]


def main():
    parser = options(__doc__, ["threes", "all"])
    parser.add_argument("--epochs", type=int, default=50)
    parser.add_argument("--rows", type=int, default=200, help="test rows to score")
    args = parser.parse_args()
    args.output.mkdir(parents=True, exist_ok=True)
    X_train, X_test, y_train, y_test = data.mnist(args.data)

    header("experiment", "epochs", "fit, s", "relative error", "accuracy")
    for name in args.only:
        model = published_model(10, data.MNIST_SHAPE, args.epochs, args.output, verbose=1)
        if name == "threes":
            _, seconds = timed(model.fit, X_train[y_train == 3])
            threes = X_test[y_test == 3]
            scored, shown, accuracy = threes[: args.rows], threes[:N_SHOWN], ""
        else:
            _, seconds = timed(model.fit, X_train, y_train)
            scored, shown = X_test[: args.rows], one_of_each(X_test, y_test)
            accuracy = model.score(scored, y_test[: args.rows])
        row(name, model.n_iter_, seconds, 1 - model.score(scored), accuracy)
        draw(model, shown, args.output / f"mnist_{name}")


if __name__ == "__main__":
    main()
