"""The information about θ, with the states eliminated: Newton's matrix, and the inverse of the error bars.

Each parameter is one column of shifts, c in the dynamics and p in the whitened readings. The smoother absorbs
what it can of each, and the inner products of what is left are the information.

| a parameter of | shifts |
|---|---|
| the field | c = ∂F/∂θ, as in Gauss–Newton; also p and the first state, where those are formulas in θ |
| the process noise | c = ∂Q/∂θ λ / √2, the "average information" of Gilmour, Thompson and Cullis (1995) |
| the observation noise | p = -√2 e ∂log σ/∂θ likewise, for the whitened residual e |
| a spread of `PerSequence` | √2 times those of the field's other parameters: it too scales a Gaussian's draws |
| the coordinates | c = D_t - J D_{t-1}, where the readings see each state moved by D |
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..model.bound import BoundModel
from ..model.differences import value_and_jacobian
from ..model.effects import spread_flags
from ..model.families import describe
from ..model.parameters import (
    COORDINATES,
    FIELD,
    NOISE_NETWORK,
    OBS_NOISE,
    PROCESS_NOISE,
    Parameters,
    probe_states,
)
from ..model.priors import substituted
from ..smoothing.linear import Linearised, gram
from ..smoothing.steps import Shifts

#: With more noise levels than this, the states absorb little of any one's effect, and a column each is a waste.
COUPLED_NOISE_LEVELS = 16


class Curvature(NamedTuple):
    """Newton's matrix, and two measures of how far a change of θ goes.

    θᵀ motion θ sums the squared moves of the smoothed states, and of the variance network's log output.
    `hidden_motion` counts the states that no channel sees.
    """

    information: Tensor
    motion: Tensor
    hidden_motion: Tensor


def _level_shifts(system: Linearised, levels: Parameters) -> Tensor:
    """c of each step, for the levels of the process noise."""
    before, span = system.z[:, :-1], system.batch.span(1)

    def shocks(bound: BoundModel) -> Tensor:
        return bound.standard_covariance(before, system.forecast, span).times(system.multiplier)

    return levels.slopes(shocks).masked_fill(system.broken[..., None, None], 0.0) / math.sqrt(2)


def _correlated_shifts(system: Linearised, noise: Parameters) -> Tensor:
    """p = Lᵀ ∂(R⁻¹ e)/∂θ / √2, where the readings' errors e have the covariance R = L Lᵀ."""
    z, mask = system.bound.natural(system.z), system.batch.mask
    conditions = system.batch.conditions

    def whitening(bound: BoundModel) -> Tensor:
        family = describe(bound.emit(z, conditions))
        return family.decorrelated(torch.diag_embed(1 / family.std), mask)

    errors = (
        describe(system.bound.emit(z, conditions)).residual(system.batch.values).nan_to_num(0).unsqueeze(-1)
    )

    def pull(bound: BoundModel) -> Tensor:
        matrices = whitening(bound)
        return (matrices.mT @ (matrices @ errors))[..., 0]

    return torch.linalg.solve_triangular(
        whitening(system.bound).mT, noise.slopes(pull), upper=True
    ) / math.sqrt(2)


def _network_slopes(system: Linearised) -> Tensor:
    """∂log q/∂θ of each step, for the weights of the variance network."""
    model = system.bound
    assert model.noise is not None
    with substituted(model.values):
        slopes = model.noise.network_slopes(*map(model.natural, (system.z[:, :-1], system.forecast)))
    return slopes.mul_((system.batch.active & ~system.broken)[..., None, None])


def _coordinate_shifts(system: Linearised, parameters: Parameters) -> Tensor:
    """D, as `(sequence, time, state, coefficient)`. The coordinates are linear in their coefficients."""
    operator = parameters.entries[0].module
    with substituted(system.bound.values):
        back = torch.linalg.inv(value_and_jacobian(operator.warped, system.z)[1])
    return (back.unsqueeze(-1) * operator.monomials(system.z)[..., None, None, :]).flatten(-2)


