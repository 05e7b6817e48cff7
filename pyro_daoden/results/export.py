"""A fit's draws as the groups that ArviZ expects."""

from __future__ import annotations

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
from ..model.positive import to_values
from ..model.state_space import StateSpaceModel
from .inference_data import assemble, require_arviz
from .labels import label
from .parameters import labelled, per_sequence
from .posterior import PARAMETER_DRAWS, Draws, Posterior
from .predictive import drop_runaways, in_pieces, observe, run_freely
from .rollout import report_divergence

PRIOR_DRAWS = 200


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


def _chain(variables: dict[str, xr.DataArray]) -> xr.Dataset:
    return xr.Dataset(variables).expand_dims(chain=[0])


def _states_and_replicates(model: StateSpaceModel, draws: Draws, data: Observations) -> list[xr.Dataset]:
    shown = model.units.shown
    z = label(
        to_values(draws.z, model.units.positive)[..., :shown], data, "state", model.units.state_names[:shown]
    )
    x = label(in_pieces(draws).each(observe), data, "channel", model.units.channel_names)
    return [_chain({"z": z, **labelled(model, draws.groups), **per_sequence(draws, data)}), _chain({"x": x})]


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
    return _chain({"x": xr.DataArray(values, dims=("draw", "observation"), coords=coords)})


def to_arviz(posterior: Posterior, data: Any, count: int) -> Any:
    """See `Fit.to_arviz`."""
    check_count("num_samples", count)
    require_arviz()
    model, data = posterior.model, posterior.model.observations(data)
    draws, units = posterior.sample(data, count, distinct=count), model.units
    draws = draws._replace(groups=posterior.with_local_gaussian(draws.groups))
    prior = _prior_draws(model, draws.batch, min(count, PRIOR_DRAWS))
    report_divergence(prior.z)
    groups = dict(zip(("posterior", "posterior_predictive"), _states_and_replicates(model, draws, data)))
    groups["log_likelihood"] = _log_likelihood(draws, data, units.channel_names)
    groups |= zip(("prior", "prior_predictive"), _states_and_replicates(model, prior, data))
    groups["observed_data"] = xr.Dataset(
        {"x": label(data.values.clone(), data, "channel", units.channel_names)}
    )
    if units.control_names:
        controls = label(data.controls.clone(), data, "control", units.control_names)
        groups["constant_data"] = xr.Dataset({"controls": controls})
    return assemble(groups)
