"""Paths, projections, accuracy and time on series, beside the flat hull and aeon's methods.

Only ``series_shape``, the number of archetypes and the seed are set. Run it with
``NUMBA_NUM_THREADS=1`` too, or aeon raises the number of threads that torch uses.
"""

from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from aeon.classification.convolution_based import MiniRocketClassifier
from aeon.classification.distance_based import KNeighborsTimeSeriesClassifier
from aeon.clustering.averaging import elastic_barycenter_average
from aeon.distances import dtw_alignment_path

from benchmarks.common import header, options, row, timed
from benchmarks.measures import relative_error
from benchmarks.series_measures import (
    distance_from_data,
    midpoints,
    pairs_of_one_class,
    roughness,
    true_middles,
)
from rieaa import RiemannianArchetypalAnalysis
from rieaa.datasets import make_moving_peaks

N_ARCHETYPES = 6
N_PAIRS = 150
WITHOUT_LABELS = ["Trace", "GunPointAgeSpan", "FaceAll", "Growth", "ECG5000"]
WITH_LABELS = [
    "Adiac",
    "ArrowHead",
    "CBF",
    "ECG200",
    "ECG5000",
    "FaceAll",
    "GunPoint",
    "MedicalImages",
    "Plane",
    "SwedishLeaf",
    "SyntheticControl",
    "Trace",
    "TwoPatterns",
]
UNUSUAL = ["BasicMotions", "ACSF1"]


class Series(NamedTuple):
    """A split of series, which have the shape (n_samples, n_channels, n_timepoints)."""

    X_train: np.ndarray
    y_train: np.ndarray
    X_test: np.ndarray
    y_test: np.ndarray


def load(folder, name):
    arrays = np.load(folder / "series" / f"{name}.npz")
    parts = []
    for part in ("train", "test"):
        X = arrays[f"X_{part}"].astype(np.float64)
        y = arrays[f"y_{part}"] if f"y_{part}" in arrays else np.zeros(len(X))
        parts += [X.reshape(len(X), -1, X.shape[-1]), y]
    return Series(*parts)


def split_in_half(peaks):
    X_train, X_test = np.split(peaks.data[:, None], 2)
    return Series(X_train, np.zeros(len(X_train)), X_test, np.zeros(len(X_test)))


def flat(X):
    return X.reshape(len(X), -1)


def dtw_barycentres(starts, ends):
    """Average each pair by DTW barycentre averaging, which starts from their mean."""
    pairs = np.stack([starts, ends], axis=1)
    return np.stack([elastic_barycenter_average(pair, init_barycenter="mean") for pair in pairs])


def dtw_midpoints(starts, ends):
    """Align each pair of one channel by DTW, and average the matched times and values."""
    middles = []
    for start, end in zip(starts[:, 0], ends[:, 0], strict=True):
        in_start, in_end = np.transpose(dtw_alignment_path(start, end)[0])
        values = (start[in_start] + end[in_end]) / 2
        middles.append(np.interp(np.arange(len(start)), (in_start + in_end) / 2, values))
    return np.stack(middles)


def distances_of_peers(data):
    """Return how far DTW's two kinds of midpoint are from the data, over the cross-fades."""
    starts, ends = (data.X_test[i] for i in pairs_of_one_class(data.y_test, N_PAIRS))
    X = flat(data.X_train)
    of_cross_fades = distance_from_data(flat(starts + ends) / 2, X)
    peers = [dtw_barycentres(starts, ends), dtw_midpoints(starts, ends)]
    return [distance_from_data(flat(points), X) / of_cross_fades for points in peers]


def measure_paths(model, data, name, axes):
    """Return the midpoints' distance from the data, and their roughness. Draw a few of them."""
    firsts, seconds = pairs_of_one_class(data.y_test, N_PAIRS)
    starts = data.X_test[firsts]
    ends = data.X_test[seconds]
    middles = midpoints(model, starts, ends).reshape(starts.shape)
    of_cross_fades = distance_from_data(flat(starts + ends) / 2, flat(data.X_train))
    distance = distance_from_data(flat(middles), flat(data.X_train)) / of_cross_fades

    by_distance = np.argsort(np.square(flat(starts - ends)).sum(axis=1))
    shown = by_distance[(np.array([0.95, 0.8, 0.6, 0.4]) * N_PAIRS).astype(int)]
    for ax, pair in zip(axes, shown, strict=True):
        ax.plot(starts[pair, 0], color="0.35", lw=1)
        ax.plot(ends[pair, 0], color="0.65", lw=1)
        ax.plot(middles[pair, 0], color="#D55E00", lw=1.5)
    axes[0].set_ylabel(name)
    return distance, roughness(middles) / roughness(data.X_test)


def new_picture(n_rows):
    return plt.subplots(n_rows, 4, figsize=(16, 2 * n_rows), layout="constrained", squeeze=False)


