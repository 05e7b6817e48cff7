"""The search from end to end: draw starts from the priors, and tighten the dynamics while the worst drop out.

With loose dynamics the fit is a regression on the data's slopes, which has few wrong modes. Each level of the
process noise then leaves the next within reach. That draws most starts to one mode, though. So some join only when
the dynamics are tight, from a path that suits their own draw.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from pyro import poutine
from torch import Tensor

from ...data.observations import Observations
from ...seeding import seeded
from .. import inputs, stepping
from ..batch import Batch
from ..bound import BoundModel, is_dtype_mismatch
from ..effects import is_spread
from ..families import describe
from ..fields import PolynomialField, ResidualField
from ..given_start import ByState
from ..network import network_modules
from ..ode.field import ode_in
from ..parameters import FIELD, Parameters, entries_below
from ..positive import flags
from ..process_noise import NO_TIME
from ..scaling import Path
from ..solver import Solver
from ..units import Units
from .descent import Anchors, Descent, Starts
from .residuals import Residuals
from .spreads import at_median_spreads, found_spreads

#: Per round: the defect over one time scale that costs one, in standard deviations; the steps; the starts kept.
_ROUNDS = (1.0, 12, 16), (0.3, 15, 10), (0.1, 15, 6), (0.03, 25, 6)
_STILL_LEVEL = 1e-3  # that defect, in every round, for the effect of a `PerSequence` parameter
_EARLY_STARTS, _LATE_STARTS = 20, 12
_STARTS = _EARLY_STARTS + _LATE_STARTS
_LATE_LEVEL, _SETTLING_STEPS, _RESCALINGS = 0.1, 8, 3
_LOG_UNITS = 0.3, 2.0  # the least and the largest, for a positive state
_MOST_STEPS, _MOST_SEQUENCES, _FEW_STEPS = 300, 3, 60
_MOST_PARAMETERS, _MOST_STATES, _MOST_CHANNELS = 40, 12, 100  # a start costs their squares
_RIVAL_RATIO, _RIVAL = 1.5, 5.0  # times the best cost, plus nats: within this, the rough cost cannot tell
_APART = 1.0  # in the units of θ, from which on two ends of the search are two modes
_WIDE = 5.0  # of what has no prior, relative to its size


class Found(NamedTuple):
    """The best `path`, the RK4 steps that it needs, and the field's values by path at the best few modes."""

    path: Path
    steps: Solver
    starts: list[dict[str, Tensor]]


def _searched(bound: BoundModel) -> Parameters:
    """The field's entries, but for those of a built-in field, which stay at zero, and for spreads."""
    networks = network_modules(bound.model)
    entries = [entry for entry in entries_below(bound, bound.field, FIELD) if not is_spread(entry)]
    return Parameters(
        bound, [e for e in entries if not (isinstance(e.module, PolynomialField) or e.module in networks)]
    )


def _suits(parameters: Parameters) -> bool:
    bound = parameters.bound
    states, channels = len(bound.loc), len(bound.units.channel_names)
    if len(parameters) > _MOST_PARAMETERS or states > _MOST_STATES or channels > _MOST_CHANNELS:
        return False
    if ode_in(bound.field) is not None or any(entry.has_prior for entry in parameters.entries):
        return True
    built_in = isinstance(bound.field, PolynomialField | ResidualField) or network_modules(bound.model)
    return not built_in and states > channels


def _quartile_width(draws: Tensor) -> Tensor:
    """The standard deviation of a Gaussian with the same quartiles."""
    return (draws.quantile(0.75, 0) - draws.quantile(0.25, 0)) / 1.349


def _parameter_draws(parameters: Parameters) -> tuple[Tensor, Tensor, Tensor]:
    """θ of each start, and the centre and width of its prior. The first start is at that centre."""
    model, own, with_prior = parameters.bound.model, parameters.vector, parameters.with_prior
    size = own.abs().where(own != 0, 1.0)
    draws = own + size * torch.randn(2 * _STARTS, len(own)).to(own) / 2
    centre, width = own, _WIDE * size
    if with_prior.any():
        drawn = torch.stack([parameters.of(model.bind(model.priors())[0][0]).vector for _ in draws])
        draws = torch.where(with_prior, drawn, draws)
        centre = torch.where(with_prior, drawn.median(0).values, centre)
        width = torch.where(with_prior, _quartile_width(drawn).clamp(min=1e-12), width)
    return torch.cat([centre[None], draws[: _STARTS - 1]]), centre, width


