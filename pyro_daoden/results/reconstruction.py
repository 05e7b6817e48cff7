"""Draws of the states, in the user's units and at the user's times."""

from __future__ import annotations

from functools import partial
from typing import Any

import xarray as xr

from ..arguments import check_count
from ..memory import check_memory
from .between import fill_in, finer_times
from .labels import label
from .posterior import Posterior
from .screening import screened


def reconstruct(posterior: Posterior, data: Any, count: int, between: int) -> xr.DataArray:
    """See `Fit.reconstruct`."""
    check_count("between", 1 if between == 0 else between)
    data, units = screened(posterior, data), posterior.model.units
    draws = posterior.sample(data, count)
    z, times, lengths = draws.z, None, None
    if between:
        check_memory(f"{between:,} states in each interval", z.nbytes * (int(between) + 1), "Lower between.")
        z = draws.each(partial(fill_in, span=draws.batch.span(1), between=between))
        times, lengths = (
            finer_times(data.times.numpy(), between),
            (data.lengths.numpy() - 1) * (between + 1) + 1,
        )
    values = units.reported(z)
    return label(values, data, "state", units.state_names[: units.shown], times, lengths)
