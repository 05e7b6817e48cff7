"""A short cut for many sequences of a deterministic system: search on a few of them, and only finish on all.

The few may be too few to show a small process noise, or to place the field well. So the result stands only if all
data bear it out. Otherwise nothing of it is used.
"""

from __future__ import annotations

import torch

from ...data.observations import Observations
from . import noise
from .estimate import Candidate, Estimate
from .problem import PILOT_WORK, Problem, affordable, is_plain, spaced_rows
from .run import Run
from .starts import descend, may_be_linear

_SHARE = 0.2  # of the sequences; their optimum is some two standard deviations off that of all
_FEWEST_SEQUENCES = 50  # their scatter gives the error of the test for process noise
_FINAL_PASSES = 6  # from so near, Newton's method needs two or three


def _search(problem: Problem, few: Observations, run: Run) -> Candidate | None:
    """The refined model of `few`, if it is clearly nonlinear and has no process noise to fit."""
    estimate, kind = noise.choose(descend(problem, few, run, "pilot"), network=False)
    return None if kind == noise.CONSTANT or may_be_linear(estimate) else Candidate(estimate, kind)


def _finish(problem: Problem, found: Candidate, data: Observations, run: Run) -> Candidate | None:
    """`found` converged on `data`, unless they object to it."""

    def begin() -> Estimate:
        return problem.begin(found.estimate.parameters, data, found.estimate)

    estimate = run.descent("after pilot: descent", problem, data, begin, _FINAL_PASSES)
    objects = found.noise == noise.NONE and noise.is_too_small(estimate)
    return found._replace(estimate=estimate) if estimate.converged and not objects else None


def attempt(problem: Problem, data: Observations, run: Run) -> Candidate | None:
    """The refined model of `data`, unless the short cut does not suit them."""
    if len(data) < _FEWEST_SEQUENCES or not is_plain(problem.bound):
        return None
    few = affordable(data[spaced_rows(data, round(_SHARE * len(data)))], problem.bound, PILOT_WORK)
    try:
        found = run.stage("pilot", problem, few, lambda: _search(problem, few, run))
        return found and run.stage("after pilot", problem, data, lambda: _finish(problem, found, data, run))
    except (FloatingPointError, torch.linalg.LinAlgError):
        return None
