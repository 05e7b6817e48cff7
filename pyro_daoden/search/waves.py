"""Waves of starts, and the optima that they have reached."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..marginal.first_states import is_determined
from ..model.batch import Batch
from ..model.bound import BoundModel
from ..model.solver import Solver
from . import sizes, stages, starts
from .climbing import SAME, Climber, Starts
from .starts import Anchors

#: The kinds of waves: draws under loose dynamics, and under tight ones; draws that begin on their own free runs, and
#: not on a guess from the data; and optima with some places drawn anew.
LOOSE, TIGHT, RUNS, HOPS = KINDS = range(4)
#: Of the process noise, in standard deviations over one time scale. Each leaves the next within reach.
LEVELS = 1.0, 0.3, 0.1, 0.03
_LOOSE_STEPS, _FINAL_STEPS = 15, 30  # an optimum that stays among the best climbs on with each wave
_WAVE_SIZES, _WAVE_SECONDS = (4, 16), 2.0
_DRAWS_PER_START = 16  # most draws of a wide prior explode, or lie on a plateau
_KEPT = 6  # from one level to the next, and from one wave to the next
_RIVAL, _MOST_RIVALS = 5.0, 4  # nats behind the best, and how many
_REDRAWN = 0.3  # the share of the places in a hop
_MOST_HALVINGS = 2  # in one wave; a false optimum would ask for ever shorter steps
_PROBES = 8  # draws that choose the solver's steps and the hidden states' first units


class Waves:
    """On `batch`. It changes `bound`, which is a `stages.plain_copy`.

    Attributes:
        optima: the best first, or None while every start has failed. Their θ ends with the noise levels.
        steps: those of the solver under which the optima are compared. New starts keep the first, cheaper ones.
        least_scale: of each idle state, its spread under the first loose dynamics. Under tight ones it would vanish.
        sent: how many draws of the priors have climbed.
        seconds: by kind of wave, an estimate of the work that it has done.
        gains: by kind, how often it has found a better optimum.
    """

    def __init__(self, bound: BoundModel, batch: Batch, levels: tuple[float, ...] = LEVELS) -> None:
        field = starts.searched(bound)
        self.anchors = Anchors.of(field)
        self.field = field.moved_to(self.anchors.centre)
        self.bound = self.field.bound
        self.batch = batch
        self.levels = levels
        probes = [self.bound, *map(self.field.at, starts.draws(field, _PROBES))]
        guess = sizes.first_path(self.bound, batch)
        self.bound.transition.solver = self.steps = stages.typical_steps(probes, batch, guess)
        self._idle = sizes.take_from_flows(probes, batch, guess)
        self.least_scale = torch.zeros_like(self.bound.scale)
        self.guess = sizes.first_path(self.bound, batch)
        self.optima: Starts | None = None
        self.sent = 0
        self.seconds = [0.0] * len(KINDS)
        self.gains = [0] * len(KINDS)

    @property
    def height(self) -> float:
        """The log-posterior at the best optimum."""
        return -math.inf if self.optima is None else float(self.optima.values[0])

    @property
    def confirmed(self) -> bool:
        """Whether more than one start has reached the best optimum, or one as good."""
        optima = self.optima
        return optima is not None and bool(optima.arrivals[optima.values > self.height - SAME].sum() > 1)

    @property
    def unseen(self) -> float:
        """The share of all draws that would end at a height not seen so far (Boender and Rinnooy Kan, 1987).

        It is taken for none while all have ended at one height.
        """
        if self.optima is None:
            return 1.0
        heights = len(self.optima.by_height().values)
        return (heights > 1) * heights * (heights + 1) / (self.sent * (self.sent - 1))

    def rivals(self) -> Starts:
        """The optima that may hold a share of the posterior, the best first."""
        assert self.optima is not None
        return self.optima.select(self.optima.values > self.height - _RIVAL).best(_MOST_RIVALS)

    def _best_path(self) -> Tensor:
        return self.guess if self.optima is None else self.optima.paths[0]

    def _drawn(self, count: int, kind: int) -> Starts:
        vectors = starts.draws(self.field, count)
        if kind == HOPS and self.optima is not None:
            leaders = self.optima.by_height().best(_KEPT)
            picks = torch.randint(len(leaders.values), (count,))
            parents = leaders.select(picks)
            redrawn = torch.rand(vectors.shape).argsort(1) < _REDRAWN * len(self.field)
            vectors = vectors.where(redrawn, parents.vectors[:, : len(self.field)])
            # To return to the best optimum does not confirm it.
            return Starts.at(vectors, parents.paths)._replace(arrivals=(picks > 0).float())
        # At zero, a hidden state may be on a saddle.
        shifts = torch.randn(count, len(self.batch), 1, len(self.bound.loc)).to(self.guess)
        return Starts.at(vectors, self.guess + shifts * self.bound.scale * sizes.are_hidden(self.bound))

    def _entering(self, climber: Climber, kind: int, steps: int) -> Starts:
        """The most promising of many draws, and as many as can take so many `steps` in a wave's time."""
        fewest, most = _WAVE_SIZES
        each = steps * climber.likelihood.gradient_seconds(most) / most
        count = min(max(int(_WAVE_SECONDS / each), fewest), most)
        self.sent += count * (kind != HOPS)

        def survivors() -> Starts:
            drawn = climber.with_levels(self._drawn(count * _DRAWS_PER_START, kind))
            if kind == RUNS:
                drawn = drawn._replace(paths=climber.likelihood.runs(drawn.vectors, drawn.paths[:, :, 0]))
            return climber.guessed(drawn).best()

        pool = survivors()
        for _ in range(_DRAWS_PER_START):
            if len(pool.values) >= 4 * count or climber.seconds > _WAVE_SECONDS:
                break
            pool = pool.joined(survivors())
        return climber.placed(pool.best(2 * count)).best(count)

    def _tightened(self, kind: int) -> Starts:
        """New starts, after they have climbed under each level of the process noise in turn."""
        first, *later = self.levels if kind == LOOSE else self.levels[len(self.levels) // 2 :]
        climber = stages.loosened(self.bound, self.anchors, self.batch, self._best_path(), first)
        found = climber.climbed(self._entering(climber, kind, _LOOSE_STEPS), _LOOSE_STEPS).best(_KEPT)
        self.seconds[kind] += climber.seconds
        for level in later:
            if not len(found.values):
                break
            sizes.take_from_path(self.bound, self.batch, found.paths[0], self.least_scale)
            if not self.least_scale.any():
                self.least_scale = self.bound.scale * self._idle
            climber = stages.loosened(self.bound, self.anchors, self.batch, found.paths[0], level)
            found = climber.climbed(found, _LOOSE_STEPS)
            self.seconds[kind] += climber.seconds
        return found

    def _as_it_is(self, steps: Solver, path: Tensor) -> Climber:
        return stages.as_it_is(self.bound, steps, self.anchors, self.batch, path, self.levels[-1])

    def _shot(self, kind: int) -> Starts:
        """New starts, after they have climbed without any process noise."""
        climber = self._as_it_is(self.bound.solver, self.guess)
        found = climber.climbed(self._entering(climber, kind, _FINAL_STEPS), _FINAL_STEPS)
        self.seconds[kind] += climber.seconds
        return found

    def _compare(self, new: Starts, kind: int) -> None:
        """Let the best of the `new` starts climb with the best so far, and rank all of them."""
        path = new.paths[0] if self.optima is None else self.optima.paths[0]
        sizes.take_from_path(self.bound, self.batch, path, self.least_scale)
        climber = self._as_it_is(self.steps, path)
        new = climber.with_levels(new)
        known = new.best(0) if self.optima is None else self.optima
        first, others = slice(_KEPT), slice(_KEPT, None)
        found = climber.climbed(known.select(first).joined(new.select(first)), _FINAL_STEPS)
        rest = climber.placed(known.select(others).joined(new.select(others)))
        found = found.joined(rest).distinct(climber.anchors)
        self.seconds[kind] += climber.seconds
        self.optima = found if len(found.values) else None

    def _suit_steps(self, count: int, kind: int) -> None:
        """Shorten the steps as far as the first so many `rivals` need it."""
        halvings = 0
        while self.optima is not None and halvings < _MOST_HALVINGS:
            rivals, climber = self.rivals().best(count), self._as_it_is(self.steps, self.optima.paths[0])
            wishes = (climber.shorter_steps(rivals.select([row])) for row in range(len(rivals.values)))
            if (steps := next(filter(None, wishes), None)) is None:
                return
            halvings += steps.cost(self.batch.dt) <= 2 * self.steps.cost(self.batch.dt)
            self.steps = steps
            if steps.implicit and not self.bound.solver.implicit:
                self.bound.transition.solver = stages.stiff_steps(self.bound, self.batch, self.guess)
            self._compare(rivals.best(0), kind)

    def send(self, kind: int) -> None:
        """One more wave."""
        before = self.height
        shoots = kind != LOOSE and is_determined(self.bound)
        new = self._shot(kind) if shoots else self._tightened(kind)
        if len(new.values):
            self._compare(new, kind)
        if self.height > before + SAME:
            self._suit_steps(1, kind)
        self.gains[kind] += self.height > before + SAME

    def finish(self) -> None:
        """Drop any rival that only the solver's error has made."""
        if self.optima is not None and len(self.rivals().values) > 1:
            self._suit_steps(_MOST_RIVALS, TIGHT)
