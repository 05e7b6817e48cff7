"""p(z_0): a learned mixture of Gaussians.

One broad Gaussian puts most of its mass off the attractor, which biases the field toward contraction.
"""

from __future__ import annotations

from typing import Any

from torch import Tensor, nn

from .fields import vector
from .mixture import Mixture

DENSE_STATES = 12  # up to this many states, covariances and gains are full matrices


class InitialState(nn.Module):
    """A mixture prior on the first state. No component gets narrower than `floor · scale`."""

    loc: Tensor
    scale: Tensor

    def __init__(
        self, state_dim: int, *, components: int = 1, floor: float = 0.02, loc: Any = 0.0, scale: Any = 1.0
    ) -> None:
        super().__init__()
        self.state_dim, self.components, self.floor = state_dim, components, floor
        self.register_buffer("loc", vector(loc, state_dim))
        self.register_buffer("scale", vector(scale, state_dim))
        table = self.loc.new_zeros(
            components, 1 + 2 * state_dim + (state_dim**2 if state_dim <= DENSE_STATES else 0)
        )
        if components > 1:
            table[:, 1 : 1 + state_dim].normal_(0, 0.7)
            table[:, 1 + state_dim : 1 + 2 * state_dim] = -0.5
        self.table = nn.Parameter(table)

    def forward(self) -> Mixture:
        return Mixture(self.table, self.floor, self.loc, self.scale)


class FixedInitial(nn.Module):
    """A given distribution as the prior on the first state."""

    def __init__(self, distribution: Any, state_dim: int | None = None) -> None:
        super().__init__()
        if state_dim is not None and not distribution.event_shape:
            distribution = distribution.expand([state_dim])
        self.distribution = distribution

    def forward(self) -> Any:
        return self.distribution
