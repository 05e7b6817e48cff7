"""Levenberg–Marquardt on the marginal likelihood, for many starts side by side."""

from __future__ import annotations

import math
from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor

from ..marginal import likelihood_for
from ..model import stepping
from ..model.batch import Batch
from ..model.differences import NUDGE
from ..model.parameters import Parameters
from ..model.solver import Solver
from .starts import Anchors

_LONGEST_STEP = 1.0  # in the anchors' units
_FIRST_DAMPING, _DAMPING_FACTOR = 1.0, 5.0
_DAMPING_RANGE = 1e-4, 1e12
_SETTLED = 0.01  # nats gained in a step
#: Of the smoother: from a guess of the path, and after a step. A step that needs more was too long.
_FIRST_ITERATIONS, _STEP_ITERATIONS = 25, 10
_TOLERANCE = 0.01  # of the smoother, in standard deviations
SAME = 1.0  # nats, within which two optima are equally good


class Starts(NamedTuple):
    """θ of each start, the `paths` of its states, its log-posterior, and how many `arrivals` it stands for."""

    vectors: Tensor
    paths: Tensor
    values: Tensor
    arrivals: Tensor

    @classmethod
    def at(cls, vectors: Tensor, paths: Tensor) -> Starts:
        """New ones."""
        return cls(vectors, paths, vectors.new_full((len(vectors),), -math.inf), torch.ones(len(vectors)))

    def select(self, rows: Tensor | list[int] | slice) -> Starts:
        """Some of them."""
        return Starts(*(part[rows] for part in self))

    def best(self, count: int | None = None) -> Starts:
        """At most so many with the highest values, in order. Those that failed are left out."""
        order = self.values.argsort(descending=True)
        return self.select(order[self.values[order].isfinite()][:count])

    def by_height(self) -> Starts:
        """Of starts in order, the first of each group that are equally good."""
        heights = ((self.values[0] - self.values) / SAME).floor()
        return self.select(heights.diff(prepend=heights[:1] - 1) > 0)

    def joined(self, other: Starts) -> Starts:
        """These and the others."""
        return Starts(*map(torch.cat, zip(self, other)))

    def distinct(self, anchors: Anchors) -> Starts:
        """The best at each place where some have gathered, in order of value. Those that failed are left out."""
        leaders: list[int] = []
        arrivals = self.arrivals.clone()
        for row in self.values.argsort(descending=True)[: int(self.values.isfinite().sum())].tolist():
            gaps = (self.vectors[leaders] - self.vectors[row]).abs()
            near = (gaps < anchors.units(self.vectors[row]) / 4).all(1)
            near &= self.values[leaders] < self.values[row] + SAME
            if near.any():
                arrivals[leaders[near.nonzero()[0, 0]]] += arrivals[row]
            else:
                leaders.append(row)
        return self._replace(arrivals=arrivals).select(leaders)


