"""The No-U-Turn sampler with multinomial selection (Hoffman and Gelman, 2014; Betancourt, 2017), for a unit metric.

Pyro's evaluates one point of one chain at a time, and our kernel has sixteen lanes to fill. So a chain here is a
generator: it yields each position that it needs, and is sent the log-density and the gradient there.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Generator
from typing import Any, NamedTuple, TypeVar

import numpy as np

Result = TypeVar("Result")
Asking = Generator[np.ndarray, tuple[float, np.ndarray], Result]
MAX_DEPTH = 9
_DIVERGENT = 1_000.0  # nats of energy lost, as in Stan


class Point(NamedTuple):
    """A position, with the log-density and its gradient there."""

    position: np.ndarray
    value: float
    gradient: np.ndarray


class Statistics(NamedTuple):
    """Of one transition, under ArviZ's names."""

    lp: float
    energy: float
    acceptance_rate: float
    step_size: float
    n_steps: int
    tree_depth: int
    diverging: bool


class _Stretch(NamedTuple):
    """Of a trajectory: the momentum at its `near` end, its `far` end, the sum of its momenta, and a chosen point."""

    near: np.ndarray
    far: tuple[Point, np.ndarray]
    momentum: np.ndarray
    log_weight: float
    chosen: tuple[Point, float]


def _turns(inner: _Stretch, outer: _Stretch) -> bool:
    """Whether the two together, or either with the next point of the other, have turned back."""
    spans = (
        (inner.near, outer.far[1], inner.momentum + outer.momentum),
        (inner.near, outer.near, inner.momentum + outer.near),
        (inner.far[1], outer.far[1], outer.momentum + inner.far[1]),
    )
    return any(first @ total <= 0 or last @ total <= 0 for first, last, total in spans)


def _log_sum(a: float, b: float) -> float:
    return max(a, b) + math.log1p(math.exp(-abs(a - b)))


class _Trajectory:
    def __init__(self, energy: float, rng: np.random.Generator) -> None:
        self.energy, self.rng = energy, rng
        self.steps, self.accepted, self.diverged = 0, 0.0, False

    def _leapfrog(self, point: Point, momentum: np.ndarray, step: float) -> Asking[_Stretch | None]:
        momentum = momentum + step / 2 * point.gradient
        position = point.position + step * momentum
        point = Point(position, *(yield position))
        momentum = momentum + step / 2 * point.gradient
        energy, self.steps = float(momentum @ momentum) / 2 - point.value, self.steps + 1
        if not energy - self.energy < _DIVERGENT:
            self.diverged = True
            return None
        self.accepted += math.exp(min(0.0, self.energy - energy))
        return _Stretch(momentum, (point, momentum), momentum, self.energy - energy, (point, energy))

    def grow(self, end: tuple[Point, np.ndarray], step: float, depth: int) -> Asking[_Stretch | None]:
        """2^depth steps on from `end`; None if they diverge or turn back."""
        if depth == 0:
            return (yield from self._leapfrog(*end, step))
        inner = yield from self.grow(end, step, depth - 1)
        outer = inner and (yield from self.grow(inner.far, step, depth - 1))
        if inner is None or outer is None or _turns(inner, outer):
            return None
        log_weight = _log_sum(inner.log_weight, outer.log_weight)
        chosen = outer.chosen if self.rng.random() < math.exp(outer.log_weight - log_weight) else inner.chosen
        return _Stretch(inner.near, outer.far, inner.momentum + outer.momentum, log_weight, chosen)


def transition(point: Point, step: float, rng: np.random.Generator) -> Asking[tuple[Point, Statistics]]:
    """The chain's next point."""
    momentum = rng.standard_normal(len(point.position))
    trajectory = _Trajectory(float(momentum @ momentum) / 2 - point.value, rng)
    ends, chosen, log_weight = dict.fromkeys((-1, 1), (point, momentum)), (point, trajectory.energy), 0.0
    for depth in range(MAX_DEPTH):
        side = 1 if rng.random() < 0.5 else -1
        new = yield from trajectory.grow(ends[side], side * step, depth)
        if new is None:
            break
        old = _Stretch(ends[-side][1], ends[side], momentum, log_weight, chosen)
        if rng.random() < math.exp(min(0.0, new.log_weight - log_weight)):  # it favours the new half
            chosen = new.chosen
        ends[side], momentum, log_weight = (
            new.far,
            momentum + new.momentum,
            _log_sum(log_weight, new.log_weight),
        )
        if _turns(old, new):
            break
    steps, acceptance = trajectory.steps, trajectory.accepted / trajectory.steps
    return chosen[0], Statistics(
        chosen[0].value, chosen[1], acceptance, step, steps, depth + 1, trajectory.diverged
    )


def side_by_side(
    chains: list[Asking[Result]], evaluate: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
) -> list[Result]:
    """Run the `chains` to their ends. `evaluate` gets the positions that all of them wait for at once."""
    results: dict[int, Any] = {}
    waiting = {number: next(chain) for number, chain in enumerate(chains)}
    while waiting:
        values, gradients = evaluate(np.stack(list(waiting.values())))
        for number, value, gradient in zip(list(waiting), values.tolist(), gradients):
            try:
                waiting[number] = chains[number].send((value, gradient))
            except StopIteration as end:
                results[number] = end.value
                del waiting[number]
    return [results[number] for number in range(len(chains))]
