"""With a learned observation operator, find the coordinates in which the field fits.

The operator fixes the states only up to a smooth change of coordinates, and a polynomial field fits in
few of them. Gradient descent hardly moves along that valley, since guide, field and operator would have
to move together. A warp w of the operator's input shifts each state by D·w as the readings see it, which
is the same as an offset of (D_t - J D_{t-1})·w in the dynamics: further columns in the Gauss–Newton step.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ...model.emission import MLPOperator
from ...model.parameters import Coefficients
from ...smoothing.linear import Linearised, differences
from ...smoothing.modes import chunks
from .newton import Refiner
from .survey import volume_gradients

_ROUNDS = 15
_NUDGE = 1e-4


def _shifts(operator: MLPOperator, z: Tensor) -> Tensor:
    """D, as `(sequence, time, state, coefficient)`."""
    back = torch.linalg.inv(differences(operator.warped, z)[1])
    return (back.unsqueeze(-1) * operator.monomials(z)[..., None, None, :]).flatten(-2)


def _step(refiner: Refiner, operator: MLPOperator, reach: float) -> float:
    count = len(refiner.vector)
    prior = refiner.z.new_ones(count + operator.warp.numel())
    gradient, precision = torch.zeros_like(prior), torch.diag(prior)
    for rows in chunks(refiner.batch, refiner.z.shape[-1], len(prior)):
        system = Linearised(refiner.parts, refiner.batch.select(rows), refiner.z[rows])
        shifts = _shifts(operator, system.z)
        slopes = torch.cat([system.slopes(), shifts[:, 1:] - system.jacobian @ shifts[:, :-1]], -1)
        response, strain = system.solve(slopes)
        response[..., count:] -= shifts
        gradient += slopes.flatten(0, 2).T @ system.strain.flatten()
        precision -= slopes.flatten(0, 2).T @ strain.flatten(0, 2)
        # Squeezing the coordinates would shrink the shocks for free; the log-determinant charges for it.
        by_state, by_vector = volume_gradients(system, Coefficients(refiner.parts))
        gradient -= by_state.flatten() @ response[:, :-1].flatten(0, 2)
        gradient[:count] -= by_vector
        seen = system.spread()[0] @ system.readings.information(system.z.shape[-1])[0]
        for j, axis in enumerate(torch.eye(system.z.shape[-1]).to(system.z)):
            bend = (_shifts(operator, system.z + _NUDGE * axis) - shifts) / _NUDGE
            gradient[count:] -= seen[..., j, :].flatten() @ bend.flatten(0, 2)
    # An attractor is thin, so many warps fit almost alike. A trust region on the states' own displacement
    # takes the one that moves them least.
    shifts = _shifts(operator, refiner.z)
    metric = torch.block_diag(prior.new_zeros(count, count), shifts.flatten(0, 2).T @ shifts.flatten(0, 2))
    for damping in torch.logspace(-4, 4, 33).tolist():
        step = torch.linalg.solve(precision + damping * metric, gradient)
        move = shifts @ step[count:]
        if move.square().mean().sqrt() < reach and move.abs().max() < 10 * reach:
            break
    refiner.z = refiner.z - move
    operator.warp += step[count:].view_as(operator.warp)
    refiner.move_to(refiner.vector + step[:count])
    return float(step @ gradient) / 2


@torch.no_grad()
def straighten(refiner: Refiner) -> None:
    """Warp a learned operator's input for as long as the evidence rises."""
    operator = getattr(refiner.parts.stock_emission, "operator", None)
    if not isinstance(operator, MLPOperator) or operator.warp.numel() == 0:
        return
    refiner.run(2)
    reach = 0.04
    for _ in range(_ROUNDS):
        kept, before = refiner.remember(), refiner.sums.evidence.sum()
        promised = _step(refiner, operator, reach)
        refiner.run(2)
        if not refiner.sums.evidence.sum() > before:
            refiner.restore(kept)
            reach /= 3
        if promised < 3 or reach < 0.004:
            return
