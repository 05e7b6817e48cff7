"""Runs under other values of the parameters than the fitted ones: the option `params=`."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.distributions import biject_to

from ..arguments import suggestion
from ..compat import intervened_names
from ..data.arrays import numeric
from ..data.span import Span
from ..model import noise_priors
from ..model.bound import BoundModel
from ..model.effects import each_values
from ..model.fields import PolynomialField
from ..model.monomials import to_data_units
from ..model.network import network_modules
from ..model.ode.field import ODE, ode_in
from ..model.ode.per_sequence import each_name, effect_name, spread_name
from ..model.parameters import OTHER, Entry, entries_below
from ..model.priors import priors_in
from ..model.rollout import rollout
from ..model.stepping import enough_steps
from ..scores import RUNAWAY
from ..state_space import StateSpaceModel


class Setting(NamedTuple):
    """A parameter's `value` as the user knows it, and what gives the model with another."""

    value: Tensor
    change: Callable[[BoundModel, Tensor], BoundModel]


def _ode_setting(bound: BoundModel, ode: ODE, name: str) -> Setting:
    if name in ode.attributes:
        key = ode, ode.attributes[name]
        return Setting(bound.read(*key), lambda own, value: own.at({key: value}))

    def change(own: BoundModel, value: Tensor) -> BoundModel:
        return own.at({(ode, "constants"): own.read(ode, "constants") | {name: float(value)}})

    return Setting(bound.loc.new_tensor(bound.read(ode, "constants")[name]), change)


def _entry_setting(bound: BoundModel, entry: Entry) -> Setting:
    keys = (entry.module, entry.name), *entry.tied
    return Setting(bound.read(*keys[0]), lambda own, value: own.at(dict.fromkeys(keys, value)))


def _coefficients(bound: BoundModel, field: PolynomialField) -> Setting:
    standard, convert = bound.read(field, "coefficients"), to_data_units(field)

    def change(own: BoundModel, value: Tensor) -> BoundModel:
        solved = torch.linalg.solve(convert, value.flatten().to(convert))
        return own.at({(field, "coefficients"): solved.view_as(standard).to(standard)})

    return Setting((convert @ standard.flatten().to(convert)).view_as(standard), change)


def _noise_levels(bound: BoundModel) -> dict[str, Setting]:
    def change(site: str) -> Callable[[BoundModel, Tensor], BoundModel]:
        def at(own: BoundModel, value: Tensor) -> BoundModel:
            if (value < 0).any():
                raise ValueError(f"{site} is a standard deviation, and cannot be below zero.")
            level = value.clamp(min=torch.finfo(value.dtype).tiny ** 0.5)  # its logarithm must be finite
            if own.noise is not None and site == "process_std":
                return own.at(own.noise.with_std(level))
            if site == "obs_share":
                return own.at({(own.emission, "log_share"): level.log()})
            return own.at(own.emission.with_std(level))

        return at

    found = {}
    if bound.noise is not None:
        found["process_std"] = Setting(bound.process_std(), change("process_std"))
    if bound.reading_noise is not None:
        found["obs_std"] = Setting(bound.read(bound.emission, "noise_std"), change("obs_std"))
        if bound.reading_noise.proportional:
            found["obs_share"] = Setting(bound.read(bound.emission, "log_share").exp(), change("obs_share"))
    return found


def settings(bound: BoundModel) -> dict[str, Setting]:
    """What can be changed, by the names of `Fit.parameters`. An `ODE`'s constants can be, too."""
    found, networks = _noise_levels(bound), network_modules(bound.model)
    for entry in (
        *entries_below(bound, bound.transition, OTHER),
        *entries_below(bound, bound.emission, OTHER),
    ):
        if entry.module not in networks and not isinstance(entry.module, PolynomialField | ODE):
            found[entry.path] = _entry_setting(bound, entry)
    for field in [part for part in bound.transition.modules() if isinstance(part, PolynomialField)][:1]:
        found["coefficients"] = _coefficients(bound, field)
    if (ode := ode_in(bound.field)) is not None:
        found |= {name: _ode_setting(bound, ode, name) for name in (*ode.attributes, *ode.constants)}
    return found


def _full_name(bound: BoundModel, name: Any) -> str:
    """A path may be shortened to its end, and an `ODE`'s parameter may go by its site."""
    known, (module, attribute) = settings(bound), priors_in(bound.model).get(name, (None, ""))
    if isinstance(module, ODE):
        return module.name_of(attribute)
    matches = [name] if name in known else [path for path in known if path.endswith(f".{name}")]
    if len(matches) != 1:
        raise ValueError(
            f"params names {name!r}, which is no single parameter of this fit. {suggestion(str(name), known)}"
            f"It has {', '.join(known)}."
        )
    return matches[0]


