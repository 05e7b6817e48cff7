"""Pareto-smoothed importance sampling (Vehtari et al., 2024), with proposals that adapt (Cornuet et al., 2012)."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from pyro.ops.stats import fit_generalized_pareto
from torch import Tensor

from ...model.joint import blurred
from ...objectives import smc

RELIABLE_SHAPE = 0.7  # of the weights' Pareto tail; beyond it, no number of draws that can be had is enough
_DOF = 6.0  # of the proposals: their tails cover a skewed posterior's, and cost little in thirty dimensions
_EVEN = 5.0  # times the mean weight; a few weights below that can have any shape, and yet do no harm
_DRAWS_PER_PLACE = 4  # effective ones, from which on moments are worth matching
_START_TRIES = 20
_PIECE = 512  # draws that are worked on at once, so that no copy of the whole sample is made


class Proposal(NamedTuple):
    """`mean + root · ε`, with ε standard normal or, for a finite `dof`, Student's t. `root` is square."""

    mean: Tensor
    root: Tensor
    dof: float = math.inf

    def sample(self, count: int) -> Tensor:
        """`(count, place)`."""
        white = torch.randn(count, len(self.mean), dtype=torch.float64)
        if math.isfinite(self.dof):
            white /= (
                torch.distributions.Chi2(white.new_tensor(self.dof)).sample((count, 1)) / self.dof
            ).sqrt()
        return self.mean + white @ self.root.T

    def likely_draws(self, log_density: Callable[[Tensor], Tensor], count: int) -> Tensor:
        """Starts for chains. One that is far less likely than this says may never recover, and is drawn inwards."""
        starts = self.sample(count)
        for _ in range(_START_TRIES):
            values = log_density(torch.cat([self.mean[None], starts]))
            poor = ~(values[1:] > values[0] - 10 - 5 * len(self.mean))
            if not poor.any():
                break
            starts[poor] = (starts[poor] + self.mean) / 2
        return starts

    def whiten(self, points: Tensor) -> Tensor:
        """The ε of each point."""
        return torch.linalg.solve(self.root, (points - self.mean).T).T

    def with_tails(self) -> Proposal:
        """As Student's t."""
        return self._replace(dof=_DOF + len(self.mean) / 2)

    def white_log_prob(self, squares: Any) -> Any:
        """The density of an ε, from its squared length as a NumPy number or array."""
        size, dof = len(self.mean), self.dof
        if math.isinf(dof):
            return -squares / 2 - size / 2 * math.log(2 * math.pi)
        constant = math.lgamma((dof + size) / 2) - math.lgamma(dof / 2) - size / 2 * math.log(dof * math.pi)
        return constant - (dof + size) / 2 * np.log1p(squares / dof)

    def log_prob(self, points: Tensor) -> Tensor:
        """Normalised."""
        squares = torch.cat([self.whiten(piece).square().sum(1) for piece in points.split(_PIECE)])
        white = self.white_log_prob(squares.numpy())
        return torch.from_numpy(white) - torch.linalg.slogdet(self.root).logabsdet


def effective_size(weights: Tensor) -> float:
    """Of normalised weights."""
    return float(1 / weights.square().sum())


