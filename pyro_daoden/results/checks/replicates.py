"""Checks that set the data beside replicates: around the smoothed states, and running freely."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import numpy as np
import torch
from scipy import special
from torch import Tensor

from ...long_run import occupancy_distance, spectral_distance
from ...model.bound import BoundModel
from ...model.families import describe, for_channels
from ...scores import FEWEST
from ..posterior import Draws
from ..predictive import drop_runaways, observe, readings_of, run_freely
from .findings import Finding

ALL_CHANNELS = -1
_RATIO = 1.3
_MOST_LOOPS = 4_000
_LONG_RUNS = 16
_DISTANCE = 0.2  # of spectra or occupancies, beyond that between two runs, from which on they look unlike


def _chance(misses: np.ndarray) -> float:
    """How likely a draw of `misses` has the other sign than their mean, with the tails extrapolated."""
    return float(2 * special.stdtr(len(misses) - 1, -abs(misses.mean()) / max(misses.std(ddof=1), 1e-12)))


def smoothed(draws: Draws, point_estimate: bool) -> Iterator[Finding]:
    """The mean size of the data's residuals over that of replicates of the same states."""
    batch = draws.batch

    def sizes(bound: BoundModel, z: Tensor) -> Tensor:
        noise = describe(bound.emit(z, batch.conditions))
        residuals = [
            noise.residual(x) / noise.std for x in (batch.values, observe(bound, z, batch.conditions))
        ]
        # At a state below zero, a log-normal replicate itself underflows.
        residuals[1] = for_channels(noise.logarithmic, torch.randn_like, residuals[1])
        return torch.stack([torch.where(batch.mask, r, 0.0).abs().sum((1, 2)) for r in residuals], 1)

    real, replicated = draws.each(sizes).cpu().double().numpy().swapaxes(0, 1)
    low = 0.0 if point_estimate else 1 / _RATIO  # a mode lies closer to the data than the true states do
    for channel in np.flatnonzero(batch.mask.sum((0, 1)).cpu().numpy() >= FEWEST).tolist():
        ratios = np.log(real[:, channel].clip(1e-30) / replicated[:, channel].clip(1e-30))
        yield Finding("residual size", channel, math.exp(ratios.mean()), low, _RATIO, _chance(ratios))


def _compare(channel: int, x: np.ndarray, sequence: np.ndarray, lag: int) -> Iterator[Finding]:
    """Row 0 of `x` `(1 + draw, value)` holds the data, and the others the replicates."""
    mean = np.nanmean(x, 1)
    offsets = (mean[0] - mean[1:]) / (x[0].std() or 1.0)
    yield Finding("free-run mean", channel, offsets.mean(), -0.3, 0.3, _chance(offsets))
    changes = (x[:, lag:] - x[:, :-lag])[:, sequence[lag:] == sequence[:-lag]]
    for check, deviations in (("free-run spread", x - mean[:, None]), ("free-run change", changes)):
        counts = (~np.isnan(deviations)).sum(1)
        # Absolute values, because heavy tails leave a variance at the mercy of one draw.
        size = (np.nansum(np.abs(deviations), 1) / counts.clip(1))[counts >= FEWEST]
        if len(size) > FEWEST and size.min() > 0:
            ratios = np.log(size[0] / size[1:])
            yield Finding(check, channel, math.exp(ratios.mean()), 1 / _RATIO, _RATIO, _chance(ratios))


def _long_run(check: str, distance: Callable[..., float], data: np.ndarray, runs: np.ndarray) -> Finding:
    """How much further each of the `runs` lies from its row of the `data` than from another run."""
    others = np.roll(runs, 1, 0)
    excess = np.array(
        [distance(run, own) - distance(run, other) for run, own, other in zip(runs, data, others)]
    )
    return Finding(check, ALL_CHANNELS, excess.mean(), -1.0, _DISTANCE, _chance(excess))


@torch.no_grad()
def free_running(central: BoundModel, draws: Draws, memory: float, stochastic: bool) -> Iterator[Finding]:
    """Runs from each draw's first state, with the data's gaps. Changes are taken over `memory` steps."""
    batch = draws.batch
    # Each set of parameters takes its own loop over time. Long records pin them down, so one set will do.
    if len(draws.groups) * batch.steps > _MOST_LOOPS:
        draws = draws._replace(groups=[(slice(None), central)])
    path = drop_runaways(
        central, draws.each(lambda bound, z: run_freely(bound, z[:, :, 0], batch, stochastic))
    )
    lost = path[:, :, -1, 0].isnan()
    count, runs = int(lost.sum()), lost.numel()
    p = special.bdtr(runs - count, runs, 0.99)  # against one run in a hundred
    yield Finding("free-run divergence", ALL_CHANNELS, count / runs, 0.0, 0.05, p)
    values = torch.cat([batch.values[None], readings_of(draws._replace(z=path))])
    # A run that crosses zero is not infinitely far.
    least = batch.values.nan_to_num(torch.inf).amin((0, 1)) / 10
    logarithmic = describe(central.emit(central.loc, None)).logarithmic
    values = for_channels(logarithmic, lambda own: own.maximum(least).log(), values)
    x, mask = values.cpu().double().numpy(), batch.mask.cpu().numpy()
    whole = np.flatnonzero(~lost.any(1).cpu().numpy())[:_LONG_RUNS]
    if len(whole) > FEWEST and batch.steps > FEWEST:
        readings = np.where(mask, x, np.nan)
        yield _long_run("free-run spectrum", spectral_distance, readings[0 * whole], readings[1 + whole])
        inside = (torch.arange(batch.steps) < batch.lengths.cpu()[:, None]).numpy()
        smoothed, free = (z.cpu().numpy()[whole][:, inside, : central.units.shown] for z in (draws.z, path))
        yield _long_run("free-run occupancy", occupancy_distance, smoothed, free)
    for channel in range(mask.shape[-1]):
        seen = mask[..., channel]
        own = x[..., channel][:, seen]
        own = own[(~np.isnan(own)).sum(1) >= max(FEWEST, seen.sum() / 2)]
        if len(own) > FEWEST:
            lag = max(1, round(memory * seen.sum() / int(batch.lengths.sum())))
            yield from _compare(channel, own, seen.nonzero()[0], lag)
