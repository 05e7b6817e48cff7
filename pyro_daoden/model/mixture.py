"""The mixture of Gaussians behind `InitialState`."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any, ClassVar

import torch
from pyro.distributions import TorchDistribution, constraints
from torch import Tensor

from .. import kernels

_PIECE = 4_096  # points at a time, so that the work stays in the cache


class Mixture(TorchDistribution):
    """Gaussian components of `(z - loc) / scale`.

    A row of `table` holds a component's logit, its mean, its log widths above `floor` and, if there is
    room, a square whose lower triangle links each state to the earlier ones.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}  # type: ignore[misc]
    support = constraints.real_vector

    def __init__(self, table: Tensor, floor: float, loc: Tensor, scale: Tensor) -> None:
        self.table, self.floor, self.loc, self.scale = table, floor, loc, scale
        super().__init__(torch.Size(), loc.shape, validate_args=False)

    @cached_property
    def log_weights(self) -> Tensor:
        """Normalised."""
        return self.table[:, 0].log_softmax(0)

    @cached_property
    def means(self) -> Tensor:
        """`(component, state)`."""
        return self.loc + self.scale * self.table[:, 1 : 1 + len(self.loc)]

    @cached_property
    def whiten(self) -> Tensor:
        """Per component, the lower triangular matrix that makes `z - mean` white."""
        states = len(self.loc)
        widths, links = self.table[:, 1 + states : 1 + 2 * states], self.table[:, 1 + 2 * states :]
        whiten = torch.diag(1 / self.scale)
        if links.shape[1]:
            whiten = whiten + links.reshape(-1, states, states).tril(-1) / self.scale
        return whiten / (self.floor + widths.exp()).unsqueeze(-1)

    def component_log_prob(self, value: Tensor) -> Tensor:
        """log weight + log density, with components last."""
        count, states = self.means.shape
        # The points go last: they are many, and torch vectorises along that axis alone.
        white = self.whiten @ value.reshape(-1, states).T - self.whiten @ self.means[..., None]
        distances = white.square().sum(1).T.reshape(*value.shape[:-1], count)
        constant = self.whiten.diagonal(dim1=1, dim2=2).log().sum(-1) - states / 2 * math.log(2 * math.pi)
        return self.log_weights + constant - distances / 2

    def local_terms(self, value: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """`log_prob` and its gradient, and the components' precisions weighted by their shares in `value`."""
        each, precisions = self.component_log_prob(value), self.whiten.mT @ self.whiten
        weighted = each.softmax(-1)[..., None, None] * precisions
        score = (weighted * (self.means - value.unsqueeze(-2)).unsqueeze(-2)).sum((-3, -1))
        return each.logsumexp(-1), score, weighted.sum(-3)

    def log_prob(self, value: Tensor) -> Tensor:
        if (
            kernels.serves_single(value)
            and kernels.serves_single(self.table)
            and value.shape[-1:] == self.event_shape
        ):
            return kernels.mixture_log_prob(value, self.table, self.floor, self.loc, self.scale)
        pieces = value.reshape(-1, value.shape[-1]).split(_PIECE)
        return torch.cat([self.component_log_prob(own).logsumexp(-1) for own in pieces]).view(
            value.shape[:-1]
        )

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return self.sample_components(self.log_weights, sample_shape)

    @torch.no_grad()
    def sample_components(self, logits: Tensor, sample_shape: Any) -> Tensor:
        """Draws with these weights of the components."""
        count = math.prod(sample_shape)
        picks = torch.multinomial(logits.softmax(0), count, replacement=True)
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

    def covariance(self) -> Tensor:
        """The whole matrix."""
        roots, offsets = self.whiten.inverse(), (self.means - self.mean).unsqueeze(-1)
        return (self.log_weights.exp()[:, None, None] * (roots @ roots.mT + offsets @ offsets.mT)).sum(0)
