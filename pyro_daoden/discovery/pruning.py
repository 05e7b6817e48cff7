"""Drop the terms of a field that the evidence does not support, and refit the others.

This serves the models that the search does not know. It is slower, and so has only one start.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..inference.refinement.estimate import Estimate
from ..inference.refinement.newton import maximise
from . import subsets
from .terms import EXPECTED, price_of

_ROUNDS = 5  # the subset stays the same after two, unless it swings between near-equals
_PASSES = 10
_RIDGE = 1e-11  # against rounding, on a unit diagonal


def _choose(
    precision: np.ndarray, pull: np.ndarray, prior: np.ndarray, active: np.ndarray, equations: np.ndarray
) -> np.ndarray:
    """The subset with the most evidence. `prior` is each term's prior precision, given the others."""
    unit, terms = 1 / np.sqrt(precision.diagonal()), np.flatnonzero(equations >= 0)
    scaled = precision * unit * unit[:, None] + _RIDGE * np.eye(len(unit))
    whole = subsets.Gaussian(scaled, pull * unit, np.zeros(scaled.shape, bool))
    model = whole.given(terms, np.flatnonzero(equations < 0).tolist())
    price = price_of(int((equations == 0).sum()), EXPECTED)
    costs = price - np.log(prior[terms] * unit[terms] ** 2) / 2
    present = tuple(np.flatnonzero(active[terms]).tolist())
    chosen = equations < 0
    chosen[terms[list(subsets.propose(model, equations[terms], lambda _: costs, present, (), 0).best)]] = True
    return chosen


def prune(estimate: Estimate, to_terms: Tensor, equations: np.ndarray) -> tuple[Estimate, np.ndarray]:
    """Alternate the choice of terms with a refit, since each changes the other's Gaussian.

    `to_terms` maps the field's part of θ to coefficients. `equations` has the equation of each, or -1 if it is no
    term. Returns the refitted estimate, and which of those coefficients stay.
    """
    count, others = len(to_terms), len(estimate.parameters) - len(to_terms)
    back = torch.block_diag(torch.linalg.inv(to_terms), torch.eye(others).to(to_terms))
    equations, active = np.pad(equations, (0, others), constant_values=-1), np.ones(len(back), bool)
    estimate = maximise(estimate, _PASSES)
    for round_number in range(_ROUNDS):
        # The log-posterior is about pullᵀθ - ½ θᵀ precision θ.
        precision = estimate.precision
        pull = estimate.gradient + precision @ estimate.parameters.vector
        # `back` is triangular. Where the user's priors stand in for the fitted ones, a width of one is taken.
        prior = back.diagonal().square() * estimate.shrinkage.where(estimate.shrinkage > 0, 1.0)
        in_terms = (back.T @ precision @ back).numpy()
        chosen = _choose(in_terms, (pull @ back).numpy(), prior.numpy(), active, equations)
        if round_number and (chosen == active).all():
            break
        active, estimate = chosen, replace(estimate, basis=back[:, chosen])
        root = estimate.root()
        estimate = maximise(estimate.at(estimate.parameters.moved_to(root @ (pull @ root))), _PASSES)
    return estimate, active[:count]
