"""The transition, linearised about a trajectory. States are standardised and everything is float64."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .. import kernels
from ..model.batch import Batch
from ..model.bound import BoundModel
from ..model.covariance import Covariance
from ..model.families import Family, describe
from ..model.given_start import ByState
from ..model.ode.observed import reads_parameters
from ..model.parameters import Parameters


class Shifts(NamedTuple):
    """Columns, along the last dimension, of changes to the linear model.

    `states` `(sequence, time, state, column)` add to the first state's prior mean, and then to each forecast.
    `readings` `(sequence, time, channel, column)` add to the whitened residuals, and may cover only the first columns.
    """

    states: Tensor
    readings: Tensor | None = None

    @classmethod
    def of_steps(cls, forecasts: Tensor) -> Shifts:
        """Those that change the `forecasts` alone."""
        return cls(pad(forecasts, (0, 0, 0, 0, 1, 0)))

    def combined(self, weights: Tensor) -> Shifts:
        """The sums of these columns with each column of `weights`."""
        return Shifts(self.states @ weights, None if self.readings is None else self.readings @ weights)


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
        self,
        bound: BoundModel,
        batch: Batch,
        z: Tensor,
        least_noise: Tensor | float = 0.0,
        wild: float = kernels.WILD,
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

    def slopes(self, parameters: Parameters) -> Tensor:
        """∂F/∂θ of each step, for the field's `parameters`."""
        slopes = parameters.flow_slopes(self.z[:, :-1].contiguous(), self.batch.span(1))
        slopes[self.broken] = 0.0
        return slopes

    def shifts(self, parameters: Parameters, changes: Tensor | None = None) -> Shifts:
        """What the field's `parameters` change: the flow, and first states or channels that are formulas.

        There is a column for each of them, or for each column of their `changes`.
        """

        def along(slopes: Tensor) -> Tensor:
            return slopes if changes is None else slopes @ changes

        states = Shifts.of_steps(along(self.slopes(parameters))).states
        if not (len(parameters) and reads_parameters(self.bound.model)):
            return Shifts(states)
        z = self.bound.natural(self.z)
        if isinstance(self.bound.initial, ByState):
            centre = parameters.slopes(
                lambda bound: bound.standard(bound.start(self.batch).centre_at(z[:, 0]))
            )
            states[:, 0] = self.bound.start(self.batch).gap_slopes(z[:, 0]).inverse() @ along(centre)
        mask = self.batch.mask

        def emitted(bound: BoundModel) -> Family:
            return describe(bound.emit(z, self.batch.conditions))

        family = emitted(self.bound)
        weights = torch.where(mask, -1 / family.std, 0.0)
        readings = family.decorrelated(
            along(parameters.slopes(lambda own: weights * emitted(own).centre)), mask
        )
        if not self.bound.observation.varies or not torch.as_tensor(family.scale_information).any():
            return Shifts(states, readings)
        # Levels that vary have rows of their own, as in `Readings.slope`.
        by_level = -torch.as_tensor(family.scale_information).sqrt() * mask
        levels = along(parameters.slopes(lambda own: by_level * emitted(own).log_level))
        return Shifts(states, torch.cat([readings, levels], -2))

    def filter_for(self, slope: Tensor, first: Tensor) -> kernels.Filter:
        """With readings of this whitened `slope`, and this covariance of the `first` state."""
        parts = self.jacobian, self.noise.entries, slope, first, self.batch.lengths
        return kernels.Filter(*(part.numpy() for part in parts))
