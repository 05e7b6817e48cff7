"""One-step-ahead predictions from an ensemble Kalman filter, whatever the guide.

Each value is ranked among the members' replicates before it updates them, so nothing sees the future.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...data.observations import Observations, view
from ...guides.laplace import LaplaceGuide
from ...model.batch import Batch
from ...model.bound import BoundModel
from ...model.fields import ring_radius
from ...model.given_start import ByState
from ...model.positive import flags
from ...model.readings import Readings
from ...smoothing.ensemble import advance, assimilate, ring_taper
from ..posterior import Draws, Posterior
from ..predictive import ranks

MEMBERS, _OWN = 200, 8
_STATES_PER_STEP = 6  # a model with more gets fewer steps
_HIDDEN_SPREAD = 0.3  # standard deviations, over which a field is about linear
_REACH = 10.0  # the half-width of the taper on a ring, in sites


class Innovations(NamedTuple):
    """`ranks` `(sequence, time, channel)` are NaN where missing. `states` are the standardised forecasts.

    `own_ranks` `(draw, ...)` are those of a few of the model's own replicates.
    """

    ranks: Tensor
    states: Tensor
    own_ranks: Tensor


def _first_members(bound: BoundModel, batch: Batch, first: Tensor | None) -> Tensor:
    start, z = bound.start(), bound.first_states([MEMBERS], batch)
    if first is not None and bound.starts_anywhere and bound.initial.tail:
        # No member is ever drawn from the prior's tail, so the others would drag a transient that starts there.
        logits = start.component_log_prob(first.to(z))
        for row in (logits.argmax(-1) == logits.shape[-1] - 1).nonzero()[:, 0]:
            z[:, row] = start.sample_components(logits[row], (MEMBERS,))
    if first is not None and (bound.starts_anywhere or isinstance(bound.initial, ByState)):
        # Over all that a hidden state might be, no linear update would find it. That prior is ours, and not checked.
        given = flags([] if bound.starts_anywhere else bound.initial.given, z)
        slopes = Readings(bound, batch.window(0, 1), bound.standard(first.to(z))[:, None]).centre_slope
        near = first.to(z) + _HIDDEN_SPREAD * bound.scale * torch.randn_like(z)
        z = torch.where(~(slopes.flatten(0, 2).any(0) | given), near, z)
    return z


@torch.no_grad()
def innovations(bound: BoundModel, batch: Batch, first: Tensor | None = None) -> Innovations:
    """Filter `batch` forward. The smoothed `first` states only place hidden states, and those in the prior's tail."""
    span, channels = batch.span(1), batch.values.shape[-1]
    ring = ring_radius(bound.transition) is not None and channels == len(bound.loc)
    taper = ring_taper(bound, min(_REACH, channels / 4)) if ring else None
    z = _first_members(bound, batch, first)
    found, states = torch.full_like(batch.values, torch.nan), []
    own = found.repeat(_OWN, 1, 1, 1)
    for time in range(batch.steps):
        if time:
            z = advance(bound, z, span.at(time - 1))
        states.append(z.mean(0))
        rows = batch.mask[:, time].any(-1).nonzero()[:, 0]
        if len(rows):
            members, values = z[:, rows], batch.values[rows, time]
            conditions = batch.conditions.at(rows, time)
            replicates = bound.emit(members.unsqueeze(-2), conditions).sample().squeeze(-2).to(z)
            found[rows, time] = ranks(replicates, values)
            below = (replicates[_OWN:, None] < replicates[:_OWN]).sum(0).to(own)
            own[:, rows, time] = (below + 0.5) / (MEMBERS - _OWN + 1)
            present = members.permute(1, 2, 0).unsqueeze(1)
            z[:, rows] = assimilate(bound, present, values, conditions, taper)[:, 0].permute(2, 0, 1)
    return Innovations(found, bound.standard(torch.stack(states, 1)), own)


def one_step(posterior: Posterior, draws: Draws) -> Innovations:
    """Of the data that these `draws` reconstruct, at the central parameters."""
    bound, first = posterior.bound, draws.z[:, :, 0].mean(0)
    if isinstance(posterior.guide, LaplaceGuide):  # each draw's hidden states go with its own parameters
        systems = posterior.guide.systems(bound, draws.batch)
        first = bound.natural(torch.cat([system.z[:, 0] for _, system in systems]).to(first))
    found = innovations(bound, draws.batch, first)
    if bound.starts_anywhere:  # a first reading says where its sequence starts, and nothing of the dynamics
        found.ranks[:, 0] = torch.nan
    return found


def pieces(posterior: Posterior, data: Observations, steps: int, longest: int) -> Observations:
    """Evenly spread ones with about so many `steps` in all, so that a check takes little time."""
    model = posterior.model
    steps = max(100, min(steps, steps * _STATES_PER_STEP // max(model.state_dim, data.shape[2])))
    length = min(longest, steps, data.shape[1])
    if posterior.bound.starts_anywhere:
        found = data.windows(length)
    else:  # the user's prior describes the true first state, not that of a window
        found = view(data, np.arange(len(data)), lengths=data.lengths.numpy().clip(max=length))
    rows = np.linspace(0, len(found) - 1, min(len(found), steps // length))
    return found[rows.round().astype(int)]
