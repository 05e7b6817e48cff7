"""The iterated Kalman smoother: Gauss–Newton steps to the mode of p(z | x).

Steps may leave gaps in the dynamics, which the next one closes, as in multiple shooting. A line search
on the log-density would refuse those steps once the process noise is small, so they are damped instead,
wherever they are long or turn back.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager
from functools import cache
from typing import Any

import torch
from threadpoolctl import ThreadpoolController
from torch import Tensor
from torch.nn.functional import max_pool1d

from ..guides.proposal import lower_bound
from ..model.batch import Batch
from ..model.bound import Parts
from .linear import Linearised

MAX_STATES = 200
TOLERANCE = 1e-3
_LONGEST_STEP = 0.5
_REACH = 12  # damping spreads this many steps to each side
_CHUNK_ENTRIES = 3_000_000


@cache
def _pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (loads the BLAS that the kernels call)

    return ThreadpoolController()


def serial_blas() -> AbstractContextManager[Any]:
    """The kernels multiply small matrices, for which BLAS threads only contend with torch's."""
    return _pools().limit(limits=1, user_api="blas")


def chunks(batch: Batch, states: int, columns: int = 0) -> Iterator[Tensor]:
    """Row numbers in groups whose matrices stay small."""
    per_sequence = batch.steps * states * max(states, columns, batch.values.shape[-1])
    yield from torch.arange(len(batch)).split(max(1, _CHUNK_ENTRIES // per_sequence))


def _widest(values: Tensor) -> Tensor:
    return max_pool1d(values.unsqueeze(1), 2 * _REACH + 1, 1, _REACH)[:, 0]


def _inside(parts: Parts, z: Tensor) -> Tensor:
    edge = lower_bound(parts)
    if edge is not None:
        z[:, 0] = z[:, 0].clamp(min=edge + 1e-4)
    return z


@torch.no_grad()
def converge(
    parts: Parts,
    batch: Batch,
    z: Tensor,
    iterations: int,
    least_noise: float = 0.0,
    tolerance: float = TOLERANCE,
) -> Tensor:
    """Iterate from `z`, each sequence until its step is below `tolerance`."""
    z, rows = _inside(parts, z.clone()), torch.arange(len(batch))
    last, damping = torch.zeros_like(z), z.new_ones(z.shape[:2])
    for _ in range(iterations):
        delta = Linearised(parts, batch.select(rows), z[rows], least_noise).delta.nan_to_num(0, 0, 0)
        size = delta.abs().amax(-1)
        turn = -(delta * last[rows]).sum(-1) / last[rows].square().sum(-1).clamp(min=tolerance**2)
        back = _widest(turn) > 0.5
        damping[rows] = torch.where(back, damping[rows] * 2, damping[rows] / 1.5).clamp(1, 16)
        z[rows] = _inside(
            parts, z[rows] + delta / torch.maximum(damping[rows], _widest(size) / _LONGEST_STEP).unsqueeze(-1)
        )
        last[rows] = delta
        rows = rows[size.amax(-1) > tolerance]
        if len(rows) == 0:
            break
    return z


def smooth(parts: Parts, batch: Batch, z: Tensor, noise: float, iterations: int = 25) -> Tensor:
    """The mode, reached by lowering the process noise from `noise` to the model's.

    With much noise the cost has few local minima, and each level starts the next within reach.
    """
    own = float(parts.noise_level(batch.span(1)).detach().median()) if batch.steps > 1 else noise
    while noise > 1.5 * own:
        z = converge(parts, batch, z, iterations // 3, noise, max(TOLERANCE, noise))
        noise /= 3
    return converge(parts, batch, z, iterations)
