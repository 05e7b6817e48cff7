"""The information about θ, with the states eliminated: Newton's matrix, and the inverse of the error bars.

Each parameter is one column of shifts, c in the dynamics and p in the whitened readings. The smoother absorbs
what it can of each, and the inner products of what is left are the information.

| a parameter of | shifts |
|---|---|
| the field | c = ∂F/∂θ, as in Gauss–Newton; also p and the first state, where those are formulas in θ |
| the process noise | c = √2 q ε ∂log q/∂θ, the "average information" of Gilmour, Thompson and Cullis (1995) |
| the observation noise | p = √2 e ∂log σ/∂θ likewise, for the whitened residual e |
| a spread of `PerSequence` | √2 times those of the field's other parameters: it too scales a Gaussian's draws |
| the coordinates | c = D_t - J D_{t-1}, where the readings see each state moved by D |
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...model.bound import BoundModel
from ...model.differences import value_and_jacobian
from ...model.effects import spread_flags
from ...model.families import describe
from ...model.parameters import (
    COORDINATES,
    FIELD,
    NOISE_NETWORK,
    OBS_NOISE,
    PROCESS_NOISE,
    Parameters,
    probe_states,
)
from ...model.priors import substituted
from ...smoothing.linear import Linearised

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


def _gram(columns: Tensor, others: Tensor | None = None) -> Tensor:
    return columns.flatten(0, 2).T @ (columns if others is None else others).flatten(0, 2)


def _process_noise_slopes(system: Linearised, parameters: Parameters) -> Tensor:
    """∂log q/∂θ of each step."""
    before, span, model = system.z[:, :-1], system.batch.span(1), system.bound
    slopes = before.new_empty((*before.shape, len(parameters)))
    if len(levels := parameters.part(PROCESS_NOISE)):
        slopes[..., parameters.where(PROCESS_NOISE)] = levels.slopes(
            lambda bound: bound.standard_noise(before, system.forecast, span).log()
        )
    if len(weights := parameters.where(NOISE_NETWORK)) and model.noise is not None:
        with substituted(model.values):
            slopes[..., weights] = model.noise.network_slopes(*map(model.natural, (before, system.forecast)))
    return slopes.mul_((system.batch.active & ~system.broken)[..., None, None])


def _coordinate_shifts(system: Linearised, parameters: Parameters) -> Tensor:
    """D, as `(sequence, time, state, coefficient)`. The coordinates are linear in their coefficients."""
    operator = parameters.entries[0].module
    with substituted(system.bound.values):
        back = torch.linalg.inv(value_and_jacobian(operator.warped, system.z)[1])
    return (back.unsqueeze(-1) * operator.monomials(system.z)[..., None, None, :]).flatten(-2)


def obs_noise_slopes(parameters: Parameters) -> Tensor:
    """∂log σ/∂θ of each channel, for the observation noise's entries, averaged over typical states."""
    z, own = probe_states(parameters.bound), parameters.part(OBS_NOISE)

    def log_std(bound: BoundModel) -> Tensor:
        family = describe(bound.emit(z))
        return family.std.log().expand_as(family.centre).mean((0, 1))

    return own.slopes(log_std) if len(own) else z.new_zeros(len(parameters.bound.units.channel_names), 0)


@torch.no_grad()
def curvature(system: Linearised, parameters: Parameters, by_obs_noise: Tensor) -> Curvature:
    """Of one chunk of sequences. `by_obs_noise` comes from `obs_noise_slopes`."""
    z, residual = system.z, system.readings.residual()
    information, motion, hidden_motion = z.new_zeros(3, len(parameters), len(parameters))
    offsets, places, shifts = [system.slopes(parameters.part(FIELD))], [parameters.where(FIELD)], None
    if len(own := parameters.part(COORDINATES)):
        shifts = _coordinate_shifts(system, own)
        offsets.append(shifts[:, 1:] - system.jacobian @ shifts[:, :-1])
        places.append(parameters.where(COORDINATES))
    moving = torch.cat(places)  # the parameters that move the states themselves, and not just their scatter
    if len(own := parameters.part(PROCESS_NOISE, NOISE_NETWORK)):
        slopes, shocks = _process_noise_slopes(system, own), system.q.square() * system.multiplier
        offsets.append(math.sqrt(2) * shocks.unsqueeze(-1) * slopes)
        places.append(parameters.where(PROCESS_NOISE, NOISE_NETWORK))
        weights = parameters.where(NOISE_NETWORK)
        motion[weights[:, None], weights] = _gram(slopes[..., own.where(NOISE_NETWORK)])

    levels, score = parameters.where(OBS_NOISE), None
    information[levels[:, None], levels] = 2 * by_obs_noise.T * residual.square().sum((0, 1)) @ by_obs_noise
    if 0 < len(levels) <= COUPLED_NOISE_LEVELS:
        scores = -math.sqrt(2) * system.readings.channel_scores(residual) @ by_obs_noise
        score = pad(scores, (sum(map(len, places)), 0))
        offsets.append(torch.zeros_like(scores[:, 1:]))
        places.append(levels)

    offset, place = torch.cat(offsets, -1), torch.cat(places)
    if (direct := system.direct_slopes(parameters.part(FIELD))) is not None:
        information[places[0][:, None], places[0]] += direct[1]
        score = pad(direct[0], (0, len(place) - len(places[0]))) + (0.0 if score is None else score)
    if len(place):
        response, multipliers = system.solve(offset, None if score is None else score.clone())
        information[place[:, None], place] -= _gram(offset, multipliers)
        if score is not None:
            used = score.flatten(0, 2).any(0)
            information[place[used, None], place] -= _gram(score[..., used], response)
        response = response[..., : len(moving)]
        if shifts is not None:
            response[..., -shifts.shape[-1] :] -= shifts
        motion[moving[:, None], moving] = _gram(response)
        if system.bound.units.delayed:
            hidden_motion[moving[:, None], moving] = _gram(response[:, :, -system.bound.units.delayed :])
    factor = torch.ones_like(parameters.vector).masked_fill(spread_flags(parameters), math.sqrt(2))
    information *= factor * factor[:, None]
    return Curvature((information + information.T) / 2, motion, hidden_motion)
