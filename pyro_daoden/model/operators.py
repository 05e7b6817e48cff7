"""The observation operator H that is learned where there are more channels than states."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn


class MLPOperator(nn.Module):
    """An unknown H: the affine map `loc + loadings · z`, learned, plus learned tanh layers of these `sizes`.

    An optimiser's steps are in proportion to a channel's `scale`, so one with a scale of zero stays constant.
    For few states, a cubic change of coordinates comes before the layers. It is the identity until refinement
    uses it to find the coordinates in which the field is simple.
    """

    warp: Tensor
    factors: Tensor
    loc: Tensor
    scale: Tensor
    loadings: Tensor

    def __init__(self, loc: Tensor, scale: Tensor, loadings: Tensor, *, sizes: Sequence[int]) -> None:
        super().__init__()
        self.sizes = list(sizes)
        self.units = sizes[-1] if sizes else 0
        for name, value in (("loc", loc), ("scale", scale), ("loadings", loadings)):
            self.register_buffer(name, value.clone())
        channels, states = loadings.shape
        cubic = itertools.combinations_with_replacement(range(states + 1), 3) if sizes and states <= 6 else []
        factors = torch.tensor([m for m in cubic if m[1] > 0], dtype=torch.long).reshape(-1, 3)
        self.register_buffer("factors", factors, persistent=False)
        self.register_buffer("warp", loc.new_zeros(states, len(factors)))
        layers = [nn.Linear(a, b, dtype=loc.dtype) for a, b in itertools.pairwise([states, *sizes])]
        self.hidden = layers[0] if layers else None
        self.deeper = nn.ModuleList(layers[1:])
        self.output = nn.Linear(states + self.units, channels, dtype=loc.dtype)
        for parameter in self.output.parameters():
            nn.init.zeros_(parameter)

    def monomials(self, z: Tensor) -> Tensor:
        """Those of degree 2 and 3, held constant far out so that the coordinates do not fold there."""
        padded = nn.functional.pad(z.clamp(-4, 4), (1, 0), value=1.0)
        return (
            padded[..., self.factors[:, 0]]
            * padded[..., self.factors[:, 1]]
            * padded[..., self.factors[:, 2]]
        )

    @property
    def is_warped(self) -> bool:
        """Whether the change of coordinates is in use."""
        return self.warp.requires_grad or bool(self.warp.any())

    def warped(self, z: Tensor) -> Tensor:
        """The coordinates that the layers read."""
        return z + self.monomials(z) @ self.warp.T if self.is_warped else z

    def _last_layer(self) -> tuple[Tensor, Tensor]:
        """Its weights and its bias."""
        # The factor keeps an optimiser's first steps from wrecking the linear start.
        learned = 0.1 * self.scale[:, None] * self.output.weight
        weight = learned + nn.functional.pad(self.loadings, (0, self.units))
        return weight, self.loc + 0.1 * self.scale * self.output.bias

    def _hidden_layers(self) -> list[Any]:
        return [] if self.hidden is None else [self.hidden, *self.deeper]

    def layers(self, loc: Tensor, scale: Tensor) -> tuple[Tensor, Tensor, list[Tensor]]:
        """For the states `(z - loc) / scale`: the last layer's bias and weights, and the others with their biases."""
        weight, bias = self._last_layer()
        linear, by_unit = weight.split([len(loc), self.units], 1)
        hidden = [torch.column_stack([layer.weight, layer.bias]) for layer in self._hidden_layers()]
        if self.hidden is not None:
            hidden[0] = torch.column_stack([self.hidden.weight * scale, self.hidden(loc)])
        return bias + linear @ loc, torch.cat([linear * scale, by_unit], 1), hidden

    def forward(self, z: Tensor) -> Tensor:
        z = self.warped(z)
        units = z
        for layer in self._hidden_layers():
            units = layer(units).tanh()
        return nn.functional.linear(torch.cat([z, units], -1) if self.sizes else z, *self._last_layer())
