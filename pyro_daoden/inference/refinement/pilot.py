"""A short cut for many sequences of a deterministic system: search on a few of them, and only finish on all.

The few may be too few to show a small process noise, or to place the field well. So the result stands only if all
data bear it out. Otherwise nothing of it is used.
"""

from __future__ import annotations

import numpy as np
import torch

from ...data.observations import Observations
from . import noise
from .estimate import Candidate
from .problem import FINAL_WORK, PILOT_WORK, Problem, affordable, is_plain
from .run import Run
from .starts import descend, may_be_linear

_SHARE = (
    1 / 5
)  # of the sequences; their optimum is about two standard deviations per parameter off that of all
_FEWEST_SEQUENCES = 50  # their scatter gives the error of the test for process noise
_FINAL_PASSES = 6  # from so near, Newton's method needs two or three


def sequences(problem: Problem, data: Observations) -> Observations | None:
    """Those to search on, unless the short cut does not suit this model or these data."""
    most = affordable(data, problem.bound, FINAL_WORK)
    if len(most) < _FEWEST_SEQUENCES or not is_plain(problem.bound):
        return None
    few = most[np.linspace(0, len(most) - 1, round(_SHARE * len(most))).round().astype(int)]
    return affordable(few, problem.bound, PILOT_WORK)


def search(problem: Problem, few: Observations, run: Run) -> Candidate | None:
    """The refined model of `few`, if it is clearly nonlinear and has no process noise to fit."""
    try:
        estimate, kind = noise.choose(descend(problem, few, run, "pilot"), network=False)
    except (FloatingPointError, torch.linalg.LinAlgError):
        return None
    return None if kind == noise.CONSTANT or may_be_linear(estimate) else Candidate(estimate, kind)


def finish(problem: Problem, found: Candidate, data: Observations, run: Run) -> Candidate | None:
    """`found` converged on `data`, unless they object to it."""
    start = found.estimate
    try:
        estimate = run.descent(
            "pilot's finish: descent",
            problem,
            data,
            lambda: problem.begin(start.parameters, data, start, restart=True),
            _FINAL_PASSES,
        )
    except (FloatingPointError, torch.linalg.LinAlgError):
        return None
    objects = found.noise == noise.NONE and noise.is_too_small(estimate)
    return found._replace(estimate=estimate) if estimate.converged and not objects else None
