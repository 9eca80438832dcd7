import math

import pytest
import torch
from torch.nn import functional
from torch.testing import assert_close

from rieaa._parts.grid import Grid
from rieaa.flows import _parity, mlp_flow, multiscale_flow
from rieaa.flows._base import Foreign, frozen
from rieaa.flows._coupling import new_channel_coupling
from rieaa.flows._image import new_coupling
from rieaa.flows._light import light_flow
from tests.helpers import Shear, shaken

SHAPES = [(1,), (2,), (7,), (150,), (8, 8), (3, 4, 6), (5, 7), (1, 6)]


LIGHT = [Grid(1, 8, 8), Grid(1, 7, 10), Grid(3, 6, 5, True), Grid(2, 5, 5)]


def build(shape):
    generator = torch.Generator().manual_seed(0)
    X = 2 * torch.randn(40, math.prod(shape[:3]), generator=generator)
    if isinstance(shape, Grid):
        return shaken(light_flow(shape, generator, 3, 2, 6), 0.03), X.double()
    if len(shape) == 1:
        return shaken(mlp_flow(X, generator, width=8), 0.05), X.double()
    return shaken(multiscale_flow(X, shape, generator, width=6), 0.03), X.double()


@pytest.mark.parametrize("shape", SHAPES + LIGHT, ids=str)
def test_flow_inverts_and_its_constant_determinant_equals_autograds(shape):
    learning, X = build(shape)
    flow = frozen(learning, torch.float64)
    assert_close(flow.inverse(flow(X)), X, atol=1e-9, rtol=0)
    assert_close(learning(X.float()).double(), flow(X), atol=1e-4, rtol=1e-4)
    assert_close(learning.inverse(learning(X.float())), X.float(), atol=1e-3, rtol=0)
    for point in X[:2]:
        jacobian = torch.autograd.functional.jacobian(
            lambda x: flow(x[None])[0], point, vectorize=True
        )
        expected = float(torch.linalg.slogdet(jacobian)[1])
        assert float(flow.log_abs_det()) == pytest.approx(expected, abs=1e-8)
        assert float(learning.log_abs_det().detach()) == pytest.approx(expected, abs=1e-3)


def test_28_by_28_images_need_no_resizing():
    flow, X = build((28, 28))
    assert_close(flow.inverse(flow(X[:2].float())), X[:2].float(), atol=1e-3, rtol=0)


@pytest.mark.parametrize("parity", [0, 1])
@pytest.mark.parametrize("sides", [(4, 6), (5, 3)])
@pytest.mark.parametrize("sizes", [[3, 3], [3, 5, 5, 3]], ids=["linear", "non-linear"])
def test_parity_coupling_equals_plain_masked_convolutions(parity, sides, sizes):
    generator = torch.Generator().manual_seed(0)
    layer = shaken(new_coupling(parity, sizes, generator)).double()
    x = torch.randn(2, 3, *sides, generator=generator).double()
    moves = (torch.arange(sides[0])[:, None] + torch.arange(sides[1])) % 2 == parity
    hidden = x * ~moves
    for depth, (weight, bias) in enumerate(zip(layer.weights, layer.biases, strict=True)):
        hidden = functional.conv2d(hidden.tanh() if depth else hidden, weight, bias, padding=1)
    assert_close(layer(x.permute(0, 2, 3, 1)).permute(0, 3, 1, 2), x + moves * hidden)


@pytest.mark.parametrize("parity", [0, 1])
def test_channel_coupling_shifts_one_half_by_plain_convolutions_of_the_other(parity):
    generator = torch.Generator().manual_seed(0)
    layer = shaken(new_channel_coupling(parity, 4, 5, generator)).double()
    x = torch.randn(2, 4, 5, 6, generator=generator).double()
    moves = torch.arange(4) // 2 == parity
    hidden = x[:, ~moves]
    for depth, (weight, bias) in enumerate(zip(layer.weights, layer.biases, strict=True)):
        hidden = hidden * hidden.sigmoid() if depth else hidden
        hidden = functional.conv2d(hidden, weight, bias, padding="same")
    expected = x.clone()
    expected[:, moves] += hidden
    assert_close(layer(x.permute(0, 2, 3, 1)).permute(0, 3, 1, 2), expected)


def test_table_flow_starts_by_whitening():
    generator = torch.Generator().manual_seed(0)
    X = torch.randn(500, 4, generator=generator) @ torch.randn(4, 4, generator=generator)
    latent = mlp_flow(X, generator)(X).detach()
    assert_close(latent.T @ latent / 500, torch.eye(4), atol=1e-2, rtol=0)


def test_undeclared_determinant_comes_from_autograd_with_its_gradient():
    shear = shaken(Shear())
    log_abs_det = Foreign(shear, torch.ones(3)).log_abs_det()
    assert_close(log_abs_det, 3 * shear.log_scale)
    assert_close(torch.autograd.grad(log_abs_det, shear.log_scale)[0], torch.tensor(3.0))


@pytest.mark.parametrize("shape", [(8, 8), (3, 5, 6)], ids=str)
@pytest.mark.parametrize("native", [True, False])
def test_mixed_precision_only_rounds_the_gradient_and_leaves_no_trace(shape, native, monkeypatch):
    monkeypatch.setattr(_parity, "has_fast_bfloat16", lambda: native)
    flow, X = build(shape)

    def gradient():
        loss = flow(X.float()).square().mean()
        return torch.cat([part.flatten() for part in torch.autograd.grad(loss, flow.parameters())])

    exact = gradient()
    with _parity.mixed_precision(flow):
        miss = float((gradient() - exact).norm() / exact.norm())
    assert 0 < miss < 0.01 if native else miss == 0
    assert torch.equal(gradient(), exact)
