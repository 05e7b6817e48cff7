"""Learn the prior on the first state from the states at all times.

SVI shows it one state per sequence, which is too little for the shape of an attractor. Where sequences start
anywhere on that attractor, all their states are draws from the prior. Transients do not, so the result is kept only
if it raises the marginal likelihood.

The states are the guide's, which are broader than the smoother's. A prior fitted to the latter is so sharp that it
lowers the evidence of held-out sequences.
"""

from __future__ import annotations

import math
from copy import deepcopy
from dataclasses import replace

import torch
from torch import Tensor

from ...data import statistics
from ...data.observations import Observations
from ...model.bound import BoundModel
from ...model.initial import InitialState
from ...objectives.marginal import MarginalLikelihood
from ..adam import Adam
from .estimate import Estimate
from .problem import Problem

_STEPS, _BATCH, _LEARNING_RATE = 300, 256, 0.03  # Adam can move a log width by about 4 in all
_ENTRIES = 100_000  # of the data: enough that the steps see each state only a few times


def _fitted(initial: InitialState, states: Tensor) -> InitialState:
    """A copy of `initial` after stochastic gradient ascent on the likelihood of `states`."""
    like, initial, states = initial.table, deepcopy(initial).float(), states.float()  # the kernel's precision
    optimiser = Adam([initial.table])
    for step in range(_STEPS):
        with torch.enable_grad():
            loss = -initial().log_prob(states[torch.randint(len(states), (_BATCH,))]).mean()
        optimiser.step(list(torch.autograd.grad(loss, initial.table)), _LEARNING_RATE * (1 - step / _STEPS))
    return initial.to(like)


def _evidence(bound: BoundModel, estimate: Estimate) -> float:
    """Under `bound`, on the estimate's data and from its modes."""
    try:
        return float(MarginalLikelihood(estimate.likelihood.batch).value(bound, estimate.evaluation.z).sum())
    except (FloatingPointError, torch.linalg.LinAlgError):
        return -math.inf


def learn_from_all_states(
    problem: Problem, bound: BoundModel, estimate: Estimate, data: Observations
) -> None:
    """Update the problem's own prior in place, if the refined model `bound` gains by that."""
    initial = problem.bound.initial
    # One Gaussian has no shape to learn.
    if not (type(initial) is InitialState and initial.components > 1 and initial.table.requires_grad):
        return
    data = statistics.sample(data, _ENTRIES)
    paths = bound.natural(problem.paths(data, draw=True))
    pooled = _fitted(initial, paths[torch.arange(data.shape[1]) < data.lengths[:, None]])
    before, after = (_evidence(replace(bound, initial=prior), estimate) for prior in (initial, pooled))
    if after > before:
        initial.load_state_dict(pooled.state_dict())
