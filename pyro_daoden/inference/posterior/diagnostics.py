"""Whether chains have mixed: rank-normalised split R-hat and effective sample sizes (Vehtari et al., 2021)."""

from __future__ import annotations

from typing import NamedTuple

import torch
from pyro.ops.stats import autocorrelation, gelman_rubin
from torch import Tensor

MOST_R_HAT, LEAST_SIZE = 1.01, 400  # as that paper advises


def _normal_scores(draws: Tensor) -> Tensor:
    ranks = draws.flatten(0, 1).argsort(0).argsort(0).double()
    return torch.special.ndtri((ranks + 5 / 8) / (len(ranks) + 1 / 4)).view_as(draws)


def _effective_sizes(draws: Tensor) -> Tensor:
    """Geyer's sum of autocorrelations, over pairs while those are positive and falling."""
    length, count = draws.shape[1], draws.shape[:2].numel()
    unbiased = autocorrelation(draws, 1).nan_to_num(1.0) * draws.var(1, keepdim=True, correction=0)
    covariances = unbiased.mean(0) * (1 - torch.arange(length) / length)[:, None]
    within, whole = draws.var(1).mean(0), covariances[0] + draws.mean(1).var(0)
    correlations = 1 - (within - covariances) / whole
    correlations[0] = 1.0
    pairs = correlations[: length // 2 * 2].unflatten(0, (-1, 2)).sum(1).clamp(min=0).cummin(0).values
    return (count / (2 * pairs.sum(0) - 1).clamp(min=1 / torch.tensor(count).log10())).nan_to_num(0.0)


class Diagnostics(NamedTuple):
    """Each is the worst over all parameters."""

    r_hat: float
    bulk_size: float
    tail_size: float

    @classmethod
    def of(cls, draws: Tensor) -> Diagnostics:
        """From `(chain, draw, place)`, with an even number of draws."""
        halves = torch.cat(draws.chunk(2, 1))
        scores = _normal_scores(halves)
        r_hats = (gelman_rubin(own) for own in (scores, _normal_scores(scores.abs())))
        edge = torch.special.ndtri(torch.tensor(0.95))
        tails = (_effective_sizes(beyond.double()).min() for beyond in (scores < -edge, scores > edge))
        return cls(
            float(max(own.max() for own in r_hats)), float(_effective_sizes(scores).min()), float(min(tails))
        )

    @property
    def size(self) -> float:
        """The lesser of the two."""
        return min(self.bulk_size, self.tail_size)

    @property
    def mixed(self) -> bool:
        """Whether both bars are met."""
        return self.r_hat < MOST_R_HAT and self.size >= LEAST_SIZE
