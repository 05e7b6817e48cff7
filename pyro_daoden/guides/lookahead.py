"""What a guide expects of the readings that a particle has not reached yet.

A particle filter weighs a particle by the readings so far. A guide that steers toward later ones would be punished
for it at every resampling. So each step's message ψ multiplies the weight when the step's parent is drawn, and
divides it again when the step is taken. The product is one, and the filter's estimate stays unbiased (Guarniero,
Johansen and Lee, 2017).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..data.span import sources
from ..model.batch import parents_of


def log_factor(table: Tensor, z: Tensor) -> Tensor:
    """gᵀδ - ½ δᵀ S δ for δ = z - p. A row of `table` holds p, g and then S."""
    states = z.shape[-1]
    centre, score, information = table.split([states, states, states**2], -1)
    delta = z - centre
    curved = (information.unflatten(-1, (states, states)) * delta.unsqueeze(-2)).sum(-1)
    return (delta * (score - curved / 2)).sum(-1)


@dataclass(frozen=True)
class Lookahead:
    """The standardised path p, and J, c, A and u of each step, as `messages` explains them."""

    path: Tensor
    jacobian: Tensor
    offset: Tensor
    ahead: Tensor
    pull: Tensor
    n_step: int

    @cached_property
    def tables(self) -> tuple[Tensor, Tensor]:
        """For `log_factor`: the messages that arrive at each time, and the one that each step has sent."""
        multiplier = self.pull - (self.ahead * self.offset.unsqueeze(-2)).sum(-1)
        score = (self.jacobian * multiplier.unsqueeze(-1)).sum(-2)
        sent = torch.cat([score, (self.jacobian.mT @ self.ahead @ self.jacobian).flatten(-2)], -1)
        count, times, _ = self.path.shape
        source = torch.from_numpy(sources(times, self.n_step)).to(sent.device)
        arrived = sent.new_zeros(count, times, sent.shape[-1]).index_add(1, source, sent)
        return torch.cat([self.path, arrived], -1), torch.cat([parents_of(self.path, self.n_step), sent], -1)

    def increments(self, z: Tensor, parents: Tensor) -> Tensor:
        """What each time adds to the log weight of standardised particles. It sums to zero along a lineage."""
        arrived, sent = self.tables
        return log_factor(arrived, z) - pad(log_factor(sent, parents_of(z, self.n_step, parents)), (1, 0))
