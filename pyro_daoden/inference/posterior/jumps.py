"""Metropolis steps whose proposals do not depend on the chain (Tierney, 1994).

They need no gradient and are evaluated in bulk, so they cost little. Where the proposal fits the posterior, a few of
them leave no autocorrelation. Positions are white under the proposal.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from .importance import RELIABLE_SHAPE, Proposal, pareto_smoothed
from .target import Target

_BURN_IN = 5  # draws, each of which is nearly independent of the last
_OFFERS_AT_ONCE = 256


class Offers(NamedTuple):
    """Proposed `positions`, the log-posterior's `values` there, and their log importance `weights`."""

    positions: np.ndarray
    values: np.ndarray
    weights: np.ndarray

    def split(self, parts: int) -> list[Offers]:
        """Into so many of equal length."""
        return [Offers(*own) for own in zip(*(np.split(column, parts) for column in self))]


def _log_weights(proposal: Proposal, positions: np.ndarray, values: np.ndarray | float) -> np.ndarray:
    return values - proposal.white_log_prob(np.square(positions).sum(-1))


def offer(target: Target, proposal: Proposal, count: int) -> Offers:
    """So many draws of `proposal`, evaluated."""
    vectors = proposal.sample(count)
    positions, values = np.ascontiguousarray(proposal.whiten(vectors)), target(vectors).numpy()
    return Offers(positions, values, _log_weights(proposal, positions, values))


def jump(
    proposal: Proposal, position: np.ndarray, value: float, offers: Offers, rng: np.random.Generator
) -> int | None:
    """The offer at which a chain ends that tries each in turn; None if it takes none."""
    weight, taken = _log_weights(proposal, position, value), None
    for number, (other, slack) in enumerate(zip(offers.weights, rng.exponential(size=len(offers.weights)))):
        if other + slack > weight:
            weight, taken = other, number
    return taken


class JumpingChains:
    """`count` chains that only jump, `tries` times per draw. `seconds` estimates the work done."""

    def __init__(self, target: Target, proposal: Proposal, count: int, tries: int, bar: tqdm) -> None:
        self.target, self.proposal, self.count, self.tries, self.bar = target, proposal, count, tries, bar
        self.rng, self.seconds = np.random.default_rng(int(torch.randint(2**62, ()))), 0.0
        self._points = [(np.zeros(len(proposal.mean)), -np.inf)] * count
        self._weights: list[np.ndarray] = []
        bar.total += count * _BURN_IN
        self.draw(_BURN_IN)

    @property
    def reliable(self) -> bool:
        """Whether the proposal covers the posterior's tails, by the shape of all weights so far."""
        return pareto_smoothed(torch.from_numpy(np.concatenate(self._weights)))[1] < RELIABLE_SHAPE

    def _chain(self, number: int, length: int) -> list[tuple[np.ndarray, float]]:
        visited: list[tuple[np.ndarray, float]] = []
        while len(visited) < length:
            draws = min(length - len(visited), max(1, _OFFERS_AT_ONCE // self.tries))
            offers = offer(self.target, self.proposal, draws * self.tries)
            self._weights.append(offers.weights)
            self.seconds += self.target.likelihood.seconds(draws * self.tries)
            for own in offers.split(draws):
                if (taken := jump(self.proposal, *self._points[number], own, self.rng)) is not None:
                    self._points[number] = own.positions[taken], own.values[taken]
                visited.append(self._points[number])
            self.bar.update(draws)
        return visited

    def draw(self, length: int) -> tuple[Tensor, dict[str, Tensor]]:
        """So many further draws `(chain, draw, place)`, and their statistics."""
        chains = [self._chain(number, length) for number in range(self.count)]
        positions, values = (
            torch.from_numpy(np.array([[point[part] for point in chain] for chain in chains]))
            for part in (0, 1)
        )
        statistics = {"lp": values, "diverging": torch.zeros_like(values, dtype=torch.bool)}
        return self.proposal.mean + positions @ self.proposal.root.T, statistics
