"""Correct the information where the field and the noise levels can stand in for each other.

A faster decay with more process noise explains noisy readings about as well. Gauss–Newton's matrix serves to find that
optimum, but would make its error bars too narrow. It takes the field to move the readings' mean, while under process
noise the field shapes their covariance too. So the information between the field and a level is √2 times what it says.
That about the field itself is measured, along the few directions that the levels are coupled to.
"""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from ...model.parameters import FIELD, OBS_NOISE, PROCESS_NOISE
from .estimate import Estimate
from .matrices import inverse_root

_NOTABLE = 0.2  # a correlation below this widens no error bar by more than a few per cent
_LEAST_SHARE = 0.1  # of the information in any direction; sampling error alone can take it below zero


def _curvature_along(estimate: Estimate, direction: Tensor) -> Tensor:
    """Minus the likelihood's Hessian times `direction`, from the gradients half of it to each side."""
    parameters = estimate.parameters
    down, up = (
        estimate.at(parameters.moved_to(parameters.vector + side * direction)) for side in (-0.5, 0.5)
    )
    return down.evaluation.gradient - up.evaluation.gradient


def _changed(information: Tensor, change: Tensor) -> Tensor:
    """Their sum, as far as that leaves the least share of `information`."""
    root = inverse_root(information)
    values, axes = torch.linalg.eigh(root.T @ change @ root)
    directions = information @ root @ axes
    return directions * (1 + values).clamp(min=_LEAST_SHARE) @ directions.T


@torch.no_grad()
def with_true_coupling(estimate: Estimate) -> Estimate:
    """`estimate`, which is at its optimum, with the information that its error bars need."""
    field, levels = estimate.parameters.where(FIELD), estimate.parameters.where(PROCESS_NOISE, OBS_NOISE)
    if not (len(field) and len(levels)):
        return estimate
    evaluation, precision = estimate.evaluation, estimate.precision + estimate.gauge
    information = evaluation.curvature.information
    field_root, level_root = (inverse_root(precision[own[:, None], own]) for own in (field, levels))
    across = information[field[:, None], levels]
    axes, correlations, _ = torch.linalg.svd(field_root.T @ across @ level_root, full_matrices=False)
    coupled = field_root @ axes[:, correlations > _NOTABLE]
    if not coupled.shape[1]:
        return estimate
    directions = coupled.new_zeros(len(precision), coupled.shape[1]).index_copy(0, field, coupled)
    measured = torch.stack([_curvature_along(estimate, direction) for direction in directions.T], 1)
    lacking = directions.T @ (measured - information @ directions)
    duals = precision[field[:, None], field] @ coupled
    half = torch.zeros_like(information)
    half[field[:, None], field] = duals @ lacking @ duals.T / 2
    half[field[:, None], levels] = (math.sqrt(2) - 1) * across
    curvature = evaluation.curvature._replace(information=_changed(information, half + half.T))
    return replace(
        estimate, evaluation=evaluation._replace(slow=evaluation.slow._replace(curvature=curvature))
    )
