"""The emission protocol: the log-density of the readings, its score, and its Fisher information.

    score = ∂ log p(x | z) / ∂z          information = E[score · scoreᵀ] = slopeᵀ slope

That is all that the Kalman smoother and the marginal likelihood ask of an emission. Any module that returns
a distribution has them: the score by autograd, and the information from `families`.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from .batch import Batch
from .bound import BoundModel
from .differences import nudged, value_and_slopes
from .distributions import Measurements
from .families import OUTLIER, Family, describe, differentiable, for_channels


class Readings:
    """The emission of `batch` at standardised trajectories `z`, in float64.

    All but the score is differentiable, in `z` and in the model's parameters.
    """

    def __init__(self, bound: BoundModel, batch: Batch, z: Tensor) -> None:
        self.bound, self.batch, self.z = bound, batch, z

    def _emit(self, z: Tensor) -> Any:
        return self.bound.emit(self.bound.natural(z), self.batch.conditions)

    def time_log_density(self) -> Tensor:
        """log p(x | z) of each sequence and time."""
        emitted = differentiable(self._emit(self.z))
        return Measurements(emitted, self.batch.mask).time_log_prob(self.batch.values)

    def log_density(self) -> Tensor:
        """That of each sequence."""
        return self.time_log_density().sum(-1)

    @torch.enable_grad()
    def score(self) -> Tensor:
        """`(sequence, time, state)`."""
        z = self.z.detach().requires_grad_()
        total = Readings(self.bound, self.batch, z).log_density().sum()
        return torch.autograd.grad(total, z)[0].nan_to_num(0, 0, 0)

    @cached_property
    def _nudged(self) -> Family:
        """The emission around `z`. If each channel reads its own state alone, one direction serves them all."""
        states = self.z.shape[-1]
        directions = torch.ones(1, states) if self.bound.observation.channelwise else torch.eye(states)
        return describe(self._emit(nudged(self.z, directions.to(self.z))))

    @property
    def centre_slope(self) -> Tensor:
        """The Jacobian `(sequence, time, channel, state)` of the channels' centres."""
        slope = value_and_slopes(self._nudged.centre)[1]
        own = self.bound.observation.channelwise
        return slope * torch.eye(slope.shape[-2], self.z.shape[-1]).to(slope) if own else slope

    @property
    def _weights(self) -> Tensor:
        """1 / std of each reading, and zero where it is missing."""
        std = self._nudged.std
        return torch.where(self.batch.mask, 1 / (std[0] if std.dim() == 4 else std), 0.0)

    @cached_property
    def _diagonal(self) -> Tensor | None:
        """That of `slope`, if it has no other entries. On a ring, the whole would cost more than the filter."""
        if not self.bound.observation.channelwise or self._nudged.correlation is not None:
            return None
        return value_and_slopes(self._nudged.centre)[1][..., 0] * self._weights

    @cached_property
    def slope(self) -> Tensor:
        """The whitened Jacobian `(sequence, time, row, state)`, which is zero where a value is missing.

        The rows are the channels' centres, and then their log scales if those depend on the state.
        """
        family, mask = self._nudged, self.batch.mask
        if self._diagonal is not None:
            slope = self.z.new_zeros(*mask.shape, self.z.shape[-1])
            slope.diagonal(dim1=-2, dim2=-1).copy_(self._diagonal)
            return slope
        slope = family.decorrelated(self.centre_slope * self._weights.unsqueeze(-1), mask)
        level = family.log_level
        if level.dim() == 4 and len(level) > 1 and torch.as_tensor(family.scale_information).any():
            weight = (family.scale_information + torch.zeros_like(family.centre))[0].sqrt() * mask
            return torch.cat([slope, value_and_slopes(level)[1] * weight.unsqueeze(-1)], -2)
        return slope

    def information(self) -> Tensor:
        """`(sequence, time, state, state)`."""
        return self.slope.mT @ self.slope

    def trace(self, covariance: Tensor) -> Tensor:
        """The sum over all times of tr(covariance · information)."""
        if self._diagonal is not None:
            variances = covariance.diagonal(dim1=-2, dim2=-1)[..., : self._diagonal.shape[-1]]
            return (self._diagonal.square() * variances).sum()
        return ((self.slope @ covariance) * self.slope).sum()

    def information_times(self, vector: Tensor) -> Tensor:
        """information · vector, for vectors like `z`."""
        if self._diagonal is not None:
            return pad(self._diagonal.square(), (0, vector.shape[-1] - self._diagonal.shape[-1])) * vector
        return (self.slope * (self.slope * vector.unsqueeze(-2)).sum(-1, keepdim=True)).sum(-2)

    def residual(self) -> Tensor:
        """Whitened, `(sequence, time, channel)`, and zero where missing."""
        family = describe(self._emit(self.z))
        white = (family.residual(self.batch.values) / family.std).nan_to_num(0, 0, 0)
        white = family.decorrelated(white.unsqueeze(-1), self.batch.mask)[..., 0]
        return for_channels(family.heavy, lambda own: own.clamp(-OUTLIER, OUTLIER), white)


def white_noise(like: Tensor, count: int) -> Tensor:
    """`count` standard normal draws for each entry, along a new last dimension."""
    return torch.randn(*like.shape, count).to(like)  # float32 draws are several times faster
