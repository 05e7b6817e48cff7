"""Learn the prior on the first state from the states at all times.

SVI shows it one state per sequence, which is too little for the shape of an attractor. Where sequences start
anywhere on that attractor, all their states are draws from the prior. Transients do not, so the result is kept only
if it raises the marginal likelihood.
"""

from __future__ import annotations

from copy import deepcopy

import torch
from torch import Tensor

from ... import sharing
from ...model.batch import chunks
from ...model.bound import BoundModel
from ...model.covariance import positive_root
from ...model.initial import InitialState
from ...model.readings import white_noise
from ...smoothing.linear import Linearised
from .estimate import Estimate

_STEPS, _BATCH, _LEARNING_RATE = 300, 256, 0.06  # Adam can move a log width by about 9 in all
_BLUR = 0.05  # standard deviations; the modes alone give a prior that is too sharp for held-out sequences
_DRAWS = 128  # of each first state; some then land on an attractor that is much thinner than their spread


def _fitted(initial: InitialState, states: Tensor) -> InitialState:
    """A copy of `initial` after stochastic gradient ascent on the likelihood of `states`."""
    like, initial, states = initial.table, deepcopy(initial).float(), states.float()  # the kernel's precision
    optimiser = torch.optim.Adam([initial.table], betas=(0.9, 0.99), fused=True)
    for step in range(_STEPS):
        with torch.enable_grad():
            loss = -initial.mixture().log_prob(states[torch.randint(len(states), (_BATCH,))]).mean()
        (initial.table.grad,) = torch.autograd.grad(loss, initial.table)
        optimiser.param_groups[0]["lr"] = _LEARNING_RATE * (1 - step / _STEPS)
        optimiser.step()
    return initial.to(like)


def _gain(bound: BoundModel, estimate: Estimate, old: InitialState, new: InitialState) -> float:
    """The log-evidence of the estimate's data under the `new` prior, less that under the `old` one.

    Nothing else differs, so draws of z_0 from its posterior under `bound` serve both, as in importance sampling.
    """
    batch, z = estimate.likelihood.batch, estimate.evaluation.z

    def gains(rows: Tensor) -> Tensor:
        system = Linearised(bound, batch.select(rows), z[rows])
        root = positive_root(system.moments().covariance[:, 0].nan_to_num(0, 0, 0))
        spread = root @ white_noise(root[..., 0], _DRAWS)
        draws = bound.natural(system.z[:, 0] + system.delta[:, 0] + spread.permute(2, 0, 1))
        used, before, after = (
            prior.log_prob(draws) for prior in (bound.start(), old.mixture(), new.mixture())
        )
        return (after - used).logsumexp(0) - (before - used).logsumexp(0)

    return float(torch.cat(sharing.each(gains, chunks(batch, z.shape[-1]))).sum())


def learn_from_all_states(initial: torch.nn.Module, bound: BoundModel, estimate: Estimate) -> None:
    """Update the model's own prior `initial` in place, if the refined model `bound` gains by that."""
    # One Gaussian has no shape to learn.
    if not (type(initial) is InitialState and initial.components > 1 and initial.table.requires_grad):
        return
    batch = estimate.likelihood.batch
    modes = estimate.evaluation.z[torch.arange(batch.steps) < batch.lengths[:, None]]
    pooled = _fitted(initial, bound.natural(modes + _BLUR * torch.randn_like(modes)))
    if _gain(bound, estimate, initial, pooled) > 0:
        initial.load_state_dict(pooled.state_dict())
