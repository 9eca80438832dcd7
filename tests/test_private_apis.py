"""Each private interface of another library still does what `rieaa._private_apis` needs.

A failure here means that the library has changed. Mend that module, and nothing else.
"""

import ast
from numbers import Integral
from pathlib import Path

import numba
import numpy as np
import pytest
import torch
from numpy.testing import assert_array_equal
from sklearn import config_context
from sklearn.preprocessing import StandardScaler

import rieaa
from rieaa import _private_apis
from rieaa._private_apis import HasMethods, Interval, StrOptions


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def private_names_of_libraries(source):
    """List what the code imports, or reaches from an imported name, through a private name."""
    nodes = list(ast.walk(ast.parse(source)))
    paths = {}
    for node in nodes:
        if isinstance(node, ast.Import):
            paths |= {alias.asname or alias.name: alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            paths |= {a.asname or a.name: f"{node.module}.{a.name}" for a in node.names}
    foreign = {name: path for name, path in paths.items() if not path.startswith("rieaa")}
    chains = [ast.unparse(node) for node in nodes if isinstance(node, ast.Attribute)]
    used = [*foreign.values(), *(chain for chain in chains if chain.split(".")[0] in foreign)]
    return [path for path in used if any(map(is_private, path.split(".")))]


def test_only_one_module_uses_private_interfaces():
    files = Path(rieaa.__file__).parent.rglob("*.py")
    users = [file.name for file in files if private_names_of_libraries(file.read_text("utf-8"))]
    assert users == ["_private_apis.py"]


@pytest.mark.parametrize(
    ("constraint", "valid", "invalid"),
    [
        (Interval(Integral, 1, None, closed="left"), 1, 0),
        (StrOptions({"auto"}), "auto", "other"),
        (HasMethods(["append"]), [], ()),
    ],
)
def test_scikit_learn_checks_parameter_constraints(constraint, valid, invalid):
    constraints = {"size": [constraint]}
    _private_apis.validate_parameter_constraints(constraints, {"size": valid}, "Model")
    with pytest.raises(ValueError, match="The 'size' parameter of Model must be"):
        _private_apis.validate_parameter_constraints(constraints, {"size": invalid}, "Model")


def test_scikit_learn_reads_the_constraints_of_an_estimator():
    with pytest.raises(ValueError, match="The 'n_init' parameter"):
        _private_apis.validate_params(rieaa.RiemannianArchetypalAnalysis(n_init=0))


def test_scikit_learn_checks_sample_weights():
    X = np.zeros((3, 2))
    assert_array_equal(_private_apis.check_sample_weight(None, X), np.ones(3), strict=True)
    assert_array_equal(_private_apis.check_sample_weight([1, 2, 3], X), [1.0, 2, 3], strict=True)
    with pytest.raises(ValueError, match="sample_weight"):
        _private_apis.check_sample_weight([1, 2], X)


def test_scikit_learn_keeps_the_output_setting_in_one_attribute():
    scaler = StandardScaler().set_output(transform="pandas")
    assert getattr(scaler, _private_apis.SKLEARN_OUTPUT_CONFIG) == {"transform": "pandas"}


def test_scikit_learn_marks_an_estimator_with_metadata_requests():
    scaler = StandardScaler()
    assert not _private_apis.has_metadata_requests(scaler)
    with config_context(enable_metadata_routing=True):
        scaler.set_fit_request(sample_weight=True)
    assert _private_apis.has_metadata_requests(scaler)


def test_torch_changes_many_tensors_in_place():
    tensors = [torch.ones(2), torch.full((1,), 2.0)]
    _private_apis.multiply_each(tensors, 3)
    _private_apis.add_to_each(tensors, [torch.ones(2), torch.ones(1)], -0.5)
    assert torch.cat(tensors).tolist() == [2.5, 2.5, 5.5]


def test_torch_keeps_the_entries_of_a_parameter_list_in_order():
    parameters = torch.nn.ParameterList([torch.zeros(size) for size in range(12)])
    assert list(map(id, _private_apis.entries_of(parameters))) == list(map(id, parameters))


@pytest.mark.parametrize(("stride", "size"), [(1, 3), (2, 5)])
def test_the_convolution_for_a_gpu_equals_torchs_own(stride, size):
    generator = torch.Generator().manual_seed(0)
    shapes = (2, 3, 7, 6), (4, 3, size, size), (4,)
    inputs = [torch.randn(shape, generator=generator).requires_grad_() for shape in shapes]
    ours, theirs = (
        f(*inputs, stride, [size // 2] * 2)
        for f in (_private_apis.convolve_without_tf32, torch.conv2d)
    )
    torch.testing.assert_close(ours, theirs)
    torch.testing.assert_close(
        *(torch.autograd.grad(y.square().sum(), inputs) for y in (ours, theirs))
    )


def test_numba_compiles_without_reference_counts():
    def allocate():
        return np.zeros(3).sum()

    assert numba.njit(**_private_apis.WITHOUT_REFERENCE_COUNTS)(lambda x: x[0])(np.ones(1)) == 1
    # Allocating needs the reference counts, so this shows that they are off.
    assert numba.njit(allocate)() == 0
    with pytest.raises(numba.NumbaError):
        numba.njit(**_private_apis.WITHOUT_REFERENCE_COUNTS)(allocate)()
