"""A noise of the readings that may grow with the signal, for a user who has not said what it is.

Taken for a constant, such a noise would make a term out of each stretch where it is large.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pyro.distributions as dist

from ...data import statistics
from ...data.observations import Observations
from ...model.ode import parsing
from ...model.ode.field import ODE
from ...model.ode.observed import channel_formulas

_SMALLER, _LOG_WIDTH = 5.0, 3.0  # each part's prior lies below the whole noise, and is wide enough for none
_LEAST_NOISE = 1e-3  # of a channel's standard deviation, where its variogram shows none


def is_open(data: Observations, options: dict[str, Any]) -> bool:
    """Whether the user has left it so."""
    return options.get("emission") is None and options.get("obs_std") is None and not data.is_marked


def growing(data: Observations, options: dict[str, Any]) -> dict[str, Any]:
    """The `options` of `fit`, with a constant and a proportional part for each channel's noise."""
    ode, scales = options["field"], statistics.measure(data)
    signals = channel_formulas(options.get("observe"), data.names, list(ode.written), ode, data.control_names)
    taken = [*ode.params, *ode.written, *ode.equations.quantities, *data.control_names]
    stems = [parsing.unused(stem, taken) for stem in ("noise", "share")]
    noises = scales.scale * scales.noise.clip(_LEAST_NOISE) / _SMALLER
    shares = noises / np.hypot(scales.loc, scales.scale)
    params, levels = dict(ode.params), {}
    for place, (channel, signal) in enumerate(zip(data.names, signals)):
        constant, share = (f"{stem}{place + 1}" for stem in stems)
        params[constant] = dist.LogNormal(math.log(noises[place]), _LOG_WIDTH)
        params[share] = dist.LogNormal(math.log(shares[place]), _LOG_WIDTH)
        levels[channel] = f"sqrt({constant}^2 + ({share}*{parsing.as_factor(signal.text)})^2)"
    return options | {"field": ODE(ode.text, params=params), "obs_std": levels}
