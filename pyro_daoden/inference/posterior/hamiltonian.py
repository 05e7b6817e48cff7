"""Several NUTS chains that start from a Gaussian, take it as their metric, and adapt together.

Before each transition a chain may jump; see `jumps`.
"""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from . import jumps, nuts
from .importance import Proposal
from .target import Target

WINDOWS = 20, 40, 80  # of warm-up; the metric is renewed after each
_SETTLED = 2.0  # warm-up ends early once no variance of the metric changes by this factor
_TUNING = 20  # transitions in which only the step adapts
_MOST_JUMPS = 48  # before a transition; together they cost at most one gradient
_NUDGE = 1e-5  # of the metric's standard deviations
_PRIOR_DRAWS = 5  # the weight of the old metric in the new one


class _StepTuner:
    """Nesterov's dual averaging of the log step toward an `acceptance` rate."""

    def __init__(self, step: float, acceptance: float) -> None:
        self.centre = self.log_step = self.average = math.log(step)
        self.acceptance, self.shortfall, self.count = acceptance, 0.0, 0

    def update(self, accepted: float) -> None:
        self.count += 1
        self.shortfall += (self.acceptance - accepted - self.shortfall) / (self.count + 10)
        self.log_step = self.centre - math.sqrt(self.count) * self.shortfall / 0.2
        self.average += self.count**-0.75 * (self.log_step - self.average)


def _matrix_power(matrix: Tensor, power: float) -> Tensor:
    values, axes = torch.linalg.eigh(matrix)
    return axes * values.clamp(min=1e-12) ** power @ axes.T


class NutsChains:
    """`count` chains, whose positions are white under `metric`. `seconds` estimates the work done."""

    def __init__(self, target: Target, metric: Proposal, count: int, bar: tqdm) -> None:
        self.target, self.metric, self.count, self.bar = target, metric, count, bar
        self.step, self.seconds = 0.5, 0.0
        self.rngs = np.random.default_rng(int(torch.randint(2**62, ()))).spawn(count)
        self._costs = [target.likelihood.gradient_seconds(max(1, rows)) for rows in range(count + 1)]
        self._tries = max(1, min(_MOST_JUMPS, target.affordable(self._costs[count] / count)))
        self._place(metric.likely_draws(target, count))

    def _evaluate(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        self.seconds += self._costs[len(positions)]
        values, slopes = self.target.with_slopes(self._natural(positions), _NUDGE * self.metric.root.T)
        return values.numpy(), slopes.numpy() / _NUDGE

    def _natural(self, positions: np.ndarray) -> Tensor:
        return self.metric.mean + torch.from_numpy(positions) @ self.metric.root.T

    def _place(self, vectors: Tensor) -> None:
        positions = self.metric.whiten(vectors).contiguous().numpy()
        self.points = [nuts.Point(*own) for own in zip(positions, *self._evaluate(positions))]
        if not all(math.isfinite(point.value) for point in self.points):
            raise FloatingPointError("the likelihood is not finite near the estimate")

    def _chain(self, number: int, length: int, tuner: _StepTuner | None) -> nuts.Asking[list]:
        visited, rng, proposal = [], self.rngs[number], self.metric.with_tails()
        self.seconds += self.target.likelihood.seconds(length * self._tries)
        for offers in jumps.offer(self.target, proposal, length * self._tries).split(length):
            point = self.points[number]
            if (taken := jumps.jump(proposal, point.position, point.value, offers, rng)) is not None:
                landed = nuts.Point(offers.positions[taken], *(yield offers.positions[taken]))
                point = landed if math.isfinite(landed.value) else point
            step = self.step if tuner is None else math.exp(tuner.log_step)
            self.points[number], statistics = yield from nuts.transition(point, step, rng)
            visited.append((self.points[number], statistics))
            self.bar.update()
            if tuner is not None:
                tuner.update(statistics.acceptance_rate)
        return visited

    def _run(self, length: int, acceptance: float | None = None) -> tuple[np.ndarray, np.ndarray, Tensor]:
        """The positions, gradients and statistics of so many transitions. With an `acceptance`, the step adapts."""
        tuners = [_StepTuner(self.step, acceptance) if acceptance else None for _ in self.points]
        chains = [self._chain(number, length, tuner) for number, tuner in enumerate(tuners)]
        visited = nuts.side_by_side(chains, self._evaluate)
        if acceptance:
            self.step = math.exp(np.median([tuner.average for tuner in tuners if tuner]))
        return (
            np.array([[point.position for point, _ in chain] for chain in visited]),
            np.array([[point.gradient for point, _ in chain] for chain in visited]),
            torch.from_numpy(np.array([[statistics for _, statistics in chain] for chain in visited], float)),
        )

    def _renew_metric(self, positions: np.ndarray, gradients: np.ndarray) -> float:
        """The geometric mean of the draws' covariance and the inverse of their gradients', as in nutpie.

        For a Gaussian that is exact from a few draws more than there are dimensions. It returns the largest factor by
        which a variance has changed.
        """
        draws, scores = (torch.from_numpy(own).flatten(0, 1) for own in (positions, gradients))
        prior = _PRIOR_DRAWS * torch.eye(draws.shape[1]).to(draws)
        spread, steepness = ((own - own.mean(0)).T @ (own - own.mean(0)) + prior for own in (draws, scores))
        root = _matrix_power(spread, 0.5)
        covariance = root @ _matrix_power(root @ steepness @ root, -0.5) @ root
        present = self._natural(np.stack([point.position for point in self.points]))
        self.metric = Proposal(
            self._natural(draws.mean(0).numpy()), self.metric.root @ _matrix_power(covariance, 0.5)
        )
        self._place(present)
        return float(torch.linalg.eigvalsh(covariance).log().abs().max().exp())

    def warm_up(self, acceptance: float) -> None:
        """Adapt the metric."""
        for length in WINDOWS:
            self.bar.total += self.count * length
            positions, gradients, _ = self._run(length, acceptance)
            if self._renew_metric(positions[:, length // 4 :], gradients[:, length // 4 :]) < _SETTLED:
                return

    def tune(self, acceptance: float) -> None:
        """Adapt the step."""
        self.bar.total += self.count * _TUNING
        self._run(_TUNING, acceptance)

    def draw(self, length: int) -> tuple[Tensor, dict[str, Tensor]]:
        """So many further draws `(chain, draw, place)`, and their statistics."""
        positions, _, table = self._run(length)
        kinds = {"n_steps": torch.long, "tree_depth": torch.long, "diverging": torch.bool}
        columns = zip(nuts.Statistics._fields, table.unbind(-1))
        return self._natural(positions), {name: own.to(kinds.get(name, own.dtype)) for name, own in columns}
