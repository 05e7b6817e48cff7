"""Refit a chosen model with its process noise as a diffusion. See `data.division`.

The search adds all of an interval's noise at its end, which is cheaper, and near enough to rank models by.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..data.division import noise_step
from .linear import linearised
from .refit import Fitted, refit

_AFFORDABLE = 2_000  # pieces, however short the record is
_PATH_PASSES = 3  # from straight lines between the old rows, before θ may move


def as_diffusion(fitted: Fitted) -> Fitted:
    """`fitted` itself if it has no process noise, or if the refit fails."""
    record, noise = fitted.library.record, fitted.noise
    if not noise.matters.any():
        return fitted
    steps = record.dt > 0
    fastest = (fitted.flow().reaches[steps] / record.dt[steps]).max()
    fine, rows = record.divided(noise_step(fastest, record.dt, _AFFORDABLE), noise.kind.interpolation)
    z = np.stack([np.interp(np.arange(len(fine)), rows, state) for state in fitted.z.T], 1)
    library = fitted.library.on(fine, z)
    noise = replace(noise, library=library, foreseen=None, pace=0.0)
    try:
        for _ in range(_PATH_PASSES):
            linear = linearised(library.layout(fitted.choice), fitted.theta, z, noise)
            z = z + linear.regression.smooth(0 * fitted.theta)[1]
    except FloatingPointError:
        return fitted
    found = refit(fitted.choice, fitted.theta, z, noise)
    return found if found is not None and found.settled else fitted
