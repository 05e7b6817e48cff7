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

from ... import sharing
from ...data import statistics
from ...data.observations import Observations
from ...model.batch import Batch, chunks
from ...model.bound import BoundModel
from ...model.initial import InitialState
from ..adam import Adam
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


def _evidence(problem: Problem, bound: BoundModel, batch: Batch) -> float:
    def evidence(rows: Tensor) -> float:
        return sum(float(system.evidence.sum()) for system in problem.systems(bound, batch.select(rows)))

    try:
        return sum(sharing.each(evidence, chunks(batch, len(bound.loc))))
    except (FloatingPointError, torch.linalg.LinAlgError):
        return -math.inf


def learn_from_all_states(problem: Problem, bound: BoundModel, data: Observations) -> None:
    """Update the problem's own prior in place, if the refined model `bound` gains by that."""
    initial = problem.bound.initial
    # One Gaussian has no shape to learn.
    if not (type(initial) is InitialState and initial.components > 1 and initial.table.requires_grad):
        return
    data = statistics.sample(data, _ENTRIES)
    batch, paths = problem.trained.model.prepare(data), bound.natural(problem.paths(data, draw=True))
    pooled = _fitted(initial, torch.cat([paths[:, 0], paths[:, 1:][batch.active.cpu()]]))
    before, after = (_evidence(problem, replace(bound, initial=prior), batch) for prior in (initial, pooled))
    if after > before:
        initial.load_state_dict(pooled.state_dict())
