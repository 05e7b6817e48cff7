"""Fit one choice of terms, and find its evidence.

Each pass linearises the flow along the present path, and solves for the path and θ together: Gauss–Newton with
multiple shooting, which chaos does not upset. The Kalman filter integrates the path out, and Laplace's method θ.
Coefficients have Cauchy priors, since terms that nearly cancel are far larger than the rate that they leave.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..model.record import Record
from .library import Choice, Library
from .linear import Flow, Linear, flow_along, linearised
from .noise import LEAST_READING, Foreseen, Noise
from .regression import Noises
from .ridge import along_ridge

PASSES = 40  # ten do from a good start
_TOLERANCE = 0.03  # nats
_SLACK = 0.03  # of what a model lacks to its rival: one far behind need not be known exactly
_UNSETTLED = 20.0  # nats that the last pass still moved, beyond which its value means nothing
_SHORT_STEP = 1.0  # nats: a longer last step is not taken, since the field may overflow at its end
_LONGEST_MOVE = 1.0  # of a state in standard deviations, or of a constant in its prior's
_LEAST_SHARE = 0.1
_STRETCH = 25  # time steps that are damped alike, so that damping opens no gap in the path
_RETREATS, _PATIENCE = 5, 6  # passes that overflow, and passes in a row that gain nothing


@dataclass(frozen=True, eq=False)
class Fitted:
    """A `choice` at its best `theta`, with the path `z`. `log_evidence` is that of the terms and the kind of noise.

    `root` is a square root of θ's covariance. Each interval takes `counts` steps of RK4. `innovations` are the
    whitened errors of one-step predictions, or NaN where the least noise that can be learned sets their variance.
    """

    choice: Choice
    theta: np.ndarray
    root: np.ndarray
    z: np.ndarray
    noise: Noise
    log_evidence: float
    settled: bool
    innovations: np.ndarray
    counts: np.ndarray
    passes: int

    @property
    def library(self) -> Library:
        """The one that it is chosen from."""
        return self.noise.library

    def flow(self) -> Flow:
        """Along its path."""
        return flow_along(self.library.layout(self.choice), self.theta, self.z, self.noise)

    @property
    def covariance(self) -> np.ndarray:
        """That of θ."""
        return self.root @ self.root.T

    def draws(self, white: np.ndarray) -> np.ndarray:
        """Of θ, one for each row of standard normal numbers."""
        return along_ridge(self.library, self.choice, self.z, self.theta, white @ self.root.T)


def log_prior(theta: np.ndarray, coefficients: int) -> float:
    """Of θ, which begins with so many coefficients. The constants' is standard normal."""
    cauchy, normal = theta[:coefficients], theta[coefficients:]
    return -float(np.log(np.pi * (1 + cauchy**2)).sum() + (normal**2 + math.log(2 * math.pi)).sum() / 2)


class Step(NamedTuple):
    """The changes in `theta` and in the path `z`. `filtered` is the latter from earlier readings alone."""

    theta: np.ndarray
    filtered: np.ndarray
    z: np.ndarray
    scores: Noises
    precision: np.ndarray
    innovations: np.ndarray
    value: float


def solve(linear: Linear, theta: np.ndarray, coefficients: int, free: slice) -> Step:
    """The best step of the linearised model in the `free` places of θ, and the evidence before it."""
    design, prior = linear.regression.design, np.ones(len(theta))
    prior[:coefficients] = 2 / (1 + theta[:coefficients] ** 2)
    gram = design.T @ design
    precision = gram[:-1, :-1] + np.diag(prior)
    gradient, step = linear.volume_slope - gram[:-1, -1] - prior * theta, np.zeros(len(theta))
    step[free] = np.linalg.solve(precision[free, free], gradient[free])
    innovations = design[:, :-1] @ step + design[:, -1]
    misfit = gram[-1, -1] + np.log(2 * np.pi * linear.regression.variance).sum()
    volume = len(theta) * math.log(2 * math.pi) - 2 * np.log(np.linalg.cholesky(precision).diagonal()).sum()
    value = (volume - misfit) / 2 + log_prior(theta, coefficients)
    if not math.isfinite(value):
        raise FloatingPointError("the evidence is not finite")
    return Step(step, *linear.regression.smooth(step), precision, innovations, float(value))


def _foreseen(record: Record, z: np.ndarray, linear: Linear, step: Step) -> Foreseen:
    variance = linear.regression.variance
    means = record.values[record.seen] - step.innovations * np.sqrt(variance)
    squares = means**2 + variance - linear.regression.reading[record.seen]
    return Foreseen(np.roll(z + step.filtered, 1, 0), squares)