class Climber:
    """On the posterior of `parameters` under the `anchors`. The first states' prior is expanded around `path`.

    `given_first` is as in `MarginalLikelihood`. `seconds` estimates the work that it has done.
    """

    def __init__(
        self, parameters: Parameters, anchors: Anchors, batch: Batch, path: Tensor, given_first: bool = False
    ) -> None:
        self.parameters, self.anchors, self.batch, self.given_first = parameters, anchors, batch, given_first
        z = parameters.bound.standard(path)
        self.likelihood = likelihood_for(parameters, batch, z, given_first=given_first, tolerance=_TOLERANCE)
        self.seconds = 0.0

    def with_levels(self, starts: Starts) -> Starts:
        """Starts of the field alone, with any noise levels at their anchors."""
        levels = self.anchors.centre[starts.vectors.shape[1] :].expand(len(starts.vectors), -1)
        return starts._replace(vectors=torch.cat([starts.vectors, levels], 1))

    def _evaluated(self, starts: Starts, iterations: int) -> Starts:
        """After a single iteration, the value is a guess. After more, it counts only where they have converged."""
        if not len(starts.vectors):
            return starts
        self.seconds += self.likelihood.seconds(len(starts.vectors))
        values, paths, converged = self.likelihood.modes(starts.vectors, starts.paths, iterations)
        values = values.where(converged | (iterations == 1), -math.inf)
        return starts._replace(values=values + self.anchors.log_prob(starts.vectors), paths=paths)

    def placed(self, starts: Starts) -> Starts:
        """With their values, and their paths at the modes."""
        return self._evaluated(starts, _FIRST_ITERATIONS)

    def shorter_steps(self, start: Starts) -> Solver | None:
        """Those of the solver that this one needs, if the present ones may have made its optimum.

        So they may if it rests against their limit of stability, or if half their length changes its value.
        """
        bound, span, dt = self.parameters.at(start.vectors[0]), self.batch.span(1), self.batch.dt
        z, counts = bound.standard(start.paths[0])[:, :-1], bound.solver.counts(dt)
        if not stepping.is_stable(stepping.needed_steps(bound, span, z, stepping.CHOSEN_REACH), counts):
            with suppress(ValueError):  # too fast to follow; if this optimum wins, the user will be told
                return stepping.enough_steps(bound, span, z, counts)
        if not stepping.can_halve(bound, dt):
            return None
        finer = self.parameters.of(self.parameters.bound.with_solver(bound.solver.halved()))
        before, after = (
            Climber(own, self.anchors, self.batch, start.paths[0], self.given_first).placed(start).values
            for own in (self.parameters, finer)
        )
        return bound.solver.halved() if (after - before).abs() > SAME else None

    def guessed(self, starts: Starts) -> Starts:
        """With a quick guess at their values."""
        return starts._replace(values=self._evaluated(starts, 1).values)

    def expanded(self, starts: Starts) -> tuple[Tensor, Tensor]:
        """The gradient and the precision at each of the `placed` starts."""
        self.seconds += self.likelihood.gradient_seconds(len(starts.vectors))
        nudges = NUDGE * self.anchors.units(starts.vectors)
        gradient, information = self.likelihood.expand(starts.vectors, starts.paths, nudges)
        pull = self.anchors.width**-2
        return gradient - pull * (starts.vectors - self.anchors.centre), information + pull.diag()

    def _steps(self, vectors: Tensor, gradient: Tensor, precision: Tensor, damping: Tensor) -> Tensor:
        units = self.anchors.units(vectors)
        scaled = (precision * units[:, :, None] * units[:, None]).nan_to_num(
            0, 0, 0
        )  # a wild start overflows
        curvatures, axes = torch.linalg.eigh(scaled)
        slopes = ((gradient * units)[:, None] @ axes)[:, 0]
        along = slopes / (curvatures.clamp(min=0) + damping[:, None])
        steps = (axes @ along.clamp(-_LONGEST_STEP, _LONGEST_STEP).unsqueeze(-1))[..., 0]
        return steps * units

    def climbed(self, starts: Starts, iterations: int) -> Starts:
        """The `distinct` ends after at most so many steps. A start that has settled takes no more."""
        starts = Starts(*(part.clone() for part in self.placed(starts)))
        count, places = starts.vectors.shape
        damping = torch.full_like(starts.values, _FIRST_DAMPING)
        gradient, precision = damping.new_zeros(count, places), damping.new_zeros(count, places, places)
        going = moved = starts.values.isfinite().nonzero()[:, 0]
        for _ in range(iterations if places else 0):
            if not len(going):
                break
            if len(moved):
                gradient[moved], precision[moved] = self.expanded(starts.select(moved))
            now = starts.select(going)
            steps = self._steps(now.vectors, gradient[going], precision[going], damping[going])
            tried = self._evaluated(now._replace(vectors=now.vectors + steps), _STEP_ITERATIONS)
            better = tried.values > now.values
            for whole, part in zip(starts, tried):
                whole[going[better]] = part[better]
            promised = (gradient[going] * steps).sum(1)
            settled = ~(promised > _SETTLED) & (~better | (damping[going] <= _FIRST_DAMPING))
            factors = torch.where(better, 1 / _DAMPING_FACTOR, _DAMPING_FACTOR**1.5)
            damping[going] = (damping[going] * factors).clamp(*_DAMPING_RANGE)
            going, moved = going[~settled], going[better & ~settled]
        return starts.distinct(self.anchors)
