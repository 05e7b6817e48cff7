"""Simulate a fitted system, and measure its Lyapunov exponents."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
import xarray as xr
from pyro import poutine
from torch import Tensor

from ..arguments import check_count
from ..data.arrays import numeric
from ..data.span import Span
from .posterior import Posterior
from .rollout import in_range, report_divergence, rollout

_NUDGE = 1e-7


def _states(posterior: Posterior, z0: Any) -> Tensor:
    states = posterior.model.state_dim
    z = torch.tensor(np.atleast_2d(numeric(z0, "z0")))
    if z.dim() != 2 or z.shape[1] != states or not z.isfinite().all():
        raise ValueError(
            f"z0 must be finite and of shape (sequence, {states}), but has shape {tuple(z.shape)}."
        )
    return z


def control_span(posterior: Posterior, dt: Tensor, controls: Any) -> Span:
    """Steps `dt` `(sequence, step)` under the user's `controls`, whose row k holds during step k."""
    names = posterior.model.units.control_names
    if bool(names) != (controls is not None):
        raise ValueError(
            f"The model is driven by {names}: pass controls= with one row per step."
            if names
            else "The model has no controls, so controls= cannot be used."
        )
    inputs = dt.new_empty(0) if controls is None else torch.tensor(numeric(controls, "controls")).to(dt)
    inputs = inputs[:, None] if inputs.dim() == 1 and len(names) == 1 else inputs
    try:
        inputs = inputs.expand(*dt.shape, len(names))
    except RuntimeError:
        raise ValueError(
            f"controls has shape {tuple(inputs.shape)}; expected {(*dt.shape, len(names))}."
        ) from None
    if not inputs.isfinite().all():
        raise ValueError("controls holds NaN or infinity. They must be known at every step.")
    return Span(dt.unsqueeze(-1), inputs.unsqueeze(-2))


def simulate(posterior: Posterior, z0: Any, steps: int, stochastic: bool, controls: Any) -> xr.DataArray:
    """See `Fit.simulate`."""
    check_count("steps", steps)
    bound, units = posterior.bound, posterior.model.units
    z = _states(posterior, z0).to(bound.loc)
    with poutine.block():
        path = rollout(
            bound, z, control_span(posterior, z.new_full((len(z), steps), units.dt), controls), stochastic
        )
    report_divergence(path)
    coords = {
        "sequence": np.arange(len(z)),
        "time": units.dt * np.arange(1, steps + 1),
        "state": units.state_names,
    }
    return xr.DataArray(path.cpu().numpy(), dims=list(coords), coords=coords)


@torch.no_grad()
def lyapunov(posterior: Posterior, z0: Any, steps: int, count: int | None, controls: Any) -> xr.DataArray:
    """Benettin's method: follow nearby trajectories, and re-orthonormalise their offsets now and then."""
    states, units = posterior.model.state_dim, posterior.model.units
    count = states if count is None else count
    check_count("steps", steps)
    check_count("count", count)
    if count > states:
        raise ValueError(f"There are only {states} exponents, not {count}.")
    with poutine.block():
        bound, z = posterior.bound.double(), _states(posterior, z0).double()
        advance = bound.forecaster(control_span(posterior, z.new_full((len(z), 1), units.dt), controls).at(0))
        # Often enough that the most contracting direction stays above rounding.
        interval = max(1, min(10, round(units.time_scale / units.dt / 3)))
        frame = torch.randn(states, count, generator=torch.Generator().manual_seed(0)).double()
        frame, growth = torch.linalg.qr(frame)[0].expand(len(z), -1, -1), z.new_zeros(len(z), count)
        settling, alive = min(500, steps // 10) // interval, torch.ones(len(z), dtype=torch.bool)
        rounds = max(1, steps // interval)
        for number in range(settling + rounds):
            cloud = torch.cat([z[None], z + _NUDGE * bound.scale * frame.permute(2, 0, 1)])
            for _ in range(interval):
                cloud = advance(cloud)
            alive &= in_range(bound, cloud[0])
            z = torch.where(alive[:, None], cloud[0], bound.loc)
            frame, stretch = torch.linalg.qr(
                ((cloud[1:] - cloud[0]) / bound.scale / _NUDGE).permute(1, 2, 0).nan_to_num(0, 0, 0)
            )
            if number >= settling:
                growth += stretch.diagonal(dim1=1, dim2=2).abs().log()
    exponents = torch.where(alive[:, None], growth / (rounds * interval * units.dt), torch.nan)
    report_divergence(exponents[:, None], timed=False)
    coords = {"sequence": np.arange(len(z)), "exponent": np.arange(1, count + 1)}
    return xr.DataArray(exponents.numpy(), dims=list(coords), coords=coords)
