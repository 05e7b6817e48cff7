"""What the readings from each time on say about its state: the backward pass of a Kalman smoother, with gradients.

Around a path p, a deviation δ = z - p of the standardised state follows

    δ_k = J δ_{k-n} + c + q ε          c = Fⁿ(p_{k-n}) - p_k

The readings from time k on have a log-likelihood of gᵀδ_k - ½ δ_kᵀ S δ_k. With K = (I + S q²)⁻¹, A = K S and
u = K g, they add JᵀA J to the S of time k - n, and Jᵀ(u - A c) to its g. Given its forecast f, the state then has

    the mean  f + q² A (p - f) + q² u          and the precision  q⁻² + S

A network would have to learn anew for every q how far to correct a forecast. These formulas hold for any.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .. import kernels
from ..data.span import sources
from ..model.batch import Batch
from ..model.bound import BoundModel
from ..model.families import OUTLIER, describe

_SECANT = 0.01  # standard deviations: short, yet well above float32's rounding


class Messages(NamedTuple):
    """S and g of each time, in float64 since S spans many powers of ten. Then A and u of each step."""

    information: Tensor
    score: Tensor
    ahead: Tensor
    pull: Tensor


def of_readings(bound: BoundModel, batch: Batch, path: Tensor) -> tuple[Tensor, Tensor]:
    """Each time's own S and g, as in Gauss–Newton."""
    states, channelwise = path.shape[-1], bound.observation.channelwise
    directions = path.new_ones(1, states) if channelwise else torch.eye(states).to(path)
    family = describe(
        bound.emit(
            bound.natural(path + _SECANT * pad(directions, (0, 0, 1, 0))[:, None, None]), batch.conditions
        )
    )
    centre, std = family.centre[0], family.std[0] if family.std.dim() == 4 else family.std
    weight = batch.mask / std
    own = family._replace(centre=centre, pull=None if family.pull is None else family.pull[0])
    residual = own.residual(batch.values.where(batch.mask, 1.0)) * weight
    if family.heavy is not False:
        discount = (1 + family.heavy * (residual / OUTLIER).square()).rsqrt()
        weight, residual = weight * discount, residual * discount
    slope = (family.centre[1:] - centre) * (weight / _SECANT)
    if channelwise:
        hidden = 0, states - centre.shape[-1]
        return torch.diag_embed(pad(slope[0].square(), hidden)), pad(slope[0] * residual, hidden)
    slope = slope.movedim(0, -2)
    return slope @ slope.mT, (slope * residual.unsqueeze(-2)).sum(-1)


def reference(
    jacobian: Tensor, offset: Tensor, variance: Tensor, information: Tensor, score: Tensor, n_step: int
) -> Messages:
    """`sweep` as a loop in plain torch."""
    gathered, scores = list(information.double().unbind(1)), list(score.double().unsqueeze(-1).unbind(1))
    identity = torch.eye(score.shape[-1]).to(gathered[0])
    ahead, pull = jacobian.double().clone(), offset.double().clone()
    for step, source in reversed(list(enumerate(sources(len(scores), n_step).tolist()))):
        own, forward = (gathered[step + 1] + gathered[step + 1].mT) / 2, jacobian[:, step].double()
        kept = torch.linalg.inv_ex(identity + own * variance[:, step, None]).inverse
        a, u = kept @ own, kept @ scores[step + 1]
        gathered[source] = gathered[source] + forward.mT @ a @ forward
        scores[source] = scores[source] + forward.mT @ (u - a @ offset[:, step, :, None].double())
        ahead[:, step], pull[:, step] = a, u[..., 0]
    return Messages(torch.stack(gathered, 1), torch.stack(scores, 1)[..., 0], ahead.to(score), pull.to(score))


def sweep(
    jacobian: Tensor, offset: Tensor, variance: Tensor, information: Tensor, score: Tensor, n_step: int
) -> Messages:
    """From J, c and q² of each step, and each time's own S and g."""
    run = kernels.messages if kernels.serves(score) and offset.numel() else reference
    return Messages(*run(jacobian, offset, variance, information, score, n_step))
