"""A guess of the hidden states of known equations, for the guide to linearise around.

A regression on the channels leaves such a state nearly flat, as the susceptibles are beside the infected. Under a
small process noise, a sweep along that path sends the draws far off, where the field overflows.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..model.batch import Batch
from ..model.bound import BoundModel
from . import messages
from .analysis import Analysis
from .base import secant
from .first_state import first_state
from .proposal import Gaussian
from .recurrence import Recurrence

# Standard deviations per step: loose enough that each round finds the next one's basin.
_NOISE_LEVELS = 0.1, 0.03
_TETHER = 0.01  # information per step, for what the readings leave open
_LONGEST_MOVE = 2.0  # standard deviations


def _smoothed(path: Tensor, bound: BoundModel, batch: Batch, level: float) -> Tensor:
    """The Kalman smoother's mean, for the model linearised along `path` and a process noise of `level`."""
    span, identity = batch.span(1), torch.eye(path.shape[-1]).to(path)
    before, after = path[:, :-1].contiguous(), path[:, 1:]
    forecast, jacobian = secant(bound, before, span)
    variance = (level * bound.noise_factors(span)[1]).square().expand_as(after)
    information, score = messages.of_readings(bound, batch, path)
    found = messages.sweep(jacobian, forecast - after, variance, information + _TETHER * identity, score, 1)
    start = first_state(bound, batch, Gaussian(path[:, 0], identity.expand(len(path), -1, -1)), found)
    neighbours = torch.arange(len(identity), device=path.device).repeat(len(identity), 1)
    analysis = Analysis.affine(after, variance.unsqueeze(-1) * found.ahead, variance, neighbours)
    z, _ = Recurrence(bound, analysis.along(before, forecast, jacobian), span, 1)(start.mean, found.pull)
    return bound.standard(z)


@torch.no_grad()
def with_hidden_states(guess: Tensor, bound: BoundModel, batch: Batch) -> Tensor:
    """The standardised `guess` after two Gauss–Newton steps, if the model has such states."""
    sources = bound.units.sources
    if sources is None or batch.steps < 2 or set(range(guess.shape[-1])) <= set(sources):
        return guess
    for level in _NOISE_LEVELS:
        move = _smoothed(guess, bound, batch, level) - guess
        guess = guess + move.nan_to_num(0).clamp(-_LONGEST_MOVE, _LONGEST_MOVE)
    return guess