def without_labels(args):
    peaks = make_moving_peaks(600, random_state=0)
    sets = {"moving peaks": split_in_half(peaks)}
    sets |= {name: load(args.data, name) for name in WITHOUT_LABELS}

    figure, panels = new_picture(len(sets))
    models = {}
    header("set", "error", "flat hull's", "roughness", "distance", "DTW barycentre", "DTW midpoint")
    for (name, data), axes in zip(sets.items(), panels, strict=True):
        params = {"series_shape": data.X_train.shape[1:], "random_state": args.seed}
        model = RiemannianArchetypalAnalysis(N_ARCHETYPES, **params).fit(data.X_train)
        linear = RiemannianArchetypalAnalysis(N_ARCHETYPES, hull="flat", **params).fit(data.X_train)
        X_test = flat(data.X_test)
        mean = flat(data.X_train).mean(axis=0)
        errors = [relative_error(m.project(X_test), X_test, mean) for m in (model, linear)]
        distance, rough = measure_paths(model, data, name, axes)
        row(name, *errors, rough, distance, *distances_of_peers(data))
        models[name] = model
    figure.savefig(args.output / "series_without_labels.png", dpi=90)
    compare_with_true_middles(models["moving peaks"], peaks)


def compare_with_true_middles(model, peaks):
    firsts, seconds = (300 + i for i in pairs_of_one_class(np.zeros(300), N_PAIRS))
    starts = peaks.data[firsts]
    ends = peaks.data[seconds]
    truth = true_middles(peaks, firsts, seconds)
    of_cross_fades = np.square((starts + ends) / 2 - truth).sum()
    header("moving peaks", "squared error to the true middle, over a cross-fade's")
    row("geodesic", np.square(midpoints(model, starts, ends) - truth).sum() / of_cross_fades)
    for name, peer in [("DTW barycentre", dtw_barycentres), ("DTW midpoint", dtw_midpoints)]:
        middles = flat(peer(starts[:, None], ends[:, None]))
        row(name, np.square(middles - truth).sum() / of_cross_fades)


def classify(args, names, title):
    figure, panels = new_picture(len(names))
    header("set", "rieaa", "MiniRocket", "1-NN DTW", "midpoints' distance", "roughness", "seconds")
    results = []
    for name, axes in zip(names, panels, strict=True):
        data = load(args.data, name)
        model = RiemannianArchetypalAnalysis(
            series_shape=data.X_train.shape[1:], random_state=args.seed
        )
        _, seconds = timed(model.fit, data.X_train, data.y_train)
        peers = [
            MiniRocketClassifier(random_state=args.seed).fit(data.X_train, data.y_train),
            KNeighborsTimeSeriesClassifier(distance="dtw").fit(data.X_train, data.y_train),
        ]
        accuracies = [m.score(data.X_test, data.y_test) for m in (model, *peers)]
        results.append([*accuracies, *measure_paths(model, data, name, axes), seconds])
        row(name, *results[-1])
    row("mean", *np.mean(results, axis=0))
    figure.savefig(args.output / f"series_{title}.png", dpi=90)


def with_labels(args):
    classify(args, WITH_LABELS, "with_labels")


def unusual(args):
    classify(args, UNUSUAL, "unusual")


def speed(args):
    header("300 series of", "labels", "seconds to fit", "over MiniRocket's fit")
    for length, has_labels in [(150, False), (150, True), (600, False)]:
        peaks = make_moving_peaks(300, n_timepoints=length, random_state=0)
        y = peaks.places[:, 0] > 0.25
        # The first fit compiles MiniRocket.
        peer = MiniRocketClassifier(random_state=args.seed).fit(peaks.data, y)
        _, peer_seconds = timed(peer.fit, peaks.data, y)
        model = RiemannianArchetypalAnalysis(
            N_ARCHETYPES, series_shape=length, random_state=args.seed
        )
        _, seconds = timed(model.fit, peaks.data, y if has_labels else None)
        row(f"{length} points", has_labels, seconds, seconds / peer_seconds)


def picture(args):
    """Draw the picture of the manual's page on series."""
    peaks = make_moving_peaks(600, random_state=0)
    sets = {
        "moving peaks": split_in_half(peaks),
        "Trace": load(args.data, "Trace"),
    }
    figure, panels = plt.subplots(2, 2, figsize=(9, 4.6), sharey="row", layout="constrained")
    for (name, data), axes in zip(sets.items(), panels, strict=True):
        model = RiemannianArchetypalAnalysis(N_ARCHETYPES, series_shape=-1, random_state=args.seed)
        model.fit(data.X_train)
        starts, ends = (data.X_test[i, 0] for i in pairs_of_one_class(data.y_test, N_PAIRS))
        # Nine in ten pairs are closer together than this one.
        pair = np.argsort(np.square(starts - ends).sum(axis=1))[int(0.9 * N_PAIRS)]
        middles = {
            "cross-fade": (starts[pair] + ends[pair]) / 2,
            "middle of the geodesic": midpoints(model, starts[[pair]], ends[[pair]])[0],
        }
        for ax, (title, middle) in zip(axes, middles.items(), strict=True):
            ax.plot(starts[pair], color="0.35", lw=1)
            ax.plot(ends[pair], color="0.65", lw=1)
            ax.plot(middle, color="#D55E00", lw=2)
            ax.set_title(f"{name}: {title}", fontsize=10)
    figure.savefig(args.output / "series.png", dpi=90)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (without_labels, with_labels, unusual, speed, picture)}
    parser = options(__doc__, parts)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)
    for part in arguments.only:
        parts[part](arguments)
