"""The ensemble Kalman smoother (Evensen and van Leeuwen, 2000), with perturbed observations."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from ..model.batch import Batch, chunks
from ..model.bound import BoundModel
from ..model.distributions import OverSequences
from ..model.fields import ring_radius
from ..smoothing.ensemble import advance, assimilate, ring_taper
from ..state_space import StateSpaceModel
from .base import Guide


class Ensemble(OverSequences):
    """Draws are members of the smoother's ensemble. There is no density."""

    def __init__(self, guide: EnKSGuide, bound: BoundModel, batch: Batch) -> None:
        self.guide, self.bound, self.batch = guide, bound, batch
        super().__init__((len(batch), batch.steps, len(bound.loc)))

    def sample(self, sample_shape: Any = ()) -> Tensor:
        shape = self.shape(sample_shape)
        count = shape[:-3].numel()
        runs = [self.guide.run(self.bound, self.batch) for _ in range(math.ceil(count / self.guide.members))]
        return torch.cat(runs)[:count].reshape(shape)

    def log_prob(self, value: Tensor) -> Tensor:
        raise ValueError(
            "An ensemble has no density, so EnKSGuide serves Predictive and reconstruct but no bound. "
            'Train with fit(method="enks"), and use LaplaceGuide for the evidence.'
        )


class EnKSGuide(Guide):
    """An ensemble Kalman smoother for any `StateSpaceModel`. It has no parameters.

    Args:
        model: the model to smooth.
        members: the ensemble's size.
        inflation: the factor on the forecast's spread at each step with an observation.
        localization: the half-width of a Gaspari–Cohn taper, in sites on a ring, for a state with one
            channel per site. By default 5 for a convolutional field, and none otherwise.
        lag: how many earlier steps an observation updates; by default five of the data's time scales.
    """

    has_density = False

    def __init__(
        self,
        model: StateSpaceModel,
        *,
        members: int = 50,
        inflation: float = 1.0,
        localization: float | None = None,
        lag: int | None = None,
    ) -> None:
        super().__init__(model)
        units = model.units
        if localization is None and ring_radius(model.transition) is not None:
            localization = 5.0
        lag = math.ceil(5 * units.time_scale / units.dt) if lag is None else lag
        if members < 2 or inflation < 1 or lag < 0 or not (localization is None or localization > 0):
            raise ValueError("EnKSGuide needs members >= 2, inflation >= 1, lag >= 0 and localization > 0.")
        if localization is not None and len(units.channel_names) != model.state_dim:
            raise ValueError("Localization needs one channel per state, to know where each observation lies.")
        self.members, self.inflation, self.localization, self.lag = members, inflation, localization, lag

    def posteriors(self, each: list[BoundModel], batch: Batch, n_step: int) -> list[Ensemble]:
        if n_step != 1:
            raise ValueError("EnKSGuide smooths the one-step prior only. Use n_step=1.")
        return [Ensemble(self, bound, batch) for bound in each]

    def smooth(self, data: Any) -> Tensor:
        """The ensemble `(member, sequence, time, state)`."""
        bound = self.model.bind(self.parameter_values(data))[0][0]
        return bound.to_values(self.run(bound, self.model.prepare(data)))

    @torch.no_grad()
    def run(self, bound: BoundModel, batch: Batch) -> Tensor:
        """`smooth` for prepared inputs."""
        groups = chunks(batch, len(bound.loc), self.members)
        return torch.cat([self._run(bound, batch.select(rows)) for rows in groups], 1)

    def _run(self, bound: BoundModel, batch: Batch) -> Tensor:
        span, taper = (
            batch.span(1),
            None if self.localization is None else ring_taper(bound, self.localization),
        )
        path = bound.loc.new_empty(len(batch), batch.steps, len(bound.loc), self.members)
        z = bound.first_states([self.members], batch)
        for time in range(batch.steps):
            if time:
                z = torch.where(
                    batch.active[:, time - 1, None], advance(bound.stepwise(), z, span.at(time - 1)), z
                )
            rows = batch.mask[:, time].any(-1).nonzero()[:, 0]
            if self.inflation != 1:
                z[:, rows] = torch.lerp(z[:, rows].mean(0), z[:, rows], self.inflation)
            path[:, time] = z.permute(1, 2, 0)
            if len(rows):
                window = slice(max(0, time - self.lag), time + 1)
                path[rows, window] = assimilate(
                    bound,
                    path[rows, window],
                    batch.values[rows, time],
                    batch.conditions.at(rows, time),
                    taper,
                )
                z = path[:, time].permute(2, 0, 1).contiguous()
        return path.permute(3, 0, 1, 2)
