"""Forecasts from the end of each sequence."""

from __future__ import annotations

from typing import Any

import torch
import xarray as xr

from ...arguments import check_count
from ...memory import check_memory
from ...model.conditions import Conditions
from ..labels import label
from ..posterior import Posterior
from ..rollout import report_divergence
from ..screening import screened
from ..simulation import STEP_BYTES, given_controls, span_through
from ..what_if import WhatIf
from .ahead import Future, Request, ahead
from .future import future_times
from .misfit import misfit_of
from .widening import FEWEST_DRAWS

_SPLINE_ROWS = 16  # a row so far back moves a cubic spline by a billionth


def forecast(
    posterior: Posterior,
    data: Any,
    steps: int,
    count: int,
    controls: Any,
    times: Any,
    widen: bool,
    params: Any,
) -> xr.DataArray:
    """See `Fit.forecast`."""
    check_count("steps", steps)
    check_count("num_samples", count)
    data, units = screened(posterior, data), posterior.model.units
    each = int(count) * (posterior.model.state_dim + data.shape[2]) * units.loc.element_size() + STEP_BYTES
    check_memory(
        f"{count:,} forecasts of {steps:,} steps",
        len(data) * int(steps) * each,
        "Lower steps or num_samples, or pass fewer sequences at a time.",
    )
    what_if = None if params is None else WhatIf(posterior.bound, params)
    future = torch.from_numpy(future_times(data, steps, times, units.dt))
    # The data's last row begins the first step, and a spline needs some before that.
    recent = (
        torch.arange(len(data))[:, None],
        (data.lengths[:, None] + torch.arange(-_SPLINE_ROWS, 0)).clamp(min=0),
    )
    inputs = torch.cat([data.controls[recent], given_controls(posterior, controls, len(data), steps)], 1)
    span = span_through(torch.cat([data.times[recent], future], 1), inputs, data.interpolation)
    widening = misfit_of(posterior).widening if widen else None
    request = Request(max(count, FEWEST_DRAWS) if widening else count, torch.arange(steps), what_if=what_if)
    conditions = Conditions(inputs[:, -steps:], future.unsqueeze(-1))
    x = ahead(posterior, data, Future(span.apply(lambda part: part[:, -steps:]), conditions), request)
    if widening:
        x = widening(x, future - data.times[:, -1:])[torch.arange(count) * len(x) // count]
    report_divergence(x)
    draws = label(x, data, "channel", units.channel_names, future.numpy())
    return draws.assign_attrs(widened_by=float(widening.factors.max())) if widening else draws
