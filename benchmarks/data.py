"""Read the public data sets, each prepared as the benchmarks page describes."""

import gzip

import numpy as np
import torch
from sklearn.decomposition import PCA
from sklearn.model_selection import StratifiedKFold
from sklearn.preprocessing import StandardScaler
from sklearn.utils import Bunch
from torch.nn import functional

MNIST_MEAN, MNIST_DEVIATION = 0.1307, 0.3081
MNIST_SHAPE = (32, 32)


def arrays(folder, name):
    path = folder / f"{name}.npz"
    if not path.exists():
        raise SystemExit(f"{path} is missing. docs/benchmarks.md says where to get it.")
    with np.load(path) as archive:
        return Bunch(**archive)


def idx(folder, name):
    """Read one file of the IDX format in which MNIST is published, gzipped or not."""
    path = next(folder.glob(f"{name}*ubyte*"), None)
    if path is None:
        raise SystemExit(f"{folder} has no {name} file. docs/benchmarks.md says where to get it.")
    raw = path.read_bytes()
    raw = gzip.decompress(raw) if path.suffix == ".gz" else raw
    shape = np.frombuffer(raw, ">i4", count=raw[3], offset=4)
    return np.frombuffer(raw, np.uint8, offset=4 + 4 * raw[3]).reshape(shape)


def idx_split(folder):
    """Return training images, test images, training labels and test labels."""
    return [
        idx(folder, f"{part}-{kind}") for kind in ("images", "labels") for part in ("train", "t10k")
    ]


def mnist(folder):
    """Return X_train, X_test, y_train, y_test, resized and normalised as in the paper."""
    if (folder / "mnist_10k.npz").exists():
        both = arrays(folder, "mnist_10k")
        parts = [*np.split(both.images, [8000]), *np.split(both.labels, [8000])]
    elif (folder / "mnist.npz").exists():
        full = arrays(folder, "mnist")
        parts = [full.x_train, full.x_test, full.y_train, full.y_test]
    else:
        parts = idx_split(folder)

    def prepared(images):
        scaled = torch.tensor(images)[:, None] / 255
        resized = functional.interpolate(scaled, MNIST_SHAPE, mode="bilinear")
        return (resized.flatten(1).double().numpy() - MNIST_MEAN) / MNIST_DEVIATION

    return prepared(parts[0]), prepared(parts[1]), parts[2], parts[3]


def jasper_ridge(folder):
    scene = arrays(folder, "jasper_ridge")
    return scene.X / np.linalg.norm(scene.X, axis=1, keepdims=True), scene.weights


def rna_mixtures(folder):
    cells = arrays(folder, "rnamix_celseq2")
    logs = np.log1p(cells.counts / cells.counts.sum(axis=1, keepdims=True) * 1e4)
    return PCA(20, svd_solver="full").fit_transform(logs), cells.weights


def folds(X, y, n_folds, n_used=None):
    """Return stratified folds as X_train, X_test, y_train, y_test, standardised on X_train."""
    splits = list(StratifiedKFold(n_folds, shuffle=True, random_state=0).split(X, y))[:n_used]
    X = X.astype(float)
    scalers = [StandardScaler().fit(X[train]) for train, _ in splits]
    return [
        (scaler.transform(X[train]), scaler.transform(X[test]), y[train], y[test])
        for scaler, (train, test) in zip(scalers, splits, strict=True)
    ]


def tables(folder):
    """Yield each classification table's name and folds: three, or one from 1,000 rows."""
    paths = sorted((folder / "classify").glob("*.npz"))
    if not paths:
        raise SystemExit(f"{folder}/classify is empty. docs/benchmarks.md says what it holds.")
    for path in paths:
        table = arrays(path.parent, path.stem)
        yield path.stem, folds(table.X, table.y, 3, 3 if len(table.X) < 1000 else 1)
