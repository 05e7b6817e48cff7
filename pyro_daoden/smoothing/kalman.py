"""The Kalman smoother, as the solution of one least-squares problem per sequence.

Around a trajectory, a change δ of the states obeys linear dynamics with white shocks ε:

    δ_t = J_t δ_{t-1} + c_t + q_t ε_t          minimise  Σ ½ δ_tᵀ W_t δ_t - g_tᵀ δ_t + ½ |ε_t|²

J is the flow's Jacobian, c an offset and q the process noise. W is the readings' information and g their
score; at time 0 both include the prior's. A backward sweep gathers the information S_t that times t.. hold
about δ_t. Only M = I + q S q is ever inverted, so the process noise may be as small as it likes.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .. import kernels


class Factors(NamedTuple):
    """`inverse` is M⁻¹, or S⁻¹ at time 0, and `ahead` is (S⁻¹ + q²)⁻¹. All are float64, `(sequence, time, ...)`."""

    jacobian: Tensor
    q: Tensor
    lengths: Tensor
    inverse: Tensor
    ahead: Tensor


def _inside(lengths: Tensor, time: int) -> Tensor:
    return (time < lengths)[:, None, None]


def factor(jacobian: Tensor, q: Tensor, lengths: Tensor, information: Tensor) -> tuple[Factors, Tensor]:
    """The backward sweep, which uses `information` up, and log det M of each time (log det S at time 0)."""
    if kernels.enabled():
        inverse, ahead, log_det = kernels.kalman.factor(jacobian, q, lengths, information)
        return Factors(jacobian, q, lengths, inverse, ahead), log_det
    inverse, ahead = information, torch.zeros_like(jacobian)
    log_det, identity = q.new_zeros(inverse.shape[:2]), torch.eye(q.shape[-1]).to(q)
    for time in range(q.shape[1], 0, -1):
        std, step = q[:, time - 1, :, None], jacobian[:, time - 1]
        gathered = (inverse[:, time] + inverse[:, time].mT) / 2
        m = identity + std * gathered * std.mT
        log_det[:, time] = m.logdet()
        inverse[:, time] = torch.linalg.inv_ex(m).inverse * _inside(lengths, time)
        ahead[:, time - 1] = gathered @ (std * inverse[:, time] / std.mT)
        inverse[:, time - 1] += step.mT @ ahead[:, time - 1] @ step
    log_det[:, 0] = inverse[:, 0].logdet()
    inverse[:, 0] = torch.linalg.inv_ex(inverse[:, 0]).inverse
    return Factors(jacobian, q, lengths, inverse, ahead), log_det


def solve(factors: Factors, offset: Tensor, score: Tensor) -> tuple[Tensor, Tensor]:
    """δ and the multipliers ε / q, for each last-dimension column of c and g. It uses `score` up."""
    if kernels.enabled():
        return kernels.kalman.solve(factors, offset, score)
    jacobian, q, lengths, inverse, ahead = factors
    delta, multiplier = score, torch.zeros_like(offset)
    for step in reversed(range(q.shape[1])):
        std = q[:, step, :, None]
        passed = (inverse[:, step + 1] * std.mT / std) @ delta[:, step + 1]
        multiplier[:, step] = passed - ahead[:, step] @ offset[:, step]
        delta[:, step] += jacobian[:, step].mT @ multiplier[:, step]
    delta[:, 0] = inverse[:, 0] @ delta[:, 0]
    for step in range(q.shape[1]):
        carried = jacobian[:, step] @ delta[:, step]
        multiplier[:, step] -= ahead[:, step] @ carried
        moved = carried + offset[:, step] + q[:, step, :, None] ** 2 * multiplier[:, step]
        delta[:, step + 1] = torch.where(_inside(lengths, step + 1), moved, delta[:, step + 1])
    return delta, multiplier


def covariances(factors: Factors, first: Tensor) -> tuple[Tensor, Tensor]:
    """Cov(δ_t) from that of the `first` state, and 1 - Var(ε): how far the data resolve each shock."""
    if kernels.enabled():
        return kernels.kalman.covariances(factors, first)
    jacobian, q, _, inverse, ahead = factors
    covariance, resolved = torch.zeros_like(inverse), torch.zeros_like(q)
    covariance[:, 0] = first
    for step in range(q.shape[1]):
        std, seen = q[:, step, :, None], ahead[:, step]
        carried = jacobian[:, step] @ covariance[:, step] @ jacobian[:, step].mT
        resolved[:, step] = q[:, step] ** 2 * (seen - seen @ carried @ seen.mT).diagonal(dim1=1, dim2=2)
        kept = std * inverse[:, step + 1] / std.mT
        covariance[:, step + 1] = kept @ carried @ kept.mT + std * inverse[:, step + 1] * std.mT
    return covariance, resolved
