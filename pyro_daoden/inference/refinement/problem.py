"""Set a guide's model up for Newton's method: how much data, which first-state prior, and where the smoother starts."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ...data.observations import Observations
from ...data.trimming import trimmed
from ...guides.base import Guide
from ...guides.laplace import at_modes, recover_lost, starting_paths, trained_part
from ...marginal import MarginalLikelihood
from ...model.batch import Batch
from ...model.bound import BoundModel
from ...model.defaults import TAIL
from ...model.emission import Emission
from ...model.given_start import ByState
from ...model.initial import TAIL_WIDTH, InitialState
from ...model.parameters import MAX_COEFFICIENTS, Parameters, refinable
from ...model.pieces import Pieces
from ...smoothing.linear import Linearised
from ...smoothing.modes import CLOSE_START, MAX_STATES, ROUGH_START, approach
from .estimate import Candidate, Estimate

#: Floating-point operations per pass. Ten billion take about a second.
PILOT_WORK, SEARCH_WORK, FINAL_WORK = 2.2e9, 1e10, 1e11
# Standard deviations. A first state that few readings hold would stray far under a flat prior, to where it has
# great leverage on the nonlinear terms. Under one as narrow as the data, it would bias the field to expand.
_FIRST_WIDTH = 2.0
_FEWEST_STEPS = 300  # are used whatever they cost
_READINGS_PER_STATE = 6  # in a sequence, from which on its data hold its first state without a prior's help
_START_ITERATIONS = 4  # at each noise level; Newton's passes carry on from there


def obstacle(bound: BoundModel, parameters: Parameters | None = None) -> str | None:
    """Why second-order steps are out of reach for this model, if they are. θ is by default the field's."""
    if len(bound.loc) > MAX_STATES:
        return f"{len(bound.loc)} states exceed the limit of {MAX_STATES}"
    count = len(Parameters(bound) if parameters is None else parameters)
    return (
        f"{count} coefficients exceed the limit of {MAX_COEFFICIENTS}" if count > MAX_COEFFICIENTS else None
    )


def is_plain(bound: BoundModel) -> bool:
    """Whether Newton's method is cheap and sure: the field is compiled, and every state has its own channel."""
    emission = bound.observation
    seen = (
        isinstance(emission, Emission) and emission.operator is None and len(bound.loc) == emission.channels
    )
    return seen and bound.is_differentiated and obstacle(bound) is None


def spaced_rows(data: Observations, count: int) -> np.ndarray:
    """The numbers of `count` sequences, spread evenly."""
    return np.linspace(0, len(data) - 1, count).round().astype(int)


def affordable_steps(bound: BoundModel, work: float, parameters: Parameters | None = None) -> int:
    """How many time steps one pass gets through with this much `work`. The costs are measured ones."""
    states, channels = len(bound.loc), len(bound.units.channel_names)
    count = len(Parameters(bound) if parameters is None else parameters)
    per_step = 20 * states**3 + 10 * states**2 * count + 2 * states * count**2 + 50_000
    per_step += 1_500 * states * channels * callable(getattr(bound.emission, "operator", None))
    per_step += 1_000 * states * count * (not bound.is_differentiated)
    return max(_FEWEST_STEPS, int(work / per_step))


