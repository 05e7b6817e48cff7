"""Differential-evolution MCMC (ter Braak, 2006), for posteriors with long, bent ridges.

No Gaussian covers those, and NUTS needs hundreds of gradients to cross one. Here each walker moves along the
difference of two others, which has the ridge's own direction and size. All moves of a sweep are evaluated in bulk.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .diagnostics import Diagnostics

WALKERS = 128
SWEEPS_PER_PLACE = 100  # about the least in which they mix
_BEST_STRIDE = 2.38  # on a Gaussian, over the root of twice the number of places that move
_SHORTEST = 0.02  # of that stride; across a bend, only short moves stay on the ridge
_KEPT_SWEEPS = 64


def _moves(others: Tensor) -> Tensor:
    """One for each walker of a half, from the `others`. It changes a random share of the places."""
    count, places = others.shape
    differences = others[torch.randperm(count)] - others[torch.randperm(count)]
    order = torch.rand(count, places).argsort(1)
    moving = torch.where(torch.rand(count, 1) < 0.5, places, torch.randint(1, places + 1, (count, 1)))
    strides = _BEST_STRIDE / (2 * moving).sqrt() * _SHORTEST ** torch.rand(count, 1).square()
    return differences * strides * (order < moving)


def _sweep(log_density: Callable[[Tensor], Tensor], walkers: Tensor, values: Tensor) -> None:
    """Each half moves while the other stands still, which keeps every move symmetric."""
    halves = slice(len(walkers) // 2), slice(len(walkers) // 2, None)
    for own, others in (halves, halves[::-1]):
        tried = walkers[own] + _moves(walkers[others])
        tried_values = log_density(tried)
        taken = torch.rand(len(tried)).log() < tried_values - values[own]
        walkers[own][taken] = tried[taken]
        values[own][taken] = tried_values[taken]


def _chains(visited: list[Tensor]) -> Tensor:
    """The later half of the sweeps as `(chain, draw, place)`. R-hat then compares both its parts, and the walkers."""
    picks = torch.linspace(len(visited) // 2, len(visited) - 1, _KEPT_SWEEPS).long()
    early, late = torch.stack([visited[pick] for pick in picks], 1).chunk(2, 1)
    return torch.cat([part.reshape(2, -1, part.shape[-1]) for part in (early, late)])


def _without_stragglers(walkers: Tensor, values: Tensor) -> None:
    """During warm-up, one that lags far behind the rest joins another, since it may never catch up by itself."""
    places = walkers.shape[1]
    behind = ~(values > values.median() - places - 5 * math.sqrt(places))
    leaders = (~behind).nonzero()[:, 0]
    if len(leaders):
        picks = leaders[torch.randint(len(leaders), (int(behind.sum()),))]
        walkers[behind] = walkers[picks]
        values[behind] = values[picks]


def sample(
    log_density: Callable[[Tensor], Tensor], walkers: Tensor, affordable: Callable[[], int]
) -> tuple[Tensor, Diagnostics]:
    """Draws `(chain, draw, place)` from these first `walkers`. The sweeps double until they have mixed.

    `affordable` gives the most sweeps, by what they have cost so far.
    """
    walkers, visited = walkers.clone(), list[Tensor]()
    values = log_density(walkers)
    sweeps = max(SWEEPS_PER_PLACE * walkers.shape[1], 2 * _KEPT_SWEEPS)
    while True:
        while len(visited) < min(sweeps, max(affordable(), 2 * _KEPT_SWEEPS)):
            if len(visited) < _KEPT_SWEEPS:
                _without_stragglers(walkers, values)
            _sweep(log_density, walkers, values)
            visited.append(walkers.clone())
        if not values.isfinite().all():
            raise FloatingPointError("the likelihood is not finite near the estimate")
        draws = _chains(visited)
        checks = Diagnostics.of(draws)
        if checks.mixed or len(visited) >= affordable():
            return draws, checks
        sweeps *= 2
