"""Catch a sweeping guide's draws that have run away.

Its gain comes from the model linearised along the LSTMs' path. Where that path is far off, a draw can leave the
range in which the linearisation holds, and nothing brings it back. The smoother linearises anew at each iterate.
"""

from __future__ import annotations

import warnings

import torch
from torch import Tensor

from ..callers import user_level
from ..guides.base import STRAY
from ..guides.laplace import at_modes, starting_paths
from ..model.batch import Batch
from ..model.bound import BoundModel


def _smooth(bound: BoundModel, batch: Batch, start: Tensor, count: int) -> Tensor:
    """`count` of the smoother's draws, or its mode for 0."""
    pieces = []
    for _, system in at_modes(bound.double(), batch.double(), start, guided=False):
        spread = system.deviations(count) if count else torch.zeros_like(system.z)[None]
        pieces.append(system.bound.natural(system.z + system.delta + spread))
    return torch.cat(pieces, 1)


def replace_runaways(bound: BoundModel, batch: Batch, z: Tensor, *, point: bool) -> None:
    """Smooth each sequence of which a draw in `z` is far outside the data's range. A `point` gets the mode."""
    furthest = bound.standard(torch.stack([z.amax(0), z.amin(0)])).abs().amax((0, 2, 3)).cpu()
    if (furthest < STRAY).all():  # within reach of any data
        return
    guess = starting_paths(None, bound, batch)
    # The range, and not the value at each time, since draws rightly pass an outlier by.
    reach = guess.abs().amax((1, 2)) + STRAY
    lost = (~(furthest < reach)).nonzero()[:, 0]
    if not len(lost):
        return
    try:
        z[:, lost] = _smooth(bound, batch.select(lost), guess[lost], 0 if point else len(z)).to(z)
        outcome = "The Laplace smoother's draws stand in for them."
    except (FloatingPointError, torch.linalg.LinAlgError):
        outcome = "The Laplace smoother fails there too, so do not trust them."
    warnings.warn(
        f"The guide's draws ran away from the data in some sequences. {outcome} Train longer, or call refine().",
        stacklevel=user_level(),
    )