def _first_anchors(bound: BoundModel, batch: Batch) -> tuple[Tensor, Tensor, Tensor]:
    """The centre and width of the first states, and which of them are given. An infinite width says nothing."""
    positive, given = flags(bound.units.positive, bound.loc), torch.zeros_like(bound.loc, dtype=torch.bool)
    unknown = torch.full_like(given, bound.starts_anywhere)
    if isinstance(bound.initial, ByState):
        unknown = torch.tensor([entry is None for entry in bound.initial.entries])
        given = flags(list(bound.initial.formulas), bound.loc)
    draws = bound.first_states([200], batch).unsqueeze(-2)
    centre = torch.where(unknown, bound.loc, draws.median(0).values)
    width = torch.where(
        unknown, torch.where(positive, _WIDE, torch.inf), _quartile_width(draws).masked_fill(given, 0)
    )
    centre[..., bound.units.shown :], width[..., bound.units.shown :] = 0.0, 1.0  # the effects' exact prior
    return centre, width, given


def _first_starts(residuals: Residuals, anchors: Anchors, theta: Tensor) -> Starts:
    """Measured states follow their channels. Hidden ones stay where they begin, at a size that their rates imply."""
    bound, batch, units = residuals.bound, residuals.batch, residuals.bound.units
    guess = bound.natural(inputs.first_guess(units, inputs.features(units, batch), batch.lengths))
    guess = torch.nn.functional.interpolate(
        guess.mT, residuals.h.shape[1] + 1, mode="linear", align_corners=True
    ).mT
    hidden, free = ~_shown(units), anchors.first_width.isinf()
    spread = torch.where(
        free | residuals.still,
        0.0,
        anchors.first_width.clamp(max=torch.where(residuals.positive, 1.0, torch.inf)),
    )
    first = anchors.first + spread * torch.randn(len(theta), *anchors.first.shape).to(guess)
    if anchors.given.any():
        first = torch.where(anchors.given, residuals.given_first(theta, first), first)
    # A positive state that starts at nearly zero does not stay there.
    level = torch.where(residuals.positive & anchors.given & (first < bound.loc - 10), bound.loc, first)
    y = torch.where(hidden & ~free, level, guess)
    y[:, :, :1] = torch.where(anchors.given, first, y[:, :, :1])
    rates = residuals.rates(theta, bound.to_values(y[:, :, 1:])).square().mean((1, 2), keepdim=True).sqrt()
    implied = (rates * units.time_scale).nan_to_num(0, 0, 0)
    unit = torch.where(hidden, torch.where(residuals.positive | residuals.still, 1.0, implied), bound.scale)
    return Starts(theta, y, unit.where(unit > 0, bound.scale))


def _shown(units: Units) -> Tensor:
    """Whether the channels give a guess of each state."""
    shown = torch.ones_like(units.loc, dtype=torch.bool) if units.lift is None else units.lift.any(1)
    shown[len(shown) - units.delayed :] = False
    return shown


def _rescaled(starts: Starts, residuals: Residuals) -> Starts:
    """The units of the states that no channel shows follow their paths."""
    spread = starts.y[:, :, 1:].flatten(1, 2).std(1, correction=0)[:, None, None]
    spread = torch.where(residuals.positive, spread.clamp(*_LOG_UNITS), spread.maximum(starts.unit / 10))
    kept = _shown(residuals.bound.units) | residuals.still
    return starts._replace(unit=torch.where(kept, starts.unit, spread))


def _modes(theta: Tensor, cost: Tensor, anchors: Anchors) -> list[int]:
    """The best start at each place where some have gathered, in order of cost."""
    best, *others = cost.argsort().tolist()
    places, modes = theta / anchors.theta_width.clamp(max=1 + theta[best].abs()), [best]
    for row in others if theta.shape[1] else ():
        if cost[row].isfinite() and (places[modes] - places[row]).abs().amax(1).min() > _APART:
            modes.append(row)
    return modes


