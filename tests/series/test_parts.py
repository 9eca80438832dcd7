"""The pieces that series add, each against something independent."""

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import find_peaks

from rieaa._fitted.filters import Filters
from rieaa._numerics.tensors import sliding_windows
from rieaa._parts.gaps import ShortGaps
from rieaa._parts.grid import Grid
from rieaa.datasets import make_moving_peaks
from rieaa.flows._light import light_flow
from tests.helpers import shaken


def series_flow(n_channels, length):
    grid = Grid.of_series((n_channels, length), n_channels * length)
    generator = torch.Generator().manual_seed(0)
    return shaken(light_flow(grid, generator, n_scales=3, n_steps=2, width=4)).double()


def random_tensor(*shape):
    return torch.from_numpy(np.random.default_rng(0).normal(size=shape))


@pytest.mark.parametrize(("n_channels", "length"), [(1, 12), (1, 23), (3, 14), (2, 67)])
def test_the_flow_is_invertible_with_the_determinant_that_it_declares(n_channels, length):
    flow = series_flow(n_channels, length)
    X = random_tensor(2, n_channels * length)
    torch.testing.assert_close(flow.inverse(flow(X)), X)
    for x in X:
        jacobian = torch.autograd.functional.jacobian(lambda x: flow(x[None])[0], x, vectorize=True)
        torch.testing.assert_close(torch.linalg.slogdet(jacobian).logabsdet, flow.log_abs_det())


def test_the_series_of_a_batch_do_not_reach_each_other():
    flow = series_flow(2, 23)
    X = random_tensor(3, 46)
    torch.testing.assert_close(flow(X), torch.cat([flow(x[None]) for x in X]))


def test_a_baseline_passes_through_the_flow_linearly():
    flow = series_flow(2, 32)
    X = random_tensor(2, 64)
    baselines = torch.tensor([5.0, -80.0]).repeat_interleave(32)
    first, second = flow(X + baselines) - flow(X)
    torch.testing.assert_close(first, second)


@pytest.mark.parametrize("dilation", [1, 4])
def test_a_product_with_windows_is_a_convolution(dilation):
    series = random_tensor(2, 11, 3)
    kernels = random_tensor(4, 5, 3)
    ours = sliding_windows(series, 5, dilation) @ kernels.flatten(1).T
    theirs = torch.conv1d(series.mT, kernels.mT, padding="same", dilation=dilation)
    torch.testing.assert_close(ours, theirs.mT)


def test_the_filters_count_how_often_and_how_early_a_threshold_is_passed():
    step_up = torch.tensor([-10.0, 10, 0]).reshape(1, 3, 1, 1)
    filters = Filters([1], step_up, torch.full((1, 1, 1), 5.0), torch.ones(2))
    times = torch.arange(20)
    early, late, never = filters(torch.stack([times >= 2, times >= 17, times < 0]).float()).numpy()
    assert_allclose([early[0] - never[0], late[0] - never[0]], 1 / 20, atol=1e-6)
    assert early[1] - never[1] == pytest.approx(np.cos(np.pi * 2.5 / 20) / 20, abs=1e-6)
    assert late[1] == pytest.approx(-early[1], abs=1e-6)


def test_short_gaps_are_filled_as_pandas_does_and_others_stay():
    X = np.random.default_rng(0).normal(size=(1, 24))
    short, long, ends = [2, 4, 5, 6], [14, 15, 16, 17], [0, 11, 12, 23]
    X[0, short + long + ends] = np.nan
    filled = ShortGaps(n_timepoints=12, max_length=3).fill(X)[0]
    assert_allclose(filled[short], pd.Series(X[0]).interpolate()[short])
    assert_array_equal(np.flatnonzero(np.isnan(filled)), sorted(long + ends))


def test_gaps_count_as_short_only_in_smooth_series():
    grid = Grid.of_series(-1, 128)
    noise = np.random.default_rng(0).normal(size=(50, 128))
    assert ShortGaps.of(noise, grid).max_length == 0
    narrow, wide = (
        ShortGaps.of(make_moving_peaks(width=width, random_state=0).data, grid).max_length
        for width in (0.02, 0.06)
    )
    assert 0 < narrow < wide


def test_moving_peaks_lie_where_their_parameters_say():
    peaks = make_moving_peaks(5, n_timepoints=1000, n_peaks=3, width=0.01, noise=0, random_state=0)
    for series, places, heights in zip(peaks.data, peaks.places, peaks.heights, strict=True):
        found, _ = find_peaks(series, height=0.1)
        assert_allclose(peaks.times[found], places, atol=1e-3)
        assert_allclose(series[found], heights, atol=5e-3)
