"""The iterated Kalman smoother: Gauss–Newton steps to the mode of p(z | x).

Steps may leave gaps in the dynamics, which the next one closes, as in multiple shooting. A line search
on the log-density would refuse those steps once the process noise is small, so they are damped instead,
wherever they are long or turn back.
"""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d

from ..model.batch import Batch
from ..model.bound import BoundModel
from ..model.pieces import Pieces
from .linear import Linearised

MAX_STATES = 200  # a step costs their cube
TOLERANCE = 1e-3  # standard deviations; well below any posterior's width
#: The process noise that `approach` begins with: about the error of interpolated data, and of a trained guide.
ROUGH_START, CLOSE_START = 0.3, 0.03
LONGEST_STEP = 0.5  # standard deviations, over which a smooth field is still near its tangent
_WITHIN_REACH = 0.3  # standard deviations; the step after one this short is some ten times shorter
_REACH = 12  # damping spreads this many steps to each side, so that it opens no gap in the dynamics
_MOST_DAMPING = 16  # more would stall a sequence for good
_BETTER_MODE = 0.5  # nats; less is the same mode found again
_MARGIN = 1e-4  # keeps z_0 inside its prior's support, and the differences around it too


def _widest(values: Tensor) -> Tensor:
    return max_pool1d(values.unsqueeze(1), 2 * _REACH + 1, 1, _REACH)[:, 0]


def _inside(bound: BoundModel, z: Tensor) -> Tensor:
    edge = bound.lower_bound()
    if edge is not None:
        z[:, 0] = z[:, 0].clamp(min=edge + _MARGIN)
    return z


@torch.no_grad()
def converge(
    bound: BoundModel,
    batch: Batch,
    z: Tensor,
    iterations: int,
    tolerance: float,
    least_noise: Tensor | float = 0.0,
) -> tuple[Tensor, Linearised | None]:
    """Iterate from `z`, each sequence until its step is below `tolerance`.

    If they all end together, the last linearisation is one at the mode, and comes with the result.
    """
    z, rows = _inside(bound, z.clone()), torch.arange(len(batch))
    last, damping = torch.zeros_like(z), z.new_ones(z.shape[:2])
    for _ in range(iterations):
        least = least_noise[rows] if isinstance(least_noise, Tensor) else least_noise
        system = Linearised(bound, batch.select(rows), z[rows], least)
        delta = system.delta.nan_to_num(0, 0, 0)
        size = delta.abs().amax(-1)
        if size.max() <= tolerance:
            return _inside(bound, z.index_add(0, rows, delta)), system if len(rows) == len(z) else None
        turn = -(delta * last[rows]).sum(-1) / last[rows].square().sum(-1).clamp(min=tolerance**2)
        back = _widest(turn) > 0.5
        damping[rows] = torch.where(back, damping[rows] * 2, damping[rows] / 1.5).clamp(1, _MOST_DAMPING)
        z[rows] = _inside(
            bound, z[rows] + delta / torch.maximum(damping[rows], _widest(size) / LONGEST_STEP).unsqueeze(-1)
        )
        last[rows], rows = delta, rows[size.amax(-1) > tolerance]
        del system  # its matrices are the bulk of the memory
    return z, None


def mode(
    bound: BoundModel,
    batch: Batch,
    z: Tensor,
    iterations: int = 25,
    tolerance: float = TOLERANCE,
    least_noise: Tensor | float = 0.0,
) -> Linearised:
    """The model linearised at the mode, from a `z` that is near it."""
    z, system = converge(bound, batch, z, iterations, tolerance, least_noise)
    return system or Linearised(bound, batch, z, least_noise)


def approach(bound: BoundModel, batch: Batch, z: Tensor, noise: float, iterations: int = 8) -> Tensor:
    """A start for `mode`, found by lowering the process noise from `noise` to near the model's.

    With much noise the cost has few local minima, and each level starts the next within reach. The levels fall ever
    faster while the path hardly moves.
    """
    own = float(bound.noise_level(batch.span(1)).detach().median()) if batch.steps > 1 else noise
    fall = 1
    while noise > 1.5 * own:
        before, z = z, converge(bound, batch, z, iterations, max(_WITHIN_REACH, noise), noise)[0]
        fall = 3 * (fall if (z - before).abs().max() < LONGEST_STEP / 2 else 1)
        noise /= fall
    return z


def smooth(bound: BoundModel, batch: Batch, z: Tensor, noise: float) -> Linearised:
    """The model linearised at the mode, from a `z` whose error is about `noise`."""
    return mode(bound, batch, approach(bound, batch, z, noise))


def better_modes(
    bound: BoundModel, batch: Batch, z: Tensor, evidence: Tensor, rows: Tensor, starts: Tensor, noise: float
) -> tuple[Tensor, Tensor]:
    """The modes `z` and their `evidence`, with those of `rows` replaced where `starts` lead to better ones."""
    pieces = Pieces(batch.select(rows), z.shape[-1])

    def attempt(lost: Batch, start: Tensor) -> tuple[Tensor, Tensor]:
        other = smooth(bound, lost, start, noise)
        return other.z, other.evidence

    paths, values = zip(*pieces.each(attempt, starts))
    modes, found = pieces.paths(paths, starts), pieces.joined(values)
    better = found > evidence[rows] + _BETTER_MODE
    if not better.any():
        return z, evidence
    return z.index_copy(0, rows[better], modes[better]), evidence.index_copy(0, rows[better], found[better])
