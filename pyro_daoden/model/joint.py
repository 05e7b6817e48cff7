"""The posterior of all of a model's parameters, on their unconstrained scale."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..seeding import seeded

_BLUR = 0.1  # of the posterior's own spread


def blurred(draws: Tensor, mean: Tensor, factor: Tensor) -> Tensor:
    """Each of the `draws` moved a little at random, such that this mean and covariance stay (Liu and West, 2001)."""
    white = torch.randn(len(draws), factor.shape[1]).to(factor)
    return mean + math.sqrt(1 - _BLUR**2) * (draws - mean) + _BLUR * white @ factor.T


class Joint(NamedTuple):
    """Over the entries at `paths`, which had the values `point` when it was made. The field's come first.

    It is the Gaussian `mean + factor · ε`, unless it has `draws` `(chain, draw, place)`. Those of MCMC come with the
    sampler's `statistics` `(chain, draw)`.
    """

    paths: list[str]
    point: Tensor
    mean: Tensor
    factor: Tensor
    draws: Tensor | None = None
    statistics: dict[str, Tensor] | None = None

    @property
    def chains(self) -> int:
        """How many there are."""
        return 1 if self.draws is None else len(self.draws)

    def picks(self, count: int) -> Tensor:
        """Which of the flattened `draws` to take: evenly spread, and so chain after chain."""
        assert self.draws is not None
        return torch.arange(count) * self.draws.shape[:2].numel() // count

    def sample(self, count: int) -> Tensor:
        """`(count, place)`, no two alike."""
        if self.draws is None:  # in opposite pairs, so that few draws do not shift the mean
            white = torch.randn((count + 1) // 2, self.factor.shape[1]).to(self.factor)
            return (
                self.mean + torch.cat([white, -white])[torch.randperm(2 * len(white))[:count]] @ self.factor.T
            )
        taken = self.draws.flatten(0, 1)[self.picks(count)]
        repeated = torch.cat([torch.tensor([False]), (taken[1:] == taken[:-1]).all(1)])
        with seeded(0):  # so that stored draws are always the same ones
            return torch.where(repeated[:, None], blurred(taken, self.mean, self.factor), taken)
