"""Stretch forecasts about their median, until nine in ten values of a backtest would have been inside.

This is conformal prediction, with a factor for each channel and horizon.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy import special
from torch import Tensor
from torch.distributions import constraints, transform_to

from .rolling import Rolled

LEVEL = 0.9
FEWEST_DRAWS = 40  # to have a median to stretch about
_BY_CHANCE = 0.05  # of so few values inside; the quantile of a handful would widen intervals that hold


def _quantiles(draws: Tensor) -> Tensor:
    """The two ends of the central interval, with the median between them. NaN draws do not count."""
    ordered, alive = draws.sort(0).values, (~draws.isnan()).sum(0)
    shares = torch.tensor([1 - LEVEL, 1, 1 + LEVEL]).view(3, *[1] * alive.dim()) / 2
    places = (shares * (alive + 1) - 1).clamp(min=0).minimum((alive - 1).clamp(min=0))
    below, above = (ordered.gather(0, own.long()) for own in (places.floor(), places.ceil()))
    return below.lerp(above, places.frac().to(below))


@dataclass(frozen=True)
class Scale:
    """The one on which readings are stretched, so that they stay possible ones."""

    support: constraints.Constraint

    def _bound(self, name: str, default: float) -> Tensor:
        return torch.as_tensor(getattr(self.support, name, default))

    def _by_channel(self, method: Callable[[Scale, Tensor], Tensor], x: Tensor) -> Tensor:
        supports = vars(self.support)["cseq"]
        return torch.stack([method(Scale(own), column) for own, column in zip(supports, x.unbind(-1))], -1)

    def free(self, x: Tensor) -> Tensor:
        """Counts have their roots taken."""
        if isinstance(self.support, constraints.cat):
            return self._by_channel(Scale.free, x)
        if self.support.is_discrete:
            return (x - self._bound("lower_bound", 0).to(x)).sqrt()
        return transform_to(self.support).inv(x)

    def back(self, free: Tensor) -> Tensor:
        """The inverse of `free`."""
        if isinstance(self.support, constraints.cat):
            return self._by_channel(Scale.back, free)
        if self.support.is_discrete:
            most = self._bound("upper_bound", 1 if self.support is constraints.boolean else math.inf)
            counts = free.clamp(min=0).square().round() + self._bound("lower_bound", 0).to(free)
            return counts.minimum(most.to(free))
        return transform_to(self.support)(free)


@dataclass(frozen=True)
class Widening:
    """The `factors` `(horizon, channel)` at the `elapsed` times. Between those they are interpolated."""

    elapsed: np.ndarray
    factors: np.ndarray
    scale: Scale

    @classmethod
    def learned(cls, rolled: Rolled, scale: Scale) -> Widening:
        """The least factors under which these forecasts hold their values, or 1 where they may do so already."""
        low, median, high = _quantiles(scale.free(rolled.draws.double()))
        error = scale.free(rolled.values.double()) - median
        needed = (error / torch.where(error > 0, high - median, low - median)).numpy()
        factors = np.ones(needed.shape[1:])
        for place in np.ndindex(factors.shape):
            own = needed[:, *place][np.isfinite(needed[:, *place])]
            if len(own) and special.bdtr(int((own <= 1).sum()), len(own), LEVEL) < _BY_CHANCE:
                factors[place] = np.quantile(own, LEVEL, method="weibull")
        scored = ~rolled.values.isnan().all(-1)
        elapsed = rolled.elapsed.where(scored, torch.nan).nanmedian(0).values.numpy()
        return cls(elapsed[~np.isnan(elapsed)], factors[~np.isnan(elapsed)], scale)

    def __call__(self, draws: Tensor, elapsed: Tensor) -> Tensor:
        """`(draw, sequence, time, channel)`, which lie the times `elapsed` `(sequence, time)` after their origins."""
        at, known = (np.log(times.clip(1e-300)) for times in (elapsed.cpu().numpy(), self.elapsed))
        logs = np.stack([np.interp(at, known, np.log(own)) for own in self.factors.T], -1)
        free = self.scale.free(draws)
        median = free.nanmedian(0).values
        return self.scale.back(median + torch.from_numpy(logs).to(free).exp() * (free - median))
