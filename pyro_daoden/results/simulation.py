"""Simulate a fitted system, and measure its Lyapunov exponents."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
import xarray as xr
from pyro import poutine
from torch import Tensor
from torch.nn.functional import pad

from ..arguments import check_count
from ..data import interpolation
from ..data.arrays import numeric, refuse_gradients
from ..data.span import Span
from ..memory import check_memory
from ..model.fields import is_timed
from ..model.ode.values import as_number
from ..model.positive import to_states
from ..model.rollout import in_range, rollout
from .between import fill_in, finer_times
from .posterior import Posterior
from .rollout import report_divergence
from .what_if import WhatIf

_NUDGE = 1e-7
STEP_BYTES = 64  # for each step of a sequence: its time, its length, and where it lies


def _states(posterior: Posterior, z0: Any) -> Tensor:
    """The model's states for the user's. Effects of zero give `PerSequence` parameters their population values."""
    states = posterior.model.units.shown
    z = torch.tensor(np.atleast_2d(numeric(z0, "z0")))
    if z.dim() != 2 or z.shape[1] != states or not z.isfinite().all():
        raise ValueError(
            f"z0 must be finite and of shape (sequence, {states}), but has shape {tuple(z.shape)}."
        )
    units = posterior.model.units
    for state in units.positive:
        if (z[:, state] < 0).any():
            raise ValueError(f"{units.state_names[state]!r} is a positive state, but z0 has it below zero.")
    return pad(to_states(z, units.positive), (0, units.still))


def given_controls(posterior: Posterior, controls: Any, sequences: int, rows: int) -> Tensor:
    """The user's `controls`, checked, as `(sequence, row, control)`."""
    refuse_gradients(controls=controls)
    names = posterior.model.units.control_names
    if bool(names) != (controls is not None):
        raise ValueError(
            f"The model is driven by {names}: pass controls= with one row per step."
            if names
            else "The model has no controls, so controls= cannot be used."
        )
    inputs = torch.tensor(numeric([] if controls is None else controls, "controls")).double()
    inputs = inputs[:, None] if inputs.dim() == 1 and len(names) == 1 else inputs
    try:
        inputs = inputs.expand(sequences, rows, len(names))
    except RuntimeError:
        raise ValueError(
            f"controls has shape {tuple(inputs.shape)}; expected {(sequences, rows, len(names))}."
        ) from None
    if not inputs.isfinite().all():
        raise ValueError("controls holds NaN or infinity. They must be known at every step.")
    return inputs


def span_through(times: Tensor, controls: Tensor, kind: interpolation.Interpolation) -> Span:
    """The steps between `times` `(sequence, time)`, with `controls` at those times and this `kind` of interpolation."""
    bends = interpolation.bends(kind, times.numpy(), controls.numpy(), np.full(len(times), times.shape[1]))
    return Span.over(times, controls, torch.from_numpy(bends))


def _regular_span(posterior: Posterior, sequences: int, steps: int, controls: Any, t0: float) -> Span:
    """Row k of `controls` is that at the start of step k + 1. A missing row for the end is extrapolated."""
    units, shape = posterior.model.units, np.shape(controls)
    rows = shape[-2] if len(shape) > 1 else shape[0] if shape and len(units.control_names) == 1 else steps
    complete = units.interpolation != "hold" and rows == steps + 1
    inputs = given_controls(posterior, controls, sequences, steps + complete)
    if not complete:
        inputs = torch.cat([inputs, 2 * inputs[:, -1:] - inputs[:, max(0, steps - 2), None]], 1)
    times = t0 + units.dt * torch.arange(steps + 1).double().expand(sequences, -1)
    span = span_through(times, inputs, units.interpolation)
    span.dt = torch.full_like(span.dt, units.dt)  # without the rounding of the times
    return span


@torch.no_grad()
def simulate(
    posterior: Posterior,
    z0: Any,
    steps: int,
    stochastic: bool,
    controls: Any,
    t0: float,
    between: int = 0,
    params: Any = None,
) -> xr.DataArray:
    """See `Fit.simulate`. Each interval from the first step on gets so many times `between`."""
    check_count("steps", steps)
    if as_number(t0) is None:
        raise ValueError(f"t0 must be one finite number, not {t0!r}. Dates count in days since 1970.")
    bound, units = posterior.bound, posterior.model.units
    z = _states(posterior, z0).to(bound.loc)
    size = z.nelement() * z.element_size() + len(z) * STEP_BYTES
    check_memory(
        f"A run of {steps:,} steps", int(steps) * size, "Lower steps, or go on from the end of a shorter run."
    )
    span = _regular_span(posterior, len(z), steps, controls, float(t0)).apply(lambda part: part.to(z))
    if params is None:
        path = rollout(bound, z, span, stochastic)
    else:
        what_if = WhatIf(bound, params)
        bound, z = what_if.apply(bound, z)
        path = what_if.rollout(bound, z, span, stochastic)
    report_divergence(path)
    path = fill_in(bound, path, span.apply(lambda part: part[:, 1:]), between)
    path = units.reported(path)
    coords = {
        "sequence": np.arange(len(z)),
        "time": finer_times(float(t0) + units.dt * np.arange(1, steps + 1)[None], between)[0],
        "state": units.state_names[: units.shown],
    }
    return xr.DataArray(path.cpu().numpy(), dims=list(coords), coords=coords)


@torch.no_grad()
def lyapunov(posterior: Posterior, z0: Any, steps: int, count: int | None, controls: Any) -> xr.DataArray:
    """Benettin's method: follow nearby trajectories, and re-orthonormalise their offsets now and then."""
    states, units = posterior.model.units.shown, posterior.model.units
    count = states if count is None else count
    check_count("steps", steps)
    check_count("count", count)
    if count > states:
        raise ValueError(f"There are only {states} exponents, not {count}.")
    if is_timed(posterior.bound.field):
        raise ValueError(
            "These equations read the time, which lyapunov holds still. Make it a state: s' = 1."
        )
    with poutine.block():
        bound, z = posterior.bound.double(), _states(posterior, z0).double()
        step = _regular_span(posterior, len(z), 1, controls, 0.0)
        # Often enough that the most contracting direction stays above rounding.
        interval = max(1, min(10, round(units.time_scale / units.dt / 3)))
        span = step.apply(lambda part: part.expand(-1, interval, *part.shape[2:]))
        frame = torch.randn(states, count, generator=torch.Generator().manual_seed(0)).double()
        frame = pad(frame, (0, 0, 0, units.still))
        frame, growth = torch.linalg.qr(frame)[0].expand(len(z), -1, -1), z.new_zeros(len(z), count)
        settling, alive = min(500, steps // 10) // interval, torch.ones(len(z), dtype=torch.bool)
        rounds = max(1, steps // interval)
        for number in range(settling + rounds):
            cloud = torch.cat([z[None], z + _NUDGE * bound.scale * frame.permute(2, 0, 1)])
            cloud = rollout(bound, cloud, span, stochastic=False)[..., -1, :]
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
