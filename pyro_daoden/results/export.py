"""A fit's draws as the groups that ArviZ expects."""

from __future__ import annotations

import math
from contextlib import suppress
from typing import Any

import numpy as np
import torch
import xarray as xr
from pyro import poutine
from torch import Tensor

from ..arguments import check_count
from ..data.observations import Observations
from ..data.span import Span
from ..model.batch import Batch
from ..model.bound import BoundModel
from ..model.distributions import Measurements
from ..model.parameters import Parameters
from ..model.rollout import rollout
from ..state_space import StateSpaceModel
from .inference_data import assemble, observed_entries, require_arviz
from .labels import label
from .parameters import labelled, per_sequence
from .posterior import PARAMETER_DRAWS, Draws, Posterior
from .predictive import drop_runaways, in_pieces, readings_of, run_freely
from .rollout import report_divergence
from .screening import screened
from .what_if import WhatIf

PRIOR_DRAWS = 200


def _at_own_steps(bound: BoundModel, z: Tensor, span: Span, stochastic: bool) -> Tensor:
    """A draw that is too fast for any steps runs away at the fit's."""
    with suppress(ValueError):
        return WhatIf(bound, {}).rollout(bound, z, span, stochastic)
    return rollout(bound, z, span, stochastic)


@torch.no_grad()
def _prior_draws(posterior: Posterior, batch: Batch, count: int) -> Draws:
    model = posterior.model
    varies = bool(Parameters(posterior.bound).with_prior.any())
    number = min(count, PARAMETER_DRAWS) if model.has_priors else 1
    groups, paths = [], []
    with poutine.block():
        for group in range(number):
            rows = slice(group * count // number, (group + 1) * count // number)
            bound = posterior.guide.bind(model.priors())
            first = bound.first_states([rows.stop - rows.start], batch)
            groups.append((rows, bound))
            run = _at_own_steps if varies else rollout
            paths.append(run_freely(bound, first, batch, posterior.has_shocks, run))
    # A prior's draws may well lie far from the data and from each other.
    return Draws(torch.cat(paths) if varies else drop_runaways(bound, torch.cat(paths)), batch, groups)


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
    shown = model.units.shown
    z = label(model.units.reported(draws.z), data, "state", model.units.state_names[:shown])
    x = label(readings_of(in_pieces(draws)), data, "channel", model.units.channel_names)
    return [
        xr.Dataset({"z": z, **labelled(model, draws.groups), **per_sequence(draws, data)}),
        xr.Dataset({"x": observed_entries(x, data.mask.numpy())}),
        xr.Dataset({"x": x}),
    ]


def _log_likelihood(draws: Draws, data: Observations, names: list[str]) -> xr.Dataset:
    batch = draws.batch

    def terms(bound: BoundModel, z: Tensor) -> Tensor:
        return Measurements(bound.emit(z, batch.conditions), batch.mask).entry_log_prob(batch.values)[
            :, batch.mask
        ]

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


def _posterior_groups(posterior: Posterior, data: Observations, count: int) -> dict[str, xr.Dataset]:
    joint, model, chains = posterior.joint(), posterior.model, posterior.chains
    count = chains * math.ceil(count / chains)
    draws = posterior.sample(data, count, distinct=count)
    draws = draws._replace(groups=posterior.with_local_gaussian(draws.groups))
    names = "posterior", "posterior_predictive", "predictions"
    groups = dict(zip(names, _states_and_replicates(model, draws, data)))
    groups["log_likelihood"] = _log_likelihood(draws, data, model.units.channel_names)
    if joint is not None and joint.statistics is not None:
        picks = joint.picks(count)
        groups["sample_stats"] = xr.Dataset(
            {name: ("draw", values.flatten()[picks].numpy()) for name, values in joint.statistics.items()}
        )
    return {name: _in_chains(group, chains) for name, group in groups.items()}


def to_arviz(posterior: Posterior, data: Any, count: int) -> Any:
    """See `Fit.to_arviz`."""
    check_count("num_samples", count)
    require_arviz()
    model, data, units = posterior.model, screened(posterior, data), posterior.model.units
    groups = _posterior_groups(posterior, data, count)
    prior = _prior_draws(posterior, model.prepare(data), min(count, PRIOR_DRAWS))
    report_divergence(prior.z)
    names = "prior", "prior_predictive", "prior_predictions"
    for name, group in zip(names, _states_and_replicates(model, prior, data)):
        groups[name] = _in_chains(group, 1)
    grids = {"x": label(data.values.clone(), data, "channel", units.channel_names)}
    if units.control_names:
        grids["controls"] = label(data.controls.clone(), data, "control", units.control_names)
    for name in ("errors", "censored"):
        if (marks := getattr(data, name)) is not None:
            grids[name] = label(marks, data, "channel", units.channel_names)
    groups["observed_data"] = xr.Dataset({"x": observed_entries(grids["x"], data.mask.numpy())})
    groups["constant_data"] = xr.Dataset(grids)
    return assemble(groups)
