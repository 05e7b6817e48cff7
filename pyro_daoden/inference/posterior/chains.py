"""Several NUTS chains that start from a Gaussian, take it as their metric, and adapt together.

Before each transition a chain may jump, by Metropolis steps whose proposals are independent of it. Those need no
gradient and are evaluated in bulk, so they cost little, and where the metric fits they leave no autocorrelation.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from . import nuts
from .diagnostics import Diagnostics
from .importance import Proposal
from .target import Target

_FEW_CHAINS, _MANY_CHAINS = 4, 10
_WINDOWS = 20, 40, 80  # of warm-up; the metric is renewed after each, and the step is then tuned once more
_SETTLED = 2.0  # warm-up ends early once no variance of the metric changes by this factor
_TUNING = 20
_MOST_JUMPS, _JUMP_WORK = 16, 1.0  # before a transition; the latter is their cost, in gradients
_ACCEPTANCES = 0.8, 0.93, 0.98  # each is tried where the one before gave divergences
_RARE = 0.0005  # of the draws; fewer divergences are no reason to start again
_FEWEST_DRAWS, _MOST_DRAWS = 800, 20_000  # of all chains; with fewer, chance alone fails the bar on R-hat
_AMPLE_SIZE, _AMPLE_SECONDS = 3_000, 10.0  # sampling goes on to this effective size, while it is that cheap
_MOST_SECONDS, _LONGEST = 25.0, 2  # it ends unmixed after this, or after so many times the fewest draws
_NUDGE = 1e-5  # of the metric's standard deviations
_PRIOR_DRAWS = 5  # the weight of the old metric in the new one
_START_TRIES = 20
Rng = np.random.Generator


class Chains(NamedTuple):
    """`draws` `(chain, draw, place)` after warm-up, and the sampler's `statistics` `(chain, draw)`."""

    draws: Tensor
    statistics: dict[str, Tensor]
    diagnostics: Diagnostics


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


