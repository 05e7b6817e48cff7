"""The transition, linearised about a trajectory. States are standardised and everything is float64."""

from __future__ import annotations

import torch
from torch import Tensor

from .. import kernels
from ..model.batch import Batch
from ..model.bound import BoundModel
from ..model.covariance import Covariance


class LinearSteps:
    """Each step from the states `z`. The process noise is raised to `least_noise` where it is below that.

    Attributes:
        forecast: F.
        jacobian: J.
        noise: Q.
        broken: the steps over which the flow moves by `wild` standard deviations, and which were cut.
    """

    @torch.no_grad()
    def __init__(
        self, bound: BoundModel, batch: Batch, z: Tensor, least_noise: float = 0.0, wild: float = kernels.WILD
    ) -> None:
        self.bound, self.batch, self.z = bound, batch, z
        span, before = batch.span(1), z[:, :-1].contiguous()
        if batch.steps == 1:
            self.forecast, self.jacobian = before, torch.diag_embed(before)
            self.noise = Covariance(before.unsqueeze(-1))
            self.broken = batch.active
            return
        self.forecast, self.jacobian = bound.jacobians(before, span)
        noise = bound.standard_covariance(before, self.forecast, span).at_least(least_noise**2)
        self.noise = Covariance(noise.entries.expand(*before.shape, -1).contiguous())
        # Where the flow explodes, a tangent means nothing. Cutting the chain there lets the data pull z back.
        far = torch.minimum(*((self.forecast - end).abs().amax(-1) for end in (before, z[:, 1:])))
        entries = self.jacobian.flatten(2)
        steep = entries.amax(-1).maximum(-entries.amin(-1))  # `abs` would copy the largest array there is
        self.broken = ~((far < wild) & (steep < wild**2))
        if self.broken.any():
            self.forecast[self.broken] = 0.0
            self.jacobian[self.broken] = 0.0
            none = Covariance(torch.zeros_like(self.noise.entries[self.broken]))
            self.noise.entries[self.broken] = none.at_least(kernels.CUT_NOISE**2).entries

    def filter_for(self, slope: Tensor, first: Tensor) -> kernels.Filter:
        """With readings of this whitened `slope`, and this covariance of the `first` state."""
        parts = self.jacobian, self.noise.entries, slope, first, self.batch.lengths
        return kernels.Filter(*(part.numpy() for part in parts))
