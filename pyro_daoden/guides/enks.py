"""The ensemble Kalman smoother (Evensen and van Leeuwen, 2000), with perturbed observations."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from ..model.batch import Batch
from ..model.bound import Parts, draw, pinned
from ..model.distributions import OverSequences
from ..model.state_space import StateSpaceModel
from ..smoothing.modes import chunks
from .base import Guide

_BOUND = (
    30.0  # members are held within this many standard deviations, so that an unstable field cannot overflow
)


def gaspari_cohn(distance: Tensor) -> Tensor:
    """A compactly supported correlation function: 1 at 0, and 0 from 2 on."""
    r = distance.clamp(1e-9, 2)
    near = 1 + r**2 * (-5 / 3 + r * (5 / 8 + r * (1 / 2 - r / 4)))
    far = 4 - 2 / (3 * r) + r * (-5 + r * (5 / 3 + r * (5 / 8 + r * (r / 12 - 1 / 2))))
    return torch.where(r <= 1, near, far).clamp(min=0)


class Ensemble(OverSequences):
    """Draws are members of the smoother's ensemble. There is no density."""

    def __init__(self, guide: EnKSGuide, parts: Parts, batch: Batch) -> None:
        self.guide, self.parts, self.batch = guide, parts, batch
        super().__init__((len(batch), batch.steps, len(parts.loc)))

    def sample(self, sample_shape: Any = ()) -> Tensor:
        shape = self.shape(sample_shape)
        count = shape[:-3].numel()
        runs = [self.guide.run(self.parts, self.batch) for _ in range(math.ceil(count / self.guide.members))]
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
        if (
            localization is None
            and getattr(getattr(model.transition, "field", None), "radius", None) is not None
        ):
            localization = 5.0
        lag = math.ceil(5 * units.time_scale / units.dt) if lag is None else lag
        if members < 2 or inflation < 1 or lag < 0 or not (localization is None or localization > 0):
            raise ValueError("EnKSGuide needs members >= 2, inflation >= 1, lag >= 0 and localization > 0.")
        if localization is not None and len(units.channel_names) != model.state_dim:
            raise ValueError("Localization needs one channel per state, to know where each observation lies.")
        self.members, self.inflation, self.localization, self.lag = members, inflation, localization, lag

    def posteriors(self, each: list[Parts], batch: Batch, n_step: int) -> list[Ensemble]:
        if n_step != 1:
            raise ValueError("EnKSGuide smooths the one-step prior only. Use n_step=1.")
        return [Ensemble(self, parts, batch) for parts in each]

    def smooth(self, data: Any) -> Tensor:
        """The ensemble `(member, sequence, time, state)`."""
        return self.run(self.model.bind(self.parameter_values(data))[0][0], self.model.prepare(data))

    @torch.no_grad()
    def run(self, parts: Parts, batch: Batch) -> Tensor:
        """`smooth` for prepared inputs."""
        groups = chunks(batch, len(parts.loc), self.members)
        return torch.cat([self._run(parts, batch.select(rows)) for rows in groups], 1)

    def _taper(self, like: Tensor) -> Tensor | None:
        if self.localization is None:
            return None
        sites = torch.arange(len(like)).to(like)
        apart = (sites - sites[:, None]).abs()
        return gaspari_cohn(torch.minimum(apart, len(sites) - apart) / self.localization)

    def _innovations(self, parts: Parts, z: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        """Predicted readings' anomalies and perturbed innovations, whitened, `(sequence, channel, member)`."""
        if parts.stock_emission is not None and parts.emission.family == "lognormal":
            with pinned(parts.pins):
                centre, std, values = parts.emission.location(z), parts.emission.noise_std, values.log()
        else:
            emitted = parts.emit(z.unsqueeze(-2))
            centre, std = emitted.mean.squeeze(-2), emitted.stddev.squeeze(-2).square().mean(0).sqrt()
        seen, noise = values.isfinite(), torch.randn_like(centre)
        innovation = (values.nan_to_num() - centre) / std + noise - noise.mean(0)
        return ((centre - centre.mean(0)) / std * seen).permute(1, 2, 0), (innovation * seen).permute(1, 2, 0)

    def _run(self, parts: Parts, batch: Batch) -> Tensor:
        span, taper, members = batch.span(1), self._taper(parts.loc), self.members
        low, high = parts.loc - _BOUND * parts.scale, parts.loc + _BOUND * parts.scale
        path = parts.loc.new_empty(len(batch), batch.steps, len(parts.loc), members)
        z = parts.start().sample((members, len(batch))).to(parts.loc)
        for time in range(batch.steps):
            if time:
                moved = draw(parts.step(z, span.at(time - 1))).nan_to_num().clamp(low, high)
                z = torch.where(batch.active[:, time - 1, None], moved, z)
            rows = batch.mask[:, time].any(-1).nonzero()[:, 0]
            if self.inflation != 1:
                z[:, rows] = torch.lerp(z[:, rows].mean(0), z[:, rows], self.inflation)
            path[:, time] = z.permute(1, 2, 0)
            if len(rows) == 0:
                continue
            anomalies, innovation = self._innovations(parts, z[:, rows], batch.values[rows, time])
            gram = anomalies @ anomalies.mT / (members - 1)
            gram = gram if taper is None else gram * taper
            weights = torch.linalg.solve(gram + torch.eye(gram.shape[-1]).to(gram), innovation)
            window = slice(max(0, time - self.lag), time + 1)
            states = path[rows, window]
            cross = (states - states.mean(-1, keepdim=True)).flatten(1, 2) @ anomalies.mT / (members - 1)
            cross = cross if taper is None else cross * taper.repeat(states.shape[1], 1)
            path[rows, window] = states + (cross @ weights).view_as(states)
            z = path[:, time].permute(2, 0, 1).contiguous()
        return path.permute(3, 0, 1, 2)
