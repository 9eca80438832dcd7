"""
.. _example-own-flow:

Using your own normalising flow
===============================

The estimator bends its mixtures with a normalising flow: an invertible map under which the data
become straight. If you know the form of the bend, you can pass a flow of your own.

Any torch module will do that has ``forward`` and ``inverse`` methods, and whose Jacobian
determinant is the same at every point. Shifting a feature by any function of the others meets that
condition, and so does scaling by a constant. Applying ``log`` or ``tanh`` to a feature does not.
This flow subtracts a parabola from the second feature, and then scales both features.
"""

import matplotlib.pyplot as plt
import numpy as np
import torch

from rieaa import RiemannianArchetypalAnalysis, plot


class Parabola(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.height = torch.nn.Parameter(torch.zeros(()))
        self.curvature = torch.nn.Parameter(torch.zeros(()))
        self.log_scale = torch.nn.Parameter(torch.zeros(2))

    def bend(self, x):
        shift = self.height + self.curvature * x[:, 0] ** 2
        return torch.stack([torch.zeros_like(shift), shift], dim=1)

    def forward(self, x):
        return (x - self.bend(x)) * self.log_scale.exp()

    def inverse(self, z):
        straight = z / self.log_scale.exp()
        return straight + self.bend(straight)

    def log_abs_det(self):
        # This method is optional. Without it, autograd computes the determinant.
        return self.log_scale.sum()


# %%
# The samples lie along a parabola. The fit trains a copy of the module by maximum likelihood, so
# that its outputs look like a standard Gaussian, for up to ``max_iter`` epochs. ``noise_floor=0``
# keeps training from adding noise, which would hide so thin a curve. The default learning rate
# suits a neural network, and is too small for four parameters that have far to go.

rng = np.random.default_rng(0)
position = rng.uniform(-0.5, 2, 400)
X = np.column_stack([position, 0.5 * position**2]) + rng.normal(0, 0.05, (400, 2))

model = RiemannianArchetypalAnalysis(
    n_archetypes=2,
    hull="curved",
    flow=Parabola(),
    noise_floor=0,
    max_iter=30,
    learning_rate=0.03,
    random_state=0,
).fit(X)

# %%
# The path between the two archetypes, their *geodesic*, follows the parabola. Each sample is
# projected onto it, and its two weights say how far along it lies.

plot.hull(model, X)
plt.show()
