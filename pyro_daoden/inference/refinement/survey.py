"""One pass of the smoother over the data, and the sums that a refinement step needs."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ...model.batch import Batch
from ...model.bound import Parts
from ...model.initial import InitialState
from ...model.parameters import Coefficients
from ...smoothing.linear import Linearised
from ...smoothing.modes import TOLERANCE, chunks, converge

FLAT_WIDTH = 10.0  # an initial prior this many standard deviations wide counts as flat
_NUDGE = 1e-5
_NEGLIGIBLE = 1e-2  # resolved shocks per step, below which the log-determinant hardly moves


@dataclass
class Sums:
    """One pass over the data. A `misfit` is a squared whitened residual; its `freedom` is its expectation."""

    z: Tensor
    evidence: Tensor
    first_log_det: Tensor
    gradient: Tensor
    precision: Tensor
    #: θᵀ motion θ sums the squared moves of the smoothed states under a change θ of the coefficients:
    #: first of all states, then of the hidden ones.
    motion: Tensor
    shock_misfit: Tensor
    shock_freedom: Tensor
    reading_misfit: Tensor
    reading_freedom: Tensor

    @classmethod
    def join(cls, pieces: list[Sums]) -> Sums:
        """Chunks as one. Every field has the sequence or the chunk first."""
        return cls(*(torch.cat(column) for column in zip(*(vars(piece).values() for piece in pieces))))


def is_flat(parts: Parts) -> bool:
    """Whether z_0 is maximised over, not integrated out."""
    return isinstance(parts.initial, InitialState) and parts.initial.floor >= FLAT_WIDTH


def volume_gradients(system: Linearised, coefficients: Coefficients) -> tuple[Tensor, Tensor]:
    """Gradients of the evidence's ½ log det by state and coefficient, which act through the Jacobians.

    Leaving them out is joint MAP estimation, which is biased wherever the process noise is real.
    """
    weights = system.ahead @ system.jacobian @ system.spread(given_first=is_flat(system.parts))[0][:, :-1]
    with torch.enable_grad():
        z, vector = (
            (system.z[:, :-1] * ~system.broken.unsqueeze(-1)).requires_grad_(),
            coefficients.vector.clone().requires_grad_(),
        )
        parts, span = coefficients.at(vector), system.batch.span(1)
        nudges = _NUDGE * torch.eye(z.shape[-1]).to(z)
        seeds = torch.cat([weights.permute(3, 0, 1, 2), -weights.sum(-1)[None]]) / _NUDGE
        moved = z + torch.cat([nudges, 0 * nudges[:1]])[:, None, None]
        total = (seeds * parts.standard_forecast(moved, span)).sum()
        by_state, by_vector = torch.autograd.grad(total, (z, vector), materialize_grads=True)
    return by_state.nan_to_num(0, 0, 0), by_vector.nan_to_num(0, 0, 0)


@torch.no_grad()
def _pass_chunk(parts: Parts, batch: Batch, z: Tensor, iterations: int) -> Sums:
    system = Linearised(parts, batch, z)
    if not system.delta.abs().max() <= 5 * TOLERANCE:
        system = Linearised(parts, batch, converge(parts, batch, z, iterations, tolerance=5 * TOLERANCE))
    coefficients, z = Coefficients(parts), system.z
    covariance, freedom = system.spread()
    gradient, precision, motion = z.new_zeros(0), z.new_zeros(0, 0), z.new_zeros(2, 0, 0)
    if len(coefficients.vector):
        slopes = system.slopes()
        response, strain = system.solve(slopes)
        direct = parts.stock_emission is not None and parts.emission.operator is None
        hidden = response[:, :, batch.values.shape[-1] if direct else z.shape[-1] :]
        flat, motion = (
            slopes.flatten(0, 2),
            torch.stack([x.flatten(0, 2).T @ x.flatten(0, 2) for x in (response, hidden)]),
        )
        gradient, precision = flat.T @ system.strain.flatten(), -flat.T @ strain.flatten(0, 2)
        if not is_flat(parts) or freedom.sum() > _NEGLIGIBLE * freedom[..., 0].numel():
            by_state, by_vector = volume_gradients(system, coefficients)
            gradient = gradient - by_vector - by_state.flatten() @ response[:, :-1].flatten(0, 2)
    readings = system.readings
    residual = readings.residual - (
        (readings.slope * system.delta.unsqueeze(-2)).sum(-1)
        if readings.slope.dim() == 4
        else readings.slope * system.delta[..., : readings.slope.shape[-1]]
    )
    return Sums(
        z + system.delta * (system.delta.abs().amax((1, 2), keepdim=True) < 0.05),
        system.evidence,
        system.log_det[:, 0],
        gradient[None],
        precision[None],
        motion[None],
        (system.q * system.strain).square(),
        freedom,
        (readings.weight * residual.square()).sum(1),
        (batch.mask.to(z) - readings.leverage(covariance)).sum(1),
    )


def survey(parts: Parts, batch: Batch, z: Tensor, iterations: int) -> Sums:
    """Smooth from `z` and sum up, a chunk of sequences at a time."""
    groups = chunks(batch, z.shape[-1], len(Coefficients(parts).vector))
    return Sums.join([_pass_chunk(parts, batch.select(rows), z[rows], iterations) for rows in groups])
