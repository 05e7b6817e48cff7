"""Where a learned observation operator starts: a linear guess of a few states behind many channels."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .inputs import blur, change

_COMPONENTS_PER_STATE = 8  # that are searched for slow features; more would let noise pass for one


class Embedding(NamedTuple):
    """The guess is `lift` `(state, channel)` times the standardised channels, which `loadings` give back.

    For the last `velocities` states it is the rate of change of that.
    """

    lift: Tensor
    loadings: Tensor
    velocities: int = 0


def principal_components(x: Tensor, states: int) -> Embedding:
    """The leading ones of the standardised `x` `(sequence, time, channel)`, with scores of unit variance."""
    seen = x.isfinite().flatten(0, 1).to(x)
    filled = x.nan_to_num().flatten(0, 1)
    variances, axes = torch.linalg.eigh(filled.T @ filled / (seen.T @ seen).clamp(min=1))
    loadings = (axes[:, -states:] * variances[-states:].clamp(min=1e-4).sqrt()).flip(1)
    return Embedding(loadings.pinverse(), loadings)


def slow_features(x: Tensor, lengths: Tensor, states: int, time_scale: float) -> Embedding:
    """Half of the states are those that change most slowly (Wiskott and Sejnowski, 2002), the rest their velocities.

    A film's principal components go up and down as an object passes, and so fold its path onto itself. The slowest
    feature follows the object's position. `time_scale` is in steps.
    """
    components = principal_components(x, min(x.shape[-1], _COMPONENTS_PER_STATE * states))
    scores = x.nan_to_num() @ components.lift.T
    before = scores[:, :-1].flatten(0, 1)
    after = scores[:, 1:].flatten(0, 1)
    velocities = states // 2
    axes = torch.linalg.eigh(before.T @ after + after.T @ before).eigenvectors.flip(1)[
        :, : states - velocities
    ]
    positions = axes.T @ components.lift
    inside = torch.arange(x.shape[1]) < lengths[:, None]
    speeds = change(blur(time_scale, scores @ axes), lengths)[inside].square().mean(0).sqrt()
    lift = torch.cat([positions, (positions / speeds.where(speeds > 0, 1.0)[:, None])[:velocities]])
    return Embedding(lift, torch.nn.functional.pad(components.loadings @ axes, (0, velocities)), velocities)
