"""Priors on the noise levels: the user's, and weak ones where there are none.

The user's become the model's `PyroSample` attributes `obs_std` and `process_std`, the latter per √(unit of time).
Their values then set the `log_std` of the emission and the `log_level` of the process noise.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import torch
from pyro.nn import PyroSample
from torch import Tensor, nn
from torch.distributions import Distribution

from ..compat import children
from ..seeding import seeded
from .emission import Emission
from .priors import Values, for_pyro, is_positive
from .transition import ProcessNoise

#: The site of each option of `for_data` that may be a prior.
SITES = {"obs_std": "obs_std", "process_noise": "process_std"}
WEAK_DOF = 3  # of the half Student-t: flat near zero, and no bar to a level far above its scale
_WEAK_CONSTANT = math.log(4 / (math.pi * math.sqrt(WEAK_DOF)))
_PLAUSIBLE = 0.02, 0.98  # quantiles of a prior, between which a fit starts


def weak_log_prior(log_ratio: Tensor) -> Tensor:
    """The density of the logarithm of a scale over its typical size."""
    tail = torch.nn.functional.softplus(2 * log_ratio - math.log(WEAK_DOF))
    return _WEAK_CONSTANT + log_ratio - (WEAK_DOF + 1) / 2 * tail


def _level(transition: nn.Module, emission: Any, site: str) -> tuple[nn.Module, str, Tensor]:
    """The attribute that holds the logarithm of this site's level, and the unit that the level is in there."""
    if site == "obs_std":
        return emission, "log_std", emission.unit()
    noise = children(transition)["noise"]
    return noise, "log_level", noise.scale[: len(noise.log_level)] / math.sqrt(noise.dt)


def levels(model: nn.Module, values: Values) -> Values:
    """What the values of the user's priors, if they are among `values`, make of the modules' attributes."""
    parts, found = children(model), {}
    for site in SITES.values():
        if (model, site) in values:
            module, name, unit = _level(parts["transition"], parts["emission"], site)
            found[module, name] = (values[model, site] / unit).log()
    return found


def starting_values(model: Any) -> dict[str, Tensor]:
    """The levels that the modules hold, for the sites that the model has."""
    parts = children(model)
    places = {
        SITES[own]: _level(parts["transition"], parts["emission"], SITES[own]) for own in model.noise_priors
    }
    return {site: unit * getattr(module, name).exp() for site, (module, name, unit) in places.items()}


def given_in(options: Mapping[str, Any]) -> dict[str, Distribution]:
    """The priors among the options of `for_data`."""
    return {name: options[name] for name in SITES if isinstance(options.get(name), Distribution)}


def _checked(option: str, prior: Any, count: int) -> Any:
    while isinstance(prior, torch.distributions.Independent):
        prior = prior.base_dist
    if getattr(prior.support, "is_discrete", False) or not is_positive(prior):
        raise ValueError(
            f"{option} is a noise level, so its prior must be continuous and lie above zero, like HalfNormal or "
            f"LogNormal. {prior!r} does not."
        )
    if prior.batch_shape + prior.event_shape not in ((), (1,), (count,)):
        what = "channel" if option == "obs_std" else "state"
        raise ValueError(
            f"The prior of {option} must be of one number or {count}, one per {what}, not {prior!r}."
        )
    return for_pyro(prior).expand([count])


@torch.no_grad()
def hand_over(transition: nn.Module, emission: Any, priors: Mapping[str, Any]) -> None:
    """Take the levels that have `priors` out of training, and start them where those priors allow."""
    for option, prior in priors.items():
        module, name, unit = _level(transition, emission, SITES[option])
        with seeded(0):
            draws = _checked(option, prior, len(unit)).sample((500,)).to(unit)
        low, high = (draws.quantile(draws.new_tensor(_PLAUSIBLE), 0) / unit).log()
        getattr(module, name).requires_grad_(False).clamp_(low, high)
        if isinstance(module, Emission):
            module.learn = False
        elif isinstance(module, ProcessNoise):
            module.floor[: module.state_dim - module.still] = 0.0


def attach(model: Any, priors: Mapping[str, Any]) -> None:
    """Give `model` the sites."""
    parts = children(model)
    model.noise_priors = dict(priors)
    for option, prior in priors.items():
        unit = _level(parts["transition"], parts["emission"], SITES[option])[2]
        setattr(model, SITES[option], PyroSample(_checked(option, prior, len(unit)).to_event(1)))
