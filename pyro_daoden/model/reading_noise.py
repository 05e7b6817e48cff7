"""The emission that the options `emission` and `obs_std` ask for, and the readings that it can have produced."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from ..data import statistics
from ..data.observations import Observations
from .batch import Batch
from .by_channel import by_place, channels_of
from .emission import CORRELATED, COUNTS, PROPORTIONAL, RELATIVE, Emission, EmissionByChannel
from .ode import parsing
from .ode.field import ODE
from .ode.observed import READABLE, Observed, readable
from .ode.values import as_number
from .units import Units


def require_support(family: Any, batch: Batch, names: list[str]) -> None:
    """Refuse what an emission of this `family`, or of these, cannot have produced."""
    values, conditions = batch.values, batch.conditions

    def refuse(families: tuple[str, ...], bad: Any, need: str, remedy: str) -> None:
        own = channels_of(family, len(names), *families)
        for sequence, step, channel in (
            (bad() & values.new_tensor(own).bool()).nonzero()[:1].tolist() if any(own) else ()
        ):
            raise ValueError(
                f"{need}, but channel {names[channel]!r} is {float(values[sequence, step, channel]):g} at step "
                f"{step} of sequence {sequence}. {remedy}, or use another emission."
            )

    whole, positive = "Counts must be whole numbers from zero", "A log-normal emission needs positive values"
    refuse(COUNTS, lambda: (values < 0) | (values.frac() > 0), whole, "Mark it as missing, round it")
    refuse(("lognormal",), lambda: values <= 0, positive, "Mark it as missing, add an offset")
    if (errors := conditions.errors) is not None:
        refuse(COUNTS, lambda: ~errors.isnan(), "A count has no error of its own", "Leave errors out")
    if (sides := conditions.sides) is not None:
        need = "Only Gaussian and log-normal readings can be censored"
        refuse(("student", *COUNTS), lambda: sides != 0, need, "Leave censored out")


def _start(family: Any, scales: statistics.Scales, units: Units, logged: Tensor) -> np.ndarray:
    """A first guess of each channel's level."""
    share = np.clip(scales.noise, 0.1, 0.7)
    start = share * scales.scale
    of_logarithms = np.minimum(share * units.input_scale[: len(share)].numpy(), 0.5)
    relative = np.where(logged, of_logarithms, start / np.maximum(scales.loc, 1e-300))
    return np.where(channels_of(family, len(share), *RELATIVE), relative, start)


def _levels(texts: dict[int, str], family: Any, units: Units, ode: ODE | None) -> Observed | None:
    """The module for the levels that are expressions."""
    if not texts:
        return None
    names, states = units.channel_names, units.state_names[: units.shown]
    levels = Observed([texts.get(place, "0") for place in range(len(names))])
    levels.connect(ode, states, units.control_names)
    for place, text in texts.items():
        formula = parsing.formula(text, f"obs_std[{names[place]!r}]")
        formula.check(readable(ode, states, units.control_names), READABLE)
        if channels_of(family, len(names), *COUNTS)[place] and levels.formulas[place].names.keys() & set(
            states
        ):
            raise ValueError(
                f"The obs_std of the count {names[place]!r} is relative already. Leave the states out."
            )
    return levels


def _stated(obs_std: Any, family: Any, has_errors: np.ndarray, names: list[str]) -> dict[int, Any] | None:
    """By place, the levels that are not learned: a number, a prior, a text, or 0. None if all are alike."""
    poisson = channels_of(family, len(names), "poisson")
    if not isinstance(obs_std, Mapping | None):
        if any(poisson):
            raise ValueError(
                'A Poisson count has no obs_std. Leave it out, name the other channels, or use emission="negbin".'
            )
        return None
    given = by_place(obs_std or {}, names, "obs_std")
    for place, level in given.items():
        if poisson[place]:
            raise ValueError(
                f'The Poisson count {names[place]!r} has no obs_std. Leave it out, or use "negbin".'
            )
        if not (isinstance(level, str | Distribution) or (as_number(level) or 0) > 0):
            raise ValueError(
                f"obs_std[{names[place]!r}] must be a positive number, a prior or an expression, not {level!r}."
            )
    without = [] if all(poisson) else np.flatnonzero(has_errors | poisson).tolist()
    return dict.fromkeys(without, 0.0) | given or None


def emission_for(
    family: Any,
    gaussian: str | None,
    obs_std: Any,
    operator: Any,
    data: Observations,
    scales: statistics.Scales,
    units: Units,
    ode: ODE | None,
) -> nn.Module:
    """`scales` are those of the data as they are. A channel with known errors has no further noise, unless stated.

    `gaussian` is the user's name for a Gaussian noise that is more than one level per channel.
    """
    if isinstance(family, nn.Module):
        if obs_std is not None:
            raise ValueError("obs_std has no effect on your own emission module. Set the noise there.")
        return family
    like, channels, part = units.loc, len(data.names), statistics.sample(data)
    if gaussian == CORRELATED and part.censored is not None:
        raise ValueError("Censored readings cannot have correlated errors. Leave out one or the other.")
    errors = None if part.errors is None else part.errors.flatten(0, 1).nanmedian(0).values.nan_to_num()
    stated = _stated(
        obs_std, family, np.zeros(channels, bool) if errors is None else errors.numpy() > 0, data.names
    )
    obs_std = None if isinstance(obs_std, Distribution | Mapping) else obs_std
    logged = torch.zeros(channels, dtype=torch.bool) if units.floor is None else units.floor > 0
    start = _start(family, scales, units, logged) if obs_std is None else obs_std
    std = torch.as_tensor(np.asarray(start, dtype=float).copy()).to(like)
    if std.shape not in ((), (channels,)):
        raise ValueError(f"obs_std must be one number or {channels}, one per channel, not {obs_std}.")
    scale = torch.where(logged, torch.tensor(scales.scale).to(like), units.input_scale[:channels])
    options: dict[str, Any] = {"operator": operator, "family": family, "scale": scale, "errors": errors}
    options |= {"std": std, "learn": obs_std is None}
    options |= {"correlated": gaussian == CORRELATED, "proportional": gaussian == PROPORTIONAL}
    if any(lognormal := channels_of(family, channels, "lognormal")):
        # The logarithm is exact for all that the data can be.
        least = part.values.nan_to_num(torch.inf).amin((0, 1)).to(like).where(torch.tensor(lognormal), scale)
        options["edge"] = torch.where(logged, 0.0, (least / scale / 10).clamp(max=1e-3))
    if gaussian == PROPORTIONAL:  # a tenth of the noise, at the typical signal
        options["share"] = np.asarray(start) / np.hypot(scales.loc, scales.scale) / 10
    if stated is None:
        return Emission(channels, **options)
    texts = {place: own for place, own in stated.items() if isinstance(own, str)}
    free = [place for place in range(channels) if place not in stated]
    emission = EmissionByChannel(channels, free=free, levels=_levels(texts, family, units, ode), **options)
    for place, own in stated.items():
        if not isinstance(own, Distribution):
            emission.stated[place] = ((as_number(own) or 0.0) / emission.unit()[place]).log()
    return emission
