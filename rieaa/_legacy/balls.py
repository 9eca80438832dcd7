"""The lift of version 0.3.0: each member of an ensemble places a row in a ball."""

from __future__ import annotations

from torch import Tensor, nn

from rieaa._fitted.lift import Convolutions, Ensemble, SoftClip, features


class Balls(nn.Module):
    """The map g, whose members' balls have the ``radii``."""

    radii: Tensor

    def __init__(
        self, clip: SoftClip, stem: Convolutions | None, ensemble: Ensemble, radii: Tensor
    ) -> None:
        super().__init__()
        self.clip, self.stem, self.ensemble = clip, stem, ensemble
        self.register_buffer("radii", radii)

    def forward(self, rows: Tensor) -> Tensor:
        """Return the coordinates of rows, with those of all members side by side."""
        outputs = self.ensemble(features(self.clip(rows), self.stem))
        places = outputs * (outputs.square().sum(dim=2, keepdim=True) + 1).rsqrt() * self.radii
        return places.transpose(0, 1).flatten(1)
