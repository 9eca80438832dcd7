"""Read the public data sets, each prepared as the benchmarks page describes."""

import gzip

import numpy as np
import pandas as pd
import torch
from scipy import sparse
from sklearn.base import clone
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.decomposition import PCA
from sklearn.feature_extraction.text import TfidfTransformer
from sklearn.impute import SimpleImputer
from sklearn.model_selection import StratifiedKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler
from sklearn.utils import Bunch
from torch.nn import functional

MNIST_MEAN, MNIST_DEVIATION = 0.1307, 0.3081
MNIST_SHAPE = (32, 32)
ORDINARY_TABLES = [
    *(f"tables/{name}" for name in ("movies", "skel", "bfi")),
    *(f"mixed/{name}" for name in ("credit", "wa_churn", "diamonds", "chile", "hpc")),
    *(f"classify/{name}" for name in ("magic", "page_blocks", "pendigits", "steel_plates")),
    *(f"classify/{name}" for name in ("wine_quality_red", "kc1", "yeast", "mfeat_morphological")),
    *(f"classify/{name}" for name in ("vowel", "banknote")),
]


def existing(path):
    if not path.exists():
        raise SystemExit(f"{path} is missing. docs/benchmarks.md says where to get it.")
    return path


def arrays(folder, name):
    with np.load(existing(folder / f"{name}.npz")) as archive:
        return Bunch(**archive)


def encoder():
    """Fill numbers by their median and standardise them, and one-hot encode the rest."""
    numbers = make_pipeline(SimpleImputer(strategy="median"), StandardScaler())
    return make_column_transformer(
        (numbers, make_column_selector(dtype_include="number")),
        remainder=OneHotEncoder(handle_unknown="ignore", sparse_output=False),
    )


def ordinary_table(folder, name):
    """Return up to 1,500 encoded rows to fit, and up to 500 others; at least a fifth are others."""
    if name == "tables/movies":
        frame = pd.read_csv(existing(folder / f"{name}.csv"), index_col=0)
    elif name.startswith("mixed"):
        frame = pd.read_csv(existing(folder / f"{name}.csv.gz")).drop(columns="target")
    else:
        frame = pd.DataFrame(arrays(folder, name).X)
    frame = frame.sample(min(len(frame), 2000), random_state=0)
    count = min(1500, len(frame) * 4 // 5)
    encode = encoder().fit(frame[:count]).transform
    return encode(frame[:count]), encode(frame[count:])


def branching(folder):
    """Return each branching set by its name."""
    paths = paths_in(existing(folder / "branching"), "*.npz")
    return {name: arrays(path.parent, name) for name, path in paths.items()}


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


def mnist(folder, whole=False):
    """Return X_train, X_test, y_train, y_test, resized and normalised as in the paper."""
    if not whole and (folder / "mnist_10k.npz").exists():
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


def prepared_split(X, y, train, test, preparation):
    """Return X_train, X_test, y_train, y_test, with the preparation fitted on X_train."""
    parts = [
        X.iloc[part] if hasattr(X, "iloc") else X[part].astype(float) for part in (train, test)
    ]
    prepared = map(clone(preparation).fit(parts[0]).transform, parts)
    return (
        *(part.toarray() if sparse.issparse(part) else part for part in prepared),
        y[train],
        y[test],
    )


def folds(X, y, n_folds, n_used=None, preparation=None):
    """Return stratified folds, standardised unless another preparation is given."""
    splits = list(StratifiedKFold(n_folds, shuffle=True, random_state=0).split(X, y))[:n_used]
    return [prepared_split(X, y, *split, preparation or StandardScaler()) for split in splits]


def prepared_folds(X, y, preparation):
    """Return three stratified folds, or only the first from 1,000 rows."""
    return folds(X, y, 3, 3 if len(y) < 1000 else 1, preparation)


def paths_in(folder, pattern):
    if not (paths := sorted(folder.glob(pattern))):
        raise SystemExit(f"{folder} is empty. docs/benchmarks.md says what it holds.")
    return {path.name.split(".")[0]: path for path in paths}


def tables(folder):
    """Yield the name and the folds of each dense numeric table."""
    for name in paths_in(folder / "classify", "*.npz"):
        table = arrays(folder / "classify", name)
        yield name, prepared_folds(table.X, table.y, StandardScaler())


def mixed_tables(folder):
    """Yield the same for tables of numbers and categories."""
    for name, path in paths_in(folder / "mixed", "*.csv.gz").items():
        frame = pd.read_csv(path)
        yield name, prepared_folds(frame.drop(columns="target"), frame.target.to_numpy(), encoder())


def wide_tables(folder):
    """Yield the same for tables of many columns."""
    preparations = dict.fromkeys(("basehock", "relathe"), TfidfTransformer())
    preparations["news_embeddings"] = FunctionTransformer()
    for name in paths_in(folder / "wide", "*.npz"):
        table, preparation = arrays(folder / "wide", name), preparations.get(name, StandardScaler())
        yield name, prepared_folds(table.X, table.y, preparation)


def all_diamonds(folder):
    """Return X_train, X_test, y_train, y_test: two thirds of the rows, and 5,000 others."""
    frame = pd.read_csv(existing(folder / "diamonds_all.csv.gz")).sample(frac=1, random_state=0)
    train, test = np.split(np.arange(len(frame)), [2 * len(frame) // 3])
    X, y = frame.drop(columns="target"), frame.target.to_numpy()
    return prepared_split(X, y, train, test[:5000], encoder())
