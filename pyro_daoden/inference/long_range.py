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
from ..data.observations import Observations, view
from ..guides import messages
from ..model.families import describe
from ..model.rollout import rollout
from ..seeding import seeded
from .refinement.problem import spaced_rows
from .svi import CHECK_EVERY, Variational

_SHORT_SHARE = 0.25  # of the steps, which see short pieces
_KNOWN_SHARE = 0.25  # of a held-out window, from which the rest is forecast
# Readings whose errors persist repeat each other, and so count for less. Under more, the guide would ignore them.
_MOST_DISCOUNT = 5.0
_BATCH_ROWS = 2800
_DRAWS, _HORIZONS, _MOST_WINDOWS = 16, 8, 64


def steps(data: Observations) -> int:
    """Half of them hold the noise. With more, a network learns a short record by heart."""
    return int(np.clip(int(data.lengths.sum()) // 30, 1800, 2800))


def batch_size(pieces: Observations) -> int:
    """Half the usual one, since a network's step is costly and gains little from more."""
    return min(len(pieces), int(np.clip(_BATCH_ROWS // pieces.shape[1], 2, max(8, 400 // pieces.shape[1]))))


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

    def with_free_noise(self) -> LongRange:
        """The loop that follows this one."""
        schedule = replace(self.schedule, anneal=0, trained=True)
        parts = self.model, self.guide, self.objective, self.train, self.held_out
        return LongRange(*parts, schedule, self.seed, self.processes, holding=False)

    def _pieces(self) -> tuple[Observations, float]:
        """Now and then short ones, from which the guide learns to infer a state from a few readings."""
        longest = self.train.shape[1]
        if self.model.has_priors or not self.guide.amortised or torch.rand(()) > _SHORT_SHARE:
            return super()._pieces()
        length = max(2, int(longest ** float(torch.rand(()))))
        lengths = self.train.lengths.clamp(max=length)
        room = (self.train.lengths - lengths + 1) * self._starts_anywhere
        starts = (torch.rand(len(lengths)) * room).long()
        pieces = view(self.train, np.arange(len(lengths)), starts.numpy(), lengths.numpy())
        return pieces, self.per_sequence * float(lengths.sum() / self.train.lengths.sum())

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
            z = rollout(bound, first[:, :, -1], future.span(1), stochastic=True)[:, :, ahead]
            draws = bound.emit(z.nan_to_num()).sample()
        values = future.values[:, 1:][:, ahead]
        units = bound.units
        errors = (units.readings(draws) - units.readings(values)) / units.input_scale[: values.shape[-1]]
        crps = torch.from_numpy(scores.crps(errors.double().cpu().numpy()))
        means = crps.masked_fill(values.isnan().cpu(), torch.nan).nanmean((1, 2))
        return means[~means.isnan()].log() if not means.isnan().all() else means.new_zeros(1)

    @torch.no_grad()
    def discount(self) -> float:
        """How many readings tell as much as one with an independent error, by the residuals' autocorrelation."""
        if not self.guide.amortised:
            return 1.0
        batch = self.model.prepare(self.train[spaced_rows(self.train, min(len(self.train), _DRAWS))])
        bound = self.guide.central()
        with poutine.block():
            z = bound.standard(self.guide.posteriors([bound], batch, 1)[0].mean_path())
        # What a shift of the states could remove is the lag under a held noise, and no error of the readings.
        information, score = messages.of_readings(bound, batch, z)
        shift = torch.linalg.solve(information + torch.eye(z.shape[-1]).to(z), score)
        family = describe(bound.emit(bound.natural(torch.stack([z, z + shift]))))
        whole, rest = family.residual(batch.values) / family.std
        products = (rest[:, 1:] * rest[:, :-1]).nanmean()
        correlation = float((products / whole.square().nanmean()).nan_to_num(0).clamp(0, 1))
        return (
            min((1 + correlation) / (1 - correlation), _MOST_DISCOUNT) if correlation < 1 else _MOST_DISCOUNT
        )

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
