"""
Your own flow
=============

Any module will do that has ``forward`` and ``inverse`` and a constant Jacobian determinant.
This one has four parameters.
"""

import numpy as np
import torch

from rieaa import RiemannianArchetypalAnalysis, plot


class Parabola(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.terms = torch.nn.Parameter(torch.zeros(2))
        self.log_scale = torch.nn.Parameter(torch.zeros(2))

    def bend(self, x):
        height = self.terms[0] + self.terms[1] * x[:, 0] ** 2
        return torch.stack([torch.zeros_like(height), height], dim=1)

    def forward(self, x):
        return (x - self.bend(x)) * self.log_scale.exp()

    def inverse(self, z):
        flat = z / self.log_scale.exp()
        return flat + self.bend(flat)

    def log_abs_det(self):
        return self.log_scale.sum()


random = np.random.default_rng(0)
along = random.uniform(-1.5, 1.5, 400)
X = np.c_[along, along**2] + 0.1 * random.normal(size=(400, 2))

model = RiemannianArchetypalAnalysis(
    2,
    flow=Parabola(),
    hull="curved",
    noise_floor=0,
    max_iter=40,
    learning_rate=0.03,
    random_state=0,
)
plot.hull(model.fit(X), X)
