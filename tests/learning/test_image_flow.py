"""How a fit starts and feeds the convolutional flow."""

import numpy as np
import torch

from tests.helpers import quick


def dots(places):
    """Draw a dot on a black image at each place."""
    images = np.zeros((len(places), 48, 48))
    images[(np.arange(len(places)), *np.transpose(places))] = 1
    return images.reshape(len(places), -1)


def test_ink_is_encoded_alike_wherever_the_mean_image_is_bright():
    random = np.random.default_rng(0)
    # All training ink lies in one patch, so the mean image is far from even.
    X = dots(random.integers(12, 20, (12, 2))) + 5 * dots([(15, 15), (16, 16)]).sum(axis=0)
    small = {"n_scales": 1, "flow_steps": 1, "max_iter": 1}
    model = quick(2, recipe="paper", image_shape=(48, 48), **small)
    flow = model.fit(X).geometry_.diffeomorphism.flow
    blank, inside, outside = flow(torch.tensor(np.r_[0 * X[:1], dots([(16, 16), (32, 32)])]))
    # A move by a multiple of the couplings' checkerboard may only change the values' order.
    size = (inside - blank).abs().max().item()
    torch.testing.assert_close(
        inside.sort().values, outside.sort().values, atol=1e-3 * size, rtol=0
    )
