"""With a learned observation operator, find the coordinates in which the field fits.

The operator fixes the states only up to a smooth change of coordinates, and a polynomial field fits in few
of them. Gradient descent hardly moves along that valley, since guide, field and operator must move together.
"""

from __future__ import annotations

from dataclasses import replace

import torch
from scipy.linalg import null_space
from torch import Tensor
from torch.nn.functional import pad

from ...model.parameters import COORDINATES, refinable
from .estimate import Estimate
from .newton import ROUGH_TOLERANCE, maximise

_PASSES = 25  # many changes of coordinates fit almost alike, so this stage would never converge


def _without_time_shift(estimate: Estimate) -> Tensor:
    """A basis of the changes of θ that do not move the states along the flow, affine changes apart.

    Moving every state by the same time leaves the field as it is, so no data can decide on that change.
    """
    parameters, batch = estimate.parameters, estimate.likelihood.batch
    z = estimate.evaluation.z[:, :-1].contiguous()
    flow = (estimate.bound.standard_forecast(z, batch.span(1)) - z)[batch.active]
    monomials = parameters.part(COORDINATES).entries[0].module.monomials(z[batch.active])
    affine = pad(z[batch.active], (1, 0), value=1.0)
    bent = flow - affine @ torch.linalg.lstsq(affine, flow).solution
    shift = torch.zeros_like(parameters.vector)
    shift[parameters.where(COORDINATES)] = (bent.T @ monomials).flatten()
    return torch.from_numpy(null_space(shift[None].numpy()))


def straighten(estimate: Estimate) -> Estimate:
    """Fit the operator's change of coordinates together with the rest of θ, and then hold it."""
    parameters = refinable(estimate.bound, *estimate.parameters.roles, COORDINATES)
    if not len(parameters.where(COORDINATES)):
        return estimate
    estimate = estimate.at(parameters)
    estimate = maximise(replace(estimate, basis=_without_time_shift(estimate)), _PASSES, ROUGH_TOLERANCE)
    return replace(estimate, basis=None).at(estimate.parameters.without(COORDINATES))
