"""A first guess of hidden states from the model itself: a run in which the measured states follow the data."""

from __future__ import annotations

import torch
from torch import Tensor

from ..seeding import seeded
from .batch import Batch
from .bound import BoundModel
from .given_start import GivenStart
from .positive import flags

_FURTHEST = 30.0  # standard deviations; a run beyond this has exploded


@torch.no_grad()
def driven_run(bound: BoundModel, batch: Batch, guess: Tensor) -> Tensor:
    """The standardised `guess`, with the states that no channel shows carried by the flow."""
    assert bound.units.sources is not None
    measured, z = flags([s for s in bound.units.sources if s is not None], bound.loc), guess.clone()
    if not bound.starts_anywhere:
        with seeded(0):
            draws, start = bound.standard(bound.first_states([101], batch)), bound.start(batch)
        known = draws.std(0) < 0.1
        unknown = start.gaussian & ~known if isinstance(start, GivenStart) else torch.zeros_like(known)
        z[:, 0] = torch.where(unknown | (measured & ~known), z[:, 0], draws.median(0).values)
    for step in range(0 if measured.all() else batch.steps - 1):
        moved = bound.standard_forecast(z[:, step], batch.span(1).at(step))
        z[:, step + 1] = torch.where(~measured & (moved.abs() < _FURTHEST), moved, z[:, step + 1])
    return z