class _Sampler:
    """The chains' positions are white under `metric`. `seconds` estimates the work done, and is not the clock's."""

    def __init__(self, target: Target, metric: Proposal, count: int, bar: tqdm) -> None:
        self.target, self.metric, self.bar, self.step, self.seconds = target, metric, bar, 0.5, 0.0
        size = len(metric.mean)
        self.wide = Proposal(0 * metric.mean, torch.eye(size).to(metric.root)).with_tails()
        self.rngs = np.random.default_rng(int(torch.randint(2**62, ()))).spawn(count)
        self._costs = [target.likelihood.gradient_seconds(max(1, rows)) for rows in range(count + 1)]
        self._value_cost = target.likelihood.seconds(_MOST_DRAWS) / _MOST_DRAWS
        self._jumps = max(
            1, min(_MOST_JUMPS, int(_JUMP_WORK * self._costs[count] / count / self._value_cost))
        )
        starts = metric.sample(count)
        # A start that is far less likely than the Gaussian says may never recover.
        for _ in range(_START_TRIES):
            values = target(torch.cat([metric.mean[None], starts]))
            poor = ~(values[1:] > values[0] - 10 - 5 * size)
            if not poor.any():
                break
            starts[poor] = (starts[poor] + metric.mean) / 2
        self._place(starts)

    def _evaluate(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        self.seconds += self._costs[len(positions)]
        values, slopes = self.target.with_slopes(self.natural(positions), _NUDGE * self.metric.root.T)
        return values.numpy(), slopes.numpy() / _NUDGE

    def natural(self, positions: np.ndarray) -> Tensor:
        return self.metric.mean + torch.from_numpy(positions) @ self.metric.root.T

    def _place(self, vectors: Tensor) -> None:
        positions = self.metric.whiten(vectors).contiguous().numpy()
        self.points = [nuts.Point(*own) for own in zip(positions, *self._evaluate(positions))]
        if not all(math.isfinite(point.value) for point in self.points):
            raise FloatingPointError("the likelihood is not finite near the estimate")

    def _offers(self, length: int) -> list[tuple[np.ndarray, np.ndarray]]:
        """For so many transitions of a chain: the positions that it may jump to, and their log importance weights."""
        positions = self.wide.sample(length * self._jumps)
        weights = self.target(self.natural(positions.numpy())) - self.wide.log_prob(positions)
        self.seconds += len(positions) * self._value_cost
        return list(zip(np.split(positions.numpy(), length), np.split(weights.numpy(), length)))

    def _jump(
        self, point: nuts.Point, offer: tuple[np.ndarray, np.ndarray], rng: Rng
    ) -> nuts.Asking[nuts.Point]:
        weight, taken = point.value - self.wide.white_log_prob(point.position @ point.position), None
        for position, other, slack in zip(*offer, rng.exponential(size=self._jumps)):
            if other + slack > weight:
                weight, taken = other, position
        landed = point if taken is None else nuts.Point(taken, *(yield taken))
        return landed if math.isfinite(landed.value) else point

    def _chain(self, number: int, length: int, tuner: _StepTuner | None) -> nuts.Asking[list]:
        visited, rng = [], self.rngs[number]
        for offer in self._offers(length):
            step = self.step if tuner is None else math.exp(tuner.log_step)
            point = yield from self._jump(self.points[number], offer, rng)
            self.points[number], statistics = yield from nuts.transition(point, step, rng)
            visited.append((self.points[number], statistics))
            self.bar.update()
            if tuner is not None:
                tuner.update(statistics.acceptance_rate)
        return visited

    def run(self, length: int, acceptance: float | None = None) -> tuple[np.ndarray, np.ndarray, Tensor]:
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

    def renew_metric(self, positions: np.ndarray, gradients: np.ndarray) -> float:
        """The geometric mean of the draws' covariance and the inverse of their gradients', as in nutpie.

        For a Gaussian that is exact from a few draws more than there are dimensions. It returns the largest factor by
        which a variance has changed.
        """
        draws, scores = (torch.from_numpy(own).flatten(0, 1) for own in (positions, gradients))
        prior = _PRIOR_DRAWS * torch.eye(draws.shape[1]).to(draws)
        spread, steepness = ((own - own.mean(0)).T @ (own - own.mean(0)) + prior for own in (draws, scores))
        root = _matrix_power(spread, 0.5)
        covariance = root @ _matrix_power(root @ steepness @ root, -0.5) @ root
        present = self.natural(np.stack([point.position for point in self.points]))
        self.metric = Proposal(
            self.natural(draws.mean(0).numpy()), self.metric.root @ _matrix_power(covariance, 0.5)
        )
        self._place(present)
        return float(torch.linalg.eigvalsh(covariance).log().abs().max().exp())

    def warm_up(self) -> None:
        for length in _WINDOWS:
            self.bar.total += len(self.points) * length
            positions, gradients, _ = self.run(length, _ACCEPTANCES[0])
            if self.renew_metric(positions[:, length // 4 :], gradients[:, length // 4 :]) < _SETTLED:
                return


def _statistics(table: Tensor) -> dict[str, Tensor]:
    kinds = {"n_steps": torch.long, "tree_depth": torch.long, "diverging": torch.bool}
    return {
        name: own.to(kinds.get(name, own.dtype))
        for name, own in zip(nuts.Statistics._fields, table.unbind(-1))
    }


def _draw(sampler: _Sampler, length: int, can_shorten: bool) -> Chains | None:
    """Until the chains have mixed, and further while that is cheap. None if shorter steps should be tried."""
    count, bar, rounds = len(sampler.points), sampler.bar, []
    while True:
        bar.total += count * length
        positions, _, table = sampler.run(length)
        rounds.append((sampler.natural(positions), table))
        draws, table = (torch.cat(parts, 1) for parts in zip(*rounds))
        statistics, found, drawn = _statistics(table), Diagnostics.of(draws), draws.shape[:2].numel()
        divergences = int(statistics["diverging"].sum())
        bar.set_postfix(r_hat=f"{found.r_hat:.3f}", ess=round(found.size), divergences=divergences)
        if can_shorten and divergences > _RARE * drawn and sampler.seconds < _MOST_SECONDS / 2:
            return None
        ample = found.mixed and (found.size >= _AMPLE_SIZE or sampler.seconds > _AMPLE_SECONDS)
        spent = sampler.seconds > _MOST_SECONDS and drawn >= _LONGEST * _FEWEST_DRAWS
        if ample or spent or drawn >= _MOST_DRAWS:
            return Chains(draws, statistics, found)
        length = 2 * (draws.shape[1] // 8)


def sample(target: Target, gaussian: Proposal, progress: bool) -> Chains:
    """Warm up, and draw. There are more chains where they share the kernel's lanes at little cost."""
    cost = target.likelihood.gradient_seconds
    count = _MANY_CHAINS if cost(_MANY_CHAINS) < 2 * cost(_FEW_CHAINS) else _FEW_CHAINS
    with tqdm(total=0, desc="warm-up", unit=" draws", disable=not progress) as bar:
        sampler, acceptances, found = _Sampler(target, gaussian, count, bar), list(_ACCEPTANCES), None
        sampler.warm_up()
        bar.set_description("mcmc")
        while found is None:
            bar.total += count * _TUNING
            sampler.run(_TUNING, acceptances.pop(0))
            found = _draw(sampler, _FEWEST_DRAWS // count, can_shorten=bool(acceptances))
    return found
