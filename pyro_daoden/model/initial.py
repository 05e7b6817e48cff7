"""p(z_0): a learned mixture of Gaussians.

One broad Gaussian puts most of its mass off the attractor, which biases the field toward contraction.
"""

from __future__ import annotations

import math
from typing import Any, ClassVar

import torch
from pyro.distributions import TorchDistribution, constraints
from torch import Tensor, nn

from ..dynamics.fields import vector

DENSE_STATES = 12  # up to this many states, covariances and gains are full matrices


class Mixture(TorchDistribution):
    """Gaussian components, each with a lower triangular `whiten` such that whiten · (z - mean) is white."""

    arg_constraints: ClassVar[dict[str, Any]] = {}  # type: ignore[misc]
    support = constraints.real_vector

    def __init__(self, log_weights: Tensor, means: Tensor, whiten: Tensor) -> None:
        self.log_weights, self.means, self.whiten = log_weights, means, whiten
        super().__init__(torch.Size(), means.shape[-1:], validate_args=False)

    def component_log_prob(self, value: Tensor) -> Tensor:
        """log weight + log density, with components last."""
        count, states = self.means.shape
        white = value @ self.whiten.reshape(-1, states).T - (self.whiten @ self.means[..., None]).flatten()
        constant = self.whiten.diagonal(dim1=1, dim2=2).log().sum(-1) - states / 2 * math.log(2 * math.pi)
        return self.log_weights + constant - white.unflatten(-1, (count, states)).square().sum(-1) / 2

    def log_prob(self, value: Tensor) -> Tensor:
        return self.component_log_prob(value).logsumexp(-1)

    @torch.no_grad()
    def sample(self, sample_shape: Any = ()) -> Tensor:
        count = math.prod(sample_shape)
        picks = torch.multinomial(self.log_weights.exp(), count, replacement=True)
        white = torch.randn_like(self.means[picks])
        shocks = torch.einsum("kij,nj->nki", self.whiten.inverse(), white)[torch.arange(count), picks]
        return (self.means[picks] + shocks).reshape(*sample_shape, -1)

    @property
    def mean(self) -> Tensor:
        return self.log_weights.exp() @ self.means

    @property
    def variance(self) -> Tensor:
        spread = self.whiten.inverse().square().sum(-1) + (self.means - self.mean).square()
        return self.log_weights.exp() @ spread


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
        # Per component: weight, mean, log width and, for few states, the correlations.
        table = self.loc.new_zeros(
            components, 1 + 2 * state_dim + (state_dim**2 if state_dim <= DENSE_STATES else 0)
        )
        if components > 1:
            table[:, 1 : 1 + state_dim].normal_(0, 0.7)
            table[:, 1 + state_dim : 1 + 2 * state_dim] = -0.5
        self.table = nn.Parameter(table)

    def forward(self) -> Mixture:
        states = self.state_dim
        logits, means, widths, links = self.table.split(
            [1, states, states, self.table.shape[1] - 1 - 2 * states], 1
        )
        whiten = torch.diag(1 / self.scale)
        if links.shape[1]:
            whiten = whiten + links.reshape(-1, states, states).tril(-1) / self.scale
        whiten = whiten / (self.floor + widths.exp()).unsqueeze(-1)
        return Mixture(logits[:, 0].log_softmax(0), self.loc + self.scale * means, whiten)


class FixedInitial(nn.Module):
    """A given distribution as the prior on the first state."""

    def __init__(self, distribution: Any, state_dim: int | None = None) -> None:
        super().__init__()
        if state_dim is not None and not distribution.event_shape:
            distribution = distribution.expand([state_dim])
        self.distribution = distribution

    def forward(self) -> Any:
        return self.distribution
