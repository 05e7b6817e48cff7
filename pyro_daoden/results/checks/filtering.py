"""One-step-ahead predictions from an ensemble Kalman filter, whatever the guide.

Each value is ranked among the members' replicates before it updates them, so nothing sees the future.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import LogNormal, StudentT

from ...guides.enks import gaspari_cohn
from ...model.batch import Batch
from ...model.bound import Parts, draw
from ..predictive import ranks

MEMBERS = 200
_BOUND = 30.0  # standard deviations; an unstable field must not overflow
_OUTLIER = 3.0
_ROUNDS = 10
_REACH = 10.0  # the half-width of the taper on a ring, in sites


class Innovations(NamedTuple):
    """`ranks` `(sequence, time, channel)` are NaN where missing. `states` are the standardised forecasts."""

    ranks: Tensor
    states: Tensor


class Noise(NamedTuple):
    """An emission as `centre + std · noise`, after taking logarithms if it is `logarithmic`."""

    centre: Tensor
    std: Tensor
    logarithmic: bool
    heavy: bool

    @classmethod
    def at(cls, parts: Parts, z: Tensor) -> Noise:
        """The emission at the states `z`."""
        emitted = parts.emit(z)
        if isinstance(emitted, LogNormal | StudentT):
            return cls(
                emitted.loc, emitted.scale, isinstance(emitted, LogNormal), isinstance(emitted, StudentT)
            )
        return cls(emitted.mean, emitted.stddev, False, False)

    def linear(self, values: Tensor) -> Tensor:
        """`values` on the scale where the noise adds."""
        return values.log() if self.logarithmic else values


def _taper(parts: Parts, channels: int) -> Tensor | None:
    """On a ring, distant sites correlate only by the chance of a finite ensemble."""
    if getattr(getattr(parts.transition, "field", None), "radius", None) is None or channels != len(
        parts.loc
    ):
        return None
    sites = torch.arange(channels).to(parts.loc)
    apart = (sites - sites[:, None]).abs()
    return gaspari_cohn(torch.minimum(apart, channels - apart) / min(_REACH, channels / 4))


def _assimilate(parts: Parts, z: Tensor, values: Tensor, taper: Tensor | None) -> Tensor:
    """The members `(member, sequence, state)` after seeing `values`.

    One linear update cannot cross a curved emission from far away, and a model without process noise
    would never recover. So the likelihood enters in shares, each of which about halves the spread.
    """
    stock = parts.stock_emission
    straight = stock is not None and stock.family != "lognormal" and not callable(stock.operator)
    left = z.new_ones(len(values), 1)
    for rounds_left in reversed(range(1 if straight else _ROUNDS)):
        noise = Noise.at(parts, z)
        if noise.logarithmic:  # members near or below zero must not dominate the covariances
            floor = torch.fmin(values.log(), noise.centre.median(0).values) - 1 - 3 * noise.std
            noise, shocks = (
                noise._replace(centre=noise.centre.maximum(floor)),
                torch.randn_like(floor) * noise.std,
            )
        else:
            shocks = parts.emit(z).sample().to(z) - noise.centre
        excess = (noise.centre.var(0) / noise.std.square().mean(0)).masked_fill(values.isnan(), 0)
        share = torch.fmin(left, 3 / excess.amax(-1, keepdim=True)) if rounds_left else left
        widening = share.clamp(min=1e-20).rsqrt()
        updated = _update(noise._replace(std=noise.std * widening), z, shocks * widening, values, taper)
        z, left = torch.where(updated.isfinite(), updated, z), left - share
        if not left.any():
            break
    return z


def _update(noise: Noise, z: Tensor, shocks: Tensor, values: Tensor, taper: Tensor | None) -> Tensor:
    """One Kalman update, with observations perturbed by `shocks`."""
    seen, std = ~values.isnan(), noise.std.square().mean(0).sqrt().clamp(min=1e-30)
    miss = noise.linear(values) - noise.centre
    if noise.heavy:  # an outlier counts as a noisier reading
        surprise = miss.mean(0).abs() / (std.square() + miss.var(0)).sqrt()
        widening = (surprise / _OUTLIER).nan_to_num().clamp(min=1)
        std, shocks = std * widening * 2**0.5, shocks * widening
    anomalies = ((noise.centre - noise.centre.mean(0)) / std * seen).permute(1, 2, 0).double()
    innovations = ((miss - shocks + shocks.mean(0)) / std).nan_to_num().permute(1, 2, 0).double()
    gram = anomalies @ anomalies.mT / (len(z) - 1)
    cross = (z - z.mean(0)).permute(1, 2, 0).double() @ anomalies.mT / (len(z) - 1)
    if taper is not None:
        gram, cross = gram * taper, cross * taper
    gain = torch.linalg.solve_ex(gram + torch.eye(gram.shape[-1]).to(gram), cross, left=False).result
    return z + (gain @ innovations).permute(2, 0, 1).to(z)


@torch.no_grad()
def innovations(parts: Parts, batch: Batch) -> Innovations:
    """Filter `batch` forward."""
    span, taper = batch.span(1), _taper(parts, batch.values.shape[-1])
    low, high = parts.loc - _BOUND * parts.scale, parts.loc + _BOUND * parts.scale
    z = parts.start().sample((MEMBERS, len(batch))).to(parts.loc)
    found, states = torch.full_like(batch.values, torch.nan), []
    for time in range(batch.steps):
        if time:
            z = draw(parts.step(z, span.at(time - 1)))
            z = torch.where(z.isfinite(), z, parts.loc).clamp(low, high)
        states.append(z.mean(0))
        rows = batch.mask[:, time].any(-1).nonzero()[:, 0]
        if len(rows):
            members, values = z[:, rows], batch.values[rows, time]
            found[rows, time] = ranks(parts.emit(members).sample().to(z), values)
            z[:, rows] = _assimilate(parts, members, values, taper)
    return Innovations(found, (torch.stack(states, 1) - parts.loc) / parts.scale)
