"""A fit's draws as the groups that ArviZ expects."""

from __future__ import annotations

import itertools
import math
from typing import Any

import numpy as np
import torch
import xarray as xr
from pyro import poutine
from torch import Tensor

from ..arguments import check_count
from ..data.observations import Observations
from ..model.batch import Batch
from ..model.bound import BoundModel
from ..model.distributions import Measurements
from ..model.emission import Emission
from ..model.fields import PolynomialField
from ..model.ode.field import ODE
from ..model.parameters import network_modules, probe_span
from ..model.positive import to_values
from ..model.state_space import StateSpaceModel
from .entries import observed_entries
from .equations.text import term_name
from .equations.units import powers, to_data_units
from .inference_data import assemble, require_arviz
from .labels import label
from .posterior import PARAMETER_DRAWS, Draws, Posterior
from .predictive import drop_runaways, in_pieces, observe, run_freely
from .rollout import report_divergence

PRIOR_DRAWS = 200
_SMOOTHED_STEPS = 5_000


def _posterior_draws(posterior: Posterior, data: Observations, count: int) -> Draws:
    """Small data are smoothed several times over, which gives more distinct parameter values."""
    uncertain = posterior.is_refined or posterior.model.has_priors
    affordable = _SMOOTHED_STEPS // (len(data) * data.shape[1] * max(1, posterior.model.state_dim // 4))
    rounds = max(1, min(math.ceil(count / PARAMETER_DRAWS), affordable, 20)) if uncertain else 1
    if rounds == 1:
        return posterior.sample(data, count)
    edges = [count * k // rounds for k in range(rounds + 1)]
    each = [posterior.sample(data, stop - first) for first, stop in itertools.pairwise(edges)]
    groups = [(slice(r.start + n, r.stop + n), p) for n, draws in zip(edges, each) for r, p in draws.groups]
    return Draws(torch.cat([draws.z for draws in each]), each[0].batch, groups)


@torch.no_grad()
def _prior_draws(model: StateSpaceModel, batch: Batch, count: int) -> Draws:
    number = min(count, PARAMETER_DRAWS) if model.has_priors else 1
    groups, paths = [], []
    with poutine.block():
        for group in range(number):
            rows = slice(group * count // number, (group + 1) * count // number)
            bound = model.bind(model.priors())[0][0]
            first = bound.first_states([rows.stop - rows.start], batch)
            groups.append((rows, bound))
            paths.append(run_freely(bound, first, batch))
    return Draws(drop_runaways(bound, torch.cat(paths)), batch, groups)


def _in_data_units(field: PolynomialField, values: np.ndarray, model: StateSpaceModel) -> xr.DataArray:
    """Multiply out the standardised monomials. On a ring, the first site stands for all."""
    names = model.units.state_names + model.units.control_names
    terms = [term_name(powers(monomial, [names[j] for j in field.inputs(0)])) for monomial in field.monomials]
    return xr.DataArray(
        (values.reshape(len(values), -1) @ to_data_units(field).numpy().T).reshape(values.shape),
        dims=("draw", "equation", "term"),
        coords={"equation": names[: values.shape[1]], "term": terms},
    )


def _parameters(model: StateSpaceModel, groups: list[tuple[slice, BoundModel]]) -> dict[str, xr.DataArray]:
    """The parameters that vary between draws. A network's weights mean nothing one by one."""
    paths = {module: path for path, module in model.named_modules()}
    networks = network_modules(model)
    sizes, found = [rows.stop - rows.start for rows, _ in groups], {}
    for module, name in groups[0][1].values:
        if module in networks:
            continue
        stacked = torch.stack([bound.values[module, name] for _, bound in groups])
        values, path = stacked.detach().cpu().numpy().repeat(sizes, 0), f"{paths[module]}.{name}"
        if isinstance(module, ODE):
            path = module.name_of(name) if module.name_of(name) not in ("z", "x", "draw", "chain") else path
        if isinstance(module, PolynomialField) and name == "coefficients" and name not in found:
            found[name] = _in_data_units(module, values, model)
        else:
            dims = [f"{path}_dim_{axis}" for axis in range(values.ndim - 1)]
            found[path] = xr.DataArray(values, dims=["draw", *dims])
    return found


@torch.no_grad()
def parameters(posterior: Posterior, count: int) -> xr.Dataset:
    """See `Fit.parameters`."""
    check_count("num_samples", count)
    model, bound = posterior.model, posterior.bound
    found = _parameters(model, posterior.parameters(count, distinct=count)[0])
    emission, noise = bound.observation, bound.noise
    if isinstance(emission, Emission) and emission.family != "poisson":
        levels = bound.read(emission, "noise_std").expand(count, -1).cpu().numpy()
        found["obs_std"] = xr.DataArray(levels, {"channel": model.units.channel_names}, ("draw", "channel"))
    if noise is not None:
        levels = (bound.noise_factors(probe_span(bound))[0] * bound.scale / noise.dt**0.5).expand(count, -1)
        found["process_std"] = xr.DataArray(
            levels.cpu().numpy(), {"state": model.units.state_names}, ("draw", "state")
        )
    return xr.Dataset(found).assign_coords(draw=np.arange(count))


def _in_chains(group: xr.Dataset, chains: int) -> xr.Dataset:
    """Split `draw`, which holds one whole chain after another, into `(chain, draw)`."""
    split = {
        name: (("chain", *values.dims), values.data.reshape(chains, len(values) // chains, *values.shape[1:]))
        for name, values in group.data_vars.items()
    }
    counters = {"chain": np.arange(chains), "draw": np.arange(group.sizes["draw"] // chains)}
    return xr.Dataset(split, group.drop_dims("draw").coords).assign_coords(counters)


def _states_and_replicates(model: StateSpaceModel, draws: Draws, data: Observations) -> list[xr.Dataset]:
    """The states with the parameters, the replicates of the observed values, and those of the whole grid."""
    z = label(to_values(draws.z, model.units.positive), data, "state", model.units.state_names)
    x = label(in_pieces(draws).each(observe), data, "channel", model.units.channel_names)
    return [
        xr.Dataset({"z": z, **_parameters(model, draws.groups)}),
        xr.Dataset({"x": observed_entries(x, data.mask.numpy())}),
        xr.Dataset({"x": x}),
    ]


def _log_likelihood(draws: Draws, data: Observations, names: list[str]) -> xr.Dataset:
    batch = draws.batch

    def terms(bound: BoundModel, z: Tensor) -> Tensor:
        return Measurements(bound.emit(z), batch.mask).entry_log_prob(batch.values)[:, batch.mask]

    row, step, channel = np.nonzero(data.mask.numpy())
    where = {
        "sequence": data.sequence_names[row],
        "time": data.time_coordinates()[row, step],
        "channel": np.array(names)[channel],
    }
    coords: dict[str, Any] = {f"observation_{name}": ("observation", at) for name, at in where.items()}
    coords |= {"draw": np.arange(len(draws.z)), "observation": np.arange(len(row))}
    values = in_pieces(draws).each(terms).cpu().numpy()
    return xr.Dataset({"x": xr.DataArray(values, dims=("draw", "observation"), coords=coords)})


def to_arviz(posterior: Posterior, data: Any, count: int) -> Any:
    """See `Fit.to_arviz`."""
    check_count("num_samples", count)
    require_arviz()
    model, data = posterior.model, posterior.model.observations(data)
    chains, units = posterior.chains, model.units
    count = chains * math.ceil(count / chains)
    draws = _posterior_draws(posterior, data, count)
    prior = _prior_draws(model, draws.batch, min(count, PRIOR_DRAWS))
    report_divergence(prior.z)
    found = [*_states_and_replicates(model, draws, data), _log_likelihood(draws, data, units.channel_names)]
    names = "posterior", "posterior_predictive", "predictions", "log_likelihood"
    groups = {name: _in_chains(group, chains) for name, group in zip(names, found)}
    found = _states_and_replicates(model, prior, data)
    for name, group in zip(("prior", "prior_predictive", "prior_predictions"), found):
        groups[name] = _in_chains(group, 1)
    grids = {"x": label(data.values.clone(), data, "channel", units.channel_names)}
    if units.control_names:
        grids["controls"] = label(data.controls.clone(), data, "control", units.control_names)
    groups["observed_data"] = xr.Dataset({"x": observed_entries(grids["x"], data.mask.numpy())})
    groups["constant_data"] = xr.Dataset(grids)
    return assemble(groups)
