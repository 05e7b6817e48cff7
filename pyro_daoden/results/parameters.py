"""Draws of a fit's parameters, under the names and in the units that its user knows."""

from __future__ import annotations

import numpy as np
import torch
import xarray as xr
from pyro import poutine

from ..arguments import check_count
from ..data.observations import Observations
from ..model import correlation
from ..model.effects import each_values
from ..model.emission import Emission
from ..model.fields import PolynomialField
from ..model.monomials import powers, to_data_units
from ..model.network import network_modules
from ..model.ode.field import ODE
from ..model.registry import modules_in
from ..state_space import StateSpaceModel
from .equations.text import term_name
from .posterior import Draws, Groups, Posterior

_RESERVED = "z", "x", "draw", "chain", "channel", "state", "sequence", "time", "obs_std", "process_std"


def _in_data_units(field: PolynomialField, values: np.ndarray, model: StateSpaceModel) -> xr.DataArray:
    """Multiply out the standardised monomials. On a ring, the first site stands for all."""
    names = model.units.state_names + model.units.control_names
    terms = [term_name(powers(monomial, [names[j] for j in field.inputs(0)])) for monomial in field.monomials]
    return xr.DataArray(
        (values.reshape(len(values), -1) @ to_data_units(field).numpy().T).reshape(values.shape),
        dims=("draw", "equation", "term"),
        coords={"equation": names[: values.shape[1]], "term": terms},
    )


def _by_draw(groups: Groups, each: list[torch.Tensor]) -> np.ndarray:
    return torch.stack(each).detach().cpu().numpy().repeat([rows.stop - rows.start for rows, _ in groups], 0)


def _noise_levels(model: StateSpaceModel, groups: Groups) -> dict[str, xr.DataArray]:
    found, first, units = {}, groups[0][1], model.units
    if isinstance(first.observation, Emission) and first.observation.family != "poisson":
        levels = _by_draw(groups, [bound.read(bound.emission, "noise_std") for _, bound in groups])
        found["obs_std"] = xr.DataArray(levels, {"channel": units.channel_names}, ("draw", "channel"))
    if first.observation.proportional:
        shares = _by_draw(groups, [bound.read(bound.emission, "log_share").exp() for _, bound in groups])
        found["obs_share"] = xr.DataArray(shares, {"channel": units.channel_names}, ("draw", "channel"))
    if first.noise is not None:
        levels = _by_draw(groups, [bound.process_std() for _, bound in groups])
        found["process_std"] = xr.DataArray(
            levels, {"state": units.state_names[: units.shown]}, ("draw", "state")
        )
    for name, part, dim, names in (
        ("obs_correlation", first.emission, "channel", units.channel_names),
        ("process_correlation", first.noise, "state", units.state_names[: units.shown]),
    ):
        if part is not None and part in first.correlated:
            each = [correlation.matrix(bound.read(part, "links"), len(names)) for _, bound in groups]
            coords = {dim: names, f"other_{dim}": names}
            found[name] = xr.DataArray(_by_draw(groups, each), coords, ("draw", *coords))
    return found


@torch.no_grad()
def labelled(model: StateSpaceModel, groups: Groups, *, fixed_noise: bool = False) -> dict[str, xr.DataArray]:
    """The parameters that vary between draws, and any `fixed_noise`. A network's weights mean nothing one by one."""
    paths = {module: path for path, module in modules_in(model)}
    networks, first = network_modules(model), groups[0][1]
    levels = {(first.emission, "log_std"): "obs_std", (first.noise, "log_level"): "process_std"}
    levels |= {(first.emission, "log_share"): "obs_share", (first.noise, "stated"): "process_std"}
    levels[first.emission, "stated"] = "obs_std"
    levels |= {(first.emission, "links"): "obs_correlation", (first.noise, "links"): "process_correlation"}
    with poutine.block():
        noise, found = _noise_levels(model, groups), {}
        polynomials = [module for module, _ in first.values if isinstance(module, PolynomialField)]
        for field in polynomials[:1]:  # its coefficients may be a function of what is drawn
            values = _by_draw(groups, [bound.read(field, "coefficients") for _, bound in groups])
            found["coefficients"] = _in_data_units(field, values, model)
            levels[field, "coefficients"] = "coefficients"
    for module, name in first.values:
        if module in networks or module is model or levels.get((module, name)) in noise | found:
            continue
        values = _by_draw(groups, [bound.values[module, name] for _, bound in groups])
        path = f"{paths[module]}.{name}"
        if isinstance(module, ODE) and module.name_of(name) not in _RESERVED:
            path = module.name_of(name)
        found[path] = xr.DataArray(
            values, dims=["draw", *(f"{path}_dim_{axis}" for axis in range(values.ndim - 1))]
        )
    uncertain = {name for key, name in levels.items() if key in first.values}
    return found | {name: own for name, own in noise.items() if fixed_noise or name in uncertain}


def per_sequence(draws: Draws, data: Observations) -> dict[str, xr.DataArray]:
    """`k_each` for every `PerSequence` parameter k."""
    each = [each_values(bound, draws.z[rows]) for rows, bound in draws.groups]
    return {
        name: xr.DataArray(
            torch.cat([own[name] for own in each]).cpu().numpy(),
            {"sequence": data.sequence_names},
            ("draw", "sequence"),
        )
        for name in each[0]
    }


@torch.no_grad()
def parameters(posterior: Posterior, count: int) -> xr.Dataset:
    """See `Fit.parameters`."""
    check_count("num_samples", count)
    if posterior.model.units.still and posterior.data is not None:
        draws = posterior.sample(posterior.data, count, distinct=count)
        groups, each = draws.groups, per_sequence(draws, posterior.data)
    else:
        groups, each = posterior.parameters(count, distinct=count)[0], {}
    found = labelled(posterior.model, posterior.with_local_gaussian(groups), fixed_noise=True)
    return xr.Dataset(found | each).assign_coords(draw=np.arange(count))


@torch.no_grad()
def prior_draws(posterior: Posterior, count: int) -> dict[str, xr.DataArray]:
    """Of those parameters that have a prior, under the same names."""
    model = posterior.model
    if not model.has_priors:
        return {}
    with poutine.block():
        groups = [(slice(draw, draw + 1), model.bind(model.priors())[0][0]) for draw in range(count)]
    return labelled(model, groups)
