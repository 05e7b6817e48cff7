"""Drop the terms of a field that the evidence does not support, and refit the others."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..inference.refinement.estimate import Estimate
from ..inference.refinement.newton import maximise
from .subsets import best_subset

_ROUNDS = 5  # the subset stays the same after two, unless it swings between near-equals
_PASSES = 10


def _choose(
    precision: np.ndarray, pull: np.ndarray, active: np.ndarray, droppable: np.ndarray, price: float
) -> np.ndarray:
    """`best_subset`, with the parameters that are no terms integrated out."""
    across = precision[np.ix_(~droppable, droppable)]
    links = np.linalg.lstsq(precision[np.ix_(~droppable, ~droppable)], across, rcond=None)[0].T
    reduced = precision[np.ix_(droppable, droppable)] - links @ across
    chosen = active.copy()
    chosen[droppable] = best_subset(
        reduced, pull[droppable] - links @ pull[~droppable], active[droppable], price
    )
    return chosen


def prune(estimate: Estimate, to_terms: Tensor, droppable: np.ndarray) -> tuple[Estimate, np.ndarray]:
    """Alternate the choice of terms by BIC with a refit, since each changes the other's Gaussian.

    `to_terms` maps the field's part of θ to the coefficients that may be zero, where they are `droppable`.
    Returns the refitted estimate, and which of those coefficients stay.
    """
    count, others = len(to_terms), len(estimate.parameters) - len(to_terms)
    back = torch.block_diag(torch.linalg.inv(to_terms), torch.eye(others).to(to_terms))
    droppable, active = np.pad(droppable, (0, others)), np.ones(len(back), bool)
    price = math.log(int(estimate.likelihood.batch.mask.sum()))
    estimate = maximise(estimate, _PASSES)
    for round_number in range(_ROUNDS):
        # The log-posterior is about pullᵀθ - ½ θᵀ precision θ.
        precision = estimate.precision
        pull = estimate.gradient + precision @ estimate.parameters.vector
        chosen = _choose((back.T @ precision @ back).numpy(), (pull @ back).numpy(), active, droppable, price)
        if round_number and (chosen == active).all():
            break
        active, estimate = chosen, replace(estimate, basis=back[:, chosen])
        root = estimate.root()
        estimate = maximise(estimate.at(estimate.parameters.moved_to(root @ (pull @ root))), _PASSES)
    return estimate, active[:count]
