"""Priors on the noise levels: the user's, and weak ones where there are none.

The user's become the model's `PyroSample` attributes `obs_std` and `process_std`, the latter per √(unit of time).
Their values then set the `log_std` of the emission and the `log_level` of the process noise. A prior for the state at
the place k alone has the site `process_std_k`, and one for such a channel `obs_std_k`.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import torch
from pyro.nn import PyroSample
from torch import Tensor, nn
from torch.distributions import Distribution

from ..compat import children
from ..seeding import seeded
from .by_channel import by_place
from .ode.values import as_number
from .priors import Values, for_pyro, is_positive
from .units import Units
from .wiring import place_of

#: The site of each option of `for_data` that may be a prior.
SITES = {"obs_std": "obs_std", "process_noise": "process_std"}
WEAK_DOF = 3  # of the half Student-t: flat near zero, and no bar to a level far above its scale
_WEAK_CONSTANT = math.log(4 / (math.pi * math.sqrt(WEAK_DOF)))
_PLAUSIBLE = 0.02, 0.98  # quantiles of a prior, between which a fit starts


def weak_log_prior(log_ratio: Tensor) -> Tensor:
    """The density of the logarithm of a scale over its typical size."""
    tail = torch.nn.functional.softplus(2 * log_ratio - math.log(WEAK_DOF))
    return _WEAK_CONSTANT + log_ratio - (WEAK_DOF + 1) / 2 * tail


class Level(NamedTuple):
    """The attribute `name` of `module` holds the logarithm of a level over its `unit`, at these `places`."""

    module: Any
    name: str
    unit: Tensor
    places: slice = slice(None)

    def logarithms(self) -> Tensor:
        """As the module has them."""
        return getattr(self.module, self.name)[self.places]


def _level(transition: nn.Module, emission: Any, option: str, state: int | None) -> Level:
    if option == "obs_std" and state is None:
        return Level(emission, "log_std", emission.unit())
    if option == "obs_std" and state is not None:
        return Level(emission, "stated", emission.unit()[state : state + 1], slice(state, state + 1))
    noise = children(transition)["noise"]
    units = noise.scale / math.sqrt(noise.dt)
    if state is None:
        return Level(noise, "log_level", units[noise.free])
    return Level(noise, "stated", units[state : state + 1], slice(state, state + 1))


def _each(priors: Mapping[str, Any]) -> Iterator[tuple[str, str, int | None, Any]]:
    """The site of each prior, its option, its state if it has one, and the prior."""
    for option, given in priors.items():
        for state, prior in given.items() if isinstance(given, Mapping) else [(None, given)]:
            yield SITES[option] + ("" if state is None else f"_{state}"), option, state, prior


def sites(model: Any) -> dict[str, tuple[str, Level]]:
    """Those that `model` has, each with its option and its level."""
    parts = children(model)
    return {
        site: (option, _level(parts["transition"], parts["emission"], option, state))
        for site, option, state, _ in _each(vars(model).get("noise_priors", {}))
    }


def levels(model: nn.Module, values: Values, earlier: Values) -> Values:
    """What the values of the user's priors, if they are among `values`, make of the modules' attributes."""
    found: Values = {}
    if not any(module is model for module, _ in values):
        return found
    for site, (_, level) in sites(model).items():
        if (model, site) in values:
            key = level.module, level.name
            whole = (earlier | found).get(key, getattr(*key))
            before, after = level.places.indices(len(whole))[:2]
            found[key] = torch.cat([whole[:before], (values[model, site] / level.unit).log(), whole[after:]])
    return found


def starting_values(model: Any) -> dict[str, Tensor]:
    """The levels that the modules hold, for the sites that the model has."""
    return {site: level.unit * level.logarithms().exp() for site, (_, level) in sites(model).items()}


def given_in(options: Mapping[str, Any], units: Units) -> dict[str, Any]:
    """The priors among the options of `for_data`. Those by state go by the states' places."""
    found = {name: options[name] for name in SITES if isinstance(options.get(name), Distribution)}
    if isinstance(options.get("process_noise"), Mapping):
        stated = by_state(options["process_noise"], units)
        found["process_noise"] = {place: own for place, own in stated.items() if not isinstance(own, float)}
    if isinstance(options.get("obs_std"), Mapping):
        stated = by_place(options["obs_std"], units.channel_names, "obs_std")
        found["obs_std"] = {place: own for place, own in stated.items() if isinstance(own, Distribution)}
    return found


def by_state(given: Mapping[Any, Any], units: Units) -> dict[int, Any]:
    """The user's `{state: level or prior}` of the process noise, checked, by the states' places."""
    found = {}
    for state, value in given.items():
        place, number = place_of(state, units.state_names[: units.shown], "process_noise"), as_number(value)
        if not (isinstance(value, Distribution) or (number is not None and number >= 0)):
            raise ValueError(
                f"process_noise[{state!r}] must be a number from zero, or a prior, not {value!r}."
            )
        found[place] = value if number is None else number
    return dict(sorted(found.items()))


def _checked(option: str, prior: Any, count: int) -> Any:
    while isinstance(prior, torch.distributions.Independent):
        prior = prior.base_dist
    prior = for_pyro(prior)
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
    return prior.expand([count])


@torch.no_grad()
def hand_over(transition: nn.Module, emission: Any, priors: Mapping[str, Any]) -> None:
    """Take the levels that have `priors` out of training, and start them where those priors allow."""
    for _, option, state, prior in _each(priors):
        level = _level(transition, emission, option, state)
        with seeded(0):
            draws = _checked(option, prior, len(level.unit)).sample((500,)).to(level.unit)
        low, high = (draws.quantile(draws.new_tensor(_PLAUSIBLE), 0) / level.unit).log()
        getattr(level.module, level.name).requires_grad_(False)
        level.logarithms().clamp_(low, high)
        if option == "obs_std":
            emission.learn &= state is not None
        else:
            level.module.floor[: level.module.state_dim - level.module.still][level.places] = 0.0


def attach(model: Any, priors: Mapping[str, Any]) -> None:
    """Give `model` the sites."""
    model.noise_priors = dict(priors)
    found = sites(model)
    for site, option, _, prior in _each(priors):
        setattr(model, site, PyroSample(_checked(option, prior, len(found[site][1].unit)).to_event(1)))