def obs_noise_slopes(parameters: Parameters, system: Linearised | None = None) -> Tensor:
    """∂log σ/∂θ for the observation noise's entries: of each reading of a `system`, or of each channel on average."""
    z = probe_states(parameters.bound) if system is None else system.bound.natural(system.z)
    own, conditions = parameters.part(OBS_NOISE), None if system is None else system.batch.conditions

    def log_std(bound: BoundModel) -> Tensor:
        family = describe(bound.emit(z, conditions))
        each = family.std.log().expand_as(family.centre)
        return each.mean((0, 1)) if system is None else each

    return own.slopes(log_std) if len(own) else z.new_zeros(len(parameters.bound.units.channel_names), 0)


@torch.no_grad()
def curvature(system: Linearised, parameters: Parameters, by_obs_noise: Tensor) -> Curvature:
    """Of one chunk of sequences. `by_obs_noise` comes from `obs_noise_slopes`."""
    information, motion, hidden_motion = system.z.new_zeros(3, len(parameters), len(parameters))
    field = system.shifts(parameters.part(FIELD))
    columns = {FIELD: field.states}
    readings = [] if field.readings is None else [field.readings]

    levels, residual = parameters.where(OBS_NOISE), system.readings.residual()
    correlated = system.bound.emission in system.bound.correlated
    if len(levels) and system.bound.observation.varies:  # only the path tells its parts from each other
        by_obs_noise = obs_noise_slopes(parameters, system)
    if len(levels) > COUPLED_NOISE_LEVELS and not correlated:
        sizes = residual if by_obs_noise.dim() > 2 else residual.square().sum((0, 1)).sqrt()
        information[levels[:, None], levels] = 2 * gram(sizes.unsqueeze(-1) * by_obs_noise)
    elif len(levels):
        own = {OBS_NOISE: system.z.new_zeros(*system.z.shape, len(levels))}
        columns = own | columns  # those that shift the readings come first
        if correlated:
            readings.insert(0, _correlated_shifts(system, parameters.part(OBS_NOISE)))
        else:
            readings.insert(0, -math.sqrt(2) * residual.unsqueeze(-1) * by_obs_noise)

    if len(coordinates := parameters.part(COORDINATES)):
        seen = _coordinate_shifts(system, coordinates)
        columns[COORDINATES] = Shifts.of_steps(seen[:, 1:] - system.jacobian @ seen[:, :-1]).states
    if len(process := parameters.part(PROCESS_NOISE)):
        columns[PROCESS_NOISE] = Shifts.of_steps(_level_shifts(system, process)).states
    if len(weights := parameters.where(NOISE_NETWORK)):
        slopes, shocks = _network_slopes(system), system.noise.times(system.multiplier)
        columns[NOISE_NETWORK] = Shifts.of_steps(math.sqrt(2) * shocks.unsqueeze(-1) * slopes).states
        motion[weights[:, None], weights] = gram(slopes)

    places = torch.cat([parameters.where(role) for role in columns])
    if len(places):
        # The field's parameters may have rows for the levels too.
        readings = [pad(own, (0, 0, 0, readings[-1].shape[-2] - own.shape[-2])) for own in readings]
        shifts = Shifts(torch.cat(list(columns.values()), -1), torch.cat(readings, -1) if readings else None)
        information[places[:, None], places], response = system.regress(shifts)
        responses = dict(zip(columns, response.split([own.shape[-1] for own in columns.values()], -1)))
        # Only these move the states themselves, and not just their scatter.
        moves, moving = responses[FIELD], parameters.where(FIELD)
        if len(coordinates):
            moves = torch.cat([moves, responses[COORDINATES] - seen], -1)
            moving = torch.cat([moving, parameters.where(COORDINATES)])
        moves = system.batch.at_readings(moves.movedim(-1, 0)).movedim(0, -1)
        motion[moving[:, None], moving] = gram(moves)
        if system.bound.units.delayed:
            hidden_motion[moving[:, None], moving] = gram(moves[:, :, -system.bound.units.delayed :])
    factor = torch.ones_like(parameters.vector).masked_fill(spread_flags(parameters), math.sqrt(2))
    information *= factor * factor[:, None]
    return Curvature((information + information.T) / 2, motion, hidden_motion)