def affordable(
    data: Observations, bound: BoundModel, work: float, parameters: Parameters | None = None
) -> Observations:
    """All of `data`, or evenly spread sequences with about the `affordable_steps`."""
    steps, lengths = affordable_steps(bound, work, parameters), data.lengths.numpy()
    if lengths.sum() <= steps:
        return data
    count = max(1, int(steps // lengths.mean()))
    return data[spaced_rows(data, count) if count > 1 else [lengths.argmax()], :steps]


def informative_part(guide: Guide, data: Observations) -> Observations:
    """`data` without their empty ends. A first state that may be anywhere is just as well that at the first reading."""
    start = trained_part(guide)
    if start is not None and not start.amortised:  # it knows the sequences only as they are
        return data
    return trimmed(data, leading=guide.central().starts_anywhere)


@dataclass(frozen=True)
class Problem:
    """`bound` is a float64 copy of `trained`. The smoother starts from `start`'s answer, or from the data."""

    trained: BoundModel
    bound: BoundModel
    start: Guide | None
    tick: Callable[[], object]

    @classmethod
    def of(cls, guide: Guide, tick: Callable[[], object] = lambda: None) -> Problem:
        """For the model of `guide`, at its central parameters."""
        trained = guide.central()
        return cls(trained, trained.double(), trained_part(guide), tick)

    def behind(self, candidate: Candidate) -> Problem:
        """The same with the start that `candidate` was found from."""
        return self if candidate.guided else replace(self, start=None)

    def paths(self, data: Observations) -> Tensor:
        """Where the smoother starts on `data`."""
        batch = self.bound.with_inner_rows(self.trained.model.prepare(data))
        return starting_paths(self.start, self.trained, batch)

    def systems(self, bound: BoundModel, batch: Batch) -> list[Linearised]:
        """`batch`, as the trained model prepares it, smoothed under `bound` as the finished fit would smooth it."""
        z = starting_paths(self.start, self.trained, batch)
        return [system for _, system in at_modes(bound, batch.double(), z, guided=self.start is not None)]

    def with_own_prior(self, bound: BoundModel) -> BoundModel:
        """`bound` with the model's prior on the first state again."""
        return replace(bound, initial=self.bound.initial)

    def likelihood(self, data: Observations) -> tuple[MarginalLikelihood, torch.nn.Module]:
        """That of `data`, and the prior on the first state that goes with it."""
        bound = self.bound
        batch = bound.with_inner_rows(bound.model.prepare(data))
        informative = batch.mask.sum() >= _READINGS_PER_STATE * len(batch) * len(bound.loc)
        if not (informative and bound.starts_anywhere):
            partly_open = isinstance(bound.initial, ByState) and len(bound.initial.given) < len(bound.loc)
            # The effects of `PerSequence` parameters are among the first states, and must be integrated out.
            given_first = bool(informative and partly_open and not bound.units.still)
            return MarginalLikelihood(batch, given_first=given_first), bound.initial
        # Limits hide the states' spread.
        width = _FIRST_WIDTH if batch.conditions.sides is None else TAIL_WIDTH
        # An untrained `InitialState` is one standard deviation wider than its floor.
        broad = InitialState(
            len(bound.loc),
            floor=width - 1,
            loc=bound.loc,
            scale=bound.scale,
            tail=TAIL,
            positive=bound.units.positive,
        )
        return MarginalLikelihood(batch, given_first=True), broad.requires_grad_(False)

    def _starts(self, bound: BoundModel, batch: Batch, data: Observations) -> Tensor:
        z, level = self.paths(data), ROUGH_START if self.start is None else CLOSE_START

        self.tick()
        pieces = Pieces(batch, z.shape[-1])
        return pieces.paths(
            pieces.each(partial(approach, bound, noise=level, iterations=_START_ITERATIONS), z), z
        )

    @torch.no_grad()
    def trained_value(self, data: Observations) -> Tensor:
        """The marginal likelihood of each sequence under the model as training left it."""
        likelihood, initial = self.likelihood(data)
        bound = self.trained.double()
        if initial is not self.bound.initial:  # another copy's formulas would not see this one's parameters
            bound = replace(bound, initial=initial)
        return likelihood.value(bound, self._starts(bound, likelihood.batch, data))

    @torch.no_grad()
    def begin(self, parameters: Parameters, data: Observations, after: Estimate | None = None) -> Estimate:
        """Smooth `data` under `parameters`.

        An estimate `after` a part of them lends the priors' widths, and its slow terms for one rough step.
        """
        likelihood, initial = self.likelihood(data)
        parameters = parameters.of(replace(parameters.bound, initial=initial))
        z, slow = self._starts(parameters.bound, likelihood.batch, data), None
        if after is not None:
            slow = after.evaluation.slow.times(
                float(data.lengths.sum() / after.likelihood.batch.lengths.sum())
            )
        estimate = replace(Estimate.at_start(likelihood, parameters, z, slow), tick=self.tick)
        if after is not None:
            estimate = replace(estimate, widths=after.widths, held=after.held, slack=math.inf)
        return self.recovered(estimate)

    @torch.no_grad()
    def recovered(self, estimate: Estimate) -> Estimate:
        """With the sequences that fit badly smoothed again from other starts."""
        at = estimate.evaluation
        z = recover_lost(
            estimate.bound, estimate.likelihood.batch, at.z, at.evidence, at.misfit, self.start is not None
        )
        return estimate if z is at.z else estimate.at(estimate.parameters, z)


def estimate_here(guide: Guide, data: Observations, *roles: str) -> Estimate:
    """The marginal likelihood at the present parameters of `guide` and its model."""
    problem = Problem.of(guide)
    part = affordable(informative_part(guide, data), problem.bound, FINAL_WORK)
    return problem.begin(refinable(problem.bound, *roles), part).with_fitted_widths()
