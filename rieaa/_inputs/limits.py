"""How many samples to hold in memory at once, and the refusal of requests that cannot fit."""

from __future__ import annotations

import os

from scipy import sparse
from sklearn import get_config

from rieaa._inputs.table import Matrix
from rieaa.ram._state import MAX_HESSIAN_TERMS

_MIB = 2**20
_FLOAT32_BYTES = 4
_FLOAT64_BYTES = 8

# On a CPU, larger chunks are no faster, so a generous working_memory is not used up.
_MAX_CPU_CHUNK_BYTES = 192 * _MIB
# A GPU is only fast on many samples at once.
_GPU_CHUNK_BYTES = 2048 * _MIB
# What the solver holds for each sample: Hessians and vectors over the archetypes, and points with
# all features. There are two Hessians under radial maps, and as many again for a second start.
_SOLVER_HESSIANS = 4
_SOLVER_VECTORS = 30
_SOLVER_POINTS = 8
# All samples share this many square matrices over the archetypes.
_SHARED_MATRICES = 6
# The iso-correction also holds points along the arcs to the archetypes with non-zero weights.
_POINTS_PER_ARC = 40
_MAX_ARCS = 25

# The bounds on the samples that a labelled fit trains on.
_MAX_RESIDENT_SAMPLES = 200_000
_MAX_RESIDENT_VALUES = 2**26
_MIN_SAMPLES_PER_CLASS = 10
# That fit holds about this many arrays with a float64 for each sample and class.
_N_CLASS_ARRAYS = 8

# The bounds on max_samples="auto".
_MAX_AUTO_SAMPLES = 20_000
_MAX_AUTO_VALUES = 2**24
# The bound on a subsample that only serves to estimate a covariance.
_MAX_SUBSAMPLE_VALUES = 2**22

# However many features there are, a dense block may have this many samples.
_MIN_BLOCK_SAMPLES = 256
# A dense block of sparse data may take this share of the working memory.
_SPARSE_BLOCK_SHARE = 1 / 4


def samples_per_chunk(
    n_features: int, n_archetypes: int, iso: bool = False, device: str = "cpu"
) -> int:
    """Return how many samples can be projected at once, with iso weights if ``iso``."""
    n_points = _SOLVER_POINTS
    if iso:
        n_points += _POINTS_PER_ARC * min(n_archetypes, _MAX_ARCS)
    point_bytes = _FLOAT64_BYTES * n_points * n_features
    n_vectors = _SOLVER_HESSIANS * min(n_archetypes, MAX_HESSIAN_TERMS) + _SOLVER_VECTORS
    solver_bytes = _FLOAT64_BYTES * n_vectors * n_archetypes
    shared_bytes = _FLOAT64_BYTES * _SHARED_MATRICES * n_archetypes**2
    _require_working_memory(
        shared_bytes + solver_bytes + point_bytes,
        task=f"Projecting one row of {n_features} features onto {n_archetypes} archetypes",
        remedy="use fewer archetypes",
    )
    if device == "cpu":
        n_samples = min(_working_memory(), _MAX_CPU_CHUNK_BYTES) // (solver_bytes + point_bytes)
    else:
        # The points are on the GPU, and the solver's arrays stay in main memory.
        n_samples = min(_working_memory() // solver_bytes, _GPU_CHUNK_BYTES // point_bytes)
    return max(int(n_samples), 1)


def max_resident_samples(X: Matrix, n_classes: int) -> int:
    """Return how many samples a labelled fit may hold in float32, with their class scores."""
    bytes_per_sample = _N_CLASS_ARRAYS * _FLOAT64_BYTES * n_classes
    min_samples = min(X.shape[0], _MIN_SAMPLES_PER_CLASS * n_classes)
    _require_working_memory(
        min_samples * bytes_per_sample,
        task=f"Training on {min_samples} rows of {n_classes} classes",
        remedy="use fewer classes",
    )
    max_samples = min(_working_memory() // bytes_per_sample, _MAX_RESIDENT_SAMPLES)
    return _block_size(X, max_samples, _MAX_RESIDENT_VALUES, _FLOAT32_BYTES)


def resolve_max_samples(max_samples: int | str, X: Matrix) -> int:
    """Return how many samples the archetypes and the star are fitted on, as one dense block."""
    n_samples, n_features = X.shape
    if max_samples == "auto":
        max_samples = _block_size(X, _MAX_AUTO_SAMPLES, _MAX_AUTO_VALUES, _FLOAT64_BYTES)
    block_size = min(int(max_samples), n_samples)
    n_values = block_size * n_features
    # A block of dense data that is no larger than the default is always allowed.
    if sparse.issparse(X) or n_values > _MAX_AUTO_VALUES:
        _require_working_memory(
            _FLOAT64_BYTES * n_values,
            task=f"Fitting on a dense block of {block_size} rows by {n_features} features",
            remedy="lower max_samples, use fewer features",
        )
    return block_size


def subsample_size(n_features: int, max_samples: int) -> int:
    """Return how many samples to estimate a covariance from. Wide data get fewer."""
    affordable = min(_MAX_SUBSAMPLE_VALUES // n_features, max_samples)
    return max(affordable, _MIN_BLOCK_SAMPLES)


def check_result_fits(n_rows: int, n_columns: int) -> None:
    """Refuse a float64 result of this shape if it is larger than the machine's memory."""
    try:
        installed = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError):  # Windows has no sysconf. NumPy will refuse instead.
        return
    needed = _FLOAT64_BYTES * n_rows * n_columns
    if needed > installed:
        raise MemoryError(
            f"A result of {n_rows} by {n_columns} needs {needed / _MIB:,.0f} MiB, but this "
            f"machine's memory is {installed / _MIB:,.0f} MiB. Ask for fewer rows at a time."
        )


def _block_size(X: Matrix, max_samples: float, max_values: float, bytes_per_value: int) -> int:
    """Return the number of samples in a dense block of X, within both bounds if possible."""
    # A dense X shows that a block of its size fits in memory. A sparse one does not.
    if sparse.issparse(X):
        max_values = min(max_values, _SPARSE_BLOCK_SHARE * _working_memory() / bytes_per_value)
    affordable = int(min(max_samples, max_values // X.shape[1]))
    return max(affordable, _MIN_BLOCK_SAMPLES)


def _working_memory() -> float:
    """Return scikit-learn's ``working_memory``, in bytes."""
    return get_config()["working_memory"] * _MIB


def _require_working_memory(needed: int, task: str, remedy: str) -> None:
    if needed > _working_memory():
        raise MemoryError(
            f"{task} needs {needed / _MIB:,.2f} MiB, but scikit-learn's working_memory is "
            f"{_working_memory() / _MIB:,g} MiB. Either {remedy}, or raise the limit with "
            "sklearn.set_config(working_memory=...)."
        )