def _new_value(name: str, given: Any, old: Tensor) -> Tensor:
    """`given`, or what it makes of the `old` value, in the shape of that."""
    value = numeric(given(old.detach().clone()) if callable(given) else given, f"params[{name!r}]")
    if not np.isfinite(value).all():
        raise ValueError(f"params[{name!r}] must be finite, not {value}.")
    try:
        return torch.tensor(np.broadcast_to(value, old.shape)).to(old)
    except ValueError:
        raise ValueError(
            f"params[{name!r}] has the shape {value.shape}, but the parameter has {tuple(old.shape)}. Only a "
            "PerSequence parameter takes a value per sequence."
        ) from None


def _with_own_values(bound: BoundModel, z: Tensor, name: str, given: Any) -> tuple[BoundModel, Tensor]:
    """Change each sequence's own value of a `PerSequence` parameter, by its centre, its spread and the effects."""
    ode: Any = ode_in(bound.field)
    values = _new_value(name, given, each_values(bound, z.unsqueeze(-2))[each_name(name)])
    centre, spread, z = values.flatten()[0], values.new_zeros(()), z.clone()
    if (values != centre).any():
        transform = biject_to(ode.params[name].prior.support)
        if (
            not ode.params[name].prior.support.check(values).all()
            or not transform.inv(values).isfinite().all()
        ):
            raise ValueError(
                f"Values of {name!r} that differ by sequence must lie within the support of its prior."
            )
        free = transform.inv(values)
        centre, spread = transform(free.mean()), free.std()
        z[..., bound.units.state_names.index(effect_name(name))] = (free - free.mean()) / spread
    for own, value in ((name, centre), (spread_name(name), spread)):
        bound = _ode_setting(bound, ode, own).change(bound, value)
    return bound, z


class WhatIf:
    """`params` by name: each a value, or a function of a draw's value. `bound` is any draw of the model."""

    def __init__(self, bound: BoundModel, params: Any) -> None:
        if not isinstance(params, Mapping):
            raise TypeError(
                f'params must map names to values or functions, as in {{"k": 1.0}} or {{"k": lambda k: k / 2}}, '
                f"not be {params!r}."
            )
        self.params = {_full_name(bound, name): given for name, given in params.items()}
        self.steps = None if bound.field is None else bound.solver

    def apply(self, bound: BoundModel, z: Tensor) -> tuple[BoundModel, Tensor]:
        """A draw of the model and of its states `(..., sequence, state)`, after the change."""
        ode = ode_in(bound.field)
        for name, given in self.params.items():
            if ode is not None and name in ode.own_values:
                bound, z = _with_own_values(bound, z, name, given)
            else:
                setting = settings(bound)[name]
                bound = setting.change(bound, _new_value(name, given, setting.value))
        return bound, z

    def rollout(self, bound: BoundModel, z: Tensor, span: Span, stochastic: bool) -> Tensor:
        """`rollout`, at steps that suit the changed field. The fit's own suit the fitted rates alone."""
        if self.steps is None:
            return rollout(bound, z, span, stochastic)
        dt = span.dt[..., 0].cpu()
        while True:
            own = bound.with_solver(self.steps)
            if own.noise_step and self.steps != bound.solver:  # a faster field damps its shocks faster too
                typical = min(self.steps.max_step or math.inf, bound.units.dt / self.steps.least_steps)
                own = replace(own, noise_step=min(own.noise_step, typical))
            path = rollout(own, z, span, stochastic)
            counts = self.steps.counts(dt)
            needed = enough_steps(own, span, _starts(bound, z, path), counts)
            if (needed.implicit == self.steps.implicit and (needed.counts(dt) <= counts).all()) or not (
                dt > 0
            ).any():
                return path
            self.steps = needed


def _starts(bound: BoundModel, z: Tensor, path: Tensor) -> Tensor:
    """The standardised state before each step of one draw. No step could follow a run on its way to infinity."""
    whole = torch.cat([z.unsqueeze(-2), path], -2)
    states = bound.standard(whole.reshape(-1, *whole.shape[-3:])[0])
    lost = states[:, -1:].isnan() & ~(states.abs() < RUNAWAY).all(-1, keepdim=True)
    return torch.where(lost, states[:, :1].nan_to_num(0), states)[:, :-1]


def refuse_interventions(model: StateSpaceModel, params: Any = None) -> None:
    """Refuse an enclosing `poutine.do` or `condition` of a site or parameter of `model`, unless `params` sets it."""
    names = intervened_names() - set(params if isinstance(params, Mapping) else ())
    if not names:
        return
    paths = [
        *priors_in(model),
        *(path.removesuffix("_unconstrained") for path, _ in model.named_parameters()),
    ]
    known = {"z", "x", *noise_priors.SITES.values(), *paths, *(f"{model.prefix}.{path}" for path in paths)}
    known |= {path.rpartition(".")[2] for path in paths if path.startswith("transition.field.")}
    known |= {name for part in model.modules() if isinstance(part, ODE) for name in part.params}
    if found := sorted(names & known):
        raise ValueError(
            f"poutine.do and poutine.condition cannot reach {found} inside a fit. For other values of parameters, "
            "pass params= to forecast or simulate; or put the handler around the model itself."
        )
