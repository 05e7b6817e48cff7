"""SVI for a network with latent states, judged by its forecasts many steps ahead. `model.latent` says why."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from pyro import poutine
from torch import Tensor

from .. import scores
from ..data.observations import Observations, thinned, view
from ..guides import messages
from ..model.families import describe
from ..model.latent import thinning
from ..model.rollout import rollout
from ..model.units import Units
from ..seeding import seeded
from .plan import LATENT_ROWS
from .refinement.problem import spaced_rows
from .svi import CHECK_EVERY, Variational

_SHORT_SHARE = 0.25  # of the steps, which see short pieces
_KNOWN_SHARE = 0.25  # of a held-out window, from which the rest is forecast
_MOST_DISCOUNT = 5.0  # for errors that no path removes; under more, a young field's states lose their noise
_LAG_POWER = 2 / 3  # of the lag's persistence, at the most; beyond that, the gradient's noise undoes the gain
_FREE_STEPS = 900  # in which the noise reaches its own level
_BATCH_ROWS = 2800
_DRAWS, _HORIZONS, _MOST_WINDOWS = 16, 8, 32


def steps(data: Observations) -> int:
    """Of both stages. With more, a network learns a short record by heart."""
    return _FREE_STEPS + int(np.clip(int(data.lengths.sum()) // 70, 900, 1400))


def held_steps(total: int) -> int:
    """Those of the `total` that hold the noise: at least half."""
    return total - min(total // 2, _FREE_STEPS)


def batch_size(pieces: Observations, units: Units) -> int:
    """Half the usual one, since a network's step is costly and gains little from more."""
    rows = math.ceil(pieces.shape[1] / _kept_every(pieces.shape[1], units))
    return min(len(pieces), int(np.clip(_BATCH_ROWS // rows, 2, max(8, 400 // rows))))


def _kept_every(length: int, units: Units) -> int:
    """So many rows of a long window count as one. Timing is learned from several cycles, and not from more rows."""
    return min(math.ceil(length / LATENT_ROWS), thinning(units))


def _persistence(part: Tensor, whole: Tensor) -> float:
    """(1 + ρ) / (1 − ρ) steps, where ρ is what this `part` adds to the autocorrelation of the `whole` errors."""
    correlation = (part[:, 1:] * part[:, :-1]).nanmean() / whole.square().nanmean()
    longest = 1 - 2 / (whole.shape[1] + 1)  # no error can be seen to last longer than its window
    correlation = correlation.nan_to_num(0).clamp(0, longest)
    return float((1 + correlation) / (1 - correlation))


class LongRange(Variational):
    """While it is `holding` the noise low, and afterwards."""

    # The held-out losses are logarithms. Few sequences decide them, so they scatter widely from check to check.
    margin = 0.1

    def __init__(self, *arguments: Any, holding: bool) -> None:
        super().__init__(*arguments)
        self.holding = holding
        self._decayed += [
            own for own in self.model.part("transition").field.parameters() if own.requires_grad
        ]
        self._starts_anywhere = self.guide.central().starts_anywhere
        self._every = 1

    def with_free_noise(self) -> LongRange:
        """The loop that follows this one."""
        steps = min(self.schedule.steps, _FREE_STEPS)
        schedule = replace(self.schedule, steps=steps, anneal=0, trained=True)
        parts = self.model, self.guide, self.objective, self.train, self.held_out
        return LongRange(*parts, schedule, self.seed, self.processes, holding=False)

    def _pieces(self) -> tuple[Observations, float]:
        """Now and then short ones, from which the guide learns to infer a state from a few readings."""
        pieces, values = super()._pieces()
        if not self.guide.amortised:
            return pieces, values
        if not self.model.has_priors and torch.rand(()) < _SHORT_SHARE:
            length = max(2, int(self.train.shape[1] ** float(torch.rand(()))))
            lengths = self.train.lengths.clamp(max=length)
            room = (self.train.lengths - lengths + 1) * self._starts_anywhere
            starts = (torch.rand(len(lengths)) * room).long()
            pieces = view(self.train, np.arange(len(lengths)), starts.numpy(), lengths.numpy())
            values *= float(lengths.sum() / self.train.lengths.sum())
        self._every = _kept_every(pieces.shape[1], self.model.part("units"))
        return pieces, values / self._every

    def _loss(self, objective: Any, batch: Observations, **options: Any) -> Tensor:
        return super()._loss(objective, thinned(batch, self._every), **options)

    @torch.no_grad()
    def _held_out_losses(self) -> Tensor:
        """The logarithm of each window's CRPS, in standard deviations of the channels."""
        assert self.held_out is not None
        windows = self.held_out[:: math.ceil(len(self.held_out) / _MOST_WINDOWS)]
        known = math.ceil(_KNOWN_SHARE * windows.shape[1])
        batch, bound = self.model.prepare(windows), self.guide.central()
        with poutine.block(), seeded(self.seed, 2):  # the same noise each time, so that checks compare
            first = self.guide.posteriors([bound], self.model.prepare(windows[:, :known]), 1)[0].sample(
                (_DRAWS,)
            )
            future = batch.window(known - 1, batch.steps)
            ahead = slice(None, None, math.ceil(future.steps / _HORIZONS))
            conditions = future.conditions.apply(lambda part: part[:, 1:][:, ahead])
            z = rollout(bound, first[:, :, -1], future.span(1), stochastic=True)[:, :, ahead]
            draws = bound.emit(z.nan_to_num(), conditions).sample()
        values = future.values[:, 1:][:, ahead]
        units = bound.units
        errors = (units.readings(draws) - units.readings(values)) / units.input_scale[: values.shape[-1]]
        crps = torch.from_numpy(scores.crps(errors.double().cpu().numpy()))
        means = crps.masked_fill(values.isnan().cpu(), torch.nan).nanmean((1, 2))
        return means[~means.isnan()].log() if not means.isnan().all() else means.new_zeros(1)

    @torch.no_grad()
    def _errors(self) -> tuple[Tensor, Tensor]:
        """The readings' standardised errors around the guide's path, and the part that no other path could remove."""
        batch = self.model.prepare(self.train[spaced_rows(self.train, min(len(self.train), _DRAWS))])
        bound = self.guide.central()
        with poutine.block():
            z = bound.standard(self.guide.posteriors([bound], batch, 1)[0].mean_path())
        information, score = messages.of_readings(bound, batch, z)
        shift = torch.linalg.solve(information + torch.eye(z.shape[-1]).to(z), score)
        family = describe(bound.emit(bound.natural(torch.stack([z, z + shift])), batch.conditions))
        whole, rest = family.residual(batch.values) / family.std
        return whole, rest

    def discount(self) -> float:
        """How many readings tell as much as one with an independent error. The ELBO's KL term gets this weight.

        Under a held noise, the path also lags behind the readings. That is counted in by degrees, so that the field
        learns the shapes first, and then their timing.
        """
        if not self.guide.amortised:
            return 1.0
        whole, rest = self._errors()
        power = min(_LAG_POWER, self.state["step"] / self.state["end"]) if self.holding else 0.0
        return max(min(_persistence(rest, whole), _MOST_DISCOUNT), _persistence(whole, whole) ** power)

    def _kl_weight(self) -> float:
        if self.state["step"] % CHECK_EVERY == 0:
            self.state["discount"] = self.discount()
        return super()._kl_weight() * self.state["discount"]

    def _check(self) -> float:
        """A noise that is still on its way is no estimate, so only its end is set against the held one."""
        if self.holding or self.state["best"] is None:
            return super()._check()
        return float(self._held_out_losses().mean())

    def step(self) -> dict[str, float]:
        if self.holding:
            self.model.hold_noise()
        elif self.state["step"] == 0 and self.held_out is not None:
            self._check()
        return super().step()
