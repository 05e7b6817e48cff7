"""An estimate of log p(x) that puts fits trained under different objectives on one scale."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from ..guides.base import Guide
from ..model.bound import BoundModel
from ..model.distributions import Measurements, Trajectory
from ..model.pieces import Pieces


@dataclass(frozen=True)
class Evidence:
    """log p(x) of each sequence, estimated from below, and the effective sample size behind it."""

    per_sequence: np.ndarray = field(repr=False)
    ess: np.ndarray = field(repr=False)

    @property
    def mean(self) -> float:
        """Nats per sequence."""
        return float(self.per_sequence.mean())

    @property
    def se(self) -> float:
        """The standard error of `mean` over sequences; infinite for a single one."""
        count = len(self.per_sequence)
        known = count > 1 and np.isfinite(self.per_sequence).all()
        return float(self.per_sequence.std(ddof=1) / math.sqrt(count)) if known else math.inf

    def __sub__(self, other: Evidence) -> Evidence:
        """The paired difference on the same data, whose standard error is much the smaller."""
        if self.per_sequence.shape != other.per_sequence.shape:
            raise ValueError("Evidence can only be compared on the same sequences.")
        differ = self.per_sequence != other.per_sequence  # two overflows tie
        change = np.subtract(self.per_sequence, other.per_sequence, out=np.zeros(len(differ)), where=differ)
        return Evidence(change, np.minimum(self.ess, other.ess))

    def __repr__(self) -> str:
        return f"Evidence({self.mean:.2f} ± {self.se:.2f} nats per sequence, median ESS {np.median(self.ess):.0f})"


def log_weights(proposal: Any, count: int) -> tuple[torch.Tensor, torch.Tensor]:
    """Draws of a proposal, and their log p(x, z) - log q(z). One that overflowed weighs nothing."""
    bound, batch, z = proposal.bound, proposal.batch, proposal.sample((count,))
    joint = Trajectory(bound, batch, 1).log_prob(z) + Measurements(
        bound.emit(z, batch.conditions), batch.mask
    ).log_prob(batch.values)
    return z, (joint - proposal.log_prob(z)).double().nan_to_num(-math.inf, neginf=-math.inf)


@torch.no_grad()
def estimate(guide: Guide, bound: BoundModel, data: Any, num_particles: int) -> Evidence:
    """Importance sampling from `guide`."""
    pieces, columns = Pieces(guide.model.prepare(data), len(bound.loc), 64), []
    for _, piece in pieces:
        proposal = guide.posteriors([bound], bound.with_inner_rows(piece), 1)[0]
        counts = map(len, torch.arange(num_particles).split(32))
        columns.append(torch.cat([log_weights(proposal, count)[1] for count in counts]).T)
    weights = pieces.joined(columns).T.cpu()
    return Evidence(
        (weights.logsumexp(0) - math.log(num_particles)).numpy(),
        (1 / weights.softmax(0).square().sum(0)).numpy(),
    )