def _survivors(starts: Starts, cost: Tensor, anchors: Anchors, count: int) -> Tensor:
    """The best starts. Up to half stand for different modes, since a loose round ranks those poorly."""
    modes = _modes(starts.theta, cost, anchors)[: count // 2]
    others = [row for row in cost.argsort().tolist() if row not in modes]
    return torch.tensor((modes + others)[:count])


def _tighten(residuals: Residuals, anchors: Anchors, drawn: Starts) -> tuple[Starts, Tensor]:
    """The starts that survive all rounds, and their costs, the least first."""
    units = residuals.bound.units
    stretch = (residuals.h.where(residuals.h > 0, NO_TIME * units.dt) / units.time_scale).sqrt()
    starts, late = drawn.select(torch.arange(_EARLY_STARTS)), drawn.select(torch.arange(-_LATE_STARTS, 0))
    for level, iterations, kept in _ROUNDS:
        descent = Descent(
            residuals, anchors, torch.where(residuals.still, _STILL_LEVEL * stretch, level * stretch)
        )
        if level == _LATE_LEVEL and drawn.theta.shape[1]:
            late = _rescaled(descent.settle(late, _SETTLING_STEPS), residuals)
            starts = Starts(*(torch.cat(parts) for parts in zip(starts, late)))
        starts, cost = descent.run(starts, iterations)
        order = _survivors(starts, cost, anchors, kept)
        starts, cost, old_unit = _rescaled(starts.select(order), residuals), cost[order], starts.unit[order]
    # A unit far above a state's spread leaves its dynamics loose, which flatters that start.
    for _ in range(_RESCALINGS):
        if (old_unit < 2 * starts.unit).all():
            break
        starts, cost = descent.run(starts, _SETTLING_STEPS)
        starts, old_unit = _rescaled(starts, residuals), starts.unit
    return starts.select(cost.argsort()), cost.sort().values


def _search(parameters: Parameters, data: Observations) -> Found | None:
    bound = parameters.bound
    count = min(len(data), max(_MOST_SEQUENCES, _FEW_STEPS // data.shape[1]))
    part = data[np.linspace(0, len(data) - 1, count).round().astype(int), : _MOST_STEPS // count]
    batch = bound.model.prepare(part)
    if not (batch.dt > 0).any():
        return None
    residuals = Residuals(parameters, batch, parts=2 if batch.dt.numel() <= _FEW_STEPS else 1)
    theta, centre, width = _parameter_draws(parameters)
    anchors = Anchors(centre, width, *_first_anchors(bound, batch))
    starts, cost = _tighten(residuals, anchors, _first_starts(residuals, anchors, theta))
    if not math.isfinite(cost[0]):
        return None
    best, y = parameters.at(starts.theta[0]), starts.y[0, :, :: residuals.parts]
    steps = stepping.first_steps(best, batch, best.standard(y))
    # A start at nearly zero is no typical logarithm.
    counted = batch.inside & (torch.arange(batch.steps) > 0)
    later = y[counted]
    rivals = [
        row for row in _modes(starts.theta, cost, anchors) if cost[row] < _RIVAL_RATIO * cost[0] + _RIVAL
    ]
    values = [parameters.pieces(starts.theta[row]) for row in rivals]
    by_path = [{entry.path: entry.transform(free) for entry, free in pieces} for pieces in values]
    by_path = [own | found_spreads(bound, starts.y[row, :, 0]) for own, row in zip(by_path, rivals)]
    readings = describe(best.emit(y, batch.conditions.uncensored())).typical[counted]
    return Found(Path(later[:, : bound.units.shown], readings), steps, by_path)


@torch.no_grad()
def search(bound: BoundModel, data: Observations) -> Found | None:
    """What the search finds for a model at one draw of its priors. None if the model is not one for it.

    It serves equations, a field with priors, and the user's own field where that has hidden states.
    """
    if bound.field is None or not _suits(_searched(bound)):
        return None
    with poutine.block(), seeded(0):
        try:
            return _search(_searched(at_median_spreads(bound.double())), data)
        except (NotImplementedError, np.linalg.LinAlgError):
            return None  # an emission without a centre, or no finite start
        except RuntimeError as error:
            if not is_dtype_mismatch(error):
                raise
            return None  # refinement says that the model cannot run in float64