def pareto_smoothed(log_weights: Tensor) -> tuple[Tensor, float]:
    """Normalised weights, the largest replaced by the quantiles of a Pareto tail, and that tail's shape."""
    count = len(log_weights)
    weights, tail = (log_weights - log_weights.max()).exp(), math.ceil(min(count / 5, 3 * math.sqrt(count)))
    ordered, places = weights.sort()
    edge = ordered[-tail - 1]
    if not edge > 0:
        return weights.nan_to_num(1.0) / weights.nan_to_num(1.0).sum(), math.inf
    if ordered[-tail + tail // 4] == edge:  # the largest weights tie, which no tail does
        return weights / weights.sum(), -math.inf if ordered[-1] == edge else math.inf
    shape, scale = fit_generalized_pareto(ordered[-tail:] - edge)
    if math.isfinite(shape):
        beyond = 1 - (torch.arange(tail) + 0.5).double() / tail
        weights[places[-tail:]] = (edge + scale * torch.expm1(-shape * beyond.log()) / shape).clamp(max=1)
    return weights / weights.sum(), shape if math.isfinite(shape) else math.inf


def _shrunk(change: Tensor, by_chance: float) -> Tensor:
    """`by_chance` is the squared length that noise alone would give it."""
    return change * (1 - by_chance / change.square().sum()).clamp(min=0)


class Sample:
    """Draws of several proposals, weighted toward `log_density` as if they came from the mixture of all."""

    def __init__(self, log_density: Callable[[Tensor], Tensor], first: Proposal, count: int) -> None:
        self.log_density, self.proposals = log_density, list[tuple[Proposal, int]]()
        self.points, self.values = first.mean.new_zeros(0, len(first.mean)), first.mean.new_zeros(0)
        self.add(first, count)

    def __len__(self) -> int:
        return len(self.points)

    def add(self, proposal: Proposal, count: int) -> None:
        """So many further draws."""
        points = proposal.sample(count)
        self.points = torch.cat([self.points, points])
        self.values = torch.cat([self.values, self.log_density(points)])
        self.proposals.append((proposal, count))
        each = torch.stack([own.log_prob(self.points) + math.log(size) for own, size in self.proposals])
        self.log_weights = self.values - each.logsumexp(0)
        self.weights, self.shape = pareto_smoothed(self.log_weights)

    @property
    def size(self) -> float:
        """The effective one."""
        return effective_size(self.weights)

    @property
    def reliable(self) -> bool:
        """Whether the weights' tail is light enough for so many draws, or the weights are all but even."""
        even = bool(self.weights.max() * len(self) < _EVEN)
        return even or self.shape < min(RELIABLE_SHAPE, 1 - 1 / math.log10(len(self)))

    def moments(self, weights: Tensor) -> Proposal:
        """The Gaussian of the draws under `weights`.

        It differs from the last proposal only as far as chance does not explain that (James and Stein, 1961).
        """
        last, size = self.proposals[-1][0], effective_size(weights)
        mean, places = last.whiten(weights[None] @ self.points)[0], len(last.mean)
        identity = torch.eye(places).to(mean)
        change = -identity
        for piece, shares in zip(self.points.split(_PIECE), weights.split(_PIECE)):
            centred = last.whiten(piece) - mean
            change += (centred.T * shares) @ centred
        covariance = identity + size / (size + places) * _shrunk(change, places * (places + 1) / size)
        mean = _shrunk(mean, places / size)
        return Proposal(last.mean + last.root @ mean, last.root @ torch.linalg.cholesky(covariance))

    def next_proposal(self) -> Proposal:
        """From the moments under the weights, flattened until enough draws count.

        Every other one takes the squared weights, and so goes where the mixture is still too thin.
        """
        wanted = min(_DRAWS_PER_PLACE * (self.points.shape[1] + 4), len(self) / 4)
        power = 1.0 if len(self.proposals) % 2 else 2.0
        if not self.log_weights.isfinite().any():
            return self.proposals[-1][0]._replace(root=self.proposals[-1][0].root / 2)
        while effective_size(weights := (power * self.log_weights).softmax(0)) < wanted and power > 1e-3:
            power *= 0.7
        return self.moments(weights).with_tails()

    def resample(self, count: int) -> Tensor:
        """Equally weighted draws, in random order. Copies of one are set a little apart."""
        picks = smc.systematic(self.weights[:, None], torch.rand(1).double(), count)[:, 0]
        gaussian, taken = self.moments(self.weights), self.points[picks]
        copies = torch.cat([torch.tensor([False]), picks[1:] == picks[:-1]])
        return torch.where(copies[:, None], blurred(taken, *gaussian[:2]), taken)[torch.randperm(count)]