class _Damping:
    """How much of each step is taken: less where it is long, or turns back on the last one.

    Each stretch of the path has its own share, so that one hard place does not hold up the rest.
    """

    def __init__(self, scale: np.ndarray, coefficients: int) -> None:
        self.scale, self.coefficients = scale, coefficients
        self.last: Step | None = None
        self.of_theta, self.of_path = 1.0, np.ones(1)

    def taken(self, step: Step) -> tuple[np.ndarray, np.ndarray]:
        """The changes in θ and in the path."""
        from scipy import ndimage  # its import takes time that few programs need to spend

        move = step.z / self.scale
        if self.last is not None:
            before, pull = self.last.z / self.scale, step.precision @ self.last.theta
            product = ndimage.uniform_filter1d((move * before).sum(1), _STRETCH)
            square = ndimage.uniform_filter1d((before * before).sum(1), _STRETCH)
            self.of_path = _next_share(self.of_path, product, square)
            self.of_theta = float(_next_share(self.of_theta, step.theta @ pull, self.last.theta @ pull))
        lengths = np.abs(move).max(1)
        if lengths.max() > _LONGEST_MOVE:
            nearby = ndimage.maximum_filter1d(lengths + 1e-9, _STRETCH)
            self.of_path = np.minimum(self.of_path, _LONGEST_MOVE / nearby)
        longest = np.abs(step.theta[self.coefficients :]).max(initial=1e-9)
        self.of_theta = min(self.of_theta, _LONGEST_MOVE / longest, float(self.of_path.mean()))
        self.last = step
        return self.of_theta * step.theta, self.of_path[:, None] * step.z


def _next_share(share: Any, product: Any, square: Any) -> np.ndarray:
    """What is left of the last step tells how far that one overshot: the secant rule."""
    turn = product / (np.abs(square) + 1e-300)
    return np.where(turn < 0, share / (1 - np.minimum(turn, 0)), 2 * share).clip(_LEAST_SHARE, 1)


class _Pass(NamedTuple):
    """The linearised model that one pass solved. Its step `moved` by so many nats."""

    value: float
    moved: float
    theta: np.ndarray
    z: np.ndarray
    noise: Noise
    linear: Linear
    step: Step

    def fitted(self, choice: Choice, passes: int) -> Fitted:
        step, short = self.step, self.moved < _SHORT_STEP
        record = self.noise.library.record
        least = (LEAST_READING * record.scales.scale[record.channels]) ** 2
        resolved = self.linear.regression.variance > 2 * least
        (theta,) = along_ridge(self.noise.library, choice, self.z, self.theta, short * step.theta[None])
        return Fitted(
            choice,
            theta,
            np.linalg.inv(np.linalg.cholesky(step.precision)).T,
            self.z + short * step.z,
            self.noise,
            self.value,
            settled=self.moved < _UNSETTLED,
            innovations=np.where(resolved, step.innovations, np.nan),
            counts=self.linear.counts,
            passes=passes,
        )


def refit(
    choice: Choice,
    theta: np.ndarray,
    z: np.ndarray,
    noise: Noise,
    rival: float = -math.inf,
    passes: int = PASSES,
    free: slice = slice(None),
) -> Fitted | None:
    """From these starts. None if the field overflows there. The evidence of a `rival` saves passes.

    Of θ, only the `free` places move.
    """
    library, record = noise.library, noise.library.record
    layout, damping = library.layout(choice), _Damping(library.states.scale, len(choice))
    # At the start, a retreat goes toward a field of zero.
    change = np.where(np.arange(len(theta)) < len(choice[free]), theta, 0.0), 0 * z
    best: _Pass | None = None
    last_value, retreats, stalled, count = -math.inf, 0, 0, 0
    while count < passes and retreats <= _RETREATS and stalled < _PATIENCE:
        count += 1
        try:
            linear = linearised(layout, theta, z, noise)
            step = solve(linear, theta, len(choice), free)
            following = noise.updated(z, step.scores, linear.spreads, linear.regression.information)
        except (FloatingPointError, np.linalg.LinAlgError):
            change, retreats = (change[0] / 2, change[1] / 2), retreats + 1
            theta, z = theta - change[0], z - change[1]
            continue
        following = replace(following, foreseen=_foreseen(record, z, linear, step))
        noise = replace(noise, freedom=following.freedom)
        gain = float(step.theta @ step.precision @ step.theta) / 2
        in_path = float(step.z[record.times, record.channels] ** 2 @ linear.spreads.reading) / 2
        moved = max(gain, in_path)
        # The value counts on the path's step, which may not hold.
        value = step.value + noise.log_weight() - (moved - gain)
        if not noise.settling:
            stalled += 1
            converged = max(moved, abs(value - last_value)) < _TOLERANCE + _SLACK * max(0.0, rival - value)
            if best is None or value > best.value or converged:
                best, stalled = _Pass(value, moved, theta, z, noise, linear, step), 0
            if converged:
                break
        change = damping.taken(step)
        theta, z, noise, last_value = theta + change[0], z + change[1], following, value
    return best and best.fitted(choice, count)
